"""`Gaussian()`, whose sd gets a default prior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_dpssm as dp
from pymc_dpssm.specs.data.parameters import typical_value
from tests.support.helpers import fixed_trace, logp_at

pytestmark = pytest.mark.pymc
RNG = np.random.default_rng(0)
Y = RNG.normal(size=30).cumsum() + RNG.normal(size=30)
STEP, FREE = stats.median_abs_deviation(np.diff(Y), scale="normal"), dp.Gaussian()


def build(system, noise=FREE, observed=Y, **options):
    with pm.Model() as model:
        dp.StateSpace("y", system, noise, observed=observed, **options)
    return model


def scales(model):
    """The scale of each sd's prior, at which PyMC starts it."""
    return {v.name: typical_value(v) for v in model.free_RVs if "sigma" in v.name}


def test_it_is_the_model_with_half_t_priors():
    model, sds = build(dp.Level(FREE)), {"y_level_sigma": 0.7, "y_sigma": 1.3}
    by_hand = build(dp.Level(dp.Gaussian(0.7)), dp.Gaussian(1.3))
    prior = np.log(2 * stats.t(3, scale=STEP).pdf([0.7, 1.3])).sum()
    point = {f"{name}_log__": np.log(sd) for name, sd in sds.items()}
    assert logp_at(model, point) == pytest.approx(logp_at(by_hand, {}) + prior, rel=1e-9)
    drawn, expected = (
        dp.forecast(fixed_trace(m, **values), "y", 3, model=m, random_seed=1).observed
        for m, values in ((model, sds), (by_hand, {}))
    )
    assert_allclose(drawn, expected)


def test_names_and_units():
    X = pd.DataFrame(RNG.normal(size=(30, 2)), columns=["tv", "rain"])

    def in_units(unit, of_tv):
        regression = dp.Regression(X * [of_tv, 1], [FREE, None])
        system = dp.Trend(FREE) + dp.Seasonal(7, FREE, harmonics=2) + regression
        return build(system, observed=unit * Y)

    plain, other = scales(model := in_units(1, 1)), scales(in_units(1e6, 1e3))
    assert model.coords["y_trend_sigma_dim"] == ("level", "slope")
    factors = {"trend_": 1e6, "seasonal_": 1e6, "regression[tv]_": 1e3, "": 1e6}
    assert list(plain) == [f"y_{name}sigma" for name in factors]
    assert plain["y_seasonal_sigma"].shape == ()
    for name, factor in zip(plain, factors.values(), strict=True):
        assert_allclose(other[name], factor * plain[name])


def test_several_series_a_panel_counts_and_gaps():
    wide = pd.DataFrame({"a": Y, "b": 100 * Y})
    model = build(dp.LinearSystem(np.eye(2), np.eye(2), FREE), observed=wide)
    assert model.coords["y_sigma_dim"] == ("a", "b")
    assert_allclose(list(scales(model).values()), [[STEP, 100 * STEP]] * 2)
    panel = dp.Panel({"a": Y, "b": 2 * Y, "c": 9 * Y})
    assert_allclose(list(scales(build(dp.Level(FREE), observed=panel)).values()), 2 * STEP)
    counts = build(dp.Level(FREE), dp.Poisson(), np.round(1e8 * np.exp(Y / 10)))
    assert scales(counts) == {"y_level_sigma": pytest.approx(STEP / 10, rel=1e-4)}
    sparse = build(dp.Level(FREE), observed=pd.Series(Y, 4.0 * np.arange(30)), time_unit=1)
    assert_allclose(list(scales(sparse).values()), [STEP / 2, STEP])


def test_regimes_share_an_sd_only_through_one_object():
    with pm.Model() as model:
        systems = [dp.Level(dp.Gaussian()), dp.Level(dp.Gaussian())]
        dp.SwitchingStateSpace("y", np.arange(30) % 2, systems, FREE, observed=Y)
    assert set(scales(model)) == {"y_level_sigma_0", "y_level_sigma_1", "y_sigma"}


def test_later_data_on_another_scale_give_a_warning():
    with pm.Model() as model:
        data = pm.Data("data", Y)
        dp.StateSpace("y", dp.Level(initial_cov=1e9), FREE, observed=data)
        pm.set_data({"data": 100 * Y})
        with pytest.warns(UserWarning, match="default prior of 'y_sigma'"):
            dp.smooth(fixed_trace(model, y_sigma=1), "y")


def test_refusals():
    with pytest.raises(ValueError, match=r"Gaussian without `sigma`.*ParticleFilter"):
        dp.ParticleFilter(dp.Level(FREE), dp.Gaussian(1), like=Y)
    with pytest.raises(ValueError, match=r"StateSpace\.dist"):
        dp.StateSpace.dist(dp.Level(), FREE, steps=3)
    with pm.Model() as model, pytest.raises(ValueError, match="'y_sigma' is needed twice"):
        pm.Normal("y_sigma")
        dp.StateSpace("y", dp.Level(FREE), FREE, observed=Y)
    assert list(model.named_vars) == ["y_sigma"]
