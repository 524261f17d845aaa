"""From starting Python to the first draw with warm caches, against a one-variable PyMC model."""

import subprocess
import sys
import time

from benchmarks.timing import header

PROGRAM = """
import os, numpy as np, pymc as pm
{}
y = np.repeat([1100.0, 850.0], 50) + np.random.default_rng(0).normal(0, 120, 100)
with pm.Model():
    sigma = pm.HalfNormal("sigma", 200)
    {}
    pm.sample(callback=lambda **_: os._exit(0), nuts_sampler="pymc", cores=1, progressbar=False)
"""
OURS = PROGRAM.format(
    "import pymc_dpssm as dp",
    'dp.StateSpace("y", dp.Level(dp.DPMixture("e", p_active=0.1)), dp.Gaussian(sigma), observed=y)',
)
PLAIN = PROGRAM.format("", 'pm.Normal("y", 1000, sigma, observed=y)')


def run(program):
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    header("Time to the first draw")
    own, peer = (min(run(program) for _ in range(3)) for program in (OURS, PLAIN))
    print(f"{own:.1f} s against {peer:.1f} s for a plain normal model, {own / peer:.1f}x")
