"""A PyMC model whose numbers have become inputs, so that its graphs do not depend on them.

In a logp, a prior's sd of 2 looks like the 2 in x**2, which the compiler must see. In the model
they can still be told apart: one is a parameter of a distribution. So the user's numbers are taken
out there, before the logp is derived.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.scalar import Add, Mul, Pow, Sub, TrueDiv
from pytensor.tensor.elemwise import Elemwise

from pymc_dpssm._compat import UNCOMPILED, is_random
from pymc_dpssm._types import Array, Tensor

_STRUCTURAL = (-1, 0, 1)  # in a user's formula, as in log(1 + x), rewrites look for these


def _input_dtype(node: Apply, place: int) -> str | None:
    """The dtype of the input that stands in for a node's constant operand, or None if it stays."""
    constant, op, output = node.inputs[place], node.op, node.outputs[-1]
    if not isinstance(constant.type, pt.TensorType) or constant.dtype == "bool":
        return None
    is_float = constant.dtype.startswith("float")
    if isinstance(op, HasInnerGraph):  # whose graph is tied to the types
        return constant.dtype if is_float else None
    if is_random(output):
        if place < len(node.inputs) - len(op.dist_params(node)):
            return None
        # PyMC gives the sd 2 another dtype than 2.5, and that another than 2.7.
        is_real = is_float or output.dtype == "float64"
        return "float64" if is_real and not _is_count(op, constant) else None
    if isinstance(op, Elemwise):
        is_exponent = isinstance(op.scalar_op, Pow) and place == 1
        is_real = is_float or isinstance(op.scalar_op, Add | Sub | Mul | TrueDiv)
        return "float64" if is_real and not is_exponent and output.dtype == "float64" else None
    return constant.dtype if is_float else None


def _is_count(op: Any, constant: Tensor) -> bool:
    """Whether an integer parameter is one of our variables' labels or lengths."""
    return type(op).__module__.startswith("pymc_dpssm.") and constant.dtype in ("int32", "int64")


def _is_structure(node: Apply, value: Array) -> bool:
    """Whether PyMC or PyTensor choose a formula by this value of a node's constant operand."""
    if np.isinf(value).all():  # an absent bound
        return True
    return isinstance(node.op, Elemwise) and value.size == 1 and value.item() in _STRUCTURAL


class GeneralModel:
    """The logp terms and other tensors of a model, as functions of its values and its numbers.

    `numbers` maps each new input to its value. `terms` maps each random variable and potential of
    the model to its summed logp. Unless `lifts`, the numbers stay in the graphs.
    """

    def __init__(self, model: pm.Model, lifts: bool = True) -> None:
        self.model, self._lifts = model, lifts
        self.numbers: dict[Tensor, Array] = {}
        self._copies: dict[Tensor, Tensor] = {}
        self._constants: set[Tensor] = set()
        variables = list(dict.fromkeys(model.basic_RVs))
        copies = self._copy(variables)
        self._values = {c: model.rvs_to_values[v] for v, c in zip(variables, copies, strict=True)}
        self._transforms = {
            copy: model.rvs_to_transforms.get(variable)
            for variable, copy in zip(variables, copies, strict=True)
        }
        terms = transformed_conditional_logp(
            copies, rvs_to_values=self._values, rvs_to_transforms=self._transforms
        )
        terms += self.at_values(model.potentials)
        names = variables + model.potentials
        self.terms = {name: term.sum() for name, term in zip(names, terms, strict=True)}

    def at_values(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Tensors of the model, with each random variable replaced by its value."""
        if not tensors:
            return []
        return replace_rvs_by_values(
            self._copy(tensors), rvs_to_values=self._values, rvs_to_transforms=self._transforms
        )

    def _is_constant(self, variable: Tensor) -> bool:
        return isinstance(variable, Constant) or variable in self._constants

    def _copy(self, outputs: Sequence[Tensor]) -> list[Tensor]:
        """Copy graphs, with a new input for each number where it meets something that varies."""
        if not self._lifts:
            return list(outputs)
        nodes = []
        for node in toposort(outputs, blockers=[*self._copies, *self._constants]):
            if all(map(self._is_constant, node.inputs)) and not isinstance(node.op, HasInnerGraph):
                self._constants.update(node.outputs)
            else:
                nodes.append(node)
        dtypes = {
            (node, place): dtype
            for node in nodes
            for place, operand in enumerate(node.inputs)
            if self._is_constant(operand) and (dtype := _input_dtype(node, place))
        }
        values = _values_of([node.inputs[place] for node, place in dtypes])
        for node in nodes:
            operands = [self._copies.get(operand, operand) for operand in node.inputs]
            for place, operand in enumerate(node.inputs):
                if (dtype := dtypes.get((node, place))) is None:
                    continue
                value = values[operand]
                if not _is_structure(node, value):
                    operands[place] = pt.tensor(dtype=dtype, shape=operand.type.shape)
                    self.numbers[operands[place]] = np.asarray(value, dtype)
            copy = node.clone_with_new_inputs(operands, strict=False)
            for output, copied in zip(node.outputs, copy.outputs, strict=True):
                copied.name, self._copies[output] = output.name, copied
        return [self._copies.get(output, output) for output in outputs]


def _values_of(constants: Sequence[Tensor]) -> dict[Tensor, Array]:
    """Evaluate tensors that depend on constants alone."""
    values = {tensor: tensor.data for tensor in constants if isinstance(tensor, Constant)}
    if others := [tensor for tensor in dict.fromkeys(constants) if tensor not in values]:
        values.update(zip(others, pytensor.function([], others, mode=UNCOMPILED)(), strict=True))
    return values
