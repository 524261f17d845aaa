"""A panel gives what its members give one at a time, and keeps their dimension."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.graph.traversal import ancestors

import pymc_dpssm as dp
from tests.support.helpers import PLAIN, as_idata, fixed_trace, logp_at, sample

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("ignore:The mean of|grad method")]
RNG = np.random.default_rng(0)
DAYS = pd.date_range("2020-01-01", periods=10)
PERIODS = {"c": slice(2, 8), "a": slice(0, 10), "b": slice(5, 6), "d": slice(1, 4)}
THETA, PATHS = np.array([0.3, 0.8, 0.5, 0.6]), RNG.integers(2, size=(4, 10))
U, CLOCK = RNG.normal(size=(4, 10, 2)), RNG.uniform(0.5, 1.5, (10, 1))
Y = RNG.normal(size=(4, 10, 2)) * [[[1]], [[5]], [[2]], [[1]]] + 3
Y[1, 4], Y[0, 3, 1] = np.nan, np.nan


def members(values):
    kind = pd.Series if values.ndim == 2 else pd.DataFrame
    return {
        key: kind(series, DAYS)[period]
        for series, (key, period) in zip(values, PERIODS.items(), strict=True)
    }


class Whole:
    """How a model takes what differs by member, and by time."""

    def per_member(self, values):
        return dp.per_member(values)

    def timed(self, values):
        return values

    def data(self, values):
        return dp.Panel(members(values), "site")


class One:
    def __init__(self, number):
        self.number, (self.key, self.period) = number, list(PERIODS.items())[number]

    def per_member(self, values):
        return values[self.number]

    def timed(self, values):
        return values[self.period]

    def data(self, values):
        return members(values)[self.key]


def shared(take, theta):
    system = dp.Trend(dp.Gaussian(theta[0])) + dp.Seasonal(3)
    dp.StateSpace("y", system, dp.Gaussian(0.7), observed=take.data(Y[..., 0]))


def by_member(take, theta):
    value = take.per_member(theta)
    system = dp.Level(dp.Gaussian(value / 2), 3 * value, value) + dp.Autoregressive(
        [value, -0.2], dp.Gaussian(1, mean=value), initial_cov="stationary"
    )
    dp.StateSpace("y", system, dp.Gaussian(value), observed=take.data(Y[..., 0]))


def by_time(take, theta):
    value, clock = take.per_member(theta), take.timed(CLOCK)
    system = dp.LinearSystem(value * clock[:, None], 1, dp.Gaussian(clock), initial_cov=2)
    dp.StateSpace("y", system, dp.Gaussian(value * clock), observed=take.data(Y[..., 0]))


def driven(take, theta):
    value = take.per_member(theta)
    system = dp.LinearSystem(
        value, [[1], [value]], dp.Gaussian(1), value, [value, 1], np.eye(2), initial_cov=2
    )
    noise = dp.Gaussian(cov=[[1, value], [value, 2]])
    dp.StateSpace("y", system, noise, take.data(U), take.data(Y))


def regression(take, theta):
    regressors = take.data(U * np.array([1000, 1, 1, 0.01])[:, None, None])
    system = dp.Regression(regressors, dp.Gaussian(take.per_member(theta) / 1000)) + dp.Level()
    dp.StateSpace("y", system, dp.Gaussian(1), observed=take.data(Y[..., 0]))


def switching(take, theta):
    value, y = take.per_member(theta), take.data(Y[..., 0])
    regime = dp.MarkovChain("z", [[value, 1 - value], [0.3, 0.7]], observed=take.data(PATHS))
    systems = [
        dp.LinearSystem(a, 1, dp.Gaussian(sd), control=value, initial_cov=1)
        for a, sd in ((value, 1), (-0.5, 2 * value))
    ]
    noises = [dp.Gaussian(0.5), dp.Gaussian(1, mean=value)]
    dp.SwitchingStateSpace("y", regime, systems, noises, take.data(U[..., 0]), y)


def black_box(take, theta):
    prior = dp.JumpMarkovPrior(column_cov=1, scale=1, nu=5, initial_cov=2)
    dp.JumpMarkovSystem("y", 2, 2, take.data(U[..., 0]), take.data(Y[..., 0]), prior)


def build(declare, take):
    with pm.Model() as model:
        declare(take, pm.Flat("theta", shape=4) + THETA)
    return model


def point_of(model, take):
    if "y_Pi" not in model.named_vars:
        return {"theta": np.zeros(4)}
    regime = PATHS if isinstance(take, Whole) else PATHS[take.number, take.period]
    inside = np.isfinite(pd.DataFrame(members(PATHS)).sort_index().T.to_numpy())
    return {
        "theta": np.zeros(4),
        "y_Gamma": np.sin(np.arange(18.0) ** 2).reshape(2, 3, 3) / 2,
        "y_Pi": np.array([np.eye(3) + 0.5, np.eye(3) - 0.2]),
        "y_P": np.array([[0.7, 0.3], [0.4, 0.6]]),
        "y_regime": (np.where(inside, regime, -1) if regime.ndim > 1 else regime).astype("int8"),
    }


@pytest.fixture(
    scope="module", params=[shared, by_member, by_time, driven, regression, switching, black_box]
)
def twins(request):
    """The panel's model and point, and then each member's."""
    takes = [Whole(), *map(One, range(4))]
    models = [build(request.param, take) for take in takes]
    return [(model, point_of(model, take)) for model, take in zip(models, takes, strict=True)]


def test_logp_and_gradient_are_the_sums_over_members(twins):
    terms = []
    for model, point in twins:
        logp = model.logp([rv for rv in model.basic_RVs if rv.name in ("y", "z", "y_regime")])
        slope = pm.pytensorf.gradient(logp, [model.rvs_to_values[model["theta"]]])
        options = {"inputs": model.value_vars, "on_unused_input": "ignore", "mode": PLAIN}
        terms.append(np.hstack(model.compile_fn([logp, slope], **options)(point)))
    assert np.isfinite(terms).all()
    assert_allclose(terms[0], np.sum(terms[1:], axis=0), rtol=1e-9, atol=1e-10)


def test_results_are_those_of_the_members(twins):
    results = []
    for model, point in twins:
        trace = fixed_trace(model, **point)
        with model:
            smoothed = dp.smooth(trace, "y")
            scores = dp.one_step_ahead(trace, "y", components=1024)
            left_out = dp.log_likelihood(as_idata(trace), "y").log_likelihood["y"]
        # A black box's regimes are renumbered by how common they are, but these do not show it.
        results.append((xr.merge([smoothed, scores]), left_out))
    (whole, pointwise), *parts = results
    for key, (alone, left_out) in zip(PERIODS, parts, strict=True):
        xr.testing.assert_allclose(
            whole.sel(site=key, drop=True).sel(time=alone.time), alone, atol=1e-8
        )
        assert whole.sel(site=key).drop_sel(time=alone.time).state_mean.isnull().all()
        assert_allclose(pointwise[..., pointwise["site"] == key], left_out)


@pytest.mark.parametrize("origin", [None, "2020-01-04"])
@pytest.mark.parametrize("declare", [by_member, driven, regression, switching])
@pytest.mark.filterwarnings("ignore:The forecast depends on a combination")
def test_each_member_is_forecast_from_its_own_end(declare, origin):
    later, count = RNG.normal(size=(4, 2, 2)), 150
    later = {by_member: None, switching: later[..., 0]}.get(declare, later)

    def forecast(take, inputs, origin):
        with build(declare, take) as model:
            trace = fixed_trace(model, count, theta=np.zeros(4))
            return dp.forecast(trace, "y", 2, inputs, origin=origin, random_seed=1).observed

    whole = forecast(Whole(), None if later is None else dp.Panel(later, "site"), origin)
    assert whole.dims[:4] == ("chain", "draw", "site", "time")
    for number in (0, 3):
        alone = forecast(take := One(number), None if later is None else later[number], origin)
        together = whole.sel(site=take.key, drop=True).dropna("time")
        assert_array_equal(together.time, alone.time)
        error = np.hypot(alone.std("draw"), together.std("draw")) / count**0.5
        assert (abs(together.mean("draw") - alone.mean("draw")) < 4.5 * error).all()
        assert (
            abs(np.log(together.std("draw") / alone.std("draw"))) < 4.5 * (2 / count) ** 0.5
        ).all()


def test_responses_and_held_out_records():
    with build(switching, Whole()) as model:
        trace = fixed_trace(model, theta=np.zeros(4))
        assert_allclose(dp.poles(trace, "y").sel(regime=0).squeeze(), THETA)
        rise = dp.step_response(trace, "y", 2).response.sel(regime=0, lag=1).squeeze()
        assert_allclose(rise, THETA * (1 + THETA))
        radii = dp.mean_square_stability(trace, "y").spectral_radius
        assert dp.simulate(trace, "y", np.ones(3), regime=[0, 1, 1]).regime.shape == (1, 1, 4, 3)
        fitted = dp.one_step_ahead(trace, "y", components=1024).log_score
        y, u = ({key: members(values[..., 0])[key] for key in "dc"} for values in (Y, U))
        record = {"observed": dp.Panel(y, "site"), "inputs": dp.Panel(u, "site")}
        again = dp.one_step_ahead(trace, "y", components=1024, **record).log_score
        xr.testing.assert_allclose(again, fitted.sel(site=again.site, time=again.time))
        with pytest.raises(ValueError, match="new member 'e'"):
            dp.one_step_ahead(trace, "y", observed=dp.Panel({"e": [1.0]}, "site"), inputs=[0.0])
        assert len(dp.plot_regimes(trace, "y", members=["a", "d"])) == 4
        assert len(dp.plot_bode(trace, "y", members="a")[0].lines) == 2
    with build(switching, One(1)):
        alone = dp.mean_square_stability(trace, "y").spectral_radius
    assert_allclose(radii.sel(site="a"), alone)
    plt.close("all")


def level_model(data, coords=None, sigma=None):
    with pm.Model(coords=coords) as model:
        data = data() if callable(data) else data
        noise = dp.Gaussian(1 if sigma is None else dp.per_member(sigma))
        dp.StateSpace("y", dp.Level(dp.Gaussian(1)), noise, observed=dp.Panel(data, "site"))
    return model


def test_every_form_of_data_gives_one_model():
    series = members(Y[..., 0])
    wide, long = pd.DataFrame(series).sort_index(), pd.concat(series, names=["site", "day"])
    expected = logp_at(level_model(series, sigma=THETA), {})
    for data in (
        wide,
        long.dropna(),
        long.swaplevel(),
        xr.DataArray(wide.rename_axis(index="day", columns="site")),
        wide.T.to_numpy(),
        [member.to_list() for member in series.values()],
    ):
        assert logp_at(level_model(data, sigma=THETA), {}) == pytest.approx(expected)
    # Labels decide, in whatever order the model, the data and the parameter have them.
    labelled = pd.Series(THETA, list(PERIODS)).iloc[::-1]
    assert logp_at(level_model(series, {"site": list("abcd")}, labelled), {}) == pytest.approx(
        expected
    )
    assert logp_at(
        level_model(series, {"site": list("abcd")}, labelled.sort_index().to_numpy()), {}
    ) == pytest.approx(expected)
    with level_model(lambda: pm.Data("data", U[..., 0])) as model:
        before = logp_at(model, {})
        pm.set_data({"data": 3 * U[..., 0]})
        assert logp_at(model, {}) < before


@pytest.mark.parametrize(
    "grid",
    [
        pd.RangeIndex(2000, 2060, 2),
        pd.date_range("2020", periods=30),
        pd.date_range("2020", periods=30, freq="MS"),
        pd.bdate_range("2020", periods=30),
        pd.period_range("2020", periods=30, freq="Q"),
    ],
)
def test_times_that_no_member_has_are_filled_in(grid):
    panel = dp.Panel({1: pd.Series(1.0, grid[:20].delete(1)), 2: pd.Series(1.0, grid[25:])})
    assert panel.index.equals(grid)
    assert panel.lengths.tolist() == [20, 5]


def test_values_at_other_times_are_never_taken_in_their_place():
    def panel(first, other=2000, length=5):
        years = {"a": range(first, first + length), "b": range(other, other + 5)}
        return dp.Panel({key: pd.Series(1.0, index) for key, index in years.items()})

    system, unit = dp.LinearSystem(1, 1, None, control=1), dp.Gaussian(1)
    with pm.Model() as model:
        with pytest.raises(ValueError, match="member a at the time 2000"):
            dp.StateSpace("y", system, unit, panel(2001), panel(2000))
        for sds in (panel(2003, 2003), panel(2000, length=3)):
            with pytest.raises(ValueError, match="`sigma` must be a Panel on the same grid"):
                dp.StateSpace(
                    "y", dp.Level(), dp.Gaussian(dp.per_member(sds)[:, None]), observed=panel(2000)
                )
        dp.StateSpace("y", system, unit, np.ones(2), dp.Panel(np.ones((2, 2))))
        with pytest.raises(ValueError, match="one row per new time, up to 3"):
            dp.forecast(fixed_trace(model), "y", 3, dp.Panel(np.ones((2, 5))))


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        ({}, "empty"),
        ({"a": [1, 2], "b": [np.nan]}, "no value for the member 'b'"),
        ({"a": [1, np.inf]}, "infinite value in the member 'a'"),
        ({"a": [1, 2], "b": [[1, 2]]}, r"`data\['b'\]` has shape \(1, 2\)"),
        ({"a": pd.Series([1.0]), "b": [1.0]}, "both have an index"),
        ({"a": pd.Series([1, 2], [0, 0])}, "duplicated"),
        ({"a": pd.Series(1, DAYS[::2]), "b": pd.Series(1, DAYS[1::2])}, "share one grid"),
        ({"a": pd.Series(1, DAYS), "b": pd.Series([1])}, "times of one kind"),
        (pd.DataFrame({"site": [1], "value": [2]}), "set_index"),
        (xr.DataArray(np.ones((2, 2))), "needs the dimension 'site'"),
        (np.ones(3), r"must be \(S, T\)"),
    ],
)
def test_bad_data_is_refused(data, reason):
    with pytest.raises((ValueError, TypeError), match=reason):
        dp.Panel(data, "site")


def test_bad_declarations_are_refused():
    panel, level, unit = Whole().data(Y[..., 0]), dp.Level(), dp.Gaussian(1)
    member_noise = dp.Gaussian(dp.per_member(THETA))
    for reason, declare in {
        "`sigma` must be 0 or more": lambda: dp.Gaussian(dp.per_member([5, -1])),
        "series is no Panel": lambda: dp.StateSpace("y", level, member_noise, observed=[1.0]),
        "values for 4 members, but the panel has 1": lambda: dp.StateSpace(
            "y", level, member_noise, observed=dp.Panel([[1.0]])
        ),
        "all members share a mixture": lambda: dp.StateSpace(
            "y", level, dp.DPMixture("e", dp.per_member(THETA)), observed=panel
        ),
        "Give it that Panel as `steps`": lambda: dp.SwitchingStateSpace(
            "y", dp.MarkovChain("z", np.eye(2), steps=10), level, unit, observed=panel
        ),
        "member a at the time 2020-01-05": lambda: dp.StateSpace(
            "y", dp.LinearSystem(1, 1, None, control=1), unit, panel, panel
        ),
        "use dp.Panel": lambda: dp.StateSpace("y", level, unit, observed={"a": [1.0]}),
        "needs numbers": lambda: dp.ParticleFilter(level, member_noise),
        "'site' needs": lambda: level_model(members(Y[..., 0]), {"site": list("wxyz")}),
    }.items():
        with pm.Model(), pytest.raises((ValueError, TypeError), match=reason):
            declare()


def hierarchy(panel):
    with pm.Model(coords=panel.coords) as model:
        sigma = pm.LogNormal("sigma", pm.Normal("typical"), 0.3, dims=panel.dim)
        level = dp.Level(dp.DPMixture("shocks", p_active=0.05))
        dp.StateSpace("y", level, dp.Gaussian(dp.per_member(sigma)), observed=panel)
    return model


def test_the_graph_does_not_grow_with_the_panel():
    sizes = [
        len(list(ancestors([hierarchy(dp.Panel(RNG.normal(size=(count, 5)))).logp()])))
        for count in (3, 300)
    ]
    assert sizes[0] == sizes[1]


def test_a_hierarchical_panel_finds_each_members_jump(tmp_path):
    rng, jumps = np.random.default_rng(1), {"p": 2010, "q": 2021, "r": 2008}
    years = {"p": range(2000, 2030), "q": range(2010, 2035), "r": range(2003, 2020)}
    series = {
        key: pd.Series(rng.normal(100 * i + 8 * (np.array(index) >= jumps[key])), index)
        for i, (key, index) in enumerate(years.items())
    }
    with hierarchy(dp.Panel(series, "site")) as model:
        sample(model, 60, tune=100, compile_kwargs={"mode": PLAIN}).to_netcdf(str(tmp_path / "t"))
        idata = az.from_netcdf(str(tmp_path / "t"))
        assert idata.posterior["shocks_labels"].dims == ("chain", "draw", "site", "y_time")
        assert dp.jump_probability(idata, "shocks").idxmax("time").to_series().to_dict() == jumps
        assert "sigma" in dp.diagnostics(idata, "y")
        assert np.isfinite(az.loo(dp.log_likelihood(idata, "y"), pointwise=True).pareto_k).all()
        paths = dp.sample_states(idata, "y", thin=20)
        total = (paths.signal + paths.obs_noise).isel(chain=0, draw=0).sel(site="q")
        assert_allclose(total.dropna("time"), series["q"])
        together = dp.coclustering(idata, "shocks")
        assert together.sel(site="p", time=2010, other_site="q", other_time=2021) > 0.5
        future = dp.forecast(idata, "y", 3, thin=10)
        assert len(dp.plot_forecast(idata, "y", future, members=["q", "r"])) == 2
        assert len(dp.plot_states(idata, "y", thin=10).get_legend().get_texts()) == 3
        for plot in (dp.plot_jump_probability, dp.plot_coclustering, dp.plot_cluster_counts):
            assert plot(idata, "shocks").has_data()
    drawn = pm.draw(model["y"], random_seed=0, mode=PLAIN)
    assert np.isfinite(drawn).sum(axis=1).tolist() == [30, 25, 17]
    plt.close("all")
