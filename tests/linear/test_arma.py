"""`ARMA` against statsmodels."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.arima_process import ArmaProcess
from statsmodels.tsa.statespace.sarimax import SARIMAX

import pymc_dpssm as dp
from tests.support.helpers import PLAIN, fixed_trace, logp_at

pytestmark = pytest.mark.pymc
Y = np.random.default_rng(0).normal(size=40)
Y[7] = np.nan
CASES = [
    {"ar": [0.5, -0.3], "ma": [0.4], "seasonal_ar": [0.6], "seasonal_ma": [-0.5, 0.2]},
    {"ar": [0.5], "ma": [], "seasonal_ar": [0.3, 0.2], "seasonal_ma": []},
    {"ar": [], "ma": [], "seasonal_ar": [], "seasonal_ma": []},
]


def peer_of(coefs):
    p, q, P, Q = map(len, coefs.values())
    peer = SARIMAX(Y, order=(p, 0, q), seasonal_order=(P, 0, Q, 4))
    return peer.smooth(np.concatenate([*coefs.values(), [0.49]]))


def arma_of(coefs, is_given=True):
    p, q, P, Q = map(len, coefs.values())
    given = {kind: values for kind, values in coefs.items() if is_given and len(values)}
    return dp.ARMA((p, q), dp.Gaussian(0.7), seasonal_order=(P, Q, 4), **given)


def build(system, observed=Y, **options):
    with pm.Model() as model:
        dp.StateSpace("y", system, None, observed=observed, **options)
    return model


@pytest.mark.parametrize("coefs", CASES)
def test_likelihood_and_predictions_equal_statsmodels(coefs):
    model, peer = build(arma_of(coefs), np.append(Y, [np.nan] * 6)), peer_of(coefs)
    assert logp_at(model, {}) == pytest.approx(peer.llf, rel=1e-8)
    result, future = dp.smooth(fixed_trace(model), "y", model=model), peer.get_forecast(6)
    assert_allclose(result.signal_mean[-6:], future.predicted_mean, atol=1e-7)
    assert_allclose(result.signal_sd[-6:], future.se_mean, rtol=1e-7)


def test_learned_coefficients_are_stationary_and_invertible_and_serve_two_series():
    arma = arma_of(CASES[0] | {"ar": [0] * 3, "ma": [0] * 3}, is_given=False)
    with build(arma) as model:
        dp.StateSpace("other", arma, None, observed=Y)
    assert len(model.free_RVs) == 8
    kinds = [model[f"y_arma_{kind}"] for kind in CASES[0]]
    variables = [*kinds, *(model[f"{v.name}_partial"] for v in kinds)]
    ar, ma, seasonal_ar, seasonal_ma, *partials = pm.draw(variables, 50, random_seed=1, mode=PLAIN)
    for polynomials in (*zip(ar, ma, strict=True), *zip(seasonal_ar, seasonal_ma, strict=True)):
        process = ArmaProcess.from_coeffs(*polynomials)
        assert process.isstationary and process.isinvertible
    assert_allclose(ArmaProcess.from_coeffs(ar[0]).pacf(4)[1:], partials[0][0])
    point = {
        f"{v.name}_partial_interval__": 2 * np.arctanh(values[0])
        for v, values in zip(kinds, partials, strict=True)
    }
    peer = peer_of(dict(zip(CASES[0], (ar[0], ma[0], seasonal_ar[0], seasonal_ma[0]), strict=True)))
    assert logp_at(model, point, model["y"]) == pytest.approx(peer.llf, rel=1e-7)


@pytest.mark.validate
def test_members_with_their_own_coefficients_and_a_particle_filter():
    each = [peer_of(CASES[1] | {"ar": [ar]}).llf for ar in (0.5, -0.2)]
    arma = arma_of(CASES[1] | {"ar": [dp.per_member([0.5, -0.2])]})
    assert logp_at(build(arma, dp.Panel([Y, Y])), {}) == pytest.approx(sum(each), rel=1e-8)
    tracker = dp.ParticleFilter(arma_of(CASES[1]), None, 2)
    tracker.run(Y)
    assert tracker.log_evidence == pytest.approx(each[0], rel=1e-8)


REFUSED = {
    r"`order` must be \(p, q\)": lambda noise: dp.ARMA((1, 1, 1), noise),
    "period of at least 2": lambda noise: dp.ARMA((1, 1), noise, seasonal_order=(1, 0, 1)),
    r"`ma` has shape \(2,\).*`order`": lambda noise: dp.ARMA((1, 1), noise, ma=[1, 2]),
    "`ar` must be stationary": lambda noise: dp.ARMA((2, 0), noise, ar=[0.5, 0.6]),
    "`noise` is None": lambda _: dp.ARMA((1, 0), None),
    "ParticleFilter needs numbers, but `ar`": lambda n: dp.ParticleFilter(dp.ARMA((1, 0), n), n),
    "the ARMA 'arma' has no continuous-time": lambda noise: build(
        dp.ARMA((1, 0), noise), pd.Series(Y, np.arange(40.0)), time_unit=1
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message](dp.Gaussian(1))


@pytest.mark.validate
def test_a_fit_finds_the_maximum_likelihood_estimates():
    process = ArmaProcess(np.convolve([1, -0.7], [1, 0, 0, 0, 0.5]), [1, 0.4])
    y = process.generate_sample(600, 2, np.random.default_rng(0).standard_normal, burnin=100)
    model = build(dp.ARMA((1, 1), dp.Gaussian(), seasonal_order=(1, 0, 4)), y)
    draws = dp.sample(500, tune=300, chains=2, random_seed=1, progressbar=False, model=model)
    peer = SARIMAX(y, order=(1, 0, 1), seasonal_order=(1, 0, 0, 4)).fit(disp=False)
    found = [draws.posterior[f"y_arma_{kind}"].values for kind in ("ar", "ma", "seasonal_ar")]
    found = np.reshape([*found, draws.posterior["y_arma_sigma"].values[..., None] ** 2], (4, -1))
    # The posterior is normal around them up to terms of order 1 / sqrt(T).
    assert_allclose((found.mean(axis=1) - peer.params) / peer.bse, 0, atol=0.35)
    assert_allclose(found.std(axis=1), peer.bse, rtol=0.2)
