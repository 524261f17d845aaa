"""Models with a `time_unit`, against a dense Gaussian that is built from matrix exponentials."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, linalg, special, stats

import pymc_dpssm as dp
from pymc_dpssm.distributions.binding.model_evaluator import ModelEvaluator
from pymc_dpssm.kernels.mixture.schedule import every_move, update_mixtures
from tests.support.helpers import PLAIN, as_idata, fixed_trace, logp_at

TIMES = np.array([0.0, 0.3, 2.5, 3.5, 9.0, 9.1, 12.0])
Y = np.array([0.4, 0.1, 1.9, np.nan, -1.2, -0.8, 2.0])
START, DAY = pd.Timestamp("2024-01-05"), pd.Timedelta("1D")
J, NOISE = np.array([[0.0, 1], [-1, 0]]), 0.5
KNOWN = {"initial_mean": 0.2, "initial_cov": 2.0}


def dated(times):
    return START + pd.to_timedelta(np.round(np.asarray(times) * 24 * 60), "min")


class Dense:
    """dx = (F x + drift) dt + dW with cov(dW) = Q dt, from one unit before the first time."""

    def __init__(self, F, Q, design, drift=0.0, start=None):
        self.F, self.Q, self.design = np.atleast_2d(F), np.atleast_2d(Q), np.asarray(design, float)
        n = len(self.F)
        self.drift, self.start = drift * np.ones(n), start or (np.full(n, 0.2), 2 * np.eye(n))

    def states(self, times):
        """The means (T, n) and the covariances (T, T, n, n)."""
        flow, elapsed = (lambda s: linalg.expm(self.F * s)), times - times[0] + 1
        means, covs = [], np.zeros((len(times), len(times), *self.F.shape))
        for i, t in enumerate(elapsed):
            means.append(flow(t) @ self.start[0] + integrate.quad_vec(flow, 0, t)[0] @ self.drift)
            added = integrate.quad_vec(lambda s: flow(s) @ self.Q @ flow(s).T, 0, t)[0]
            for j in range(i, len(times)):
                covs[j, i] = flow(elapsed[j] - t) @ (flow(t) @ self.start[1] @ flow(t).T + added)
                covs[i, j] = covs[j, i].T
        return np.array(means), covs

    def moments(self, times):
        means, covs = self.states(times)
        Z = np.broadcast_to(self.design, means.shape)
        cov = np.einsum("ia,ijab,jb->ij", Z, covs, Z) + NOISE**2 * np.eye(len(times))
        return (Z * means).sum(axis=1), cov


def logpdf(y, mean, cov):
    seen = ~np.isnan(y)
    return stats.multivariate_normal(mean[seen], cov[seen][:, seen]).logpdf(y[seen])


def conditional(y, mean, cov):
    """The moments of the missing values given the others."""
    seen = ~np.isnan(y)
    gain = np.linalg.solve(cov[seen][:, seen], cov[seen][:, ~seen]).T
    return mean[~seen] + gain @ (y - mean)[seen], cov[~seen][:, ~seen] - gain @ cov[seen][:, ~seen]


def damped(F, Q, design, mean=0.0, **options):
    """The process whose noise over one unit has the trace of Q and this mean."""
    F = np.atleast_2d(F)
    kept = integrate.quad(lambda s: np.exp(2 * F[0, 0] * s), 0, 1)[0]
    summed = integrate.quad_vec(lambda s: linalg.expm(F * s), 0, 1)[0]
    drift = np.linalg.solve(summed, mean * np.ones(len(F)))
    return Dense(F, np.atleast_2d(Q) / kept, design, drift, **options)


def build(system, y, unit=1.0, **options):
    with pm.Model() as model:
        system = system() if callable(system) else system
        dp.StateSpace("y", system, dp.Gaussian(NOISE), observed=y, time_unit=unit, **options)
    return model


def logp(model, **point):
    return logp_at(model, point, [model["y"]])


X = np.random.default_rng(0).normal(size=(7, 3))
COV, SLOPE = np.array([[0.5, 0.1], [0.1, 0.2]]), [[0, 1.0], [0, 0]]
TURN = np.log(0.8) * np.eye(2) + 2 * np.pi / 5 * J
SEASON = linalg.block_diag(2 * np.pi / 7 * J, 4 * np.pi / 7 * J)
UNEVEN = damped(TURN, COV, [1, 0])
CASES = {
    "level": (dp.Level(dp.Gaussian(0.7, mean=0.1), **KNOWN), Dense(0.0, 0.49, [1], 0.1)),
    "trend": (
        dp.Trend(dp.Gaussian(cov=COV, mean=[0.1, -0.05]), **KNOWN),
        Dense(SLOPE, COV, [1, 0], np.array([0.1, -0.05])),
    ),
    "smooth trend": (
        dp.Trend([None, dp.Gaussian(0.3)], **KNOWN),
        Dense(SLOPE, np.diag([0, 0.09]), [1, 0]),
    ),
    "regression": (
        dp.Regression(X, [None, dp.Gaussian(0.3), None], **KNOWN),
        Dense(np.zeros((3, 3)), np.diag([0, 0.09, 0]), X),
    ),
    "cycle": (
        dp.Cycle(5, 0.8, dp.Gaussian(0.6, mean=[0.2, -0.1]), **KNOWN),
        damped(TURN, 0.36 * np.eye(2), [1, 0], np.array([0.2, -0.1])),
    ),
    "uneven cycle": (dp.Cycle(5, 0.8, dp.Gaussian(cov=COV), **KNOWN), UNEVEN),
    "stationary cycle": (
        dp.Cycle(5, 0.8, dp.Gaussian(cov=COV), initial_cov="stationary"),
        damped(
            TURN,
            COV,
            [1, 0],
            start=(np.zeros(2), linalg.solve_continuous_lyapunov(TURN, -UNEVEN.Q)),
        ),
    ),
    "fixed season": (
        dp.Seasonal(7, harmonics=2, **KNOWN),
        Dense(SEASON, np.zeros((4, 4)), [1, 0, 1, 0]),
    ),
    "season": (
        dp.Seasonal(7, dp.Gaussian([0.1, 0.2, 0.3, 0]), harmonics=2, **KNOWN),
        Dense(SEASON, np.diag([0.01, 0.04, 0.09, 0]), [1, 0, 1, 0]),
    ),
    "stationary": (
        dp.Autoregressive(0.6, dp.Gaussian(0.8, mean=0.2), initial_cov="stationary"),
        damped(np.log(0.6), 0.64, [1], 0.2, start=(np.array([0.5]), np.eye(1))),
    ),
} | {
    f"coefficient {c}": (
        dp.Autoregressive(c, dp.Gaussian(0.8, mean=0.2), **KNOWN),
        damped(np.log(c), 0.64, [1], 0.2),
    )
    for c in (1e-9, 1 - 1e-9, 1.0, 1.1)
}


@pytest.mark.parametrize("name", CASES)
def test_logp_is_the_dense_gaussians(name):
    system, dense = CASES[name]
    expected = logpdf(Y, *dense.moments(TIMES))
    assert logp(build(system, pd.Series(Y, TIMES))) == pytest.approx(expected, abs=1e-7)


def test_a_sum_on_shuffled_dates_is_the_dense_gaussian():
    names, order = ["trend", "regression", "uneven cycle", "fixed season"], [3, 0, 6, 1, 5, 2, 4]
    regression = dp.Regression(X[order], [None, dp.Gaussian(0.3), None], **KNOWN)
    system = CASES["trend"][0] + regression + CASES["uneven cycle"][0] + CASES["fixed season"][0]
    means, covs = zip(*(CASES[name][1].moments(TIMES) for name in names), strict=True)
    expected = logpdf(Y, sum(means), sum(covs) - 3 * NOISE**2 * np.eye(7))
    model = build(system, pd.Series(Y, dated(TIMES)).iloc[order], "1D")
    assert logp(model) == pytest.approx(expected, abs=1e-7)


def test_a_coefficient_of_zero_is_white_noise_and_a_negative_one_impossible():
    model = build(
        lambda: dp.Autoregressive(pm.Normal("c"), dp.Gaussian(0.8)), pd.Series(Y, TIMES / 100)
    )
    expected = np.nansum(stats.norm(0, np.hypot(0.8, NOISE)).logpdf(Y))
    assert logp(model, c=0.0) == pytest.approx(expected)
    assert logp(model, c=-0.1) == -np.inf


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::pymc_dpssm.IdentifiabilityWarning")
def test_sampled_parameters_have_the_right_logp_and_gradient():
    def system(values):
        decay = dp.Autoregressive(values[0], dp.Gaussian(0.8, mean=values[3]), **KNOWN)
        cycle = dp.Cycle(values[1], values[2], dp.Gaussian([0.3, values[4]]), **KNOWN)
        return decay + cycle + dp.Trend(dp.Gaussian(values[4]), **KNOWN)

    y, at = pd.Series(Y, TIMES), np.array([1.0, 5.0, 0.8, 0.2, 0.4])
    model = build(lambda: system(pm.Flat("v", shape=5) + at), y)
    value = model.compile_logp(mode=PLAIN)
    assert value({"v": 0 * at}) == pytest.approx(logp(build(system(at), y)))
    slopes = [(value({"v": h}) - value({"v": -h})) / 2e-6 for h in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(model.compile_dlogp(mode=PLAIN)({"v": 0 * at}), slopes, atol=1e-6)


def test_gaps_of_one_unit_give_the_model_without_a_unit():
    def system():
        return (
            dp.Level(dp.DPMixture("jumps", p_active=0.2))
            + dp.Trend([dp.Gaussian(0.2, mean=0.1), None])
            + dp.Cycle(5, 0.8, dp.Gaussian(0.6, mean=0.1), initial_cov="stationary")
            + dp.Autoregressive(0.5, dp.Gaussian(0.3))
            + dp.Seasonal(7, dp.Gaussian(0.1), harmonics=2)
        )

    y, labels = pd.Series(Y, dated(range(7))), np.array([0, -1, -1, 1, -1, 0, -1], np.int8)
    with_unit, without = (build(system, y, unit) for unit in ("1D", None))
    point = {"jumps_labels": labels}
    assert logp_at(with_unit, point) == pytest.approx(logp_at(without, point))


def test_default_priors_depend_on_neither_unit():
    def system(hours):
        return dp.Trend([None, dp.Gaussian(0.3 * hours**1.5)]) + dp.Seasonal(7 / hours, harmonics=1)

    y = pd.Series(Y, TIMES)
    base = logp(build(system(1e-4), y, 1e-4))
    assert logp(build(system(1e-6), y, 1e-6)) == pytest.approx(base, abs=1e-3)
    with pm.Model() as model:
        scaled = dp.Trend([None, dp.Gaussian(300 * 1e-6)]) + dp.Seasonal(7e4, harmonics=1)
        dp.StateSpace("y", scaled, dp.Gaussian(1000 * NOISE), observed=1000 * y, time_unit=1e-4)
    assert logp(model) + 6 * np.log(1000) == pytest.approx(base)


def assert_draws(draws, mean, cov):
    """Independent draws (n, k) have these moments, within four and a half standard errors."""
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(len(draws))
    assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 4.5 * np.sqrt(2 / len(draws))


def test_smoothing_and_scores():
    system, dense = CASES["trend"]
    model, (mean, cov) = build(system, pd.Series(Y, dated(TIMES)), "1D"), dense.moments(TIMES)
    trace = fixed_trace(model)
    smoothed = dp.smooth(trace, "y", model=model)
    assert smoothed.indexes["time"].equals(dated(TIMES))
    missing = conditional(Y, mean, cov)
    assert smoothed.signal_mean[3] == pytest.approx(missing[0][0])
    assert smoothed.signal_sd[3] ** 2 + NOISE**2 == pytest.approx(missing[1][0, 0])
    path = dp.sample_states(trace, "y", model=model, random_seed=1).isel(chain=0, draw=0)
    for state, noise in (
        (smoothed.state_mean, smoothed.state_noise_mean),
        (path.state, path.state_noise),
    ):
        moved = np.diff(state, axis=0) - np.outer(np.diff(TIMES) * state.values[:-1, 1], [1, 0])
        np.testing.assert_allclose(noise[1:], moved, atol=1e-9)
    whole = logpdf(Y, mean, cov)
    assert dp.one_step_ahead(trace, "y", model=model).log_score.sum() == pytest.approx(whole)
    pointwise = dp.log_likelihood(as_idata(trace), "y", model=model).log_likelihood["y"]
    assert pointwise[0, 0, 0] == pytest.approx(whole - logpdf(np.r_[np.nan, Y[1:]], mean, cov))
    other = np.array([1.0, 1.5, 7.25])
    held_out = dp.one_step_ahead(trace, "y", observed=pd.Series(Y[:3], dated(other)), model=model)
    assert held_out.log_score.sum() == pytest.approx(logpdf(Y[:3], *dense.moments(other)))
    with pytest.raises(ValueError, match="`observed` needs dates"):
        dp.one_step_ahead(trace, "y", observed=Y, model=model)


@pytest.mark.parametrize(
    ("steps", "origin", "known", "later"),
    [
        (dated([20, 12.25]), None, 7, [12.25, 20]),
        pytest.param(2, None, 7, [13, 14], marks=pytest.mark.validate),
        pytest.param(2, 2, 3, [3.5, 4.5], marks=pytest.mark.validate),
    ],
)
def test_forecasts(steps, origin, known, later):
    system, dense = CASES["trend"]
    model = build(system, pd.Series(Y, dated(TIMES)), "1D")
    trace = fixed_trace(model, 600)
    future = dp.forecast(trace, "y", steps, origin=origin, model=model, random_seed=1)
    assert future.indexes["time"].equals(dated(later))
    y, times = np.r_[Y[:known], np.nan, np.nan], np.r_[TIMES[:known], later]
    mean, cov = conditional(y, *dense.moments(times))
    assert_draws(future.observed.values[0], mean[-2:], cov[-2:, -2:])
    ax = dp.plot_forecast(trace, "y", future, model=model)
    assert pd.Index(ax.lines[0].get_xdata()).equals(dated(TIMES))
    plt.close("all")


@pytest.mark.validate
def test_simulation_and_predictive_draws():
    system, dense = CASES["trend"]
    model = build(system, pd.Series(Y, TIMES))
    assert_draws(pm.draw(model["y"], 600, random_seed=1, mode=PLAIN), *dense.moments(TIMES))
    at_rest = Dense(dense.F, dense.Q, dense.design, dense.drift, (dense.start[0], np.zeros((2, 2))))
    for steps, times in ((3, np.arange(3)), (TIMES[:3], TIMES[:3])):
        runs = dp.simulate(fixed_trace(model, 400), "y", steps=steps, model=model, random_seed=1)
        assert_draws(runs.observed.values[0], *at_rest.moments(times))


def test_forecast_regressors_follow_their_times():
    table = pd.DataFrame({"dose": [*X[:, 0], 5.0, 7.0]}, [*TIMES, 15.5, 30.0])
    model = build(dp.Regression(table, initial_mean=2, initial_cov=0), pd.Series(Y, TIMES))
    trace = fixed_trace(model)

    def signal(steps, **options):
        return dp.forecast(trace, "y", steps, model=model, **options).signal.values.ravel()

    np.testing.assert_allclose(signal([30.0]), [14])
    np.testing.assert_allclose(signal([40, 20], inputs=[1.0, 3.0]), [6, 2])
    np.testing.assert_allclose(signal([9.1], origin=2.5), 2 * X[5, :1])
    with pytest.raises(ValueError, match="row 13"):
        signal(1)
    with pytest.raises(ValueError, match="times after 12"):
        signal([11.0])


@pytest.mark.parametrize("draws", [30, pytest.param(1000, marks=pytest.mark.validate)])
def test_a_panel_is_its_members_alone(draws):
    times = {"a": TIMES, "b": np.array([0.1, 2.5, 4.0, 20.0])}
    ys, coefs = {"a": Y, "b": Y[[0, 1, 2, 4]]}, {"a": 0.6, "b": 0.9}
    doses = {key: pd.Series(X[: len(t), 0], dated(t)) for key, t in times.items()}
    panel = dp.Panel({key: pd.Series(ys[key], dated(times[key])) for key in ys}, irregular=True)
    system = (
        dp.Autoregressive(dp.per_member(pd.Series(coefs)), dp.Gaussian(0.8), **KNOWN)
        + dp.Trend([None, dp.Gaussian(dp.per_member(pd.Series(coefs)) / 3)], **KNOWN)
        + dp.Regression(dp.Panel(doses, irregular=True), **KNOWN)
    )

    def moments(key, t, x):
        parts = [
            damped(np.log(coefs[key]), 0.64, [1]),
            Dense(SLOPE, np.diag([0, coefs[key] ** 2 / 9]), [1, 0]),
            Dense(0.0, 0.0, np.c_[x]),
        ]
        means, covs = zip(*(part.moments(t) for part in parts), strict=True)
        return sum(means), sum(covs) - 2 * NOISE**2 * np.eye(len(t))

    model = build(system, panel, "1D")
    expected = [logpdf(ys[key], *moments(key, times[key], doses[key])) for key in ys]
    assert logp(model) == pytest.approx(sum(expected))
    trace = fixed_trace(model, draws)
    scores = dp.one_step_ahead(trace, "y", thin=400, model=model).log_score
    np.testing.assert_allclose(scores.sum("time"), expected)
    alone = dp.Panel({"b": pd.Series(ys["b"], dated(times["b"]))}, irregular=True)
    inputs = dp.Panel({"b": doses["b"]}, irregular=True)
    scores = dp.one_step_ahead(trace, "y", observed=alone, inputs=inputs, thin=400, model=model)
    assert scores.log_score.sum() == pytest.approx(expected[1])
    for steps in (2, dated([21, 25.5])):
        future = dp.forecast(trace, "y", steps, [1.0, -1.0], model=model, random_seed=1)
        for key, t in times.items():
            later = t[-1] + np.array([1, 2]) if isinstance(steps, int) else [21, 25.5]
            drawn = future.observed.sel(member=key).dropna("time")
            assert drawn.indexes["time"].equals(dated(later))
            extended = moments(key, np.r_[t, later], np.r_[doses[key], 1, -1])
            mean, cov = conditional(np.r_[ys[key], np.nan, np.nan], *extended)
            assert_draws(drawn.values[0], mean[-2:], cov[-2:, -2:])
    (line, *_) = dp.plot_states(trace, "y", "level", thin=400, model=model).lines
    assert np.isfinite(line.get_ydata()).all()
    plt.close("all")


JUMP_TIMES, JUMP_Y = np.array([0.0, 0.1, 6.0, 6.3, 9.0]), np.array([0.1, 1.2, 2.0, 0.7, 1.5])
GAPS, PATTERNS = np.r_[1, np.diff(JUMP_TIMES)], np.array([*itertools.product([0, 1], repeat=5)])


def jump_model(finite, p=0.2, y=None):
    """A smooth trend with jumps of variance 4. The urn's clusters all have nearly that law."""
    with pm.Model() as model:
        p = p() if callable(p) else p
        base = dp.NormalInverseWishart(kappa=1e7, nu=1e7, scale=4e7)
        jumps = dp.DPMixture("jumps", 1.0, base, p)
        if finite:
            jumps = dp.GaussianMixture("jumps", [p, 1 - p], 0, [4.0, 0.0])
        y = pd.Series(JUMP_Y, JUMP_TIMES) if y is None else y
        trend = dp.Trend([jumps, dp.Gaussian(0.05)], **KNOWN)
        dp.StateSpace("y", trend, dp.Gaussian(NOISE), observed=y, time_unit=1)
    return model


def enumerated(p=0.2, y=JUMP_Y):
    """The log prior and the log-likelihood of each of the `PATTERNS` of jumps."""
    mean, cov = Dense(SLOPE, np.diag([0, 0.05**2]), [1, 0]).moments(JUMP_TIMES)
    quiet, after = np.power.outer(1 - np.asarray(p), GAPS)[..., None, :], np.tri(5)
    logliks = [logpdf(y, mean, cov + 4 * after * on @ after.T) for on in PATTERNS]
    return np.log(np.where(PATTERNS, 1 - quiet, quiet)).sum(axis=-1), np.array(logliks)


def is_jump(labels, finite):
    return labels == 0 if finite else labels >= 0


def test_the_labels_logp_and_the_scores_are_the_enumerated_ones():
    model, (priors, logliks) = jump_model(True), enumerated()
    joint = model.compile_logp(mode=PLAIN)
    found = [joint({"jumps_labels": (1 - on).astype(np.int8)}) for on in PATTERNS]
    np.testing.assert_allclose(found, priors + logliks)
    trace = fixed_trace(model, jumps_labels=np.ones(5))
    for options in ({}, {"observed": pd.Series(JUMP_Y, JUMP_TIMES + 50)}):
        scores = dp.one_step_ahead(trace, "y", model=model, **options).log_score
        assert scores.sum() == pytest.approx(special.logsumexp(priors + logliks))
    without = enumerated(y=np.where(np.arange(5) == 2, np.nan, JUMP_Y))[1]
    left_out = np.diff([special.logsumexp((priors + x)[[0, 4]]) for x in (without, logliks)])
    pointwise = dp.log_likelihood(as_idata(trace), "y", model=model).log_likelihood["y"]
    assert pointwise[0, 0, 2] == pytest.approx(left_out[0])


def test_the_urns_logp_is_that_of_the_jumps_times_that_of_their_partition():
    model, labels = jump_model(False), np.array([-1, 0, 0, -1, 1], np.int8)
    found = logp_at(model, {"jumps_labels": labels}, [model["jumps_labels"]])
    assert found == pytest.approx(enumerated()[0][0b01101] + np.log(1 / 6))


@pytest.mark.parametrize("finite", [True, pytest.param(False, marks=pytest.mark.validate)])
def test_prior_and_future_jumps_grow_likelier_with_the_gap(finite):
    def assert_shares(jumps, gaps):
        chance = 1 - 0.8**gaps
        errors = np.sqrt(chance * (1 - chance) / len(jumps))
        assert np.all(np.abs(jumps.mean(axis=0) - chance) < 4 * errors)

    model = jump_model(finite)
    labels = pm.draw(model["jumps_labels"], 1000, random_seed=1, mode=PLAIN)
    assert_shares(is_jump(labels, finite), GAPS)
    with pm.Model() as model:
        jumps = dp.DPMixture("jumps", 1.0, p_active=0.2)
        jumps = dp.GaussianMixture("jumps", [0.2, 0.8], 0, [4.0, 0.0]) if finite else jumps
        y = pd.Series(JUMP_Y, JUMP_TIMES)
        dp.StateSpace("y", dp.Level(jumps), dp.Gaussian(NOISE), observed=y, time_unit=1)
    trace = fixed_trace(model, 500, **model.initial_point())
    future = dp.forecast(trace, "y", [10, 10.2, 20], model=model, random_seed=1)
    assert_shares(np.abs(np.diff(future.signal.values[0])) > 1e-9, np.array([0.2, 9.8]))


def errors_of(jumps, exact, batches=40):
    """The errors of the shares of jumps in a chain (draws, T), in standard errors."""
    means = jumps.reshape(batches, -1, jumps.shape[1]).mean(axis=1)
    return np.abs(means.mean(axis=0) - exact) / (means.std(axis=0, ddof=1) / np.sqrt(batches))


@pytest.mark.parametrize("finite", [pytest.param(True, marks=pytest.mark.validate), False])
def test_the_moves_match_enumeration_and_need_the_quiet_odds(finite):
    model, exact = jump_model(finite), special.softmax(sum(enumerated())) @ PATTERNS
    at_point = ModelEvaluator(model, model["y"])(model.initial_point())
    rng, (mixture,) = np.random.default_rng(1), at_point.mixtures

    def worst_error(mixture):
        jumps = []
        for _ in range(4100):
            update_mixtures(at_point.model, at_point.y, [mixture], every_move(1), rng)
            jumps.append(is_jump(mixture.labels, finite))
        return errors_of(np.array(jumps[100:]), exact).max()

    assert worst_error(mixture) < 4
    assert worst_error(mixture._replace(quiet_odds=np.zeros(0))) > 10


@pytest.mark.validate
@pytest.mark.parametrize(("finite", "sample"), [(False, dp.sample), (True, pm.sample)])
def test_sampling_a_panel_with_an_unknown_rate_matches_enumeration(finite, sample):
    members = {shift: pd.Series(JUMP_Y, JUMP_TIMES + shift) for shift in (0, 0.05)}
    model = jump_model(finite, lambda: pm.Beta("p", 2, 5), dp.Panel(members, irregular=True))
    grid = np.linspace(0, 1, 401)[1:-1]
    joint = np.exp(sum(enumerated(grid)))
    posterior = stats.beta(2, 5).pdf(grid) * joint.sum(axis=1) ** 2
    posterior /= posterior.sum()
    exact = posterior @ (joint / joint.sum(axis=1, keepdims=True)) @ PATTERNS
    idata = sample(4000, tune=500, chains=1, model=model, random_seed=1, progressbar=False)
    jumps = is_jump(idata.posterior["jumps_labels"].values[0, :, 1, 1::2], finite)
    draws = np.column_stack([jumps, idata.posterior["p"].values[0]])
    assert errors_of(draws, np.r_[exact, posterior @ grid]).max() < 4
    probability = dp.jump_probability(idata, "jumps", thin=1 + 9 * finite, model=model)
    np.testing.assert_allclose(probability.sel(member=0.05).dropna("time"), exact, atol=0.1)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (dp.Seasonal(7), "Seasonal 'seasonal' has no continuous-time version. Give it `harmonics`"),
        (dp.Seasonal(4, harmonics=2), "fewer than half"),
        (dp.Autoregressive([0.5, 0.2]), "Autoregressive 'autoregressive' has no"),
        (dp.Autoregressive(-0.5), "0 or more"),
        (dp.Convolution([1, 2], name="echo"), "Convolution 'echo' has no"),
        (dp.LinearSystem(1, 1, None), "LinearSystem 'system' has no"),
        (dp.Seasonal(7, dp.Gaussian(cov=np.eye(4) + 1), harmonics=2), "independent noises"),
        (dp.Level(dp.GaussianMixture("m", [0.5, 0.4, 0.1], 0, [0, 0, 1])), "Merge them"),
    ],
)
def test_what_has_no_continuous_version_is_refused(system, message):
    with pytest.raises(ValueError, match=message):
        build(system, pd.Series(Y, TIMES))


def test_units_and_times_that_do_not_fit_are_refused():
    y, level = pd.Series(Y, dated(TIMES)), dp.Level(dp.Gaussian(1.0))
    for unit in ("1MS", "month", "5", "-1D", 0, np.nan, pd.offsets.MonthEnd()):
        with pytest.raises(ValueError, match="`time_unit` must be"):
            build(level, y, unit)
    assert logp(build(level, y, "D")) == logp(build(level, y, pd.offsets.Hour(24)))
    refused = [
        (y, 1, "needs numbers"),
        (Y, 1, "has none"),
        (y.to_period("min"), "1D", "to_timestamp"),
        (pd.Series(Y, TIMES.round()), 1, "duplicated"),
        (y, None, "`time_unit`"),
        (dp.Panel([y], irregular=True), None, "needs a StateSpace with a `time_unit`"),
        (dp.Panel([pd.Series(Y)]), 1, "irregular=True"),
    ]
    for data, unit, message in refused:
        with pytest.raises(ValueError, match=message):
            build(level, data, unit)
    with pm.Model(coords={"day": TIMES}), pytest.raises(ValueError, match=r"cannot be a pm\.Data"):
        data = pm.Data("data", np.nan_to_num(Y), dims="day")
        dp.StateSpace("y", level, dp.Gaussian(1.0), observed=data, time_unit=1)
    with pytest.raises(ValueError, match="GridFilter takes evenly spaced"):
        dp.GridFilter(build(lambda: dp.Level(dp.Gaussian(pm.HalfNormal("s"))), y, "1D"))
    with pytest.warns(UserWarning, match="'m' is always on"):
        build(dp.Level(dp.DPMixture("m")), y, "1D")


def test_times_can_come_from_dims_or_steps():
    system, dense = CASES["level"]
    with pm.Model(coords={"day": TIMES[::-1]}) as model:
        options = {"obs_noise": dp.Gaussian(NOISE), "time_unit": 1}
        dp.StateSpace("y", system, observed=Y[::-1], dims="day", **options)
        free = dp.StateSpace("free", system, steps=pd.Index(TIMES), **options)
    expected = logpdf(Y, *dense.moments(TIMES))
    assert logp(model) == pytest.approx(expected)
    assert logp_at(model, {"free": Y}, [free]) == pytest.approx(expected)
