"""`BirthDeathStep` leaves its posterior invariant."""

import pickle

import cloudpickle
import numba
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_dpssm as dp
from pymc_dpssm.distributions.birth_death.evaluator import BirthDeathEvaluator
from pymc_dpssm.kernels.birth_death import sweep as sweeps
from pymc_dpssm.kernels.birth_death.metropolis import MOVES
from pymc_dpssm.kernels.birth_death.sweep import ACCEPTED, TRIED, LineageModel, reaches_limit
from pymc_dpssm.kernels.runtime.interrupts import Uninterrupted
from pymc_dpssm.ops.kalman import KalmanArrays
from pymc_dpssm.specs.birth_death.motion import distinct_gaps
from pymc_dpssm.steps import birth_death
from tests.support.helpers import PLAIN
from tests.support.tiny_birth_death import CASES, NU, TIMES, exact_posterior, together

LIMIT = 4.5  # standard errors
LENGTHS = [1, pytest.param(12, marks=pytest.mark.validate)]
TIME = np.repeat(TIMES, [3, 4, 2, 3])
ALL_MOVES = np.full(len(MOVES), 1 / len(MOVES))


def evaluated(model):
    """The mixture's metadata, and its arrays at the model's initial point."""
    evaluator = BirthDeathEvaluator(model, model["c"])
    return evaluator.meta, evaluator(model.initial_point())


def sweep(meta, mixture, rng, n_moves=20, chances=ALL_MOVES):
    """The mixture after one sweep, and the tally of its moves."""
    (y, starts, _), prior = mixture.clouds, meta.survival_prior(mixture.parameters)
    motion = meta.stack_lineages(*mixture).motion
    model = LineageModel(y, starts, prior, mixture.base, motion, meta.per_lineage, meta.tag)
    labels, covs = mixture.labels.astype(np.int64), np.array(mixture.covs, order="C")
    tally = np.zeros((2, len(MOVES)), np.int64)
    sweeps.sweep_lineages(model, labels, covs, 1, n_moves, chances, rng, tally)
    return mixture._replace(labels=labels, covs=covs), tally


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("name", CASES)
def test_labels_follow_the_enumerated_posterior(name, length):
    case, rng, visited = CASES[name], np.random.default_rng(0), []
    options, exact = exact_posterior(case, 4000 * length**2 // (1 + length // 4))
    meta, mixture = evaluated(case.model(*case.data()))
    for _ in range(2500 * length):
        mixture, _ = sweep(meta, mixture, rng)
        visited.append(together(mixture.labels))
    batches = np.reshape(visited, (50, -1, len(visited[0]))).mean(axis=1)
    scores = stats.ttest_1samp(batches, exact @ together(options)).statistic
    print("largest gap", np.abs(batches.mean(axis=0) - exact @ together(options)).max())
    assert np.abs(scores).max() < LIMIT


class Simulator:
    """Exact draws of labels, covariances and points from one case, and summaries of them."""

    def __init__(self, case):
        self.case, self.rng, self.model = case, np.random.default_rng(0), case.model(TIME, None)
        self.meta, self.mixture = evaluated(self.model)

    def with_new_points(self, mixture):
        unseen = mixture.clouds._replace(y=np.nan * mixture.clouds.y)
        y = self.meta.draw_points(unseen, *mixture[1:], self.rng)
        y[[1, 4, 8], [0, -1, 0]] *= np.nan if self.case.gaps else 1
        return mixture._replace(clouds=unseen._replace(y=y))

    def draw(self):
        labels = self.model["c_labels"].owner.op.draw(self.rng, *self.mixture.parameters[:3])
        covs = self.model["c_covs"].owner.op.draw(self.rng, labels, NU, self.case.scale)
        return self.with_new_points(self.mixture._replace(labels=labels, covs=covs))

    def describe(self, mixture):
        associations = self.meta.associations(mixture.labels, mixture.clouds.starts)
        y = np.nan_to_num(mixture.clouds.y)
        same = mixture.labels[:, None] == mixture.labels
        covs = mixture.covs[mixture.clouds.time_of, associations.column]
        apart = np.tanh(np.abs(y[:, None] - y).sum(axis=2) / 2)
        nodes = (
            np.count_nonzero(associations.count, axis=1),
            (associations.after >= 0).sum(axis=1)[:-1],
        )
        sizes = np.log(covs[:, 0, 0])
        return np.array(
            [
                *np.concatenate(nodes),
                mixture.labels.max(),
                (associations.count == 1).sum(),
                same.sum(),
                (same * apart).sum(),
                sizes.mean(),
                (sizes**2).mean(),
                np.tanh(covs[:, 0, -1]).mean(),
                sizes @ np.tanh(y[:, 0] ** 2),
            ]
        )


def drift_score(case, move, draws):
    """From exact draws of everything, the largest mean change in a sweep, in standard errors."""
    simulator, changes, accepted = Simulator(case), [], 0
    moves = (0, ALL_MOVES) if move is None else (60, np.eye(len(MOVES))[MOVES.index(move)])
    for _ in range(draws):
        after, tally = sweep(simulator.meta, before := simulator.draw(), simulator.rng, *moves)
        changes.append(simulator.describe(after) - simulator.describe(before))
        accepted += tally[ACCEPTED].sum()
    assert move is None or accepted > draws
    changes = np.array(changes)
    return np.abs(stats.ttest_1samp(changes[:, changes.any(axis=0)], 0).statistic).max()


@pytest.mark.parametrize("move", [None, *MOVES])
@pytest.mark.parametrize(
    ("name", "draws"),
    [
        ("bivariate with gaps", 500),
        *(pytest.param(name, 6000, marks=pytest.mark.validate) for name in CASES),
    ],
)
def test_each_move_keeps_the_joint_law(name, move, draws):
    assert drift_score(CASES[name], move, draws) < LIMIT


@pytest.mark.parametrize("move", ["split_merge", "birth_death", "relink"])
def test_a_doubled_birth_ratio_is_caught(monkeypatch, move):
    # The sweep runs as Python, so that one of its parts can be broken.
    for name in ("sweep_lineages", "_draw_means", "_copy_of", "_write_state"):
        monkeypatch.setattr(sweeps, name, getattr(sweeps, name).py_func)
    for name in ("with_tag", "sample_categorical"):
        monkeypatch.setattr(sweeps, name, getattr(sweeps, name).py_func)
    monkeypatch.setattr(sweeps, "copy_matrix", lambda to, source, *_: np.copyto(to, source))
    assert drift_score(CASES["plain"], move, 200) < LIMIT
    update = sweeps.metropolis_update
    monkeypatch.setattr(
        sweeps,
        "metropolis_update",
        lambda prior, *rest: update(prior._replace(alpha=2 * prior.alpha), *rest),
    )
    assert drift_score(CASES["plain"], move, 1200) > LIMIT


@pytest.mark.parametrize(
    ("name", "draws"),
    [
        ("velocity, kept covariances", 1500),
        *(pytest.param(name, 20_000, marks=pytest.mark.validate) for name in CASES),
    ],
)
def test_alternating_points_and_sweeps_keeps_the_prior(name, draws):
    simulator, visited = Simulator(CASES[name]), []
    expected = np.array([simulator.describe(mixture := simulator.draw()) for _ in range(draws)])
    for _ in range(draws):
        mixture, _ = sweep(simulator.meta, simulator.with_new_points(mixture), simulator.rng)
        visited.append(simulator.describe(mixture))
    batches = np.reshape(visited, (50, -1, expected.shape[1])).mean(axis=1)
    errors = np.hypot(stats.sem(batches), stats.sem(expected))
    assert np.abs((batches.mean(axis=0) - expected.mean(axis=0)) / errors).max() < LIMIT


def tuned_step(model, **options):
    step = dp.BirthDeathStep(model=model, rng=0, compile_kwargs={"mode": PLAIN}, **options)
    step.stop_tuning()
    return step


@pytest.mark.parametrize("name", CASES)
def test_a_step_makes_the_sweeps_that_are_tested_here(name):
    time, y = CASES[name].data()
    model = CASES[name].model(time[::-1], y)
    step, (meta, mixture) = tuned_step(model, moves=7, sweeps=3), evaluated(model)
    rng, tally, start = pickle.loads(pickle.dumps(step.rng)), 0, model.initial_point()
    point, (found,) = step.step(start)
    for _ in range(3):
        mixture, added = sweep(meta, mixture, rng, 7, birth_death._MOVE_PROBABILITIES)
        tally += added
    assert np.array_equal(point["c_labels"][meta.rows], mixture.labels)
    assert point["c_covs"] == pytest.approx(mixture.covs)
    assert (found["lineages"], tally[TRIED].sum()) == (mixture.labels.max() + 1, 21)
    assert found["lineage_relink_accept"] == tally[ACCEPTED, 0] / tally[TRIED, 0]
    assert all(np.array_equal(start[k], value) for k, value in model.initial_point().items())


@pytest.mark.parametrize("name", CASES)
def test_the_sweep_and_the_logp_stack_the_same_lineages(name):
    simulator = Simulator(CASES[name])
    meta, mixture = simulator.meta, simulator.draw()
    summary, model, _ = meta.stack_lineages(*mixture)
    gaps = distinct_gaps(mixture.clouds.positions, meta.dynamics)[0]
    arrays, dimensions, _ = meta.kalman_arrays(np, summary, mixture.parameters, gaps)
    assert model.size_tag == dimensions.tag
    for found, expected in zip(KalmanArrays.of(model), arrays, strict=True):
        assert found == pytest.approx(expected)


def test_a_step_resumes_from_its_state_or_a_pickle_with_one_kernel_call(monkeypatch):
    with pm.Model() as model:
        dp.BirthDeathMixture("c", *CASES["plain"].data())
    step, point, calls = tuned_step(model), model.initial_point(), []
    state, twin = step.sampling_state, cloudpickle.loads(cloudpickle.dumps(step))
    expected = step.step(point)[0]["c_covs"]
    step.sampling_state = state
    call = Uninterrupted.__call__
    monkeypatch.setattr(Uninterrupted, "__call__", lambda f, *a: calls.append(f) or call(f, *a))
    for other in (step, twin):
        assert np.array_equal(other.step(point)[0]["c_covs"], expected)
    assert calls == [sweeps.sweep_lineages] * 2


def test_the_kernels_that_compile_ahead_are_those_that_a_step_calls():
    model = CASES["plain"].model(*CASES["plain"].data())
    tuned_step(model)
    for kernel, *arguments in birth_death._kernel_calls(model["c"].owner.op.meta):
        assert tuple(map(numba.typeof, arguments)) in kernel.overloads


def test_a_step_refuses_a_lineage_that_skips_a_time():
    model = CASES["plain"].model(*CASES["plain"].data())
    with pytest.raises(ValueError, match="each over consecutive times"):
        tuned_step(model).step(model.initial_point() | {"c_labels": np.array([0, 0, 1, 1, 0, 0])})


def test_the_limit_takes_a_full_time_with_points_to_spare():
    tables = [[1, 1], [5, 0]], [[1, 1], [2, 1]]
    assert [reaches_limit(np.array(counts)) for counts in tables] == [False, True]
