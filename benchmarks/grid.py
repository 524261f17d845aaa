"""`GridFilter` at the paper's grid sizes, against the same filters vectorised in NumPy.

Both keep the grid fixed, and report the evidence, the state's moments and each parameter's
quantiles at every step. The NumPy side has a plain 20-node rule, with no check of its error.
"""

import copy
import time
import warnings

import numpy as np
from scipy import special

import pymc_dpssm as dp
from benchmarks import nonlinear_models as models
from benchmarks.datasets import MissingDataError
from benchmarks.timing import header, note, record

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
WEIGHTS /= WEIGHTS.sum()


def weigh_nodes(mean, variance, log_likelihood):
    x = mean[:, None] + np.sqrt(variance)[:, None] * NODES
    logs = log_likelihood(x)
    top = logs.max(axis=1)
    sums = np.exp(logs - top[:, None]) @ (WEIGHTS * NODES ** np.arange(3)[:, None]).T
    shift, square = sums[:, 1] / sums[:, 0], sums[:, 2] / sums[:, 0]
    return (
        mean + np.sqrt(variance) * shift,
        variance * (square - shift**2),
        top + np.log(sums[:, 0]),
    )


def nile(coordinates):
    step, noise = np.exp(coordinates)
    mean, variance = np.full_like(step, 1000), np.full_like(step, 10000)
    for y in models.FLOW.values:
        total = (variance := variance + step) + noise
        gain, gap = variance / total, y - mean
        mean, variance = mean + gain * gap, gain * noise
        yield mean, variance, -0.5 * (gap**2 / total + np.log(2 * np.pi * total))


def tokyo(coordinates):
    (step,), data = np.exp(coordinates), models.rainfall()
    mean, variance = np.full_like(step, -1), np.ones_like(step)
    for y, n, ways in zip(*data, np.log(special.comb(data[1], data[0])), strict=True):
        mean, variance, log_density = weigh_nodes(
            mean, variance + step, lambda x, y=y, n=n: y * x - n * np.logaddexp(0, x)
        )
        yield mean, variance, log_density + ways


def volatility(coordinates):
    mu, phi, step = coordinates[0], special.expit(coordinates[1]), np.exp(coordinates[2])
    mean, variance = mu, step / (1 - phi**2)
    for y in models.returns():
        mean, variance, log_density = weigh_nodes(
            mu + phi * (mean - mu),
            phi**2 * variance + step,
            lambda x, y=y: -0.5 * (x + y**2 * np.exp(-x)),
        )
        yield mean, variance, log_density - 0.5 * np.log(2 * np.pi)


def numpy_grid(filters, knots, log_prior_mass):
    logs, rows = log_prior_mass.copy(), []
    for mean, variance, log_density in filters(
        np.reshape(np.meshgrid(*knots, indexing="ij"), (len(knots), -1))
    ):
        logs += log_density
        weights = np.exp(logs - (top := logs.max()))
        weights /= (total := weights.sum())
        centre, masses = weights @ mean, weights.reshape([len(axis_knots) for axis_knots in knots])
        row = [top + np.log(total), centre, weights @ (variance + (mean - centre) ** 2)]
        for axis, axis_knots in enumerate(knots):
            marginal = np.einsum(masses, range(len(knots)), [axis])
            row += [*np.interp([0.025, 0.5, 0.975], marginal.cumsum() - marginal / 2, axis_knots)]
        rows.append(row)
    return np.array(rows)


def timed(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def run(grid_filter):
    grid_filter.run(progressbar=False)


def compare(filters, model, repeats):
    fixed = dp.GridFilter(model, check_every=None, predict=False)
    grid, evidence = (fixed._storage.knots, fixed._storage.grid.log_prior_mass), []
    ours, theirs = np.min(
        [
            (
                timed(run, used := copy.deepcopy(fixed)),
                timed(lambda: evidence.append(numpy_grid(filters, *grid)[-1, 0])),
            )
            for _ in range(repeats)
        ],
        axis=0,
    )
    whole = min(timed(run, dp.GridFilter(model)) for _ in range(min(repeats, 3)))
    record(
        f"grid of {len(grid[1]):,} points, {filters.__name__}",
        "NumPy",
        theirs / ours,
        f"{ours:.3g} s",
    )
    note(f"adaptive grid with predictions, {filters.__name__}", f"{whole:.3g} s")
    print(f"  log evidence {used.log_evidence:.3f} and {evidence[0]:.3f}")


if __name__ == "__main__":
    header("A fixed grid of 40 points per parameter")
    warnings.simplefilter("ignore", dp.AccuracyWarning)  # a fixed grid is too coarse for the Nile
    compare(nile, models.nile(), 20)
    for filters, declare, repeats in (
        (tokyo, models.tokyo, 20),
        (volatility, models.volatility, 1),
    ):
        try:
            compare(filters, declare(), repeats)
        except MissingDataError as error:
            print(f"Skipped: {error}")
