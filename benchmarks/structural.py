"""The CPU time of a warm call of `structural` with its forecast."""

import logging
import time

import numpy as np
import pandas as pd

import pymc_dpssm as dp
from benchmarks.timing import header


def series(freq, n_times, seed):
    """A trend with a shift, the calendar's seasons, and Student-t errors."""
    rng, dates = np.random.default_rng(seed), pd.date_range("1980", periods=n_times, freq=freq)
    trend = 100 + rng.normal(0.05, 0.3, n_times).cumsum() + 12 * (np.arange(n_times) > n_times / 2)
    seasons = 10 * np.sin(dates.day_of_year / 58.13) + 8 * (dates.day_of_week > 4) * (freq == "D")
    return pd.Series(trend + seasons.to_numpy() + 2 * rng.standard_t(4, n_times), dates)


def seconds(y):
    start = time.process_time()
    dp.structural(y, random_seed=1, cores=1).forecast(18)
    return time.process_time() - start


if __name__ == "__main__":
    header("A forecast in one call")
    logging.disable(logging.WARNING)
    for freq, n_times in (("YS", 30), ("QS", 60), ("MS", 120), ("D", 1096)):
        times = [seconds(series(freq, n_times, seed)) for seed in range(3 if freq == "D" else 6)]
        print(f"{n_times} steps of {freq}: {np.median(times[1:]):.1f} s of CPU", flush=True)
