"""The moves on labels that persist leave the posterior invariant, and these tests can tell."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dpssm as dp
from pymc_dpssm.distributions.binding.model_evaluator import ModelEvaluator
from pymc_dpssm.kernels.mixture import gibbs, joint_labels
from pymc_dpssm.kernels.mixture.gibbs import MOVES
from pymc_dpssm.kernels.mixture.schedule import every_move, update_mixtures
from tests.mixture.test_invariance import (
    Joint,
    at_initial_point,
    batch_error,
    enumeration_score,
    largest_score,
    uncompiled,  # noqa: F401
)
from tests.support import tiny_mixtures as tm
from tests.support.helpers import quick_and_long
from tests.support.mixture_models import DATA, LIMIT, noise_of
from tests.support.tiny_mixtures import PERSISTENT, Persistent, Tiny

pytestmark = pytest.mark.filterwarnings("ignore::pymc_dpssm.IdentifiabilityWarning")
ALL_MOVES = (*MOVES, "joint")


def update(at_point, rng, moves=ALL_MOVES, from_prior=False):
    """One round, whose joint move gets all the times."""
    schedule = every_move(len(at_point.mixtures), moves=moves)._replace(
        p_integrated=0.2, joint_work=np.inf if "joint" in moves else 0.0
    )
    update_mixtures(at_point.model, at_point.y, at_point.mixtures, schedule, rng, from_prior)


def chain_score(tiny, draws, moves=ALL_MOVES):
    y = DATA[:, : len(tiny.H)]
    at_point, rng, visited = at_initial_point(tiny, y), np.random.default_rng(1), []
    for _ in range(100 + draws):
        update(at_point, rng, moves)
        visited.append(at_point.mixtures[0].labels.tolist())
    return enumeration_score(tiny, y, visited[100:])


@quick_and_long(PERSISTENT, ["finite obs", "sparse Pitman-Yor state", "panel DP obs"], 2)
def test_labels_follow_the_enumerated_posterior(name, effort):
    assert chain_score(PERSISTENT[name], 4000 * effort) < LIMIT


class PersistentJoint(Joint):
    """With the clusters' weights, which the summary sees too."""

    def draw_all(self):
        self.mixture.labels[:], log_weights = self.tiny.draw_labels_and_weights(7, self.rng)
        self.mixture.log_weights[:] = log_weights[: len(self.mixture.log_weights)]
        self.means[:], self.covs[:] = next(self.clusters)
        self.draw_data()

    def update(self, **options):
        update(self.at_point, self.rng, **options)

    def summary(self):
        labels = self.mixture.labels
        weights = np.exp(self.mixture.log_weights) if not self.tiny.finite else np.zeros(3)
        on = labels[labels >= 0]
        of_weights = [weights[on].sum(), weights[np.unique(on)].sum()]
        return [*super().summary(), np.count_nonzero(np.diff(labels)), *of_weights]


def one_move_score(joint, move, count):
    """From exact joint draws, one move must change no summary on average."""
    changes = []
    for _ in range(count):
        joint.draw_all()
        before = joint.summary()
        joint.update(moves=[move.removesuffix(" from prior")], from_prior="prior" in move)
        changes.append(np.subtract(joint.summary(), before))
    assert np.abs(changes).max() > 1e-3, "the move never moved"
    return largest_score(np.mean(changes, axis=0), np.std(changes, axis=0) / count**0.5)


def geweke_score(joint, count):
    prior, chain = [], []
    for _ in range(count):
        joint.draw_all()
        prior.append(joint.summary())
    for _ in range(count):
        joint.update()
        chain.append(joint.summary())
        joint.draw_data()
    errors = np.hypot(batch_error(np.array(chain), 25), np.std(prior, axis=0) / count**0.5)
    return largest_score(np.mean(chain, axis=0) - np.mean(prior, axis=0), errors)


@pytest.mark.parametrize(
    "move", ["labels", "labels from prior", "split_merge", "conjugate", "means", "joint"]
)
@quick_and_long(
    ["sparse Pitman-Yor obs", "panel DP state", "bivariate DP obs"], ["sparse Pitman-Yor obs"], 2
)
def test_each_move_keeps_the_joint_law(name, move, effort):
    count = 1500 * effort
    assert one_move_score(PersistentJoint(PERSISTENT[name], count), move, count) < LIMIT


@quick_and_long(PERSISTENT, ["DP obs"], 2)
def test_alternating_data_and_updates_keeps_the_prior(name, effort):
    count = 2500 * effort
    assert geweke_score(PersistentJoint(PERSISTENT[name], count), count) < LIMIT


class JumpsAndBursts:
    """Independent jumps of the state, and observation noise that persists."""

    parts = Tiny(True, p_active=0.5, A=np.eye(1)), Persistent(False, discount=0.2)

    def model(self, y):
        jumps, errors = map(noise_of, self.parts, ("jumps", "errors"))
        with pm.Model() as model:
            dp.StateSpace("y", dp.Level(jumps, 0, 1), errors, observed=y)
        return model

    def canonical(self, labels):
        return tuple(map(Tiny.canonical, self.parts, labels))

    def law_of_y(self, labels, clusters):
        """For each mixture's labels, and its means and variances with any leading axes."""
        n_times = len(labels[0])
        effects, mean, cov = (np.tri(n_times), np.eye(n_times)), 0, np.ones((n_times, n_times))
        for effect, path, (means, covs) in zip(effects, np.array(labels), clusters, strict=True):
            active = effect * (path >= 0)
            mean = mean + means[..., path, 0] @ active.T
            cov = cov + (active * covs[..., None, path, 0, 0]) @ active.T
        return mean, cov

    def exact_posterior(self, y, count=10_000):
        rng, joint = np.random.default_rng(0), {}
        clusters = [part.draw_clusters(count, rng) for part in self.parts]
        for pair in product(*(part.label_prior(len(y)).items() for part in self.parts)):
            labels, priors = zip(*pair, strict=True)
            mean, cov = self.law_of_y(labels, clusters)
            offset = (y - mean)[..., None]
            distance = (offset * np.linalg.solve(cov, offset)).sum(axis=(1, 2))
            joint[labels] = np.prod(priors) * np.exp(-distance / 2) / np.linalg.det(cov) ** 0.5
        densities = np.array(list(joint.values()))
        densities /= densities.sum(axis=0).mean()
        chances = densities.mean(axis=1)
        errors = (densities - chances[:, None] * densities.sum(axis=0)).std(axis=1) / count**0.5
        return list(joint), chances, errors


class PairJoint:
    """The joint law of `JumpsAndBursts` over seven times."""

    def __init__(self, count):
        self.pair, self.rng = JumpsAndBursts(), np.random.default_rng(2)
        model = self.pair.model(np.ones(7))
        self.at_point = ModelEvaluator(model, model["y"])(model.initial_point())
        self.jumps, self.errors = self.mixtures = self.at_point.mixtures
        self.clusters = zip(*self.pair.parts[1].draw_clusters(2 * count, self.rng), strict=True)

    def law(self):
        labels = [mixture.labels for mixture in self.mixtures]
        return self.pair.law_of_y(labels, [(m.means, m.covs) for m in self.mixtures])

    def draw_data(self):
        mean, cov = self.law()
        self.at_point.y.flat = mean + np.linalg.cholesky(cov) @ self.rng.normal(size=7)

    def draw_all(self):
        self.jumps.labels[:] = self.pair.parts[0].draw_labels(7, self.rng)
        drawn = self.pair.parts[1].draw_labels_and_weights(7, self.rng)
        self.errors.labels[:], self.errors.log_weights[:] = drawn
        for mixture in self.mixtures:
            mixture.means[:], mixture.covs[:] = next(self.clusters)
        self.draw_data()

    update = PersistentJoint.update

    def summary(self):
        mean, cov = self.law()
        whitened = np.linalg.solve(np.linalg.cholesky(cov), self.at_point.y.ravel() - mean)
        found = [np.log(whitened @ whitened), np.linalg.slogdet(cov)[1]]
        for mixture in self.mixtures:
            on = mixture.labels[mixture.labels >= 0]
            found += [len(on), len(set(on)), np.count_nonzero(np.diff(mixture.labels))]
            found += [np.tanh(mixture.means[on]).sum(), np.log(mixture.covs[on]).sum()]
        return found


@pytest.mark.validate
def test_the_joint_move_on_jumps_and_bursts_keeps_the_joint_law():
    assert one_move_score(PairJoint(10_000), "joint", 10_000) < LIMIT


def window_score(joint, count):
    """As `one_move_score`, in windows that lie between other times, with very few histories."""

    def in_windows(**_):
        at_point, rng = joint.at_point, joint.rng
        chains = joint_labels.offer_labels(tuple(at_point.mixtures), rng)
        joint_labels.draw_windows(at_point.model, at_point.y, chains, rng.random(7) < 0.7, 3, rng)

    joint.update = in_windows
    return one_move_score(joint, "joint", count)


@pytest.mark.parametrize("effort", [1, pytest.param(8, marks=pytest.mark.validate)])
def test_windows_keep_the_joint_law(effort):
    count = 1500 * effort
    assert window_score(PairJoint(count), count) < LIMIT
    assert window_score(PersistentJoint(PERSISTENT["panel DP state"], count), count) < LIMIT


def test_windows_that_underrate_the_persistence_are_caught(monkeypatch):
    offer = joint_labels.offer_labels

    def weaker(*arguments):
        chains = offer(*arguments)
        return chains._replace(repeat_chances=0.8 * chains.repeat_chances)

    monkeypatch.setattr(joint_labels, "offer_labels", weaker)
    assert window_score(PairJoint(2000), 2000) > LIMIT


@pytest.mark.validate
def test_alternating_data_and_updates_keeps_the_prior_of_jumps_and_bursts():
    assert geweke_score(PairJoint(10_000), 10_000) < LIMIT


@pytest.mark.validate
@pytest.mark.parametrize("sample", [pm.sample, dp.sample])
def test_both_samplers_follow_the_enumerated_posterior_of_jumps_and_bursts(sample):
    pair, y = JumpsAndBursts(), DATA[:3, 0]
    with pair.model(y):
        draws = sample(4000, tune=50, chains=1, random_seed=1, progressbar=False).posterior
    visited = np.stack([draws["jumps_labels"][0], draws["errors_labels"][0]], axis=1)
    assert enumeration_score(pair, y, visited.tolist()) < LIMIT


@pytest.mark.pymc
@pytest.mark.validate
def test_labels_over_uneven_gaps_follow_the_enumerated_posterior():
    tiny = replace(PERSISTENT["DP obs"], gaps=(1, 0.2, 3, 1), A=np.eye(1))
    y = pd.Series(DATA[:, 0], np.cumsum(tiny.gaps))
    # A noise that is the same in every gap, as the oracle has it.
    steps = dp.GaussianMixture("steps", [1], 0, [0.3])
    with pm.Model(), pytest.warns(UserWarning, match="always on"):
        dp.StateSpace("y", dp.Level(steps, 0, 1), noise_of(tiny), observed=y, time_unit=1)
        draws = dp.sample(16_000, tune=50, chains=1, random_seed=1, progressbar=False).posterior
    assert enumeration_score(tiny, DATA[:, :1], draws["e_labels"][0].values.tolist()) < LIMIT


def changed(move, **fields):
    """A move that takes its mixture, or mixtures, with some fields replaced by their functions."""

    def replaced(value):
        if hasattr(value, "repeat_chances"):
            return value._replace(**{name: change(value) for name, change in fields.items()})
        return tuple(map(replaced, value)) if type(value) is tuple else value

    return lambda *arguments: move(*map(replaced, arguments))


def test_a_split_of_runs_that_is_twice_too_likely_is_caught(uncompiled):  # noqa: F811
    doubled = changed(gibbs.regroup_runs, urn=lambda m: m.urn._replace(alpha=2 * tm.ALPHA))
    uncompiled.setattr(gibbs, "regroup_runs", doubled)
    uncompiled.setattr(gibbs, "draw_all_labels", lambda *_: None)
    assert one_move_score(PersistentJoint(PERSISTENT["DP obs"], 1500), "split_merge", 1500) > LIMIT


def test_a_draw_of_all_labels_that_repeats_across_members_is_caught(uncompiled):  # noqa: F811
    joined = changed(gibbs.draw_all_labels, repeat_chances=lambda m: np.r_[0, np.full(3, 0.6)])
    uncompiled.setattr(gibbs, "draw_all_labels", joined)
    assert chain_score(PERSISTENT["panel DP obs"], 4000, ["conjugate"]) > LIMIT
