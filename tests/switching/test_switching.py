"""`MarkovChain`, `SwitchingStateSpace` and `JumpMarkovSystem` as PyMC distributions."""

from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_dpssm as dp
from tests.support.helpers import PLAIN, fixed_trace, logp_at, sample
from tests.support.oracle import Dense
from tests.support.tiny_switching import TINY, U, Y

pytestmark = pytest.mark.pymc
P, Z, UNIT = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([1, 0, 0, 1, 1, 0]), dp.Gaussian(1.0)


def chain_logp(path, *args):
    return pm.logp(dp.MarkovChain.dist(*args, steps=len(path)), np.array(path)).eval(mode=PLAIN)


def test_a_chain_has_its_logp_and_starts_stationary():
    assert chain_logp([1, 0, 0], P, [0.4, 0.6]) == pytest.approx(np.log(0.6 * 0.3 * 0.9))
    assert chain_logp([1, 0], P) == pytest.approx(np.log(0.25 * 0.3))
    three = np.array([[0.5, 0.5, 0], [0, 0.9, 0.1], [0.2, 0, 0.8]])
    assert chain_logp([2], three) == pytest.approx(np.log(np.linalg.matrix_power(three, 500)[0, 2]))
    assert chain_logp([0, 1], [[0.9, 0.1], [0, 1]]) == pytest.approx(np.log(0.05))
    assert chain_logp([0, 2], three) == chain_logp([0, 2], P) == chain_logp([-1, 0], P) == -np.inf
    path = pm.draw(dp.MarkovChain.dist(P, steps=20_000), random_seed=0, mode=PLAIN)
    assert path[1:][path[:-1] == 1].mean() == pytest.approx(0.7, abs=4 * (0.21 / 5000) ** 0.5)


def test_a_chain_that_cannot_stay_put_starts_on_a_possible_path():
    with pm.Model() as model:
        dp.MarkovChain("z", [[0, 1], [1, 0]], steps=5)
    assert logp_at(model.copy(), {}) == pytest.approx(np.log(0.5))


def everything_switches(theta):
    """Two regimes with different noise sizes, one time-varying design and one input each."""
    a, h, b, s, d, r = (theta[i] for i in range(6))
    first = dp.LinearSystem(
        [[a, 1], [0, 0.5]],
        [1, h],
        dp.Gaussian(s, mean=0.2),
        [1, b],
        [b, 0],
        initial_mean=h,
        initial_cov=s,
    )
    second = dp.LinearSystem(
        [[0.3, 0], [a, 0]], np.stack([U, U**2], axis=2) * h, dp.Gaussian([s, 0.5]), feedthrough=d
    )
    return [first, second], [dp.Gaussian(r), dp.Gaussian(r * np.abs(U), mean=d)]


def everything_dense(theta, z):
    a, h, b, s, d, r = theta
    times = []
    for k, u in zip(z, U[:, 0], strict=True):
        if k == 0:
            system = [[a, 1], [0, 0.5]], [[1, h]], [[1, 0], [b, 0]], [b * u, 0], [0]
            noises = [0.2, 0], np.diag([s**2, 0]), [0], [[r**2]]
        else:
            system = [[0.3, 0], [a, 0]], [[u * h, u * u * h]], np.eye(2), [0, 0], [d * u]
            noises = [0, 0], np.diag([s**2, 0.25]), [d], [[(r * u) ** 2]]
        times.append(system + noises)
    arrays = [np.array(matrices, float) for matrices in zip(*times, strict=True)]
    return Dense(*arrays[:5], np.full(2, h), s * np.eye(2), *arrays[5:])


def test_the_logp_and_its_gradient_when_everything_switches():
    theta = np.array([0.6, -0.7, 0.4, 0.8, 0.3, 0.5])
    with pm.Model() as model:
        free = pm.Normal("theta", theta)
        regime = dp.MarkovChain("z", P, steps=6)
        y = dp.SwitchingStateSpace("y", regime, *everything_switches(free), U, Y[:, 0])
    logp = model.logp(y)
    value, gradient = model.compile_fn(
        [logp, pytensor.grad(logp, model.rvs_to_values[free])], mode=PLAIN
    )({"theta": theta, "z": Z.astype("int8")})
    exact = [
        everything_dense(theta + step, Z).logp(Y[:, :1])
        for step in 1e-6 * np.vstack([np.eye(6), -np.eye(6)])
    ]
    assert value == pytest.approx(everything_dense(theta, Z).logp(Y[:, :1]), rel=1e-9)
    assert_allclose(gradient, np.subtract(exact[:6], exact[6:]) / 2e-6, rtol=1e-5)
    smoothed = dp.smooth(fixed_trace(model, theta=theta, z=Z), "y", model=model)
    dense = everything_dense(theta, Z)
    assert_allclose(
        smoothed.state_mean.values.ravel(), dense.posterior(Y[:, :1], "x")[0], atol=1e-9
    )
    assert_allclose(smoothed.obs_noise_mean, dense.posterior(Y[:, :1], "w")[0], atol=1e-9)


MIXTURE = ([0.7, 0.3], [0, 1], [0.2, 4])


def with_mixture(where, n_times=6):
    with pm.Model() as model:
        regime, mixture = dp.MarkovChain("z", P, steps=n_times), dp.GaussianMixture("e", *MIXTURE)
        state_noises, errors = (
            [mixture if (side, k) in where else UNIT for k in (0, 1)] for side in "vw"
        )
        systems = [
            dp.LinearSystem(a, 1, v, None, None, None, 0, 1)
            for a, v in zip((0.9, -0.5), state_noises, strict=True)
        ]
        dp.SwitchingStateSpace("y", regime, systems, errors, observed=Y[:n_times, 0])
    return model


def mixture_dense(where, z, labels):
    ones, moments = np.ones((len(z), 1, 1)), []
    for side in "vw":
        mixed = np.array([(side, k) in where for k in z])
        moments += [(mixed * np.take(MIXTURE[1], labels))[:, None]]
        moments += [np.where(mixed, np.take(MIXTURE[2], labels), 1)[:, None, None]]
    A = np.take((0.9, -0.5), z)[:, None, None]
    return Dense(A, ones, ones, 0 * ones[:, 0], 0 * ones[:, 0], np.zeros(1), np.eye(1), *moments)


PLACES = [[("v", 0), ("v", 1)], [("v", 1)], [("w", 0), ("w", 1)], [("w", 1)]]


@pytest.mark.parametrize("where", PLACES, ids=str)
def test_a_mixture_may_serve_some_regimes_or_all(where):
    model, labels = with_mixture(where), np.array([1, 1, 0, 0, 1, 0], "int8")
    dense, point = mixture_dense(where, Z, labels), {"z": Z.astype("int8"), "e_labels": labels}
    assert logp_at(model, point, model["y"]) == pytest.approx(dense.logp(Y[:, :1]), rel=1e-9)
    smoothed = dp.smooth(fixed_trace(model, **point), "y", model=model)
    jumps = dp.jump_probability(fixed_trace(model, **point), "e", model=model)
    assert_allclose(jumps, np.isin(Z, [k for _, k in where]))
    mean, cov = dense.posterior(Y[:, :1], "x")
    assert_allclose(smoothed.state_mean[:, 0], mean, atol=1e-9)
    assert_allclose(smoothed.signal_mean, mean, atol=1e-9)
    assert_allclose(smoothed.signal_sd, np.sqrt(cov.diagonal()), atol=1e-9)
    assert_allclose(smoothed.obs_noise_mean, dense.posterior(Y[:, :1], "w")[0], atol=1e-9)


@pytest.mark.parametrize(
    "where",
    [PLACES[3], *(pytest.param(w, marks=pytest.mark.validate) for w in PLACES[:3])],
    ids=str,
)
def test_plain_sampling_of_regimes_and_labels_matches_enumeration(where):
    cells = np.array(list(product([0, 1], repeat=8)))
    exact = special.softmax(
        [
            np.log([0.75, 0.25][z[0]] * P[z[:-1], z[1:]].prod() * np.take(MIXTURE[0], e).prod())
            + mixture_dense(where, z, e).logp(Y[:4, :1])
            for z, e in cells.reshape(-1, 2, 4)
        ]
    )
    posterior = sample(
        with_mixture(where, 4), 3000, tune=10, chains=1, dpm_cluster={"sweeps": 1}
    ).posterior
    draws = np.hstack([posterior["z"][0], posterior["e_labels"][0]])
    batches = draws.reshape(50, -1, 8).mean(axis=1)
    assert np.abs(stats.ttest_1samp(batches, exact @ cells).statistic).max() < 4


def test_a_black_box_has_the_conjugate_joint_logp():
    tiny, model = TINY["correlated noise"], TINY["correlated noise"].build()
    exact = tiny.log_joint(Z, tiny.y) + sum(
        stats.invwishart(5, np.eye(2)).logpdf(cov)
        + stats.matrix_normal(None, cov, np.eye(2)).logpdf(gains)
        + stats.dirichlet([1, 1]).logpdf(row)
        for gains, cov, row in zip(tiny.Gamma, tiny.Pi, tiny.P, strict=True)
    )
    point = tiny.point(Z.astype("int8"))
    assert logp_at(model, point) == pytest.approx(exact, rel=1e-9)
    assert logp_at(model, point | {"y_Pi": -tiny.Pi}) == -np.inf


def test_prior_draws_of_a_black_box_have_its_blocks_and_moments():
    with pm.Model() as model:
        prior = dp.JumpMarkovPrior(0.1, [0.1, 0.2, 0.3], [1, 2, 3, 4], 12, initial_cov=0)
        dp.JumpMarkovSystem("y", 3, 2, U, prior=prior, outputs=2)
    names = ["y", *(f"y_{kind}" for kind in ("A", "B", "C", "D", "Q", "R", "S", "Gamma", "Pi"))]
    y, A, B, C, D, Q, R, S, gains, covs = pm.draw(
        [model[n] for n in names], 400, random_seed=0, mode=PLAIN
    )
    assert y.shape == (400, 6, 2)
    assert np.array_equal(np.block([[C, D], [A, B]]), gains)
    assert_allclose(np.block([[R, S.swapaxes(2, 3)], [S, Q]]), covs)
    expected = np.outer([1, 2, 3, 4], [0.1, 0.2, 0.3]) / 7
    squares = (gains.reshape(-1, 4, 3) - 0.1) ** 2
    assert np.abs(stats.ttest_1samp(squares, expected[None]).statistic).max() < 4


def switch(systems=None, noise=UNIT, inputs=None, n_times=6, regime=None):
    regime = dp.MarkovChain("z", P, steps=n_times) if regime is None else regime
    systems = [dp.Level(UNIT)] * 2 if systems is None else systems
    return dp.SwitchingStateSpace("y", regime, systems, noise, inputs, Y[:, 0])


def driven(width):
    return dp.LinearSystem(1, 1, UNIT, control=np.ones((1, width)))


def used_elsewhere():
    switch()
    pm.Normal("other", pm.modelcontext(None)["z"], observed=np.zeros(6))
    dp.BlockedTrajectoryStep(compile_kwargs={"mode": PLAIN})


def used_in_a_parameter():
    regime = dp.MarkovChain("z", P, steps=6)
    switch(noise=dp.Gaussian(1.0 + regime[:, None]), regime=regime)
    dp.BlockedTrajectoryStep(compile_kwargs={"mode": PLAIN})


def black_box(regimes=2, order=1, inputs=U, **prior):
    dp.JumpMarkovSystem("y", regimes, order, inputs, Y[:, 0], dp.JumpMarkovPrior(**prior))


BAD = {
    "columns of `P` sum to one, but its rows must": lambda: dp.MarkovChain("z", P.T, steps=3),
    "Pass the transpose": lambda: dp.MarkovChain(
        "z", pm.Dirichlet("P", np.ones((3, 3))).T, steps=3
    ),
    r"rows of `P` must sum to one, but sum to \[2": lambda: dp.MarkovChain(
        "z", np.ones((2, 2)), steps=3
    ),
    "rows of `P` must sum": lambda: dp.MarkovChain("z", pm.Beta("p", 1, 1, shape=(2, 2)), steps=3),
    "`regime` must be on the same times": lambda: dp.SwitchingStateSpace(
        "y",
        pd.Series(Z, pd.date_range("2021", periods=len(Z))),
        dp.Level(UNIT),
        [UNIT] * 2,
        observed=pd.Series(Y[:, 0], pd.date_range("2020", periods=len(Y))),
    ),
    "`P` has shape .* square": lambda: dp.MarkovChain("z", [[0.5, 0.5]], steps=3),
    "`P` must be 0 or more": lambda: dp.MarkovChain("z", [[1.5, -0.5], [0, 1]], steps=3),
    r"`initial` has shape \(3,\).* 2 regimes": lambda: dp.MarkovChain("z", P, np.ones(3) / 3, 3),
    "`observed` must hold regimes from 0 to 1, but has 2": lambda: dp.MarkovChain(
        "z", P, observed=[1, 2]
    ),
    "`regime` has 2 and `systems` has 3": lambda: switch([dp.Level(UNIT)] * 3),
    "`obs_noise` has 3": lambda: switch(noise=[UNIT] * 3),
    r"number of states, got \[1, 2\]": lambda: switch([dp.Level(UNIT), dp.Trend(UNIT)]),
    r"`systems\[1\]` must be": lambda: switch([dp.Level(UNIT), UNIT]),
    "`control` has 1 and `control` has 2": lambda: switch([driven(1), driven(2)], inputs=U),
    r"`inputs` has shape \(6, 1\), but must be \(6, 2\)": lambda: switch([driven(2)] * 2, inputs=U),
    "`regime` has 5 and the series has 6": lambda: switch(n_times=5),
    "`regime` must hold regimes": lambda: switch(regime=Z + 0.5),
    "'other' depends on 'z'": used_elsewhere,
    "of y' depends on 'z'": used_in_a_parameter,
    "`components` must be at least 2": lambda: (switch(), dp.BlockedTrajectoryStep(components=1)),
    "`order` must be at least 1": lambda: black_box(order=0),
    "`regimes` must be a whole number": lambda: black_box(regimes="many"),
    r"`inputs` has shape \(5, 1\), but must be \(6, 1\)": lambda: black_box(inputs=U[:5]),
    "`inputs` must be finite": lambda: black_box(inputs=Y[:, 0]),
    r"`column_cov` has shape \(3, 3\).*inputs": lambda: black_box(column_cov=np.eye(3)),
    "`nu` must be above 1": lambda: black_box(nu=1),
    r"`concentration` has shape \(3, 3\)": lambda: black_box(concentration=np.ones((3, 3))),
    "`alpha` must be a number": lambda: dp.StickyDP(pm.Exponential("alpha", 1)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
