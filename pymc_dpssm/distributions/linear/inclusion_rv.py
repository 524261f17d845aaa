"""The random variable that says which columns a sparse regression includes."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_dpssm._compat import register_logp, register_support_point
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.kernel_rv import KernelRV
from pymc_dpssm.distributions.base.logp_helpers import checked, or_impossible, times_log


class InclusionRV(KernelRV):
    """Independent indicators (k,). It differs from PyMC's Bernoulli in the step that it gets."""

    name, title, signature, dtype = "inclusion", "Inclusion", "(k)->(k)", "int8"
    parameter_names = ("p_include",)

    def support_shape(self, *params: Any) -> tuple[Any, ...]:
        return (params[0].shape[-1],)

    def draw(self, rng: np.random.Generator, *params: Any) -> Array:
        return (rng.random(len(params[0])) < params[0]).astype(np.int8)


@register_support_point(InclusionRV)
def _start(op: InclusionRV, rv: Tensor, rng: Any, size: Any, chances: Tensor) -> Tensor:
    return (chances > 0).astype("int8")


@register_logp(InclusionRV)
def _logp(op: InclusionRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    included, chances = values[0].astype("float64"), inputs[-1]
    logp = (times_log(included, chances) + times_log(1 - included, 1 - chances)).sum()
    logp = or_impossible(logp, pt.all((included >= 0) & (included <= 1)))
    return checked(logp, pt.all((chances >= 0) & (chances <= 1)), "0 <= p_include <= 1")
