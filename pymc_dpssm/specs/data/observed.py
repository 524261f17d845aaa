"""Reading observed series and inputs from NumPy, tables, xarray or pm.Data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_dpssm._compat import is_random
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.specs.data.alignment import (
    held,
    labels_or_dims,
    require_known,
    require_rows,
    rows_at,
    warn_of_unknown_order,
    without_gaps,
)
from pymc_dpssm.specs.data.panel_index import ONE_SERIES, PanelIndex
from pymc_dpssm.specs.data.parameters import Parameter, as_floats, holds_tensor, typical_value
from pymc_dpssm.specs.data.stamps import DATES
from pymc_dpssm.specs.data.tables import axis_labels, table_index, time_first
from pymc_dpssm.specs.data.time_index import RowLayout, check_stamps, is_even, lay_out


@dataclass(frozen=True)
class Observed:
    """Checked observations as one array, with the labels that they came with."""

    values: Array  # (T, p), a copy, with NaN where missing
    is_vector: bool  # whether it was given as (T,)
    index: pd.Index | None
    columns: pd.Index | None
    tensor: Tensor | None  # if it was given as one, such as pm.Data
    panel_index: PanelIndex = ONE_SERIES  # by which `values` are packed
    given: RowLayout | None = None  # where the user's rows went, if `index` is not as it was given

    @property
    def layout(self) -> RowLayout:
        """Where the rows that the user gave lie on the time axis."""
        if self.index is None:
            return RowLayout.of_length(self.n_times)
        return self.given or RowLayout.as_given(self.index)

    def laid_out(self, layout: RowLayout) -> "Observed":
        """One series with its rows at their places, and NaN at the others."""
        given = None if layout.index is layout.stamps and layout.row_labels is None else layout
        return replace(self, values=layout.placed(self.values), index=layout.index, given=given)

    @property
    def n_times(self) -> int:
        return self.panel_index.padded_shape(len(self.values))[-1]


def values_of(value: Any, argument: str) -> Any:
    """The present value of data that are a tensor; anything else as it is."""
    if not isinstance(value, Variable):
        return value
    if any(map(is_random, ancestors([value]))):
        raise TypeError(f"`{argument}` must be data, but depends on a random variable.")
    return typical_value(value)


def read_observed(
    value: Any, argument: str = "observed", ordered: bool = True, irregular: bool = False
) -> Observed:
    """Check one series, (T,) or (T, p). If it is `ordered`, its times go through `lay_out`."""
    if isinstance(value, Observed):
        return value
    row_labels, value = table_index(value), time_first(value, argument, squeeze=True)
    tensor = value if isinstance(value, Variable) else None
    if isinstance(value, Mapping):
        raise TypeError(f"`{argument}` must be one series, got a mapping. For many, use dp.Panel.")
    values = as_floats(values_of(value, argument), argument)
    if values.ndim not in (1, 2):
        raise ValueError(f"`{argument}` has shape {values.shape}, but must be (T,) or (T, p).")
    if values.size == 0:
        raise ValueError(f"`{argument}` is empty, with shape {values.shape}; it needs values.")
    if np.isinf(values).any():
        raise ValueError(
            f"`{argument}` has an infinite value at position {np.argwhere(np.isinf(values))[0, 0]}"
            ". Values must be finite; use NaN for a missing one."
        )
    if np.isnan(values).all():
        raise ValueError(f"`{argument}` is wholly missing (NaN); it needs at least one value.")
    index, columns = axis_labels(value)
    data = Observed(values.reshape(len(values), -1), values.ndim == 1, index, columns, tensor)
    if index is None or not ordered:
        return data
    return data.laid_out(
        lay_out(index, argument, irregular=irregular)._replace(row_labels=row_labels)
    )


def read_one_series(y: Any) -> Observed:
    """Check the argument `y`, which must be one series."""
    data = read_observed(y, "y")
    if data.values.shape[1] != 1:
        raise ValueError(
            f"`y` has shape {data.values.shape}, but must be one series, (T,). Pick a column, or "
            "use dp.fit_many for all of them."
        )
    return data


class SeriesTimes(NamedTuple):
    """The times of a series, with which regressors and inputs must be paired."""

    layout: RowLayout
    panel_index: PanelIndex = ONE_SERIES
    is_observed: Any = True  # (N,) over the packed times, or one value for all
    is_irregular: bool = False  # whether they have a `time_unit`, so that numbers are times too

    @classmethod
    def of_length(cls, n_times: int) -> "SeriesTimes":
        """The times of a series without labels, all of which count as observed."""
        return cls(RowLayout.of_length(n_times))

    @classmethod
    def to_come(cls, n_times: int) -> "SeriesTimes":
        """The times of a stream, of which none is known or observed yet."""
        return cls(RowLayout.of_length(n_times)._replace(is_pending=True), is_observed=False)

    @property
    def labels(self) -> pd.Index | None:
        """The times' labels, if the data carry any."""
        return self.layout.index if self.layout.is_binding else None

    def packed(self, mask: Any) -> Array:
        """A mask over the T times of the axis, or one value for all, at the N packed times."""
        mask = np.broadcast_to(mask, len(self.layout.index))
        return mask[self.panel_index.time] if self.panel_index.is_panel else mask

    def needed(self, in_state: bool) -> Array:
        """Mark the times (T,) that need a value which moves the state, or else the observation."""
        is_needed, n_times = in_state | self.is_observed, len(self.layout.index)
        if not self.panel_index.is_panel:
            return np.broadcast_to(is_needed, n_times)
        time = self.panel_index.time
        return np.bincount(time[np.broadcast_to(is_needed, len(time))], minlength=n_times) > 0

    def require_dated(self, panel: Any, argument: str) -> None:
        """Refuse, or warn of, a panel and data of which one was rearranged and one has no dates."""
        if panel.was_sorted and not isinstance(self.layout.index, DATES):
            warn_of_unknown_order(f"`{argument}`", "the series")
        if self.layout.was_sorted and not isinstance(panel.index, DATES):
            warn_of_unknown_order("the series", f"`{argument}`")
        if self.layout.moves_rows and not isinstance(panel.index, DATES):
            raise ValueError(
                f"`{argument}` is a Panel without dates, but the rows of `observed` were sorted or "
                "had gaps filled. Give it the same dates."
            )


class TableRows(NamedTuple):
    """The rows of regressors or inputs at a series' T times."""

    rows: Array  # (T,), with the latest row standing in for an absent one
    is_unknown: Array  # (T,) whether the row is absent or has NaN
    whole: pd.DataFrame | None  # all rows, if they run on past the series


def table_rows(
    values: Array,
    labels: pd.Index | None,
    columns: pd.Index | None,
    times: SeriesTimes,
    in_state: bool,
    argument: str,
    row_labels: pd.Index | None = None,
) -> TableRows | None:
    """Find and check the rows of values (n, k). The result is None if they cannot be paired."""
    index, is_needed = times.layout.index, times.needed(in_state)
    if times.is_irregular and labels is not None and labels.dtype.kind == "f":
        check_stamps(labels, argument)  # such numbers are times, and no mere row labels
        require_rows(rows := labels.get_indexer(index), is_needed, index, argument)
    elif (rows := rows_at(labels, len(values), times.layout, argument, row_labels)) is None:
        return None
    require_rows(rows, is_needed, index, argument, times.layout.rows)
    require_known(values[rows], is_needed, index, columns, argument)
    whole = None
    if labels is not None and len(values) > np.count_nonzero(rows >= 0):
        are_numbers = labels.dtype.kind in "iuf" and index.dtype.kind in "iuf"
        is_ordered = (isinstance(labels, DATES) and isinstance(index, DATES)) or (
            are_numbers and (times.is_irregular or is_even(index))
        )
        if is_ordered and labels.max() > labels[rows[rows >= 0]].max():
            whole = pd.DataFrame(values, labels, columns)
    return TableRows(rows[held(rows >= 0)], (rows < 0) | np.isnan(values[rows]).any(axis=1), whole)


def input_shape(value: Any) -> tuple[int, ...]:
    """The shape of inputs that are yet to be read, with at least one axis."""
    value = time_first(value, "inputs")
    values = (
        Parameter(value, "inputs").typical if holds_tensor(value) else as_floats(value, "inputs")
    )
    return values.shape or (1,)


class PlacedInputs(NamedTuple):
    """Inputs at a series' T times."""

    parameter: Parameter  # (T, k)
    columns: pd.Index | None
    found: TableRows


def read_inputs(
    value: Any, times: SeriesTimes, width: int, in_state: bool = True, argument: str = "inputs"
) -> PlacedInputs:
    """Read inputs as (T, width). One input may be given as a vector.

    Unless they act `in_state`, they may be absent or NaN where nothing is observed.
    """
    row_labels, value = table_index(value), time_first(value, argument)
    labels, columns = axis_labels(value)
    values = None if holds_tensor(value) else as_floats(value, argument)
    if values is not None and values.ndim and values.size:
        value = without_gaps(values)
    inputs, found = Parameter(value, argument), None
    if inputs.ndim and (inputs.shape[1:] == (width,) or inputs.ndim == width == 1):
        table = (inputs.typical if values is None else values).reshape(-1, width)
        labels = labels_or_dims(labels, inputs.tensor, times.layout)
        found = table_rows(table, labels, columns, times, in_state, argument, row_labels)
    if found is None:
        raise inputs.shape_error(
            f"({len(times.layout.stamps)}, {width}): one row per time, and one column per input"
        )
    inputs = inputs.at_rows(found.rows)
    if inputs.ndim == 1:
        inputs.tensor, inputs.typical = inputs.tensor[:, None], inputs.typical[:, None]
    return PlacedInputs(inputs, columns, found)
