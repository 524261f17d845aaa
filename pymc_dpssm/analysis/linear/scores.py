"""How well a model predicts its own data: leaving one time out, and one step ahead."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from pymc_dpssm._compat import set_trace_group, trace_group
from pymc_dpssm._types import Array, Like
from pymc_dpssm.analysis.linear.counts import left_out_probabilities
from pymc_dpssm.analysis.linear.extend_model import (
    ExtendedTimes,
    extend_model,
    extended_times,
    for_record,
    read_future,
    require_chain,
)
from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.analysis.linear.future_transitions import read_future_transitions, varying_chain
from pymc_dpssm.analysis.linear.state_projection import StateProjection
from pymc_dpssm.distributions.binding.label_options import label_options
from pymc_dpssm.kernels.kalman.filtering import kalman_filter
from pymc_dpssm.kernels.kalman.model import DIFFUSE, FIXED, KalmanModel
from pymc_dpssm.kernels.scoring.leave_one_out import leave_one_out
from pymc_dpssm.kernels.scoring.one_step_ahead import filter_mixture
from pymc_dpssm.specs.data.gaps import require_times
from pymc_dpssm.specs.data.observed import SeriesTimes, read_observed
from pymc_dpssm.specs.data.panel import Panel, check_spacing, fitted_rows, read_panel
from pymc_dpssm.specs.data.panel_index import PanelIndex
from pymc_dpssm.specs.data.parameters import whole_number
from pymc_dpssm.specs.data.results import savable
from pymc_dpssm.specs.data.time_index import RowLayout, storable

_ONE_STEP_DRAWS = 100


def _pointwise(fit: LinearFit, densities: Array, seen: Array) -> xr.DataArray:
    """Label the densities (chain, draw, point) of the packed times that are `seen`.

    ArviZ cannot skip a NaN, so the points of a panel that fill no table go in one row.
    """
    time, panel_index = storable(fit.time), fit.panel_index
    members, times = storable(panel_index.members), np.unique(panel_index.time[seen])
    if seen.sum() == len(members) * len(times):
        table = densities.reshape(*fit.shape, *map(len, panel_index.coords.values()), len(times))
        pointwise = fit.labelled(
            table, "chain", "draw", *panel_index.dims, "time", time=time[times]
        )
        return pointwise.assign_coords(
            {dim: xr.IndexVariable(dim, members) for dim in panel_index.dims}
        )
    return _in_one_row(fit, densities, seen)


def _in_one_row(fit: LinearFit, densities: Array, rows: Array, **labels: pd.Index) -> xr.DataArray:
    """Label the densities (chain, draw, point) by the members and times of their packed `rows`."""
    point, panel_index = f"{fit.name}_point", fit.panel_index
    members = storable(panel_index.members)[panel_index.member[rows]]
    times = storable(fit.time)[panel_index.time[rows]]
    labels = dict.fromkeys(panel_index.dims, members) | {"time": times} | labels
    coords = {dim: (point, index.to_numpy()) for dim, index in labels.items()}
    return fit.labelled(densities, "chain", "draw", point).assign_coords(coords)


def _nearly_diffuse(model: KalmanModel) -> KalmanModel:
    """Return the model with a very wide prior in place of a flat one on its moving states.

    At the first times, leaving one out would leave several flat directions, which no float holds.
    """
    return model._replace(roles=np.where(model.roles & FIXED, model.roles, 0))


def _left_out_times(fit: LinearFit, rng: np.random.Generator) -> xr.DataArray:
    """The log density of each time's observations, given the others and the draw."""
    fit.require_room("the pointwise densities", 2, fit.n_times)
    densities = np.empty((*fit.shape, fit.n_times))
    for position, at_point in fit.draws():
        offered, choices = label_options(at_point, True, rng)
        densities[position] = leave_one_out(
            _nearly_diffuse(offered), at_point.y, choices, at_point.chain
        )
    seen = ~np.isnan(fit.y).all(axis=1)
    return _pointwise(fit, densities[..., seen], seen)


def _left_out_counts(fit: LinearFit) -> xr.DataArray:
    """The log probability of each count, given the others' pseudo-observations and the draw."""
    fit.require_room("the pointwise probabilities", 2, fit.n_times, fit.n_series)
    values, projection = np.empty((*fit.shape, *fit.y.shape)), StateProjection(fit)
    for position, at_point in fit.draws():
        (signal,) = projection.moments(at_point, ())[2]
        values[position] = left_out_probabilities(at_point, *signal)
    seen = ~np.isnan(fit.y) & (fit.first.counts.exposures > 0)
    if fit.n_series == 1:
        return _pointwise(fit, values[..., seen], seen[:, 0])
    (rows, columns), series = np.nonzero(seen), fit.labelled(fit.y[0], "series").indexes["series"]
    return _in_one_row(fit, values[..., seen], rows, series=storable(series)[columns])


def log_likelihood(
    idata: Any, name: str, *, model: pm.Model | None = None, random_seed: Any = None
) -> Any:
    """Add the pointwise `log_likelihood` group that `az.loo` and `az.compare` read.

    Each value is the log density of one time's observations given all other observations and the
    draw, with the states integrated out and that time's labels and regime summed out. Times that
    are wholly missing are left out. `pm.compute_log_likelihood` gives the whole series as one
    point instead, and warns of that.

    A new cluster of a `DPMixture` is integrated by quadrature: within 1e-4 of the exact log
    density for a scalar noise. For a vector noise its shape is also simulated; on four points,
    where new clusters weigh most, the leave-one-out densities are within 0.06 of exact.

    Each count is a point of its own, also among several series. Its signal is integrated by
    quadrature, to within 1e-6, and the labels stay as they were drawn.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample()`. It gains the variable `name` (chain, draw, time). A panel's
        has the members before `time`; if their times differ, both are coordinates along
        `{name}_point` instead.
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

    See Also
    --------
    one_step_ahead : Scores given only the earlier observations.
    arviz.loo : The leave-one-out estimate from these values.

    References
    ----------
    Vehtari, A., Gelman, A. and Gabry, J. (2017). Practical Bayesian model evaluation using
    leave-one-out cross-validation and WAIC. Statistics and Computing 27(5), 1413-1432.

    Examples
    --------
    >>> loo = az.loo(dp.log_likelihood(idata, "flow", model=model))
    """
    if isinstance(idata, xr.Dataset):
        raise TypeError("`idata` must be a whole result of pm.sample(), got a Dataset.")
    fit, rng = LinearFit.of_series(idata, name, model), np.random.default_rng(random_seed)
    pointwise = _left_out_times(fit, rng) if fit.meta.counts is None else _left_out_counts(fit)
    group = (trace_group(idata, "log_likelihood") or xr.Dataset()).drop_vars(
        fit.name, errors="ignore"
    )
    in_use = {name for other in group.values() for name in other.coords}
    group = group.drop_vars(set(group.coords) - in_use)
    for coord in set(pointwise.coords) & in_use - {"chain", "draw"}:
        if not group[coord].variable.equals(pointwise[coord].variable):
            pointwise = pointwise.rename({coord: f"{fit.name}_{coord}"})
    set_trace_group(idata, "log_likelihood", group.assign({fit.name: pointwise}))
    return idata


def _fitted_members(fit: LinearFit, panel: Panel) -> Array:
    """Return the position in the fit of each member of a held-out panel.

    A new member is allowed if nothing differs by member.
    """
    origin, members = fitted_rows(panel, fit.panel_index.members), panel.members
    log_transition_matrix = fit.first.chain.log_transition_matrix
    chain_differs = len(log_transition_matrix) > log_transition_matrix.shape[1] + 1
    if (op := varying_chain(fit)) is not None:
        chain_differs = op.differs_by_member
    if (origin < 0).any() and (fit.meta.differs_by_member or chain_differs):
        raise ValueError(
            f"`observed` has the new member {members[origin < 0].tolist()[0]!r}, but the fit has "
            "parameters or a default initial state per member. Pass a Panel of fitted members."
        )
    return np.maximum(origin, 0)


def _read_held_out(
    fit: LinearFit, observed: Any
) -> tuple[Array, RowLayout, PanelIndex, ExtendedTimes]:
    """Read a held-out record: its values (N, p), rows, index and extended times."""
    is_panel = fit.panel_index.is_panel
    if isinstance(observed, Panel) != is_panel:
        raise TypeError(
            f"`observed` must be {'a Panel' if is_panel else 'one series'}, as the fitted data "
            f"are, got {type(observed).__name__}."
        )
    irregular = fit.meta.continuous is not None
    if is_panel:
        check_spacing(observed, irregular, "observed")
    data = read_panel(observed) if is_panel else read_observed(observed, irregular=irregular)
    if fit.meta.continuous is not None:
        require_times(data.index, fit.meta.continuous.unit, "observed")
    if data.values.shape[1] != fit.n_series:
        raise ValueError(
            f"`observed` has {data.values.shape[1]} series, but the fit has {fit.n_series}."
        )
    y, columns = data.values, fit.meta.columns
    panel_index = data.panel_index.with_length(len(data.values))
    if columns is not None and data.columns is not None and set(columns) == set(data.columns):
        y = y[:, data.columns.get_indexer(columns)]
    require_chain(fit, "Fit both records as one series.")
    layout = data.layout._replace(index=data.layout.index.to_flat_index().rename("time"))
    times = extended_times(
        fit, 0, panel_index.lengths, _fitted_members(fit, observed) if is_panel else None
    )
    return np.array(y, order="C"), layout, panel_index, times


def _in_diffuse_period(model: KalmanModel, y: Array) -> Array:
    """Mark the times (T,) whose prediction rests on a diffuse state that no data have reached.

    Their variances grow with the wide one that stands in for the flat prior.
    """
    is_diffuse = model.roles & DIFFUSE > 0
    if not is_diffuse.any():
        return np.zeros(len(y), bool)
    wider = model._replace(initial_cov=model.initial_cov * np.where(is_diffuse, 4, 1))
    narrow, wide = (kalman_filter(m, y, True, False, False)[1].variances for m in (model, wider))
    is_present = np.arange(y.shape[1]) < np.count_nonzero(~np.isnan(y), axis=1, keepdims=True)
    return (np.where(is_present, wide, 0) > 2 * np.where(is_present, narrow, 0)).any(axis=1)


def one_step_ahead(
    idata: Any,
    name: str,
    *,
    observed: Any = None,
    inputs: Any = None,
    P: Like = None,
    thin: int | None = None,
    components: int = 64,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """Scores and residuals of predicting each observation from the earlier ones.

    States, labels and regimes see only the past. The parameters, a mixture's clusters and weights
    among them, are posterior draws and have seen all the fitted data. Gaussian noise is filtered
    exactly. With mixtures or regimes the filter keeps `components` histories: on a 500-point walk
    with jumps, the scores from 64 differ from those from 512 by 0.01 on average. A label
    that persists in a cluster which the fit has not seen keeps that cluster's variance, but draws
    its mean anew.

    Parameters
    ----------
    idata, name, model
        As in `log_likelihood`.
    observed, inputs : array_like or Panel, optional
        A held-out record to score in place of the fitted one, with its inputs as in `forecast`.
        It starts from the initial state's prior. A panel's may have new members, if nothing in the
        model differs by member.
    P : tensor_like, optional
        The held-out record's transition matrices, as in `simulate`.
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

    See Also
    --------
    log_likelihood : Scores given all other observations, for `az.loo`.
    forecast : Draws of several times ahead.

    References
    ----------
    Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, second
    edition. Oxford University Press.

    Fearnhead, P. and Clifford, P. (2003). On-line inference for hidden Markov models via particle
    filters. Journal of the Royal Statistical Society, Series B 65(4), 887-899.

    Examples
    --------
    >>> worst = dp.one_step_ahead(idata, "flow", model=model, random_seed=1).log_score.idxmin()
    """
    components = whole_number(components, "components")
    fit = LinearFit.of_series(idata, name, model, 1 if thin is None else thin)
    if fit.meta.counts is not None:
        raise TypeError(
            f"`name` must be a series with Gaussian or mixture noise, but {fit.name!r} has counts. "
            "Score those with log_likelihood, or with a forecast of data that the fit has not seen."
        )
    if thin is None:
        fit.keep_about(_ONE_STEP_DRAWS)
    y, time, panel_index, transitions = fit.y, fit.time, fit.panel_index, None
    if observed is not None:
        y, layout, panel_index, times = _read_held_out(fit, observed)
        is_seen = ~np.isnan(y).all(axis=1)
        future = read_future(fit.meta, inputs, layout, True, panel_index, is_observed=is_seen)
        time, meta = layout.index, for_record(fit.meta, layout.index, panel_index)
        transitions = read_future_transitions(fit, P, SeriesTimes(layout, panel_index), times, True)
    elif inputs is not None or P is not None:
        given = "P" if inputs is None else "inputs"
        raise ValueError(f"`{given}` was given without the `observed` record that it drives.")
    rng, count = np.random.default_rng(random_seed), np.prod(fit.shape)
    score, moments = np.full(len(y), -np.inf), np.zeros((3, *y.shape))
    for position, at_point in fit.draws():
        if observed is not None:
            at_point = extend_model(meta, at_point, times, future)._replace(y=at_point.y)
        if transitions is not None:
            at_point = transitions.applied(position, at_point)
        offered, choices = label_options(at_point, False, rng)
        uniforms = rng.random(len(y))
        predictions = filter_mixture(offered, y, choices, at_point.chain, components, uniforms)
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
    is_undefined = _in_diffuse_period(at_point.model, y)
    for values in (score, *by_series.values()):
        values[is_undefined] = np.nan
    result = xr.Dataset(
        {"log_score": fit.labelled(score, "time", time=time, panel_index=panel_index)}
        | {
            key: fit.labelled(values, "time", "series", time=time, panel_index=panel_index)
            for key, values in by_series.items()
        }
    )
    return savable(result)
