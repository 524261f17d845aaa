"""A graph split into its pattern, which decides the compiled code, and its values.

The split is made on a graph that is ready to be compiled, such as a logp. It looks at that graph
alone, so a series gets the same code whichever series came before it.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.scalar import ScalarType
from pytensor.tensor.basic import Alloc
from pytensor.tensor.shape import Shape, Shape_i

from pymc_dpssm._compat import storage_of

_MAX_STATIC = 12  # longer axes, and larger integers, may follow the length of the series
_PLAIN_FLOATS = frozenset(np.arange(-6, 7) / 2)  # what rewrites look for, as in log(1 + x) or x**2


class Unshareable(Exception):
    """The graph holds something that cannot be split off."""


class Argument(NamedTuple):
    """An input of the compiled code: a lifted value, or else one of the caller's inputs."""

    dtype: str
    shape: tuple[int | None, ...]
    is_lifted: bool


class Literal(NamedTuple):
    """A constant that stays in the compiled code."""

    type: Any
    signature: Hashable


class Call(NamedTuple):
    """An Op applied to earlier variables of the pattern."""

    op: Op
    inputs: tuple[int, ...]  # numbers of variables, in the order that the pattern makes them
    shapes: tuple[tuple[int | None, ...] | None, ...]  # of the outputs
    input_types: tuple[Any, ...] | None  # if an inner graph is tied to them


def _general_shape(variable: Variable) -> tuple[int | None, ...] | None:
    """A tensor's static shape with its long axes left open, or None for another type."""
    if not isinstance(variable.type, pt.TensorType):
        return None
    return tuple(None if n is None or n > _MAX_STATIC else n for n in variable.type.shape)


def _stays_in_code(value: Any) -> bool:
    """Whether a constant is one that rewrites may depend on, so that it is not lifted."""
    if value.dtype.kind in "biu":
        return bool(
            value.size <= _MAX_STATIC and np.all((value >= -_MAX_STATIC) & (value <= _MAX_STATIC))
        )
    return value.size <= 1 and all(
        number in _PLAIN_FLOATS or not np.isfinite(number) for number in value.flat
    )


def _is_data(variable: Variable) -> bool:
    """Whether a variable is a shared array that no call changes."""
    is_array = isinstance(variable, SharedVariable) and isinstance(variable.type, pt.TensorType)
    return is_array and getattr(variable, "default_update", None) is None


def _fold_constants(node: Apply, values: list[Any]) -> list[Any] | None:
    """The outputs of a node whose inputs are constant, unless it has to run at each call."""
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    if isinstance(node.op, HasInnerGraph) or node.op.destroy_map:
        return None
    try:
        if not (isinstance(node.op, Alloc) or node.op.do_constant_folding(None, node)):
            return None
        with np.errstate(all="ignore"):
            node.op.perform(node, values, cells)
    except Exception:  # the compiled code then computes it, or raises
        return None
    return [cell[0] for cell in cells]


class GraphTemplate:
    """A graph as a hashable `pattern` of instructions, and the values lifted out of it.

    A lifted value is a constant or a shared variable that becomes an input of the compiled code.
    `cells` has, for each, a list whose one item is the value. Whatever depends on constants alone
    is computed here, so that lifting adds no work to a call.

    `numbers` gives the values of further inputs, and says that the code is for one run. Shared
    variables then count as numbers too. What is computed from a number is lifted whatever its
    value, and outputs that are computed here go to `known_outputs`, by place, and not to the code.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        givens: Mapping[Variable, Variable],
        numbers: Mapping[Variable, Any] | None = None,
    ) -> None:
        self.cells: list[list[Any]] = []
        self._instructions: list[Argument | Literal | Call] = []
        self._literals: list[Constant] = []
        self._numbers: dict[Variable, int] = {}
        self._known: dict[Variable, Any] = {}
        if numbers is not None:
            shared = [v for v in graph_inputs(outputs) if _is_data(v)]
            self._known = {**numbers, **{variable: variable.get_value() for variable in shared}}
        self._from_numbers = set(self._known)
        self._givens, self._count = givens, 0
        for variable in inputs:
            self._numbers[variable] = self._add_argument(variable, None)
        for node in toposort(outputs, blockers=[*inputs, *givens]):
            self._visit(node)
        self.known_outputs = {
            place: np.asarray(self._value(output))
            for place, output in enumerate(outputs)
            if numbers is not None and self._is_known(output)
        }
        kept = [output for place, output in enumerate(outputs) if place not in self.known_outputs]
        self._outputs = tuple(map(self._number, kept))
        self.pattern = tuple(self._instructions), self._outputs

    def _add(self, instruction: Argument | Literal | Call, variables: int = 1) -> int:
        """Append an instruction that makes so many variables, and return the first one's number."""
        self._instructions.append(instruction)
        self._count += variables
        return self._count - variables

    def _add_argument(self, variable: Variable, cell: list[Any] | None) -> int:
        if (shape := _general_shape(variable)) is None:
            raise Unshareable(f"{variable} is no dense tensor")
        self.cells += [] if cell is None else [cell]
        return self._add(Argument(variable.dtype, shape, cell is not None))

    def _add_literal(self, constant: Constant, signature: Hashable) -> int:
        self._literals.append(constant)
        return self._add(Literal(constant.type, signature))

    def _add_constant(self, variable: Variable, value: Any) -> int:
        is_tensor = isinstance(variable.type, pt.TensorType)
        if not (is_tensor or isinstance(variable.type, ScalarType)):
            constant = variable.type.make_constant(value)
            return self._add_literal(constant, constant.signature())
        # One memory layout, or Numba would compile again for another.
        array = np.array(value, variable.dtype, order="C")
        if variable not in self._from_numbers and _stays_in_code(array):
            kind = pt.TensorType(variable.dtype, array.shape) if is_tensor else variable.type
            return self._add_literal(kind.make_constant(array[()]), array.tobytes())
        self.cells.append([array])
        shape = tuple(n if n <= _MAX_STATIC else None for n in array.shape)
        number = self._add(Argument(variable.dtype, shape, True))
        if is_tensor:
            return number
        return self._add(Call(pt.scalar_from_tensor, (number,), (None,), None))

    def _number(self, variable: Variable) -> int:
        """A variable's number in the pattern. A leaf is added when it is first asked for."""
        if variable not in self._numbers:
            if variable in self._givens:
                number = self._number(self._givens[variable])
            elif self._is_known(variable):
                number = self._add_constant(variable, self._value(variable))
            elif isinstance(variable, SharedVariable):
                if getattr(variable, "default_update", None) is not None:
                    raise Unshareable(f"{variable} changes at each call")
                number = self._add_argument(variable, storage_of(variable))
            else:
                raise Unshareable(f"{variable} has no value")
            self._numbers[variable] = number
        return self._numbers[variable]

    def _is_known(self, variable: Variable) -> bool:
        return variable in self._known or isinstance(variable, Constant)

    def _value(self, variable: Variable) -> Any:
        return variable.data if isinstance(variable, Constant) else self._known[variable]

    def _visit(self, node: Apply) -> None:
        """Fold a node if its inputs are constant, and otherwise add it to the pattern."""
        if any(output in self._numbers or output in self._givens for output in node.outputs):
            raise Unshareable(f"{node} has an output that is also an input")
        is_constant = all(map(self._is_known, node.inputs))
        if is_constant and (values := _fold_constants(node, list(map(self._value, node.inputs)))):
            self._known.update(zip(node.outputs, values, strict=True))
            if not (
                isinstance(node.op, Shape | Shape_i) or self._from_numbers.isdisjoint(node.inputs)
            ):
                self._from_numbers.update(node.outputs)
            return
        inputs, shapes = (
            tuple(map(self._number, node.inputs)),
            tuple(map(_general_shape, node.outputs)),
        )
        tied = tuple(v.type for v in node.inputs) if isinstance(node.op, HasInnerGraph) else None
        first = self._add(Call(node.op, inputs, shapes, tied), len(shapes))
        self._numbers.update({output: first + i for i, output in enumerate(node.outputs)})

    def general_graph(self) -> tuple[list[Variable], list[Variable], list[Variable]]:
        """The lifted inputs, the caller's inputs and the outputs, built from the pattern alone."""
        variables: list[Variable] = []
        lifted: list[Variable] = []
        inputs: list[Variable] = []
        literals = iter(self._literals)
        for instruction in self._instructions:
            if isinstance(instruction, Argument):
                variables.append(pt.tensor(dtype=instruction.dtype, shape=instruction.shape))
                (lifted if instruction.is_lifted else inputs).append(variables[-1])
            elif isinstance(instruction, Literal):
                variables.append(next(literals))
            else:
                variables += _apply(
                    instruction, [variables[number] for number in instruction.inputs]
                )
        return lifted, inputs, [variables[number] for number in self._outputs]


def _apply(call: Call, inputs: list[Variable]) -> list[Variable]:
    """The outputs of a call on these inputs, with the static shapes that the pattern has."""
    if call.input_types is not None:
        inputs = [kind.filter_variable(v) for kind, v in zip(call.input_types, inputs, strict=True)]
    outputs = []
    for output, shape in zip(call.op.make_node(*inputs).outputs, call.shapes, strict=True):
        # An axis broadcasts only if it is known to have length one.
        pairs = zip(shape, output.type.shape, strict=True) if shape else ()
        is_lost = any(known is not None and found is None for known, found in pairs)
        outputs.append(pt.specify_shape(output, shape) if is_lost else output)
    return outputs
