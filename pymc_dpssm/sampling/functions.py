"""A model's graphs as Numba functions that a chain can call, compiled once per structure."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors

from pymc_dpssm._compat import UNCOMPILED_LOGP, numba_function_of
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.evaluator import PointCompiler
from pymc_dpssm.graphs.cache import FUNCTIONS
from pymc_dpssm.graphs.general_model import GeneralModel
from pymc_dpssm.graphs.template import GraphTemplate, Unshareable
from pymc_dpssm.kernels.runtime.bound_calls import BoundCall, bind_with_outputs

_OBJECT_MODE = "Numba will use object mode to run (.*)'s perform method"


class NotCompilable(Exception):
    """The model, or an option, needs `pm.sample()`. The message says why, as a clause."""


def _compile(
    model: pm.Model, mode: Any, n_varied: int, lifted: Any, inputs: Any, outputs: Any
) -> Any:
    """Compile a general graph, with its output's gradient for the first `n_varied` inputs."""
    if n_varied:
        logp = rewrite_pregrad(outputs[0])
        try:
            outputs = [logp, *pt.grad(logp, inputs[:n_varied], disconnected_inputs="ignore")]
        except (NotImplementedError, NullTypeGradError) as error:
            raise NotCompilable(f"its logp has no gradient ({error})") from error
    with model, warnings.catch_warnings():
        warnings.filterwarnings("error", _OBJECT_MODE)
        try:
            function = pm.compile(
                [pytensor.In(variable, borrow=True) for variable in lifted + inputs],
                [pytensor.Out(variable, borrow=True) for variable in outputs],
                mode=mode,
                on_unused_input="ignore",
            )
        except UserWarning as warning:
            if not (found := re.match(_OBJECT_MODE, str(warning))):
                raise
            raise NotCompilable(f"the operation {found[1]} runs only in Python") from warning
    function.trust_input = True
    return function


class GraphFunction:
    """Tensors of a `GeneralModel` as a function of named arrays, such as a sampler's point.

    `inputs` are the variables that the outputs may depend on. `varying` has the places of the
    outputs that do; the others are computed once. If there are `varied` inputs, the one output is
    followed by its gradients for them.
    """

    def __init__(
        self,
        general: GeneralModel,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
        varied: Sequence[Tensor] = (),
        mode: Any = "NUMBA",
    ) -> None:
        used = set(ancestors(outputs))
        self._inputs = [*varied, *(v for v in inputs if v in used and v not in varied)]
        try:
            template = GraphTemplate(self._inputs, outputs, {}, general.numbers)
        except Unshareable as error:
            raise NotCompilable(str(error)) from error
        self._values: list[Any] = [template.known_outputs.get(i) for i in range(len(outputs))]
        self._values += [None] * len(varied)
        self.varying = [i for i, value in enumerate(self._values) if value is None]
        self._lifted = [cell[0] for cell in template.cells]
        if self.varying:
            model = general.model
            settings = mode, len(varied), model.check_bounds
            compile_graph = partial(_compile, model, mode, len(varied))
            self._function = FUNCTIONS.function(template, settings, compile_graph)

    def refresh(self) -> None:
        """The data were read when it was made."""

    def __call__(self, point: Mapping[str, Any]) -> list[Any]:
        values = list(self._values)
        if self.varying:
            # One memory layout, or Numba would compile again for another.
            given = [np.array(point[v.name], v.dtype, order="C") for v in self._inputs]
            with FUNCTIONS.lock:  # a PyTensor function keeps its arguments while it runs
                results = self._function(*self._lifted, *given)
            for i, value in zip(self.varying, results, strict=True):
                values[i] = value
        return values

    def bind(self, point: Mapping[str, Array], targets: Sequence[Array]) -> list[BoundCall]:
        """The calls that write the varying outputs at the arrays of `point` to `targets`."""
        if not self.varying:
            return []
        arguments = [*self._lifted, *(point[variable.name] for variable in self._inputs)]
        function = numba_function_of(self._function)
        return bind_with_outputs(function, arguments, [targets[i] for i in self.varying])


class TemplateCompiler(PointCompiler):
    """Compiles a model's tensors into `GraphFunction`s, whose code other models share."""

    is_for_whole_chains = True

    def __init__(self, model: pm.Model) -> None:
        super().__init__(model, {})
        try:
            self.general = GeneralModel(model)
        except Exception:  # some logps need a parameter's value; a true error is raised again here
            self.general = GeneralModel(model, lifts=False)

    def tensors(self, outputs: Sequence[Tensor]) -> GraphFunction:
        return GraphFunction(self.general, self.model.value_vars, self.general.at_values(outputs))

    def logp_and_tensors(self, variables: Sequence[Tensor], outputs: Sequence[Tensor]) -> Any:
        logp = total(self.general.terms[variable] for variable in variables)
        tensors = [logp, *self.general.at_values(outputs)]
        return GraphFunction(self.general, self.model.value_vars, tensors)

    def log_terms(self, variables: Sequence[Tensor], is_hot: bool) -> Callable[..., Any]:
        terms = [self.general.terms[variable] for variable in variables]
        mode = "NUMBA" if is_hot else UNCOMPILED_LOGP
        return GraphFunction(self.general, self.model.value_vars, terms, mode=mode)


def total(terms: Any) -> Tensor:
    """The sum of any number of scalar tensors, in double precision."""
    return pt.stack([*terms, np.float64(0)]).sum()
