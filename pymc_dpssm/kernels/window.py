"""Passes over a few recent times, under whatever labels the model holds there."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm.kernels.belief import Belief, add_shocks, copy_belief, new_belief
from pymc_dpssm.kernels.filtering import Filter, drift, new_filter, take_in
from pymc_dpssm.kernels.information import (
    Backward,
    Retreat,
    clear,
    condition,
    new_retreat,
    step_back,
)
from pymc_dpssm.kernels.jit import Array, allocator, rare_stage, stage
from pymc_dpssm.kernels.linalg import add_scaled, copy_matrix, factor_ldl, multiply_lower
from pymc_dpssm.kernels.model import (
    NO_SOURCE,
    KalmanModel,
    load_observation,
    load_shocks,
    shocks_differ,
    sizes,
)
from pymc_dpssm.kernels.smoothing import Path, trace_times


class Window(NamedTuple):
    """Work space, with one row per row of the model."""

    scratch: Filter
    spare: Belief
    retreat: Retreat
    backward: Backward
    path: Path


@allocator
def new_window(model: KalmanModel, rows: int) -> Window:
    n, r, p = sizes(model)
    future = np.zeros((rows + 1, n, n + 2))
    backward = Backward(future, np.zeros((rows, r, r + n + 2)), future[:0])
    path = Path(np.zeros((rows, n)), np.zeros((rows, r)), np.zeros((rows, p)), np.zeros((rows, p)))
    return Window(new_filter(model), new_belief(n), new_retreat(model), backward, path)


@stage
def step_belief(
    model: KalmanModel, y: Array, t: int, scratch: Filter, belief: Belief, scored: bool
) -> float:
    """Predict with the shocks that `scratch` holds, and update with y[t]."""
    drift(model, t, scratch, belief)
    add_shocks(belief, scratch.shocks, sizes(model)[0])
    present = load_observation(model, y, t, NO_SOURCE, scratch.obs)
    return take_in(model, belief, scratch.obs, present, scored)


@rare_stage
def replay(
    model: KalmanModel,
    y: Array,
    first: int,
    stop: int,
    scratch: Filter,
    belief: Belief,
    scored: bool,
) -> float:
    total = 0.0
    for t in range(first, stop):
        if t == first or shocks_differ(model, t, t - 1):
            load_shocks(model, t, NO_SOURCE, scratch.shocks)
        total += step_belief(model, y, t, scratch, belief, scored)
    return total


@rare_stage
def look_back(
    model: KalmanModel, y: Array, first: int, stop: int, work: Retreat, out: Backward
) -> None:
    """Fill in the backward filter's rows, as if the data ended before `stop`."""
    n, r, _ = sizes(model)
    clear(work.message, n)
    copy_matrix(out.future[stop], work.message, n, n + 2)
    load_shocks(model, stop - 1, NO_SOURCE, work.shocks)
    for t in range(stop - 1, first - 1, -1):
        step_back(model, y, t, work)
        copy_matrix(out.future[t], work.message, n, n + 2)
        copy_matrix(out.shocks[t], work.joint, r, r + n + 2)


@rare_stage
def draw_noises(
    model: KalmanModel,
    y: Array,
    first: int,
    stop: int,
    before: Belief,
    work: Window,
    rng: Generator,
) -> None:
    """Draw `work.path` over some rows given their data, from the belief `before` them."""
    n, r, p = sizes(model)
    belief, path = work.spare, work.path
    look_back(model, y, first, stop, work.retreat, work.backward)
    copy_belief(belief, before, n)
    condition(belief, work.backward.future[first], n)
    for k in range(belief.rank[0]):
        add_scaled(belief.mean, rng.standard_normal(), belief.wide[k], n)
    factor_ldl(belief.cov, n, belief.gain)
    for j in range(n):
        belief.gain[j] = np.sqrt(belief.gain[j]) * rng.standard_normal()
    multiply_lower(belief.cov, belief.gain, n)
    add_scaled(belief.mean, 1.0, belief.gain, n)
    for t in range(first, stop):
        for a in range(r):
            path.state_noise[t, a] = rng.standard_normal()
        for a in range(p):
            path.obs_noise[t, a] = rng.standard_normal()
    trace_times(model, y, work.backward.shocks, work.scratch, belief.mean, first, stop, path)
