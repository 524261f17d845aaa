"""The regime sampler, where it conditions on the fixed states that the regimes share."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
from scipy import linalg

import pymc_dpssm as dp
from pymc_dpssm.distributions.binding.model_evaluator import ModelEvaluator
from pymc_dpssm.kernels.switching import fixed_states
from tests.support.mixture_models import LIMIT
from tests.support.oracle import Dense

Y = np.array([0.3, 2.4, np.nan, -1.5, 1.2])
X = np.column_stack([np.ones(5), np.arange(5) >= 2, np.arange(5) == 3]).astype(float)
P, FIRST = np.array([[0.8, 0.2], [0.4, 0.6]]), np.array([0.5, 0.5])
COEFS, SDS = np.array([0.9, -0.3]), np.array([0.2, 1.5])
PATHS = np.array(list(product(range(2), repeat=len(Y))))


def dense(path):
    zeros = np.zeros((len(Y), 1))
    return Dense(
        A=np.array([linalg.block_diag(COEFS[k], np.eye(3)) for k in path]),
        H=np.column_stack([np.ones(len(Y)), X])[:, None],
        G=np.tile(np.eye(4, 1), (len(Y), 1, 1)),
        c=np.zeros((len(Y), 4)),
        d=zeros,
        m0=np.zeros(4),
        P0=np.diag([1.0, 2, 2, 2]),
        v_mean=zeros,
        v_cov=SDS[path][:, None, None] ** 2,
        w_mean=zeros,
        w_cov=np.full((len(Y), 1, 1), 0.25),
    )


PRIOR = FIRST[PATHS[:, 0]] * P[PATHS[:, :-1], PATHS[:, 1:]].prod(axis=1)


def at_initial_point():
    with pm.Model() as model:
        shared = dp.Regression(X, initial_mean=0, initial_cov=2)
        systems = [
            dp.Autoregressive(a, dp.Gaussian(sd), 0, 1) + shared
            for a, sd in zip(COEFS, SDS, strict=True)
        ]
        regime = dp.MarkovChain("z", P, FIRST, len(Y))
        dp.SwitchingStateSpace("y", regime, systems, dp.Gaussian(0.5), observed=Y)
    at_point = ModelEvaluator(model, model["y"])(model.initial_point())
    assert at_point.model.roles.any()
    return at_point


def score(exact, after_update=lambda at_point, rng: None, count=6000):
    """How far the visited paths are from the probabilities `exact`, in standard errors."""
    at_point, rng, visited = at_initial_point(), np.random.default_rng(0), []
    for _ in range(count):
        fixed_states.update_regime_path(at_point.model, at_point.y, at_point.chain, 2, rng)
        visited.append(at_point.model.regime.copy())
        after_update(at_point, rng)

    def summaries(paths):
        return np.hstack([paths, paths[:, 1:] == paths[:, :-1]])

    batches = summaries(np.array(visited)).reshape(30, -1, 2 * len(Y) - 1).mean(axis=1)
    errors = batches.std(axis=0, ddof=1) / 30**0.5
    return np.max(np.abs(batches.mean(axis=0) - exact @ summaries(PATHS)) / errors)


def posterior():
    weights = PRIOR * np.exp([dense(path).logp(Y[:, None]) for path in PATHS])
    return weights / weights.sum()


def test_paths_follow_the_enumerated_posterior():
    assert score(posterior()) < LIMIT


def test_alternating_data_and_paths_keeps_the_prior():
    laws = [dense(path).maps() for path in PATHS]
    factors = [np.linalg.cholesky(maps["y"] @ cov @ maps["y"].T) for _, cov, maps in laws]

    def draw_data(at_point, rng):
        number = at_point.model.regime @ 2 ** np.arange(len(Y))[::-1]
        at_point.y[:, 0] = factors[number] @ rng.normal(size=len(Y))

    assert score(PRIOR, draw_data) < LIMIT


def test_conditioning_on_the_coefficients_mean_is_caught(monkeypatch):
    condition = fixed_states.conditional_model
    at_the_mean = lambda model, y, tag, rng: condition(model, y, tag, None)  # noqa: E731
    monkeypatch.setattr(fixed_states, "chance_of_whole_state", lambda model: 0)
    monkeypatch.setattr(fixed_states, "regime_moves", fixed_states.regime_moves.py_func)
    monkeypatch.setattr(fixed_states, "conditional_model", at_the_mean)
    assert score(posterior()) > LIMIT


def test_under_a_diffuse_start_the_first_regime_is_free():
    """The flat level absorbs its drift, so it keeps its prior."""
    with pm.Model() as model:
        drifts = [dp.Level(dp.Gaussian(0.1, mean=mean), initial_cov="diffuse") for mean in (1, -1)]
        regime = dp.MarkovChain("z", [[0.5, 0.5], [0.5, 0.5]], [0.3, 0.7], 4)
        dp.SwitchingStateSpace("y", regime, drifts, dp.Gaussian(0.1), observed=[5.0, 6, 5, 4])
    at_point = ModelEvaluator(model, model["y"])(model.initial_point())
    rng, visited = np.random.default_rng(0), []
    for _ in range(1020):
        fixed_states.update_regime_path(at_point.model, at_point.y, at_point.chain, 4, rng)
        visited.append(at_point.model.regime.copy())
    expected = [0.7, 0, 1, 1]
    assert np.mean(visited[20:], axis=0) == pytest.approx(
        expected, abs=LIMIT * (0.21 / 1000) ** 0.5
    )
