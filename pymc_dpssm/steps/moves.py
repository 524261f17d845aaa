"""A step's moves as compiled calls, which both `pm.sample()` and `sample` make."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymc.blocking import PointType, StatsType
from pymc.util import get_random_generator

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.binding.model_evaluator import ModelAtPoint
from pymc_dpssm.kernels.runtime.bound_calls import CallSequence
from pymc_dpssm.kernels.runtime.python_calls import raise_from_python_calls
from pymc_dpssm.steps.base import KernelStep
from pymc_dpssm.steps.compile_ahead import is_compiling_ahead
from pymc_dpssm.steps.initialization import ChainInitializer


class BoundMoves(NamedTuple):
    """One draw of a step, bound to one chain's arrays.

    Once each function in `inputs` has been evaluated at the point, into its targets, the `calls`
    move the step's variables in the point and fill the `tallies`.
    """

    inputs: list[tuple[Any, list[Array]]]
    calls: list[Any]  # each a `BoundCall`, or under `pm.sample()` a `PythonCall`
    tallies: dict[str, Array]
    series: Sequence[ModelAtPoint] = ()  # the arrays of the moves' `known_likelihoods`
    logliks: Sequence[Array] = ()  # () for each of them
    by_address: Sequence[CallSequence] = ()  # which the calls make, and which must stay alive


class DiscreteMoves:
    """The base class of a step's moves, which are the same whichever sampler runs them."""

    names: list[str]  # of the value variables that they move
    shared_names: Sequence[str] = ()  # of those that they move too, but that another step has
    functions: list[Any]  # that they evaluate at a point
    initializer: ChainInitializer
    known_likelihoods: Sequence[Tensor] = ()  # the series whose logp a draw leaves behind

    def scatter(self, point: PointType, rng: np.random.Generator) -> PointType:
        """A random start near a point."""
        raise NotImplementedError

    def bind(self, point: Mapping[str, Array], rng: np.random.Generator) -> BoundMoves:
        """The calls that move the arrays of `point` in place."""
        raise NotImplementedError

    def statistics(self, tallies: Mapping[str, Array]) -> dict[str, Any]:
        """The sampler statistics, from one draw's tallies or from many along a first axis."""
        raise NotImplementedError

    def limit_messages(self, tallies: Mapping[str, Array]) -> list[str]:
        """A message for each limit that those draws reached."""
        return []


class _ChainArrays(NamedTuple):
    """The arrays that a step keeps for one chain."""

    rng: np.random.Generator
    point: dict[str, Array]
    bound: BoundMoves
    run: CallSequence


class MovesStep(KernelStep):
    """The base class of the step methods whose draw is one compiled call of their `moves`."""

    def __init__(self, moves: DiscreteMoves, model: Any, point: PointType | None, rng: Any) -> None:
        super().__init__()
        self.moves = moves
        self._arrays: _ChainArrays | None = None
        self.vars = [next(v for v in model.value_vars if v.name == name) for name in moves.names]
        self.rng = get_random_generator(rng)
        self.unloaded_at: PointType | None = model.initial_point() if point is None else point
        if not is_compiling_ahead():  # or else NUTS is compiled first, in place of waiting
            self.load_kernels()

    def load_kernels(self) -> None:
        """Load the kernels once, so that forked chains do not each compile them."""
        if (point := self.unloaded_at) is not None:
            rng, self.rng, self.unloaded_at = self.rng, np.random.default_rng(0), None
            self.bound_to(point)
            self.rng = rng

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_arrays": None}  # they hold addresses in this process

    def start_chain(self) -> None:
        super().start_chain()
        self._arrays = None
        for function in self.moves.functions:
            function.refresh()

    def bound_to(self, point: PointType) -> _ChainArrays:
        """The chain's arrays, which are made anew if it has another generator."""
        if self._arrays is None or self._arrays.rng is not self.rng:
            copies = {name: np.array(value, order="C") for name, value in point.items()}
            bound = self.moves.bind(copies, self.rng)
            self._arrays = _ChainArrays(self.rng, copies, bound, CallSequence(bound.calls))
        return self._arrays

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        if self.starting and self.tune:
            point = self.moves.scatter(point, self.rng)
        self.starting, (_, kept, bound, run) = False, self.bound_to(point)
        for name, array in kept.items():
            array[...] = point[name]
        for function, targets in bound.inputs:
            values = function(point)
            for i in function.varying:
                targets[i][...] = values[i]
        run()
        raise_from_python_calls()
        moved = {name: kept[name].copy() for name in (*self.moves.names, *self.moves.shared_names)}
        return point | moved, [self.moves.statistics(bound.tallies)]
