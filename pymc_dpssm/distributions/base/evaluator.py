"""Evaluating the tensors of a PyMC model at one point: a sampler's, or a draw from a trace."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_dpssm._compat import UNCOMPILED, UNCOMPILED_LOGP
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.batches import at_each_draw
from pymc_dpssm.kernels.runtime.python_calls import PythonCall


class TensorEvaluator:
    """Evaluates tensors, recomputing only those that depend on the point.

    With `compile_kwargs` it reads a sampler's points, which hold transformed values, and is
    compiled. Without, it reads draws from a trace. `varying` has the places of the tensors that
    depend on the point.
    """

    def __init__(
        self, model: pm.Model, outputs: Sequence[Tensor], compile_kwargs: dict[str, Any] | None
    ) -> None:
        inputs = list(dict.fromkeys(model.basic_RVs))
        self.data = set(ancestors(outputs, blockers=inputs)) & set(model.data_vars)
        if compile_kwargs is not None:
            outputs, inputs = model.replace_rvs_by_values(outputs), model.value_vars
        needs = [set(ancestors([output], blockers=inputs)) & set(inputs) for output in outputs]
        self.inputs = [v for v in inputs if any(v in need for need in needs)]
        self.varying = [i for i, need in enumerate(needs) if need]
        self._fixed = [i for i, need in enumerate(needs) if not need]
        self._values: list[Any] = [None] * len(outputs)
        self._evaluate_fixed = pytensor.function(
            [], [outputs[i] for i in self._fixed], mode=UNCOMPILED
        )
        self._outputs = varying = [outputs[i] for i in self.varying]
        if compile_kwargs is None or not varying:
            self._evaluate = pytensor.function(self.inputs, varying, mode=UNCOMPILED)
        else:
            self._evaluate = pm.compile(self.inputs, varying, **compile_kwargs)
        self._evaluate.trust_input = True
        self.refresh()

    def refresh(self) -> None:
        """Read the model's data again."""
        for i, value in zip(self._fixed, self._evaluate_fixed(), strict=True):
            self._values[i] = value

    def _with_fixed(self, varying: Sequence[Any]) -> list[Any]:
        values = list(self._values)
        for i, value in zip(self.varying, varying, strict=True):
            values[i] = value
        return values

    def __call__(self, point: Mapping[str, Any]) -> list[Any]:
        arguments = [np.asarray(point[v.name], v.dtype) for v in self.inputs]
        return self._with_fixed(self._evaluate(*arguments))

    def at_each(self, draws: Mapping[str, Array], count: int) -> Iterator[list[Any]]:
        """The tensors at each of `count` points, which `draws` has along a first axis."""
        arrays = [np.asarray(draws[v.name], v.dtype) for v in self.inputs]
        given = self.inputs, self._outputs, self._evaluate, arrays, count
        return map(self._with_fixed, at_each_draw(*given))

    def bind(self, point: Mapping[str, Array], targets: Sequence[Array]) -> list[PythonCall]:
        """The calls that write the varying outputs at the arrays of `point` to `targets`."""

        def write() -> None:
            values = self(point)
            for i in self.varying:
                targets[i][...] = values[i]

        return [PythonCall(write)] if self.varying else []


class GroupEvaluator:
    """Evaluates groups of named tensors in one call, and returns the values under the same names.

    `inputs`, `data`, `refresh` and `compile_kwargs` are those of a `TensorEvaluator`.
    """

    def __init__(
        self,
        model: pm.Model,
        groups: Mapping[Any, Mapping[str, Tensor]],
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        self._names = {key: list(group) for key, group in groups.items()}
        outputs = [tensor for group in groups.values() for tensor in group.values()]
        self._evaluate = evaluator = TensorEvaluator(model, outputs, compile_kwargs)
        self.inputs, self.data, self.refresh = evaluator.inputs, evaluator.data, evaluator.refresh

    def _grouped(self, values: Sequence[Any]) -> dict[Hashable, dict[str, Any]]:
        rest = iter(values)
        return {key: dict(zip(names, rest, strict=False)) for key, names in self._names.items()}

    def __call__(self, point: Mapping[str, Any]) -> dict[Hashable, dict[str, Any]]:
        return self._grouped(self._evaluate(point))

    def at_each(self, draws: Mapping[str, Array], count: int) -> Iterator[dict[Hashable, Any]]:
        return map(self._grouped, self._evaluate.at_each(draws, count))


class PointCompiler:
    """Compiles a model's tensors into functions of a sampler's point, as PyMC's steps do."""

    is_for_whole_chains = False  # whether compiled code, and not Python, will call the functions

    def __init__(self, model: pm.Model, compile_kwargs: dict[str, Any] | None) -> None:
        self.model, self._options = model, compile_kwargs or {}

    def tensors(self, outputs: Sequence[Tensor]) -> Any:
        """A function that evaluates the tensors, with a `TensorEvaluator`'s interface."""
        return TensorEvaluator(self.model, outputs, self._options)

    def logp_and_tensors(self, variables: Sequence[Tensor], outputs: Sequence[Tensor]) -> Any:
        """A function as from `tensors`, whose first output is the variables' summed logp."""
        return self.tensors(
            [self.model.logp(list(variables)) if variables else pt.zeros(()), *outputs]
        )

    def log_terms(self, variables: Sequence[Tensor], is_hot: bool) -> Callable[..., Any]:
        """A function that gives each variable's summed logp. It is compiled if `is_hot`."""
        terms = self.model.logp(list(variables), sum=False) if variables else []
        return self.model.compile_fn(
            [term.sum() for term in terms],
            inputs=self.model.value_vars,
            on_unused_input="ignore",
            **(self._options if is_hot else {"mode": UNCOMPILED_LOGP}),
        )


def named_parameters(variable: Tensor) -> dict[str, Tensor]:
    """A random variable's parameters, under the `parameter_names` of its Op."""
    op = variable.owner.op
    return dict(zip(op.parameter_names, op.dist_params(variable.owner), strict=True))


def value_of(model: pm.Model, variable: Tensor) -> Tensor:
    """A variable's data if it is observed, and else the variable itself."""
    return model.rvs_to_values[variable] if variable in model.observed_RVs else variable
