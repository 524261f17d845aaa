"""The forms in which users hold many series, brought onto one time axis."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dpssm._types import Array
from pymc_dpssm.specs.data.fixed_steps import fixed_step_axis
from pymc_dpssm.specs.data.jitter import onto_places
from pymc_dpssm.specs.data.memory import require_memory
from pymc_dpssm.specs.data.parameters import as_floats
from pymc_dpssm.specs.data.stamps import DATES, as_index, refuse_ambiguous
from pymc_dpssm.specs.data.tables import (
    Levels,
    as_pandas,
    axis_labels,
    category_levels,
    column_positions,
    date_columns,
    table_index,
    time_first,
)
from pymc_dpssm.specs.data.time_index import (
    RowLayout,
    check_stamps,
    lay_out,
    on_grid,
    uneven_labels,
    warn_of_finer_steps,
)

_MOST_EMPTY = 1000  # times on the common axis, per time that any member has


class PanelTable(NamedTuple):
    """A panel's values on their common time axis, with the labels that the data give, or None."""

    values: Array  # (S, T) or (S, T, p), with NaN where missing
    members: pd.Index | None  # (S,)
    times: pd.Index | None  # (T,)
    columns: pd.Index | None  # (p,)
    given: Array | None = None  # (S, T): the times that a member was given with, NaN or not
    layout: RowLayout | None = None  # of the rows of a wide table, if its times were changed
    levels: Levels | None = None  # of the categorical columns, whose values are codes into these


def _union(indexes: list[pd.Index]) -> pd.Index:
    """The distinct times of all the indexes, which must be of one kind."""
    union = indexes[0].append(indexes[1:]).unique()
    if len({index.dtype.kind.replace("u", "i").replace("f", "i") for index in indexes}) > 1 or (
        union.dtype == object and indexes[0].dtype != object
    ):
        kinds = sorted({str(index.dtype) for index in indexes})
        raise TypeError(f"The members of `data` need times of one kind, got {kinds}.")
    return union


def _common_axis(indexes: list[pd.Index], union: pd.Index) -> tuple[pd.Index, list[Array]]:
    """The even axis that holds all the indexes, and the places of each one's times on it."""
    if union.inferred_type == "string":
        longest = max(indexes, key=len)
        if len(longest) < len(union):
            raise ValueError(
                "The times of `data` are text, so their order is unknown. Convert them to dates "
                "or numbers, or give one member all of them."
            )
        axis = longest
    elif isinstance(union, DATES):
        layout = lay_out(union.sort_values(), "data", sparse=True)
        places = np.flatnonzero(layout.rows >= 0)
        return layout.index, [places[layout.stamps.get_indexer(times)] for times in indexes]
    else:
        axis = union.sort_values()
        if axis.dtype.kind in "iu" and uneven_labels(axis, "data"):
            step = np.gcd.reduce(np.diff(axis))
            if (axis[-1] - axis[0]) / step <= _MOST_EMPTY * len(axis):
                axis = pd.RangeIndex(axis[0], axis[-1] + 1, step, name=axis.name)
    if problem := uneven_labels(axis, "data"):  # rows are placed by these labels, so they are times
        raise ValueError(problem)
    return axis, [axis.get_indexer(times) for times in indexes]


def _has_single_steps(places: list[Array]) -> bool:
    """Whether some member has two neighbouring places, or none has two times."""
    gaps = [np.diff(np.sort(positions)).min() for positions in places if len(positions) > 1]
    return bool(min(gaps, default=1) == 1)


def _shared_grid(indexes: list[pd.Index], coarsest: bool) -> tuple[pd.Index, list[Array]]:
    """The `_common_axis`, or unless it must be the `coarsest`, any `fixed_step_axis`.

    Some member must take single steps.
    """
    union, axis = _union(indexes), None
    if isinstance(union, DATES) and not coarsest:
        axis = fixed_step_axis(union.sort_values())
    if axis is not None and _has_single_steps(places := list(map(axis.get_indexer, indexes))):
        return axis, places
    axis, places = _common_axis(indexes, union)
    if not _has_single_steps(places):
        raise ValueError(
            "The members of `data` must share one grid of times, but each one's times fall "
            "between the others'. Round them to a common grid, or pass the values alone. Truly "
            "irregular times need `irregular=True`, and a StateSpace with a `time_unit`."
        )
    return axis, places


def _on_shared_grid(indexes: list[pd.Index], coarsest: bool) -> tuple[pd.Index, list[Array]]:
    """The `_shared_grid`, onto which dates are moved if they lie a little off it."""
    if not isinstance(indexes[0], DATES):
        return _shared_grid(indexes, coarsest)
    try:
        axis, places = _shared_grid(indexes, coarsest)
    except ValueError:
        # Each logger may be off in its own way, and a short member shows no grid by itself.
        moved = [on_grid(times) for times in indexes]
        axis, places = _shared_grid(onto_places(moved, max(moved, key=len)), coarsest)
    warn_of_finer_steps(axis, places, "data")
    return axis, places


def _coded(series: list[Any]) -> tuple[list[Any], Levels | None]:
    """The members with codes in place of their categorical columns, and those columns' levels."""
    if not all(isinstance(data, pd.Series | pd.DataFrame) for data in series):
        return series, None
    if not any(map(category_levels, series)):
        return series, None
    tables = [pd.DataFrame(data) for data in series]
    levels = category_levels(pd.concat(tables, ignore_index=True))
    for table in (tables := [table.copy() for table in tables]):
        for name in table.columns.intersection(list(levels)):
            codes = levels[name].get_indexer(table[name])
            table[name] = np.where(codes < 0, np.nan, codes)
    return tables, levels or None


def _from_members(
    members: pd.Index | None, series: list[Any], irregular: bool, coarsest: bool = False
) -> PanelTable:
    """Align separate series on their indexes, or at position 0 if they have none.

    Dates that come from a column get the `coarsest` calendar, as those of one series do.
    """
    if not series:
        raise ValueError("`data` is empty; it needs at least one member.")
    names = [f"data[{key!r}]" for key in (range(len(series)) if members is None else members)]
    coarsest |= isinstance(first := as_pandas(series[0]), pd.DataFrame) and bool(
        date_columns(first)
    )
    series = [time_first(data, name, True) for data, name in zip(series, names, strict=True)]
    series, levels = _coded(series)
    arrays = [as_floats(data, name) for data, name in zip(series, names, strict=True)]
    indexes, columns = zip(*map(axis_labels, series), strict=True)
    for s, (name, array) in enumerate(zip(names, arrays, strict=True)):
        if array.ndim not in (1, 2) or array.shape[1:] != arrays[0].shape[1:] or not array.size:
            raise ValueError(
                f"`{name}` has shape {array.shape}, but each member must be (T,) or (T, p) with "
                f"one p and T above 0; the first has {arrays[0].shape}."
            )
        if (indexes[s] is None) != (indexes[0] is None):
            raise ValueError(f"`{name}` and `{names[0]}` must both have an index, or neither.")
        if indexes[s] is not None:
            refuse_ambiguous(indexes[s], name)
            check_stamps(indexes[s].to_flat_index(), name)
        if columns[0] is not None and columns[s] is not None and not columns[s].equals(columns[0]):
            if (order := column_positions(columns[s], columns[0], name)) is None:
                raise ValueError(
                    f"`{name}` has the columns {list(columns[s])}, but needs {list(columns[0])}."
                )
            arrays[s] = array[:, order]
    zones = {getattr(times, "tz", None) for times in indexes}
    if len(zones) > 1 and None not in zones:
        indexes = tuple(times.tz_convert("UTC") for times in indexes)
    index, places = None, [np.arange(len(array)) for array in arrays]
    if indexes[0] is not None and irregular:
        index = _union(list(indexes)).sort_values()
        places = [index.get_indexer(times) for times in indexes]
    elif indexes[0] is not None:
        index, places = _on_shared_grid(list(indexes), coarsest)
    shape = len(arrays), max(map(len, arrays)) if index is None else len(index)
    what = f"{shape[0]} members on a common axis of {shape[1]} times"
    require_memory(
        what, "Pass the values alone, so that all start at 0.", *shape, arrays[0][0].size
    )
    values, given = np.full((*shape, *arrays[0].shape[1:]), np.nan), np.zeros(shape, bool)
    for s, (array, positions) in enumerate(zip(arrays, places, strict=True)):
        values[s, positions], given[s, positions] = array, True
    layout = None
    if isinstance(index, DATES) and not all(times.is_monotonic_increasing for times in indexes):
        layout = RowLayout.as_given(index)._replace(was_sorted=True)
    return PanelTable(values, members, index, columns[0], given, layout, levels)


def _keys(keys: Any) -> pd.Index:
    return pd.Index(list(keys), tupleize_cols=False)


def _laid_out(table: PanelTable, irregular: bool, row_labels: pd.Index | None = None) -> PanelTable:
    """A table whose members share their rows, with those on their calendar."""
    if table.times is None:
        return table
    layout = lay_out(table.times, "data", irregular=irregular)._replace(row_labels=row_labels)
    if layout.index is table.times and row_labels is None:
        return table
    return table._replace(values=layout.placed(table.values, 1), times=layout.index, layout=layout)


def _from_pivoted(data: pd.DataFrame) -> PanelTable | None:
    """A wide table in which members' late stamps have rows of their own, or None for any other."""
    try:
        series = [column.dropna() for _, column in data.items()]
        table = _from_members(_keys(data.columns), series, False, True)
    except ValueError:
        return None
    return table if table.values.shape[1] < len(data) else None


def _from_pandas(data: pd.Series | pd.DataFrame, dim: str, irregular: bool) -> PanelTable:
    """Read a long table, indexed by `dim` and the time, or a wide one with members in columns."""
    had_levels, row_labels = data.index.nlevels > 1, None
    if isinstance(data, pd.DataFrame) and data.index.nlevels == data.columns.nlevels == 1:
        if dim not in data.columns:
            row_labels, data = table_index(data), time_first(data)
        else:
            values = time_first(data.drop(columns=dim), squeeze=True)
            if (times := axis_labels(values)[0]) is not None:
                refuse_ambiguous(times, "data")
            if isinstance(times, DATES):
                levels = pd.MultiIndex.from_arrays(
                    [data[dim].array, times], names=[dim, times.name]
                )
                data = values.set_axis(levels)
    if data.index.nlevels == 2 and dim in data.index.names:
        if data.index.get_level_values(dim).hasnans:
            raise ValueError(f"`data` has a row whose {dim!r} is missing. Drop that row.")
        # All members together may settle the order of day and month, where one alone does not.
        level = 1 - data.index.names.index(dim)
        dates = as_index(given := data.index.levels[level])
        if given.inferred_type == "string" and isinstance(dates, DATES) and dates.is_unique:
            data = data.set_axis(data.index.set_levels(dates, level=level))
        groups = dict(iter(data.groupby(level=dim, sort=False, observed=True)))
        series = [group.droplevel(dim) for group in groups.values()]
        return _from_members(_keys(groups), series, irregular, not had_levels)
    if isinstance(data, pd.Series) or data.index.nlevels > 1 or dim in list(data.columns):
        raise ValueError(
            f"Long `data` needs an index of two levels, {dim!r} and the time, but has "
            f"{list(data.index.names)}. Use .set_index([{dim!r}, the time's column])."
        )
    if data.columns.nlevels == 2 and dim in data.columns.names:
        members = data.columns.unique(dim)
        frames = [data.xs(key, axis=1, level=dim) for key in members]
        return _from_members(members, frames, irregular)._replace(given=None)
    values, times = as_floats(data, "data").T, axis_labels(data)[0]
    try:
        return _laid_out(
            PanelTable(values, _keys(data.columns), times, None), irregular, row_labels
        )
    except ValueError:
        if (table := _from_pivoted(data)) is None:
            raise
        return table


def read_table(data: Any, dim: str, irregular: bool = False) -> PanelTable:
    """Read the `data` of a `Panel`, in any of its forms."""
    data = as_pandas(data)
    if isinstance(data, Mapping):
        table = _from_members(_keys(data), list(data.values()), irregular)
    elif isinstance(data, list | tuple):
        table = _from_members(None, list(data), irregular)
    elif isinstance(data, pd.Series | pd.DataFrame):
        table = _from_pandas(data, dim, irregular)
    elif isinstance(data, xr.DataArray):
        if dim not in data.dims or data.ndim < 2:
            raise ValueError(f"`data` needs the dimension {dim!r} and a time, but has {data.dims}.")
        data = time_first(data).transpose(dim, ...)
        labels = axis_labels(data.isel({dim: 0}, drop=True)) if data.size else (None, None)
        table = PanelTable(as_floats(data, "data"), data.indexes.get(dim), *labels)
        table = _laid_out(table, irregular)
    else:
        table = PanelTable(as_floats(data, "data"), None, None, None)
    return table
