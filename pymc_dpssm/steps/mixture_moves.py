"""The moves of `DPMClusterStep`, bound to a model's mixtures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import PointType

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.evaluator import PointCompiler
from pymc_dpssm.distributions.base.trace_format import TRACE_FORMAT, TRACE_FORMAT_STAT
from pymc_dpssm.distributions.binding.model_evaluator import ModelAtPoint, state_spaces
from pymc_dpssm.distributions.binding.series_evaluator import SeriesEvaluator
from pymc_dpssm.distributions.linear.rv import DensityRV
from pymc_dpssm.distributions.mixture.rvs import limit_message
from pymc_dpssm.kernels.augmented.likelihood import coefficient_tag
from pymc_dpssm.kernels.chain.mixture_draw import draw_density, draw_mixtures
from pymc_dpssm.kernels.mixture.gibbs import (
    ACCEPTED,
    CHANGED,
    COVS,
    LABELS,
    PROPOSED,
    SHIFT,
    SPLIT_MERGE,
    new_tally,
)
from pymc_dpssm.kernels.mixture.schedule import default_schedule
from pymc_dpssm.kernels.mixture.undriven_states import new_driven_model
from pymc_dpssm.kernels.runtime.bound_calls import BoundCall
from pymc_dpssm.specs.data.parameters import one_of, whole_number
from pymc_dpssm.steps.base import other_dependent, owners_of
from pymc_dpssm.steps.initialization import ChainInitializer
from pymc_dpssm.steps.moves import BoundMoves, DiscreteMoves
from pymc_dpssm.steps.write_point import writing_calls

# Each statistic's row and column in the moves' tally. It is a share of that move's proposals.
RATES = {
    "label_accept": (LABELS, ACCEPTED),
    "label_change": (LABELS, CHANGED),
    "shift_accept": (SHIFT, ACCEPTED),
    "split_merge_accept": (SPLIT_MERGE, ACCEPTED),
    "cov_accept": (COVS, ACCEPTED),
}
# A compiled chain's draw has little fixed cost to spread, and a short series has few clusters to
# move among. Measured on the Nile, two rounds then give more per second than four.
_SHORT_SERIES, _SHORT_ROUNDS = 250, 2
_ROWS, _COLUMNS = np.transpose(list(RATES.values()))


class MixtureMoves(DiscreteMoves):
    """The moves of all mixtures in some series. The options are those of `DPMClusterStep`."""

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Tensor] | None,
        compiler: PointCompiler,
        proposal: str = "gibbs",
        sweeps: int | None = None,
        starts: int | None = None,
    ) -> None:
        self.from_prior = one_of(proposal, "proposal", ("gibbs", "prior")) == "prior"
        self.sweeps = None if sweeps is None else whole_number(sweeps, "sweeps")
        starts = None if starts is None else whole_number(starts, "starts")
        self._runs_compiled = compiler.is_for_whole_chains
        self.known_likelihoods = _state_spaces_to_sample(model, variables)
        self._evaluators = [SeriesEvaluator(model, v, compiler) for v in self.known_likelihoods]
        self.functions = [evaluator.function for evaluator in self._evaluators]
        self._sites = [site for evaluator in self._evaluators for site in evaluator.meta.mixtures]
        self._limits: list[int] = []  # each mixture's capacity if it can be reached, and else -1
        self.names = [name for site in self._sites for name in site.variables]
        self.initializer = ChainInitializer(model, self._evaluators, starts, compiler)

    def scatter(self, point: PointType, rng: np.random.Generator) -> PointType:
        return self.initializer.scatter(point, rng)

    def _draw_call(self, at_point: ModelAtPoint, is_density: bool, *last: Any) -> BoundCall:
        """The call of a series' moves, whose `last` arguments are a generator and two outputs."""
        model, y, mixtures = at_point.model, at_point.y, tuple(at_point.mixtures)
        schedule, tag = default_schedule(model, mixtures, self.sweeps), coefficient_tag(model)
        if self._runs_compiled and len(y) <= _SHORT_SERIES:
            schedule = schedule._replace(n_conditional=min(schedule.n_conditional, _SHORT_ROUNDS))
        if is_density and not self.from_prior:
            for_gaps = model if np.isnan(y).any() else None
            n_rounds = schedule.n_rounds * schedule.n_conditional
            return BoundCall(draw_density, model, y, mixtures[0], tag, for_gaps, n_rounds, *last)
        plan = tag, new_driven_model(model, mixtures), schedule, self.from_prior
        return BoundCall(draw_mixtures, model, y, mixtures, *plan, *last)

    def bind(self, point: Mapping[str, Array], rng: np.random.Generator) -> BoundMoves:
        tallies = np.stack([new_tally() for _ in self._evaluators])
        logliks, counts = np.zeros(len(tallies)), np.zeros(len(self._sites), np.int64)
        inputs, calls, series, limits = [], [], [], list[int]()
        for i, evaluator in enumerate(self._evaluators):
            at_point, targets = evaluator.keep(point)
            inputs.append((evaluator.function, targets))
            series.append(at_point)
            is_density = isinstance(evaluator.op, DensityRV)
            calls.append(self._draw_call(at_point, is_density, rng, tallies[i], logliks[i, ...]))
            writes = writing_calls(at_point, evaluator.meta, point, rng, counts[len(limits) :])
            calls += [BoundCall(*call) for call in writes]
            for site, mixture in zip(evaluator.meta.mixtures, at_point.mixtures, strict=True):
                can_fill = not site.finite and mixture.urn.capacity < len(at_point.y)
                limits.append(mixture.urn.capacity if can_fill else -1)
        self._limits = limits
        named = {"moves": tallies, "logliks": logliks, "counts": counts}
        cells = [logliks[i, ...] for i in range(len(logliks))]
        return BoundMoves(inputs, calls, named, series, cells)

    def statistics(self, tallies: Mapping[str, Array]) -> dict[str, Any]:
        tally, counts = tallies["moves"].sum(axis=-3), tallies["counts"]
        proposed = tally[..., _ROWS, PROPOSED]
        rates = tally[..., _ROWS, _COLUMNS] / np.where(proposed, proposed, np.nan)
        return {
            "n_clusters": counts.sum(axis=-1),
            "cluster_limit_reached": (counts == self._limits).any(axis=-1),
            "data_logp": tallies["logliks"].sum(axis=-1),
            **dict(zip(RATES, rates.T, strict=True)),
            TRACE_FORMAT_STAT: np.full(counts.shape[:-1], TRACE_FORMAT, np.int8)[()],
        }

    def limit_messages(self, tallies: Mapping[str, Array]) -> list[str]:
        is_full = np.atleast_2d(tallies["counts"] == self._limits).any(axis=0)
        return [limit_message(self._sites[i].name, self._limits[i]) for i in is_full.nonzero()[0]]


def _state_spaces_to_sample(model: pm.Model, variables: Any) -> list[Tensor]:
    """The state-space variables whose mixtures hold `variables`, or all that have mixtures."""
    owners = {
        name: state_space
        for state_space in state_spaces(model)
        for site in state_space.owner.op.meta.mixtures
        for name in site.variables
    }
    needed = "variables of a GaussianMixture or a DPMixture in a StateSpace"
    sampled = owners_of(variables, owners, model, needed)
    free = {variable.name for variable in model.free_RVs}
    for name, state_space in owners.items():
        if state_space in sampled and name not in free:
            raise ValueError(f"{name!r} must stay a free variable for its mixture to be sampled.")
    if found := other_dependent(model, {n: s for n, s in owners.items() if s in sampled}):
        raise ValueError(
            f"{found[0]!r} depends on {found[1]!r}, but a mixture's labels and clusters may enter "
            "only their own StateSpace and Deterministics."
        )
    return sampled
