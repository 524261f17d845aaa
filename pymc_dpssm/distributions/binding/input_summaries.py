"""Summaries of a series' `inputs` and `X`, by which a trace is matched to them later.

PyMC stores only `pm.Data` in a trace. A summary is a few numbers per column, and not a hash, since
regressors such as sines differ in the last bit from one machine to the next.
"""

import json
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_dpssm._compat import trace_group
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.kernel_rv import observed_series
from pymc_dpssm.distributions.base.trace_format import INPUTS_ATTR
from pymc_dpssm.distributions.linear.count_rvs import law_tensors
from pymc_dpssm.distributions.linear.meta import INPUTS
from pymc_dpssm.distributions.linear.rv import StateSpaceRV, parameters_of
from pymc_dpssm.distributions.nonlinear.rv import NonlinearRV
from pymc_dpssm.specs.data.parameters import typical_value
from pymc_dpssm.specs.nonlinear.graphs import replaced

_TOLERANCE = 1e-9  # relative to a column's norm


def _looked_up(variable: Tensor) -> dict[str, Tensor]:
    """What a nonlinear model's functions read (T, k) from arrays that they index by t.

    Only the series' own times count, so that such an array may be made longer for a forecast.
    """
    graphs, (times, *roots) = variable.owner.op.meta.graphs, variable.owner.inputs[2:]
    by_argument = {"transition": graphs.next_mean, "observation": graphs.law}
    tensors, at_times = {}, {graphs.t: times} | dict(zip(graphs.inputs, roots, strict=True))
    for argument, graph in (by_argument | {"state_cov": graphs.state_cov}).items():
        lookups = [v for v in graphs.lookups([graph]) if graphs.x not in ancestors([v])]
        columns = [vectorize_graph(v, at_times).reshape((times.shape[0], -1)) for v in lookups]
        if columns:
            words = f"an array that `{argument}` indexes by t"
            tensors[words] = pt.concatenate(columns, axis=1).astype("float64")
    return tensors


def _exogenous(variable: Tensor) -> dict[str, Tensor]:
    """A series' inputs and regressors (..., k), under the words that name them in an error."""
    if isinstance(variable.owner.op, NonlinearRV):
        return _looked_up(variable)
    if not isinstance(variable.owner.op, StateSpaceRV):
        return {}
    meta, parameters = variable.owner.op.meta, parameters_of(variable)
    needed = {exogenous.name for exogenous in meta.exogenous}
    tensors = {
        f"the `X` of {component.name!r}": parameters.design[..., component.start : component.stop]
        for component in meta.components
        if component.name in needed
    }
    if "X" in meta.varying:  # the regimes' regressors differ
        tensors["`X`"] = parameters.design
    if INPUTS in needed:
        tensors["`inputs`"] = parameters.inputs
    if meta.counts is not None:
        tensors[f"`{meta.counts.argument}`"] = law_tensors(variable, variable)["exposures"]
    if meta.continuous is not None:
        tensors["the times, or of `time_unit`"] = pt.constant(meta.continuous.gaps[:, None])
    return tensors


def _summary(model: pm.Model, tensor: Tensor) -> Array:
    """Each column's norm and its product with irregular weights, (2, k).

    Random variables count as one, so that the result does not depend on their priors.
    """
    randoms = set(ancestors([tensor], blockers=model.basic_RVs)) & set(model.basic_RVs)
    ones = {
        v: pt.constant(np.ones(typical_value(v).shape, v.dtype), dtype=v.dtype) for v in randoms
    }
    values = typical_value(replaced([tensor], ones)[0])
    values = np.nan_to_num(values.reshape(-1, values.shape[-1]), posinf=0, neginf=0)
    weights = np.cos(np.arange(len(values), dtype=np.float64) ** 2)
    return np.array([np.linalg.norm(values, axis=0), weights @ values])


def record_inputs(idata: Any, model: pm.Model) -> None:
    """Note each series' summaries on its observed data in a trace, in place."""
    for variable in observed_series(model):
        tensors, observed = _exogenous(variable), trace_group(idata, "observed_data")
        if tensors and observed is not None and variable.name in observed:
            summaries = {key: _summary(model, tensor).tolist() for key, tensor in tensors.items()}
            idata["observed_data"][variable.name].attrs[INPUTS_ATTR] = json.dumps(summaries)


def changed_input(observed: xr.DataArray, model: pm.Model, variable: Tensor) -> str | None:
    """The words for an input that differs from its record on `observed`, if there is one."""
    recorded = json.loads(observed.attrs.get(INPUTS_ATTR, "{}"))
    for key, tensor in _exogenous(variable).items():
        if key in recorded:
            then, now = np.array(recorded[key]), _summary(model, tensor)
            if then.shape != now.shape or np.any(abs(now - then) > _TOLERANCE * then[0]):
                return key
    return None
