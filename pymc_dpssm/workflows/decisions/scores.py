"""Scores of forecasts that are given as draws, and the seasonal naive forecast."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from pymc_dpssm._types import Array

_NAIVE_DRAWS = 1001


def crps(draws: Array, actual: Array) -> Array:
    """The continuous ranked probability score (h,) of draws (n, h): E|X - y| - E|X - X'| / 2."""
    count = len(draws)
    weights = (2 * np.arange(1, count + 1) - count - 1) / (count * max(count - 1, 1))
    return np.abs(draws - actual).mean(axis=0) - weights @ np.sort(draws - actual, axis=0)


def _naive_errors(y: Array, period: int) -> Array:
    """The errors of the seasonal naive forecast within y (T,), or else of the last value."""
    errors = y[period:] - y[:-period]
    return errors[~np.isnan(errors)] if np.isfinite(errors).any() else np.diff(y[~np.isnan(y)])


def naive_scale(y: Array, period: int) -> float:
    """The divisor of the MASE: the mean absolute `_naive_errors`, or NaN if that is zero."""
    return float(np.abs(_naive_errors(y, period)).mean()) or np.nan


def seasonal_naive(y: Array, period: int, horizon: int) -> Array:
    """Even quantiles (n, horizon) of a Gaussian random walk from each season's last value."""
    series = pd.Series(y)
    latest = series.groupby(series.index % period).ffill().ffill().bfill().to_numpy()[-period:]
    sds = np.sqrt(np.mean(_naive_errors(y, period) ** 2) * (np.arange(horizon) // period + 1))
    normal = stats.norm.ppf((np.arange(_NAIVE_DRAWS) + 0.5) / _NAIVE_DRAWS)
    return np.resize(latest, horizon) + normal[:, None] * sds


def score_draws(draws: Array, actual: Array, scale: float, levels: list[float]) -> xr.Dataset:
    """By horizon, the median and interval of draws (n, h), and their scores. NaN stays NaN."""
    lower, median, upper = np.quantile(draws, [levels[0], 0.5, levels[1]], axis=0)
    is_covered = np.where(np.isnan(actual), np.nan, (lower <= actual) & (actual <= upper))
    found = {"median": median, "lower": lower, "upper": upper, "coverage": is_covered}
    found |= {"MASE": np.abs(median - actual) / scale, "CRPS": crps(draws, actual)}
    horizon = np.arange(1, len(actual) + 1)
    return xr.Dataset({name: ("horizon", v) for name, v in found.items()}, {"horizon": horizon})
