"""`NonlinearStateSpace` against the Kalman filter, SciPy's quadrature and a dense grid."""

import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import pymc_dpssm as dp
from benchmarks import nonlinear_models as examples
from tests.support.helpers import PLAIN, disguised, fixed_trace, logp_at, sample

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("error::pymc_dpssm.AccuracyWarning")]
F, H = np.array([[0.9, 0.3], [-0.2, 0.7]]), np.array([[1.0, 0.5], [0.3, -1]])
Q, R = np.array([[1, 0.6], [0.6, 0.8]]), np.array([[0.5, 0.2], [0.2, 0.3]])
START = [1.0, -1], np.array([[2, -0.5], [-0.5, 1]])
Y = np.random.default_rng(0).normal(size=(12, 2))
Y[3], Y[6, 0] = np.nan, np.nan
GAUSSIAN_FILTERS = ["ekf", "ukf", "quadrature"]


def linear_pair(filter, hide=disguised):
    """One linear Gaussian model, as a `StateSpace` and as a `NonlinearStateSpace`."""
    with pm.Model() as exact:
        s = pm.Normal("s")
        system = dp.LinearSystem(F, H, dp.Gaussian(cov=s * Q), None, None, None, *START)
        dp.StateSpace("y", system, dp.Gaussian(cov=R), observed=Y)
    with pm.Model() as model:
        s = pm.Normal("s")
        dp.NonlinearStateSpace(
            "y",
            lambda x, t: hide(F @ x),
            s * Q,
            lambda x, t: pm.MvNormal.dist(hide(H @ x), R),
            *START,
            filter,
            Y,
        )
    return exact, model


def series(observation, y, transition=lambda x, t: x, cov=1, start=(0, 0), **options):
    """A model that holds only the nonlinear series "y"."""
    with pm.Model() as model:
        dp.NonlinearStateSpace("y", transition, cov, observation, *start, observed=y, **options)
    return model


def log_likelihood(model, **point):
    return logp_at(model, point, [model["y"]])


@pytest.mark.parametrize("hide", [disguised, pt.as_tensor])
@pytest.mark.parametrize("filter", GAUSSIAN_FILTERS)
def test_linear_models_equal_the_kalman_filter(filter, hide):
    tolerance = 1e-6 if (filter, hide) == ("quadrature", disguised) else 1e-12
    exact, model = linear_pair(filter, hide)
    assert log_likelihood(model, s=1.3) == pytest.approx(log_likelihood(exact, s=1.3), tolerance)
    assert log_likelihood(model, s=-1) == -np.inf
    ours, theirs = (dp.smooth(fixed_trace(m, s=1.3), "y", model=m) for m in (model, exact))
    for key in ours:
        assert_allclose(ours[key], theirs[key], atol=100 * tolerance)


def test_paths_and_forecasts_of_a_linear_model_have_its_moments():
    exact, model = linear_pair("ukf")
    trace, options = fixed_trace(model, 500, s=1.3), {"model": model, "random_seed": 0}
    truth = dp.smooth(fixed_trace(exact, s=1.3), "y", model=exact)
    paths = dp.sample_states(trace, "y", **options).state.values[0]
    scores = (paths - truth.state_mean.values) / truth.state_sd.values
    assert np.abs(scores.mean(axis=0)).max() < 4 / 500**0.5
    assert np.abs(scores.std(axis=0) - 1).max() < 4 / 1000**0.5
    ours, theirs = (dp.forecast(trace, "y", 3, **options | {"model": m}) for m in (model, exact))
    assert ours.indexes["time"].tolist() == [12, 13, 14]
    for key in ("observed", "state"):
        assert stats.ks_2samp(ours[key][0], theirs[key][0], axis=0).pvalue.min() > 1e-4


def one_step(log_likelihood, breaks):
    """The log mass, mean and sd of a standard normal times a likelihood."""
    edges = [-np.inf, *sorted(breaks), np.inf]
    top = max(log_likelihood(x) - x * x / 2 for x in breaks)

    def moment(power, centre=0):
        def integrand(x):
            return (x - centre) ** power * np.exp(log_likelihood(x) - x * x / 2 - top)

        return sum(integrate.quad(integrand, a, b, epsabs=0)[0] for a, b in zip(edges, edges[1:]))  # noqa: B905, RUF007

    mass, mean = moment(0), moment(1) / moment(0)
    return top + np.log(mass / (2 * np.pi) ** 0.5), mean, (moment(2, mean) / mass) ** 0.5


NEAR = np.array([-1, -0.1, -1e-2, -1e-3, 0, 1e-3, 1e-2, 0.1, 1])
SHARP = {
    "between nodes": (
        lambda x: pm.Normal.dist(disguised(x), 1e-4),
        0.7,
        lambda x: stats.norm.logpdf(0.7, x, 1e-4),
        0.7 + NEAR,
    ),
    "two modes": (
        lambda x: pm.Normal.dist((x - 0.3) ** 2, 1e-3),
        1,
        lambda x: stats.norm.logpdf(1, (x - 0.3) ** 2, 1e-3),
        [*NEAR - 0.7, *NEAR + 1.3],
    ),
    "a spike on a slab": (
        lambda x: pm.Cauchy.dist(x, 1e-3),
        3.2,
        lambda x: stats.cauchy.logpdf(3.2, x, 1e-3),
        [0, *NEAR + 3.2],
    ),
    "a large count": (
        lambda x: pm.Poisson.dist(pt.exp(3 * x)),
        9000,
        lambda x: stats.poisson.logpmf(9000, np.exp(min(3 * x, 99))),
        3.035 + NEAR,
    ),
    "a far outlier": (
        lambda x: pm.Normal.dist(disguised(x), 1),
        200,
        lambda x: stats.norm.logpdf(200, x),
        [90, 100, 110],
    ),
    "a box": (
        lambda x: pm.Uniform.dist(x - 0.1, x + 0.1),
        0.7,
        lambda x: stats.uniform.logpdf(0.7, x - 0.1, 0.2),
        [0.6, 0.7, 0.8],
    ),
}


@pytest.mark.parametrize(
    ("case", "filter"),
    [(case, "quadrature") for case in SHARP] + [(case, "point_mass") for case in list(SHARP)[:4:3]],
)
def test_sharp_likelihoods_are_integrated(case, filter):
    law, y, exact, breaks = SHARP[case]
    model = series(lambda x, t: law(x[0]), [y], filter=filter)
    mass, mean, sd = one_step(exact, breaks)
    found = dp.smooth(fixed_trace(model), "y", model=model)
    assert log_likelihood(model) == pytest.approx(mass, abs=2e-3)
    assert found.state_mean.item() == pytest.approx(mean, abs=0.01 * sd)
    assert found.state_sd.item() == pytest.approx(sd, rel=0.02)


def test_a_sharp_likelihood_of_two_states_is_integrated():
    model = series(lambda x, t: pm.Normal.dist(disguised(H @ x), [1e-4, 0.3]), [[2, -1]], cov=Q)
    exact = stats.multivariate_normal(cov=H @ Q @ H.T + np.diag([1e-8, 0.09])).logpdf([2, -1])
    assert log_likelihood(model) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("law", "y", "options"),
    [
        (lambda x, t: pm.Normal.dist(x @ x, 0.01), 1, {"cov": [1, 1]}),  # a thin ring
        (lambda x, t: pm.Poisson.dist(pt.exp(x[0])), 25, {"filter": "ekf"}),
        (lambda x, t: pm.Poisson.dist(pt.exp(x[0])), 25, {"filter": "ukf"}),
        (lambda x, t: pm.Normal.dist(x[0], 1), 40, {"filter": "point_mass"}),
        (
            lambda x, t: pm.Normal.dist(x[0], 1),
            0,
            {"filter": "point_mass", "cov": 1e-6, "start": (0, 1)},
        ),
    ],
)
def test_what_is_not_resolved_warns(law, y, options):
    model = series(law, [y], **options)
    with pytest.warns(dp.AccuracyWarning, match="could not resolve"):
        log_likelihood(model)
    with pytest.warns(dp.AccuracyWarning, match="in 1 of 1 draws, from t = 0"):
        dp.smooth(fixed_trace(model), "y", model=model)


def test_point_masses_follow_both_modes_of_the_growth_model():
    y, x = examples.growth_data(0, 12)[1], np.linspace(-30, 30, 3001)
    filtered, transitions, exact = [stats.norm.pdf(x) * 0.02], [], 0
    for t, value in enumerate(y):
        transitions.append(
            np.exp(-0.5 * (x - examples.grow(x, t)[:, None]) ** 2) * 0.02 / (2 * np.pi) ** 0.5
        )
        joint = filtered[-1] @ transitions[-1] * stats.norm.pdf(value, x**2 / 20)
        filtered.append(joint / joint.sum())
        exact += np.log(joint.sum())
    smoothed = [filtered[-1]]
    for weights, transition in zip(filtered[-2:0:-1], transitions[:0:-1], strict=True):
        smoothed.insert(0, weights * (transition @ (smoothed[0] / (weights @ transition + 1e-300))))
    mean = smoothed @ x
    sd = np.sqrt(smoothed @ x**2 - mean**2)
    with examples.growth(y, nodes=600) as model:
        assert log_likelihood(model, state_var_log__=0, obs_var_log__=0) == pytest.approx(
            exact, abs=2e-3
        )
        found = dp.smooth(fixed_trace(model, state_var=1, obs_var=1), "y")
    assert_allclose(found.state_mean[:, 0], mean, atol=0.01)
    assert_allclose(found.state_sd[:, 0], sd, atol=0.01)
    with examples.growth(y) as model:
        trace = fixed_trace(model, 300, state_var=1, obs_var=1)
        paths = dp.sample_states(trace, "y", random_seed=0).state.values[0, ..., 0]
        ahead = dp.forecast(trace, "y", 1, origin=5, random_seed=0).state.values.ravel()
    assert np.abs((paths.mean(axis=0) - mean) / sd).max() < 4 / 300**0.5
    assert (
        stats.kstest(
            ahead, lambda at: np.interp(at, x, (filtered[6] @ transitions[6]).cumsum())
        ).pvalue
        > 1e-3
    )


@pytest.mark.parametrize(
    ("filter", "n"),
    [*((name, 2) for name in GAUSSIAN_FILTERS), ("quadrature", 1), ("point_mass", 1)],
)
def test_gradients_match_differences(filter, n):
    if filter == "ekf":  # it misses the mode here, but its gradient must still be its own
        warnings.simplefilter("ignore", dp.AccuracyWarning)
    with pm.Model() as model:
        a, effects = pm.Flat("a", shape=5), pm.Flat("effects", shape=6)
        dp.NonlinearStateSpace(
            "y",
            lambda x, t: 0.5 * x + a[0] * pt.sin(x[::-1] + t),
            pt.exp(a[1]) * Q[:n, :n],
            lambda x, t: pm.NegativeBinomial.dist(
                pt.exp(x[0] + 0.2 * x[-1] ** 2 + effects[t]), pt.exp(a[2] + 4)
            ),
            a[3],
            pt.exp(a[4]),
            filter,
            [1, 0, np.nan, 4, 60 if n == 1 else 3, 2],  # 60 needs the panels
        )
    logp, slope = model.compile_logp(mode=PLAIN), model.compile_dlogp(mode=PLAIN)

    def point(values):
        return {"a": values[:5], "effects": values[5:]}

    at = np.random.default_rng(0).normal(0, 0.3, 11)
    expected = [
        (logp(point(at + step)) - logp(point(at - step))) / 2e-6 for step in 1e-6 * np.eye(11)
    ]
    assert_allclose(
        slope(point(at)), expected, rtol=1e-3, atol=1e-3 if filter == "quadrature" else 1e-6
    )


@pytest.mark.parametrize("filter", [*GAUSSIAN_FILTERS, "point_mass"])
def test_units_do_not_matter(filter):
    def value(unit):
        model = series(
            lambda x, t: pm.StudentT.dist(4, mu=x[0], sigma=0.5 * unit),
            Y[:, 0] * unit,
            lambda x, t: unit * pt.tanh(x / unit),
            unit**2,
            filter=filter,
        )
        return log_likelihood(model) + 10 * np.log(unit)

    assert_allclose([value(1e-7), value(1e7)], value(1.0), rtol=1e-7)


@pytest.mark.parametrize("law", [pm.Poisson.dist, lambda mu: pm.ZeroInflatedPoisson.dist(0.6, mu)])
def test_prior_draws_follow_the_model(law):
    with pm.Model():
        level = pm.Normal("level", 1, 1e-9)
        y = dp.NonlinearStateSpace(
            "y", lambda x, t: level + 0 * x, 0.25, lambda x, t: law(pt.exp(x[0])), 0, 1, steps=4000
        )
    first, again = (pm.draw(y, random_seed=1, mode=PLAIN) for _ in range(2))
    expected = np.exp(1.125) * (1 if law == pm.Poisson.dist else 0.6)
    assert abs(stats.ttest_1samp(first, expected).statistic) < 4
    assert_array_equal(first, again)


def test_nuts_and_the_results_of_a_count_series():
    counts = pd.Series(
        [3, 5, None, 9, 14, 11, 20, 17], pd.period_range("2020-01", periods=8, freq="M"), "Int64"
    )
    with pm.Model() as model:
        variance, exposure = pm.Exponential("variance", 5), pm.Data("exposure", np.ones(8))
        dp.NonlinearStateSpace(
            "y",
            lambda x, t: x,
            variance,
            lambda x, t: pm.Poisson.dist(exposure[t] * pt.exp(x[0])),
            1,
            1,
            observed=counts,
            state_names="rate",
        )
        idata = sample(model, 300, chains=1)
        (learner := dp.GridFilter(model)).run()
        below = (dp.diagnostics(idata, "y").variance < learner.quantiles(0.5).variance).mean()
        assert below == pytest.approx(0.5, abs=4 * 0.5 / 80**0.5)  # about 80 effective draws
        assert dp.smooth(idata, "y", thin=9).indexes["time"].equals(counts.index)
        future = dp.forecast(idata, "y", 2, {"exposure": [0, 1000]}, thin=9, random_seed=0)
        assert future.observed.sel(time="2020-09").max() == 0
        assert future.observed.sel(time="2020-10").min() > 1000
        assert dp.plot_states(idata, "y", thin=30).get_ylabel() == "rate"
        assert dp.plot_forecast(idata, "y", future).get_ylabel() == "y"
        with pytest.raises(ValueError, match="past the end of an array"):
            dp.forecast(idata, "y", 2)
        with pytest.raises(TypeError, match="'y' is a NonlinearStateSpace"):
            dp.one_step_ahead(idata, "y")
        pm.set_data({"exposure": np.full(8, 2.0)})
        with pytest.raises(ValueError, match="other values of 'exposure'"):
            dp.smooth(idata, "y")


def test_data_can_be_replaced_and_the_model_copied():
    def build(values):
        with pm.Model() as model:
            s, y = pm.HalfNormal("s"), pm.Data("data", np.nan_to_num(values))
            dp.NonlinearStateSpace(
                "y",
                lambda x, t: pt.sin(x + t),
                s,
                lambda x, t: pm.Laplace.dist(x[0], 1),
                0,
                1,
                "ukf",
                y,
            )
        return model

    pm.set_data({"data": np.nan_to_num(Y[:, 1])}, model := build(Y[:5, 0]))
    expected = log_likelihood(build(Y[:, 1]), s_log__=np.log(2))
    assert log_likelihood(model, s_log__=np.log(2)) == expected
    assert log_likelihood(pm.do(model, {"s": 2.0})) == pytest.approx(expected)
    copied = cloudpickle.loads(cloudpickle.dumps(model))
    assert log_likelihood(copied, s_log__=np.log(2)) == expected


def normal(x, t):
    return pm.Normal.dist(x[0], 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"filter": "kalman"}, "`filter` must be one of .* got 'kalman'"),
        ({"filter": "ekf", "nodes": 9}, "`nodes` was given"),
        ({"filter": "point_mass", "cov": [1, 1]}, "needs one state, but there are 2"),
        (
            {"filter": "ukf", "observation": lambda x, t: pm.Normal.dist(0, pt.exp(x[0]))},
            "uncorrelated",
        ),
        ({"filter": "ekf", "observation": lambda x, t: pm.Cauchy.dist(x[0], 1)}, "not for Cauchy"),
        (
            {
                "cov": np.ones(6),
                "transition": lambda x, t: x,
                "observation": lambda x, t: pm.Normal.dist(x @ x),
            },
            r"5\^6 nodes",
        ),
        (
            {"filter": "ekf", "observation": lambda x, t: pm.StudentT.dist(2, mu=x[0])},
            "finite variance",
        ),
        ({"transition": lambda x, t: x + pt.arange(9.0)[:t].sum()}, "for all times at once"),
        ({"transition": lambda x, t: x.astype("int64") & 1}, "uses the PyTensor operation"),
        ({"cov": -1}, "`state_cov` must be positive"),
        ({"cov": [1, 1], "start": (np.zeros(3), 1)}, "sizes must agree"),
        ({"transition": 0.9}, "`transition` must be a function"),
        ({"transition": lambda x, t: [x[0], x[0]]}, r"`transition` returns shape \(2,\)"),
        ({"transition": lambda x, t: x + pm.Normal.dist()}, "not in the model"),
        ({"transition": lambda x, t: x + pt.as_tensor([1, 2])[t]}, "`transition` fails at t = 2"),
        ({"observation": lambda x, t: x[0]}, "must return a PyMC distribution"),
        ({"observation": lambda x, t: pm.Normal("inner", x[0])}, "must not add variables"),
        ({"y": np.ones((3, 2))}, r"2 series .* `observation` has shape \(\)"),
        (
            {"observation": lambda x, t: pm.Poisson.dist(pt.exp(x[0])), "y": [1, -1]},
            "-1.0 at position 1, outside the support of its Poisson",
        ),
        (
            {"observation": lambda x, t: pm.Poisson.dist(pt.exp(x[0])), "y": [1.5]},
            "outside the support",
        ),
        (
            {"observation": lambda x, t: pm.Binomial.dist(2, logit_p=x[0])},
            "3.0 at position 2, outside",
        ),
        ({"observation": lambda x, t: pm.LogNormal.dist(x[0]), "y": [0]}, "outside the support"),
        (
            {
                "observation": lambda x, t: pm.Dirichlet.dist(pt.exp(x)),
                "cov": [1, 1],
                "y": [[0.5, np.nan]],
            },
            "partly missing",
        ),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(Exception, match=message):
        series(**{"observation": normal, "y": [1, 2, 3]} | arguments)
