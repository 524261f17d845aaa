"""The log-likelihood with the states integrated out, as a differentiable Op."""

from collections.abc import Callable, Sequence
from hashlib import sha256
from typing import Any, NamedTuple

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_dpssm._compat import DifferentiableOp
from pymc_dpssm.kernels.augmented.likelihood import augmented_loglik_and_grad
from pymc_dpssm.kernels.kalman.gradient import Gradient
from pymc_dpssm.kernels.kalman.likelihood import GradientFlags, loglik_and_grad
from pymc_dpssm.kernels.kalman.model import (
    DIFFUSE,
    FIXED,
    NO_PANEL,
    KalmanModel,
    NoiseBank,
    size_tag,
)
from pymc_dpssm.kernels.runtime.jitable import jitable
from pymc_dpssm.kernels.runtime.linking import by_symbol
from pymc_dpssm.kernels.runtime.sources import PACKAGE_DIGEST
from pymc_dpssm.ops.repeated_likelihood import remembered_log_likelihood


class KalmanArrays(NamedTuple):
    """The arrays of a `KalmanModel`, or tensors for them: the Op's inputs after y.

    The Op's types and gradients follow from these names. A new array needs a field here, a place
    in `_kalman_model`, and a mention in `_INTEGERS` if it holds integers.
    """

    transition: Any
    design: Any
    selection: Any
    state_offset: Any
    obs_offset: Any
    initial_mean: Any
    initial_cov: Any
    state_means: Any
    state_covs: Any
    obs_means: Any
    obs_covs: Any
    state_labels: Any
    obs_labels: Any
    regime: Any
    member: Any = NO_PANEL

    @classmethod
    def of(cls, model: KalmanModel) -> "KalmanArrays":
        """A model's own arrays, not copies of them."""
        banks = {"state": model.state_noise, "obs": model.obs_noise}
        fields = model._asdict() | {
            f"{noise}_{name}": array
            for noise, bank in banks.items()
            for name, array in bank._asdict().items()
        }
        return cls._make(fields[name] for name in cls._fields)

    def as_tensors(self) -> "KalmanArrays":
        """The same as tensors, with the dtypes that kernels take."""
        return KalmanArrays(*map(_typed_tensor, self._fields, self))


_INTEGERS = ("state_labels", "obs_labels", "regime", "member")
_INPUTS = ("y", *KalmanArrays._fields)
_DTYPES = {name: np.dtype("int32" if name in _INTEGERS else "float64") for name in _INPUTS}


def _typed_tensor(name: str, value: Any) -> Any:
    return pt.as_tensor_variable(value).astype(_DTYPES[name].name)


class Dimensions(NamedTuple):
    """The sizes of a model, with the edges between the sources of each noise."""

    states: int
    state_edges: tuple[int, ...]
    obs_edges: tuple[int, ...]
    regimes: int = 1
    roles: tuple[int, ...] = ()  # of each state, as in `KalmanModel`

    @property
    def tag(self) -> tuple[int, ...]:
        """The `size_tag` that picks the kernels compiled for these sizes."""
        if self.roles:  # only the moving states are filtered, and those get a tag of their own
            return ()
        return size_tag(self.states, self.state_edges[-1], self.obs_edges[-1])

    @property
    def likelihood_kernel(self) -> tuple[Any, tuple[Any, ...]]:
        """The kernel for the log-likelihood, and its arguments after the usual three."""
        if not self.has_coefficients:
            return loglik_and_grad, ()
        tag = size_tag(max(self.moving_states, 1), self.state_edges[-1], self.obs_edges[-1])
        return augmented_loglik_and_grad, (tag,)

    @property
    def has_coefficients(self) -> bool:
        """Whether any state is fixed or diffuse, and so becomes a regression coefficient."""
        return any(role & (FIXED | DIFFUSE) for role in self.roles)

    @property
    def moving_states(self) -> int:
        """The number of states that stay in the Kalman recursion."""
        return self.states - sum(bool(role & FIXED) for role in self.roles)

    def model(self, arrays: KalmanArrays) -> KalmanModel:
        """A model that owns copies of the arrays, in the one layout that kernels take."""
        typed = [np.asarray(array, _DTYPES[name]) for name, array in arrays._asdict().items()]
        return _kalman_model(
            KalmanArrays._make(typed), self, self.tag, np.array(self.roles, np.int8)
        )


@jitable
def _kalman_model(
    arrays: KalmanArrays, dimensions: Dimensions, tag: tuple[int, ...], roles: Any
) -> KalmanModel:
    """Group the arrays as kernels take them, in Python or in compiled code.

    The copies give read-only and strided arrays the type that the cached kernels were built for.
    """
    return KalmanModel(
        transition=arrays.transition.copy(),
        design=arrays.design.copy(),
        selection=arrays.selection.copy(),
        state_offset=arrays.state_offset.copy(),
        obs_offset=arrays.obs_offset.copy(),
        initial_mean=arrays.initial_mean.copy(),
        initial_cov=arrays.initial_cov.copy(),
        state_noise=NoiseBank(
            means=arrays.state_means.copy(),
            covs=arrays.state_covs.copy(),
            labels=arrays.state_labels.copy(),
            edges=np.array(dimensions.state_edges, np.int32),
        ),
        obs_noise=NoiseBank(
            means=arrays.obs_means.copy(),
            covs=arrays.obs_covs.copy(),
            labels=arrays.obs_labels.copy(),
            edges=np.array(dimensions.obs_edges, np.int32),
        ),
        size_tag=tag,
        regimes=dimensions.regimes,
        regime=arrays.regime.copy(),
        member=arrays.member.copy(),
        roles=roles.copy(),
    )


def _by_name(inputs: Sequence[Any]) -> dict[str, Any]:
    return dict(zip(_INPUTS, inputs, strict=True))


class KalmanLogp(DifferentiableOp):
    """The Op from y (T, p) and the `KalmanArrays` to the log-likelihood and its `Gradient`.

    One node serves the value and the gradient, so the filter runs once for both. A rewrite switches
    off the work behind outputs that nothing reads.
    """

    __props__ = ("dimensions", "wanted")

    def __init__(self, dimensions: Dimensions, wanted: GradientFlags | None = None) -> None:
        self.dimensions = dimensions
        self.wanted = wanted or GradientFlags(True, True, True, True)

    def __str__(self) -> str:
        return "KalmanLogp"

    def make_node(self, *inputs: Any) -> Apply:
        tensors = {name: _typed_tensor(name, value) for name, value in _by_name(inputs).items()}
        gradients = [tensors[name].type() for name in Gradient._fields]
        return Apply(self, list(tensors.values()), [pt.dscalar(), *gradients])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        y, *arrays = inputs
        model = self.dimensions.model(KalmanArrays._make(arrays))
        kernel, settings = self.dimensions.likelihood_kernel
        value, gradient = kernel(model, np.array(y, order="C"), self.wanted, *settings)
        for cell, result in zip(outputs, (np.asarray(value), *gradient), strict=True):
            cell[0] = result

    def output_shapes(self, shapes: Sequence[Any]) -> list[Any]:
        shape_of = _by_name(shapes)
        return [(), *(shape_of[name] for name in Gradient._fields)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[name in Gradient._fields] * len(node.outputs) for name in _INPUTS]

    def backward(self, inputs: Sequence[Any], outputs: Sequence[Any], grads: Sequence[Any]) -> Any:
        if any(not isinstance(grad.type, DisconnectedType) for grad in grads[1:]):
            reason = "The Kalman likelihood has first derivatives only."
            gradients = {
                name: grad_not_implemented(self, i, inputs[i], reason)
                for i, name in enumerate(_INPUTS)
                if name in Gradient._fields
            }
        else:
            if not all(self.wanted):
                outputs = KalmanLogp(self.dimensions).make_node(*inputs).outputs
            gradients = Gradient._make(grads[0] * output for output in outputs[1:])._asdict()
        return [gradients.get(name, DisconnectedType()()) for name in _INPUTS]


class RepeatedKalmanLogp(Op):
    """The value of `KalmanLogp` alone, for a function that is called with the same arrays often."""

    __props__ = ("dimensions",)

    def __init__(self, dimensions: Dimensions) -> None:
        self.dimensions = dimensions

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        y, *arrays = inputs
        model = self.dimensions.model(KalmanArrays._make(arrays))
        outputs[0][0] = np.asarray(remembered_log_likelihood(model, np.array(y, order="C")))


def kalman_logp(y: Any, arrays: KalmanArrays, dimensions: Dimensions) -> Any:
    """The log-likelihood of y (T, p) as a scalar tensor, the sum of log p(y_t | y_1..y_{t-1})."""
    return KalmanLogp(dimensions).make_node(y, *arrays).outputs[0]


@register_specialize
@node_rewriter([KalmanLogp])
def _skip_unread_gradients(fgraph: Any, node: Apply) -> Any:
    """Replace a node by one that computes only the gradients that the graph reads."""
    read = Gradient._make(bool(fgraph.clients[output]) for output in node.outputs[1:])
    if node.op.dimensions.has_coefficients and not any(read):
        roots = graph_inputs(node.inputs)
        if all(isinstance(root, Constant | SharedVariable) for root in roots):
            return {node.outputs[0]: RepeatedKalmanLogp(node.op.dimensions)(*node.inputs)}
    wanted = GradientFlags(
        gradient=any(read),
        transition=bool(read.transition),
        design=bool(read.design),
        selection=bool(read.selection),
        start=bool(read.initial_mean or read.initial_cov or read.state_offset),
    )
    if wanted == node.op.wanted:
        return None
    return KalmanLogp(node.op.dimensions, wanted).make_node(*node.inputs).outputs


@register_funcify_and_cache_key(KalmanLogp)
def _compile_for_numba(op: KalmanLogp, node: Apply, **kwargs: Any) -> tuple[Callable, str]:
    """The Op's Numba function, which calls the cached kernel, and its key in PyTensor's cache."""
    # The roles go as an array, since Numba compiles a long tuple slowly or not at all.
    dimensions, tag, wanted = op.dimensions._replace(roles=()), op.dimensions.tag, op.wanted
    example_y, *examples = (np.zeros((1,) * variable.ndim) for variable in node.inputs)
    example = op.dimensions.model(KalmanArrays._make(examples))
    kernel, settings = op.dimensions.likelihood_kernel
    call, symbol = by_symbol(kernel, example, example_y, wanted, *settings)
    roles = example.roles

    @numba.njit
    def kalman(y: Any, *arrays: Any) -> Any:
        model = _kalman_model(KalmanArrays(*arrays), dimensions, tag, roles)
        value, gradient = call((model, y.copy(), wanted) + settings)  # noqa: RUF005
        return (np.asarray(value),) + gradient[:]  # noqa: RUF005

    # The key becomes part of a file's name, so it must be short.
    return kalman, sha256(f"KalmanLogp{op.dimensions}{wanted}{symbol}".encode()).hexdigest()


@register_funcify_and_cache_key(RepeatedKalmanLogp)
def _compile_repeated(op: RepeatedKalmanLogp, node: Apply, **kwargs: Any) -> tuple[Callable, str]:
    """The Op's Numba function, which calls back into Python, and its key in PyTensor's cache."""
    dimensions, roles = op.dimensions._replace(roles=()), np.array(op.dimensions.roles, np.int8)

    @numba.njit
    def repeated(y: Any, *arrays: Any) -> Any:
        model, data = _kalman_model(KalmanArrays(*arrays), dimensions, (), roles), y.copy()
        with numba.objmode(value="float64"):
            value = remembered_log_likelihood(model, data)
        return np.asarray(value)

    return repeated, sha256(f"Repeated{op.dimensions}{PACKAGE_DIGEST}".encode()).hexdigest()
