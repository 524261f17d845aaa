"""Table I of Caron et al. (2008): blind deconvolution, with the filter started at zero.

Name variants to run only those: `python -m benchmarks.deconvolution M4 M8`.
"""

import sys

import numpy as np
import pymc as pm

import pymc_dpssm as dp
from benchmarks import report
from benchmarks.timing import header

PAPER = {
    "M1": (0.240, 0.067, "DP mixture"),
    "M2": (0.217, 0.058, "true noise law"),
    "M3": (0.290, 0.085, "one Gaussian"),
    "M4": (0.915, 0.818, "alpha = 0.1"),
    "M5": (0.254, 0.062, "alpha = 1"),
    "M6": (0.253, 0.086, "alpha = 10"),
    "M7": (0.314, 0.222, "alpha = 100"),
    "M8": (0.438, 0.421, "unknown observation variance"),
}
TAPS = [1, -1.5, 0.5, -0.2]
ALPHAS = {"M4": 0.1, "M5": 1, "M6": 10, "M7": 100}


def simulate(seed, n_times=120):
    rng = np.random.default_rng(seed)
    sizes = np.where(
        rng.random(n_times) < 0.7,
        rng.normal(2, 0.5**0.5, n_times),
        rng.normal(-1, 0.1**0.5, n_times),
    )
    impulses = sizes * (rng.random(n_times) < 0.4)
    signal = np.convolve(impulses, TAPS)[:n_times]
    return impulses, signal + rng.normal(0, 0.1**0.5, n_times)


def impulse_law(variant):
    if variant == "M2":
        return dp.GaussianMixture("v", [0.6, 0.28, 0.12], [0, 2, -1], [0, 0.5, 0.1])
    if variant == "M3":
        return dp.GaussianMixture("v", [0.6, 0.4], [0, 1.1], [0, 2.3])
    alpha = ALPHAS.get(variant) or pm.Gamma("alpha", 1.5, 1.5)
    base = dp.NormalInverseWishart(mu=0, kappa=0.1, nu=4, scale=1)
    return dp.DPMixture("v", alpha, base, p_active=pm.Beta("rate", 1, 1))


def error(variant, seed, chains=1):
    """The root mean squared error of the impulses."""
    impulses, y = simulate(seed)
    with pm.Model():
        variance = pm.InverseGamma("variance", 2, 0.1) if variant == "M8" else 0.1
        h = pm.Normal("h", 0, (100 * variance) ** 0.5, shape=3)
        system = dp.Convolution(pm.math.concatenate([[1.0], h]), impulse_law(variant))
        dp.StateSpace("y", system, dp.Gaussian(cov=variance), observed=pm.Data("data", y))
        idata = pm.sample(200, tune=100, chains=chains, random_seed=seed, quiet=True)
        estimate = dp.smooth(idata, "y").state_noise_mean[:, 0]
    return float(np.sqrt(((estimate - impulses) ** 2).mean()))


if __name__ == "__main__":
    header("Blind deconvolution: root mean squared error over 20 sets")
    for variant in sys.argv[1:] or PAPER:
        errors = [error(variant, seed) for seed in range(20)]
        mean, sd, meaning = PAPER[variant]
        cells = {
            "Variant": f"{variant}: {meaning}",
            "Mean": f"{np.mean(errors):.3f}",
            "Sd": f"{np.std(errors, ddof=1):.3f}",
            "Worst set": f"{max(errors):.3f}",
            "The paper's mean": f"{mean:.3f}",
            "The paper's sd": f"{sd:.3f}",
        }
        report.add("deconvolution", cells)
