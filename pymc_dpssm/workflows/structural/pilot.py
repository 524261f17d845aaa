"""A quick robust regression, which chooses a scale and seasons before the model is built.

Its errors are those of simple exponential smoothing, which span white noise and a random walk.
The filter (1 - B) / (1 - theta B), for the lag operator B, makes them white. It is applied to the
series and to all columns, for each theta of a short list.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal, stats

from pymc_dpssm._types import Array

_THETAS = (0.0, 0.3, 0.55, 0.75, 0.88, 0.96, 1.0)
_CLIP = 4.0  # robust sds, beyond which a residual is an outlier or a jump
_MOST_ITERATIONS = 20
SPARE_POINTS = 4  # that a regression needs beyond its columns


class Pilot(NamedTuple):
    """The regression of a series on a line and some columns."""

    coefs: Array  # of the columns
    slope: float
    residuals: Array  # the errors of predictions one step ahead
    step: float  # their sd, without the effect of outliers
    freedom: int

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


def pilot_regression(z: Array, columns: Array) -> Pilot:
    """Regress z (T,), which may have NaN, on a line and the columns (T, k)."""
    seen, fits = ~np.isnan(z), []
    if seen.sum() < 3:
        return Pilot(np.zeros(columns.shape[1]), 0.0, np.zeros(1), float(np.nanstd(z)), 1)
    table = _interpolated(np.column_stack([z, np.arange(len(z)), columns]), seen)
    rows = np.flatnonzero(seen)[1:] - np.argmax(seen)
    for theta in _THETAS if len(rows) > 2 * SPARE_POINTS else _THETAS[:1]:
        white = signal.lfilter([1, -1], [1, -theta], table - table[0], axis=0)[rows]
        start = theta ** rows.astype(float)  # the effect of the first level, which is unknown
        coefs, residuals, step, freedom = _robust_fit(np.c_[white[:, 1:], start], white[:, 0])
        cost = step**2 * (1 + start @ start) ** (1 / len(rows))
        fits.append((cost, Pilot(coefs[1:-1], float(coefs[0]), residuals, step, freedom)))
    return min(fits, key=lambda fit: fit[0])[1]


def chance_of_gain(without: Pilot, with_columns: Pilot) -> float:
    """The p-value of an F test that the further columns of the second regression are needless."""
    extra = without.freedom - with_columns.freedom
    gain = without.step**2 * without.freedom - with_columns.step**2 * with_columns.freedom
    if extra < 1 or gain <= 0:
        return 1.0
    ratio = gain / extra / max(with_columns.step**2, 1e-20 * gain)
    return float(stats.f.sf(ratio, extra, with_columns.freedom))
