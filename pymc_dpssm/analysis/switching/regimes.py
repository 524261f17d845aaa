"""The posterior of the regimes over time, and their numbering across draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dpssm._compat import set_trace_group
from pymc_dpssm.analysis.linear.fit import JumpMarkovFit, LinearFit
from pymc_dpssm.analysis.linear.relabelling import jump_markov_axes, renumbered
from pymc_dpssm.distributions.binding.model_evaluator import ModelAtPoint
from pymc_dpssm.kernels.augmented.likelihood import log_likelihood
from pymc_dpssm.kernels.switching.markov_chain import first_times
from pymc_dpssm.specs.data.results import savable


def _chain_name(fit: LinearFit) -> str:
    if fit.evaluator.chain is None:
        raise ValueError(
            f"`name` must be a MarkovChain or a series that one switches, got {fit.name!r}."
        )
    return str(fit.evaluator.chain.name)


def regime_shares(fit: LinearFit) -> xr.DataArray:
    """The `regime_probability` of a fit that is open already."""
    paths, regimes = fit.labels(_chain_name(fit)), range(fit.meta.dimensions.regimes)
    shares = np.transpose([(paths == k).mean(axis=(0, 1)) for k in regimes])
    return savable(fit.labelled(shares, "time", "regime").rename("regime_probability"))


def regime_probability(
    idata: Any, name: str, *, thin: int = 1, model: pm.Model | None = None, random_seed: Any = None
) -> xr.DataArray:
    """The posterior probability of each regime at each time.

    The regimes of a `JumpMarkovSystem` are numbered as by `relabel`, here and in every function on
    results. Those of a `SwitchingStateSpace` keep their numbers.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample()`.
    name : str
        The name of a `JumpMarkovSystem`, of a `SwitchingStateSpace` or of its `MarkovChain`.
    thin : int, default 1
        Use every `thin`-th draw.
    model : Model, optional
        By default the model in context.
    random_seed : optional
        Has no effect: the result is not random.

    Returns
    -------
    DataArray
        (time, regime).

    See Also
    --------
    plot_regimes : Plot the result under the data.
    relabel : Number the regimes alike in all draws.

    References
    ----------
    Hamilton, J. D. (1989). A new approach to the economic analysis of nonstationary time series and
    the business cycle. Econometrica 57(2), 357-384.

    Balenzuela, M. P., Wills, A. G., Renton, C. and Ninness, B. (2020). Bayesian parameter
    identification for jump Markov linear systems. arXiv:2004.08565.

    Examples
    --------
    >>> likeliest = dp.regime_probability(identified, "plant", model=plant).idxmax("regime")
    """
    return regime_shares(LinearFit.of_series(idata, name, model, thin))


def _read_axes(fit: LinearFit, axes: Any) -> dict[str, tuple[int, ...]]:
    """Check the `axes` of `relabel`, and return each variable's as a tuple."""
    if not isinstance(axes, Mapping):
        raise TypeError(
            "`axes` must map each variable that differs by regime to its regime axes, as in "
            f'{{"mu": 0, "P": (0, 1)}}, got {axes!r}.'
        )
    read, m = {}, fit.meta.dimensions.regimes
    for name, regime_axes in axes.items():
        if name not in fit.posterior:
            raise ValueError(f"`axes` names {name!r}, which is not in the posterior.")
        shape = fit.posterior[name].transpose("chain", "draw", ...).shape[2:]
        read[name] = tuple(np.atleast_1d(regime_axes).tolist())
        if any(axis not in range(len(shape)) or shape[axis] != m for axis in read[name]):
            raise ValueError(
                f"`axes` gives {name!r} the axes {regime_axes!r}, but its shape is {shape} and "
                f"each must have length {m}, counted from 0."
            )
    return read


def _log_terms(at_point: ModelAtPoint) -> tuple[float, float]:
    """A draw's log-likelihood, and the log probability of its path's transitions."""
    model, m = at_point.model, at_point.model.regimes
    matrices, path = at_point.chain.log_transition_matrix.reshape(-1, m + 1, m), model.regime
    steps = np.delete(np.arange(len(path)), first_times(model.member))
    # There is one matrix for each time, or for each member, or for all.
    entries = (
        steps if len(matrices) == len(path) else model.member[steps] if len(matrices) > 1 else 0
    )
    log_prior = matrices[entries, path[steps - 1], path[steps]].sum()
    return log_likelihood(model, at_point.y), float(log_prior)


def _check_unchanged(before: LinearFit, after: LinearFit, axes: Any) -> None:
    """Raise if renumbering has changed the likelihood or the path's prior, in a few draws."""
    chain = _chain_name(before)
    changed = np.argwhere((before.labels(chain) != after.labels(chain)).any(axis=2))
    for position in map(tuple, changed[:: max(len(changed) // 10, 1)]):
        old, new = _log_terms(before.at(position)), _log_terms(after.at(position))
        if not np.allclose(old, new, rtol=1e-7, atol=1e-6):
            raise ValueError(
                f"Renumbering with `axes`={axes!r} changes the fit. It must list every variable "
                f"that differs by regime, among {[n for n in before.values if n != chain]}, and "
                "the regimes must have the same form."
            )


def relabel(
    idata: Any,
    name: str,
    axes: Mapping[str, int | tuple[int, ...]] | None = None,
    *,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> Any:
    """Number the regimes alike in all draws and chains, from the commonest down.

    Each draw is renumbered so that its path agrees best with the others.

    Parameters
    ----------
    idata, name, model, random_seed
        As in `regime_probability`.
    axes : mapping, optional
        Needed for a `SwitchingStateSpace`, and for your own Deterministics of a black box: each
        variable that differs by regime, with its axis or axes over the regimes, as in
        `{"mu": 0, "P": (0, 1)}`. The regimes must have the same form and prior; if they do not,
        their numbers already mean something. For that reason a black box whose `concentration`
        tells its regimes apart is left as it is.

    Returns
    -------
    InferenceData or DataTree
        A copy of `idata`.

    See Also
    --------
    regime_probability : The probability of each regime at each time.
    diagnostics : Summaries that do not depend on the numbering.

    References
    ----------
    Stephens, M. (2000). Dealing with label switching in mixture models. Journal of the Royal
    Statistical Society, Series B 62(4), 795-809.

    Examples
    --------
    >>> table = az.summary(dp.relabel(identified, "plant", model=plant), var_names="plant_D")
    """
    fit = LinearFit.of_series(idata, name, model)
    regime, posterior = _chain_name(fit), fit.posterior
    if regime not in posterior:
        raise ValueError(f"The path {regime!r} is observed, so its numbers are already fixed.")
    m, system_axes = fit.meta.dimensions.regimes, jump_markov_axes(fit.name, posterior)
    if not isinstance(fit, JumpMarkovFit):
        posterior = renumbered(posterior, regime, m, _read_axes(fit, axes))
        _check_unchanged(fit, LinearFit.of_series(posterior, fit.name, fit.model), axes)
    elif axes is not None and fit.is_relabelled:
        posterior = renumbered(fit.as_sampled, regime, m, system_axes | _read_axes(fit, axes))
    if isinstance(idata, xr.Dataset):
        return posterior
    set_trace_group(idata := idata.copy(), "posterior", posterior)
    return idata
