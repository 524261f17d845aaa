"""Warm-up's search among modes, for models whose filter is itself unknown.

In blind deconvolution a shifted and rescaled filter explains the data nearly as well, and no local
move leaves it. Several starts therefore compete by successive halving: each round moves them all a
little and drops the worse half. The search ends before any draw is kept, so it cannot bias the
posterior.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc.blocking import PointType

from pymc_dpssm.distributions.binding.label_options import label_options
from pymc_dpssm.distributions.binding.model_evaluator import ModelAtPoint
from pymc_dpssm.distributions.binding.series_evaluator import SeriesEvaluator
from pymc_dpssm.kernels.augmented.likelihood import log_likelihood
from pymc_dpssm.kernels.mixture.gibbs import MOVES
from pymc_dpssm.kernels.mixture.schedule import every_move, update_mixtures
from pymc_dpssm.kernels.scoring.one_step_ahead import filter_mixture
from pymc_dpssm.steps.write_point import write_mixtures

_SWEEPS_PER_ROUND = 24  # sweeps per start and round
_FINALISTS = 6  # whose rounds are twice as long
_SAME_MODE = 0.7  # in sds of the starts
_METROPOLIS_STEPS = 8  # per sweep
_MOVES = frozenset(MOVES) - {"covs"}  # which costs a Kalman pass per cluster
_COMPONENTS = 32
_TARGET_ACCEPTANCE = 0.3

LogDensity = Callable[[PointType], float]


@dataclass
class _CandidateStart:
    """One competing start: its point, its random walk's step sizes, and its best score so far."""

    point: PointType
    step_sizes: dict[str, float]
    score: float = -np.inf

    def position(self, names: Sequence[str]) -> Any:
        """The values of the named variables as one vector."""
        return np.concatenate([[], *(self.point[name].ravel() for name in names)])


def _move_parameters(
    candidate: _CandidateStart, density: LogDensity, rng: np.random.Generator
) -> None:
    """Make random-walk Metropolis steps, one variable at a time, and adapt their sizes."""
    current, names = density(candidate.point), list(candidate.step_sizes)
    shares = np.array([candidate.point[name].size for name in names]) ** 1.5
    for name in rng.choice(names, _METROPOLIS_STEPS, p=shares / shares.sum()).tolist():
        value = candidate.point[name]
        step = candidate.step_sizes[name] * rng.standard_normal(value.shape)
        moved = candidate.point | {name: np.asarray(value + step, value.dtype)}
        proposed = density(moved)
        accepted = proposed > current - rng.standard_exponential()
        candidate.step_sizes[name] *= np.exp(0.3 * (accepted - _TARGET_ACCEPTANCE))
        if accepted:
            candidate.point, current = moved, proposed


def _move_mixtures(
    point: PointType, evaluators: Sequence[SeriesEvaluator], rng: np.random.Generator
) -> None:
    """Sweep once over every mixture, and write the result into `point`."""
    for evaluator in evaluators:
        at_point = evaluator(point)
        if at_point.mixtures:
            schedule = every_move(len(at_point.mixtures), moves=_MOVES)
            update_mixtures(at_point.model, at_point.y, at_point.mixtures, schedule, rng)
        if log_likelihood(at_point.model, at_point.y) > -np.inf:
            write_mixtures(at_point, evaluator.meta, point, rng)


def _log_evidence(at_point: ModelAtPoint, rng: np.random.Generator) -> float:
    """Roughly, the log-likelihood with the labels and the clusters integrated out.

    The joint logp will not do: it favours modes whose labels are sharp and whose clusters are many.
    The filter sums the labels out, and Schwarz's penalty stands in for the clusters.
    """
    model, options = label_options(at_point, False, rng)
    uniforms = rng.random(len(at_point.y))
    predictions = filter_mixture(model, at_point.y, options, at_point.chain, _COMPONENTS, uniforms)
    total = predictions.log_density.sum()
    for mixture in at_point.mixtures:
        if not len(mixture.urn.weights):
            size, counts = len(mixture.base.mu), np.bincount(mixture.labels + 1)[1:]
            total -= (size + 1) * (size + 2) / 4 * np.log1p(counts).sum()
    return float(total)


def _survivors(
    candidates: list[_CandidateStart], searched: Sequence[str], spreads: Any
) -> list[_CandidateStart]:
    """The better half, but one per mode first: copies of a quick mode crowd out a slow one."""
    leaders: list[_CandidateStart] = []
    followers: list[_CandidateStart] = []
    for candidate in sorted(candidates, key=lambda candidate: -candidate.score):
        gaps = [
            (candidate.position(searched) - leader.position(searched)) / spreads
            for leader in leaders
        ]
        near = any(np.all(np.abs(gap) < _SAME_MODE) for gap in gaps)
        (followers if near else leaders).append(candidate)
    return (leaders + followers)[: (len(candidates) + 1) // 2]


def successive_halving(
    starts: Sequence[PointType],
    names: Sequence[str],
    searched: Sequence[str],
    evaluators: Sequence[SeriesEvaluator],
    density: LogDensity,
    prior: LogDensity,
    rng: np.random.Generator,
) -> PointType:
    """The best of `starts`, after moving their mixtures and the named variables.

    `density` is the joint logp, and `prior` that of the variables outside the mixtures. The
    `searched` variables say which starts have come to the same mode.
    """
    candidates = [_CandidateStart(dict(point), dict.fromkeys(names, 0.2)) for point in starts]
    spreads = np.std([candidate.position(searched) for candidate in candidates], axis=0) + 1e-300
    while len(candidates) > 1:
        sweeps = _SWEEPS_PER_ROUND * (2 if len(candidates) <= _FINALISTS else 1)
        scored = range(sweeps, 0, -4)[: 1 if len(candidates) == len(starts) > _FINALISTS else 3]
        for candidate in candidates:
            for sweep in range(1, sweeps + 1):
                _move_mixtures(candidate.point, evaluators, rng)
                if names:
                    _move_parameters(candidate, density, rng)
                if sweep in scored:
                    evidence = sum(
                        _log_evidence(evaluator(candidate.point), rng) for evaluator in evaluators
                    )
                    # The filter sometimes loses the right labels, and then falls far too low.
                    candidate.score = max(candidate.score, prior(candidate.point) + evidence)
        candidates = _survivors(candidates, searched, spreads)
    return candidates[0].point
