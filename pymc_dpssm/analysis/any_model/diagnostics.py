"""Summaries that do not depend on how clusters or regimes are numbered."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from pymc_dpssm.analysis.birth_death.fit import BirthDeathFit, find_birth_death_fit
from pymc_dpssm.analysis.linear.fit import JumpMarkovFit, LinearFit
from pymc_dpssm.analysis.mixture.noise import active_draws, cluster_moments
from pymc_dpssm.analysis.nonlinear.fit import NonlinearFit, open_fit
from pymc_dpssm.analysis.switching.responses import poles_of
from pymc_dpssm.distributions.base.kernel_rv import is_auxiliary
from pymc_dpssm.distributions.binding.model_evaluator import ModelAtPoint
from pymc_dpssm.kernels.augmented.likelihood import log_likelihood
from pymc_dpssm.kernels.augmented.paths import mean_path
from pymc_dpssm.kernels.counts.likelihood import add_log_likelihood
from pymc_dpssm.kernels.mixture.model import MixtureState
from pymc_dpssm.kernels.switching.markov_chain import count_transitions
from pymc_dpssm.specs.data.results import savable

_MOST_PAIRED = 5000


def _describe(mixture: MixtureState) -> dict[str, Any]:
    """Summarise one draw of a mixture, in terms that do not depend on its clusters' numbers."""
    means, covs = cluster_moments(mixture)
    counts = np.bincount(mixture.labels + 1, minlength=len(means) + 1)[1:]
    used, n_times = counts > 0, len(mixture.labels)
    squares = means[used] ** 2 + np.diagonal(covs[used], axis1=1, axis2=2)
    return {
        "n_clusters": used.sum(),
        "n_active": counts[used] @ squares.any(axis=1),
        "entropy": special.entr(counts / np.maximum(counts.sum(), 1)).sum(),
        "mean": np.squeeze(counts[used] @ means[used] / n_times),
        "rms": np.squeeze(np.sqrt(counts[used] @ squares / n_times)),
    }


def _data_logp(at_point: ModelAtPoint) -> float:
    """The log-likelihood under a draw. That of counts is taken at the draw's smoothed signal."""
    if at_point.counts is None:
        return log_likelihood(at_point.model, at_point.y)
    add_log_likelihood(
        at_point.counts, mean_path(at_point.model, at_point.y).signal, total := np.zeros(())
    )
    return float(total)


def _basis_free(fit: JumpMarkovFit) -> dict[str, xr.DataArray]:
    """What a change of the state's basis leaves alone, for the regimes that every draw uses."""
    name, regimes = fit.name, range(fit.meta.dimensions.regimes)
    paths = fit.labels(f"{name}_regime")
    always = [k for k in regimes if (paths == k).any(axis=2).all()]
    kinds = ["P", "D", "R"] + ["A"] * (len(fit.meta.state_names) == 1)
    found = {
        key: fit.posterior[key] for kind in kinds if (key := f"{name}_{kind}") in fit.posterior
    }
    if "A" not in kinds:
        moduli = abs(poles_of(fit)).rename(regime=f"{name}_system", pole=f"{name}_pole")
        found[f"{name}_pole_modulus"] = moduli
    if f"{name}_n_regimes" in fit.posterior and np.ptp(fit.posterior[f"{name}_n_regimes"].values):
        found[f"{name}_n_regimes"] = fit.posterior[f"{name}_n_regimes"]
    used = dict.fromkeys((f"{name}_system", f"{name}_next_system"), always)
    return {key: draws.isel(used, missing_dims="ignore") for key, draws in found.items()}


def diagnostics(
    idata: Any, name: str, *, thin: int = 1, model: pm.Model | None = None, random_seed: Any = None
) -> xr.Dataset:
    """The draws whose R-hat and effective sample size mean something, for `az.summary`.

    Labels and cluster slots have no identity from draw to draw, so their own R-hats say nothing.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample()`.
    name, thin
        As in `smooth`.
    model : Model, optional
        By default the model in context.
    random_seed : optional
        Has no effect: the result is not random.

    Returns
    -------
    Dataset
        Over (chain, draw): the model's ordinary free variables; `{name}_logp`, the log-likelihood
        given the draw; and for each mixture `_n_clusters`, `_n_active` (times it is on),
        `_entropy` (of the cluster sizes), and the `_mean` and `_rms` that its clusters imply for
        the noise over all times. Switching adds `{name}_n_switches`. A `JumpMarkovSystem` adds its
        relabelled `_P`, `_D`, `_R`, and `_A` for one state or else `_pole_modulus`, for the regimes
        that every draw uses. A `BirthDeathMixture` adds `_n_lineages` and `_mean_alive`, and its
        `_logp` includes the labels' prior. A sparse `Regression` adds its `_included`. Summaries
        that never vary are left out.

    See Also
    --------
    relabel : Number the regimes alike in all draws.
    coclustering : A summary of the labels that does not depend on their numbers.

    References
    ----------
    Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021).
    Rank-normalization, folding, and localization: an improved R-hat for assessing convergence of
    MCMC. Bayesian Analysis 16(2), 667-718.

    Examples
    --------
    >>> table = az.summary(dp.diagnostics(idata, "flow", model=model))
    """
    fit = find_birth_death_fit(idata, name, model, thin) or open_fit(idata, name, model, thin)
    plain = [rv.name for rv in fit.model.free_RVs if not is_auxiliary(rv)]
    result = {key: fit.posterior[key] for key in plain if key in fit.posterior}
    if isinstance(fit, BirthDeathFit):
        return xr.Dataset(result | fit.label_free())
    if isinstance(fit, NonlinearFit):
        logps = np.reshape([draw.filtered.log_likelihood for _, draw in fit.draws()], fit.shape)
        return xr.Dataset(result | {f"{fit.name}_logp": fit.labelled(logps, "chain", "draw")})
    rows = []
    for _, at_point in fit.draws():
        rows.append({(fit.name, "logp"): _data_logp(at_point)})
        if at_point.model.regimes > 1:
            transition_counts = count_transitions(
                at_point.model.regime, at_point.model.regimes, at_point.model.member
            )
            rows[-1][fit.name, "n_switches"] = int(
                transition_counts.sum() - transition_counts.trace()
            )
        for site, mixture in zip(fit.meta.mixtures, at_point.mixtures, strict=True):
            rows[-1] |= {(site.name, key): value for key, value in _describe(mixture).items()}
    for indicators in (site.name for site in fit.meta.sparse if site.name in fit.values):
        draws = fit.posterior[indicators].transpose("chain", "draw", ...)
        if (varies := np.ptp(draws.values, axis=(0, 1)) > 0).any():
            result[indicators] = draws[:, :, varies].astype(np.float64)
    if isinstance(fit, JumpMarkovFit):
        result |= _basis_free(fit)
    for owner, key in rows[0]:
        values = np.array([row[owner, key] for row in rows])
        if np.ptp(values, axis=0).any():
            dims = ("chain", "draw", f"{owner}_dim")[: values.ndim + 1]
            result.setdefault(
                f"{owner}_{key}", fit.labelled(values.reshape(fit.shape + values.shape[1:]), *dims)
            )
    return xr.Dataset(result)


def coclustering(
    idata: Any,
    noise: str,
    *,
    times: Any = None,
    thin: int = 1,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.DataArray:
    """For each pair of times, the probability that a mixture is on at both, in one cluster.

    Parameters
    ----------
    idata, noise, model, random_seed
        As in `jump_probability`.
    times : slice or array_like, optional
        The positions to pair, at most 5,000 of them; by default all.
    thin : int, default 1
        Use every `thin`-th draw.

    Returns
    -------
    DataArray
        (time, other_time). A panel's members come before each, and count towards the 5,000.

    See Also
    --------
    plot_coclustering : Plot the result.
    jump_probability : The probability that the mixture is on, which is the diagonal.

    References
    ----------
    Binder, D. A. (1978). Bayesian cluster analysis. Biometrika 65(1), 31-38.

    Examples
    --------
    >>> together = dp.coclustering(idata, "shocks", times=slice(20, 40), model=model)
    """
    fit, which = LinearFit.of_noise(idata, noise, model, thin)
    panel_index, n_times = fit.panel_index, len(fit.time)
    try:
        chosen = np.atleast_1d(np.arange(n_times)[slice(None) if times is None else times])
    except (IndexError, TypeError) as error:
        raise ValueError(f"`times` must be positions below {n_times}, got {times!r}.") from error
    # The packed time of each one that is paired, or -1 outside a member's span.
    places = panel_index.padded(np.arange(fit.n_times))[..., chosen]
    if places.size > _MOST_PAIRED:
        raise ValueError(f"`times` must pick at most {_MOST_PAIRED} times, got {places.size}.")
    labels = fit.labels(fit.meta.mixtures[which].variables[0])[..., places]
    labels = np.where(active_draws(fit, which)[..., places], labels, -1).reshape(-1, places.size)
    together = np.zeros((places.size, places.size))
    for slot in range(int(labels.max()) + 1):
        inside = labels == slot
        inside = inside[inside.any(axis=1)].astype(np.float32)
        together += inside.T @ inside
    together[places.ravel() < 0] = together[:, places.ravel() < 0] = np.nan
    axes = panel_index.coords | {"time": fit.time[chosen]}
    axes |= {f"other_{dim}": index for dim, index in axes.items()}
    coords = {dim: xr.IndexVariable(dim, index) for dim, index in axes.items()}
    values = (together / len(labels)).reshape(2 * places.shape)
    return savable(xr.DataArray(values, coords, tuple(axes), "coclustering"))
