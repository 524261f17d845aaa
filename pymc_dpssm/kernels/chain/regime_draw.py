"""One draw of a path of regimes, given its series or from its prior."""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.kalman.model import KalmanModel, check_model
from pymc_dpssm.kernels.runtime.jit import inner_kernel
from pymc_dpssm.kernels.switching.fixed_states import regime_moves
from pymc_dpssm.kernels.switching.markov_chain import RegimeChain, draw_regimes


@inner_kernel
def draw_regime_path(
    model: KalmanModel,
    y: Array,
    chain: RegimeChain,
    tag: tuple[int, ...] | None,
    chance: float | None,
    max_components: int,
    n_sweeps: int,
    rng: Generator,
) -> None:
    """Make the `regime_moves` `n_sweeps` times."""
    if not check_model(model, y):
        raise ValueError("A label or a regime is outside the range that the model has.")
    for _ in range(n_sweeps):
        regime_moves(model, y, chain, tag, chance, max_components, True, rng)


@inner_kernel
def draw_prior_path(
    log_transition_matrix: Array, path: Array, member: Array, rng: Generator
) -> None:
    """Overwrite the `path` (T,) of a chain that switches no series."""
    uniforms = np.empty(len(path))
    for t in range(len(path)):
        path[t], uniforms[t] = -1, rng.random()
    draw_regimes(log_transition_matrix, path, member, uniforms)
