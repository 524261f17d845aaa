"""Checks of a series of counts within its model, whose data may have changed since it was built."""

from functools import partial

import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_dpssm._types import Tensor
from pymc_dpssm.distributions.linear.count_law import place_of
from pymc_dpssm.distributions.linear.count_rvs import CountSeriesRV, count_data, law_tensors
from pymc_dpssm.kernels.counts.likelihood import CountData
from pymc_dpssm.specs.data.parameters import typical_value
from pymc_dpssm.specs.linear.counts import check_counts


def count_series(model: pm.Model) -> list[Tensor]:
    """The model's series of counts."""
    return [rv for rv in dict.fromkeys(model.basic_RVs) if isinstance(rv.owner.op, CountSeriesRV)]


def present_counts(model: pm.Model, variable: Tensor) -> CountData:
    """An observed series' checked counts, with its law at PyMC's starting point."""
    meta, tensors = variable.owner.op.meta, law_tensors(variable, model.rvs_to_values[variable])
    data = count_data(meta.counts.family, *map(typical_value, tensors.values()))
    is_current = meta.index is not None and (
        meta.panel_index.is_panel or len(meta.index) == len(data.counts)
    )
    place = partial(place_of, meta.index if is_current else None, meta.panel_index, meta.columns)
    check_counts(data.family, data.counts, data.exposures, place)
    return data


def free_parents(model: pm.Model, tensors: list[Tensor]) -> list[Tensor]:
    """The free variables that some tensors are computed from."""
    found = set(ancestors(tensors, blockers=model.basic_RVs))
    return [variable for variable in model.free_RVs if variable in found]


def law_parameters(model: pm.Model) -> list[Tensor]:
    """The free variables that the model's laws of counts depend on."""
    laws = [law_tensors(variable, variable) for variable in count_series(model)]
    return free_parents(model, [law[key] for law in laws for key in ("exposures", "alphas")])
