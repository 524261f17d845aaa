"""One axis of an uneven grid: cell sizes, interpolation, quantiles, and when to change it.

An axis is a sorted array of knots, and each knot's cell reaches halfway to its neighbours. Between
knots a log density is interpolated by a parabola, which is exact for a Gaussian. The axis follows
its marginal posterior density (Bhattacharya and Wilson, section 5.1): a knot is added beyond
an edge where the density is high, an edge knot is dropped where it is low, and an interval is
halved where the density changes much across it.

There are four additions to those rules. An edge at 0.2 of the mode can cut off several per cent of
the mass, so it also grows by the mass beyond it, and guard points outlast a deletion. A long tail
is dropped only if its mass is low too, since a vague prior leaves a low but very wide plateau. No
cell is much wider than its neighbour, which the paper's rule allows in the tails. And a ridge
across the axes is refined even where the marginal looks smooth.
"""

from typing import NamedTuple

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.numerics.vector_math import exp, largest
from pymc_dpssm.kernels.runtime.jit import allocating_jit, inline_jit, kernel

SUBDIVISIONS = 8  # of each interval, for quantiles and densities
_TAIL_MASS = 0.01  # the mass that may lie beyond an edge, over `add_edge`
_DROPPED_MASS = 0.2  # in a dropped tail, over `drop_edge`; a Gaussian's has 0.1
_MAX_WIDTH_RATIO = 2.5  # between neighbouring intervals
_RIDGE = 1.0  # neighbouring slices differ this much if they are 1.3 conditional sds apart
_EDGE_STEP = 1.25  # of an external step, in widths of the last interval


class Thresholds(NamedTuple):
    """The levels at which an axis changes, as shares of its marginal density at the mode."""

    add_edge: float  # a knot is added beyond an edge whose density is above this
    drop_edge: float  # an edge knot is dropped below this
    add_inside: float  # an interval is halved if the density changes more across it


@inline_jit
def _knot_curvature(knots: Array, values: Array, i: int) -> float:
    """Half the second derivative at an inner knot; NaN if it is unknown."""
    if not 0 < i < len(knots) - 1:
        return np.nan
    left = (values[i] - values[i - 1]) / (knots[i] - knots[i - 1])
    right = (values[i + 1] - values[i]) / (knots[i + 1] - knots[i])
    curvature = (right - left) / (knots[i + 1] - knots[i - 1])
    return curvature if abs(curvature) < np.inf else np.nan


@inline_jit
def _interval_curvature(knots: Array, values: Array, i: int) -> float:
    """Half the second derivative on the interval after knot i.

    It is the harmonic mean of the two knots' curvatures. That is exact for a parabola, and unlike a
    cubic it raises no false peak beside a cliff.
    """
    left, right = _knot_curvature(knots, values, i), _knot_curvature(knots, values, i + 1)
    if np.isnan(left) or np.isnan(right):
        known = right if np.isnan(left) else left
        if np.isnan(known):
            return 0.0
        # With one side unknown, a cliff on the other must not bend the interval much.
        largest_allowed = (2.0 + abs(values[i + 1] - values[i])) / (knots[i + 1] - knots[i]) ** 2
        return min(max(known, -largest_allowed), largest_allowed)
    return 2.0 * left * (right / (left + right)) if left * right > 0.0 else 0.0


@kernel
def interpolate_logs(knots: Array, logs: Array, positions: Array) -> Array:
    """Interpolate log densities (lines, knots) to (lines, positions).

    Beyond the ends, the extrapolation is concave.
    """
    out, last = np.empty((len(logs), len(positions))), len(knots) - 2
    for k, position in enumerate(positions):
        i = 0
        while i < last and knots[i + 1] < position:
            i += 1
        low, high = knots[i], knots[i + 1]
        for line in range(len(logs)):
            log_density = logs[line]
            curvature = _interval_curvature(knots, log_density, i)
            if not low <= position <= high:
                curvature = _knot_curvature(knots, log_density, max(i, 1))
                curvature = curvature if curvature < 0.0 else 0.0
            value = log_density[i] + (position - low) * (
                (log_density[i + 1] - log_density[i]) / (high - low)
            )
            value += curvature * (position - low) * (position - high)
            out[line, k] = value if value < np.inf else -np.inf
    return out


@kernel
def cell_sizes(knots: Array) -> Array:
    """The width of each knot's cell, which is its weight in the trapezoidal rule."""
    sizes, last = np.empty(len(knots)), len(knots) - 1
    for i in range(len(knots)):
        sizes[i] = 0.5 * (knots[min(i + 1, last)] - knots[max(i - 1, 0)])
    return sizes


@kernel
def refine_marginal(knots: Array, density: Array) -> Array:
    """Interpolate a marginal density (knots,) onto `SUBDIVISIONS` parts of each interval.

    Returns three rows: the positions, the normalised density there, and its distribution function.
    """
    logs, out = np.empty(len(knots)), np.zeros((3, SUBDIVISIONS * (len(knots) - 1) + 1))
    for i in range(len(knots)):
        logs[i] = np.log(density[i])
    positions, values, cdf = out[0], out[1], out[2]
    for i in range(len(knots) - 1):
        width = knots[i + 1] - knots[i]
        rise = logs[i + 1] - logs[i]
        curvature = _interval_curvature(knots, logs, i)
        for part in range(SUBDIVISIONS):
            share = part / SUBDIVISIONS
            positions[SUBDIVISIONS * i + part] = knots[i] + share * width
            value = logs[i] + share * (rise + curvature * width * width * (share - 1.0))
            values[SUBDIVISIONS * i + part] = value if abs(rise) < np.inf else -np.inf
        values[SUBDIVISIONS * i] = logs[i]
    positions[-1], values[-1] = knots[-1], logs[-1]
    peak = largest(values)
    for j in range(len(values)):
        values[j] = exp(max(values[j] - peak, -300.0))
    for j in range(1, len(values)):
        cdf[j] = cdf[j - 1] + 0.5 * (values[j] + values[j - 1]) * (positions[j] - positions[j - 1])
    scale = 1.0 / cdf[-1]
    for j in range(len(values)):
        values[j], cdf[j] = values[j] * scale, cdf[j] * scale
    return out


@inline_jit
def marginal_quantile(refined: Array, level: float) -> float:
    """The quantile at `level` of a marginal from `refine_marginal`."""
    positions, cdf = refined[0], refined[2]
    low, high = 0, len(positions) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if cdf[middle] < level else (low, middle)
    share = (level - cdf[low]) / max(cdf[high] - cdf[low], 1e-300)
    return positions[low] + min(share, 1.0) * (positions[high] - positions[low])


@inline_jit
def _must_grow(
    edge: float, inner: float, width: float, peak: float, thresholds: Thresholds
) -> bool:
    """Whether a knot should be added beyond an edge.

    `edge` is the normalised density there, and `inner` that at the knot `width` further in.
    """
    decay = np.log(inner / edge) / width
    is_open = edge > thresholds.drop_edge * peak and edge > _TAIL_MASS * thresholds.add_edge * decay
    return is_open or edge > thresholds.add_edge * peak


@allocating_jit
def _thin_knots(knots: Array, density: Array, count: int, max_knots: int) -> int:
    """Drop the inner knots that matter least, until `max_knots` are left. Returns their number."""
    while count > max_knots:
        to_drop, least_cost = 1, np.inf
        for i in range(1, count - 1):
            change = abs(density[i + 1] - density[i]) + abs(density[i] - density[i - 1])
            cost = change + (knots[i + 1] - knots[i - 1]) / (knots[count - 1] - knots[0])
            if cost < least_cost:
                to_drop, least_cost = i, cost
        count -= 1
        for i in range(to_drop, count):
            knots[i], density[i] = knots[i + 1], density[i + 1]
    return count


@inline_jit
def _range_above(density: Array, threshold: float) -> tuple[int, int]:
    """The first and the last index at which the density reaches `threshold`."""
    first, last = 0, len(density) - 1
    while density[first] < threshold:
        first += 1
    while density[last] < threshold:
        last -= 1
    return first, last


@inline_jit
def _range_holding(knots: Array, density: Array, tail_mass: float) -> tuple[int, int]:
    """The innermost knots beyond each of which lies at most `tail_mass`."""
    first, last, below, above = 0, len(knots) - 1, 0.0, 0.0
    while first < last:
        below += min(density[first], density[first + 1]) * (knots[first + 1] - knots[first])
        if below > tail_mass:
            break
        first += 1
    while last > first:
        above += min(density[last], density[last - 1]) * (knots[last] - knots[last - 1])
        if above > tail_mass:
            break
        last -= 1
    return first, last


@kernel
def adapt_axis(
    knots: Array, density: Array, changes: Array, thresholds: Thresholds, max_knots: int
) -> Array:
    """The knots that an axis should have, given its marginal density (knots,).

    `changes` holds, per interval, the integral of the absolute change in the joint density.
    """
    peak, end = largest(density), len(knots) - 1
    first, last = _range_above(density, thresholds.drop_edge * peak)
    low, high = _range_holding(knots, density, _DROPPED_MASS * thresholds.drop_edge)
    # An ordinary tail ends soon after, and is left to the guards.
    span = knots[last] - knots[first]
    first = low if knots[low] < knots[first] - span else first
    last = high if knots[high] > knots[last] + span else last
    # Two guards stay on each side, a near and a far one, so that a posterior that comes back
    # finds values to interpolate between.
    low, high = _range_above(density, thresholds.drop_edge**3 * peak)
    half_range = 0.5 * (knots[last] - knots[first])
    while knots[low] < knots[first] - half_range:
        low += 1
    while knots[high] > knots[last] + half_range:
        high -= 1
    low, high = max(min(low, first - 2), 0), min(max(high, last + 2), end)
    new_knots, heights, count = np.empty(2 * len(knots) + 1), np.zeros(2 * len(knots) + 1), 0
    if _must_grow(density[0], density[1], knots[1] - knots[0], peak, thresholds):
        new_knots[0] = knots[0] - _EDGE_STEP * (knots[1] - knots[0])
        heights[0] = density[0] / peak
        count = 1
    # The cliff at a hard bound of the likelihood would be refined for ever.
    narrowest = 1e-6 * (knots[high] - knots[low])
    for i in range(low, high + 1):
        if first - 1 <= i <= last + 1 or i in (low, high):
            new_knots[count], heights[count] = knots[i], density[i] / peak
            count += 1
        if first - 1 <= i <= last and i < end:
            width = knots[i + 1] - knots[i]
            neighbour_width = min(
                knots[i] - knots[i - 1] if i else np.inf,
                knots[i + 2] - knots[i + 1] if i + 1 < end else np.inf,
            )
            if width > narrowest and (
                abs(density[i + 1] - density[i]) > thresholds.add_inside * peak
                or changes[i] > max(_RIDGE, thresholds.add_inside) * peak
                or width > _MAX_WIDTH_RATIO * neighbour_width
            ):
                new_knots[count] = knots[i] + 0.5 * width
                heights[count] = max(density[i], density[i + 1]) / peak
                count += 1
    width = knots[end] - knots[end - 1]
    if _must_grow(density[end], density[end - 1], width, peak, thresholds):
        new_knots[count], heights[count] = knots[end] + _EDGE_STEP * width, density[end] / peak
        count += 1
    return new_knots[: _thin_knots(new_knots, heights, count, max_knots)]
