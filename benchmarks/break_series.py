"""Series with known breaks, or with none, for `benchmarks.change_points`."""

import numpy as np
from scipy import signal


def simulated(seed):
    """Each name's series, with its true positions."""
    rng, t = np.random.default_rng(seed), np.arange(300)

    def noise(memory=0.0, n_times=300):
        return signal.lfilter([1], [1, -memory], rng.normal(size=n_times))

    def shifts(sizes, n_times=300):
        return sum(size * (np.arange(n_times) >= at) for at, size in sizes.items())

    three, season = {70: 3, 150: -4, 230: 3}, np.tile(3 * rng.normal(size=12), 25)
    many = {
        at: 3 * (-1) ** i for i, at in enumerate([31, 75, 98, 160, 190, 262, 300, 345, 420, 466])
    }
    spikes = 12 * (rng.random(300) < 0.03) * rng.choice([-1, 1], 300)
    gaps = np.where(rng.random(300) < 0.2, np.nan, 0)
    return {
        "three shifts": (shifts(three) + noise(), list(three)),
        "small shift": (shifts({120: 1.2}) + noise(), [120]),
        "ten shifts": (shifts(many, 500) + noise(n_times=500), list(many)),
        "short": (shifts({8: 6}, 15) + noise(n_times=15), [8]),
        "shifts, outliers, gaps": (shifts(three) + noise() + spikes + gaps, list(three)),
        "shift on a trend": (0.2 * t + shifts({180: 6}) + noise(), [180]),
        "two turns": (np.interp(t, [0, 100, 200, 300], [0, 0, 30, 10]) + noise(), [100, 200]),
        "shift in a season": (season + shifts({140: 4}) + noise(), [140]),
        "shift in AR noise": (shifts({200: 7}) + noise(0.7), [200]),
        "exact steps": (shifts(three).astype(float), list(three)),
        "white noise": (noise(), []),
        "heavy tails": (rng.standard_t(2, 300), []),
        "AR noise": (noise(0.9), []),
        "random walk": (noise(1.0), []),
        "heavy-tailed walk": (rng.standard_t(4, 300).cumsum(), []),
        "smooth growth": (np.exp(t / 70) * (1 + 0.01 * noise()), []),
        "logistic growth": (50 / (1 + np.exp((150 - t) / 30)) + 0.3 * noise(), []),
        "growing season": ((10 + season) * (1 + t / 100) + noise(), []),
        "slow wave": (4 * np.sin(t / 8.3) + noise(), []),
        "mostly zero": (rng.poisson(0.1, 300).astype(float), []),
    }


def without_changes(seed):
    """One series of each kind, with 100 to 300 points and no change, and the season's period."""
    rng = np.random.default_rng([seed, 1])
    n_times, period = rng.integers(100, 301), rng.choice([4, 7, 12, 24])
    season = np.resize(rng.uniform(0.5, 3) * rng.normal(size=period), n_times)
    memory, mean = rng.uniform(0.3, 0.9), np.exp(rng.uniform(np.log(0.1), np.log(20)))
    return {
        "Gaussian": rng.normal(size=n_times),
        "heavy-tailed": rng.standard_t(rng.uniform(2, 5), n_times),
        "autocorrelated": signal.lfilter([1], [1, -memory], rng.normal(size=n_times + 50))[50:],
        "seasonal": season + rng.normal(size=n_times),
        "counts": rng.poisson(mean, n_times).astype(float),
        "binary": 1.0 * (rng.random(n_times) < rng.uniform(0.1, 0.9)),
    }, period
