"""Reading the inputs and regressors at other times than the fitted ones."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dpssm._types import Array
from pymc_dpssm.distributions.linear.meta import INPUTS, Exogenous, StateSpaceMeta
from pymc_dpssm.specs.data.alignment import without_gaps
from pymc_dpssm.specs.data.event_days import EventColumns
from pymc_dpssm.specs.data.observed import SeriesTimes, read_inputs
from pymc_dpssm.specs.data.panel import Panel, has_times, values_at, with_panel_indicators
from pymc_dpssm.specs.data.stamps import DATES
from pymc_dpssm.specs.data.tables import (
    as_pandas,
    axis_labels,
    column_positions,
    time_first,
    unlabelled,
    with_indicators,
)
from pymc_dpssm.specs.linear.events import DATED


def column_order(
    given: pd.Index | None, columns: pd.Index | None, data_columns: pd.Index | None
) -> Any:
    """The positions among the `given` columns of those that the model has, as in `Exogenous`."""
    if given is None:
        return slice(None)
    if columns is not None and not columns.equals(given):
        if (order := column_positions(given, columns, "inputs")) is None:
            raise ValueError(f"`inputs` needs the columns {list(columns)}, got {list(given)}.")
        return order
    if data_columns is None or isinstance(given, pd.RangeIndex):
        return slice(None)
    if len(data_columns) and set(data_columns) <= set(given):
        return given.get_indexer(data_columns)
    if len(given) > 1:
        warnings.warn(
            f"`inputs` has the columns {list(given)}, but the model's tensor has no such names, so "
            "they are matched by position. Name the columns through the `dims` and `coords` of "
            "pm.Data, or pass the values alone (.to_numpy()).",
            UserWarning,
            stacklevel=6,
        )
    return slice(None)


def in_column_order(value: Any, columns: pd.Index | None, data_columns: pd.Index | None) -> Any:
    """A table or an xarray with the model's columns in their order; anything else as it is."""
    value = time_first(value, "inputs")
    order = column_order(axis_labels(value)[1], columns, data_columns)
    if isinstance(value, pd.DataFrame):
        return value.iloc[:, order]
    return value[:, order] if isinstance(value, xr.DataArray) and value.ndim == 2 else value


def _encoded(value: Any, needed: Exogenous) -> Any:
    """Future regressors with the indicators that the fit has for its categorical columns."""
    value, levels = as_pandas(value), needed.levels or {}
    if isinstance(value, pd.DataFrame) and isinstance(value.index, DATES):
        wanted = value.columns.isin([*levels, *(() if needed.columns is None else needed.columns)])
        value = value.loc[:, wanted] if wanted.sum() >= needed.width else value
    if levels and isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 1:
        value = pd.Series(value, unlabelled(len(value)))
    return with_indicators(time_first(value, "inputs"), levels, "inputs")


def future_values(value: Any, needed: Exogenous, times: SeriesTimes) -> Array:
    """Read one exogenous variable at the N packed new times, as (N, width)."""
    panel_index, order, in_state = times.panel_index, slice(None), needed.name == INPUTS
    if isinstance(value, Panel):
        value = with_panel_indicators(value, needed.levels, "inputs")
        order = column_order(value.columns, needed.columns, needed.data_columns)
    else:
        value = in_column_order(_encoded(value, needed), needed.columns, needed.data_columns)
    if not panel_index.is_panel:
        return read_inputs(value, times, needed.width, in_state).parameter.typical
    if not isinstance(value, Panel):
        if axis_labels(value)[0] is None and not times.layout.moves_rows:
            longest = SeriesTimes.of_length(int(panel_index.lengths.max()))
            value = read_inputs(value, longest, needed.width).parameter.typical
            return value[panel_index.positions]
        if isinstance(axis_labels(value)[0], DATES) or times.layout.moves_rows:
            placed = read_inputs(value, times, needed.width, in_state)
            return placed.parameter.typical[panel_index.time]
        value = Panel([value] * panel_index.shape[0], panel_index.dim)
    if not has_times(value) and sorted(value.lengths) != sorted(panel_index.lengths):
        raise ValueError(
            "`inputs` has no times, so each member needs one row per new time, up to "
            f"{panel_index.lengths.max()}, but they have up to {value.lengths.max()}."
        )
    times.require_dated(value, "inputs")
    values = values_at(
        value, panel_index, times.layout.index, "inputs", in_state | times.is_observed
    )
    values = without_gaps(values[:, order])
    return read_inputs(values, SeriesTimes.of_length(len(values)), needed.width).parameter.typical


def _event_values(events: EventColumns, needed: Exogenous, times: SeriesTimes) -> Array:
    """The regressors (N, width) of some events at the packed new times."""
    if not isinstance(index := times.layout.index, DATED):
        raise ValueError(
            f"The Events {needed.name!r} need dates, but the new times have none. Give those "
            f"dates, or give `inputs` the regressors {list(events.columns)} under that name."
        )
    return events.at(index).to_numpy()[times.panel_index.with_length(len(index)).time]


def dated_values(meta: StateSpaceMeta) -> dict[str, Any]:
    """The regressors that follow from any dates, by name."""
    return {e.name: e.whole for e in meta.exogenous if isinstance(e.whole, EventColumns)}


def own_future_values(value: Any, needed: Exogenous, times: SeriesTimes) -> Array:
    """As `future_values`, for one of the `later_values`, which the caller did not pass."""
    if isinstance(value, EventColumns):
        return _event_values(value, needed, times)
    try:
        return future_values(value, needed, times)
    except ValueError as error:
        own = "inputs" if needed.name == INPUTS else f"`X` of {needed.name!r}"
        raise ValueError(
            f"The later rows of the model's {own} serve as `inputs`, but do not cover the "
            f"forecast. {error}"
        ) from None


def later_values(meta: StateSpaceMeta, time: pd.Index) -> dict[str, Any]:
    """The inputs and regressors that were given for longer than the series, by name."""
    later = {e.name: e.whole for e in meta.exogenous if e.whole is not None}
    for name, table in later.items():
        # So that rows without these labels cannot be taken by position.
        if isinstance(table, pd.DataFrame) and not isinstance(table.index, DATES):
            later[name] = table.reindex(time)
    return later
