"""`ParticleFilter` per particle and step against its peers, and on a long stream.

PARTICLES_PYTHON names the Python of an environment that has the `particles` package.
"""

import os
import subprocess
import time
import tracemalloc

import numpy as np

import pymc_dpssm as dp
from benchmarks import tracking_peers as peers
from benchmarks.timing import header, jumpy_walk, note, record


def creatinine_model():
    base = dp.NormalInverseWishart(0, peers.KAPPA, peers.NU, peers.SCALE * np.eye(2))
    jumps = dp.DPMixture("jumps", peers.ALPHA, base, peers.P_ACTIVE)
    start = {"initial_mean": peers.START, "initial_cov": peers.START_VARIANCES}
    errors = dp.GaussianMixture("errors", peers.ERROR_WEIGHTS, 0, peers.ERROR_VARIANCES)
    return dp.LinearSystem(peers.STEP, [1, 0], jumps, peers.STEP, **start), errors


def ours(y, count, **options):
    times, evidences = [], []
    for seed in range(9):
        tracker = dp.ParticleFilter(*creatinine_model(), count, random_seed=seed, **options)
        start = time.perf_counter()
        tracker.run(y)
        times.append(time.perf_counter() - start)
        evidences.append(tracker.log_evidence)
    return min(times), np.median(evidences), np.std(evidences, ddof=1)


def compare(python, count):
    y, command = peers.creatinine(), [python, peers.__file__, str(count)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    rows = {name: (float(a), float(b)) for name, a, b in map(str.split, lines)}
    faster = min(seconds for seconds, _ in rows.values())
    variants = {
        "the paper's algorithm": {"proposal": "prior", "learn_clusters": False},
        "labels chosen by likelihood": {"learn_clusters": False},
        "the default": {},
        "the default with lag 10": {"lag": 10},
    }
    for name, options in variants.items():
        seconds, _, sd = ours(y, count, **options)
        summary = (
            f"{1e9 * seconds / count / len(y):,.0f} ns; the log evidence has an sd of {sd:.1f}"
        )
        peer = f"{1e9 * faster / count / len(y):,.0f} ns"
        record(f"{count:,} particles, {name}", peer, faster / seconds, summary)


def long_stream(name, online_filter, y, clusters):
    online_filter.run(y[:10])
    tracemalloc.start()
    for block, values in enumerate(np.split(y, 10)):
        start = time.perf_counter()
        count = online_filter.run(values, progressbar=False)[clusters].mean().item()
        elapsed, held = time.perf_counter() - start, tracemalloc.get_traced_memory()[0]
        if block in (0, 9):
            summary = f"{1e3 * elapsed / len(values):.2f} ms per point, {held / 1e6:.1f} MB"
            note(
                f"{name}, after {len(values) * (block + 1):,} points",
                f"{summary}, {count:.0f} clusters",
            )
    tracemalloc.stop()


if __name__ == "__main__":
    header("The change-point model of Caron et al. (2008), per particle and step")
    for particles in (100, 1000):
        compare(os.environ["PARTICLES_PYTHON"], particles)
    walk, level = jumpy_walk(100_000), dp.Level(dp.DPMixture("steps", alpha=1))
    tracker = dp.ParticleFilter(level, dp.Gaussian(0.5), 200, random_seed=0)
    long_stream("ParticleFilter", tracker, walk, "steps_n_clusters")
    mixture = dp.SequentialMixture(1, None, 200, random_seed=0, like=np.diff(walk[:100]))
    long_stream("SequentialMixture", mixture, np.diff(walk, prepend=0), "n_clusters")
