"""Which Metropolis-Hastings moves a draw of a jump Markov system makes, and their step sizes.

A *plan* is a table with a row for each move: its kind, the place of its step size, a regime, and an
entry i, j of that regime's noise covariance. No plan depends on the systems.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.jump_markov.model import DataGivenRegimes, SystemPrior
from pymc_dpssm.kernels.jump_markov.moves import (
    MHState,
    accept_or_reject,
    end_excursion,
    move_coefficients,
    redraw_level,
)
from pymc_dpssm.kernels.jump_markov.proposals import (
    ALL_REGIMES,
    copy_of,
    propose_basis,
    propose_noise_cov,
    propose_trade,
)
from pymc_dpssm.kernels.runtime.jit import inner_kernel, kernel, noinline_jit

KINDS = "gains", "basis", "trade", "noise"
TRIED, ACCEPTED = 0, 1  # the rows of a tally, which has a column for each of the `KINDS`
FIRST_SIZE = 0.2

_GAINS, _BASIS, _TRADE, _NOISE, _LEVEL = range(5)
# The places of the step sizes. The first three kinds have one at their own number.
_FREE_BASIS, _FREE_TRADE, _BY_REGIME = 3, 4, 5
_TARGET_ACCEPTANCE, _MAX_SIZE = (0.55, 0.3, 0.35, 0.4), (1.0, 0.7, 10.0, 2.0)  # by kind
_ADAPTATION = 0.15
_NOISE_MOVES = 3  # per draw, at most
_EXCURSION = 15  # moves
_MAX_COEFFICIENTS = 300  # beyond which the Langevin move would cost more than all the rest


def size_names(m: int, d: int) -> list[str]:
    """The name of each step size, in their order, for m regimes with covariances (d, d)."""
    names = ["gains", "basis all", "trade", "free basis", "free trade"]
    for k in range(m):
        names += [f"basis {k}", *(f"noise {k} {i} {j}" for i in range(d) for j in range(i + 1))]
    return names


@noinline_jit
def _append(plan: Array, length: int, kind: int, place: int, regime: int) -> int:
    plan[length, 0], plan[length, 1], plan[length, 2] = kind, place, regime
    return length + 1


@kernel
def plan_moves(used: Array, d: int, w: int, rng: Generator) -> tuple[Array, Array]:
    """Plan the moves under the posterior, and those of an excursion.

    The plans number the regimes in use from 0, and `used` has their numbers among all.
    """
    m, n_entries = len(used), d * (d + 1) // 2
    plan, length = np.zeros((_NOISE_MOVES + 4, 5), np.int64), 0
    # The Langevin move costs as much as all the others, so it is made at half the draws.
    if m * d * w <= _MAX_COEFFICIENTS and rng.random() < 0.5:
        length = _append(plan, length, _GAINS, _GAINS, ALL_REGIMES)
    is_taken = np.zeros(m * n_entries, np.int64)
    for _ in range(min(_NOISE_MOVES, len(is_taken))):
        entry = int(rng.random() * len(is_taken))
        while is_taken[entry]:
            entry = int(rng.random() * len(is_taken))
        is_taken[entry], k, i, j = 1, entry // n_entries, 0, entry % n_entries
        place = _BY_REGIME + used[k] * (1 + n_entries) + 1 + j
        while j > i:
            i, j = i + 1, j - i - 1
        plan[length, 3], plan[length, 4] = i, j
        length = _append(plan, length, _NOISE, place, k)
    k = int(rng.random() * m)
    length = _append(plan, length, _BASIS, _BASIS, ALL_REGIMES)
    length = _append(plan, length, _BASIS, _BY_REGIME + used[k] * (1 + n_entries), k)
    length = _append(plan, length, _TRADE, _TRADE, ALL_REGIMES)
    excursion = np.zeros((_EXCURSION, 5), np.int64)
    for row in range(_EXCURSION):
        uniform = rng.random()
        kind = _BASIS if uniform < 0.4 else _TRADE if uniform < 0.8 else _LEVEL
        _append(excursion, row, kind, _FREE_BASIS if kind == _BASIS else _FREE_TRADE, ALL_REGIMES)
    return plan[:length], excursion


@inner_kernel
def _follow(
    plan: Array,
    data: DataGivenRegimes,
    state: MHState,
    prior_only: bool,
    tune: bool,
    sizes: Array,
    rng: Generator,
    tally: Array,
) -> None:
    """Make a plan's moves, count them, and if `tune` adapt their `sizes`."""
    n, systems = len(data.io_data.initial_mean), state.systems
    for row in range(len(plan)):
        kind, place, k = plan[row, 0], plan[row, 1], plan[row, 2]
        if kind == _LEVEL:
            redraw_level(state, rng)
            continue
        # Sizes vary, since the best one differs from place to place.
        size = sizes[place] * (0.3 + 1.4 * rng.random())
        if kind == _GAINS:
            accepted = move_coefficients(data, state, size, rng)
        else:
            if kind == _BASIS:
                new, log_jacobian = propose_basis(systems, n, k, size, rng)
            elif kind == _TRADE:
                new, log_jacobian = propose_trade(systems, n, size, rng)
            else:
                i, j = plan[row, 3], plan[row, 4]
                new, log_jacobian = propose_noise_cov(systems, k, i, j, size, rng)
            accepted = accept_or_reject(data, state, new, log_jacobian, prior_only, rng)
        tally[TRIED, kind] += 1
        tally[ACCEPTED, kind] += accepted
        if tune:
            factor = np.exp(_ADAPTATION * (accepted - _TARGET_ACCEPTANCE[kind]))
            sizes[place] = min(sizes[place] * factor, _MAX_SIZE[kind])


@inner_kernel
def marginal_moves(
    data: DataGivenRegimes,
    state: MHState,
    used: Array,
    tune: bool,
    sizes: Array,
    rng: Generator,
    tally: Array,
) -> None:
    """Make one round of moves of the `used` regimes' systems, with the states integrated out."""
    _, d, w = state.systems.coefficients.shape
    plan, excursion = plan_moves(used, d, w, rng)
    _follow(plan, data, state, False, tune, sizes, rng, tally)
    prior = SystemPrior(state.prior.rows.copy(), state.prior.nu)
    copy = MHState(copy_of(state.systems), prior, state.level.copy(), np.zeros(1))
    _follow(excursion, data, copy, True, tune, sizes, rng, tally)
    end_excursion(data, state, copy, rng)
