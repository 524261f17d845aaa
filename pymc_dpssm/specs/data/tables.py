"""Tables of pandas, polars and other libraries, and the labels that any data come with."""

import numbers
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import xarray as xr

from pymc_dpssm._types import Array
from pymc_dpssm.specs.data.stamps import DATES, as_index, day_month_readings, unread_date
from pymc_dpssm.specs.data.user_warnings import warn_user

Levels = dict[Any, pd.Index]  # by categorical column, its levels, of which the first is the base
_POSITION = "row position"  # the name of an index that only stands in for none
FOREIGN = "table column"  # the name of the columns' labels in a table of another library


def unlabelled(length: int) -> pd.Index:
    """An index for rows that came without labels, which `axis_labels` does not report."""
    return pd.RangeIndex(length, name=_POSITION)


def _as_pandas_column(column: nw.Series) -> Any:
    """A column of another library's table. Its own conversion would need pyarrow."""
    if zone := getattr(column.dtype, "time_zone", None):
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone)
    if isinstance(column.dtype, nw.Enum):
        return pd.Categorical(column.to_list(), column.dtype.categories)
    is_listed = column.dtype in (nw.Categorical, nw.String, nw.Boolean)
    return column.to_list() if is_listed else column.to_numpy()


def as_pandas(value: Any) -> Any:
    """A table of any library that narwhals knows as a DataFrame; anything else as it is."""
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray | list | tuple | float | int):
        return value
    table = nw.from_native(value, pass_through=True)
    table = table.collect() if isinstance(table, nw.LazyFrame) else table
    if isinstance(column := nw.from_native(value, pass_through=True, series_only=True), nw.Series):
        return pd.Series(_as_pandas_column(column), unlabelled(len(column)), name=column.name)
    if not isinstance(table, nw.DataFrame):
        return value
    columns = {name: _as_pandas_column(table[name]) for name in table.columns}
    return pd.DataFrame(columns, unlabelled(len(table))).rename_axis(columns=FOREIGN)


def _as_dates(column: pd.Series) -> pd.Index | None:
    """A column as an index, if it holds dates, ambiguous ones included."""
    index = as_index(pd.Index(column))
    return index if isinstance(index, DATES) or day_month_readings(index) else None


def date_columns(table: pd.DataFrame) -> dict[Any, pd.Index]:
    """The columns of a table that hold dates, by name."""
    others = (k for k, dtype in enumerate(table.dtypes) if dtype.kind not in "biufc")
    found = {table.columns[k]: _as_dates(table.iloc[:, k]) for k in others}
    return {name: dates for name, dates in found.items() if dates is not None}


def refuse_text_column(table: pd.DataFrame, argument: str) -> None:
    """Refuse the first column of a table that holds text, with the likeliest remedy."""
    for name, column in table.items():
        if not (text := [entry for entry in column if isinstance(entry, str)]):
            continue
        start = f"`{argument}` must hold numbers, but its column {name!r} holds text such as"
        if (entry := unread_date(pd.Index(text))) is not None:
            raise TypeError(
                f"{start} {entry!r}, which does not read as a date. Mend it, or convert the "
                "column with pandas.to_datetime and a `format`."
            )
        is_word = pd.to_numeric(pd.Series(text), errors="coerce").isna().to_numpy()
        remedy = "Convert it, for example with pandas.to_numeric."
        if is_word.all() and len(text) == column.count():
            remedy = "Drop it. If it names several series, give it to dp.Panel as `dim`."
        raise TypeError(f"{start} {text[np.argmax(is_word)]!r}. {remedy}")


def time_first(value: Any, argument: str = "data", squeeze: bool = False) -> Any:
    """Data with their times along the first axis, and as its labels.

    A table's date column becomes its index, and with `squeeze` one column beside it a Series. An
    xarray's `time` dimension goes in front. Anything else stays as it is.
    """
    if isinstance(value, xr.DataArray):
        return value.transpose("time", ...) if "time" in value.dims else value
    value = as_pandas(value)
    if not isinstance(value, pd.DataFrame) or not (dates := date_columns(value)):
        return value
    if len(dates) > 1:
        raise ValueError(f"`{argument}` must have one column of dates, but has {list(dates)}.")
    ((name, index),) = dates.items()
    table = value.drop(columns=[name]).set_axis(index)
    return table.iloc[:, 0] if squeeze and table.shape[1] == 1 else table


def table_index(value: Any) -> pd.Index | None:
    """The index of a pandas table whose dates are in a column, which `time_first` replaces."""
    is_table = isinstance(value, pd.DataFrame) and value.index.name != _POSITION
    return value.index if is_table and date_columns(value) else None


def column_positions(given: pd.Index, wanted: pd.Index, argument: str) -> Array | None:
    """The position among the `given` columns of each that is `wanted`, or None if one is absent.

    Release 0.1.0 saw no names in other tables than pandas'. Their columns still pair in order if
    no name says otherwise.
    """
    if given.equals(wanted):
        return np.arange(len(given))
    if set(wanted) <= set(given):
        return given.get_indexer(wanted)
    if len(given) != len(wanted) or FOREIGN not in (given.name, wanted.name):
        return None
    if any(name in wanted and name != other for name, other in zip(given, wanted, strict=True)):
        return None
    if len(given) > 1 and not isinstance(wanted, pd.RangeIndex):
        warn_user(
            f"`{argument}` has the columns {list(given)} in place of {list(wanted)}, so they are "
            "matched by position. Give them the same names."
        )
    return np.arange(len(given))


def axis_labels(value: Any) -> tuple[pd.Index | None, pd.Index | None]:
    """The labels of the rows and of the columns, where there are any."""
    value, rows, columns = time_first(value), None, None
    if isinstance(value, pd.Series | pd.DataFrame):
        rows, columns = value.index, value.columns if value.ndim == 2 else None
    elif isinstance(value, xr.DataArray):
        rows, columns, *_ = [value.indexes.get(dim) for dim in value.dims] + [None, None]
    return None if rows is None or rows.name == _POSITION else as_index(rows), columns


def _as_frame(value: Any) -> Any:
    """A Series as a table of one column; anything else as it is."""
    return value.to_frame() if isinstance(value, pd.Series) else value


def category_levels(value: Any) -> Levels:
    """The levels of the columns that are categorical or hold text, of which none is a number."""
    levels: Levels = {}
    if isinstance(table := _as_frame(value), pd.DataFrame):
        for name, column in table.items():
            is_text = pd.api.types.infer_dtype(column, skipna=True) == "string"
            if isinstance(column.dtype, pd.CategoricalDtype):
                found = column.cat.categories
                if not all(isinstance(level, numbers.Real | np.bool_) for level in found):
                    levels[name] = found
                elif len(found) > 2:  # with two, a number is as good as an indicator
                    warn_user(
                        f"The levels of the categorical column {name!r} are numbers, so it is "
                        "taken as one number. For an indicator of each level, use "
                        "pandas.get_dummies. To keep the number, use .astype(float)."
                    )
            elif is_text and pd.to_numeric(column.astype(object), errors="coerce").isna().all():
                levels[name] = pd.Index(column.dropna().unique()).sort_values()
    return levels


def with_indicators(value: Any, levels: Levels, argument: str) -> Any:
    """A table with an indicator in place of each level but the first of its categorical columns."""
    if not levels or not isinstance(table := _as_frame(value), pd.DataFrame):
        return value
    if isinstance(value, pd.Series) and len(levels) == 1:
        table = table.set_axis(list(levels), axis=1)
    columns = []
    for name, column in table.items():
        if name not in levels:
            columns.append(column)
            continue
        codes, is_missing = levels[name].get_indexer(column), column.isna().to_numpy()
        if (is_new := (codes < 0) & ~is_missing).any():
            raise ValueError(
                f"`{argument}` has the level {column[is_new].tolist()[0]!r} in the column "
                f"{name!r}, but the model knows only {levels[name].tolist()}."
            )
        if len(levels[name]) < 2:
            raise ValueError(
                f"The column {name!r} of `{argument}` needs two levels or more, but has "
                f"{levels[name].tolist()}. Drop it."
            )
        columns += [
            pd.Series(np.where(is_missing, np.nan, codes == k), table.index, name=f"{name}_{level}")
            for k, level in enumerate(levels[name])
            if k
        ]
    return pd.concat(columns, axis=1)
