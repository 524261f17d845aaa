"""`BirthDeathMixture` on simulated lineages beside scikit-learn, and how a sweep's cost grows."""

import time as clock
import warnings

import arviz as az
import numpy as np
import pymc as pm
from scipy import optimize, spatial
from sklearn.mixture import BayesianGaussianMixture

import pymc_dpssm as dp
from benchmarks import report
from benchmarks.simulated_lineages import adjusted_rand, simulate, span_error
from benchmarks.timing import header, note, seconds

GATE = 3.0  # the farthest that a matched cluster may move in one step: five times the true speed


def ours(time, y, **options):
    """The lineage of each point according to a `BirthDeathMixture`, and its largest R-hat."""
    with pm.Model():
        dp.BirthDeathMixture("c", time, y, **options)
        idata = pm.sample(random_seed=1, quiet=True)
        rhats, found = az.rhat(dp.diagnostics(idata, "c")), dp.lineages(idata, "c")
    return found.points["lineage"].values, float(max(rhats["c_logp"], rhats["c_n_lineages"]))


def variational(y):
    """The cluster of each point according to scikit-learn's variational mixture."""
    return BayesianGaussianMixture(
        n_components=10, n_init=3, max_iter=500, random_state=0
    ).fit_predict(y)


def per_time(time, y):
    """Cluster each time apart, and match the clusters of successive times by their centres."""
    labels, previous = np.full(len(y), -1), {}
    for now in np.unique(time):
        clusters = np.unique(variational(points := y[time == now]), return_inverse=True)[1]
        centres = np.array([points[clusters == k].mean(axis=0) for k in range(clusters.max() + 1)])
        names = labels.max() + 1 + np.arange(len(centres))
        if previous:
            gaps = spatial.distance.cdist(centres, list(previous.values())).clip(max=GATE)
            for new, old in zip(*optimize.linear_sum_assignment(gaps), strict=True):
                names[new] = list(previous)[old] if gaps[new, old] < GATE else names[new]
        labels[time == now], previous = names[clusters], dict(zip(names, centres, strict=True))
    return labels


def sweeper(points):
    """A function that makes one sweep over about this many points."""
    time, y, truth = simulate(0, points / 30)
    with pm.Model() as model:
        dp.BirthDeathMixture("c", time, y)
        step, point = dp.BirthDeathStep(rng=0), model.initial_point()
    point["c_labels"] = truth.astype(point["c_labels"].dtype)
    for _ in range(5):
        point = step.step(point)[0]
    return lambda: step.step(point)


if __name__ == "__main__":
    header("Six lineages over 30 times, of about 100 points each", "scikit-learn")
    warnings.filterwarnings("ignore", module="sklearn")
    small, large = seconds(sweeper(10_000), sweeper(100_000))
    note("a sweep, from 10,000 to 100,000 points", f"{1e3 * small:.0f} to {1e3 * large:.0f} ms")
    time, y, truth = simulate()
    methods = {
        "ours, constant velocity": lambda: ours(time, y, dynamics="constant_velocity"),
        "ours, the default random walk": lambda: ours(time, y),
        "scikit-learn, pooled": lambda: (variational(y), None),
        "scikit-learn, per time and matched": lambda: (per_time(time, y), None),
    }
    for name, method in methods.items():
        start, (labels, rhat) = clock.perf_counter(), method()
        note(f"a whole fit: {name}", f"{clock.perf_counter() - start:.0f} s")
        cells = {
            "Method": name,
            "Adjusted Rand index": f"{adjusted_rand(truth, labels):.2f}",
            "Lineages": f"{len(set(labels))}",
            "Largest error of a birth or death": f"{span_error(time, truth, labels)}",
            "R-hat": f"{rhat:.2f}" if rhat else "",
        }
        report.add("lineages", cells)
