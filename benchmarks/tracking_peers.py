"""The paper's particle filter for its change-point model, in vectorised NumPy.

It runs alone or under the `particles` package, which needs an older NumPy than PyMC does. So this
file imports nothing of ours, and prints its timings when run as a script.
"""

import sys
import timeit

import numpy as np

STEP = np.array([[1.0, 1], [0, 1]])
ALPHA, P_ACTIVE, KAPPA, NU, SCALE = 1.0, 0.15, 1e6, 4, 0.5e-6
ERROR_WEIGHTS, ERROR_VARIANCES = [0.98, 0.02], np.array([1e-7, 1])
START, START_VARIANCES = np.array([0.01, 0]), np.array([1e-4, 1e-6])
JUMPS, OUTLIERS = [8, 20, 110], [35, 64, 90]
_SLOTS = 8  # fewer than ours has, which favours the peers
_PARTICLE = np.dtype(
    [
        ("mean", float, 2),
        ("cov", float, (2, 2)),
        ("counts", float, _SLOTS),
        ("means", float, (_SLOTS, 2)),
        ("covs", float, (_SLOTS, 2, 2)),
        ("log_density", float),
    ]
)


def creatinine():
    """A series like that of Caron et al. (2008), section VI-B."""
    rng, shocks = np.random.default_rng(0), np.zeros((120, 2))
    shocks[JUMPS] = [[3e-3, 5e-4], [-3e-3, -5.5e-4], [-3e-3, -3e-4]]
    y = 0.01 + (shocks[:, 0] + shocks[:, 1].cumsum()).cumsum() + 1e-7**0.5 * rng.normal(size=120)
    y[OUTLIERS] += rng.normal(size=3)
    return y


def first_particles(count):
    swarm = np.zeros(count, _PARTICLE)
    swarm["mean"], swarm["cov"] = START, np.diag(START_VARIANCES)
    return swarm


def advance(swarm, value, rng):
    """Draw labels from the urn and take one Kalman step, in place."""
    on = np.flatnonzero(rng.random(len(swarm)) < P_ACTIVE)
    counts = swarm["counts"][on]
    seats = counts.cumsum(axis=1)
    slots = (seats < (rng.random(len(on)) * (seats[:, -1] + ALPHA))[:, None]).sum(axis=1)
    new = slots == _SLOTS
    slots[new] = counts[new].argmin(axis=1)
    normals = rng.normal(size=(new.sum(), NU, 2))
    covs = SCALE * np.linalg.inv(normals.swapaxes(1, 2) @ normals)
    means = np.linalg.cholesky(covs / KAPPA) @ rng.normal(size=(len(covs), 2, 1))
    swarm["covs"][on[new], slots[new]], swarm["means"][on[new], slots[new]] = covs, means[..., 0]
    swarm["counts"][on, slots] += 1

    mean, cov = swarm["mean"].copy(), swarm["cov"].copy()
    mean[on] += swarm["means"][on, slots]
    cov[on] += swarm["covs"][on, slots]
    mean, cov = mean @ STEP.T, STEP @ cov @ STEP.T
    variance = cov[:, 0, 0] + ERROR_VARIANCES[1 * (rng.random(len(swarm)) < ERROR_WEIGHTS[1])]
    innovation, gain = value - mean[:, 0], cov[:, 0] / variance[:, None]
    swarm["mean"] = mean + gain * innovation[:, None]
    swarm["cov"] = cov - gain[:, :, None] * cov[:, None, 0]
    swarm["log_density"] = -0.5 * (innovation**2 / variance + np.log(2 * np.pi * variance))
    return swarm


def moments(weights, swarm):
    offsets = swarm["mean"] - (mean := weights @ swarm["mean"])
    return mean, np.tensordot(weights, swarm["cov"], 1) + (weights * offsets.T) @ offsets


def with_numpy(y, count, seed=0):
    rng, swarm, results = np.random.default_rng(seed), first_particles(count), []
    log_weights, log_evidence = np.full(count, -np.log(count)), 0.0
    for value in y:
        log_weights += advance(swarm, value, rng)["log_density"]
        weights = np.exp(log_weights - (best := log_weights.max()))
        log_evidence += (gain := best + np.log(weights.sum()))
        weights, log_weights = weights / weights.sum(), log_weights - gain
        results.append(moments(weights, swarm))
        if 1 / (weights @ weights) < count / 2:
            picks = weights.cumsum().searchsorted((np.arange(count) + rng.random()) / count)
            swarm, log_weights[:] = swarm.take(picks, mode="clip"), -np.log(count)
    return log_evidence


def with_particles(y, count, seed=0):
    import particles
    from particles.collectors import Moments

    rng = np.random.default_rng(seed)

    class Model(particles.FeynmanKac):
        def M0(self, N):
            return advance(first_particles(N), y[0], rng)

        def M(self, t, xp):
            return advance(xp, y[t], rng)

        def logG(self, t, xp, x):
            return x["log_density"].copy()

    run = particles.SMC(fk=Model(len(y)), N=count, collect=[Moments(mom_func=moments)])
    run.run()
    return run.logLt


if __name__ == "__main__":
    data, size = creatinine(), int(sys.argv[1])
    for peer in (with_numpy, with_particles):
        best = min(timeit.repeat(lambda peer=peer: peer(data, size), number=1, repeat=8))
        print(peer.__name__, best, np.median([peer(data, size, seed) for seed in range(9)]))
