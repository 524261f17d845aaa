"""The cluster moves leave the posterior invariant, and these tests notice when they do not."""

from itertools import product

import numpy as np
import pymc as pm
import pytest

from pymc_dpssm.distributions.binding.model_evaluator import ModelEvaluator
from pymc_dpssm.kernels.augmented import paths
from pymc_dpssm.kernels.mixture import gibbs, schedule, undriven_states
from pymc_dpssm.kernels.mixture import marginal_cluster_moves as marginal
from pymc_dpssm.kernels.mixture.gibbs import COLLAPSED_LABELS, MOVES
from pymc_dpssm.kernels.mixture.model import coordinates_of
from pymc_dpssm.kernels.mixture.schedule import every_move, update_mixtures
from tests.support import tiny_mixtures as tm
from tests.support.helpers import quick_and_long
from tests.support.mixture_models import DATA, LIMIT, build_model
from tests.support.tiny_mixtures import TINY

effort = pytest.mark.parametrize("effort", [1, pytest.param(4, marks=pytest.mark.validate)])


def at_initial_point(tiny, y):
    model = build_model(tiny, y)
    return ModelEvaluator(model, model["y"])(model.initial_point())


def batch_error(series, batches=50):
    return series.reshape(batches, -1, series.shape[1]).mean(axis=1).std(axis=0) / batches**0.5


def enumeration_score(tiny, y, visited):
    """The largest gap between visited and exact probabilities, in standard errors."""
    partitions, exact, exact_error = tiny.exact_posterior(y)
    places = {partition: i for i, partition in enumerate(partitions)}
    # Rare partitions are pooled, since their frequencies are far from normal.
    groups = np.where(exact > 0.004, np.arange(len(exact)), np.argmin(exact))
    hits = groups[[places[tiny.canonical(labels)] for labels in visited]][:, None] == np.unique(
        groups
    )
    pooling = groups[:, None] == np.unique(groups)
    exact, exact_error = exact @ pooling, exact_error @ pooling
    error = np.maximum(batch_error(hits), np.sqrt(exact * (1 - exact) / len(hits)))
    return np.max(np.abs(hits.mean(axis=0) - exact) / np.hypot(error, exact_error))


def update(at_point, rng, moves=MOVES, from_prior=False):
    """One round. With undriven states, a fully integrated one sometimes comes first."""
    schedule = every_move(1, moves=moves)._replace(p_integrated=0.2)
    update_mixtures(at_point.model, at_point.y, at_point.mixtures, schedule, rng, from_prior)


def chain_score(tiny, draws, from_prior=False):
    y = DATA[:, : len(tiny.H)]
    at_point, rng, visited = at_initial_point(tiny, y), np.random.default_rng(1), []
    for _ in range(100 + draws):
        update(at_point, rng, from_prior=from_prior)
        visited.append(at_point.mixtures[0].labels.tolist())
    return enumeration_score(tiny, y, visited[100:])


@quick_and_long(
    TINY,
    [
        "finite obs",
        "DP state",
        "bivariate DP state",
        "panel DP state",
        "sparse DP state, fixed",
        "DP obs, undriven",
    ],
    4,
)
def test_labels_follow_the_enumerated_posterior(name, effort):
    assert chain_score(TINY[name], 4000 * effort) < LIMIT


@effort
@pytest.mark.parametrize("name", ["finite obs", "sparse Pitman-Yor state"])
def test_prior_proposal_follows_the_enumerated_posterior(name, effort):
    assert chain_score(TINY[name], 5000 * effort, from_prior=True) < LIMIT


@pytest.mark.pymc
@pytest.mark.parametrize(
    "name", ["sparse Pitman-Yor state", pytest.param("panel DP state", marks=pytest.mark.validate)]
)
def test_pm_sample_follows_the_enumerated_posterior(name):
    tiny, y = TINY[name], DATA[:, :1]
    with build_model(tiny, y):
        idata = pm.sample(4000, tune=50, chains=1, random_seed=1, dpm_cluster={"sweeps": 1})
    labels = idata.posterior["e_labels"].values.reshape(4000, -1)[:, :4]
    assert enumeration_score(tiny, y, labels.tolist()) < LIMIT


class Joint:
    """A model of seven times, whose clusters and data can be drawn from their joint law."""

    def __init__(self, tiny, count):
        self.tiny, self.rng, self.maps = tiny, np.random.default_rng(2), tiny.maps(7)
        self.at_point = at_initial_point(tiny, np.ones((7, len(tiny.H))))
        self.mixture = self.at_point.mixtures[0]
        place = coordinates_of(self.mixture)
        self.means, self.covs = self.mixture.means[:, place], self.mixture.covs[:, place, place]
        self.clusters = zip(*tiny.draw_clusters(count, self.rng), strict=True)

    def draw_data(self):
        mixture, y = self.mixture, self.at_point.y
        mean, cov = self.tiny.law_of_y(self.maps, mixture.labels, self.means, self.covs)
        y.flat = mean + np.linalg.cholesky(cov) @ self.rng.normal(size=len(mean))
        y[2, -1] = np.nan

    def draw_all(self):
        self.mixture.labels[:] = self.tiny.draw_labels(7, self.rng)
        self.means[:], self.covs[:] = next(self.clusters)
        self.draw_data()

    def update(self, **options):
        update(self.at_point, self.rng, **options)

    def summary(self):
        """Light-tailed functions of the labels, the clusters and their fit to the data."""
        labels, means, covs = self.mixture.labels, self.means, self.covs
        on, y = labels >= 0, self.at_point.y.ravel()
        mean, cov = self.tiny.law_of_y(self.maps, labels, means, covs)
        seen = ~np.isnan(y)
        whitened = np.linalg.solve(np.linalg.cholesky(cov[seen][:, seen]), (y - mean)[seen])
        active_means, active_covs = means[labels][on], covs[labels][on]
        return [
            on.sum(),
            len(set(labels[on])),
            labels[0] == labels[1],
            labels[5] == labels[6],
            np.tanh(active_means[:, 0]).sum(),
            np.log1p(active_means[:, -1] ** 2).sum(),
            np.log(active_covs[:, -1, -1]).sum(),
            (np.log(active_covs[:, 0, 0]) ** 2).sum(),
            np.tanh(active_covs[:, 0, -1]).sum(),
            np.log(whitened @ whitened),
            np.tanh(whitened).sum(),
        ]


def largest_score(gaps, errors):
    return np.max(np.abs(gaps) / (errors + 1e-9))


def one_move_score(tiny, move, count):
    """From exact joint draws, one move must change no summary on average."""
    joint, changes = Joint(tiny, count), []
    for _ in range(count):
        joint.draw_all()
        before = joint.summary()
        joint.update(moves=[move.removesuffix(" from prior")], from_prior="prior" in move)
        changes.append(np.subtract(joint.summary(), before))
    assert np.abs(changes).max() > 1e-3, "the move never moved"
    return largest_score(np.mean(changes, axis=0), np.std(changes, axis=0) / count**0.5)


@pytest.mark.parametrize("move", [*MOVES[:COLLAPSED_LABELS], "labels from prior"])
@quick_and_long(
    ["sparse Pitman-Yor state", "bivariate DP obs", "panel DP state"],
    ["sparse Pitman-Yor state"],
    4,
)
def test_each_move_keeps_the_joint_law(name, move, effort):
    assert one_move_score(TINY[name], move, 1500 * effort) < LIMIT


@pytest.mark.parametrize(
    "move", ["collapsed_labels", "collapsed_labels from prior", "collapsed_means", "covs"]
)
@quick_and_long(
    [name for name, tiny in TINY.items() if (tiny.fixed or tiny.undriven) and not tiny.finite],
    ["panel DP state, fixed"],
    4,
)
def test_each_move_keeps_the_joint_law_beside_fixed_states(name, move, effort):
    assert one_move_score(TINY[name], move, 1500 * effort) < LIMIT


@quick_and_long(
    TINY, ["finite state", "sparse Pitman-Yor obs", "panel DP obs", "sparse DP state, undriven"], 4
)
def test_alternating_data_and_updates_keeps_the_prior(name, effort):
    count = 2500 * effort
    joint, prior, chain = Joint(TINY[name], count), [], []
    for _ in range(count):
        joint.draw_all()
        prior.append(joint.summary())
    for _ in range(count):
        joint.update()
        chain.append(joint.summary())
        joint.draw_data()
    errors = np.hypot(batch_error(np.array(chain), 25), np.std(prior, axis=0) / count**0.5)
    assert largest_score(np.mean(chain, axis=0) - np.mean(prior, axis=0), errors) < LIMIT


def means_score(tiny, count=3000):
    """How far the draws of two scalar clusters' means are from their exact Gaussian law."""
    joint, draws = Joint(tiny, 1), []
    joint.draw_all()
    labels = joint.mixture.labels[:] = np.array([0, 1, -1, 0, 0, -1, 1])
    y, variances = joint.at_point.y.ravel(), joint.covs[:2, 0, 0].copy()
    seen = ~np.isnan(y)
    cov = tiny.law_of_y(joint.maps, labels, joint.means, joint.covs)[1][seen][:, seen]
    effects = (joint.maps[0][:, :, 0] @ (labels[:, None] == np.arange(2)))[seen]
    weighted, prior = np.linalg.solve(cov, effects).T, tm.KAPPA / variances
    precision = weighted @ effects + np.diag(prior)
    mean = np.linalg.solve(precision, weighted @ y[seen] + prior * tiny.mu)
    for _ in range(count):
        joint.update(moves=["collapsed_means"])
        draws.append(joint.means[:2, 0] - mean)
    scores = draws @ np.linalg.cholesky(precision)
    second_moments = (scores.T @ scores / count - np.eye(2)) / 2**0.5
    return np.abs([scores.mean(axis=0), *second_moments]).max() * count**0.5


@pytest.mark.parametrize("name", ["sparse DP state, fixed", "panel DP state, fixed"])
def test_the_means_have_their_exact_law_with_the_coefficients_integrated_out(name):
    assert means_score(TINY[name]) < LIMIT


@pytest.fixture
def uncompiled(monkeypatch):
    """Runs the kernels that string the moves together as Python, so that a move can be broken."""
    for name in ("label_moves", "marginal_moves", "collapsed_moves", "rescale_covs"):
        monkeypatch.setattr(gibbs, name, getattr(gibbs, name).py_func)
    for module, name in product((gibbs, schedule), ("gibbs_rounds", "collapsed_gibbs_rounds")):
        monkeypatch.setattr(module, name, getattr(module, name).py_func)
    for name in ("scheduled_moves", "_rounds", "condition_on_undriven_noise"):
        monkeypatch.setattr(schedule, name, getattr(schedule, name).py_func)

    def with_tag(model, tag, state_offset):
        return model._replace(size_tag=tag, state_offset=state_offset)

    monkeypatch.setattr(gibbs, "with_tag", with_tag)
    return monkeypatch


def test_the_uncompiled_moves_are_the_compiled_ones(request):
    def labels_after_some_rounds():
        at_point = at_initial_point(TINY["sparse DP state, fixed"], DATA[:, :1])
        rng = np.random.default_rng(0)
        for _ in range(20):
            update(at_point, rng)
        return at_point.mixtures[0].labels.tolist(), rng.random()

    compiled = labels_after_some_rounds()
    request.getfixturevalue("uncompiled")
    assert labels_after_some_rounds() == compiled


def test_a_covariance_move_without_its_prior_ratio_is_caught(uncompiled):
    propose = marginal.propose_cov
    uncompiled.setattr(marginal, "propose_cov", lambda *given: 0 * propose(*given))
    assert one_move_score(TINY["DP state"], "covs", 4000) > LIMIT


def test_a_split_ratio_that_is_twice_too_large_is_caught(uncompiled):
    update_given_noise = gibbs.update_given_noise

    def broken(mixture, *rest):
        doubled = mixture.urn._replace(alpha=2 * tm.ALPHA)
        return update_given_noise(mixture._replace(urn=doubled), *rest)

    uncompiled.setattr(gibbs, "update_given_noise", broken)
    assert one_move_score(TINY["DP obs"], "split_merge", 1500) > LIMIT
    assert chain_score(TINY["DP obs"], 4000) > LIMIT


def test_a_label_sweep_that_ignores_later_data_is_caught(uncompiled):
    backward = gibbs.backward_filter
    blind = lambda model, y, *rest: backward(model, y * np.nan, *rest)  # noqa: E731
    uncompiled.setattr(gibbs, "backward_filter", blind)
    assert chain_score(TINY["finite state"], 20_000) > LIMIT


def test_a_sweep_that_lets_one_member_speak_for_another_is_caught(uncompiled):
    backward = gibbs.backward_filter

    def joined(model, *rest):
        return backward(model._replace(member=model.member[:0], design=model.design[:1]), *rest)

    uncompiled.setattr(gibbs, "backward_filter", joined)
    assert chain_score(TINY["panel DP state"], 4000) > LIMIT


def test_a_sweep_that_takes_the_coefficients_as_known_is_caught(uncompiled):
    new_cavity = gibbs.new_cavity

    def certain(regressors, posterior, *sizes):
        return new_cavity(regressors, posterior._replace(factor=0 * posterior.factor), *sizes)

    uncompiled.setattr(gibbs, "new_cavity", certain)
    assert one_move_score(TINY["sparse DP state, fixed"], "collapsed_labels", 3000) > LIMIT


def test_a_draw_of_the_means_that_takes_the_coefficients_as_known_is_caught(uncompiled):
    redraw_means = gibbs.redraw_means

    def certain(mixture, of_means, of_coefficients, *rest):
        return redraw_means(mixture, of_means, 0 * of_coefficients, *rest)

    uncompiled.setattr(gibbs, "redraw_means", certain)
    assert means_score(TINY["sparse DP state, fixed"]) > LIMIT


def test_conditioning_on_the_mean_of_the_undriven_noise_is_caught(uncompiled):
    def at_the_mean(model, y, tag, rng):
        return paths.mean_path(model._replace(roles=model.roles[:0]), y)

    uncompiled.setattr(undriven_states, "draw_moving_path", at_the_mean)
    assert one_move_score(TINY["DP obs, undriven"], "conjugate", 3000) > LIMIT
