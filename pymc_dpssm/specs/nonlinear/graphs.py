"""The user's nonlinear model, checked and turned into PyTensor graphs apart from the PyMC model."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.model.core import BlockModelAccess
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_dpssm._compat import UNCOMPILED, is_random
from pymc_dpssm._types import Array, Like, Tensor
from pymc_dpssm.specs.data.parameters import (
    Parameter,
    as_cov,
    as_vector,
    common_size,
    stacked,
    typical_value,
)
from pymc_dpssm.specs.nonlinear.observation_moments import law_name, moments_of

_NO_VARIABLES = (
    "`{}` must not add variables to the model. Define priors and pm.Data outside it, and return "
    "an observation law as a `.dist()`, such as pm.Normal.dist(x[0], sigma)."
)


def _called(function: Any, argument: str, x: Tensor, t: Tensor) -> Any:
    """Call a user's function on the symbols x and t, without letting it add to the model."""
    if not callable(function):
        raise TypeError(f"`{argument}` must be a function of (x, t), got {function!r}.")
    try:
        with BlockModelAccess(error_msg_on_access=_NO_VARIABLES.format(argument)):
            return function(x, t)
    except Exception as error:
        error.add_note(
            f"`{argument}` is called once, with a symbolic vector x of length {x.type.shape[0]} "
            "and a symbolic integer t. Use PyTensor's functions on them, and wrap an array in "
            "pm.Data or pytensor.tensor.as_tensor before indexing it by t."
        )
        raise


class NonlinearGraphs:
    """The parts of a nonlinear model, as PyTensor graphs of x (n,), y, t and `inputs`.

    The inputs stand in for `roots`, the PyMC variables and data that the user's expressions held.
    So the graphs stay valid when PyMC copies or transforms the model. `law` is the observation's
    distribution, of `shape` () or (p,).
    """

    def __init__(
        self,
        transition: Callable[..., Any],
        state_cov: Like,
        observation: Callable[..., Any],
        initial_mean: Like,
        initial_cov: Like,
        n_times: int,
    ) -> None:
        self.t = pt.lscalar("t")
        start = self._read_parameters(state_cov, initial_mean, initial_cov, n_times)
        self.x = pt.tensor("x", shape=(self.n,), dtype="float64")
        next_mean = _called(transition, "transition", self.x, self.t)
        law = _called(observation, "observation", self.x, self.t)
        try:
            next_mean = next_mean.tolist() if isinstance(next_mean, np.ndarray) else next_mean
            next_mean = pt.atleast_1d(stacked(next_mean))
        except (TypeError, ValueError, NotImplementedError) as error:
            raise TypeError(
                f"`transition` must return the next mean, got {next_mean!r}."
            ) from error
        if not isinstance(law, pt.TensorVariable) or not any(map(is_random, ancestors([law]))):
            raise TypeError(
                "`observation` must return a PyMC distribution, such as pm.Normal.dist(x[0], "
                f"sigma), got {law!r}."
            )
        self.next_mean, self.law, self.state_cov, self.initial_mean, self.initial_cov = (
            self._detached([next_mean, law, *start])
        )
        self._check_shapes(n_times)
        self.y = pt.tensor("y", shape=self.shape, dtype="float64")
        self.is_discrete = not self.law.dtype.startswith("float")
        self.is_normal = law_name(self.law) in ("Normal", "MvNormal")
        self.moments = moments_of(self.law, self.p)
        try:
            self.logp = pm.logp(self.law, self.y, warn_rvs=False)
        except NotImplementedError as error:
            raise TypeError(f"`observation` must return a law that has a logp. {error}") from error
        for argument, graph in {"transition": self.next_mean, "observation": self.logp}.items():
            if any(map(is_random, ancestors([graph]))):
                raise ValueError(
                    f"`{argument}` depends on a random variable that is not in the model. The "
                    "state's noise is `state_cov`, and a parameter needs a name and a prior."
                )

    def _read_parameters(
        self, state_cov: Like, mean: Like, cov: Like, n_times: int
    ) -> list[Tensor]:
        """Set n, and return the state covariance at t, the initial mean and its covariance."""
        noise = Parameter(state_cov, "state_cov").require_ndim(3, "(n,), (n, n) or (T, n, n)")
        mean = Parameter(mean, "initial_mean").require_ndim(1, "(n,) or a scalar")
        cov = Parameter(cov, "initial_cov").require_ndim(2, "(n,), (n, n) or a scalar")
        given = noise.require_cov(2), mean, cov.require_cov(2)
        self.n = n = (
            common_size({parameter: parameter.shape[-1] for parameter in given if parameter.ndim})
            or 1
        )
        if noise.ndim == 3 and noise.shape[0] < n_times:
            raise noise.shape_error(f"({n_times}, {n}, {n}) to vary in time")
        noise_cov = noise.tensor[self.t] if noise.ndim == 3 else as_cov(noise.tensor, n)
        return [noise_cov, as_vector(mean.tensor, n), as_cov(cov.tensor, n)]

    def _detached(self, graphs: list[Tensor]) -> list[Tensor]:
        """Find the graphs' `roots`, and return the graphs with new `inputs` in their place."""
        named = pm.modelcontext(None).root.basic_RVs
        if graphs[1] in named:
            raise TypeError(_NO_VARIABLES.format("observation"))
        self.roots = [
            variable
            for variable in ancestors(graphs, blockers=named)
            if variable in named
            or (isinstance(variable, SharedVariable) and hasattr(variable, "ndim"))
        ]
        self.inputs = [root.type(root.name) for root in self.roots]
        pairs = dict(zip(self.roots, self.inputs, strict=True))
        self.random = [new for root, new in pairs.items() if root in named]
        self.typical = [typical_value(root) for root in self.roots]
        return replaced(graphs, pairs)

    def lookups(self, graphs: Sequence[Tensor]) -> Iterator[Tensor]:
        """The parts of some of the graphs that index an array by t."""
        for variable in ancestors(graphs):
            is_lookup = variable.owner and "Subtensor" in type(variable.owner.op).__name__
            if is_lookup and self.t in ancestors(variable.owner.inputs[1:]):
                yield variable

    def at_typical(self, outputs: Sequence[Tensor], t: int = 0) -> list[Array]:
        """Evaluate graphs at time t, with x all ones and typical values of the inputs."""
        inputs = [self.x, self.t, *self.inputs]
        function = pytensor.function(inputs, outputs, mode=UNCOMPILED, on_unused_input="ignore")
        with np.errstate(all="ignore"):
            return function(np.ones(self.n), t, *self.typical)

    def _check_shapes(self, n_times: int) -> None:
        """Try the functions at the first and last times, and set the observation's shape."""
        law = self.law
        (shape,) = pm.pytensorf.constant_fold([law.shape], raise_not_constant=False)
        used = [
            parameter for parameter in law.owner.inputs if isinstance(parameter, pt.TensorVariable)
        ]
        used = [parameter for parameter in used if not any(map(is_random, ancestors([parameter])))]
        for argument, graphs in {"transition": [self.next_mean], "observation": used}.items():
            for t in (0, n_times - 1):
                try:
                    self.at_typical(graphs, t)
                except (IndexError, ValueError, AssertionError) as error:
                    raise ValueError(
                        f"`{argument}` fails at t = {t} for a state of length {self.n}, the size "
                        f"of `initial_mean` and the covariances: {str(error).splitlines()[0]}"
                    ) from error
        mean, shape = self.at_typical([self.next_mean, pt.as_tensor(shape)])
        if mean.shape != (self.n,):
            raise ValueError(
                f"`transition` returns shape {mean.shape}, but must return ({self.n},), the size "
                "of `initial_mean` and the covariances."
            )
        self.shape, self.p = tuple(map(int, shape)), int(np.prod(shape))
        if len(self.shape) > 1:
            raise ValueError(f"`observation` has shape {self.shape}, but must be () or (p,).")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"roots": None}  # they would take the whole model along

    def log_cdf(self) -> Tensor | None:
        """The graph of log P(Y <= y | x), or None if PyMC has none for this distribution."""
        try:
            return pm.logcdf(self.law, self.y, warn_rvs=False)
        except (NotImplementedError, TypeError):
            return None


def replaced(graphs: Sequence[Tensor], pairs: dict[Tensor, Any]) -> list[Tensor]:
    """The graphs with each key of `pairs` replaced by its value, even if it is a whole graph."""
    pairs = {old: old.type.filter_variable(new) for old, new in pairs.items()}
    inner = [graph for graph in graphs if graph not in pairs]
    found = iter(graph_replace(inner, pairs, strict=False) if pairs and inner else inner)
    return [pairs[graph] if graph in pairs else next(found) for graph in graphs]
