"""Finding where the chain of a `JumpMarkovSystem` should start, from the data alone.

The likelihood has many poor modes, and no one kind of start suits every system. So several kinds
compete by successive halving: each round improves them all by stochastic EM, and drops the worse
half. The winner's states are then rebuilt from its regimes, also with those moved by one time,
since a regime's effect through A is easily mistaken for the next one's through C. Other starts are
rebuilt likewise until two agree. All this ends before any draw is kept, so it cannot bias the
posterior.
"""

from dataclasses import dataclass

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.augmented.paths import draw_path
from pymc_dpssm.kernels.jump_markov.model import (
    IOData,
    RegimeSystems,
    SystemPrior,
    draw_regression_rows,
    draw_systems,
    given_regimes,
    kalman_model,
)
from pymc_dpssm.kernels.jump_markov.moves import gauss_newton_step
from pymc_dpssm.kernels.jump_markov.subspace import lagged_regressors, predictive_states
from pymc_dpssm.kernels.switching.markov_chain import new_chain
from pymc_dpssm.kernels.switching.particle_gibbs import update_regimes
from pymc_dpssm.kernels.switching.transition_prior import draw_transition_matrix

_COMPONENTS = 3
_SWEEPS_PER_ROUND = 25  # sweeps
_MAX_ROUNDS = 16  # for one guess that keeps improving
_MAX_REBUILDS = 4
_PROGRESS = 8.0  # the least gain in log-likelihood that is no noise
_AUTOREGRESSION_SWEEPS = 20
_HELD_SWEEPS = 3  # in which new systems settle on the regimes that they were built from
_PATIENCE = 2  # regimes added in vain before their number is settled


@dataclass
class Guess:
    """A candidate start: the regimes' systems, a path of regimes (T,), and their score."""

    systems: RegimeSystems
    regime: Array  # int32
    score: float = -np.inf  # roughly the log-likelihood, with the regimes summed out


def redraw_regimes(
    io_data: IOData, guess: Guess, transition_matrix: Array, rng: np.random.Generator
) -> None:
    """Draw a guess's path of regimes anew given its systems, and update its score.

    The filter keeps the current path, if there is one: on its own it can lose track.
    """
    chain = new_chain(
        transition_matrix, np.full(len(transition_matrix), 1 / len(transition_matrix)), (0,), ()
    )
    model = kalman_model(given_regimes(io_data, guess.regime), guess.systems)
    guess.score = update_regimes(
        model, io_data.y, chain, _COMPONENTS, rng, bool(np.ptp(guess.regime))
    )
    guess.regime = model.regime


def _improve(
    io_data: IOData, prior: SystemPrior, guess: Guess, rng: np.random.Generator, hold: bool = False
) -> None:
    """Make one sweep of stochastic EM: draw states, systems and, unless `hold`, regimes."""
    m, d, _ = guess.systems.coefficients.shape
    data = given_regimes(io_data, guess.regime)
    if len(io_data.initial_mean):
        if gauss_newton_step(data, prior, guess.systems) == -np.inf:
            guess.score = -np.inf
            return
        rows = draw_regression_rows(data, guess.systems, rng)
    elif np.isnan(io_data.y).any():
        model = kalman_model(data, guess.systems)
        rows = np.hstack([io_data.inputs, draw_path(model, io_data.y, rng).state])
    else:
        rows = np.hstack([io_data.inputs, io_data.y])
    guess.systems = draw_systems(prior, np.ascontiguousarray(rows), data.regime, m, d, rng)
    if not hold:
        redraw_regimes(
            io_data,
            guess,
            draw_transition_matrix(np.ones((m, m)), guess.regime, io_data.member, rng),
            rng,
        )


def _regress(
    io_data: IOData,
    prior: SystemPrior,
    states: Array,
    regime: Array,
    m: int,
    rng: np.random.Generator,
) -> Guess:
    """Draw the systems from their regressions on the given states (T, n) and regimes (T,)."""
    rows = np.hstack([states, io_data.inputs, io_data.y, np.roll(states, -1, axis=0)])[:-1]
    seen, d = ~np.isnan(rows).any(axis=1), io_data.y.shape[1] + states.shape[1]
    rows = np.ascontiguousarray(rows[seen])
    return Guess(draw_systems(prior, rows, regime[:-1][seen], m, d, rng), regime)


def _random_regimes(n_times: int, m: int, brief: bool, rng: np.random.Generator) -> Array:
    """Runs of one random length, between a single time and a share of the series."""
    length = 1 if brief else int(max(n_times / (2 * m), 1) ** rng.random())
    runs = np.arange(n_times) // length
    return rng.permutation(np.arange(runs[-1] + 1) % m)[runs].astype(np.int32)


def _autoregression_regimes(io_data: IOData, m: int, rng: np.random.Generator) -> Array:
    """The regimes of a system without states, whose inputs include the past."""
    (n_times, p), lags = io_data.y.shape, int(rng.integers(1, len(io_data.initial_mean) + 2))
    data = np.ma.masked_invalid(np.hstack([io_data.inputs, io_data.y]))
    sizes = np.sqrt((data**2).mean(axis=0).filled(0))
    data = data.filled(np.nan) / np.where(sizes > 0, sizes, 1)
    regressors = np.hstack([lagged_regressors(io_data.y, io_data.inputs, lags), data[:, :-p]])
    y, regressors = (np.array(array, order="C") for array in (data[:, -p:], regressors))
    stateless = IOData(y, regressors, np.zeros(0), np.zeros((0, 0)))
    weak = SystemPrior(1e-3 * np.eye(regressors.shape[1] + p), p + 1.0)
    guess = _regress(
        stateless, weak, np.zeros((n_times, 0)), _random_regimes(n_times, m, False, rng), m, rng
    )
    for _ in range(_AUTOREGRESSION_SWEEPS):
        _improve(stateless, weak, guess, rng)
    return guess.regime


def guess_from_regimes(
    io_data: IOData, prior: SystemPrior, regime: Array, m: int, rng: np.random.Generator
) -> Guess:
    """A guess that fits a path of regimes (T,), through a subspace estimate of the states."""
    states = predictive_states(
        io_data.y, io_data.inputs, regime, n := len(io_data.initial_mean), n + 1
    )
    # Some doubt keeps the state noise from starting at zero, where it would stay.
    guess = _regress(
        io_data, prior, states + 0.05 * rng.standard_normal(states.shape), regime, m, rng
    )
    for _ in range(_HELD_SWEEPS):
        _improve(io_data, prior, guess, rng, hold=True)
    return guess


def _new_guess(
    io_data: IOData, prior: SystemPrior, m: int, number: int, rng: np.random.Generator
) -> Guess:
    """A fresh guess of one of four kinds, which `number` takes in turn."""
    n_times, n = len(io_data.y), len(io_data.initial_mean)
    if number % 4 == 0:
        regime = _autoregression_regimes(io_data, m, rng) if m > 1 else np.zeros(n_times, np.int32)
        return guess_from_regimes(io_data, prior, regime, m, rng)
    # States that are mostly noise commit to nothing, and so often end in the best mode.
    states = rng.standard_normal((n_times, n))
    if number % 4 == 2:
        states += predictive_states(io_data.y, io_data.inputs, np.zeros(n_times, int), n, 2 * n)
    return _regress(
        io_data, prior, states, _random_regimes(n_times, m, number % 4 == 1, rng), m, rng
    )


def _advance(
    io_data: IOData, prior: SystemPrior, guess: Guess, rounds: int, rng: np.random.Generator
) -> Guess:
    """Improve a guess for some rounds, or until one gains nothing."""
    for _ in range(rounds):
        before, scores = guess.score, []
        for _ in range(_SWEEPS_PER_ROUND):
            _improve(io_data, prior, guess, rng)
            scores.append(guess.score)
        guess.score = float(np.median(scores[-5:]))
        if not guess.score > before + _PROGRESS:
            break
    return guess


def _ranked(guesses: list[Guess]) -> list[Guess]:
    """The guesses, best first."""
    return sorted(guesses, key=lambda guess: -guess.score)


def _rebuilt(io_data: IOData, prior: SystemPrior, best: Guess, rng: np.random.Generator) -> Guess:
    """Rebuild a guess from its regimes, shifted by -1, 0 and 1, for as long as that gains."""
    m = len(best.systems.coefficients)
    for _ in range(_MAX_REBUILDS):
        paths = (np.roll(best.regime, shift) for shift in (-1, 0, 1))
        rivals = (guess_from_regimes(io_data, prior, path, m, rng) for path in paths)
        rival = _ranked([_advance(io_data, prior, guess, 1, rng) for guess in rivals])[0]
        if not _advance(io_data, prior, rival, _MAX_ROUNDS, rng).score > best.score + _PROGRESS:
            break
        best = rival
    return best


def best_guess(
    io_data: IOData, prior: SystemPrior, m: int, starts: int, rng: np.random.Generator
) -> Guess:
    """The best guess with m regimes that a search from `starts` starts finds."""
    count = starts if m > 1 else min(starts, 2)
    all_guesses = guesses = [_new_guess(io_data, prior, m, number, rng) for number in range(count)]
    while len(guesses) > 2:
        guesses = _ranked([_advance(io_data, prior, guess, 1, rng) for guess in guesses])
        guesses = guesses[: (len(guesses) + 1) // 2]
    winner, *_ = _ranked([_advance(io_data, prior, guess, _MAX_ROUNDS, rng) for guess in guesses])
    if m == 1:
        return winner
    found = [_rebuilt(io_data, prior, winner, rng)]
    # A mode can trap a rebuilt guess too, so others are tried until the best has been found twice.
    informed = all_guesses[::4]
    others = informed + _ranked([other for number, other in enumerate(all_guesses) if number % 4])
    for guess in [other for other in others if other is not winner][: count // 2]:
        best, second, *_ = found = _ranked([*found, _rebuilt(io_data, prior, guess, rng)])
        if second.score > best.score - 3 * _PROGRESS:
            break
    return found[0]


def best_guess_of_any_size(
    io_data: IOData, prior: SystemPrior, max_regimes: int, starts: int, rng: np.random.Generator
) -> Guess:
    """The best guess over numbers of regimes, by Schwarz's criterion."""
    guesses, scores = list[Guess](), list[float]()
    while len(guesses) < max_regimes and len(scores) - 1 - np.argmax(scores or [0]) < _PATIENCE:
        m = len(guesses) + 1
        guesses.append(guess := best_guess(io_data, prior, m, starts, rng))
        _, d, w = guess.systems.coefficients.shape
        unknowns = m * (d * w + d * (d + 1) / 2 + m - 1)
        scores.append(guess.score - unknowns / 2 * np.log(len(io_data.y) / m))
    return guesses[int(np.argmax(scores))]
