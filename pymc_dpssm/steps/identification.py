"""Finding where a black-box system's chain should start, from the data alone.

The likelihood has many poor modes. Starts guess the states by least squares, and the regimes at
random or from a switching autoregression. They then race: each round improves them all a little and
drops the worse half. The race ends before any draw is kept, so it cannot bias the posterior.
"""

from dataclasses import dataclass

import numpy as np

from pymc_dpssm.kernels.black_box import (
    Plant,
    SystemPrior,
    Systems,
    draw_rows,
    draw_systems,
    kalman_model,
)
from pymc_dpssm.kernels.black_box_moves import Walker
from pymc_dpssm.kernels.chain import new_chain
from pymc_dpssm.kernels.jit import Array
from pymc_dpssm.kernels.smoothing import draw_path
from pymc_dpssm.kernels.subspace import past, predictive_states
from pymc_dpssm.kernels.trajectory import update_regimes
from pymc_dpssm.kernels.transition_prior import draw_steps

_COMPONENTS = 3
_ROUND = 10  # sweeps per start and round
_AUTOREGRESSION_SWEEPS = 20
_HELD_SWEEPS = 8  # in which the systems settle on the autoregression's regimes
_PATIENCE = 2  # regimes added in vain before their number is settled


@dataclass
class Guess:
    systems: Systems
    regime: Array
    score: float = -np.inf  # roughly the log-likelihood, with the regimes summed out


def redraw_regimes(plant: Plant, guess: Guess, steps: Array, rng: np.random.Generator) -> None:
    chain = new_chain(steps, np.full(len(steps), 1 / len(steps)), (0,), ())
    model = kalman_model(plant, guess.systems, guess.regime)
    guess.score = update_regimes(model, plant.y, chain, _COMPONENTS, rng, conditional=False)
    guess.regime = model.regime


def _improve(
    plant: Plant, prior: SystemPrior, guess: Guess, rng: np.random.Generator, hold: bool = False
) -> None:
    m, d, _ = guess.systems.gains.shape
    if len(plant.initial_mean):
        walker = Walker(plant, prior, guess.systems, guess.regime)
        if walker.log_density == -np.inf:
            guess.score = -np.inf
            return
        walker.climb()
        rows = draw_rows(plant, walker.model, rng)
    elif np.isnan(plant.y).any():
        model = kalman_model(plant, guess.systems, guess.regime)
        rows = np.hstack([plant.inputs, draw_path(model, plant.y, rng).state])
    else:
        rows = np.hstack([plant.inputs, plant.y])
    guess.systems = draw_systems(prior, rows, guess.regime, m, d, rng)
    if not hold:
        redraw_regimes(plant, guess, draw_steps(np.ones((m, m)), guess.regime, rng), rng)


def _regress(
    plant: Plant, prior: SystemPrior, states: Array, regime: Array, m: int, rng: np.random.Generator
) -> Guess:
    rows = np.hstack([states, plant.inputs, plant.y, np.roll(states, -1, axis=0)])[:-1]
    seen, d = ~np.isnan(rows).any(axis=1), plant.y.shape[1] + states.shape[1]
    return Guess(draw_systems(prior, rows[seen], regime[:-1][seen], m, d, rng), regime)


def _random_regimes(steps: int, m: int, rng: np.random.Generator) -> Array:
    """Runs of one random length, between a single time and a share of the series."""
    length = int(max(steps / (2 * m), 1) ** rng.random())
    runs = np.arange(steps) // length
    return rng.permutation(np.arange(runs[-1] + 1) % m)[runs].astype(np.int32)


def _autoregression_regimes(plant: Plant, m: int, rng: np.random.Generator) -> Array:
    """The regimes of a system without states, whose inputs include the past."""
    (steps, p), lags = plant.y.shape, int(rng.integers(1, len(plant.initial_mean) + 2))
    data = np.ma.masked_invalid(np.hstack([plant.inputs, plant.y]))
    sizes = np.sqrt((data**2).mean(axis=0).filled(0))
    data = data.filled(np.nan) / np.where(sizes > 0, sizes, 1)
    regressors = np.hstack([past(plant.y, plant.inputs, lags), data[:, :-p]])
    flat = Plant(np.array(data[:, -p:], order="C"), regressors, np.zeros(0), np.zeros((0, 0)))
    weak = SystemPrior(1e-3 * np.eye(regressors.shape[1] + p), p + 1.0)
    guess = _regress(flat, weak, np.zeros((steps, 0)), _random_regimes(steps, m, rng), m, rng)
    for _ in range(_AUTOREGRESSION_SWEEPS):
        _improve(flat, weak, guess, rng)
    return guess.regime


def _new_guess(
    plant: Plant, prior: SystemPrior, m: int, informed: bool, rng: np.random.Generator
) -> Guess:
    steps, n = len(plant.y), len(plant.initial_mean)
    states = predictive_states(plant.y, plant.inputs, n, n + int(rng.integers(0, n + 3)))
    # Some doubt keeps the state noise from starting at zero, where it would stay.
    states += 10 ** rng.uniform(-1.5, 0) * rng.standard_normal(states.shape)
    informed &= m > 1
    regime = _autoregression_regimes(plant, m, rng) if informed else _random_regimes(steps, m, rng)
    guess = _regress(plant, prior, states, regime, m, rng)
    for _ in range(_HELD_SWEEPS * informed):
        _improve(plant, prior, guess, rng, hold=True)
    return guess


def best_guess(
    plant: Plant, prior: SystemPrior, m: int, starts: int, rng: np.random.Generator
) -> Guess:
    guesses = [_new_guess(plant, prior, m, number % 2 == 0, rng) for number in range(starts)]
    while True:
        for guess in guesses:
            for _ in range(_ROUND * (2 if len(guesses) <= 2 else 1)):
                _improve(plant, prior, guess, rng)
        guesses = sorted(guesses, key=lambda guess: -guess.score)[: (len(guesses) + 1) // 2]
        if len(guesses) == 1:
            return guesses[0]


def best_count(
    plant: Plant, prior: SystemPrior, most: int, starts: int, rng: np.random.Generator
) -> Guess:
    """The best guess over numbers of regimes, by Schwarz's criterion."""
    guesses, scores = [], []
    while len(guesses) < most and len(scores) - 1 - np.argmax(scores or [0]) < _PATIENCE:
        m = len(guesses) + 1
        guesses.append(guess := best_guess(plant, prior, m, starts, rng))
        _, d, w = guess.systems.gains.shape
        unknowns = m * (d * w + d * (d + 1) / 2 + m - 1)
        scores.append(guess.score - unknowns / 2 * np.log(len(plant.y) / m))
    return guesses[int(np.argmax(scores))]
