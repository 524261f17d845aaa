"""The blocked draw of a regime path is exact, and these tests notice when it is not."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_dpssm as dp
from pymc_dpssm.distributions.binding.model_evaluator import ModelEvaluator
from pymc_dpssm.kernels.augmented.likelihood import log_likelihood
from pymc_dpssm.kernels.switching.particle_gibbs import update_regimes
from tests.support.tiny_switching import TINY


def bind(tiny, z=None):
    model = tiny.build()
    z = tiny.paths()[np.argmax(tiny.exact_posterior())] if z is None else z
    return ModelEvaluator(model, model["y"])(tiny.point(z))


def distance(tiny, components, draws, conditional=True):
    return distance_from(tiny.exact_posterior(), bind(tiny), components, draws, conditional)


def distance_from(exact, at_point, components, draws, conditional=True):
    """The total variation between the visited paths and the enumerated posterior."""
    (model, y, _, _, chain, _), rng = at_point, np.random.default_rng(0)
    visited = np.empty((draws, len(y)), int)
    for row in visited:
        update_regimes(model, y, chain, components, rng, conditional)
        row[:] = model.regime
    cells = np.ravel_multi_index(visited.T, [model.regimes] * len(y))
    return np.abs(np.bincount(cells, minlength=len(exact)) / draws - exact).sum() / 2


@pytest.mark.parametrize("draws", [60_000, pytest.param(600_000, marks=pytest.mark.validate)])
@pytest.mark.parametrize("components", [2, 5])
@pytest.mark.parametrize("name", TINY)
def test_paths_match_the_enumerated_posterior(name, components, draws):
    # Independent draws over 64 even cells would give 3.2 / sqrt(draws).
    print(found := distance(TINY[name], components, draws))
    assert found < 0.02 * (60_000 / draws) ** 0.5


@pytest.mark.parametrize("name", ["singular state noise", "correlated noise"])
def test_forgetting_the_current_path_is_caught(name):
    print(found := distance(TINY[name], 2, 60_000, conditional=False))
    assert found > 0.03


def test_a_panels_paths_are_independent_and_each_follows_its_own_chain():
    first = replace(TINY["one state"], n_times=4)
    second = replace(first, n_times=2, P=np.array([[0.1, 0.9], [0.8, 0.2]]), initial=[0.9, 0.1])
    with pm.Model() as model:
        panel = dp.Panel([first.y, second.y])
        laws = (
            dp.per_member([getattr(member, key) for member in (first, second)])
            for key in ("P", "initial")
        )
        regime = dp.MarkovChain("z", *laws, steps=panel)
        dp.SwitchingStateSpace("y", regime, *first.systems_and_noises(), first.u, panel)
    at_point = ModelEvaluator(model, model["y"])(model.initial_point())
    exact = np.outer(first.exact_posterior(), second.exact_posterior()).ravel()
    assert distance_from(exact, at_point, 2, 60_000) < 0.02
    one_chain = at_point.chain._replace(
        log_transition_matrix=at_point.chain.log_transition_matrix[:3]
    )
    assert distance_from(exact, at_point._replace(chain=one_chain), 2, 10_000) > 0.1


def test_alternating_data_and_paths_keeps_the_prior():
    tiny, rng = TINY["singular state noise"], np.random.default_rng(0)
    (model, _, _, _, chain, _), paths, visited = bind(tiny), tiny.paths(), []
    laws = [tiny.dense(z).maps() for z in paths]
    laws = [
        (to["y"] @ mean, np.linalg.cholesky(to["y"] @ cov @ to["y"].T)) for mean, cov, to in laws
    ]
    for _ in range(30_000):
        visited.append(cell := np.ravel_multi_index(model.regime, [2] * 6))
        y = laws[cell][0] + laws[cell][1] @ rng.normal(size=6)
        update_regimes(model, y[:, None], chain, 2, rng)
    prior = tiny.initial[paths[:, 0]] * tiny.P[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    features = np.hstack([paths, paths[:, 1:] * paths[:, :-1]])
    batches = features[visited].reshape(50, -1, 11).mean(axis=1)
    assert np.abs(stats.ttest_1samp(batches, prior @ features).statistic).max() < 4


@pytest.mark.parametrize("name", TINY)
def test_the_likelihood_and_the_evidence_match_the_dense_gaussian(name):
    tiny, rng = TINY[name], np.random.default_rng(0)
    z = tiny.paths()[37]
    model, y, _, _, chain, _ = bind(tiny, z)
    assert log_likelihood(model, y) == pytest.approx(tiny.logp(z, y), rel=1e-9)
    exact = np.logaddexp.reduce([tiny.log_joint(z, y) for z in tiny.paths()])
    assert update_regimes(model, y, chain, 81, rng) == pytest.approx(exact, rel=1e-9)
    ratios = np.exp([update_regimes(model, y, chain, 3, rng, False) - exact for _ in range(4000)])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


def test_a_history_too_unlikely_for_floating_point_can_still_win():
    # After two points regime 1 is 3,600 nats behind, and neither regime can be left.
    tiny = type(TINY["one state"])(
        [[[0]], [[0]]], [[[0]], [[0]]], [[[0]], [[0]]], [[[1]], [[1]]], level=(0, 60), P=np.eye(2)
    )
    model, _, _, _, chain, _ = bind(tiny, np.zeros(6, int))
    y = np.array([[0.0], [0], [60], [60], [60], [60]])
    assert update_regimes(model, y, chain, 2, np.random.default_rng(0)) == pytest.approx(
        np.log(0.8) + stats.norm.logpdf(y, 60).sum()
    )
    assert model.regime.tolist() == [1] * 6
