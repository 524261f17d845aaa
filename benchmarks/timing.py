"""What the benchmarks share."""

import logging
import platform
import sys
import timeit
from importlib.metadata import version
from pathlib import Path

import numpy as np

from benchmarks import report


def header(title, *peers):
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    packages = ", ".join(f"{name} {version(name)}" for name in ("pymc", "numba", *peers))
    print(f"\n{title} (Python {platform.python_version()}, {packages})")


def note(what, ours, peer="", ratio=""):
    """Keep a row of the table that is named after the running benchmark."""
    cells = {"Measure": what, "Ours": ours, "Peer": peer, "Ratio": ratio}
    report.add(Path(sys.argv[0]).stem, cells)


def record(what, peer, ratio, ours):
    """Keep a row with a `ratio` to a peer, which is in our favour above one."""
    note(what, ours, peer, f"{ratio:,.{int(ratio < 10) + int(ratio < 1)}f}x")


def fit_summary(ess, seconds, rhat):
    return f"ESS {ess:,.0f} in {seconds:.0f} s, R-hat {rhat:.2f}"


def compare_fits(what, peer, ours, theirs):
    """Keep a row for two fits, each as its worst ESS, its seconds and its largest R-hat.

    The ESS of chains that disagree means nothing, so such a peer gets no ratio.
    """
    peer = f"{peer}: {fit_summary(*theirs)}"
    if max(ours[2], theirs[2]) > 1.05:
        note(what, fit_summary(*ours), peer, "not converged")
    else:
        record(what, peer, ours[0] / ours[1] * theirs[1] / theirs[0], fit_summary(*ours))


def seconds(*functions, rounds=7):
    """The best time per call of each function. They take turns, so that a slow spell hits all."""
    timers = [timeit.Timer(function) for function in functions]
    for function in functions:
        function()
    calls = [timer.autorange()[0] for timer in timers]
    times = [[t.timeit(n) / n for t, n in zip(timers, calls, strict=True)] for _ in range(rounds)]
    return np.min(times, axis=0)


def compiled(model, variables=None):
    """A call of the logp and gradient that NUTS uses."""
    function, start = model.logp_dlogp_function(variables, ravel_inputs=True), model.initial_point()
    function.set_extra_values(start)
    values = [model.rvs_to_values[rv] for rv in variables or model.free_RVs]
    point = np.full(sum(start[value.name].size for value in values), -0.5)
    return lambda: function(point)


def jumpy_walk(n_times, seed=0):
    """A walk with steps 0.9 N(0, 0.1²) + 0.1 N(2, 0.5²), under noise of sd 0.5."""
    rng = np.random.default_rng(seed)
    moves = np.where(
        rng.random(n_times) < 0.1, rng.normal(2, 0.5, n_times), rng.normal(0, 0.1, n_times)
    )
    return moves.cumsum() + rng.normal(0, 0.5, n_times)
