"""`GridFilter` beside the particle filter of Liu and West (2001), as in Bhattacharya and Wilson."""

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_dpssm as dp
from benchmarks import nonlinear_models as models
from benchmarks import report
from benchmarks.timing import header

PARTICLES, DISCOUNT, LEVELS = 10_000, 0.98, [0.025, 0.5, 0.975]
PAPER = {1: "15,253 (12,847 to 28,340)", 2: "1,494 (1,440 to 1,541)", 3: "937 (181 to 4,832)"}


def liu_west(y, logs, x, transition, observation_mean, rng):
    """The quantiles of two variances, whose logs (N, 2) are the state's and the observation's."""
    shrink, weights = (3 * DISCOUNT - 1) / (2 * DISCOUNT), np.full(len(x), 1 / len(x))

    def log_likelihood(value, x, logs):
        return -0.5 * (logs[:, 1] + (value - observation_mean(x)) ** 2 * np.exp(-logs[:, 1]))

    for t, value in enumerate(y):
        centres = shrink * logs + (1 - shrink) * (mean := weights @ logs)
        cov = (1 - shrink**2) * ((logs - mean).T * weights) @ (logs - mean)
        first_stage = log_likelihood(value, moved := transition(x, t), centres)
        with np.errstate(divide="ignore"):
            parents = rng.choice(len(x), len(x), p=special.softmax(np.log(weights) + first_stage))
        logs = centres[parents] + rng.multivariate_normal([0, 0], cov, len(x), check_valid="ignore")
        x = moved[parents] + np.exp(logs[:, 0] / 2) * rng.normal(size=len(x))
        weights = special.softmax(log_likelihood(value, x, logs) - first_stage[parents])
    return np.quantile(np.exp(logs), LEVELS, axis=0, weights=weights, method="inverted_cdf").T


def on_grid(model, **options):
    (grid_filter := dp.GridFilter(model, predict=False, **options)).run(progressbar=False)
    return grid_filter.quantiles(LEVELS).to_dataarray().values


def shown(quantiles):
    """The median and the interval of the first variance."""
    return "{1:,.0f} ({0:,.0f} to {2:,.0f})".format(*quantiles[0])


def nile(prior, runs=20):
    *variances, (mean, variance) = models.NILE_PRIORS[prior]
    results = []
    for rng in map(np.random.default_rng, range(runs)):
        logs = [np.log(b) - stats.loggamma(a).rvs(PARTICLES, rng) for a, b in variances]
        x = rng.normal(mean, variance**0.5, PARTICLES)
        results.append(
            liu_west(models.FLOW, np.transpose(logs), x, lambda x, t: x, np.asarray, rng)
        )
    model = models.nile(prior)
    found = {
        "Fine fixed grid": on_grid(model, points=400, check_every=None),
        "Ours": on_grid(model),
        "Ours without refresh": on_grid(model, refresh=False),
        "Liu and West": np.median(results, axis=0),
    }
    cells = {name: shown(quantiles) for name, quantiles in found.items()}
    report.add("grid_nile", {"Prior": f"{prior}"} | cells | {"The paper": PAPER[prior]})


def growth(sets=24):
    def by_particles(y, rng=np.random.default_rng(0)):  # noqa: B008
        start = rng.normal(0.5, 1.5, (PARTICLES, 2)), rng.normal(size=PARTICLES)
        return liu_west(y, *start, models.grow, lambda x: x**2 / 20, rng)

    methods = {
        "point masses": lambda y: on_grid(models.growth(y)),
        "quadrature": lambda y: on_grid(models.growth(y, "quadrature")),
        "Liu and West": by_particles,
    }
    for name, method in methods.items():
        results = np.array([method(models.growth_data(seed)[1]) for seed in range(sets)])
        covered = (results[..., 0] <= 1) & (results[..., 2] >= 1)
        counts = "the state's variance in {}, the observation's in {}".format(*covered.sum(axis=0))
        report.study("grid_accuracy", f"growth model, {sets} sets, {name}", f"covers {counts}")


def interpolation(sets=12):
    """How far the default's quantiles are from those of an exact refresh, on 600-point walks."""
    for law, *prior in ((pm.HalfCauchy, 1), (pm.InverseGamma, 0.1, 1), (pm.Gamma, 0.001, 0.001)):
        errors = []
        for seed in range(sets):
            increments, noise = np.random.default_rng(seed).normal(size=(2, 600))
            with pm.Model() as model:
                state, obs = (dp.Gaussian(cov=law(name, *prior)) for name in ("state", "obs"))
                y = [0.5, 0.1, 2][seed % 3] * increments.cumsum() + noise
                dp.StateSpace("y", dp.Level(state), obs, observed=y)
            ours, exact = on_grid(model), on_grid(model, refresh=True)
            errors.append((np.abs(ours - exact).max(axis=1) / np.ptp(exact, axis=1)).max())
        summary = f"median {np.median(errors):.3f}, worst {max(errors):.3f}"
        report.study("grid_accuracy", f"error of quantiles, {law.__name__} priors", summary)


if __name__ == "__main__":
    header(f"Medians and 95% intervals of the state and observation variances, N = {PARTICLES}")
    for number in models.NILE_PRIORS:
        nile(number)
    interpolation()
    growth()
