"""The 90% intervals of `causal_impact` and of bsts-causalimpact, on simulated interventions.

A series of 100 points follows two of five autoregressive controls, a slight random walk and noise
of sd 1. The effect is 3 from the 71st point on. The argument is the number of clean simulations.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from causal_impact import CausalImpact
from scipy import signal

import pymc_dpssm as dp
from benchmarks import report
from benchmarks.timing import header

START, EFFECT = 70, 3.0


def simulated(seed, kind):
    rng, t = np.random.default_rng(seed), np.arange(100)
    controls = 50 + signal.lfilter([1], [1, -0.9], rng.normal(size=(100, 5)), axis=0)
    y = controls[:, :2] @ [1.2, 0.6] + rng.normal(0, 0.05, 100).cumsum() + rng.normal(size=100)
    if kind == "outliers":
        y[rng.choice(START, 3, replace=False)] += rng.choice([-1, 1], 3) * rng.uniform(6, 12, 3)
    if kind == "level shift":
        y += (t >= rng.integers(15, 55)) * rng.choice([-1, 1]) * rng.uniform(5, 10)
    return y + EFFECT * (t >= START), controls


def ours(y, controls):
    impact = dp.causal_impact(y, START, controls, random_seed=1, cores=1)
    return impact.summary().loc["average", ["lower", "upper"]].tolist()


def theirs(y, controls, **options):
    table = pd.DataFrame(np.c_[y, controls]).add_prefix("x")
    found = CausalImpact(
        table, [0, START - 1], [START, 99], alpha=0.1, model_args={"seed": 1} | options
    )
    return found.summary_stats["ci_lower"], found.summary_stats["ci_upper"]


def intervals(method, kind, count):
    """The mean width of a method's intervals, and their coverage, as text."""
    lower, upper = np.transpose([method(*simulated(seed, kind)) for seed in range(count)])
    width, coverage = np.mean(upper - lower), np.mean((lower < EFFECT) & (upper > EFFECT))
    return f"{width:.2f} wide, {coverage:.1%} cover"


# At its defaults the peer often drops a control that matters, so it also runs with all kept.
METHODS = {
    "Ours": ours,
    "The peer": theirs,
    "The peer with all controls": partial(theirs, expected_model_size=5),
}

if __name__ == "__main__":
    header("Causal impact", "bsts-causalimpact")
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    for kind, n in {"clean": count, "outliers": count // 4, "level shift": count // 4}.items():
        cells = {name: intervals(method, kind, n) for name, method in METHODS.items()}
        report.add(
            "causal_impact", {"Before the intervention": kind, "Simulations": f"{n}"} | cells
        )
