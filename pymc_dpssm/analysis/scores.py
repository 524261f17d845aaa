"""How well a model predicts its own data: leaving one time out, and one step ahead."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from pymc_dpssm._compat import set_trace_group, trace_group
from pymc_dpssm.analysis.fit import Fit
from pymc_dpssm.analysis.retiming import read_future, require_chain, retimed
from pymc_dpssm.distributions.options import label_options
from pymc_dpssm.kernels.information import backward_filter
from pymc_dpssm.kernels.leave_one_out import leave_one_out
from pymc_dpssm.kernels.mixture_filter import filter_mixture
from pymc_dpssm.specs.data import read_observed
from pymc_dpssm.specs.parameters import Array, whole_number
from pymc_dpssm.specs.time_index import storable

_ONE_STEP_DRAWS = 100


def log_likelihood(
    idata: Any, name: str, *, model: pm.Model | None = None, random_seed: Any = None
) -> Any:
    """Add the pointwise `log_likelihood` group that `az.loo` and `az.compare` read.

    Each value is the log density of one time's observations given all other observations and the
    draw, with the states integrated out and that time's labels and regime summed out. Times that
    are wholly missing are left out. `pm.compute_log_likelihood` gives the whole series as one
    point instead.

    A new cluster of a `DPMixture` is integrated by quadrature: within 1e-4 of the exact log
    density for a scalar noise. For a vector noise its shape is also simulated; on four points,
    where new clusters weigh most, the leave-one-out densities are within 0.06 of exact.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample()`. It gains the variable `name` (chain, draw, time).
    name : str
        The name of a `StateSpace`, a `SwitchingStateSpace` or a `JumpMarkovSystem`.
    model : Model, optional
        By default the model in context.
    random_seed : int or Generator, optional
        Matters only for a `DPMixture` of size 2 or more.

    Returns
    -------
    InferenceData or DataTree
        `idata` itself.

    Examples
    --------
    >>> loo = az.loo(dp.log_likelihood(idata, "flow", model=model))
    """
    if isinstance(idata, xr.Dataset):
        raise TypeError("`idata` must be a whole result of pm.sample(), got a Dataset.")
    fit, rng = Fit.of_series(idata, name, model), np.random.default_rng(random_seed)
    densities = np.empty((*fit.shape, fit.steps))
    for position, bound in fit.draws():
        offered, choices = label_options(bound, True, rng)
        future = backward_filter(bound.model, bound.y, False).future
        densities[position] = leave_one_out(offered, bound.y, future, choices, bound.chain)
    seen = ~np.isnan(fit.first.y).all(axis=1)
    pointwise = fit.labelled(
        densities[..., seen], "chain", "draw", "time", time=storable(fit.time)[seen]
    )
    group = (trace_group(idata, "log_likelihood") or xr.Dataset()).drop_vars(
        fit.name, errors="ignore"
    )
    if not any("time" in other.dims for other in group.values()):
        group = group.drop_vars("time", errors="ignore")
    elif not group.indexes["time"].equals(pointwise.indexes["time"]):
        pointwise = pointwise.rename(time=f"{fit.name}_time")
    set_trace_group(idata, "log_likelihood", group.assign({fit.name: pointwise}))
    return idata


def _record(fit: Fit, observed: Any, inputs: Any) -> tuple[Array, pd.Index, dict[str, Array]]:
    """The data to score, with their times and their inputs."""
    if observed is None:
        if inputs is not None:
            raise ValueError("`inputs` was given without the `observed` record that it drives.")
        return fit.first.y, fit.time, {}
    data = read_observed(observed)
    if data.values.shape[1] != fit.series:
        raise ValueError(
            f"`observed` has {data.values.shape[1]} series, but the fit has {fit.series}."
        )
    y, columns = data.values, fit.layout.columns
    if columns is not None and data.columns is not None and set(columns) == set(data.columns):
        y = np.array(y[:, data.columns.get_indexer(columns)], order="C")
    require_chain(fit, "Fit both records as one series.")
    time = pd.RangeIndex(len(y)) if data.index is None else data.index.to_flat_index()
    return y, time.rename("time"), read_future(fit.layout, inputs, time, True)


def one_step_ahead(
    idata: Any,
    name: str,
    *,
    observed: Any = None,
    inputs: Any = None,
    thin: int | None = None,
    components: int = 64,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """Scores and residuals of predicting each observation from the earlier ones.

    States, labels and regimes see only the past. The parameters, a mixture's clusters and weights
    among them, are posterior draws and have seen all the fitted data. Gaussian noise is filtered
    exactly. With mixtures or regimes the filter keeps `components` histories: on a 500-point walk
    with jumps, the scores from 64 differ from those from 512 by 0.01 on average.

    Parameters
    ----------
    idata, name, model
        As in `log_likelihood`.
    observed, inputs : array_like, optional
        A held-out record to score in place of the fitted one, with its inputs as in `forecast`.
        It starts from the initial state's prior.
    thin : int, optional
        Use every `thin`-th draw. The default leaves about 100.
    components : int, default 64
    random_seed : int or Generator, optional

    Returns
    -------
    Dataset
        Over time, for the predictive law averaged over draws; NaN where y is missing.

        - `log_score`: its log density at y. The first few mostly score the initial state's prior.
        - `predicted`: its mean, and `residual`: y less that.
        - `pit`: its distribution function at y, and `standardized_residual`: the normal quantile
          of that. Under a good model these are independent and uniform, or standard normal.

        All but `log_score` have a `series` dimension too if `observed` had two axes.

    Examples
    --------
    >>> worst = dp.one_step_ahead(idata, "flow", model=model, random_seed=1).log_score.idxmin()
    """
    components = whole_number(components, "components")
    fit = Fit.of_series(idata, name, model, 1 if thin is None else thin)
    if thin is None:
        fit.keep_about(_ONE_STEP_DRAWS)
    y, time, future = _record(fit, observed, inputs)
    rng, count = np.random.default_rng(random_seed), np.prod(fit.shape)
    score, moments = np.full(len(y), -np.inf), np.zeros((3, *y.shape))
    for _, bound in fit.draws():
        if observed is not None:
            bound = bound._replace(model=retimed(fit.layout, bound, 0, len(y), future))
        offered, choices = label_options(bound, False, rng)
        uniforms = rng.random(len(y))
        predictions = filter_mixture(offered, y, choices, bound.chain, components, uniforms)
        score = np.logaddexp(score, predictions.log_density - np.log(count))
        moments += np.array(predictions[1:]) / count
    mean, below, above = moments
    normal = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    by_series = {
        "predicted": mean,
        "residual": y - mean,
        "pit": below,
        "standardized_residual": normal,
    }
    score[np.isnan(y).all(axis=1)] = np.nan
    return xr.Dataset(
        {"log_score": fit.labelled(score, "time", time=time)}
        | {key: fit.labelled(own, "time", "series", time=time) for key, own in by_series.items()}
    )
