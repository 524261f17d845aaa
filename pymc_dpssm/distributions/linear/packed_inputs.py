"""Values that come from outside the model, with one row for each packed time."""

from typing import Any

import numpy as np

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.registration import data_columns
from pymc_dpssm.distributions.linear.meta import INPUTS, Exogenous
from pymc_dpssm.distributions.linear.panel_packing import at_packed_times
from pymc_dpssm.specs.data.alignment import without_gaps
from pymc_dpssm.specs.data.observed import SeriesTimes, read_inputs
from pymc_dpssm.specs.data.panel import (
    Panel,
    check_members,
    has_times,
    per_member,
    read_panel,
    values_at,
)
from pymc_dpssm.specs.data.time_index import is_even


def read_packed_inputs(
    inputs: Any, times: SeriesTimes, width: int, in_state: bool = True, name: str = INPUTS
) -> tuple[Tensor, Exogenous, Array]:
    """The inputs with one row per packed time, their description, and where (N,) they are unknown.

    They can be unknown only where nothing is observed, and only if they do not act `in_state`.
    `name` is the argument that gave them.
    """
    panel_index, index = times.panel_index, times.labels
    if isinstance(inputs, Panel) and read_panel(inputs, argument=name).tensor is not None:
        inputs = per_member(inputs)  # which follows pm.set_data
    if isinstance(inputs, Panel):
        if not panel_index.is_panel:
            raise ValueError(f"`{name}` is a Panel, but `observed` is one series.")
        times.require_dated(inputs, name)
        values = values_at(inputs, panel_index, index, name, in_state | times.is_observed)
        placed = read_inputs(
            without_gaps(values), SeriesTimes.of_length(len(values)), width, argument=name
        )
        whole = None
        if index is not None and inputs.index is not None and has_times(inputs) and is_even(index):
            whole = None if inputs.index[-1] in index else inputs
        needed = Exogenous(name, width, inputs.columns, whole=whole)
        return placed.parameter.tensor, needed, np.isnan(values).any(axis=1)
    parameter, columns, found = read_inputs(inputs, times, width, in_state, name)
    check_members(parameter, panel_index, index)
    needed = Exogenous(name, width, columns, data_columns(inputs), whole=found.whole)
    return at_packed_times(parameter.tensor, panel_index), needed, times.packed(found.is_unknown)
