"""The moves for counts leave the posterior invariant: exact answers, and Geweke's test."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

import pymc_dpssm as dp
from pymc_dpssm.distributions.base.evaluator import PointCompiler
from pymc_dpssm.kernels.counts import label_moves
from pymc_dpssm.kernels.counts.laplace import draw_gaussian_signal
from pymc_dpssm.kernels.runtime.bound_calls import CallSequence
from pymc_dpssm.kernels.runtime.python_calls import PythonCall
from pymc_dpssm.steps.count_moves import CountMoves
from tests.support import tiny_counts
from tests.support.helpers import PLAIN, quick_and_long

GRID = np.linspace(-9, 7, 321)
LIMIT = 4.5  # standard errors
EXPOSURE = np.resize([0.5, 3, 1], 99)
# The data, our law, and SciPy's.
WALKS = {
    "Poisson": ([0, 4, np.nan, 1, 9, 0], dp.Poisson(EXPOSURE[:6]), tiny_counts.poisson(EXPOSURE)),
    "rare events": ([0, 0, 0, 1, 0, 0], dp.Poisson(0.1), tiny_counts.poisson(0.1)),
    "binary": ([1, 1, 0, np.nan, 0, 0], dp.Binomial(1), tiny_counts.binomial(1)),
    "binomial": ([50, 47, 30, 12, 0, 1], dp.Binomial(50), tiny_counts.binomial(50)),
    "negative binomial": (
        [0, 1, 30, 2, 0, 7],
        dp.NegativeBinomial(1.5),
        tiny_counts.negative_binomial(1.5),
    ),
}


def errors(draws, exact):
    """Each mean's distance from its exact value in standard errors, of draws (draw, k)."""
    draws = np.reshape(draws, (1, len(draws), -1)).astype(float)
    mcse = az.mcse(xr.Dataset({"x": (("chain", "draw", "k"), draws)}))["x"].values
    return np.abs(draws[0].mean(axis=0) - np.ravel(exact)) / mcse


class Moves:
    """The bound calls of a model's `CountMoves`, without NUTS and the mixtures' own step."""

    def __init__(self, model, seed=0):
        moves = CountMoves(model, None, PointCompiler(model, {"mode": PLAIN}))
        self.rng = np.random.default_rng(seed)
        start = moves.scatter(model.initial_point(), self.rng)
        self.point = {name: np.array(value) for name, value in start.items()}
        self.bound = moves.bind(self.point, self.rng)
        self.calls = self.bound.calls
        (self.data, self.y, self.signal, self.auxiliary, _) = self.calls[-1].arguments
        self.model = self.call_of(draw_gaussian_signal).arguments[0]

    def call_of(self, function):
        return next(call for call in self.calls if call.function is function)

    def refresh(self):
        noise = self.model.obs_noise
        noise.means[:], noise.covs[:, 0] = self.auxiliary

    def run(self, n_draws, record):
        """The signal and the labels are in the kernels' arrays, so only the noise is copied."""
        run, rows = CallSequence(self.calls), []
        for _ in range(n_draws + 50):
            self.refresh()
            run()
            rows.append(np.array(record()))
        return np.array(rows[50:])


def model_of(y, law, system, **options):
    with pm.Model() as model:
        dp.StateSpace("y", system, law, observed=y, **options)
    return model


def signal_errors(signals, masses, seen=slice(None)):
    moments = np.stack([signals, signals**2], -1)[:, seen]
    return errors(moments, (masses @ np.column_stack([GRID, GRID**2]))[seen])


@quick_and_long(WALKS, WALKS, 20)
def test_the_signal_matches_a_point_mass_smoother(name, effort):
    y, law, exact_law = WALKS[name]
    moves = Moves(model_of(y, law, dp.Level(dp.Gaussian(0.7), 0.2, 1.5**2)))
    signals = moves.run(10_000 * effort, lambda: moves.signal[:, 0])
    masses = tiny_counts.point_mass(y, exact_law, GRID, (0.2, 1.5), [(0, 0.7)] * 6)[1]
    assert signal_errors(signals, masses, ~np.isnan(y)).max() < LIMIT


COUNTS, STEPS = [0, 1, 6, 3], [(0, 0), (0.5, 1.5), (-1, 0.4)]


def jump_errors(effort, gaps=None, prepare=lambda moves: None):
    """Errors of the labels' probabilities and the signal, under a finite mixture of jumps."""
    weights, (means, sds) = np.array([0.7, 0.2, 0.1]), np.transpose(STEPS)
    level = dp.Level(dp.GaussianMixture("e", weights, means, sds**2), 0, 1)
    if gaps is None:
        moves = Moves(model_of(COUNTS, dp.Poisson(), level))
    else:
        moves = Moves(
            model_of(pd.Series(COUNTS, np.cumsum(gaps)), dp.Poisson(), level, time_unit=1)
        )
        quiet = 0.7 ** np.array(gaps)[:, None]
        weights = np.hstack([quiet, (1 - quiet) * weights[1:] / 0.3])
    prepare(moves)
    drawn = moves.run(20_000 * effort, lambda: [moves.signal[:, 0], moves.point["e_labels"]])
    shares, masses = tiny_counts.enumerated(
        COUNTS, tiny_counts.poisson(), GRID[40:-60], (0, 1), weights, STEPS
    )
    of_signal = signal_errors(drawn[:, 0], np.pad(masses, ((0, 0), (40, 60))))
    return np.append(errors(drawn[:, 1, :, None] == np.arange(3), shares), of_signal)


@quick_and_long(["even", "uneven"], ["even", "uneven"], 20)
def test_the_labels_of_jumps_match_enumeration(name, effort):
    assert jump_errors(effort, None if name == "even" else [1, 4, 0.3, 2.0]).max() < LIMIT


def test_a_relabelling_with_a_wrong_ratio_is_caught():
    def inflate_the_weight(moves):
        call = moves.call_of(label_moves.relabel_jumps)
        inflate = PythonCall(lambda: np.add(call.arguments[-2], 1, out=call.arguments[-2]))
        moves.calls.insert(moves.calls.index(call), inflate)

    assert jump_errors(1, prepare=inflate_the_weight).max() > LIMIT


def sampled(y, law, sd, sampler, effort):
    with pm.Model() as model:
        dp.StateSpace("y", dp.Level(dp.Gaussian(sd()), 0.2, 1.5**2), law(), observed=y)
        options = {"tune": 300, "chains": 1, "random_seed": 1, "progressbar": False}
        return model, sampler(4000 * effort, **options)


@quick_and_long(["dp", "pm"], ["dp"], 5)
def test_whole_chains_match_a_grid_over_sigma_and_alpha(name, effort):
    y, nodes = [0, 1, 30, 2, 0, 7], np.linspace(-4, 4, 17)
    model, idata = sampled(
        y,
        lambda: dp.NegativeBinomial(pm.LogNormal("alpha", 0.5, 1)),
        lambda: pm.LogNormal("sigma", -0.5, 0.4),
        {"dp": dp.sample, "pm": pm.sample}[name],
        effort,
    )
    a, s = (values.ravel() for values in np.meshgrid(nodes, nodes))
    results = [
        tiny_counts.point_mass(
            y, tiny_counts.negative_binomial(alpha), GRID[::2], (0.2, 1.5), [(0, sigma)] * 6
        )
        for alpha, sigma in zip(np.exp(0.5 + a), np.exp(-0.5 + 0.4 * s), strict=True)
    ]
    weights, masses = tiny_counts.averaged(results, -(a**2 + s**2) / 2)
    logs = [np.log(idata.posterior[key].values[0]) for key in ("alpha", "sigma")]
    found, exact = np.transpose([logs[0] - 0.5, (logs[1] + 0.5) / 0.4]), np.transpose([a, s])
    assert (
        errors(np.hstack([found, found**2]), weights @ np.hstack([exact, exact**2])).max() < LIMIT
    )
    paths = dp.sample_states(idata, "y", thin=4, model=model, random_seed=2)
    assert errors(paths.signal.values[0], masses @ GRID[::2]).max() < LIMIT


def trend_and_season():
    """A slope that jumps beside fixed states, so that a shift reaches all later times."""
    base = dp.NormalInverseWishart(0, 1, 8, 0.1)
    jumps = dp.DPMixture("e", 1.0, base, p_active=0.4, max_clusters=5)
    return dp.Trend([None, jumps], 0, [0.3, 0.02]) + dp.Seasonal(4, None, 0, 0.1)


def jumping_level():
    base = dp.NormalInverseWishart(0, 1, 8, 2)
    return dp.Level(dp.DPMixture("e", 1.0, base, p_active=0.4, max_clusters=5), 0, 0.5)


SYSTEMS = {"level": jumping_level, "trend and season": trend_and_season}


@quick_and_long(SYSTEMS, ["level"], 10)
def test_new_counts_and_moves_in_turn_keep_the_prior(name, effort):
    """Geweke's test, on the labels and clusters of a Dirichlet process."""
    moves = Moves(model_of(np.ones(5), dp.Binomial(30), SYSTEMS[name]()))

    def new_counts():
        moves.data.counts[:] = moves.rng.binomial(30, special.expit(moves.signal))
        moves.y[:] = np.log(moves.data.counts + 0.5)

    moves.calls.insert(-1, PythonCall(new_counts))

    def record():
        labels = moves.point["e_labels"]
        is_on, precisions = labels >= 0, 1 / moves.point["e_covs"][labels, 0, 0]
        together = is_on[1] and labels[1] == labels[3]
        return [*is_on, together, is_on[2] * precisions[2], moves.signal[0, 0] ** 2]

    mean_precision, variance = (4, 0.5 + 0.4 * 2 * 2 / 6) if name == "level" else (80, 0.62)
    exact = [*[0.4] * 5, 0.4**2 / 2, 0.4 * mean_precision, variance]
    assert errors(moves.run(40_000 * effort, record), exact).max() < LIMIT
