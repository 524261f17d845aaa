"""Random variables that are drawn by a kernel."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pymc as pm
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify

from pymc_dpssm._compat import NamedRV
from pymc_dpssm._types import Tensor
from pymc_dpssm.specs.linear.default_scales import DefaultScale


class KernelRV(NamedRV):
    """A random variable that is drawn one value at a time, by a Python method that calls kernels.

    Subclasses write `draw`, and may add hashable settings to `__props__`.
    """

    auxiliary = True  # whether it serves a series, and has no meaningful R-hat of its own
    # What a series' default priors were made for. PyMC's copies of a model share the Op, and since
    # this is none of its `__props__`, it is no part of a graph's identity.
    default_scales: tuple[DefaultScale, ...] = ()

    def __init__(self, **properties: Any) -> None:
        for key in set(self.__props__) - set(NamedRV.__props__):
            setattr(self, key, properties.pop(key))
        super().__init__(**properties)

    def draw(self, rng: np.random.Generator, *params: Any) -> Any:
        """Draw one value, given parameters without batch axes."""
        raise NotImplementedError

    def rng_fn(self, rng: np.random.Generator, *arguments: Any, **_: Any) -> Any:
        """Broadcast the parameters to `size`, the last argument, and `draw` for each index."""
        *params, size = arguments
        cores = [p.shape[p.ndim - n :] for p, n in zip(params, self.ndims_params, strict=True)]
        if size is None:
            batches = (p.shape[: p.ndim - len(c)] for p, c in zip(params, cores, strict=True))
            size = np.broadcast_shapes(*batches)
        full = [np.broadcast_to(p, (*size, *core)) for p, core in zip(params, cores, strict=True)]
        draws = np.array([self.draw(rng, *(p[i] for p in full)) for i in np.ndindex(*size)])
        return draws.reshape((*size, *draws.shape[1:]))


def is_auxiliary(variable: Any) -> bool:
    """Whether a random variable only serves a series, as labels and cluster parameters do."""
    return isinstance(variable.owner.op, KernelRV) and variable.owner.op.auxiliary


def observed_series(model: pm.Model) -> list[Tensor]:
    """The observed variables of a model that are this package's series or points."""
    ours = (v for v in dict.fromkeys(model.observed_RVs) if isinstance(v.owner.op, KernelRV))
    return [variable for variable in ours if not is_auxiliary(variable)]


@numba_core_rv_funcify.register(KernelRV)
def _draw_under_numba(op: KernelRV, node: Apply) -> tuple[Callable, None]:
    # Forward sampling is no hot loop. Calling back into Python lets it use the cached kernels,
    # where linking them into each new graph would compile for longer than the draws take.
    result = numba.types.Array(numba.from_dtype(np.dtype(op.dtype)), op.ndim_supp, "C")

    def draw(rng: np.random.Generator, params: tuple[Any, ...]) -> Any:
        return np.array(op.draw(rng, *map(np.asarray, params)), op.dtype, order="C")

    @numba.njit
    def random(rng: np.random.Generator, *params: Any) -> Any:
        with numba.objmode(value=result):
            value = draw(rng, params)
        return value

    # No cache key: PyTensor then caches neither this function nor a graph that holds it.
    return random, None
