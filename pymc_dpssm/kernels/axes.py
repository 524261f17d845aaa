"""One axis of an uneven grid: cell sizes, interpolation, quantiles, and when to change it.

The rules for changing it are those of Bhattacharya and Wilson, section 5.1, with three additions.
Guard points stay beyond the paper's edge, so that its threshold of 0.2 cuts off no tail. No cell
is much wider than its neighbour, which the paper's rule allows in the tails. And a ridge across
the axes is refined even where the marginal looks smooth.
"""

from typing import NamedTuple

import numpy as np

from pymc_dpssm.kernels.jit import Array, allocator, kernel, stage
from pymc_dpssm.kernels.vector_math import exp, largest

PARTS = 8  # of each interval, for quantiles and densities
GUARDS = 2
_GRADING = 2.5
_RIDGE = 1.0  # neighbouring slices differ this much if they are 1.3 conditional sds apart
_STRIDE = 1.25  # of an external step, in widths of the last interval


class Thresholds(NamedTuple):
    """As shares of the marginal's mode."""

    add_edge: float
    drop_edge: float
    add_inside: float


@stage
def _bend(knots: Array, values: Array, i: int) -> float:
    """Half the second derivative at an inner knot; NaN if it is unknown."""
    if not 0 < i < len(knots) - 1:
        return np.nan
    left = (values[i] - values[i - 1]) / (knots[i] - knots[i - 1])
    right = (values[i + 1] - values[i]) / (knots[i + 1] - knots[i])
    bend = (right - left) / (knots[i + 1] - knots[i - 1])
    return bend if abs(bend) < np.inf else np.nan


@stage
def _interval_bend(knots: Array, values: Array, i: int) -> float:
    """That of the interval after knot i. It is exact for a parabola, and unlike a cubic it raises
    no false peak beside a cliff."""
    left, right = _bend(knots, values, i), _bend(knots, values, i + 1)
    if np.isnan(left) or np.isnan(right):
        known = right if np.isnan(left) else left
        if np.isnan(known):
            return 0.0
        # With one side unknown, a cliff on the other must not bend the interval much.
        most = (2.0 + abs(values[i + 1] - values[i])) / (knots[i + 1] - knots[i]) ** 2
        return min(max(known, -most), most)
    return 2.0 * left * (right / (left + right)) if left * right > 0.0 else 0.0


@kernel
def interpolate_logs(knots: Array, logs: Array, places: Array) -> Array:
    """From log densities (lines, knots) to (lines, places). Beyond the ends they are concave."""
    out, last = np.empty((len(logs), len(places))), len(knots) - 2
    for k, place in enumerate(places):
        i = 0
        while i < last and knots[i + 1] < place:
            i += 1
        low, high = knots[i], knots[i + 1]
        for line in range(len(logs)):
            own = logs[line]
            bend = _interval_bend(knots, own, i)
            if not low <= place <= high:
                bend = _bend(knots, own, max(i, 1))
                bend = bend if bend < 0.0 else 0.0
            value = own[i] + (place - low) * ((own[i + 1] - own[i]) / (high - low))
            value += bend * (place - low) * (place - high)
            out[line, k] = value if value < np.inf else -np.inf
    return out


@kernel
def cell_sizes(knots: Array) -> Array:
    sizes, last = np.empty(len(knots)), len(knots) - 1
    for i in range(len(knots)):
        sizes[i] = 0.5 * (knots[min(i + 1, last)] - knots[max(i - 1, 0)])
    return sizes


@kernel
def refine_marginal(knots: Array, density: Array) -> Array:
    """Rows of places, the normalised density there, and its distribution function."""
    logs, out = np.empty(len(knots)), np.zeros((3, PARTS * (len(knots) - 1) + 1))
    for i in range(len(knots)):
        logs[i] = np.log(density[i])
    places, values, below = out[0], out[1], out[2]
    for i in range(len(knots) - 1):
        width, rise, bend = (
            knots[i + 1] - knots[i],
            logs[i + 1] - logs[i],
            _interval_bend(knots, logs, i),
        )
        for part in range(PARTS):
            share = part / PARTS
            places[PARTS * i + part] = knots[i] + share * width
            value = logs[i] + share * (rise + bend * width * width * (share - 1.0))
            values[PARTS * i + part] = value if abs(rise) < np.inf else -np.inf
        values[PARTS * i] = logs[i]
    places[-1], values[-1] = knots[-1], logs[-1]
    top = largest(values)
    for j in range(len(values)):
        values[j] = exp(max(values[j] - top, -300.0))
    for j in range(1, len(values)):
        below[j] = below[j - 1] + 0.5 * (values[j] + values[j - 1]) * (places[j] - places[j - 1])
    scale = 1.0 / below[-1]
    for j in range(len(values)):
        values[j], below[j] = values[j] * scale, below[j] * scale
    return out


@stage
def quantile_of(refined: Array, level: float) -> float:
    places, below = refined[0], refined[2]
    low, high = 0, len(places) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if below[middle] < level else (low, middle)
    share = (level - below[low]) / max(below[high] - below[low], 1e-300)
    return places[low] + min(share, 1.0) * (places[high] - places[low])


@allocator
def _thinned(knots: Array, density: Array, count: int, most: int) -> int:
    """Drop the inner knots that matter least, until `most` are left."""
    while count > most:
        cheapest, least = 1, np.inf
        for i in range(1, count - 1):
            change = abs(density[i + 1] - density[i]) + abs(density[i] - density[i - 1])
            cost = change + (knots[i + 1] - knots[i - 1]) / (knots[count - 1] - knots[0])
            if cost < least:
                cheapest, least = i, cost
        count -= 1
        for i in range(cheapest, count):
            knots[i], density[i] = knots[i + 1], density[i + 1]
    return count


@kernel
def plan_axis(knots: Array, density: Array, changes: Array, limits: Thresholds, most: int) -> Array:
    """The knots that an axis should have, at most `most`.

    `changes` holds, per interval, the integral of the absolute change in the joint density.
    """
    top, first, last = largest(density), 0, len(knots) - 1
    while density[first] < limits.drop_edge * top:
        first += 1
    while density[last] < limits.drop_edge * top:
        last -= 1
    first, last = max(first - GUARDS, 0), min(last + GUARDS, len(knots) - 1)
    new, heights, count = np.empty(2 * len(knots) + 1), np.zeros(2 * len(knots) + 1), 0
    if first == 0 and largest(density[:GUARDS]) > limits.add_edge * top:
        new[0], heights[0], count = knots[0] - _STRIDE * (knots[1] - knots[0]), density[0] / top, 1
    # The cliff at a hard bound of the likelihood would be refined for ever.
    narrowest = 1e-6 * (knots[last] - knots[first])
    for i in range(first, last + 1):
        new[count], heights[count] = knots[i], density[i] / top
        count += 1
        if i < last:
            width, height = knots[i + 1] - knots[i], max(density[i], density[i + 1]) / top
            beside = min(
                knots[i] - knots[i - 1] if i else np.inf,
                knots[i + 2] - knots[i + 1] if i + 2 < len(knots) else np.inf,
            )
            if width > narrowest and (
                abs(density[i + 1] - density[i]) > limits.add_inside * top
                or changes[i] > max(_RIDGE, limits.add_inside) * top
                or (width > _GRADING * beside and height > limits.drop_edge)
            ):
                new[count], heights[count] = knots[i] + 0.5 * width, height
                count += 1
    if last == len(knots) - 1 and largest(density[-GUARDS:]) > limits.add_edge * top:
        new[count] = knots[-1] + _STRIDE * (knots[-1] - knots[-2])
        heights[count] = density[-1] / top
        count += 1
    return new[: _thinned(new, heights, count, most)]
