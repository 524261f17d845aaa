"""A `MarkovChain` whose `P` varies in time, against enumeration and statsmodels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import pymc_dpssm as dp
from pymc_dpssm.distributions.binding.model_evaluator import ModelEvaluator
from pymc_dpssm.kernels.switching.particle_gibbs import update_regimes
from tests.support.helpers import PLAIN, as_idata, fixed_trace, logp_at
from tests.support.tiny_switching import TINY
from tests.switching.test_trajectory import bind, distance, distance_from

X, UNIT = np.array([0.4, -1.5, 1.2, 0.9, -1.1, 1.6]), dp.Gaussian(1.0)
LEVEL = dp.Level(UNIT, 0, 1)
DAYS = pd.date_range("2024-01-01", periods=6)


def driven(slope, x=X, softmax=special.softmax):
    """A chain that tends to stay, and that x pushes towards regime 1."""
    return softmax(np.array([[1, 0], [0, 0.5]]) + slope * x[:, None, None] * np.array([0, 1]), -1)


def driven_tensor(slope, x=X):
    return driven(slope, x, pt.special.softmax)


def forcing(path):
    """The matrices under which each regime is that of `path`, whatever came before."""
    return np.eye(2)[np.array(path)][..., None, :].repeat(2, axis=-2)


def stationary(P):
    return np.linalg.matrix_power(P, 4096)[0]


def switching(P, y=X, initial=None, **options):
    regime = dp.MarkovChain("z", P, initial, **({"steps": y} | options))
    return dp.SwitchingStateSpace("y", regime, LEVEL, [UNIT, dp.Gaussian(2.0)], observed=y)


THREE = TINY["three regimes, two series"]
VARYING = {
    "two regimes": replace(TINY["singular state noise"], P=driven(1.5)),
    "zeros that move": replace(THREE, P=np.array([np.roll(THREE.P, t, 1) for t in range(4)])),
}


def shifted(at_point, by):
    """A sampler's model with a fault: each matrix governs the step into another time."""
    m = at_point.model.regimes
    rows = at_point.chain.log_transition_matrix.reshape(-1, m + 1, m)
    rows = np.roll(rows, by, 0).reshape(-1, m)
    return at_point._replace(chain=at_point.chain._replace(log_transition_matrix=rows))


@pytest.mark.parametrize("name", VARYING)
def test_the_logp_and_the_prior_draws_follow_the_matrix_of_the_time_stepped_into(name):
    tiny, path = VARYING[name], pt.lvector()
    chain = dp.MarkovChain.dist(tiny.P, tiny.initial, steps=tiny.n_times)
    logp = pm.compile([path], pm.logp(chain, path), mode=PLAIN)
    prior = np.array([tiny.prior(z) for z in tiny.paths()])
    assert_allclose(np.exp([logp(z) for z in tiny.paths()]), prior, rtol=1e-12)
    assert logp(np.full(tiny.n_times, 3)) == logp(np.full(tiny.n_times, -1)) == -np.inf
    draws = pm.draw(chain, 4000, random_seed=0, mode=PLAIN)
    ones = tiny.paths() == 1
    shares = prior @ ones
    assert (
        abs((draws == 1).mean(axis=0) - shares) <= 4 * (shares * (1 - shares) / 4000) ** 0.5
    ).all()


@pytest.mark.pymc
def test_the_gradient_includes_the_stationary_law_of_the_first_matrix():
    z = np.array([1, 0, 0, 1, 1, 0])

    def exact(slope):
        P = driven(slope)
        return np.log(replace(VARYING["two regimes"], P=P, initial=stationary(P[0])).prior(z))

    with pm.Model() as model:
        dp.MarkovChain("z", driven_tensor(pm.Flat("slope")), observed=z)
    assert logp_at(model, {"slope": 0.7}) == pytest.approx(exact(0.7))
    gradient = model.compile_dlogp(mode=PLAIN)({"slope": 0.7})
    assert gradient == pytest.approx((exact(0.7001) - exact(0.6999)) / 2e-4, rel=1e-6)


def test_a_chain_starts_on_a_possible_path_and_takes_its_length_from_p():
    path, panel = [0, 1, 1, 0, 1, 0], dp.Panel([X, X[:4]])
    with pm.Model() as model:
        dp.MarkovChain("z", forcing(path))
        dp.MarkovChain("each", dp.per_member(forcing([path, path[::-1]])), [1, 0], panel)
    start = model.initial_point()
    assert start["z"].tolist()[1:] == path[1:]
    assert start["each"].tolist() == [path, [0, 1, 0, 1, -1, -1]]
    assert logp_at(model, {}) == pytest.approx(np.log(0.5))  # the first matrix is reducible


@pytest.mark.parametrize("draws", [60_000, pytest.param(600_000, marks=pytest.mark.validate)])
@pytest.mark.parametrize("name", VARYING)
def test_paths_match_the_enumerated_posterior(name, draws):
    # Independent draws over 64 even cells would give 3.2 / sqrt(draws).
    print(found := distance(VARYING[name], 2, draws))
    assert found < 0.02 * (60_000 / draws) ** 0.5


@pytest.mark.parametrize("by", [-1, 1])
def test_matrices_that_are_one_time_off_are_caught(by):
    tiny = VARYING["two regimes"]
    print(found := distance_from(tiny.exact_posterior(), shifted(bind(tiny), by), 2, 10_000))
    assert found > 0.1


@pytest.mark.parametrize(("by", "keeps_the_prior"), [(0, True), (1, False)])
def test_alternating_data_and_paths_keeps_the_prior_unless_broken(by, keeps_the_prior):
    tiny, rng = VARYING["two regimes"], np.random.default_rng(0)
    (model, _, _, _, chain, _), paths, visited = shifted(bind(tiny), by), tiny.paths(), []
    laws = [
        (to["y"] @ mean, np.linalg.cholesky(to["y"] @ cov @ to["y"].T))
        for mean, cov, to in (tiny.dense(z).maps() for z in paths)
    ]
    for _ in range(20_000):
        visited.append(cell := np.ravel_multi_index(model.regime, [2] * 6))
        y = laws[cell][0] + laws[cell][1] @ rng.normal(size=6)
        update_regimes(model, y[:, None], chain, 2, rng)
    features = np.hstack([paths, paths[:, 1:] * paths[:, :-1]])
    batches, prior = features[visited].reshape(50, -1, 11).mean(axis=1), [*map(tiny.prior, paths)]
    print(worst := np.abs(stats.ttest_1samp(batches, prior @ features).statistic).max())
    assert (worst < 4) == keeps_the_prior


@pytest.mark.validate
@pytest.mark.parametrize("sample", [dp.sample, pm.sample], ids=["dp", "pm"])
def test_whole_runs_find_the_enumerated_posterior_of_the_slope_and_the_path(sample):
    tiny = TINY["no observation noise"]
    with pm.Model():
        regime = dp.MarkovChain("z", driven_tensor(pm.Normal("slope", 1, 1)))
        dp.SwitchingStateSpace("y", regime, *tiny.systems_and_noises(), tiny.u, tiny.y)
        dp.MarkovChain("alone", driven(-2), [0.5, 0.5])
        options = {"tune": 200, "chains": 1, "random_seed": 1, "progressbar": False}
        posterior = sample(4000, **options).posterior
    slopes, paths = np.linspace(-5, 7, 61), tiny.paths()
    laws = [replace(tiny, P=P, initial=stationary(P[0])) for P in map(driven, slopes)]
    joint = np.array([[law.prior(z) for z in paths] for law in laws])
    joint *= np.outer(stats.norm.pdf(slopes, 1), np.exp([tiny.logp(z, tiny.y) for z in paths]))
    joint /= joint.sum()
    alone = replace(tiny, P=driven(-2), initial=[0.5, 0.5])
    exact = np.hstack(
        [slopes @ joint.sum(axis=1), joint.sum(axis=0) @ paths, [*map(alone.prior, paths)] @ paths]
    )
    draws = np.column_stack([posterior[name].values[0] for name in ("slope", "z", "alone")])
    batches = draws.reshape(40, 100, -1).mean(axis=1)
    assert np.abs(stats.ttest_1samp(batches, exact).statistic).max() < 4


def test_each_member_of_a_panel_takes_its_own_matrices_at_its_own_times():
    tiny, own = TINY["one state"], [driven(1.5), driven(-2)]
    members = [
        replace(tiny, n_times=len(P), P=P, initial=stationary(P[0]), B=None)
        for P in (own[0][:4], own[1][3:5])
    ]
    panel = dp.Panel([pd.Series(members[0].y[:, 0]), pd.Series(members[1].y[:, 0], [3, 4])])
    with pm.Model() as model:
        P = driven_tensor(dp.per_member([1.5, -2]), X[:5])
        regime = dp.MarkovChain("z", P, steps=panel)
        dp.SwitchingStateSpace("y", regime, *members[0].systems_and_noises(), X[:5], panel)
    z = np.array([[1, 0, 1, 1, -1], [-1, -1, -1, 0, 1]], "int8")
    prior = members[0].prior(z[0, :4]) * members[1].prior(z[1, 3:])
    assert logp_at(model, {"z": z}, [regime]) == pytest.approx(np.log(prior))
    exact = np.outer(*(member.exact_posterior() for member in members)).ravel()
    assert distance_from(exact, ModelEvaluator(model, model["y"])({"z": z}), 2, 60_000) < 0.02


def test_scores_and_regime_probabilities_match_statsmodels():
    rng, m, n_times = np.random.default_rng(0), 3, 80
    means, variances = np.array([-1.0, 0.5, 2]), np.array([0.5, 1, 2])
    y = rng.normal(means[rng.integers(m, size=n_times)])
    drivers = np.column_stack([np.ones(n_times), rng.normal(size=n_times), np.append(0, y[:-1])])
    coefs = rng.normal(0, 0.7, (m, m - 1, 3))  # from, to (the last has zeros), driver
    theirs = MarkovRegression(y, m, exog_tvtp=drivers, switching_variance=True)
    params = np.append(np.zeros(coefs.size), [means, variances])
    for i in range(m):
        params[theirs.parameters[i, "regime_transition"]] = coefs[i].ravel()
    reference = theirs.smooth(params)
    P = special.softmax(
        np.pad(np.einsum("ijk,tk->tij", coefs, drivers), [(0, 0), (0, 0), (0, 1)]), 2
    )
    with pm.Model() as model:
        noises = [dp.Gaussian(cov=v, mean=mean) for mean, v in zip(means, variances, strict=True)]
        nothing = dp.LinearSystem([[0]], [0], UNIT, initial_cov=1)
        dp.SwitchingStateSpace("y", dp.MarkovChain("z", P), nothing, noises, observed=y)
        z = fixed_trace(model, z=np.zeros(n_times))
        # Without a state, a history matters only through its last regime.
        scores = dp.one_step_ahead(z, "y", observed=y[:6], P=P[:6], components=m**6).log_score
        assert_allclose(scores, reference.llf_obs[:6], rtol=1e-10)
        idata = dp.sample(10_000, tune=10, chains=1, random_seed=1, progressbar=False)
        found = dp.regime_probability(idata, "y").values
    exact = reference.smoothed_marginal_probabilities
    batches = (idata.posterior["z"].values[0, :, :, None] == np.arange(m)).reshape(
        50, -1, n_times, m
    )
    errors = np.maximum(stats.sem(batches.mean(axis=1)), np.sqrt(exact * (1 - exact) / 10_000))
    print("largest gap", abs(found - exact).max())
    assert (abs(found - exact) < 4.5 * errors + 1e-4).all()  # 240 cells, and one draw's worth


@pytest.mark.parametrize("name", VARYING)
def test_scores_match_enumeration(name):
    tiny = VARYING[name]
    model, z = tiny.build(), tiny.paths()[np.argmax(tiny.exact_posterior())]
    trace = fixed_trace(model, z=z)
    scores = dp.one_step_ahead(trace, "y", components=81, model=model).log_score
    evidence = special.logsumexp([tiny.log_joint(path, tiny.y) for path in tiny.paths()])
    assert float(scores.sum()) == pytest.approx(evidence, rel=1e-9)
    exact, times = [], np.arange(tiny.n_times)
    for t in np.flatnonzero(~np.isnan(tiny.y).all(axis=1)):
        others = [np.where(times == t, k, z) for k in range(tiny.m)]
        whole, without = (
            special.logsumexp([tiny.log_joint(path, y) for path in others])
            for y in (tiny.y, np.where(times[:, None] == t, np.nan, tiny.y))
        )
        exact.append(whole - without)
    found = dp.log_likelihood(as_idata(trace), "y", model=model).log_likelihood["y"]
    assert_allclose(found[0, 0], exact, rtol=1e-8)


def test_a_forecast_takes_future_matrices_as_numbers_or_by_draw_or_from_the_model():
    with pm.Model() as model:
        slope = pm.Normal("slope")
        switching(driven_tensor(slope), pd.Series(X, DAYS))
        trace = fixed_trace(model, 2, z=np.zeros(6), slope=0)
        trace["slope"] = ("chain", "draw"), [[500.0, -500.0]]

        def regimes(steps, **options):
            return (
                dp.forecast(trace, "y", steps, random_seed=0, **options).regime[0].values.tolist()
            )

        assert regimes(3, P=forcing([1, 0, 1])) == [[1, 0, 1]] * 2
        assert regimes(3, P=[[0, 1], [1, 0]]) == [[1, 0, 1]] * 2
        assert regimes(3, P=driven_tensor(slope, np.array([1, 1, -1]))) == [[1, 1, 0], [0, 0, 1]]
        assert regimes(3, origin=2) == [[1, 0, 1], [0, 1, 0]]
        assert regimes(2, origin=2, P=forcing([0, 0])) == [[0, 0]] * 2
        dated = xr.DataArray(
            forcing([0, 0, 1, 1]), {"day": DAYS[-1] + (DAYS - DAYS[0])[3::-1]}, ("day", "i", "j")
        )
        assert regimes(3, P=dated) == [[1, 0, 0]] * 2
        held = dp.simulate(trace, "y", steps=2, regime=1).regime
        assert (held == 1).all()


@pytest.mark.parametrize("initial", [None, [0.9, 0.1]])
def test_a_new_record_starts_as_a_model_built_on_it_would(initial):
    y, x = np.array([2.5, -1, 0.3, 4]), np.array([-2, 1, 0.5, -1])
    with pm.Model() as fitted:
        switching(driven_tensor(pm.Normal("slope")), initial=initial, steps=None)
    with pm.Model() as rebuilt:
        switching(driven(1.2, x), y, initial, steps=None)
    trace, P = fixed_trace(fitted, z=np.zeros(6), slope=1.2), driven_tensor(fitted["slope"], x)
    assert_allclose(
        dp.one_step_ahead(trace, "y", observed=y, P=P, model=fitted).log_score,
        dp.one_step_ahead(fixed_trace(rebuilt, z=np.zeros(4)), "y", model=rebuilt).log_score,
    )
    many = fixed_trace(fitted, 400, z=np.zeros(6), slope=1.2)
    runs = dp.simulate(many, "y", steps=4, P=P, model=fitted, random_seed=0).regime.values[0]
    law = stationary(driven(1.2, x)[0]) if initial is None else np.array(initial)
    for t, P in enumerate(driven(1.2, x)):
        law = law @ P if t else law
        assert abs(runs[:, t].mean() - law[1]) < 4 * (law.prod() / 400) ** 0.5


def test_a_panels_future_matrices_follow_each_members_steps_and_name():
    panel = dp.Panel({"a": X, "b": X[:4]})
    with pm.Model(coords=panel.coords) as model:
        slope = dp.per_member(pm.Normal("slope", dims="member"))
        switching(driven_tensor(slope), panel, [0.5, 0.5])
        trace = fixed_trace(model, z=[[0] * 6, [0] * 4 + [-1] * 2], slope=[500, -500])
        P = driven_tensor(slope, np.array([1, 1, -1]))
        future = dp.forecast(trace, "y", 3, P=P).regime[0, 0]
        assert future.values.tolist() == [[-1, -1, 1, 1, 0], [0, 0, 1, -1, -1]]
        records = {"a": X[:3], "b": X[3:]}
        both, alone = (
            dp.one_step_ahead(trace, "y", observed=dp.Panel({k: records[k] for k in keys}), P=P)
            for keys in ("ab", "b")
        )
        assert_allclose(alone.log_score.sel(member="b"), both.log_score.sel(member="b"))
        with pytest.raises(ValueError, match="new member 'c'"):
            dp.one_step_ahead(trace, "y", observed=dp.Panel({"c": X[:3]}), P=P)


def test_a_new_panel_has_each_members_drivers_and_first_law_at_its_own_times():
    def declare(panel, x):
        scores = dp.per_member(x)[:, None, None] * np.array([[1, 0, -1], [0, 2, 1], [-1, 0, 0]])
        P = pt.special.softmax(scores, axis=-1)
        regime = dp.MarkovChain("z", P, steps=panel)
        noises = [dp.Gaussian(sd) for sd in (0.5, 1, 2)]
        dp.SwitchingStateSpace("y", regime, LEVEL, noises, observed=panel)
        return P

    y = dp.Panel({"c": pd.Series(X[:3], DAYS[:3]), "d": pd.Series(X[3:], DAYS[1:4])})
    x = dp.Panel({"c": pd.Series(X[2:5], DAYS[:3]), "d": pd.Series(X[:3], DAYS[1:4])})
    with pm.Model() as rebuilt:
        P = declare(y, x)
        exact = dp.one_step_ahead(fixed_trace(rebuilt, z=rebuilt.initial_point()["z"]), "y")
    with pm.Model() as fitted:
        declare(dp.Panel({"a": X}), X[None])
        found = dp.one_step_ahead(fixed_trace(fitted, z=np.zeros((1, 6))), "y", observed=y, P=P)
    assert_allclose(found.log_score, exact.log_score)
    with pm.Model() as alone:
        declare(dp.Panel({"d": X[3:]}), X[None, :3])
        own = dp.one_step_ahead(fixed_trace(alone, z=np.zeros((1, 3))), "y")
    assert_allclose(found.log_score[1, 1:], own.log_score[0])


def test_matrices_are_sorted_with_the_series_or_found_by_date():
    y, P, z = pd.Series(X, DAYS), driven(1.5), np.array([1, 0, 0, 1, 1, 0], "int8")
    longer = xr.DataArray(
        P[[0, *range(6)]], {"day": DAYS.insert(0, "2023-12-31")}, ("day", "i", "j")
    )
    found = []
    for matrices, series in ((P, y), (P[::-1], y[::-1]), (longer, y[::-1])):
        with pm.Model() as model:
            switching(matrices, series)
        found.append(logp_at(model, {"z": z}))
    assert_array_equal(found, found[0])


def test_the_drivers_follow_set_data_and_a_stale_length_is_refused():
    with pm.Model(coords={"day": range(6)}) as model:
        x = pm.Data("x", X, dims="day")
        chain = dp.MarkovChain("z", driven_tensor(500, x), [1, 0], dims="day")
        stale = dp.MarkovChain("stale", driven(1), dims="day")
        pm.set_data({"x": [-1, 1, -1]}, coords={"day": range(3)})
    assert pm.draw(chain, mode=PLAIN).tolist() == [0, 1, 0]
    with pytest.raises(ValueError, match="one matrix for each time"):
        pm.draw(stale, mode=PLAIN)
    with pytest.raises(ValueError, match="one matrix for each time"):
        logp_at(model, {}, [stale])


def test_renumbering_must_carry_the_matrices_along():
    with pm.Model() as model:
        P, sds = pm.Dirichlet("P", np.ones((6, 2, 2))), pm.HalfNormal("sds", shape=2)
        noises = [dp.Gaussian(sds[k]) for k in (0, 1)]
        dp.SwitchingStateSpace("y", dp.MarkovChain("z", P), LEVEL, noises, observed=X)
        trace = fixed_trace(model, z=[1, 1, 0, 1, 1, 1], P=driven(1.5), sds=[1, 2])
        assert_allclose(
            dp.relabel(trace, "y", {"P": (1, 2), "sds": 0})["P"][0, 0], driven(1.5)[:, ::-1, ::-1]
        )
        with pytest.raises(ValueError, match="changes the fit"):
            dp.relabel(trace, "y", {"sds": 0})


def on_fit(function, *arguments, fitted=None, **options):
    switching(driven(1) if fitted is None else fitted, steps=6)
    return function(fixed_trace(pm.modelcontext(None), z=np.zeros(6)), "y", *arguments, **options)


def forecast_with_a_stray_draw():
    switching(driven(1), steps=6)
    trace = fixed_trace(pm.modelcontext(None), z=np.zeros(6))
    p = pm.Beta("p", 1, 1)
    dp.forecast(trace.assign(p=(("chain", "draw"), [[1.5]])), "y", 2, P=[[p, 1 - p], [0, 1]])


REFUSED = {
    r"shape \(2, 2, 6\), .* \(T, m, m\)": lambda: dp.MarkovChain("z", driven(1).T),
    r"shape \(5, 2, 2\), but must be \(6, 2, 2\), where P\[t\] governs": lambda: dp.MarkovChain(
        "z", driven(1)[1:], steps=6
    ),
    "each member goes in dp.per_member": lambda: switching(driven(1)[:2], dp.Panel([X, X])),
    "columns of `P` sum to one.*swapaxes": lambda: dp.MarkovChain("z", driven(1).swapaxes(1, 2)),
    r"sum to \[2. 2.\] at the time 2024-01-03": lambda: switching(
        driven(1) * (1 + (X == 1.2))[:, None, None], pd.Series(X, DAYS)
    ),
    "NaN at the time 0": lambda: dp.MarkovChain(
        "z", driven_tensor(pm.Normal("slope"), pd.Series(X).shift().values)
    ),
    r"`initial` has shape \(3,\)": lambda: dp.MarkovChain("z", driven(1), np.ones(3) / 3),
    "had to be sorted": lambda: switching(driven(1), pd.Series(X, DAYS[::-1]), steps=6),
    "`P` must be on the same times": lambda: switching(
        driven(1), pd.Series(X, DAYS), steps=pd.Series(X, DAYS.shift(1))
    ),
    "varies in time, but ParticleFilter": lambda: dp.ParticleFilter(LEVEL, UNIT, P=driven(1)),
    "`P` of 'y' must be constant": lambda: on_fit(dp.mean_square_stability),
    r"Pass them as `P`, \(3, 2, 2\).*`origin`": lambda: on_fit(dp.forecast, 3),
    "Pass them as `P`.*Or pass `regime`": lambda: on_fit(dp.simulate, steps=3),
    r"Pass them as `P`, \(6, 2, 2\)": lambda: on_fit(dp.one_step_ahead, observed=X),
    "`P` was given without the `observed`": lambda: on_fit(dp.one_step_ahead, P=driven(1)),
    "`regime` and `P` were both": lambda: on_fit(dp.simulate, steps=6, regime=0, P=driven(1)),
    r"must be \(3, 2, 2\), where": lambda: on_fit(dp.forecast, 3, P=driven(1)),
    "for 2 regimes": lambda: on_fit(dp.forecast, 3, P=np.eye(3)),
    "no MarkovChain whose `P` varies": lambda: on_fit(
        dp.forecast, 3, fitted=np.eye(2), P=np.eye(2)
    ),
    "not the model's": lambda: on_fit(dp.forecast, 6, P=driven_tensor(pm.Normal.dist())),
    r"in \(chain, draw\) \(0, 0\) it is \[\[1.5": forecast_with_a_stray_draw,
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        REFUSED[message]()
