"""Warm-up's search among modes, for models whose filter is itself unknown.

In blind deconvolution a shifted and rescaled filter explains the data nearly as well, and no local
move leaves it. Several starts therefore race: each round moves them all a little and drops the
worse half. The race happens before any draw is kept, so it cannot bias the posterior.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from pymc.blocking import PointType

from pymc_dpssm.distributions.binding import Binder, Bound
from pymc_dpssm.distributions.options import label_options
from pymc_dpssm.kernels.cluster_moves import update_mixture
from pymc_dpssm.kernels.filtering import log_likelihood
from pymc_dpssm.kernels.mixture_filter import filter_mixture
from pymc_dpssm.steps.writing import write_mixtures

_ROUND = 24  # sweeps per start and round
_METROPOLIS_STEPS = 8  # per sweep
_COMPONENTS = 32
_TARGET_ACCEPTANCE = 0.3

LogDensity = Callable[[PointType], float]


@dataclass
class _Runner:
    point: PointType
    step_sizes: dict[str, float]
    score: float = -np.inf


def _move_parameters(runner: _Runner, density: LogDensity, rng: np.random.Generator) -> None:
    current, names = density(runner.point), list(runner.step_sizes)
    shares = np.array([runner.point[name].size for name in names]) ** 1.5
    for name in rng.choice(names, _METROPOLIS_STEPS, p=shares / shares.sum()).tolist():
        value = runner.point[name]
        step = runner.step_sizes[name] * rng.standard_normal(value.shape)
        moved = runner.point | {name: np.asarray(value + step, value.dtype)}
        proposed = density(moved)
        accepted = proposed > current - rng.standard_exponential()
        runner.step_sizes[name] *= np.exp(0.3 * (accepted - _TARGET_ACCEPTANCE))
        if accepted:
            runner.point, current = moved, proposed


def _move_mixtures(point: PointType, binders: Sequence[Binder], rng: np.random.Generator) -> None:
    for binder in binders:
        bound = binder(point)
        for mixture in bound.mixtures:
            update_mixture(bound.model, bound.y, mixture, rng, Counter())
        if log_likelihood(bound.model, bound.y) > -np.inf:
            write_mixtures(bound, binder.layout, point, rng)


def _log_evidence(bound: Bound, rng: np.random.Generator) -> float:
    """Roughly, the log-likelihood with the labels and the clusters integrated out.

    The joint logp will not do: it favours modes whose labels are sharp and whose clusters are many.
    The filter sums the labels out, and Schwarz's penalty stands in for the clusters.
    """
    model, choices = label_options(bound, False, rng)
    uniforms = rng.random(len(bound.y))
    total = filter_mixture(model, bound.y, choices, _COMPONENTS, uniforms).log_density.sum()
    for mixture in bound.mixtures:
        if not len(mixture.urn.weights):
            size, counts = len(mixture.base.mu), np.bincount(mixture.labels + 1)[1:]
            total -= (size + 1) * (size + 2) / 4 * np.log1p(counts).sum()
    return float(total)


def race(
    starts: Sequence[PointType],
    names: Sequence[str],
    binders: Sequence[Binder],
    density: LogDensity,
    prior: LogDensity,
    rng: np.random.Generator,
) -> PointType:
    """The best of `starts`, after moving their mixtures and the named variables.

    `density` is the joint logp, and `prior` that of the variables outside the mixtures.
    """
    runners = [_Runner(dict(point), dict.fromkeys(names, 0.2)) for point in starts]
    while len(runners) > 1:
        for runner in runners:
            for sweep in range(1, _ROUND + 1):
                _move_mixtures(runner.point, binders, rng)
                if names:
                    _move_parameters(runner, density, rng)
                if sweep > _ROUND // 2 and sweep % 4 == 0:
                    evidence = sum(_log_evidence(binder(runner.point), rng) for binder in binders)
                    # The filter sometimes loses the right labels, and then falls far too low.
                    runner.score = max(runner.score, prior(runner.point) + evidence)
        runners = sorted(runners, key=lambda runner: -runner.score)[: (len(runners) + 1) // 2]
    return runners[0].point
