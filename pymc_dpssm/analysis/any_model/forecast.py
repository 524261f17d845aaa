"""Draws at times that were not observed: the future, and runs on a new input."""

import numbers
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dpssm._types import Array, Like
from pymc_dpssm.analysis.birth_death.fit import find_birth_death_fit
from pymc_dpssm.analysis.linear.counts import future_exposures
from pymc_dpssm.analysis.linear.extend_model import (
    ExtendedTimes,
    extend_model,
    extended_times,
    for_forecast,
    for_record,
    read_future,
    require_chain,
    with_new_labels,
)
from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.analysis.linear.future import later_values
from pymc_dpssm.analysis.linear.future_transitions import (
    FutureTransitions,
    read_future_transitions,
    refuse_unused_transitions,
)
from pymc_dpssm.analysis.linear.new_times import are_times, future_times, read_times
from pymc_dpssm.analysis.linear.state_projection import StateProjection
from pymc_dpssm.analysis.linear.undetermined import warn_of_undetermined
from pymc_dpssm.analysis.nonlinear.fit import NonlinearFit, open_fit
from pymc_dpssm.distributions.base.logp_helpers import label_dtype
from pymc_dpssm.distributions.linear.count_rvs import draw_counts, expected_counts
from pymc_dpssm.distributions.linear.diffuse import refuse_diffuse
from pymc_dpssm.distributions.linear.meta import StateSpaceMeta
from pymc_dpssm.distributions.switching.markov_chain import check_regimes
from pymc_dpssm.specs.data.alignment import require_rows, rows_at
from pymc_dpssm.specs.data.gaps import require_times
from pymc_dpssm.specs.data.observed import SeriesTimes, input_shape
from pymc_dpssm.specs.data.panel import Panel
from pymc_dpssm.specs.data.panel_index import PanelIndex
from pymc_dpssm.specs.data.parameters import Parameter, whole_number
from pymc_dpssm.specs.data.results import savable
from pymc_dpssm.specs.data.stamps import DATES
from pymc_dpssm.specs.data.tables import axis_labels
from pymc_dpssm.specs.data.time_index import RowLayout, continued, lay_out


def _times_known(time: pd.Index, origin: Any) -> int:
    """Count the times up to and including `origin`, which is a label or a position."""
    if origin is None:
        return len(time)
    whole = isinstance(origin, numbers.Integral) and not isinstance(origin, bool)
    if (
        whole
        and -len(time) <= origin < len(time)
        and (time.dtype.kind not in "iuf" or origin not in time)
    ):
        return int(origin) % len(time) + 1
    try:
        found = np.atleast_1d(np.arange(len(time))[time.get_loc(origin)])
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        found = np.zeros(0)
    if not found.size:
        raise ValueError(
            f"`origin` must be a time of the series, from {time[0]} to {time[-1]}, or a position, "
            f"got {origin!r}."
        )
    return int(found[-1]) + 1


def _require_room(fit: LinearFit | NonlinearFit, n_times: int) -> None:
    members, width = fit.panel_index.shape[0], len(fit.meta.state_names)
    fit.require_room(f"{n_times:,} `steps`", members, n_times, width + 2 * fit.n_series)


def _draw_times(
    fit: LinearFit,
    meta: StateSpaceMeta,
    times: ExtendedTimes,
    time: pd.Index,
    panel_index: PanelIndex,
    future: dict[str, Array],
    regime: Array | None,
    random_seed: Any,
    transitions: FutureTransitions | None = None,
) -> xr.Dataset:
    """Draw the states and the observations at the new times, once for each posterior draw.

    `meta` is that of the extended series. If no time is known, the state starts at its initial
    mean.
    """
    projection, rng = StateProjection(fit), np.random.default_rng(random_seed)
    shape = *fit.shape, int((new := times.is_new).sum())
    state = np.empty((*shape, len(meta.state_names)))
    signal, observed = np.empty((2, *shape, fit.n_series))
    expected, future = signal, dict(future)
    if (site := meta.counts) is not None:
        exposures = future_exposures(
            site.family, future.pop(site.argument, None), time, panel_index
        )
        expected = np.empty_like(signal)
    regimes = np.empty(shape, label_dtype(meta.dimensions.regimes))
    for position, at_point in fit.draws():
        extended = extend_model(meta, fit.among_used_regimes(at_point), times, future)
        if transitions is not None:
            extended = transitions.applied(position, extended)
        if not any(position) and not new.all():
            warn_of_undetermined(meta, extended.model, extended.y, new)
        model = with_new_labels(meta, extended, new, rng, regime)
        if new.all():
            model = model._replace(initial_cov=np.zeros_like(model.initial_cov))
        path = projection.draw(at_point, model, extended.y, rng)
        state[position], signal[position] = path.state[new], path.signal[new]
        if (law := at_point.counts) is None:
            observed[position] = signal[position] + path.obs_noise[new]
        else:
            rows = times.rows[new]
            given = (
                law.family,
                signal[position],
                law.exposures[rows] if exposures is None else exposures,
            )
            expected[position] = expected_counts(*given)
            observed[position] = draw_counts(*given, law.alphas[rows], rng)
        regimes[position] = model.regime[new]
    for source, rows in meta.unknown:
        if source not in future:
            is_unknown = np.isin(times.rows[new], rows)
            signal[:, :, is_unknown] = observed[:, :, is_unknown] = np.nan
            expected[:, :, is_unknown] = np.nan
    dims = "chain", "draw", "time"
    labelled = partial(fit.labelled, time=time, panel_index=panel_index)
    draws = {
        "observed": labelled(observed, *dims, "series"),
        "signal": labelled(signal, *dims, "series"),
        "state": labelled(state, *dims, "state_dim"),
    }
    if site is not None:
        draws["expected"] = labelled(expected, *dims, "series")
    if meta.dimensions.regimes > 1 or fit.evaluator.chain is not None:
        draws["regime"] = labelled(regimes, *dims)
    return savable(xr.Dataset(draws))


def _count(steps: Any) -> int:
    """Read `steps` for a model whose times follow a calendar."""
    if are_times(steps):
        raise TypeError(
            f"`steps` must be a whole number, got {steps!r}. Only a StateSpace with a `time_unit` "
            "takes times."
        )
    return whole_number(steps, "steps")


def _forecast_over_gaps(
    fit: LinearFit, steps: Any, n_known: int, inputs: Any, random_seed: Any
) -> xr.Dataset:
    """The forecast of a model with a `time_unit`."""
    _require_room(fit, np.size(steps) if are_times(steps) else steps)
    layout, panel_index, times, gaps, past_end = future_times(fit, steps, n_known)
    _require_room(fit, len(time := layout.index))
    defaults = later_values(fit.meta, time) if past_end else {}
    future = read_future(fit.meta, inputs, layout, past_end, panel_index, defaults)
    meta = for_forecast(fit, times, time[panel_index.time]).with_gaps(gaps)
    return _draw_times(fit, meta, times, time, panel_index, future, None, random_seed)


def _simulated_times(fit: LinearFit, inputs: Any, steps: Any) -> tuple[RowLayout, bool]:
    """The times of a run on new inputs, and whether they are only positions."""
    continuous = fit.meta.continuous
    if continuous is not None and are_times(steps):
        return read_times(steps, continuous.unit, fit.time), False
    first = next(iter(inputs.values()), None) if isinstance(inputs, Mapping) else inputs
    if isinstance(first, Panel):
        steps, first = first.n_times if steps is None else steps, first.index
        first = None if first is None else first.to_series()
    index = axis_labels(first)[0]
    if steps is None and first is not None:
        steps = input_shape(first)[0] if index is None else len(index)
    steps = _count(steps)
    if index is None or not (len(index) == steps or isinstance(index, DATES)):
        return RowLayout.as_given(pd.RangeIndex(steps)), True
    layout = lay_out(index, "inputs", irregular=continuous is not None)
    if continuous is not None and not isinstance(index, pd.RangeIndex):
        require_times(index, continuous.unit, "inputs")
    if len(index) != steps:
        layout = RowLayout.as_given(continued(layout.index, steps))
    return layout, isinstance(layout.index, pd.RangeIndex) and layout.index.step == 1


def forecast(
    idata: Any,
    name: str,
    steps: Any,
    inputs: Any = None,
    *,
    origin: Any = None,
    points: int | None = None,
    P: Like = None,
    thin: int = 1,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """Draw one future path for each posterior draw.

    Future noise continues each mixture's urn, so it can open new clusters. Future regimes follow
    the Markov chain. Under a `StickyDP` they stay among those that the draw uses: an unseen system
    is a draw from a vague prior, often an explosive one.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample()`.
    name : str
        The name of a series in the model: a `StateSpace` or one of its kin.
    steps : int or times
        How many times to draw. Under a `time_unit` they lie one unit apart, or `steps` lists them.
    inputs : array_like or mapping, optional
        (steps, k): the future inputs, or the future `X` of a `Regression`. If there are several,
        a mapping from "inputs" and the regressions' names. Labelled rows and columns are matched
        by label. The default is their values in the model, which may run on past the data.
        They never change the past. A `NonlinearStateSpace` takes a
        mapping from the names of pm.Data that it indexes by t to their next `steps` rows. A
        `Panel` gives each member its own.
    origin : time label or int, optional
        The last time whose observation is used; by default the end. An integer that is no label
        is a position. The parameters and the labels up to it remain those fitted to all the data,
        so a strict backtest needs a fit to the shorter series.
    points : int, optional
        Per future time of a `BirthDeathMixture`; by default as many as at the last.
    P : tensor_like, optional
        (steps, m, m): the future values of a `MarkovChain`'s `P`, if that varies in time. `P[0]`
        governs the step into the first new time. An expression of the model's variables is
        evaluated at each draw. One matrix, (m, m), holds at all new times. Up to the end of the
        data the default is the model's own.
    thin : int, default 1
        Use every `thin`-th draw.
    model : Model, optional
        By default the model in context.
    random_seed : int or Generator, optional

    Returns
    -------
    Dataset
        Over (chain, draw, time): `observed`, `signal` (without the observation noise), `state`
        (with `state_dim`), and `regime` where there is one. A `NonlinearStateSpace` has no
        `signal`. `time` continues the calendar, or counts positions if that has no step.

        Counts are `observed` as whole numbers, and have their mean as `expected`. An `exposure` or
        an `n` that varies in time is one of the `inputs`, under that name.

        Each member of a panel goes on from its own end, or from `origin` if that is earlier. At the
        other members' times it has NaN.

        A `BirthDeathMixture` goes on by its median gap. It has the number of clusters `alive`, and
        for each `point` its `observed` value, its `lineage`, and whether that `is_new`.

    See Also
    --------
    plot_forecast : Plot the result after the data.
    simulate : Run the system from its initial state.
    one_step_ahead : Score predictions against the data.

    References
    ----------
    Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, second
    edition. Oxford University Press.

    Caron, F., Davy, M., Doucet, A., Duflos, E. and Vanheeghe, P. (2008). Bayesian inference for
    linear dynamic models with Dirichlet process mixtures. IEEE Transactions on Signal Processing
    56(1), 71-84.

    Examples
    --------
    >>> future = dp.forecast(idata, "flow", steps=10, model=model, random_seed=1)
    >>> band = future.observed.quantile([0.05, 0.95], ("chain", "draw"))
    """
    steps = steps if are_times(steps) else whole_number(steps, "steps")
    if birth_death_fit := find_birth_death_fit(idata, name, model, thin):
        if inputs is not None or origin is not None:
            raise ValueError(
                "`inputs` or `origin` was given, but a BirthDeathMixture takes neither."
            )
        refuse_unused_transitions(birth_death_fit, P)
        return birth_death_fit.forecast(_count(steps), points, np.random.default_rng(random_seed))
    if points is not None:
        raise ValueError(f"`points` was given as {points!r}, but only a BirthDeathMixture has any.")
    fit = open_fit(idata, name, model, thin)
    n_known = _times_known(fit.time, origin)
    refuse_unused_transitions(fit, P)
    if isinstance(fit, LinearFit) and fit.meta.continuous is not None:
        return _forecast_over_gaps(fit, steps, n_known, inputs, random_seed)
    _require_room(fit, steps := _count(steps))
    if isinstance(fit, NonlinearFit):
        time = continued(fit.time, n_known + steps)[n_known:]
        return fit.forecast(n_known, time, inputs, np.random.default_rng(random_seed))
    first, lengths = fit.panel_index.first, fit.panel_index.lengths
    seen = np.clip(n_known - first, 0, lengths)
    if not seen.any():
        raise ValueError(f"`origin` must not precede all the data, got {origin!r}.")
    if past_end := bool((seen + steps > lengths).any()):
        require_chain(fit, "Extend it, pad `observed` with NaN, and forecast from `origin`.")
    places = np.unique((first + seen)[:, None] + np.arange(steps))
    time = continued(fit.time, places[-1] + 1)
    # A slice keeps the frequency and the type of the index.
    time = time[places] if fit.panel_index.is_panel else time[n_known:]
    panel_index = fit.panel_index.moved(np.searchsorted(places, first + seen), steps, len(time))
    defaults = later_values(fit.meta, time) if past_end else {}
    future = read_future(fit.meta, inputs, time, past_end, panel_index, defaults)
    times, new = (
        extended_times(fit, seen, steps),
        SeriesTimes(RowLayout.as_given(time), panel_index),
    )
    remedy = " Or extend it, pad `observed` with NaN, and forecast from `origin`."
    transitions = read_future_transitions(fit, P, new, times, past_end, remedy)
    meta = for_forecast(fit, times, time[panel_index.time])
    return _draw_times(fit, meta, times, time, panel_index, future, None, random_seed, transitions)


def simulate(
    idata: Any,
    name: str,
    inputs: Any = None,
    *,
    steps: Any = None,
    regime: Any = None,
    P: Like = None,
    thin: int = 1,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """Run the fitted system on a new input, once for each posterior draw.

    The run starts at the initial state's mean: at rest, for a `JumpMarkovSystem`. To go on from
    the data instead, use `forecast`.

    Parameters
    ----------
    idata, name, thin, model, random_seed
        As in `forecast`.
    inputs : array_like or mapping, optional
        (steps, k), as in `forecast`. Their labels become `time`.
    steps : int or times, optional
        Needed if there are no inputs. Under a `time_unit` it counts units, or lists the times.
    regime : int or array_like, optional
        One regime to hold, or a path (steps,). By default the Markov chain draws it.
    P : tensor_like, optional
        (steps, m, m), as in `forecast`, for a chain that varies in time. `P[0]` governs no step
        here. It gives the law of the first regime, unless the chain has an `initial`.

    Returns
    -------
    Dataset
        As from `forecast`.

    See Also
    --------
    forecast : Go on from the data.
    step_response : Each regime's response to a step, without noise.

    References
    ----------
    Ljung, L. (1999). System Identification: Theory for the User, second edition. Prentice Hall.

    Examples
    --------
    >>> runs = dp.simulate(idata, "flow", steps=20, model=model, random_seed=1)
    """
    fit = LinearFit.of_series(idata, name, model, thin)
    refuse_diffuse(fit.meta, "`simulate`, which starts at the initial mean,")
    layout, are_positions = _simulated_times(fit, inputs, steps)
    steps, time = len(layout.index), layout.index
    _require_room(fit, steps)
    panel_index = fit.panel_index.moved(0, steps, steps)
    future = read_future(fit.meta, inputs, layout, True, panel_index)
    if regime is not None and P is not None:
        raise ValueError("`regime` and `P` were both given, but a known path needs no `P`.")
    times, new = extended_times(fit, 0, steps), SeriesTimes(layout, panel_index)
    transitions = read_future_transitions(fit, P, new, times, regime is None, " Or pass `regime`.")
    if regime is None:
        require_chain(fit, "Pass `regime`.")
    else:
        path = Parameter(regime, "regime")
        if path.ndim:
            rows = rows_at(path.index, path.shape[0], layout, "regime") if path.ndim == 1 else None
            if rows is None:
                raise path.shape_error(f"one regime, or ({steps},)")
            require_rows(rows, True, time, "regime")
            path = path.at_rows(rows)
        check_regimes(regime := path.typical, fit.meta.dimensions.regimes, "regime")
        regime = regime[panel_index.time] if regime.ndim else regime
    return _draw_times(
        fit,
        for_record(fit.meta, None if are_positions else time, panel_index),
        times,
        time.rename("time"),
        panel_index,
        future,
        regime,
        random_seed,
        transitions,
    )
