"""Functions on the results of switching models, against exact answers."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal, stats

import pymc_dpssm as dp
from benchmarks import plants
from pymc_dpssm.steps.closing_checks import noise_disagreements
from tests.support.helpers import PLAIN, as_idata, fixed_trace, sample
from tests.support.tiny_switching import TINY, U

pytestmark = pytest.mark.pymc
Z, BOX = np.array([0, 1, 0, 0, 1, 0]), TINY["correlated noise"]


def box_trace(draws=1):
    return (model := BOX.build()), fixed_trace(model, draws, **BOX.point(Z))


def test_a_black_box_is_smoothed_in_the_papers_terms():
    model, trace = box_trace(1500)
    smoothed = dp.smooth(trace.isel(draw=[0]), "y", model=model).squeeze()
    paths = dp.sample_states(trace, "y", model=model, random_seed=0).squeeze()
    for name, out in {
        "state": lambda maps: maps["x"],
        "signal": lambda maps: maps["y"] - maps["e"],
        "obs_noise": lambda maps: maps["e"],
        "state_noise": lambda maps: maps["v"],
    }.items():
        mean, sd = BOX.posterior(Z, out)
        assert_allclose(smoothed[f"{name}_mean"], mean, atol=1e-9)
        assert_allclose(smoothed.get(f"{name}_sd", sd), sd, atol=1e-9)
        assert np.abs((paths[name].mean("draw") - mean) / sd).max() < 4 / 1500**0.5
        assert np.abs(paths[name].std("draw") / sd - 1).max() < 4 / 3000**0.5


def test_results_ignore_a_black_boxs_numbering_and_basis():
    model, trace = box_trace()
    turn = np.array([1, -2.0])
    other = BOX.point(1 - Z) | {
        "y_Gamma": (turn[:, None] * BOX.Gamma / turn[::-1])[::-1],
        "y_Pi": (np.outer(turn, turn) * BOX.Pi)[::-1],
        "y_P": BOX.P[::-1, ::-1],
    }
    both = xr.concat([trace, fixed_trace(model, **other).assign_coords(chain=[1])], "chain")
    before = both.copy(deep=True)
    with model:
        relabelled = dp.relabel(as_idata(both), "y").posterior
        assert_allclose(relabelled["y_P"][1, 0], BOX.P)
        assert_allclose(relabelled["y_Pi"][1, 0, :, 0, 0], BOX.Pi[:, 0, 0])
        assert_allclose(dp.regime_probability(both, "y"), np.eye(2)[Z])
        assert_allclose(*dp.frequency_response(both, "y").response)
        assert_allclose(*dp.poles(both, "y"))
        pooled, single = (dp.smooth(draws, "y").state_mean[1:, 0] for draws in (both, trace))
    assert np.corrcoef(pooled, single)[0, 1] > 0.99  # unaligned, the two would pull apart
    assert both.identical(before)


def test_relabelling_a_switching_model_needs_its_axes():
    with pm.Model() as model:
        regime, means = dp.MarkovChain("z", np.ones((3, 3)) / 3, steps=6), pm.Normal("mu", shape=3)
        noises = [dp.Gaussian(1, mean=means[k]) for k in range(3)]
        dp.SwitchingStateSpace("y", regime, dp.Level(None, 0, 0), noises, observed=U[:, 0])
        path, turn = np.array([0, 0, 0, 1, 1, 2]), np.array([1, 2, 0])
        draws = [
            fixed_trace(model, z=turn[path], mu=[7, 5, 6]),
            fixed_trace(model, z=path, mu=[5, 6, 7]),
        ]
        relabelled = dp.relabel(trace := xr.concat(draws, "draw"), "z", {"mu": 0})
        assert relabelled["mu"][0].values.tolist() == [[5, 6, 7]] * 2
        assert (relabelled["z"] == path).all()
        with pytest.raises(TypeError, match="`axes` must map"):
            dp.relabel(trace, "y")
        with pytest.raises(ValueError, match=r"changes the fit.*\['mu'\]"):
            dp.relabel(trace, "y", {})


def test_responses_and_poles_match_scipy():
    rng, angles = np.random.default_rng(0), np.array([0.1, 1, 3])
    gains = 0.4 * rng.normal(size=(2, 5, 5))
    with pm.Model() as model:
        inputs = pd.DataFrame(rng.normal(size=(6, 2)), columns=["pump", "valve"])
        dp.JumpMarkovSystem("y", 2, 3, inputs, rng.normal(size=(6, 2)))
        point = BOX.point(Z) | {"y_Gamma": gains, "y_Pi": [np.eye(5)] * 2}
        trace = fixed_trace(model, **point)
        bode, rise = dp.frequency_response(trace, "y", angles), dp.step_response(trace, "y", 11)
        poles = dp.poles(trace, "y").squeeze()
    A, B, C, D = gains[1, 2:, :3], gains[1, 2:, 3:], gains[1, :2, :3], gains[1, :2, 3:]
    top, bottom = signal.ss2tf(A, B, C, D, input=1)
    exact, channel = (
        signal.freqz(top[0], bottom, angles)[1],
        {"regime": 1, "series": 0, "input": "valve"},
    )
    assert_allclose(bode.response.sel(channel).squeeze(), exact)
    assert_allclose(
        bode.magnitude_band.sel(channel)[1] * np.exp(1j * bode.phase_band.sel(channel)[1]), exact
    )
    assert_allclose(
        rise.response.sel(channel).squeeze(), signal.lfilter(top[0], bottom, np.ones(11))
    )
    assert_allclose(np.poly(poles[1]), bottom)


@pytest.mark.parametrize(
    ("transitions", "transition_matrix", "radius"),
    [
        ([[[1.2]], [[0.1]]], [[0.5, 0.5]] * 2, (1.44 + 0.01) / 2),
        ([[[0, 2], [0, 0]], [[0, 0], [2, 0]]], [[0.1, 0.9], [0.9, 0.1]], 3.6),
    ],
    ids=["stable with an unstable regime", "unstable with stable regimes"],
)
def test_mean_square_stability(transitions, transition_matrix, radius):
    with pm.Model() as model:
        systems = [dp.LinearSystem(A, np.ones(len(A)), dp.Gaussian(1)) for A in transitions]
        dp.SwitchingStateSpace(
            "y", dp.MarkovChain("z", transition_matrix, steps=6), systems, None, observed=U
        )
        result = dp.mean_square_stability(fixed_trace(model, z=Z), "y")
    assert result.spectral_radius.item() == pytest.approx(radius)
    assert result.probability == (radius < 1)


def test_forecasts_follow_the_chain_and_the_new_input():
    model, trace = box_trace(2000)
    future = dp.forecast(trace, "y", 2, [3.0, 0], model=model, random_seed=0).squeeze()
    state = BOX.posterior(Z, lambda maps: BOX.Gamma[0, 1, 0] * maps["x"] + maps["v"])[0][-1]
    state += BOX.Gamma[0, 1, 1] * U[-1, 0]
    draws = np.column_stack([future.regime, future.observed[:, 0]])
    exact = [BOX.P[0, 1], (BOX.P @ BOX.P)[0, 1], BOX.P[0] @ BOX.Gamma[:, 0] @ [state, 3]]
    assert np.abs(stats.ttest_1samp(draws, exact).statistic).max() < 4
    assert future["time"].values.tolist() == [6, 7]


def test_a_simulation_starts_at_rest_and_can_hold_a_regime():
    model, trace = box_trace(1000)
    with model:
        inputs = pd.Series(1.0, pd.date_range("2020-01-01", periods=4))
        runs = dp.simulate(trace, "y", inputs, regime=1, random_seed=0).squeeze()
        exact = dp.step_response(trace.isel(draw=[0]), "y", 4).response[0, 0, 1]
    assert (runs.regime == 1).all()
    assert runs.indexes["time"].equals(inputs.index)
    assert (
        np.abs(stats.ttest_1samp(runs.observed.values, exact.values.reshape(1, 4)).statistic).max()
        < 4
    )
    assert runs.observed[:, 0].std() == pytest.approx(1, abs=4 / 2000**0.5)


@pytest.mark.parametrize("name", ["one state", "three regimes, two series"])
def test_scores_sum_the_regimes_out(name):
    tiny = TINY[name]
    model, z = tiny.build(), tiny.paths()[np.argmax(tiny.exact_posterior())]
    trace = fixed_trace(model, **tiny.point(z))
    scores = dp.one_step_ahead(trace, "y", components=81, model=model).log_score
    total = np.logaddexp.reduce
    assert scores.sum() == pytest.approx(total([tiny.log_joint(z, tiny.y) for z in tiny.paths()]))
    record = {"observed": -tiny.y, "inputs": tiny.u, "components": 81, "model": model}
    held_out = dp.one_step_ahead(fixed_trace(model, **tiny.point(z)), "y", **record).log_score
    assert held_out.sum() == pytest.approx(
        total([tiny.log_joint(z, -tiny.y) for z in tiny.paths()])
    )
    found = dp.log_likelihood(as_idata(trace), "y", model=model).log_likelihood["y"][0, 0]
    for t in found["time"].values:
        others = [np.where(np.arange(tiny.n_times) == t, k, z) for k in range(len(tiny.P))]
        without = np.where(np.arange(tiny.n_times)[:, None] == t, np.nan, tiny.y)
        whole, rest = (total([tiny.log_joint(z, y) for z in others]) for y in (tiny.y, without))
        assert found.sel(time=t).item() == pytest.approx(whole - rest)


def test_a_switching_regression_is_forecast_with_its_future_regressors():
    with pm.Model() as model:
        systems = [
            dp.Regression(U, None, 2.0, 0) + dp.LinearSystem(0, 1, dp.Gaussian(0, mean=m))
            for m in (0, 5)
        ]
        regime = dp.MarkovChain("z", [[0, 1], [1, 0]], steps=6)
        dp.SwitchingStateSpace("y", regime, systems, dp.Gaussian(1), observed=U[:, 0])
        future = dp.forecast(fixed_trace(model, z=[0, 1] * 3), "y", 3, [1.0, 2, 3])
    assert_allclose(future.signal[0, 0], [2, 9, 6])


def test_a_sticky_forecast_stays_among_the_used_regimes():
    with pm.Model() as model:
        dp.JumpMarkovSystem("y", dp.StickyDP(max_regimes=3), 1, U, BOX.y)
        point = {"y_P": np.ones((3, 3)) / 3, "y_weights": np.ones(3) / 3, "y_regime": Z}
        gains, covs = [*BOX.Gamma, np.full((2, 2), 50)], [*BOX.Pi, np.eye(2)]
        trace = fixed_trace(model, y_Gamma=gains, y_Pi=covs, **point)
        assert set(dp.forecast(trace, "y", 60, np.ones(60), random_seed=0).regime.values.flat) == {
            0,
            1,
        }
        assert dp.mean_square_stability(trace, "y").spectral_radius == pytest.approx(0.365)


@pytest.mark.validate
def test_known_regimes_and_hyperpriors_do_not_spoil_the_start():
    u, y, regime = plants.run(plants.example_1(), 300, 0)
    with pm.Model() as model:
        dp.JumpMarkovSystem("s", 2, 1, u, y, dp.JumpMarkovPrior(pm.Normal("mu", 0, 0.1)))
    known = pm.observe(model, {"s_regime": (1 - regime).astype("int8")})
    for variant, truth in ((model, [-0.8935, 1.7449]), (known, [1.7449, -0.8935])):
        gains = dp.diagnostics(sample(variant, 10, tune=5), "s", model=variant)["s_D"]
        assert np.abs(gains.values.reshape(-1, 2) - truth).max() < 0.1


def test_a_plant_is_identified_from_a_cold_start_and_saved(identified, tmp_path):
    model, idata, regime = identified
    with model:
        shares = dp.regime_probability(idata, "plant")
        assert (shares.argmax("regime") == regime).mean() > 0.95
        summaries = dp.diagnostics(idata, "plant")
        assert_allclose(
            summaries["plant_D"].mean(("chain", "draw")).squeeze(), [-0.8935, 1.7449], atol=0.08
        )
        assert az.rhat(summaries)["plant_D"].max() < 1.1
        idata.to_netcdf(tmp_path / "fit.nc")
        opened = az.from_netcdf(tmp_path / "fit.nc")
        first, second = (
            dp.forecast(trace, "plant", 2, [1, 0], thin=10, random_seed=0)
            for trace in (idata, opened)
        )
    assert first.identical(second)
    assert int(opened.sample_stats["dpssm_format"].max()) == 1


@pytest.mark.validate
def test_identification_is_reproducible_and_free_of_units():
    rng = np.random.default_rng(0)
    u, fits = rng.normal(size=150), []
    y = np.where(np.arange(150) < 90, 1, -2) * u + np.roll(u, 1) + 0.1 * rng.normal(size=150)
    y[[3, 50, 51]] = np.nan
    for y_unit, u_unit, cores in [(1, 1, 1), (1, 1, 2), (1e6, 1e-5, 1), (1e-6, 1e3, 1)]:
        with pm.Model() as model:
            dp.JumpMarkovSystem("y", 2, 1, u * u_unit, y * y_unit)
            gains = dp.relabel(sample(model, 100, tune=50, cores=cores), "y").posterior["y_D"]
        fits.append(gains.values.reshape(-1, 2) * u_unit / y_unit)
    assert np.array_equal(fits[0], fits[1])
    for other in fits[2:]:
        assert_allclose(
            other.mean(axis=0), fits[0].mean(axis=0), atol=0.5 * fits[0].std(axis=0).max()
        )


def test_an_unstable_prior_draw_warns_and_the_documented_prior_is_stable():
    def drawn(prior):
        with pm.Model():
            return pm.draw(dp.JumpMarkovSystem("s", 2, 2, u, prior=prior), 20, 0, mode=PLAIN)

    u = np.random.default_rng(0).normal(size=600)
    with pytest.warns(UserWarning, match="JumpMarkovSystem exploded.*JumpMarkovPrior"):
        drawn(None)
    assert np.abs(drawn(dp.JumpMarkovPrior(column_cov=0.4, scale=3, nu=30))).max() < 20


def test_chains_that_disagree_on_r_are_named_but_not_those_that_number_it_otherwise(identified):
    rng = np.random.default_rng(0)
    variances = rng.lognormal([0, 3, 0], [0.1, 0.1, 5], (2, 200, 3))[..., None, None]
    paths = rng.integers(2, size=(2, 200, 30))

    def messages():
        trace = {
            "plant_R": (("chain", "draw", "k", "p", "q"), variances),
            "plant_regime": (("chain", "draw", "time"), paths),
        }
        return noise_disagreements(as_idata(xr.Dataset(trace)), identified[0])

    variances[1] = variances[1][:, [1, 0, 2]]
    variances[1, :, 2] *= 1e9  # no time is in this regime
    assert messages() == []
    variances[1, :, 1] *= 1.5
    assert "disagree on 'plant_R'" in messages()[0]
