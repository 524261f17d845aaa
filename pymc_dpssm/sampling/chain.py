"""A model as compiled calls, and one chain's arrays bound to them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.graph.traversal import ancestors

from pymc_dpssm._compat import assigned_step
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.kernels.chain.nuts import Target
from pymc_dpssm.kernels.chain.run import NUTS_STATS, ChainSettings, run_chain
from pymc_dpssm.kernels.runtime.bound_calls import BoundCall, CallSequence, address_of
from pymc_dpssm.sampling.functions import GraphFunction, NotCompilable, TemplateCompiler, total
from pymc_dpssm.specs.data.memory import require_memory
from pymc_dpssm.steps.blocked_trajectory import BlockedTrajectoryStep
from pymc_dpssm.steps.compile_ahead import compile_ahead
from pymc_dpssm.steps.count_moves import CountMoves
from pymc_dpssm.steps.count_step import CountStep, claim_law_parameters
from pymc_dpssm.steps.dpm_cluster import DPMClusterStep
from pymc_dpssm.steps.inclusion_moves import InclusionMoves
from pymc_dpssm.steps.inclusion_step import InclusionStep
from pymc_dpssm.steps.initialization import ChainInitializer
from pymc_dpssm.steps.mixture_moves import MixtureMoves
from pymc_dpssm.steps.moves import DiscreteMoves
from pymc_dpssm.steps.regime_moves import RegimeMoves

# In the order of an iteration. The mixtures come last, so their likelihood is that of the draw.
_MOVES: dict[Any, Any] = {
    BlockedTrajectoryStep: RegimeMoves,
    CountStep: CountMoves,
    InclusionStep: InclusionMoves,
    DPMClusterStep: MixtureMoves,
}
_ATTEMPTS = 10  # at a scattered start with a finite logp


def _assign_steps(model: pm.Model) -> dict[Any, list[Tensor]]:
    """The value variables of each step that `pm.sample()` would use, if all can be compiled."""
    for variable in model.basic_RVs + model.potentials + model.deterministics:
        if not isinstance(variable.type, pt.TensorType):
            raise NotCompilable(f"{variable.name!r} is no plain tensor")
    claim_law_parameters(model)
    assigned: dict[Any, list[Tensor]] = {}
    for variable in model.free_RVs:
        step, value = assigned_step(variable), model.rvs_to_values[variable]
        if step is not pm.NUTS and step not in _MOVES:
            raise NotCompilable(f"{variable.name!r} needs the step {step.__name__}")
        if step is pm.NUTS and value.dtype != "float64":
            raise NotCompilable(f"{variable.name!r} is of type {value.dtype}, and not float64")
        assigned.setdefault(step, []).append(value)
    return assigned


def _traced(model: pm.Model, var_names: Sequence[str] | None) -> list[Tensor]:
    """The variables that go into the trace, in `pm.sample()`'s order."""
    if var_names is not None:
        return [variable for variable in model.unobserved_RVs if variable.name in var_names]
    is_transformed = model.rvs_to_transforms.get
    return (
        sorted(model.free_RVs, key=lambda v: is_transformed(v) is not None) + model.deterministics
    )


class CompiledModel:
    """What all chains of a model share: its compiled graphs, and the moves of its discrete parts.

    `step_options` has the options of our steps under their names.
    """

    def __init__(
        self, model: pm.Model, var_names: Sequence[str] | None, step_options: Mapping[str, Any]
    ) -> None:
        self.model, assigned = model, _assign_steps(model)
        compile_ahead(model)
        compiler = TemplateCompiler(model)
        general, values = compiler.general, model.value_vars
        self.moves: list[DiscreteMoves] = [
            moves(model, assigned[step], compiler, **step_options.get(step.name, {}))
            for step, moves in _MOVES.items()
            if step in assigned
        ]
        if unused := set(step_options) - {step.name for step in assigned}:
            raise NotCompilable(f"it has no use for the options {sorted(unused)}")
        initializers = [moves.initializer for moves in self.moves]
        self._initializers = initializers or [ChainInitializer(model, [], 1, compiler)]

        self.continuous = assigned.get(pm.NUTS, [])
        varied = set(self.continuous)
        moved = [
            term for term in general.terms.values() if not varied.isdisjoint(ancestors([term]))
        ]
        self.gradient = GraphFunction(general, values, [total(moved)], self.continuous)

        # A series' likelihood is known from its mixtures' moves.
        known = {
            series: pt.dscalar(f"{series.name} loglik")
            for moves in self.moves
            for series in moves.known_likelihoods
        }
        self.known_names = [scalar.name for scalar in known.values()]
        logp = total(known.get(variable, term) for variable, term in general.terms.items())
        self.traced = _traced(model, var_names)
        self.computed = [
            variable
            for variable in self.traced
            if variable not in model.free_RVs or model.rvs_to_transforms[variable] is not None
        ]
        outputs = [logp, *general.at_values(self.computed)]
        self.outputs = GraphFunction(general, [*values, *known.values()], outputs)

    def _is_possible(self, point: PointType) -> bool:
        logp, *gradients = self.gradient(point)
        logp = logp + sum(initializer.log_density(point) for initializer in self._initializers)
        return bool(np.isfinite(logp)) and all(np.isfinite(part).all() for part in gradients)

    def start(self, point: PointType, scatters: bool, rng: np.random.Generator) -> PointType:
        """A chain's first point: a scattered one if it `scatters` and can, or else `point`."""
        for _ in range(_ATTEMPTS if scatters else 0):
            scattered = point if self.moves else self._initializers[0].jitter(point, rng)
            for moves in self.moves:
                scattered = moves.scatter(scattered, rng)
            if self._is_possible(scattered):
                return scattered
        if not self._is_possible(point):
            self.model.check_start_vals(point)
            raise NotCompilable("its compiled gradient is not finite at the start")
        return point


def _views(flat: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Consecutive parts of a vector, as arrays of these shapes."""
    stops = np.cumsum([np.prod(shape, dtype=int) for shape in shapes], dtype=int)
    parts = np.split(flat, stops)[:-1]
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


class Chain:
    """One chain: its point, its trace, and the compiled call that fills the trace.

    `draws` has each traced variable's array, `nuts` (draws, stats) the `NUTS_STATS`, `logp` the
    joint logp, and `tallies` the arrays from which each of the moves makes its statistics. Another
    thread may read `progress` while it runs, and stop the chain through it.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        start: PointType,
        settings: ChainSettings,
        rng: np.random.Generator,
    ) -> None:
        model, self._n_draws = compiled.model, settings.draws
        self._copies: list[tuple[Array, Array]] = []  # each recorded array, and its trace
        point = {v.name: np.array(start[v.name], v.dtype, order="C") for v in model.value_vars}
        names = [value.name for value in compiled.continuous]
        shapes = [point[name].shape for name in names]
        position = np.concatenate([np.zeros(0), *(point[name].ravel() for name in names)])
        point.update(zip(names, _views(position, shapes), strict=True))
        logp, gradient = np.zeros(()), np.zeros_like(position)
        evaluate = CallSequence(compiled.gradient.bind(point, [logp, *_views(gradient, shapes)]))

        calls, self.tallies, logliks, inner = [], [], list[Array](), list[CallSequence]()
        for moves in compiled.moves:
            bound = moves.bind(point, rng)
            for function, targets in bound.inputs:
                calls += function.bind(point, targets)
            calls += bound.calls
            logliks += bound.logliks
            inner += bound.by_address
            self.tallies.append({name: self._trace(v) for name, v in bound.tallies.items()})
        move = CallSequence(calls)

        named = point | dict(zip(compiled.known_names, logliks, strict=True))
        outputs = [np.array(value, order="C") for value in compiled.outputs(named)]
        record = CallSequence(compiled.outputs.bind(named, outputs))
        values = point | {v.name: a for v, a in zip(compiled.computed, outputs[1:], strict=True)}
        self.draws = {v.name: self._trace(values[v.name]) for v in compiled.traced}
        stats, self.progress = np.zeros(len(NUTS_STATS)), np.zeros(3, np.int64)
        self.logp, self.nuts = self._trace(outputs[0]), self._trace(stats)

        target = Target(position, logp, gradient, evaluate.addresses)
        table = np.array([(address_of(a), address_of(t), a.nbytes) for a, t in self._copies])
        given = target, move.addresses, record.addresses, table, stats, self.progress, rng
        self._sequences = evaluate, move, record, inner  # which kernels know only by address
        self._run = CallSequence([BoundCall(run_chain, settings, *given)])

    def run(self) -> None:
        """Tune and draw, without the GIL. As a method it keeps all the chain's arrays alive."""
        self._run()

    def _trace(self, array: Array) -> Array:
        """An array that will get a copy of `array` at each draw."""
        remedy = "Use fewer `draws`, or leave variables out with `var_names`."
        require_memory("The trace", remedy, self._n_draws, array.nbytes / 8)
        self._copies.append((array, np.empty((self._n_draws, *array.shape), array.dtype)))
        return self._copies[-1][1]
