"""Warnings about a model's present data: they are outside a default prior, or never change."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.kernel_rv import observed_series
from pymc_dpssm.distributions.binding.count_checks import present_counts
from pymc_dpssm.distributions.linear.count_rvs import CountSeriesRV
from pymc_dpssm.distributions.linear.rv import StateSpaceRV, parameters_of
from pymc_dpssm.distributions.nonlinear.rv import NonlinearRV
from pymc_dpssm.specs.data.parameters import typical_value
from pymc_dpssm.specs.data.user_warnings import warn_user
from pymc_dpssm.specs.linear.count_scales import signal_steps
from pymc_dpssm.specs.linear.default_scales import OBSERVED

_LEAST_CONSTANT = 5  # fewer equal values are common among rounded data


def warn_about_data(model: pm.Model) -> None:
    """Warn of each series whose data lie outside a default prior's scale, or are constant."""
    for variable in observed_series(model):
        warn_about_series(model, variable)


def warn_about_series(model: pm.Model, variable: Tensor) -> None:
    """Do as `warn_about_data` does, for one observed series. Impossible counts are refused."""
    if isinstance(variable.owner.op, CountSeriesRV):
        family, counts, exposures, _ = present_counts(model, variable)
        steps = signal_steps(family, counts, exposures, variable.owner.op.meta.panel_index)
        for message in _misfits(variable, steps):
            warn_user(message)
        return
    y = np.asarray(typical_value(model.rvs_to_values[variable]), np.float64)
    y = y[..., None] if variable.owner.op.meta.is_vector else y
    if y.size:
        for message in (*_misfits(variable, y), *_constants(model, variable, y)):
            warn_user(message)


def _misfits(variable: Tensor, y: Array) -> Iterator[str]:
    """A message for each default prior that the data y (..., T, p) or the inputs do not fit."""
    reported = set()
    for scale in variable.owner.op.default_scales:
        values = y
        if scale.source != OBSERVED:
            values = typical_value(getattr(parameters_of(variable), scale.source))
        if scale.prior not in reported and (complaint := scale.complaint(values)):
            reported.add(scale.prior)
            yield (
                f"The data of {variable.name!r} {complaint} Defaults do not follow pm.observe or "
                "pm.set_data. Build the model on these data, with `observed=`, or give "
                f"{scale.arguments}."
            )


def learns_noise(model: pm.Model, variable: Tensor) -> bool:
    """Whether a series is continuous, and the size of a noise may depend on a free variable."""
    op = variable.owner.op
    if isinstance(op, NonlinearRV):
        return bool(op.meta.graphs.random) and not op.meta.graphs.is_discrete
    if not isinstance(op, StateSpaceRV) or isinstance(op, CountSeriesRV):
        return False
    parameters = parameters_of(variable)
    covs = [parameters.state_covs, parameters.obs_covs]
    return not set(model.free_RVs).isdisjoint(ancestors(covs, blockers=model.basic_RVs))


def constant_series(y: Array) -> Array:
    """Mark the series (..., p) of y (..., T, p) that have several values, all of them equal."""
    is_long = np.count_nonzero(~np.isnan(y), axis=-2) >= _LEAST_CONSTANT
    return is_long & (np.fmax.reduce(y, axis=-2) == np.fmin.reduce(y, axis=-2))


def _constants(model: pm.Model, variable: Tensor, y: Array) -> Iterator[str]:
    """A message for the first constant series of y (..., T, p), if its noise is to be learned."""
    is_constant, meta = constant_series(y), variable.owner.op.meta
    if not (is_constant.any() and learns_noise(model, variable)):
        return
    *member, column = first = tuple(np.argwhere(is_constant)[0])
    where = repr(variable.name)
    if member:
        where = f"the member {meta.panel_index.members.tolist()[member[0]]!r} of {where}"
    if not meta.is_vector:
        label = int(column) if meta.columns is None else meta.columns.tolist()[column]
        where = f"the column {label!r} of {where}"
    yield (
        f"The data of {where} are constant, at {np.fmax.reduce(y, axis=-2)[first]:g}, so their "
        "noise cannot be learned. A free sd falls as far as its prior allows, and the bands of "
        "states and forecasts shrink with it. If that is to zero, NUTS reports divergences, but "
        "the results are still the constant. Fix the sd, or keep its prior away from zero."
    )
