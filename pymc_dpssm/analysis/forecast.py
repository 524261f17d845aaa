"""Draws of the future."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dpssm.analysis.fit import Fit
from pymc_dpssm.distributions.binding import Bound
from pymc_dpssm.distributions.layout import INPUTS, Layout
from pymc_dpssm.distributions.options import with_room
from pymc_dpssm.kernels.cluster_moves import own_span
from pymc_dpssm.kernels.mixture import Mixture
from pymc_dpssm.kernels.model import KalmanModel, NoiseBank
from pymc_dpssm.kernels.niw import draw_clusters
from pymc_dpssm.kernels.smoothing import draw_path
from pymc_dpssm.kernels.urn import draw_labels
from pymc_dpssm.specs.data import axis_labels, check_aligned, read_inputs
from pymc_dpssm.specs.parameters import Array, whole_number
from pymc_dpssm.specs.time_index import continued


def _times_known(time: pd.Index, origin: Any) -> int:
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


def _read_future(layout: Layout, inputs: Any, time: pd.Index, past_end: bool) -> dict[str, Array]:
    """The given future values (steps, width) of the inputs and of each regression's X."""
    needed = {known.name: known for known in layout.exogenous}
    if past_end and layout.varying:
        raise ValueError(
            f"`{layout.varying[0]}` varies in time, so its values after the data are unknown. "
            "Extend it, pad `observed` with NaN, and forecast from `origin`."
        )
    if inputs is not None and not needed:
        raise ValueError("`inputs` was given, but the system has no inputs and no Regression.")
    given = {} if inputs is None else inputs
    if not isinstance(given, Mapping):
        given = {next(iter(needed)): inputs} if len(needed) == 1 else {None: inputs}
    if set(given) - set(needed) or (past_end and set(needed) - set(given)):
        shapes = {key: (len(time), known.width) for key, known in needed.items()}
        raise ValueError(
            "`inputs` must hold the future values, as a mapping if there are several, with the "
            f"shapes {shapes}; got {[key or 'one array' for key in given] or None}."
        )
    future = {}
    for key, value in given.items():
        columns, own = needed[key].columns, axis_labels(value)[1]
        if isinstance(value, pd.DataFrame) and columns is not None and not columns.equals(own):
            if set(columns) - set(value.columns):
                raise ValueError(f"`inputs` needs the columns {list(columns)}, got {list(value)}.")
            value = value[list(columns)]
        check_aligned(axis_labels(value)[0], time, "inputs")
        future[key] = read_inputs(value, len(time), needed[key].width).typical
    return future


def _continue_urn(bank: NoiseBank, mixture: Mixture, known: int, rng: np.random.Generator) -> None:
    labels, urn = bank.labels[mixture.source], mixture.urn
    if not len(urn.weights):
        urn = urn._replace(capacity=len(bank.means))
    labels[known:] = draw_labels(urn, labels[:known], len(labels) - known, rng)
    if not len(urn.weights):
        new, span = np.setdiff1d(labels[known:], np.append(labels[:known], -1)), own_span(mixture)
        bank.means[new, span], bank.covs[new, span, span] = draw_clusters(
            mixture.base, len(new), rng
        )


def _extended(
    layout: Layout,
    bound: Bound,
    known: int,
    steps: int,
    future: dict[str, Array],
    rng: np.random.Generator,
) -> KalmanModel:
    """The model over the known times and the forecast's, with new labels for the latter."""
    rows, given = np.minimum(np.arange(known + steps), len(bound.y) - 1), bound.parameters
    fields = {key: getattr(given, key) for key in given._fields[:6]}
    changed = {"inputs" if key == INPUTS else "design" for key in future}
    for key, array in fields.items():
        if len(array) > 1 or key in changed:
            fields[key] = array[rows]
    if INPUTS in future:
        fields["inputs"][known:] = future[INPUTS]
    for name, start, stop in layout.components:
        if name in future:
            fields["design"][known:, 0, start:stop] = future[name]
    labels = {"state_labels": given.state_labels[:, rows], "obs_labels": given.obs_labels[:, rows]}
    model = layout.structure.model(given._replace(**fields, **labels).kalman_arrays())
    state, obs = with_room(model.state_noise, steps), with_room(model.obs_noise, steps)
    for mixture in bound.mixtures:
        _continue_urn(state if mixture.in_state else obs, mixture, known, rng)
    return model._replace(state_noise=state, obs_noise=obs)


def forecast(
    idata: Any,
    name: str,
    steps: int,
    inputs: Any = None,
    *,
    origin: Any = None,
    thin: int = 1,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """Draw one future path for each posterior draw.

    Future noise continues each mixture's urn, so it can open new clusters.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample()`.
    name : str
        The name of a `StateSpace`.
    steps : int
        How many times to draw.
    inputs : array_like or mapping, optional
        (steps, k): the future inputs, or the future `X` of a `Regression`. If there are several,
        a mapping from "inputs" and the regressions' names. The default, for times within the
        data, is their values there. They never change the past.
    origin : time label or int, optional
        The last time whose observation is used; by default the end. An integer that is no label
        is a position. The parameters and the labels up to it remain those fitted to all the data,
        so a strict backtest needs a fit to the shorter series.
    thin : int, default 1
        Use every `thin`-th draw.
    model : Model, optional
        By default the model in context.
    random_seed : int or Generator, optional

    Returns
    -------
    Dataset
        Over (chain, draw, time): `observed`, `signal` (without the observation noise) and `state`
        (with `state_dim`). `time` continues the index, or counts positions if that has no step.

    Examples
    --------
    >>> future = dp.forecast(idata, "flow", steps=10, model=model, random_seed=1)
    >>> band = future.observed.quantile([0.05, 0.95], ("chain", "draw"))
    """
    steps, rng = whole_number(steps, "steps"), np.random.default_rng(random_seed)
    fit = Fit.of_series(idata, name, model, thin)
    known = _times_known(fit.time, origin)
    time = continued(fit.time, known + steps)[known:]
    future = _read_future(fit.layout, inputs, time, known + steps > fit.steps)
    state = np.empty((*fit.shape, steps, fit.layout.structure.states))
    signal, observed = np.empty((2, *fit.shape, steps, fit.series))
    for position, bound in fit.draws():
        y = np.concatenate([bound.y[:known], np.full((steps, fit.series), np.nan)])
        path = draw_path(_extended(fit.layout, bound, known, steps, future, rng), y, rng)
        state[position], signal[position] = path.state[known:], path.signal[known:]
        observed[position] = signal[position] + path.obs_noise[known:]
    dims = "chain", "draw", "time"
    return xr.Dataset(
        {
            "observed": fit.labelled(observed, *dims, "series", time=time),
            "signal": fit.labelled(signal, *dims, "series", time=time),
            "state": fit.labelled(state, *dims, "state_dim", time=time),
        }
    )
