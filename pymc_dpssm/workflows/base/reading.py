"""One series and its regressors as pandas objects on the series' calendar, so they can be cut."""

import datetime
import numbers
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dpssm.specs.data.alignment import held, require_known, require_rows, rows_at
from pymc_dpssm.specs.data.observed import Observed
from pymc_dpssm.specs.data.tables import axis_labels, category_levels, table_index, time_first
from pymc_dpssm.specs.data.time_index import RowLayout, is_even


def as_series(data: Observed) -> pd.Series:
    """The values on their calendar, or at their positions if the labels cannot be continued."""
    index = data.layout.index
    return pd.Series(data.values[:, 0], index if is_even(index) else None, copy=True)


def regressors_on(data: Observed, X: Any, argument: str, stop: int | None = None) -> pd.DataFrame:
    """The rows of X at the series' places before `stop`. Gaps beside missing values are filled."""
    row_labels, X = table_index(X), time_first(X, argument)
    labels, is_seen = axis_labels(X)[0], ~np.isnan(data.values[:, 0])
    is_seen[len(is_seen) if stop is None else stop :] = False
    if np.ndim(X) not in (1, 2):
        raise ValueError(f"`{argument}` has shape {np.shape(X)}, but must be (T,) or (T, k).")
    table = pd.DataFrame(X.to_pandas() if isinstance(X, xr.DataArray) else X)
    if (rows := rows_at(labels, len(table), data.layout, argument, row_labels)) is None:
        raise ValueError(
            f"`{argument}` has {len(table)} rows, but needs one for each of the "
            f"{len(data.layout.stamps)} times of `y`."
        )
    require_rows(rows, is_seen, data.layout.index, argument, data.layout.rows)
    table = table.iloc[rows[held(rows >= 0)]].set_axis(as_series(data).index)
    marked = np.where(table.isna(), np.nan, 0.0)
    require_known(marked, is_seen, data.layout.index, table.columns, argument)
    # So that a part of the table still knows all levels.
    kinds = {name: pd.CategoricalDtype(levels) for name, levels in category_levels(table).items()}
    return table.astype(kinds).iloc[:stop].ffill().bfill()


def _place_of_row(layout: RowLayout, row: int, argument: str) -> int | None:
    """The place of one of the rows as the user gave them, unless that number is ambiguous."""
    index, places = layout.index, np.flatnonzero(layout.rows >= 0)
    if hasattr(index, "year") and index.year[0] <= row <= index.year[-1]:
        raise ValueError(
            f'`{argument}` is {row}, a year or a position. Give a date, such as "{row}".'
        )
    if (np.diff(layout.rows[places]) < 0).any():
        raise ValueError(
            f"`{argument}` is the position {row}, but `y` is not in order. Give a date."
        )
    return int(places[row]) if -len(places) <= row < len(places) else None


def position_of(layout: RowLayout, time: Any, argument: str, is_last: bool = False) -> int:
    """The first place at or after a time, or if `is_last` the last one up to it.

    A whole number that lies outside the labels is the position of a row.
    """
    index, is_whole = (
        layout.index,
        isinstance(time, numbers.Integral) and not isinstance(time, bool),
    )
    if isinstance(time, datetime.date | np.datetime64) and isinstance(index, pd.DatetimeIndex):
        time = pd.Timestamp(time)
        time = time if time.tz else time.tz_localize(index.tz)
    if is_whole and not (index.dtype.kind in "iuf" and index.min() <= time <= index.max()):
        if (place := _place_of_row(layout, int(time), argument)) is not None:
            return place
    elif not isinstance(time, bool) and time is not None:
        with suppress(KeyError, TypeError, ValueError):
            first, stop = index.slice_locs(*((None, time) if is_last else (time, None)))
            if first < stop and (index.inferred_type != "string" or time in index):
                return int(stop - 1 if is_last else first)
    raise ValueError(
        f"`{argument}` must be a time of `y`, from {index[0]} to {index[-1]}, or a position, got "
        f"{time!r}."
    )
