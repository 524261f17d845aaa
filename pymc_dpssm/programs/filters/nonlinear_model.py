"""From a nonlinear model's graphs to symbolic `Dynamics`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.programs.compiler.scalars import Tape, flat, is_nan, select
from pymc_dpssm.programs.compiler.tracing import Tracer, map_elements, stabilized
from pymc_dpssm.programs.filters.gaussian import Dynamics, normal_log_density
from pymc_dpssm.specs.nonlinear.graphs import NonlinearGraphs, replaced

TRACED_ARGUMENTS = "`transition` or `observation`"


def step_graphs(graphs: NonlinearGraphs) -> list[Tensor]:
    """The stabilised graphs of a step: next mean, state covariance, logp and any moments of y."""
    with np.errstate(divide="ignore", invalid="ignore"):  # rewrites divide by an sd of zero
        return stabilized([graphs.next_mean, graphs.state_cov, graphs.logp, *graphs.moments])


def trace_dynamics(
    graphs: NonlinearGraphs,
    outputs: Sequence[Tensor],
    tape: Tape,
    tracer: Tracer,
    given: Mapping[Tensor, Any],
) -> Dynamics:
    """Trace a nonlinear model's graphs into `Dynamics`, whose likelihood skips missing values.

    `outputs` are the `step_graphs`, and `given` holds whatever they need besides x and y.
    """
    x, y = tape.symbols(graphs.n), tape.symbols(graphs.p)
    values = {**given, graphs.x: x, graphs.y: y.reshape(graphs.shape)}
    next_mean, state_cov, logp, *moments = tracer(outputs, values)
    missing = map_elements(is_nan, y)
    if logp.size == graphs.p:
        log_likelihood = map_elements(select, missing, 0.0, logp.ravel()).sum()
    elif graphs.is_normal:
        log_likelihood = normal_log_density(y, *moments)
    else:
        log_likelihood = select(missing.prod(), 0.0, logp.item())
    known = (moments[0], moments[1]) if moments else None
    return Dynamics(tape, x, y, next_mean, state_cov, log_likelihood, known, graphs.is_normal)


def _dependent_variables(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], shapes: bool = True
) -> set[Tensor]:
    """The variables that depend on the inputs. Without `shapes`, using a shape does not count."""
    found = set(inputs)
    for node in toposort(outputs):
        is_shape = type(node.op).__name__ in ("Shape", "Shape_i")
        if not found.isdisjoint(node.inputs) and (shapes or not is_shape):
            found.update(node.outputs)
    return found


class SeriesGraphs:
    """A model's graphs split in two: programs compute what needs x or y, and PyTensor the rest.

    The results of that rest are the leaves. A step is given y and then the leaves, flattened.
    """

    def __init__(self, graphs: NonlinearGraphs) -> None:
        self.graphs, self._outputs = graphs, step_graphs(graphs)
        outside = [graphs.t, *graphs.inputs]
        traced, varying = (
            _dependent_variables(self._outputs, [graphs.x, graphs.y]),
            _dependent_variables(self._outputs, outside),
        )
        by_value, stack = _dependent_variables(self._outputs, outside, False), list(self._outputs)
        leaves, sizes, seen = list[Tensor](), list[Tensor](), set()
        while stack:
            if (variable := stack.pop()) in seen or variable not in varying:
                continue
            seen.add(variable)
            if variable in traced or not isinstance(variable, pt.TensorVariable):
                stack += variable.owner.inputs
            else:
                (
                    leaves if variable in by_value or variable.dtype.startswith("float") else sizes
                ).append(variable)
        typical = graphs.at_typical(leaves + sizes)
        self._sizes = dict(zip(sizes, typical[len(leaves) :], strict=True))
        self._shapes = {leaf: value.shape for leaf, value in zip(leaves, typical, strict=False)}
        self._random, self._timed = (
            _dependent_variables(leaves, inputs) for inputs in (graphs.random, [graphs.t])
        )

    def dynamics(self) -> tuple[Dynamics, list[Any], list[Any]]:
        """The traced model, the symbols that a step is given, and those that need parameters."""
        tape = Tape()
        leaves = {leaf: tape.symbols(*shape) for leaf, shape in self._shapes.items()}
        model = trace_dynamics(
            self.graphs, self._outputs, tape, Tracer(TRACED_ARGUMENTS), self._sizes | leaves
        )
        random = flat(*(symbols for leaf, symbols in leaves.items() if leaf in self._random))
        return model, flat(model.y, *leaves.values()), random

    def tensors(self, times: Tensor, roots: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The packed initial moments, and the leaves with one row per time, or one for all."""
        graphs, blocks = self.graphs, []
        for leaf, shape in self._shapes.items():
            if leaf in self._timed:
                leaf = times if leaf is graphs.t else vectorize_graph(leaf, {graphs.t: times})
                blocks.append(leaf.reshape((times.shape[0], int(np.prod(shape)))))
            else:
                blocks.append(leaf.reshape((1, int(np.prod(shape)))))
        cov = (graphs.initial_cov + graphs.initial_cov.T) / 2
        initial = pt.concatenate([graphs.initial_mean, cov[np.tril_indices(graphs.n)]])
        pairs = dict(zip(graphs.inputs, roots, strict=True))
        initial, *blocks = replaced(
            [initial, *(block.astype("float64") for block in blocks)], pairs
        )
        return initial, blocks


def given_rows(y: Array, blocks: Sequence[Array]) -> Array:
    """The rows (T, count) that the steps are given: y (T, p) and then the blocks of leaves."""
    rows = (np.broadcast_to(block, (len(y), block.shape[1])) for block in blocks)
    return np.ascontiguousarray(np.hstack([y, *rows]))
