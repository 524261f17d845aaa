"""Dispersed starting points for the chains.

Beside any step but NUTS, PyMC starts all chains at one point, which would flatter R-hat.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pymc.blocking import PointType

from pymc_dpssm.distributions.base.evaluator import PointCompiler
from pymc_dpssm.distributions.base.kernel_rv import KernelRV
from pymc_dpssm.distributions.binding.series_evaluator import SeriesEvaluator
from pymc_dpssm.distributions.birth_death.rvs import PointsRV
from pymc_dpssm.distributions.linear.rv import DensityRV, StateSpaceRV
from pymc_dpssm.distributions.mixture.gap_rvs import draw_mixture_labels
from pymc_dpssm.distributions.mixture.rvs import ClusterRV
from pymc_dpssm.kernels.augmented.likelihood import log_likelihood
from pymc_dpssm.kernels.dirichlet.niw import draw_clusters
from pymc_dpssm.kernels.mixture.model import MixtureState, coordinates_of
from pymc_dpssm.steps.multistart import successive_halving
from pymc_dpssm.steps.outlier_start import fit_runs, start_from_outliers
from pymc_dpssm.steps.write_point import write_mixtures

_KERNEL_LIKELIHOODS = StateSpaceRV, PointsRV
_STARTS = 48  # when the filter is unknown
_SHRINKS = 20  # times that a jitter is cut to a fifth before it is given up
_PRIOR_LOSS = 3.0  # how much log prior a jitter may cost per value


class ChainInitializer:
    """Scatters the start of a chain, and picks the best of several if `starts` is above one."""

    def __init__(
        self,
        model: pm.Model,
        evaluators: Sequence[SeriesEvaluator],
        starts: int | None,
        compiler: PointCompiler,
    ) -> None:
        self._evaluators = evaluators
        plain = [rv for rv in model.free_RVs if not isinstance(rv.owner.op, KernelRV)]
        values = [model.rvs_to_values[rv] for rv in plain]
        self._continuous = [value.name for value in values if value.dtype.startswith("float")]

        inputs = [evaluator.parameter_inputs for evaluator in evaluators]
        in_series = {name for needs in inputs for names in needs for name in names}
        # The search leaves the regimes as they are, so it cannot judge a switching series.
        non_switching = [
            evaluator.parameter_inputs for evaluator in evaluators if evaluator.chain is None
        ]
        in_filter = {name for needs in non_switching for name in needs.design + needs.selection}
        self._searched = [name for name in self._continuous if name in in_series]
        self._starts = starts or (_STARTS if in_filter & set(self._searched) else 1)

        others = [
            rv for rv in model.observed_RVs if not isinstance(rv.owner.op, _KERNEL_LIKELIHOODS)
        ]
        others += model.potentials
        # A jitter needs a few evaluations, which do not repay compiling. A search needs thousands.
        if self._starts > 1:
            others += [rv for rv in model.free_RVs if isinstance(rv.owner.op, ClusterRV)]
        self._log_terms = compiler.log_terms(plain + others, is_hot=self._starts > 1)
        self._n_plain = len(plain)

    def _log_prior_and_rest(self, point: PointType) -> tuple[float, float]:
        """The log prior of the plain variables, and the log-likelihood; -inf if impossible."""
        with np.errstate(all="ignore"):
            terms = self._log_terms(point)
            prior, rest = sum(terms[: self._n_plain]), sum(terms[self._n_plain :])
        for evaluator in self._evaluators:
            at_point = evaluator(point)
            rest = rest + log_likelihood(at_point.model, at_point.y)
        return (float(prior), float(rest)) if np.isfinite(prior + rest) else (-np.inf, -np.inf)

    def log_density(self, point: PointType) -> float:
        """The log prior of the plain variables plus the log-likelihood; -inf if impossible."""
        return sum(self._log_prior_and_rest(point))

    def _jitter(
        self, point: PointType, names: Sequence[str], width: float, rng: np.random.Generator
    ) -> PointType:
        """Move each named variable by up to `width`, or by less if its prior is narrow."""
        for name in names:
            value = point[name]
            lowest = self._log_prior_and_rest(point)[0] - _PRIOR_LOSS * width**2 * value.size
            offset = rng.uniform(-width, width, value.shape)
            for shrink in range(_SHRINKS):
                moved = point | {name: np.asarray(value + offset * 0.2**shrink, value.dtype)}
                if self._log_prior_and_rest(moved)[0] > lowest:
                    point = moved
                    break
        return point

    def _draw_mixtures(self, point: PointType, rng: np.random.Generator) -> PointType:
        """Draw the mixtures from their priors, unless `initvals` has placed their labels."""
        point = dict(point)
        for evaluator in self._evaluators:
            at_point = evaluator(point)
            unplaced = [mixture for mixture in at_point.mixtures if not np.ptp(mixture.labels)]
            for mixture in unplaced:
                _draw_from_prior(mixture, rng)
            for mixture in at_point.mixtures:
                fit_runs(mixture, rng)
            if not isinstance(evaluator.op, DensityRV):
                start_from_outliers(at_point, unplaced, rng)
            if log_likelihood(at_point.model, at_point.y) > -np.inf:
                write_mixtures(at_point, evaluator.meta, point, rng)
        return point

    def jitter(self, point: PointType, rng: np.random.Generator) -> PointType:
        """Move each continuous variable by up to one, on the sampler's scale."""
        return self._jitter(point, self._continuous, 1.0, rng) if self._continuous else point

    def scatter(self, point: PointType, rng: np.random.Generator) -> PointType:
        """Jitter the continuous variables, draw the mixtures, and keep the best such start."""
        first = self.jitter(point, rng)
        centre = first | {name: point[name] for name in self._searched}
        others = [self._jitter(centre, self._searched, 2.0, rng) for _ in range(self._starts - 1)]
        return successive_halving(
            [self._draw_mixtures(start, rng) for start in (first, *others)],
            self._continuous,
            self._searched,
            self._evaluators,
            self.log_density,
            lambda point: self._log_prior_and_rest(point)[0],
            rng,
        )


def _draw_from_prior(mixture: MixtureState, rng: np.random.Generator) -> None:
    """Overwrite a mixture's labels, and a Dirichlet process's clusters, with a prior draw."""
    earlier, is_new = np.zeros(0, np.int32), np.ones(len(mixture.labels), bool)
    mixture.labels[:] = draw_mixture_labels(mixture, mixture.urn, earlier, is_new, rng)
    if not len(mixture.urn.weights):
        coordinates, slots = coordinates_of(mixture), mixture.urn.capacity
        means, covs = draw_clusters(mixture.base, slots, rng)
        mixture.means[:slots, coordinates], mixture.covs[:slots, coordinates, coordinates] = (
            means,
            covs,
        )
