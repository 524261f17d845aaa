"""The moves of `InclusionStep`, bound to a model's sparse regressions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import PointType

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.evaluator import PointCompiler, named_parameters
from pymc_dpssm.distributions.base.kernel_rv import is_auxiliary
from pymc_dpssm.distributions.base.trace_format import TRACE_FORMAT, TRACE_FORMAT_STAT
from pymc_dpssm.distributions.binding.model_evaluator import state_spaces
from pymc_dpssm.distributions.binding.series_evaluator import SeriesEvaluator
from pymc_dpssm.kernels.augmented.inclusion import draw_inclusion
from pymc_dpssm.kernels.augmented.likelihood import moving_tag
from pymc_dpssm.kernels.runtime.bound_calls import BoundCall
from pymc_dpssm.steps.base import other_dependent, owners_of
from pymc_dpssm.steps.initialization import ChainInitializer
from pymc_dpssm.steps.moves import BoundMoves, DiscreteMoves


class InclusionMoves(DiscreteMoves):
    """The draws of the indicators of all sparse regressions in some series, one after another."""

    def __init__(
        self, model: pm.Model, variables: Sequence[Tensor] | None, compiler: PointCompiler
    ) -> None:
        free = {variable.name for variable in model.free_RVs}
        owners = {
            site.name: series
            for series in state_spaces(model)
            for site in series.owner.op.meta.sparse
            if site.name in free
        }
        sampled = owners_of(variables, owners, model, "the indicators of a sparse Regression")
        if found := other_dependent(model, {n: s for n, s in owners.items() if s in sampled}):
            raise ValueError(
                f"{found[0]!r} depends on {found[1]!r}, but a sparse Regression's indicators may "
                "enter only their own StateSpace and Deterministics. Use its `p_include`."
            )
        evaluators = [SeriesEvaluator(model, series, compiler) for series in sampled]
        self._sites = [(e, site) for e in evaluators for site in e.meta.sparse if site.name in free]
        self.names = [site.name for _, site in self._sites]
        chances = [named_parameters(model[name])["p_include"] for name in self.names]
        self._chances = compiler.tensors(chances)
        self.functions = [self._chances, *(evaluator.function for evaluator in evaluators)]
        self.initializer = ChainInitializer(model, evaluators, 1, compiler)
        # Otherwise another of our steps does.
        self._jitters = all(v.name in owners for v in filter(is_auxiliary, model.free_RVs))

    def scatter(self, point: PointType, rng: np.random.Generator) -> PointType:
        new = dict(self.initializer.jitter(point, rng) if self._jitters else point)
        for name, chances in zip(self.names, self._chances(new), strict=True):
            new[name] = (rng.random(len(chances)) < chances).astype(np.int8)
        return new

    def bind(self, point: Mapping[str, Array], rng: np.random.Generator) -> BoundMoves:
        chances = [np.array(value, np.float64) for value in self._chances(point)]
        changes, calls = np.zeros(len(chances), np.int64), []
        for i, (evaluator, (name, start)) in enumerate(self._sites):
            with_all = {**point, name: np.ones_like(point[name])}
            (model, y, *_), targets = evaluator.keep(with_all)
            calls += evaluator.function.bind(with_all, targets)
            moved = start, chances[i], point[name], changes[i, ...], rng
            calls.append(BoundCall(draw_inclusion, model, y, moving_tag(model), *moved))
        return BoundMoves([(self._chances, chances)], calls, {"changes": changes})

    def statistics(self, tallies: Mapping[str, Array]) -> dict[str, Any]:
        changes = tallies["changes"].sum(axis=-1)
        stamp = np.full(changes.shape, TRACE_FORMAT, np.int8)[()]
        return {"inclusion_changes": changes, TRACE_FORMAT_STAT: stamp}
