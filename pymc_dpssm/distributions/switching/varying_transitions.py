"""A transition matrix that varies in time, on the packed times of a series or a panel.

The matrix at t governs the step into t. That of a member's first time governs no step, and serves
only for the default law of its first regime.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from pymc_dpssm._types import Tensor
from pymc_dpssm.distributions.linear.panel_packing import at_packed_times
from pymc_dpssm.specs.data.observed import SeriesTimes
from pymc_dpssm.specs.data.panel import check_members
from pymc_dpssm.specs.data.panel_index import PanelIndex
from pymc_dpssm.specs.data.parameters import Parameter
from pymc_dpssm.specs.linear.on_times import TimeAligner
from pymc_dpssm.specs.switching.transitions import (
    check_probabilities,
    is_irreducible,
    stationary_law,
)


def name_time(times: SeriesTimes, row: int) -> str:
    """The words for one of the packed times, in an error."""
    panel_index, index = times.panel_index, times.layout.index
    if not panel_index.is_panel:
        return f" at the time {index[row]}"
    member = panel_index.members.tolist()[panel_index.member[row]]
    return f" at the time {index[panel_index.time[row]]} of the member {member!r}"


def packed_transitions(given: Parameter, times: SeriesTimes) -> Parameter:
    """Check a `P` (T, m, m) against some times, and return its matrix at each packed one."""
    panel_index, layout = times.panel_index, times.layout
    check_members(given, panel_index, times.labels)
    matrix = TimeAligner(times).step_parameter(given)
    if matrix.shape[0] != len(layout.index):
        raise given.shape_error(
            f"{(len(layout.index), *given.shape[1:])}, where P[t] governs the step into the time t"
            + (". One matrix for each member goes in dp.per_member" * panel_index.is_panel)
        )
    if panel_index.is_panel:
        matrix = Parameter(at_packed_times(matrix.tensor, panel_index), "P")
    if (is_nan := np.isnan(matrix.typical).any(axis=(1, 2))).any():
        raise ValueError(
            f"`P` must be finite, but has NaN{name_time(times, int(np.argmax(is_nan)))}. What "
            "drives it needs a value at every time, also the first and those after a gap."
        )
    check_probabilities(matrix, lambda row: name_time(times, row))
    return matrix


def default_initial(packed: Parameter, panel_index: PanelIndex) -> Tensor:
    """Each member's first law (S, m): the stationary one of its first matrix, or else uniform."""
    n_times, m, _ = packed.shape
    starts = panel_index.with_length(n_times).starts
    matrices = packed.tensor[starts] if panel_index.is_panel else packed.tensor[:1]
    has_law = np.array([is_irreducible(matrix) for matrix in packed.typical[starts]])
    if not has_law.all():
        matrices = pt.switch(has_law[:, None, None], matrices, np.full((m, m), 1 / m))
    if not panel_index.is_panel:
        return stationary_law(matrices[0], m)[None]
    one = pt.tensor(dtype="float64", shape=(m, m))
    matrices = pt.specify_shape(matrices, (len(starts), m, m))
    return vectorize_graph(stationary_law(one, m), {one: matrices})
