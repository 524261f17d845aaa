"""A whole chain in one compiled call: NUTS and the discrete moves in turn, and the trace."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.chain.adaptation import (
    LOG_AVERAGE,
    LOG_STEP,
    adapt_metric,
    adapt_step_size,
    fit_metric_to_curvature,
    new_moments,
    new_step_size,
)
from pymc_dpssm.kernels.chain.nuts import Target, Transition, nuts_transition
from pymc_dpssm.kernels.runtime.bound_calls import copy_bytes, run_calls
from pymc_dpssm.kernels.runtime.clocks import THREAD_CLOCK, WALL_CLOCK, read_clock
from pymc_dpssm.kernels.runtime.jit import inner_kernel

NUTS_STATS = (
    *Transition._fields,
    "divergences",
    "step_size",
    "step_size_bar",
    "perf_counter_start",
    "perf_counter_diff",
    "process_time_diff",
)
ITERATIONS, DIVERGENCES, STOP = range(3)  # what a chain and the thread that watches it share
_EARLY_ITERATIONS = 200
_CURVATURE_ITERATIONS = (6, 20)


class ChainSettings(NamedTuple):
    """The length of a chain, and the options of its NUTS."""

    draws: int
    tune: int
    target_accept: float = 0.8
    max_treedepth: int = 10
    early_max_treedepth: int = 8
    uses_curvature: bool = False  # for a first metric, which a short tuning never replaces


@inner_kernel
def run_chain(
    settings: ChainSettings,
    target: Target,
    moves: Array,
    outputs: Array,
    copies: Array,
    stats: Array,
    progress: Array,
    rng: Generator,
) -> None:
    """Tune and draw until done, or until another thread sets `progress[STOP]`.

    An iteration is a transition of NUTS, if the target has any variable, and then the calls
    `moves`. For a draw that is kept, the calls `outputs` follow. Then each row of `copies` (an
    array's address, its trace's address, its bytes) is stored, and so are the `NUTS_STATS` in
    `stats` (stats,).
    """
    n = len(target.position)
    variances, step, moments = np.ones(n), new_step_size(n), new_moments(target.position)
    for iteration in range(settings.tune + settings.draws):
        if progress[STOP]:
            return
        is_tuning = iteration < settings.tune
        if n:
            is_early = is_tuning and iteration < _EARLY_ITERATIONS
            depth = settings.early_max_treedepth if is_early else settings.max_treedepth
            step_size = np.exp(step[LOG_STEP if is_tuning else LOG_AVERAGE])
            wall, cpu = read_clock(WALL_CLOCK), read_clock(THREAD_CLOCK)
            made = nuts_transition(target, variances, step_size, depth, rng)
            if is_tuning:
                adapt_step_size(step, iteration, settings.target_accept - made.acceptance_rate)
                adapt_metric(moments, iteration, target.position, variances)
                if settings.uses_curvature and iteration in _CURVATURE_ITERATIONS:
                    fit_metric_to_curvature(target, variances)
            else:
                progress[DIVERGENCES] += made.diverging
                stats[0], stats[1], stats[2], stats[3], stats[4] = made[:5]
                stats[5], stats[6], stats[7], stats[8] = made[5:]
                stats[9], stats[10], stats[11] = progress[DIVERGENCES], step_size, step_size
                stats[12], stats[13] = wall, read_clock(WALL_CLOCK) - wall
                stats[14] = read_clock(THREAD_CLOCK) - cpu
        run_calls(moves)
        if not is_tuning:
            run_calls(outputs)
            for source, trace, n_bytes in copies:
                copy_bytes(trace + (iteration - settings.tune) * n_bytes, source, n_bytes)
        progress[ITERATIONS] = iteration + 1
