"""Drawing the whole regime path as a block, with the states integrated out.

This is particle Gibbs with the discrete particle filter (Whiteley, Andrieu and Doucet 2010). The
forward filter thins its histories at random, but always keeps the current path. That makes the
draw exact for any budget; dropping histories freely, as Balenzuela et al. (2020) do, does not.

The backward pass picks one regime at a time. It weighs each kept history by the likelihood of all
later data under the regimes already picked, which the backward information filter carries. It
never conditions on a sampled state, so singular noise does not stall it.
"""

import numpy as np

from pymc_dpssm.kernels.chain import Chain, set_regime
from pymc_dpssm.kernels.gaussian_sum import (
    ALIVE,
    GaussianSum,
    branch,
    component,
    new_gaussian_sum,
    select,
    weigh,
)
from pymc_dpssm.kernels.information import Retreat, condition, new_retreat, step_back
from pymc_dpssm.kernels.jit import Array, kernel, stage
from pymc_dpssm.kernels.model import KalmanModel, sizes
from pymc_dpssm.kernels.resampling import NO_REFERENCE
from pymc_dpssm.kernels.urn import choose


@stage
def _filter_forward(
    model: KalmanModel,
    y: Array,
    chain: Chain,
    current: Array,
    work: GaussianSum,
    uniforms: Array,
    alive: Array,
) -> float:
    log_evidence, place = 0.0, 0 if len(current) else NO_REFERENCE
    for t in range(len(y)):
        reference = place if place == NO_REFERENCE else current[t] * work.counts[ALIVE] + place
        for regime in range(chain.log_steps.shape[1]):
            set_regime(model, chain, t, regime)
            branch(model, t, chain, regime, 0.0, work, t)
            weigh(model, y, t, work)
        log_density, place = select(model, work, t + 1, reference, uniforms[t])
        log_evidence += log_density
        alive[t] = work.counts[ALIVE]
    return log_evidence


@stage
def _draw_backward(
    model: KalmanModel,
    y: Array,
    chain: Chain,
    work: GaussianSum,
    retreat: Retreat,
    uniforms: Array,
    alive: Array,
) -> bool:
    n, kept, weights = sizes(model)[0], work.kept, work.shares
    regime = 0
    for t in range(len(y) - 1, -1, -1):
        first, best = (t + 1) * work.budget, -np.inf
        for i in range(alive[t]):
            log_weight = kept.log_weights[np.uint64(first + i)]
            if t + 1 < len(y):
                log_weight += chain.log_steps[np.uint64(kept.regimes[first + i]), regime]
            if log_weight > -np.inf:
                belief = component(kept, first + i, work.scratch.belief)
                log_weight += condition(belief, retreat.message, n)
            weights[i] = log_weight if log_weight > -np.inf else -np.inf
            best = max(best, weights[i])
        if best == -np.inf:
            return False
        for i in range(alive[t]):
            weights[i] = np.exp(weights[i] - best)
        regime = kept.regimes[first + choose(weights, alive[t], uniforms[t])]
        set_regime(model, chain, t, regime)
        step_back(model, y, t, retreat)
    return True


@kernel
def _sweep(
    model: KalmanModel, y: Array, chain: Chain, budget: int, conditional: bool, uniforms: Array
) -> float:
    current, alive = model.regime.copy(), np.empty(len(y), np.int64)
    work = new_gaussian_sum(model, chain, budget, chain.log_steps.shape[1], len(y) + 1)
    reference = current[: len(current) * conditional]
    log_evidence = _filter_forward(model, y, chain, reference, work, uniforms[0], alive)
    if _draw_backward(model, y, chain, work, new_retreat(model), uniforms[1], alive):
        return log_evidence
    for t in range(len(y)):
        set_regime(model, chain, t, current[t])
    return -np.inf


def update_regimes(
    model: KalmanModel,
    y: Array,
    chain: Chain,
    budget: int,
    rng: np.random.Generator,
    conditional: bool = True,
) -> float:
    """Redraw the model's regimes in place, keeping at most `budget` histories.

    If not `conditional`, the current path is forgotten: the draw is approximate, and fit only to
    start from, but the returned number is then the log of an unbiased estimate of p(y). It is
    -inf, and the path unchanged, if no path was found under which the data have a density.
    """
    return _sweep(model, y, chain, budget, conditional, rng.random((2, len(y))))
