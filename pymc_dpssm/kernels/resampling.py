"""Thinning weighted candidates without duplicates (Fearnhead and Clifford 2003)."""

import numpy as np

from pymc_dpssm.kernels.jit import Array, rare_stage


@rare_stage
def _threshold(weights: Array, budget: int) -> float:
    """The c at which the sum of min(weight / c, 1) is `budget`; zero if all can be kept."""
    threshold, heavy = np.inf, -1
    while True:
        count, light = 0, 0.0
        for weight in weights:
            count += weight >= threshold
            light += weight if weight < threshold else 0.0
        if count <= heavy or count >= budget:
            return threshold
        if light == 0.0:
            return 0.0
        threshold, heavy = light / (budget - count), count


@rare_stage
def thin_optimally(weights: Array, uniform: float, chosen: Array, new_weights: Array) -> int:
    """Keep at most `len(chosen)` candidates, each with its weight in expectation.

    Heavy ones keep their weights; the rest are sampled systematically. Returns how many are kept.
    """
    threshold = _threshold(weights, len(chosen))
    kept, gap = 0, uniform * threshold
    for candidate in range(len(weights)):
        weight = weights[candidate]
        if weight < threshold:
            gap -= weight
            if gap >= 0.0:
                continue
            gap += threshold
        if weight > 0.0 and kept < len(chosen):
            chosen[kept], new_weights[kept] = candidate, max(weight, threshold)
            kept += 1
    return kept
