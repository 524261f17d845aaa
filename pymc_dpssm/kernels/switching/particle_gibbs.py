"""Particle Gibbs for the whole regime path as a block, with the states integrated out.

The forward pass is the conditional discrete particle filter (Whiteley, Andrieu and Doucet 2010). It
drops histories at random, but always keeps the current path. That makes the draw exact for any
number of components; dropping histories freely, as Balenzuela et al. (2020) do, does not.

The backward pass picks one regime at a time. Given the regimes z_t+1..T already picked, it draws a
history i that was kept at t, with filter weight w_t(i) and last regime z_t(i), in proportion to

    w_t(i) P_t+1[z_t(i), z_t+1] p(y_t+1..T | y_1..t, i, z_t+1..T),

and keeps only that last regime. The backward information filter carries the last factor. The pass
never conditions on a sampled state, so singular noise does not stall it.
"""

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.kalman.backward_information import (
    BackwardWorkspace,
    clear_message,
    condition,
    new_backward_workspace,
    step_back,
)
from pymc_dpssm.kernels.kalman.model import (
    NO_SOURCE,
    KalmanModel,
    load_state_noise,
    member_stop,
    sizes,
)
from pymc_dpssm.kernels.numerics.categorical import sample_categorical
from pymc_dpssm.kernels.numerics.optimal_resampling import NO_REFERENCE
from pymc_dpssm.kernels.runtime.jit import inline_jit, kernel
from pymc_dpssm.kernels.switching.gaussian_sum import (
    N_KEPT,
    GaussianSum,
    component,
    new_gaussian_sum,
    predict_candidates,
    resample_candidates,
    reset_components,
    update_candidates,
)
from pymc_dpssm.kernels.switching.markov_chain import RegimeChain, chain_at, set_regime


@inline_jit
def _filter_forward(
    model: KalmanModel,
    y: Array,
    time_range: tuple[int, int],
    chain: RegimeChain,
    current: Array,
    gaussian_sum: GaussianSum,
    uniforms: Array,
    n_kept: Array,
) -> float:
    """Filter one member, keeping the path `current` (T,) unless that is empty.

    Writes each time's number of components to `n_kept` (T,), and returns the log of the estimate of
    the member's likelihood.
    """
    log_evidence, reference_index = 0.0, 0 if len(current) else NO_REFERENCE
    start, stop = time_range
    reset_components(model, start, chain, gaussian_sum)
    for t in range(start, stop):
        reference = (
            reference_index
            if reference_index == NO_REFERENCE
            else current[t] * gaussian_sum.counts[N_KEPT] + reference_index
        )
        step = chain_at(model, chain, t)
        for regime in range(chain.log_transition_matrix.shape[1]):
            set_regime(model, chain, t, regime)
            predict_candidates(model, t, step, regime, 0.0, gaussian_sum, t - start)
            update_candidates(model, y, t, gaussian_sum)
        log_density, reference_index = resample_candidates(
            model, gaussian_sum, t - start + 1, reference, uniforms[t]
        )
        log_evidence += log_density
        n_kept[t] = gaussian_sum.counts[N_KEPT]
    return log_evidence


@inline_jit
def _draw_backward(
    model: KalmanModel,
    y: Array,
    time_range: tuple[int, int],
    chain: RegimeChain,
    gaussian_sum: GaussianSum,
    backward: BackwardWorkspace,
    uniforms: Array,
    n_kept: Array,
) -> bool:
    """Draw one member's regimes into the model, last first; False if no history is possible."""
    n, kept, weights = sizes(model)[0], gaussian_sum.kept, gaussian_sum.weights
    (start, stop), regime = time_range, 0
    clear_message(backward.message, n)
    if stop < len(y):  # a step back expects the state noise of the time after it
        load_state_noise(model, stop, NO_SOURCE, backward.state_noise)
    for t in range(stop - 1, start - 1, -1):
        first, best = (t - start + 1) * gaussian_sum.max_components, -np.inf
        onward = chain_at(model, chain, min(t + 1, stop - 1)).log_transition_matrix
        for i in range(n_kept[t]):
            log_weight = kept.log_weights[np.uint64(first + i)]
            if t + 1 < stop:
                log_weight += onward[np.uint64(kept.regimes[first + i]), regime]
            if log_weight > -np.inf:
                gaussian = component(kept, first + i, gaussian_sum.kalman.gaussian)
                log_weight += condition(gaussian, backward.message, n)
            weights[i] = log_weight if log_weight > -np.inf else -np.inf
            best = max(best, weights[i])
        if best == -np.inf:
            return False
        for i in range(n_kept[t]):
            weights[i] = np.exp(weights[i] - best)
        regime = kept.regimes[first + sample_categorical(weights, n_kept[t], uniforms[t])]
        set_regime(model, chain, t, regime)
        step_back(model, y, t, backward)
    return True


@kernel
def sweep_regimes(
    model: KalmanModel,
    y: Array,
    chain: RegimeChain,
    max_components: int,
    conditional: bool,
    uniforms: Array,
) -> float:
    """Run both passes over each member, with one row of `uniforms` (2, T) for each pass."""
    current, n_kept = model.regime.copy(), np.empty(len(y), np.int64)
    stop = longest = 0
    while stop < len(y):
        start, stop = stop, member_stop(model.member, stop, len(y))
        longest = max(longest, stop - start)
    gaussian_sum = new_gaussian_sum(
        model, max_components, chain.log_transition_matrix.shape[1], longest + 1
    )
    reference, backward = current[: len(current) * conditional], new_backward_workspace(model)
    log_evidence, stop = 0.0, 0
    while stop < len(y):
        start, stop = stop, member_stop(model.member, stop, len(y))
        time_range = start, stop
        log_evidence += _filter_forward(
            model, y, time_range, chain, reference, gaussian_sum, uniforms[0], n_kept
        )
        if not _draw_backward(
            model, y, time_range, chain, gaussian_sum, backward, uniforms[1], n_kept
        ):
            log_evidence = -np.inf
            for t in range(start, stop):
                set_regime(model, chain, t, current[t])
    return log_evidence


def update_regimes(
    model: KalmanModel,
    y: Array,
    chain: RegimeChain,
    max_components: int,
    rng: np.random.Generator,
    conditional: bool = True,
) -> float:
    """Redraw the model's regimes in place given y (T, p), keeping `max_components` histories.

    If not `conditional`, the current path is forgotten: the draw is approximate, and fit only to
    start from, but the returned number is then the log of an unbiased estimate of p(y). It is -inf,
    and a member's path unchanged, if none was found under which its data have a density.
    """
    return sweep_regimes(model, y, chain, max_components, conditional, rng.random((2, len(y))))
