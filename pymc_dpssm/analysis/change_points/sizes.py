"""The size of a shift, measured on the segments to either side of it.

The posterior shares a shift with every part that could imitate some of it: a free slope and a
wandering term can take a quarter of a plain step. Where the data show no need of those parts, least
squares on the two segments gives the size that a reader would measure.
"""

import numpy as np
import pandas as pd

from pymc_dpssm._types import Array

_FEWEST_POINTS = 3  # of a segment
_WHITE = 2.0  # standard errors within which the residuals' autocorrelation must lie


def _step_height(times: Array, values: Array, is_after: Array) -> float | None:
    """The height of a step between flat or parallel lines, unless the residuals are correlated."""
    count, fits = len(values), []
    design = np.column_stack([is_after, np.ones(count), times - times.mean()])
    for columns in (design[:, :2], design):
        coefs = np.linalg.lstsq(columns, values - values.mean(), rcond=None)[0]
        residuals = values - values.mean() - columns @ coefs
        # This is the exponential of Schwarz's criterion, per point.
        fits.append((residuals @ residuals * count ** (len(coefs) / count), coefs[0], residuals))
    _, height, residuals = min(fits, key=lambda fit: fit[0])
    is_exact = np.abs(residuals).max() <= 1e-9 * abs(height)
    limit = _WHITE / np.sqrt(count) * (residuals @ residuals)
    return float(height) if is_exact or residuals[1:] @ residuals[:-1] <= limit else None


def with_measured_shifts(table: pd.DataFrame, y: Array) -> pd.DataFrame:
    """The table with the `level_change` of plain steps measured on y (T,).

    y has no season, and is NaN at outliers. The points within a change's interval are left out.
    """
    sizes, times = table["level_change"].to_numpy(copy=True), np.flatnonzero(~np.isnan(y))
    trend = table[table["kind"] != "variance"]
    starts, stops = [0, *trend["latest"]], [*trend["earliest"], len(y)]
    segments = [times[(times >= a) & (times < b)] for a, b in zip(starts, stops, strict=True)]
    for change, before, after in zip(trend.itertuples(), segments, segments[1:], strict=False):
        is_step = change.kind == "level" and change.slope_probability < 0.5
        if is_step and min(len(before), len(after)) >= _FEWEST_POINTS:
            both = np.append(before, after)
            height = _step_height(both, y[both], both >= after[0])
            sizes[change.Index] = change.level_change if height is None else height
    return table.assign(level_change=sizes)
