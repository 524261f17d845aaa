"""The moves of a jump Markov system leave its posterior invariant."""

import sys
from copy import deepcopy

import cloudpickle
import numba
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_dpssm as dp
from pymc_dpssm.kernels.jump_markov import model as jump_markov
from pymc_dpssm.kernels.jump_markov.local_gaussian import local_gaussian
from pymc_dpssm.kernels.jump_markov.model import (
    IOData,
    RegimeSystems,
    draw_regression_rows,
    draw_systems,
    given_regimes,
    log_prior,
    system_prior,
    systems_log_likelihood,
)
from pymc_dpssm.kernels.jump_markov.moves import (
    MHState,
    accept_or_reject,
    end_excursion,
    move_coefficients,
    redraw_level,
)
from pymc_dpssm.kernels.jump_markov.proposals import (
    ALL_REGIMES,
    propose_basis,
    propose_noise_cov,
    propose_trade,
)
from pymc_dpssm.kernels.jump_markov.schedule import KINDS, plan_moves, size_names
from pymc_dpssm.kernels.jump_markov.sweep import Hyperparameters, sweep_systems
from pymc_dpssm.kernels.kalman.model import NO_PANEL
from pymc_dpssm.kernels.runtime.interrupts import Uninterrupted
from pymc_dpssm.kernels.switching.markov_chain import count_transitions
from pymc_dpssm.kernels.switching.transition_prior import (
    StickyPrior,
    draw_transition_matrix,
    update_weights,
)
from pymc_dpssm.steps.jump_markov import _kernel_calls
from tests.support.helpers import PLAIN

LIMIT = 4.5  # standard errors
N_TIMES, NU = 6, 7.0
RECORDS = np.array([0, 0, 1, 1, 2, 2], np.int32)
U = np.random.default_rng(0).normal(size=(N_TIMES, 1))


def hyperparameters(n, p):
    d, w = p + n, n + 1
    return 0.2 * np.arange(d * w).reshape(d, w) / d / w, 0.4 * np.eye(w) + 0.1, 3 * np.eye(d) + 0.5


def simulate(systems, regime, p, rng, member=NO_PANEL):
    x, y = rng.normal(size=len(systems.covs[0]) - p), np.empty((N_TIMES, p))
    for t, k in enumerate(regime):
        if t and len(member) and member[t] != member[t - 1]:
            x = rng.normal(size=len(x))
        noise = np.linalg.cholesky(systems.covs[k]) @ rng.normal(size=len(x) + p)
        y[t], x = np.split(systems.coefficients[k] @ np.append(x, U[t]) + noise, [p])
    y[2, 0] = np.nan
    return y


def summaries(coefficients, covs):
    logs = np.log(np.linalg.eigvalsh(covs)), np.log(covs.diagonal(0, 1, 2))
    return np.concatenate(
        [
            np.ravel(a)
            for a in (np.tanh(coefficients), np.tanh(coefficients) ** 2, np.tanh(covs), *logs)
        ]
    )


def new_state(data, prior, systems, *level):
    loglik = systems_log_likelihood(data, systems)
    return MHState(*deepcopy((systems, prior)), np.array(level, float), np.array([loglik]))


def log_density(state):
    return log_prior(state.prior, state.systems) + state.loglik[0]


def gibbs(data, state, rng):
    rows, (coefficients, covs) = draw_regression_rows(data, state.systems, rng), state.systems
    coefficients[:], covs[:] = draw_systems(state.prior, rows, data.regime, 2, len(covs[0]), rng)
    state.loglik[0] = systems_log_likelihood(data, state.systems)
    return True


def excursion(data, state, rng):
    reached = deepcopy(state)
    for move in rng.choice(["basis", "trade"], 3):
        MOVES[move](data, reached, rng, prior_only=True)
    return end_excursion(data, state, reached, rng)


def whole_sweep(data, state, rng):
    """All moves as the step makes them, beside a regime that is not in use."""
    n, (_, d, _) = len(data.io_data.initial_mean), state.systems.coefficients.shape
    given = Hyperparameters(
        *hyperparameters(n, d - n), NU, np.ones((3, 3)), StickyPrior(*[0.0] * 3)
    )
    systems = RegimeSystems(*(matrices[[0, 0, 1]] for matrices in state.systems))
    sizes, tally = np.full(len(size_names(3, d)), 0.4), np.zeros((2, len(KINDS)), np.int64)
    spread, none = data._replace(regime=2 * data.regime), np.zeros(0)
    sweep_systems(spread, given, systems, none, none, True, False, sizes, rng, tally)
    for kept, matrices in zip(state.systems, systems, strict=True):
        kept[:] = matrices[[0, 2]]
    state.loglik[0] = systems_log_likelihood(data, state.systems)
    return tally[1].any()


def random_walk(propose):
    def move(data, state, rng, prior_only=False):
        proposal = propose(state.systems, len(data.io_data.initial_mean), rng)
        return accept_or_reject(data, state, *proposal, prior_only, rng)

    return move


MOVES = {
    "excursion": excursion,
    "gibbs": gibbs,
    "gains": lambda data, state, rng: move_coefficients(data, state, 0.6, rng),
    "basis": random_walk(lambda old, n, rng: propose_basis(old, n, ALL_REGIMES, 0.3 / n, rng)),
    "one basis": random_walk(lambda old, n, rng: propose_basis(old, n, 1, 0.3, rng)),
    "trade": random_walk(lambda old, n, rng: propose_trade(old, n, 1.5, rng)),
    "scale": random_walk(lambda old, n, rng: propose_noise_cov(old, 1, 0, 0, 0.4, rng)),
    "shear": random_walk(lambda old, n, rng: propose_noise_cov(old, 0, 1, 0, 0.6, rng)),
    "whole sweep": whole_sweep,
}


def drift_score(move, n, p, draws, member=NO_PANEL, assumed=None):
    """From exact draws of parameters and data, the largest mean change, in standard errors."""
    rng, (mean, columns, scale) = np.random.default_rng(0), hyperparameters(n, p)
    prior, regime = system_prior(mean, columns, scale, NU), np.array([0, 1, 1, 0, 0, 1])
    changes, accepted = [], 0
    for covs in stats.invwishart(NU, scale).rvs((draws, 2), rng):
        normals = rng.normal(size=(2, *mean.shape))
        systems = RegimeSystems(
            mean + np.linalg.cholesky(covs) @ normals @ np.linalg.cholesky(columns).T, covs
        )
        y = simulate(systems, regime, p, rng, member)
        io_data = IOData(y, U, np.zeros(n), np.eye(n), member if assumed is None else assumed)
        state = new_state(data := given_regimes(io_data, regime), prior, systems)
        accepted += MOVES[move](data, state, rng)
        changes.append(summaries(*state.systems) - summaries(*systems))
        assert np.isclose(state.loglik[0], systems_log_likelihood(data, state.systems))
    assert accepted > 0.2 * draws
    changes = np.array(changes)
    moved = changes[:, changes.std(axis=0) > 1e-9]
    return np.abs(moved.mean(axis=0) / stats.sem(moved)).max()


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize(
    ("n", "p", "draws"),
    [(1, 1, 1200), *(pytest.param(n, n, 20_000, marks=pytest.mark.validate) for n in (1, 2))],
)
def test_each_move_keeps_the_joint_law(move, n, p, draws):
    assert drift_score(move, n, p, draws) < LIMIT


@pytest.mark.validate
@pytest.mark.parametrize("move", ["gibbs", "gains"])
def test_moves_keep_the_joint_law_of_several_records(move):
    assert drift_score(move, 1, 1, 20_000, RECORDS) < LIMIT


@pytest.mark.validate
def test_treating_records_as_one_is_caught():
    assert drift_score("gibbs", 1, 1, 20_000, RECORDS, assumed=NO_PANEL) > LIMIT


def test_no_step_is_counted_from_one_record_to_the_next():
    assert count_transitions(np.array([0, 1, 1, 0, 0, 1]), 2, RECORDS).tolist() == [[0, 2], [1, 0]]
    path, rng = np.array([0, 1, 0, 1, 0, 1], np.int32), np.random.default_rng(0)
    drawn = draw_transition_matrix(np.array([[1e-9, 1e-9], [1e-9, 1.0]]), path, RECORDS, rng)
    assert drawn[:, 0].max() < 1e-100


@pytest.mark.parametrize("move", ["basis", "scale", "trade"])
def test_a_dropped_jacobian_is_caught(monkeypatch, move):
    decide = accept_or_reject

    def without_jacobian(data, state, new, log_jacobian, *rest):
        return log_jacobian > -np.inf and decide(data, state, new, 0.0, *rest)

    monkeypatch.setattr(sys.modules[__name__], "accept_or_reject", without_jacobian)
    assert drift_score(move, 1, 1, 5000 if move == "trade" else 1200) > LIMIT


def test_wrong_degrees_of_freedom_are_caught(monkeypatch):
    draw, here = draw_systems, sys.modules[__name__]
    monkeypatch.setattr(here, "draw_systems", lambda prior, *a: draw(prior._replace(nu=NU + 2), *a))
    assert drift_score("gibbs", 1, 1, 1200) > LIMIT


def test_the_noise_level_keeps_its_prior():
    rng, (mean, columns, scale), levels = np.random.default_rng(0), hyperparameters(1, 1), []
    for level in rng.exponential(size=1500):
        covs = stats.invwishart(NU, level * scale).rvs(2, rng)
        normals = rng.normal(size=(2, 2, 2)) @ np.linalg.cholesky(columns / level).T
        prior = system_prior(mean, columns / level, level * scale, NU)
        systems = RegimeSystems(mean + np.linalg.cholesky(covs) @ normals, covs)
        y = simulate(systems, regime := np.arange(N_TIMES) % 2, 1, rng)
        data = given_regimes(IOData(y, U, np.zeros(1), np.eye(1)), regime)
        state = new_state(data, prior, systems, level)
        redraw_level(reached := deepcopy(state), rng)
        end_excursion(data, state, reached, rng)
        new, prior = state.level[0], state.prior
        levels.append(np.log([level, new]))
    assert log_density(state) == pytest.approx(log_density(new_state(data, prior, systems)))
    assert np.ptp(levels, axis=1).all()
    assert prior.rows == pytest.approx(system_prior(mean, columns / new, new * scale, NU).rows)
    assert abs(stats.ttest_rel(*np.transpose(levels)).statistic) < LIMIT


def test_the_conjugate_draw_survives_what_normal_equations_cannot():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 2))
    rows = np.hstack([x, x @ [[1.0, 2], [3, 4]] + 1e-9 * rng.normal(size=(500, 2))])
    prior = system_prior(np.zeros((2, 2)), 1e30 * np.eye(2), 1e-30 * np.eye(2), 2)
    coefficients, cov = jump_markov.draw_system(prior, rows, 2, rng)
    assert np.abs(coefficients - [[1, 3], [2, 4]]).max() < 1e-9
    assert cov.diagonal() == pytest.approx(1e-18, rel=0.3, abs=0)


def test_sticky_weights_match_their_posterior_by_importance_sampling():
    prior, path, rng = (
        StickyPrior(2.0, 3.0, 4.0),
        np.array([1, 1, 1, 0, 0, 1, 1, 1, 0], np.int32),
        np.random.default_rng(0),
    )
    candidates, counts = rng.dirichlet([2 / 3] * 3, 400_000), np.zeros((3, 3))
    np.add.at(counts, (path[:-1], path[1:]), 1)
    rising = special.poch(4 * candidates[:, None, :] + 3 * np.eye(3), counts)
    exact = np.average(candidates, 0, candidates[:, 1] * rising.prod(axis=(1, 2)))
    draws = [np.full(3, 1 / 3)]
    for _ in range(10_000):
        draws.append(update_weights(prior, draws[-1], path, NO_PANEL, rng))
    batches = np.reshape(draws[1:], (50, -1, 3)).mean(axis=1)
    assert np.abs(stats.ttest_1samp(batches, exact).statistic).max() < LIMIT


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::pymc_dpssm.ClusterLimitWarning")
@pytest.mark.parametrize("regimes", [2, dp.StickyDP(2, 1, 3, 3)], ids=["two", "sticky"])
def test_alternating_data_and_whole_steps_keeps_the_prior(regimes):
    rng, (mean, columns, scale) = np.random.default_rng(0), hyperparameters(1, 1)
    with pm.Model() as model:
        concentration = [[2, 1], [1, 3]] if regimes == 2 else 1
        prior = dp.JumpMarkovPrior(mean, columns, scale, NU, concentration, initial_cov=1)
        dp.JumpMarkovSystem("y", regimes, 1, U, None, prior)
        steps = [
            step(rng=1, compile_kwargs={"mode": PLAIN})
            for step in (dp.JumpMarkovStep, dp.BlockedTrajectoryStep)
        ]
    for step in steps:
        step.stop_tuning()

    def describe(point):
        path = point["y_regime"]
        counts = [
            len(set(path)),
            np.count_nonzero(np.diff(path)),
            path[0] == 0,
            *point["y_P"].ravel(),
        ]
        return np.append(
            summaries(point["y_Gamma"], point["y_Pi"]), [*counts, point["y_P"].max() ** 2]
        )

    free = [rv for rv in model.free_RVs if rv.name != "y"]
    drawn = pm.draw(free, 20_000, random_seed=0)
    points = [
        {rv.name: values[i] for rv, values in zip(free, drawn, strict=True)} for i in range(20_000)
    ]
    expected, point, visited = np.array([describe(point) for point in points]), points[0], []
    for _ in range(20_000):
        y = simulate(RegimeSystems(point["y_Gamma"], point["y_Pi"]), point["y_regime"], 1, rng)
        point = point | {"y": y[:, 0]}
        for step in steps:
            point = step.step(point)[0]
        visited.append(describe(point))
    batches = np.reshape(visited, (50, -1, expected.shape[1])).mean(axis=1)
    errors = np.hypot(stats.sem(batches), stats.sem(expected))
    assert np.abs((batches.mean(axis=0) - expected.mean(axis=0)) / errors).max() < LIMIT


def test_the_local_gaussian_has_the_gradient_of_the_log_posterior():
    rng, prior = np.random.default_rng(0), system_prior(*hyperparameters(2, 2), NU)
    systems = draw_systems(prior, np.zeros((0, 7)), np.zeros(0, np.int32), 2, 4, rng)
    y = simulate(systems, regime := np.arange(N_TIMES) % 2, 2, rng, RECORDS)
    data = given_regimes(IOData(y, U, np.ones(2), np.eye(2), RECORDS), regime)

    def at(change):
        moved = systems._replace(coefficients=systems.coefficients + change.reshape(2, 4, 3))
        return log_density(new_state(data, prior, moved))

    _, step, root, log_root = local_gaussian(data, prior, systems)
    slopes = [(at(change) - at(-change)) / 2e-6 for change in 1e-6 * np.eye(24)]
    assert root.T @ root @ step[:, 0] == pytest.approx(slopes, abs=1e-5)
    assert log_root == pytest.approx(np.linalg.slogdet(root)[1])


def test_each_planned_move_has_the_step_size_of_its_name():
    rng, used, names, seen = np.random.default_rng(0), np.array([0, 2]), size_names(3, 3), set()
    for _ in range(100):
        plan, free = plan_moves(used, 3, 2, rng)
        assert len(set(plan[:, 1])) == len(plan)
        for kind, place, k, i, j in plan:
            regime = "all" if k == ALL_REGIMES else used[k]
            suffix = {"basis": f" {regime}", "noise": f" {regime} {i} {j}"}.get(KINDS[kind], "")
            assert names[place] == KINDS[kind] + suffix
        assert all(names[row[1]] == f"free {KINDS[row[0]]}" for row in free if row[0] < len(KINDS))
        seen |= {names[place] for place in (*plan[:, 1], *free[:, 1])}
    assert seen == {name for name in names if name.split()[1:2] != ["1"]}


def plant_step(regimes=2, **options):
    """A step on a short record, its model, and the point after one step of tuning."""
    u, noise = np.random.default_rng(0).normal(size=(2, 40))
    with pm.Model() as model:
        dp.JumpMarkovSystem("y", regimes, 1, u, np.repeat([1, -2], 20) * u + 0.1 * noise)
        step = dp.JumpMarkovStep(starts=2, rng=0, compile_kwargs={"mode": PLAIN}, **options)
    step.start_chain()
    return step, model, step.step(model.initial_point())[0]


@pytest.mark.parametrize("regimes", [2, dp.StickyDP(max_regimes=4)], ids=["two", "sticky"])
def test_a_step_resumes_from_its_state_or_a_pickle_with_one_kernel_call(monkeypatch, regimes):
    (step, _, point), calls = plant_step(regimes), []

    def run(step):
        points = [point]
        for _ in range(10):
            points.append(step.step(points[-1])[0])
        return np.concatenate([np.ravel(value) for value in points[-1].values()])

    before, _ = deepcopy(point), run(step)
    state, twin = step.sampling_state, cloudpickle.loads(cloudpickle.dumps(step))
    expected, tuned = run(step), step.sizes
    assert tuned != state.sizes
    step.sampling_state = state
    call = Uninterrupted.__call__
    monkeypatch.setattr(Uninterrupted, "__call__", lambda f, *a: calls.append(f) or call(f, *a))
    assert np.array_equal(run(step), expected)
    assert np.array_equal(run(twin), expected)
    assert calls == [sweep_systems] * 20
    step.stop_tuning()
    run(step)
    assert step.sizes == tuned
    assert all(np.array_equal(point[name], before[name]) for name in point)


def test_a_step_without_marginal_moves_proposes_nothing():
    step, _, point = plant_step(marginal_moves=False)
    step.stop_tuning()
    new, (found,) = step.step(point)
    assert np.isnan([found[f"{kind}_accept"] for kind in KINDS]).all()
    assert all((new[name] != point[name]).all() for name in ("y_Gamma", "y_P", "y_noise_level"))


def test_a_step_refuses_regimes_that_do_not_fit():
    step, _, point = plant_step()
    with pytest.raises(ValueError, match="must be from 0 to 1"):
        step.step(point | {"y_regime": point["y_regime"] + 2})
    with pytest.raises(ValueError, match="must have one length"):
        step.step(point | {"y_regime": point["y_regime"][1:]})


def test_the_kernels_that_compile_ahead_are_those_that_a_step_calls():
    plant_step()
    for kernel, *arguments in _kernel_calls(2):
        types = tuple(map(numba.typeof, arguments))
        assert types in kernel.overloads
