"""What the benchmarks share."""

import logging
import platform
import timeit
from importlib.metadata import version

import numpy as np


def header(title, *peers):
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    packages = ", ".join(f"{name} {version(name)}" for name in ("pymc", "numba", *peers))
    print(f"\n{title} (Python {platform.python_version()}, {packages})")


def seconds(*functions):
    """The best time per call of each function. They take turns, so that a slow spell hits all."""
    timers = [timeit.Timer(function) for function in functions]
    for function in functions:
        function()
    calls = [timer.autorange()[0] for timer in timers]
    rounds = [[t.timeit(n) / n for t, n in zip(timers, calls, strict=True)] for _ in range(7)]
    return np.min(rounds, axis=0)


def jumpy_walk(steps, seed=0):
    """A walk with steps 0.9 N(0, 0.1²) + 0.1 N(2, 0.5²), under noise of sd 0.5."""
    rng = np.random.default_rng(seed)
    moves = np.where(rng.random(steps) < 0.1, rng.normal(2, 0.5, steps), rng.normal(0, 0.1, steps))
    return moves.cumsum() + rng.normal(0, 0.5, steps)
