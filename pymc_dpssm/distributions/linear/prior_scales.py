"""Which default priors a linear model has, and the scales that they were made for."""

from collections.abc import Iterable

from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_dpssm._compat import is_random
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.linear.checked_spec import CheckedSpec
from pymc_dpssm.distributions.linear.rv import parameters_of
from pymc_dpssm.specs.data.parameters import typical_value
from pymc_dpssm.specs.linear.components import Regression
from pymc_dpssm.specs.linear.default_scales import (
    OBSERVED,
    DefaultScale,
    mixture_scales,
    regressor_scale,
    size_scale,
    start_scales,
)
from pymc_dpssm.specs.linear.noises import Mixture
from pymc_dpssm.specs.switching.jump_markov_prior import JumpMarkovPrior


def _holds_data(tensor: Tensor) -> bool:
    """Whether `pm.set_data` can change a tensor, other than through a variable's prior."""
    randoms = list(filter(is_random, ancestors([tensor])))
    return any(isinstance(v, SharedVariable) for v in ancestors([tensor], blockers=randoms))


def linear_scales(
    variable: Tensor, spec: CheckedSpec, mixtures: Iterable[Mixture], y: Array | None
) -> tuple[DefaultScale, ...]:
    """The scales of a series' default start and base measures, built on the packed y (T, p).

    `spec` is that of the first regime, which gives the start.
    """
    y = None if y is None else variable.owner.op.meta.panel_index.padded(y)
    by_default = {
        component: part
        for part, component in zip(spec.parts, spec.components, strict=True)
        if not (part.initial_cov or part.stationary or part.diffuse)
    }
    scales = start_scales(spec.parts, [c.name for c in by_default], y) if by_default else []
    design = parameters_of(variable).design
    for (name, start, stop), part in by_default.items():
        if isinstance(part, Regression) and _holds_data(part.design.tensor):
            scales.append(regressor_scale(name, slice(start, stop), typical_value(design)))
    return (*scales, *mixture_scales(mixtures, y))


def jump_markov_scales(
    prior: JumpMarkovPrior, y: Array | None, inputs: Array
) -> tuple[DefaultScale, ...]:
    """The scales of a `JumpMarkovPrior`'s defaults, built on y (T, p) and the inputs (T, k)."""
    words, scales = ("`prior`", "`prior` with a `scale` and a `column_cov`"), []
    if not (prior.scale and prior.column_cov):
        scales.append(size_scale(*words, y, OBSERVED))
    if inputs.size and not prior.column_cov:
        scales.append(size_scale(*words, inputs, "inputs"))
    return tuple(scales)
