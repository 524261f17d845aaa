"""Extending a draw's model to other times: the future, or a new record.

A forecast is a draw of the simulation smoother on a longer series whose new observations are
missing. `extended_times` lays out that series, `extend_model` carries a draw's arrays over to it,
and `with_new_labels` draws the new times' labels and regimes from their priors.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dpssm._types import Array
from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.analysis.linear.future import dated_values, future_values, own_future_values
from pymc_dpssm.distributions.binding.label_options import with_extra_slots
from pymc_dpssm.distributions.binding.model_evaluator import ModelAtPoint
from pymc_dpssm.distributions.linear.meta import INPUTS, StateSpaceMeta
from pymc_dpssm.distributions.mixture.gap_rvs import draw_mixture_labels, jump_chance, quiet_odds
from pymc_dpssm.distributions.mixture.persistent_rvs import EVEN_GAPS, repeat_chances
from pymc_dpssm.kernels.dirichlet.niw import draw_clusters
from pymc_dpssm.kernels.kalman.model import NO_PANEL, KalmanModel, NoiseBank
from pymc_dpssm.kernels.mixture.model import MixtureState, coordinates_of
from pymc_dpssm.kernels.switching.markov_chain import RegimeChain, draw_regimes
from pymc_dpssm.specs.data.gaps import gaps_before
from pymc_dpssm.specs.data.observed import SeriesTimes
from pymc_dpssm.specs.data.panel_index import PanelIndex
from pymc_dpssm.specs.data.time_index import RowLayout
from pymc_dpssm.specs.linear.wall_clock import elapsed_step


class ExtendedTimes(NamedTuple):
    """The N packed times of an extended series: each member's known times, then its new ones."""

    rows: Array  # (N,) the fitted time that each stands for, or the member's last
    is_new: Array  # (N,)
    member: Array  # (N,), or NO_PANEL
    origin: Array  # (S,) the fitted member that each member is


def extended_times(
    fit: LinearFit, n_known: Any, n_new: Any, origin: Array | None = None
) -> ExtendedTimes:
    """Lay out `n_known` fitted times and then `n_new` new ones, for each member.

    Each count is one number, or (S,). `origin` (S,) picks the fitted members; by default all.
    """
    panel_index = fit.panel_index
    starts, lengths = panel_index.starts, panel_index.lengths
    origin = np.arange(len(starts)) if origin is None else origin
    n_known = np.broadcast_to(n_known, origin.shape)
    new = PanelIndex("", pd.RangeIndex(len(origin)), np.zeros_like(origin), n_known + n_new, 0)
    rows = starts[origin][new.member] + np.minimum(new.time, lengths[origin][new.member] - 1)
    member = new.member if panel_index.is_panel else NO_PANEL
    return ExtendedTimes(rows, new.time >= n_known[new.member], member, origin)


def for_record(
    meta: StateSpaceMeta, time: pd.Index | None, panel_index: PanelIndex
) -> StateSpaceMeta:
    """The metadata at the times of a record that starts from the initial state.

    Without a `time`, its rows lie one unit apart.
    """
    if (clock := meta.wall_clock) is not None:
        shifts = np.zeros(len(panel_index.time))
        if time is not None and elapsed_step(time, meta.continuous and meta.continuous.unit):
            clock = clock._replace(first=time[0])
            clock.warn_of_slipping(time)
            shifts = clock.shifts_at(time)[panel_index.time]
        meta = replace(meta, wall_clock=clock._replace(shifts=shifts))
    if meta.continuous is None:
        return meta
    if time is not None:
        return meta.with_gaps(gaps_before(time, panel_index, meta.continuous.unit))
    return meta.with_gaps(np.ones(len(panel_index.time)))


def for_forecast(fit: LinearFit, times: ExtendedTimes, new: pd.Index) -> StateSpaceMeta:
    """The metadata with the clocks of an extended series, whose packed new times are `new`."""
    if (clock := fit.meta.wall_clock) is None:
        return fit.meta
    shifts = clock.shifts_at(fit.time)[fit.panel_index.time[times.rows]]
    if not shifts.any():  # or else building the model has warned
        clock.warn_of_slipping(new)
    shifts[times.is_new] = clock.shifts_at(new)
    return replace(fit.meta, wall_clock=clock._replace(shifts=shifts))


def read_future(
    meta: StateSpaceMeta,
    inputs: Any,
    time: pd.Index | RowLayout,
    past_end: bool,
    panel_index: PanelIndex,
    defaults: Mapping[str, Any] | None = None,
    is_observed: Any = True,
) -> dict[str, Array]:
    """Read the inputs and each regression's X at the N packed new times, each as (N, width).

    All of them are required if the new times go `past_end` of the data, unless they have
    `defaults`. If `time` is the layout of a record, rows without labels pair with that record's,
    and regressors are needed only where it `is_observed` (N,).
    """
    needed = {exogenous.name: exogenous for exogenous in meta.exogenous}
    defaults = {**dated_values(meta), **(defaults or {})}
    if past_end and meta.varying:
        raise ValueError(
            f"`{meta.varying[0]}` varies in time, so its values after the data are unknown. "
            "Extend it, pad `observed` with NaN, and forecast from `origin`."
        )
    if inputs is not None and not needed:
        raise ValueError("`inputs` was given, but the system has no inputs and no Regression.")
    layout = time if isinstance(time, RowLayout) else RowLayout.as_given(time)
    given = {} if inputs is None else inputs
    if not isinstance(given, Mapping):
        names = [name for name in needed if name not in defaults] or list(needed)
        given = {names[0] if len(names) == 1 else None: inputs}
    supplied, given = set(given), {**defaults, **given}
    if set(given) - set(needed) or (past_end and set(needed) - set(given)):
        shapes = {key: (len(layout.index), exogenous.width) for key, exogenous in needed.items()}
        raise ValueError(
            "`inputs` must hold the future values, as a mapping if there are several, with the "
            f"shapes {shapes}; got {[key or 'one array' for key in given] or None}."
        )
    times = SeriesTimes(layout, panel_index, is_observed)
    return {
        key: future_values(values, needed[key], times)
        if key in supplied
        else own_future_values(values, needed[key], times)
        for key, values in given.items()
    }


def require_chain(fit: LinearFit, remedy: str) -> None:
    """Raise if the model switches without a Markov chain from which to draw new regimes."""
    if fit.meta.dimensions.regimes > 1 and fit.evaluator.chain is None:
        raise ValueError(
            f"The `regime` of {fit.name!r} is no MarkovChain, so it is unknown at other times. "
            + remedy
        )


def _of_members(array: Array, rows: int, origin: Array) -> Array:
    """The rows of the given members, if the array has that many for each."""
    if len(array) == rows:
        return array
    return array.reshape(-1, rows, *array.shape[1:])[origin].reshape(-1, *array.shape[1:])


def _extended_chain(chain: RegimeChain, n_fitted: int, times: ExtendedTimes) -> RegimeChain:
    """The chain at other times. If it varies, a member's last matrix stands in after its end."""
    matrices, rows = chain.log_transition_matrix, chain.log_transition_matrix.shape[1] + 1
    if len(matrices) == rows * n_fitted:
        matrices = matrices.reshape(n_fitted, rows, -1)[times.rows].reshape(-1, rows - 1)
    else:
        matrices = _of_members(matrices, rows, times.origin)
    return chain._replace(log_transition_matrix=matrices)


def _at_gaps(mixture: MixtureState, meta: StateSpaceMeta, times: ExtendedTimes) -> MixtureState:
    """A mixture with the chances of a repeat, or of no jump, that the gaps in `meta` give."""
    if len(mixture.persistence):
        member = times.member if len(times.member) else np.zeros(len(times.rows))
        gaps = EVEN_GAPS if meta.continuous is None else meta.continuous.gaps
        chances = repeat_chances(mixture.persistence, gaps, np.diff(member, prepend=-1) > 0)
        return mixture._replace(repeat_chances=chances)
    if meta.continuous is None or not len(mixture.quiet_odds):
        return mixture
    p_jump = jump_chance(mixture.urn, mixture.quiet)
    return mixture._replace(quiet_odds=quiet_odds(p_jump, meta.continuous.gaps))


def extend_model(
    meta: StateSpaceMeta, at_point: ModelAtPoint, times: ExtendedTimes, future: dict[str, Array]
) -> ModelAtPoint:
    """Carry a draw's model over to other times, with the `future` that `read_future` gives.

    The data at the new times are missing, and their labels and regimes are yet to be drawn. Any
    gaps and clocks in `meta` must be those of the other times.
    """
    (rows, is_new, member, origin), parameters = times, at_point.parameters
    fields, regimes, n = {}, meta.dimensions.regimes, meta.dimensions.states
    for key, entries in parameters.matrices().items():
        by_time = entries.reshape(-1, regimes, *entries.shape[1:])
        if len(by_time) == len(at_point.y):
            by_time = by_time[rows]
        elif key == "design" and set(future) - {INPUTS}:
            by_time = by_time[origin[member] if len(by_time) > 1 else np.zeros_like(rows)]
        elif len(by_time) > 1:
            by_time = by_time[origin]
        for name, start, stop in meta.components:
            if key == "design" and name in future:
                by_time[is_new, :, 0, start:stop] = future[name][:, None]
        fields[key] = by_time.reshape(-1, *entries.shape[1:])
    if len(parameters.inputs) > 1 or INPUTS in future:
        fields["inputs"] = parameters.inputs[rows]
        fields["inputs"][is_new] = future.get(INPUTS, fields["inputs"][is_new])
    parameters = parameters._replace(
        **fields,
        initial_mean=_of_members(parameters.initial_mean, n, origin),
        initial_cov=_of_members(parameters.initial_cov, n, origin),
        state_labels=parameters.state_labels[:, rows],
        obs_labels=parameters.obs_labels[:, rows],
        regime=parameters.regime[rows] if regimes > 1 else np.zeros(len(rows), np.int32),
    )
    return at_point._replace(
        model=meta.dimensions.model(meta.arrays(parameters, member)),
        mixtures=[_at_gaps(mixture, meta, times) for mixture in at_point.mixtures],
        y=np.where(is_new[:, None], np.nan, at_point.y[rows]),
        chain=_extended_chain(at_point.chain, len(at_point.y), times),
    )


def _continue_urn(
    bank: NoiseBank, mixture: MixtureState, is_new: Array, rng: np.random.Generator
) -> None:
    """Draw the new times' labels from the Pólya urn, and any new clusters, into `bank`."""
    labels, urn = bank.labels[mixture.source], mixture.urn
    known_labels = mixture.labels if is_new.all() else labels[~is_new]
    if not len(urn.weights):
        urn = urn._replace(capacity=len(bank.means))
    labels[is_new] = draw_mixture_labels(mixture, urn, known_labels, is_new, rng)
    if not len(urn.weights):
        new, coordinates = (
            np.setdiff1d(labels[is_new], np.append(known_labels, -1)),
            coordinates_of(mixture),
        )
        bank.means[new, coordinates], bank.covs[new, coordinates, coordinates] = draw_clusters(
            mixture.base, len(new), rng
        )


def with_new_labels(
    meta: StateSpaceMeta,
    at_point: ModelAtPoint,
    is_new: Array,
    rng: np.random.Generator,
    regime: Array | None,
) -> KalmanModel:
    """Draw the labels and, unless given, the regimes of an extended model where `is_new` (N,).

    Urns continue from the known times, or from the whole fit if none is known.
    """
    model, n_new = at_point.model, int(is_new.sum())
    state, obs = (
        with_extra_slots(model.state_noise, n_new),
        with_extra_slots(model.obs_noise, n_new),
    )
    for mixture in at_point.mixtures:
        _continue_urn(state if mixture.in_state else obs, mixture, is_new, rng)
    path = model.regime.copy()
    if regime is not None:
        path[is_new] = regime
    elif at_point.chain.log_transition_matrix.shape[1] > 1:
        path[is_new] = -1
        draw_regimes(at_point.chain.log_transition_matrix, path, model.member, rng.random(n_new))
    for bank, sources in zip((state, obs), meta.switching, strict=True):
        bank.labels[list(sources)] += path - model.regime
    return model._replace(state_noise=state, obs_noise=obs, regime=path)
