"""The Markov chain of a switching model's regimes."""

from typing import NamedTuple

import numpy as np

from pymc_dpssm.kernels.jit import Array, kernel, stage
from pymc_dpssm.kernels.model import KalmanModel
from pymc_dpssm.kernels.urn import choose


class Chain(NamedTuple):
    """A law over m regimes. With m = 1 it leaves the model's regimes, whatever they are, alone.

    The listed noise sources have one slot per regime, so their labels move with it.
    """

    log_steps: Array  # (m + 1, m) the log transition matrix, and last the first regime's law
    state_sources: Array
    obs_sources: Array


def new_chain(
    steps: Array, initial: Array, state_sources: tuple[int, ...], obs_sources: tuple[int, ...]
) -> Chain:
    with np.errstate(divide="ignore", invalid="ignore"):
        log_steps = np.log(np.vstack([steps, initial]), dtype=np.float64, order="C")
    return Chain(log_steps, np.array(state_sources, np.int64), np.array(obs_sources, np.int64))


def no_chain() -> Chain:
    return new_chain(np.ones((1, 1)), np.ones(1), (), ())


@stage
def set_regime(model: KalmanModel, chain: Chain, t: int, regime: int) -> None:
    if chain.log_steps.shape[1] > 1:
        change = regime - model.regime[t]
        model.regime[t] = regime
        for i in range(len(chain.state_sources)):
            model.state_noise.labels[chain.state_sources[i], t] += change
        for i in range(len(chain.obs_sources)):
            model.obs_noise.labels[chain.obs_sources[i], t] += change


@kernel
def draw_regimes(log_steps: Array, previous: int, uniforms: Array) -> Array:
    """One regime per uniform, following `previous`; -1 starts the chain."""
    steps, path = np.exp(log_steps), np.empty(len(uniforms), np.int32)
    for t in range(len(path)):
        path[t] = previous = choose(steps[previous], steps.shape[1], uniforms[t])
    return path


def count_steps(regime: Array, regimes: int) -> Array:
    """How often each regime (row) is followed by each (column)."""
    pairs = regime[:-1].astype(np.int64) * regimes + regime[1:]
    return np.bincount(pairs, minlength=regimes**2).reshape(regimes, regimes)
