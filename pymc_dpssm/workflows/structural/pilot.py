"""A quick robust regression, which chooses a scale and seasons before the model is built.

Its errors are those of simple exponential smoothing, which span white noise and a random walk.
The filter (1 - B) / (1 - theta B), for the lag operator B, makes them white. It is applied to the
series and to all columns, for each theta of a short list.

Outliers and level shifts are found one at a time, as by Chen and Liu (1993), and get columns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import signal, stats

from pymc_dpssm._types import Array

_THETAS = (0.0, 0.3, 0.55, 0.75, 0.88, 0.96, 1.0)
_CLIP = 4.0  # robust sds, beyond which a residual is an outlier or a jump
_MOST_ITERATIONS = 20
_INTERVENTION_LEVEL = 0.05  # the chance of finding an outlier or a shift in Gaussian errors
_MOST_INTERVENTIONS = 12
SPARE_POINTS = 4  # that a regression needs beyond its columns


class Pilot(NamedTuple):
    """The regression of a series on a line and some columns."""

    coefs: Array  # of the columns
    slope: float
    residuals: Array  # the errors of predictions one step ahead
    step: float  # their sd, without the effect of outliers
    freedom: int
    theta: float = 0.0

    @property
    def log_likelihood(self) -> float:
        """That of Student-t residuals, so that no outlier decides between two scales."""
        return float(stats.t.logpdf(self.residuals, 5, scale=0.85 * self.step).sum())


def _interpolated(table: Array, seen: Array) -> Array:
    """The rows from the first seen to the last, with straight lines across the gaps."""
    times = np.flatnonzero(seen)
    places = np.interp(np.arange(times[0], times[-1] + 1), times, np.arange(len(times)))
    before, share = places.astype(int), (places % 1)[:, None]
    after = np.minimum(before + 1, len(times) - 1)
    return (1 - share) * table[times[before]] + share * table[times[after]]


def _robust_fit(design: Array, values: Array) -> tuple[Array, Array, float, int]:
    """Huber's regression: the coefficients, the residuals, their sd and its degrees of freedom."""
    sizes = np.abs(design).max(axis=0)
    design = design / (sizes := np.where(sizes > 0, sizes, 1))
    weights = np.ones(len(values))
    for _ in range(_MOST_ITERATIONS):
        weighted = weights * design.T
        coefs, _, rank, _ = np.linalg.lstsq(weighted @ design, weighted @ values, rcond=1e-13)
        residuals, freedom = values - design @ coefs, max(len(values) - int(rank), 1)
        median, large = np.quantile(np.abs(residuals), [0.5, 0.85])
        # The second term serves where most residuals are zero.
        limit = max(_CLIP * 1.48 * median * np.sqrt(len(values) / freedom), 2 * large)
        limit = max(limit, 1e-9 * np.abs(residuals).max(), np.finfo(float).tiny)
        earlier, weights = weights, limit / np.maximum(np.abs(residuals), limit)
        if np.allclose(weights, earlier, rtol=0.02, atol=0):
            break
    clipped = weights * residuals
    return coefs / sizes, residuals, float(np.sqrt(clipped @ clipped / freedom)), freedom


def pilot_regression(z: Array, columns: Array, thetas: Sequence[float] = _THETAS) -> Pilot:
    """Regress z (T,), which may have NaN, on a line and the columns (T, k)."""
    seen, fits = ~np.isnan(z), []
    if seen.sum() < 3:
        return Pilot(np.zeros(columns.shape[1]), 0.0, np.zeros(1), float(np.nanstd(z)), 1)
    table = _interpolated(np.column_stack([z, np.arange(len(z)), columns]), seen)
    rows = np.flatnonzero(seen)[1:] - np.argmax(seen)
    for theta in thetas if len(rows) > 2 * SPARE_POINTS else _THETAS[:1]:
        white = signal.lfilter([1, -1], [1, -theta], table - table[0], axis=0)[rows]
        start = theta ** rows.astype(float)  # the effect of the first level, which is unknown
        coefs, residuals, step, freedom = _robust_fit(np.c_[white[:, 1:], start], white[:, 0])
        cost = step**2 * (1 + start @ start) ** (1 / len(rows))
        fits.append((cost, Pilot(coefs[1:-1], float(coefs[0]), residuals, step, freedom, theta)))
    return min(fits, key=lambda fit: fit[0])[1]


def chance_of_gain(without: Pilot, with_columns: Pilot) -> float:
    """The p-value of an F test that the further columns of the second regression are needless."""
    extra = without.freedom - with_columns.freedom
    gain = without.step**2 * without.freedom - with_columns.step**2 * with_columns.freedom
    if extra < 1 or gain <= 0:
        return 1.0
    ratio = gain / extra / max(with_columns.step**2, 1e-20 * gain)
    return float(stats.f.sf(ratio, extra, with_columns.freedom))


def _likeliest_intervention(pilot: Pilot) -> tuple[int, bool]:
    """The residual at which an outlier or a shift would explain most, and whether it is a shift."""
    theta, n = pilot.theta, len(pilot.residuals)
    shift = signal.lfilter([1], [1, -theta], pilot.residuals[::-1])[::-1]
    norm = np.cumsum(theta ** (2.0 * np.arange(n)))[::-1]
    outlier = pilot.residuals + (theta - 1) * np.append(shift[1:], 0)
    gains = outlier**2 / (1 + (theta - 1) ** 2 * np.append(norm[1:], 0)), shift**2 / norm
    is_shift, place = divmod(int(np.argmax(gains)), n)
    return place, bool(is_shift)


def interventions(z: Array, columns: Array) -> Array:
    """Columns (T, j) for the outliers and level shifts that a regression on `columns` leaves."""
    times, steps = np.flatnonzero(~np.isnan(z))[1:], np.arange(len(z))
    found = np.zeros((len(z), 0))
    # Among mostly equal values, as in rare sales, every other value would be an outlier.
    if 2 * np.count_nonzero(np.diff(z[~np.isnan(z)])) < len(times):
        return found
    pilot = pilot_regression(z, columns)
    for _ in range(min(_MOST_INTERVENTIONS, (pilot.freedom - SPARE_POINTS + 3) // 5)):
        place, is_shift = _likeliest_intervention(pilot)
        column = steps >= times[place] if is_shift else steps == times[place]
        thetas = _THETAS if found.shape[1] < 2 else [pilot.theta]
        wider = pilot_regression(z, np.c_[columns, found, column], thetas)
        # Without any noise left, every rounding error would be an outlier.
        if wider.step <= 1e-6 * pilot.step:
            break
        effect = np.sum(pilot.residuals**2) - np.sum(wider.residuals**2)
        if (
            2 * len(times) * stats.f.sf(effect / wider.step**2, 1, wider.freedom)
            > _INTERVENTION_LEVEL
        ):
            break
        found, pilot = np.c_[found, column], wider
    return found


def chance_of_drift(pilot: Pilot, waves: Array) -> float:
    """The p-value of the test of Canova and Hansen (1995) that a season's effects are constant.

    `waves` (residuals, k) are the season's columns at the times of the pilot's residuals. Their
    scores are taken as uncorrelated, so gaps or a noisy month make it reject too often.
    """
    waves = waves[:, waves.any(axis=0)]
    errors = np.clip(pilot.residuals, -_CLIP * pilot.step, _CLIP * pilot.step)
    scores = errors[:, None] * waves
    sums, k = np.cumsum(scores - scores.mean(axis=0), axis=0), waves.shape[1]
    with np.errstate(invalid="ignore"):
        statistic = np.nansum((sums**2).mean(axis=0) / (scores**2).sum(axis=0))
    # The gamma law with the mean k / 6 and the variance k / 45 of its limit.
    return float(stats.gamma.sf(statistic, 1.25 * k, scale=2 / 15))
