"""The Markov chain of a switching model's regimes.

The regime z_t picks the system arrays and noises at time t, and follows

    P(z_t = j | z_{t-1} = i) = P_t[i, j],

so the rows of the transition matrix sum to one, and P_t governs the step into t. The law of the
first regime is stored as one more row, as if the chain came from an extra regime m. The first time
then needs no special case.
"""

from typing import NamedTuple

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.kalman.model import KalmanModel, is_series_start, member_at, member_rows
from pymc_dpssm.kernels.numerics.categorical import sample_categorical
from pymc_dpssm.kernels.runtime.jit import inline_jit, kernel, view_jit


class RegimeChain(NamedTuple):
    """A Markov chain over m regimes, and the noise sources that switch with it.

    The listed sources have one slot per regime, so their labels move with it. With m = 1 the chain
    leaves the model's regimes, whatever they are, alone. The `log_transition_matrix` has m + 1 rows
    in all, or that many for each member of a panel, or for each time.
    """

    log_transition_matrix: (
        Array  # (m + 1, m) the log transition matrix, and last the first regime's law
    )
    state_sources: Array
    obs_sources: Array


def new_chain(
    transition_matrix: Array,
    initial: Array,
    state_sources: tuple[int, ...],
    obs_sources: tuple[int, ...],
) -> RegimeChain:
    """Build a chain from `transition_matrix` (m, m) and the first regime's law `initial` (m,).

    Both may have a leading axis over a panel's members, or over the times.
    """
    rows = np.concatenate([transition_matrix, np.expand_dims(initial, -2)], -2).reshape(
        -1, transition_matrix.shape[-1]
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        log_transition_matrix = np.log(rows, dtype=np.float64, order="C")
    return RegimeChain(
        log_transition_matrix, np.array(state_sources, np.int64), np.array(obs_sources, np.int64)
    )


def no_chain() -> RegimeChain:
    """Return the chain of one regime, which changes nothing in a model."""
    return new_chain(np.ones((1, 1)), np.ones(1), (), ())


@view_jit
def _rows_into(matrices: Array, member: Array, t: int) -> Array:
    """Return the m + 1 rows that govern the step into t, of those that a `RegimeChain` has."""
    rows = matrices.shape[1] + 1
    by_member = len(matrices) < rows * len(member)
    return member_rows(matrices, rows, member_at(member, t) if by_member else t)


@view_jit
def chain_at(model: KalmanModel, chain: RegimeChain, t: int) -> RegimeChain:
    """Return the chain with the one matrix that governs the step into t."""
    log_transition_matrix = _rows_into(chain.log_transition_matrix, model.member, t)
    return RegimeChain(log_transition_matrix, chain.state_sources, chain.obs_sources)


@inline_jit
def set_regime(model: KalmanModel, chain: RegimeChain, t: int, regime: int) -> None:
    """Set the model's regime at t, and move the labels of the switching sources with it."""
    if chain.log_transition_matrix.shape[1] > 1:
        change = regime - model.regime[t]
        model.regime[t] = regime
        for i in range(len(chain.state_sources)):
            model.state_noise.labels[chain.state_sources[i], t] += change
        for i in range(len(chain.obs_sources)):
            model.obs_noise.labels[chain.obs_sources[i], t] += change


@kernel
def draw_regimes(log_transition_matrix: Array, path: Array, member: Array, uniforms: Array) -> None:
    """Fill in each -1 of a path (T,) given the regime before it, at one uniform each."""
    probabilities, m, used = np.exp(log_transition_matrix), log_transition_matrix.shape[1], 0
    for t in range(len(path)):
        if path[t] < 0:
            previous = m if t == 0 or is_series_start(member, t) else path[t - 1]
            law = _rows_into(probabilities, member, t)[previous]
            path[t], used = sample_categorical(law, m, uniforms[used]), used + 1


def first_times(member: Array) -> Array:
    """Return the time at which each member starts, as (S,)."""
    return np.append(0, np.flatnonzero(np.diff(member)) + 1)


def count_transitions(regime: Array, n_regimes: int, member: Array) -> Array:
    """Count how often in `regime` (T,) each regime (row) is followed by each (column).

    Pairs of times that belong to two members of a panel do not count.
    """
    pairs = np.delete(
        regime[:-1].astype(np.int64) * n_regimes + regime[1:], first_times(member)[1:] - 1
    )
    return np.bincount(pairs, minlength=n_regimes**2).reshape(n_regimes, n_regimes)
