"""Drawing a path of regimes beside the fixed and diffuse states that the regimes share.

Each history of regimes would have its own posterior of those states' coefficients. So the path is
mostly drawn given a draw of them, on the moving states alone. A smooth regressor can then hold a
wrong stretch of regimes in place, and so some draws keep every state in the recursion. Both kinds
leave the posterior invariant.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.augmented.cost import equal_time_chance
from pymc_dpssm.kernels.augmented.likelihood import coefficient_tag, has_coefficients
from pymc_dpssm.kernels.augmented.paths import conditional_model
from pymc_dpssm.kernels.kalman.model import (
    DIFFUSE,
    FIXED,
    NO_SOURCE,
    KalmanModel,
    at,
    is_series_start,
    load_state_noise,
    member_at,
    member_rows,
    new_state_noise,
    regime_at,
    sizes,
)
from pymc_dpssm.kernels.numerics.linalg import dot
from pymc_dpssm.kernels.runtime.jit import kernel
from pymc_dpssm.kernels.switching.markov_chain import RegimeChain, set_regime
from pymc_dpssm.kernels.switching.particle_gibbs import sweep_regimes

# The time for draws on the whole state, in that of the others: about the rest of a draw's cost.
_WHOLE_STATE_TIME = 5.0
_RAREST = 5e-4  # a draw that is rarer would cost much memory and hardly ever be made


def chance_of_whole_state(model: KalmanModel) -> float:
    """Return how often a path of regimes is drawn with every state in the recursion."""
    if not has_coefficients(model):
        return 1.0
    if (model.roles & DIFFUSE).any():  # which the plain filter cannot take exactly
        return 0.0
    n_moving = int(np.count_nonzero(model.roles & FIXED == 0))
    chance = _WHOLE_STATE_TIME * equal_time_chance(n_moving, len(model.roles))
    return min(chance, 0.5) if chance >= _RAREST else 0.0


@kernel
def _align_diffuse_starts(model: KalmanModel, chain: RegimeChain, roles: Array) -> None:
    """Give the diffuse states the same mean at a first time under every regime as under its own.

    That only shifts a coefficient with a flat prior. Without it, a regime's drift would tie the
    first regime to the drawn coefficient. `state_offset` must have entries for each time if any
    state is diffuse. The model has only the moving states among `roles`.
    """
    (n, r, _), n_regimes = sizes(model), model.regimes
    is_diffuse, n_moving, n_diffuse = np.zeros(n, np.bool_), 0, 0
    for role in roles:
        if not role & FIXED:
            is_diffuse[n_moving] = role & DIFFUSE != 0
            n_moving, n_diffuse = n_moving + 1, n_diffuse + is_diffuse[n_moving]
    if not n_diffuse:
        return
    noise, means = new_state_noise(n, r), np.empty((n_regimes, n))
    for t in range(len(model.regime)):
        if t > 0 and not is_series_start(model.member, t):
            continue
        current = regime_at(model, t)
        start = member_rows(model.initial_mean, n, member_at(model.member, t))
        for regime in range(n_regimes):
            set_regime(model, chain, t, regime)
            load_state_noise(model, t, NO_SOURCE, noise)
            for i in range(n):
                moved = dot(at(model, model.transition, t)[i], start, n)
                means[regime, i] = moved + at(model, model.state_offset, t)[i] + noise.mean[i]
        set_regime(model, chain, t, current)
        for regime in range(n_regimes):
            for i in range(n):
                shift = means[current, i] - means[regime, i]
                model.state_offset[t * n_regimes + regime, i] += is_diffuse[i] * shift


@kernel
def regime_moves(
    model: KalmanModel,
    y: Array,
    chain: RegimeChain,
    tag: tuple[int, ...] | None,
    chance: float | None,
    max_components: int,
    conditional: bool,
    rng: Generator,
) -> None:
    """Do as `update_regime_path` does, given the model's `coefficient_tag`.

    `chance` is its `chance_of_whole_state`, or None for zero, which spares compiling that case.
    """
    if chance is not None:  # noqa: SIM102, since Numba drops only a branch on None alone
        # A start forgets the current path, and coefficients drawn under that would remember it.
        if not conditional or chance == 1 or rng.random() < chance:
            sweep_regimes(model, y, chain, max_components, conditional, _uniforms(len(y), rng))
            return
    if tag is not None:
        given = conditional_model(model, y, tag, rng)
        _align_diffuse_starts(given.model, chain, model.roles)
        uniforms = _uniforms(len(y), rng)
        sweep_regimes(given.model, given.y, chain, max_components, conditional, uniforms)


@kernel
def _uniforms(n_times: int, rng: Generator) -> Array:
    uniforms = np.empty((2, n_times))
    for row in range(2):
        for t in range(n_times):
            uniforms[row, t] = rng.random()
    return uniforms


def update_regime_path(
    model: KalmanModel,
    y: Array,
    chain: RegimeChain,
    max_components: int,
    rng: Generator,
    conditional: bool = True,
) -> None:
    """Do as `update_regimes` does, for a model that may have fixed or diffuse states."""
    tag, chance = coefficient_tag(model), chance_of_whole_state(model) or None
    regime_moves(model, y, chain, tag, chance, max_components, conditional, rng)
