"""`BirthDeathMixture`: its logp, its input, and the functions on its results."""

import time as clock

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_dpssm as dp
from benchmarks.simulated_lineages import adjusted_rand, simulate, span_error
from tests.support.helpers import PLAIN, fixed_trace, logp_at, sample
from tests.support.tiny_birth_death import CASES, NU, TIMES, labellings, together

pytestmark = pytest.mark.pymc


@pytest.mark.parametrize("name", CASES)
def test_the_logp_is_the_joint_density(name):
    case, rng = CASES[name], np.random.default_rng(0)
    (time, y), law = case.data(), stats.invwishart(NU, case.scale)
    order, covs = rng.permutation(6), law.rvs((3, 20), rng).reshape(3, 20, case.d, case.d)
    model = case.model(time[order], y[order])
    logp = model.compile_logp(sum=False, mode=PLAIN)
    for labels in labellings(time)[::9]:
        point_covs = np.array(
            [
                covs[k // 2, len(set(labels[time == time[k]]) & set(range(labels[k])))]
                for k in range(6)
            ]
        )
        expected, used = 0.0, {}
        for members in (np.flatnonzero(labels == k) for k in set(labels)):
            point_covs[members] = (
                point_covs[members[0]] if case.covariance == "lineage" else point_covs[members]
            )
            expected += case.log_lineage(time[members], y[members], point_covs[None, members])[0]
            used |= {cov.tobytes(): law.logpdf(cov) for cov in point_covs[members]}
        found = logp({"c_labels": labels[order].astype("int8"), "c_covs": covs})
        assert_allclose(found, [np.log(case.prior(time, labels)), sum(used.values()), expected])
    assert logp({"c_labels": np.int8([0, 0, 1, 1, 0, 0])[order], "c_covs": covs})[0] == -np.inf


@pytest.mark.parametrize("name", ["plain", "velocity, kept covariances"])
def test_prior_draws_follow_the_logp(name):
    case, time = CASES[name], np.repeat(TIMES[:2], [4, 2])
    model, options = case.model(time, None), np.array(labellings(time))
    exact = np.array([case.prior(time, option) for option in options])
    assert exact.sum() == pytest.approx(1)
    assert np.exp(
        [
            logp_at(model, {"c_labels": option.astype("int8")}, model["c_labels"])
            for option in options[::40]
        ]
    ) == pytest.approx(exact[::40])
    labels, y = pm.draw([model["c_labels"], model["c"]], 1000, random_seed=0, mode=PLAIN)
    assert (
        np.abs(stats.ttest_1samp(together(labels), exact @ together(options)).statistic).max() < 4
    )
    assert stats.kstest(y[:, 0], stats.t(NU, 0.3, (2 * 3 / NU) ** 0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("dynamics", ["constant_velocity", "matrix"])
def test_gradients_match_differences(dynamics):
    with pm.Model() as model:
        a = pm.math.exp(pm.Flat("a", shape=10))
        dp.BirthDeathMixture(
            "c",
            np.repeat(TIMES, 3),
            np.random.default_rng(0).normal(size=(12, 2)),
            alpha=a[0],
            bias=a[1],
            slope=a[2],
            base=dp.NormalInverseWishart(a[3], a[4], 2 + a[5], a[6]),
            dynamics=a[7] * np.triu(np.ones((3, 3))) if dynamics == "matrix" else dynamics,
            drift_cov=a[8],
            velocity_cov=a[9],
        )
    point = model.initial_point() | {"c_labels": np.int8([0, 1, 2, 0, 0, 3, 0, 3, 3, 4, 4, 3])}
    logp, slope = model.compile_logp(mode=PLAIN), model.compile_dlogp(model["a"], mode=PLAIN)
    expected = [
        (logp(point | {"a": step}) - logp(point | {"a": -step})) / 2e-6
        for step in 1e-6 * np.eye(10)
    ]
    assert_allclose(slope(point), expected, rtol=1e-6, atol=1e-7)


def test_lineages_are_recovered_in_the_users_terms(tracked, tmp_path):
    model, idata, frame, truth = tracked
    idata.to_netcdf(tmp_path / "fit.nc")
    found = dp.lineages(idata, "cloud", model=model)
    counts = dp.lineage_counts(idata, "cloud", model=model)
    assert found.paths.equals(
        dp.lineages(az.from_netcdf(tmp_path / "fit.nc"), "cloud", model=model).paths
    )
    assert found.points.index.equals(frame.index)
    assert_array_equal(found.points["lineage"], truth)
    assert found.spans[["first", "last"]].values.tolist() == [[0, 6], [0, 2], [4, 6]]
    assert found.spans["probability"].min() > 0.9
    path = found.paths.query("lineage == 0 and coordinate == 'east'")
    assert (np.abs(path["mean"] - path["time"]) < 1.5 * (path["upper"] - path["lower"])).all()
    assert_array_equal(counts.alive.median(("chain", "draw")), [2, 2, 2, 1, 2, 2, 2])
    assert_array_equal(counts.birth_probability.round(), [1, 0, 0, 0, 1, 0, 0])
    assert_array_equal(counts.death_probability.round(), [0, 0, 0, 0, 1, 0, 0])
    assert "cloud_logp" in dp.diagnostics(idata, "cloud", model=model)
    with pytest.raises(TypeError, match="'cloud' is a BirthDeathMixture"):
        dp.smooth(idata, "cloud", model=model)


def test_results_do_not_depend_on_numbering(tracked):
    model, idata = tracked[:2]
    posterior = (
        idata.posterior["cloud_labels"]
        .to_dataset()
        .merge({k: v for k, v in idata.posterior.data_vars.items()})
    )
    labels = posterior["cloud_labels"]
    shifted = posterior.assign(cloud_labels=labels.where(labels < 0, 2 * labels + 1))
    for function in (dp.lineage_counts, dp.diagnostics):
        xr.testing.assert_identical(
            *(function(trace, "cloud", model=model) for trace in (posterior, shifted))
        )
    assert dp.lineages(shifted, "cloud", model=model).paths.equals(
        dp.lineages(idata, "cloud", model=model).paths
    )


def test_densities_and_forecasts_of_one_lineage_are_exact():
    time, y = pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-03"]), [0.0, 1.0, 2.0]
    with pm.Model() as model:
        base = dp.NormalInverseWishart(0, 0.5, 5, 1)
        options = {"alpha": 1e-9, "bias": 40, "slope": 0, "drift_cov": 0.3, "covariance": "lineage"}
        dp.BirthDeathMixture("c", time, y, base=base, time_unit="1D", **options)
        trace = fixed_trace(model, 400, c_labels=[0, 0, 0], c_covs=np.ones((2, 20, 1, 1)))

        def exact(day):
            prior = 2 + 0.3 * np.minimum.outer(*[[0, 2, 2, day]] * 2) + np.eye(4)
            gain = np.linalg.solve(prior[:3, :3], prior[:3, 3])
            return stats.norm(gain @ y, np.sqrt(prior[3, 3] - gain @ prior[:3, 3]))

        for day in (0, 1, 2, 7):
            found = dp.mixture_density(
                trace.isel(draw=[0]), "c", [-1, 2], time[0] + pd.Timedelta(days=day)
            )
            assert_allclose(found, exact(day).pdf([-1, 2]))
        future = dp.forecast(trace, "c", 2, points=3, random_seed=0)
    assert future.indexes["time"].day.tolist() == [5, 7]
    assert (future.alive == 1).all() and not future.is_new.any()
    assert stats.kstest(future.observed[0, :, 1, 0], exact(6).cdf).pvalue > 1e-3


def test_forecasts_follow_the_survival_prior_and_the_urn():
    case = CASES["plain"]
    with case.model([0, 0, 0], [0.0, 1, 5]) as model:
        trace = fixed_trace(model, 1000, c_labels=[0, 0, 1], c_covs=np.ones((1, 20, 1, 1)))
        found = dp.forecast(trace, "c", 1, points=1, random_seed=0).lineage.values.ravel()
    exact = np.array([case.prior(np.array([0, 0, 0, 1]), np.array([0, 0, 1, k])) for k in range(3)])
    assert stats.chisquare(np.bincount(found), 1000 * exact / exact.sum()).pvalue > 1e-3


def test_plots_show_the_lineages(tracked):
    found = dp.lineages(tracked[1], "cloud", model=tracked[0])
    east, north = dp.plot_lineages(found)
    assert (east.get_ylabel(), north.get_ylabel()) == ("east", "north")
    assert_array_equal(east.lines[0].get_ydata(), found.paths.query("lineage == 0")["mean"][::2])
    assert [ax.get_title() for ax in dp.plot_ellipses(found, [1, 5])] == ["1", "5"]
    with pytest.raises(ValueError, match="`times` must be among"):
        dp.plot_ellipses(found, [3])


def fixed(time, y, unit=1.0, **options):
    base = dp.NormalInverseWishart(0, 0.01, 4, unit**2)
    with pm.Model() as model:
        dp.BirthDeathMixture(
            "c", time, y * unit, alpha=1, bias=2, slope=2, base=base, drift_cov=unit**2, **options
        )
    return model


def test_a_seed_gives_the_same_draws_in_any_units():
    time, y = np.repeat([0, 1, 2], 8), np.random.default_rng(0).normal(size=(24, 2))
    runs = [
        sample(fixed(time, y, unit), 20, tune=5, compile_kwargs={"mode": PLAIN})
        for unit in (1, 1, 2.0**-30)
    ]
    first, *others = (run.posterior["c_labels"].values for run in runs)
    assert_array_equal(others, [first, first])
    assert not np.array_equal(*first)


def test_the_default_priors_scale_with_the_data_and_compile():
    time, y = np.repeat([0.0, 1, 3], 4), np.random.default_rng(0).normal(size=(12, 2))
    found = []
    for unit, mode in ((1, None), (1e6, PLAIN)):
        with pm.Model() as model:
            dp.BirthDeathMixture("c", time * unit, y * unit + 5 * unit)
        logp = model.compile_fn(
            model.logp(model["c"]), inputs=model.value_vars, on_unused_input="ignore", mode=mode
        )
        found.append(logp(model.initial_point()) + y.size * np.log(unit))
    assert found[0] == pytest.approx(found[1])


def test_tied_values_keep_a_width():
    with pm.Model() as model:
        dp.BirthDeathMixture("c", np.repeat([0, 1], 10), np.arange(20) % 2)
    scale = model["c_covs"].owner.inputs[-1].eval({model["c_width"]: 1e-30}, mode=PLAIN)
    assert scale.item() == pytest.approx(5 / 12)


def test_times_and_columns_are_matched_as_users_mean_them():
    frame = pd.DataFrame(np.random.default_rng(0).normal([0, 9], size=(4, 2)), columns=["a", "b"])
    values = {"c_labels": [0, 0, 1, 1], "c_covs": np.tile(np.eye(2), (4, 20, 1, 1))}
    with fixed(np.arange(1, 5) * 0.1, frame) as model:
        trace = fixed_trace(model, **values)
        expected = dp.mixture_density(trace, "c", frame.values, 3 * 0.1)
        assert_array_equal(dp.mixture_density(trace, "c", frame[["b", "a"]], 0.3), expected)
    with fixed(pd.PeriodIndex(["2001", "2003", "2004", "2006"], freq="Y"), frame) as model:
        assert dp.forecast(fixed_trace(model, **values), "c", 1).indexes["time"].year == [2008]


def test_the_limit_is_reported():
    model = fixed(np.zeros(12), np.repeat([-20.0, 0, 20], 4) + np.arange(12) / 10, max_clusters=2)
    with pytest.warns(dp.ClusterLimitWarning, match=r"'c' reached max_clusters=2.*too fine"):
        idata = sample(model, 20, tune=5, chains=1, compile_kwargs={"mode": PLAIN})
    assert idata.sample_stats["lineage_limit_reached"].any()
    with pytest.warns(dp.ClusterLimitWarning):
        dp.lineages(idata, "c", model=model)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": [0, 1]}, "`time` has 2 values, but `observed` has 3 rows"),
        ({"time": [0, np.nan, 1]}, "`time` is missing or infinite at position 1"),
        ({"time": pd.to_datetime(["2020", None, "2021"])}, "`time` is missing"),
        ({"time": ["a", "b", "c"]}, "`time` must hold numbers"),
        ({"time": "year", "observed": pd.DataFrame({"a": [1, 2]})}, r"among the columns \['a'\]"),
        ({"observed": [1, np.inf, 2]}, "infinite value at position 1"),
        (
            {"observed": pd.DataFrame({"a": [1, 2, 3], "b": 7})},
            "Column 'b' of `observed` is constant",
        ),
        ({"dynamics": "spline"}, "`dynamics` must be"),
        ({"dynamics": np.eye(2)}, "`drift_cov` and `velocity_cov` are needed"),
        ({"dynamics": 0.9, "time": [0, 1, 2.5]}, "1.5 units apart"),
        ({"drift_cov": np.eye(2)}, r"`drift_cov` has shape \(2, 2\)"),
        ({"covariance": "shared"}, "`covariance` must be"),
        ({"slope": "steep"}, "`slope` must be"),
        ({"alpha": 0}, "`alpha` must be positive"),
    ],
)
def test_bad_input_is_named_and_leaves_the_model_empty(arguments, message):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match=message):
        dp.BirthDeathMixture("c", **{"time": [0, 0, 1], "observed": [1, 2, 4]} | arguments)
    assert not model.named_vars


@pytest.mark.validate
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_six_lineages_with_a_crossing(seed):
    (time, y, truth), start = simulate(seed), clock.perf_counter()
    with pm.Model():
        dp.BirthDeathMixture("c", time, y, dynamics="constant_velocity", covariance="lineage")
        idata = pm.sample(random_seed=1, progressbar=False)
        print(f"{clock.perf_counter() - start:.0f} s")
        labels = dp.lineages(idata, "c").points["lineage"].values
        rhats = az.rhat(dp.diagnostics(idata, "c"))
    print(adjusted_rand(truth, labels), span_error(time, truth, labels), rhats.max())
    assert adjusted_rand(truth, labels) >= 0.9
    assert span_error(time, truth, labels) <= 1
    assert max(rhats["c_logp"], rhats["c_n_lineages"]) <= 1.05
