"""Online filters have no PyMC model, so what they are given must come down to numbers."""

from collections.abc import Iterator
from typing import Any

from pytensor.graph.traversal import ancestors

from pymc_dpssm._compat import is_random
from pymc_dpssm.specs.noises import Noise, NormalInverseWishart
from pymc_dpssm.specs.parameters import Parameter
from pymc_dpssm.specs.systems import Matrix, System


def _parameters(value: Any, seen: set[int]) -> Iterator[Parameter]:
    if isinstance(value, Parameter):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _parameters(item, seen)
    elif (
        isinstance(value, System | Matrix | Noise | NormalInverseWishart) and id(value) not in seen
    ):
        seen.add(id(value))
        yield from _parameters(list(vars(value).values()), seen)


def require_numbers(kind: str, *specs: Any) -> None:
    for parameter in _parameters(specs, set()):
        if not parameter.fixed:
            randoms = [v.name for v in ancestors([parameter.tensor]) if is_random(v) and v.name]
            what = f"the random variable {randoms[0]!r}" if randoms else "a symbolic variable"
            raise TypeError(
                f"{kind} needs numbers, but `{parameter.argument}` depends on {what}. Give it a "
                "value, such as a posterior mean from pm.sample()."
            )
