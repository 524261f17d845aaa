"""The CPU time of a warm call of `structural`, and of its forecast."""

import logging
import time
import warnings

import numpy as np
import pandas as pd

import pymc_dpssm as dp
from benchmarks.timing import header, note


def series(freq, n_times, seed, drifts=False):
    """A trend with a shift, the calendar's seasons, and Student-t errors."""
    rng, dates = np.random.default_rng(seed), pd.date_range("1980", periods=n_times, freq=freq)
    trend = 100 + rng.normal(0.05, 0.3, n_times).cumsum() + 12 * (np.arange(n_times) > n_times / 2)
    year, week = 10 * np.sin(dates.day_of_year / 58.13), 8 * (dates.day_of_week > 4)
    change = np.linspace(1 - drifts, 1 + drifts, n_times)
    seasons = year + week * change if freq == "D" else year * change
    return pd.Series(trend + seasons.to_numpy() + 2 * rng.standard_t(4, n_times), dates)


def seconds(y):
    start = time.process_time()
    fit = dp.structural(y, random_seed=1, cores=1)
    fitted = time.process_time()
    fit.forecast(18)
    return fitted - start, time.process_time() - fitted


CASES = {
    "30 years": ("YS", 30, False),
    "60 quarters": ("QS", 60, False),
    "120 months, fixed season": ("MS", 120, False),
    "120 months, drifting season": ("MS", 120, True),
    "1,096 days, fixed seasons": ("D", 1096, False),
    "1,096 days, drifting week": ("D", 1096, True),
}

if __name__ == "__main__":
    header("A forecast in one call")
    logging.disable(logging.WARNING)
    for name, (freq, n_times, drifts) in CASES.items():
        each = [series(freq, n_times, seed, drifts) for seed in range(4 if freq == "D" else 6)]
        with warnings.catch_warnings(action="ignore"):  # this short fit only loads the code
            dp.structural(each[0], draws=10, tune=10).forecast(1)
        fit, forecast = np.median([seconds(y) for y in each[1:]], axis=0)
        note(name, f"{fit:.1f} s, and {forecast:.1f} s for a forecast")
