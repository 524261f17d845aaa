"""One series and its regressors as pandas objects on the series' calendar, so they can be cut."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dpssm.specs.data.alignment import held, require_known, require_rows, rows_at
from pymc_dpssm.specs.data.observed import Observed, read_observed
from pymc_dpssm.specs.data.stamps import DATES
from pymc_dpssm.specs.data.tables import axis_labels, table_index, time_first
from pymc_dpssm.specs.data.time_index import is_even


def read_one_series(y: Any) -> Observed:
    """Check the argument `y`, which must be one series."""
    data = read_observed(y, "y")
    if data.values.shape[1] != 1:
        raise ValueError(
            f"`y` has shape {data.values.shape}, but must be one series, (T,). Pick a column, or "
            "use dp.fit_many for all of them."
        )
    return data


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
    return table.iloc[:stop].ffill().bfill()


def position_of(index: pd.Index, time: Any, argument: str, is_last: bool = False) -> int:
    """The first place at or after a time, or if `is_last` the last one up to it.

    A whole number that lies outside the labels is a position.
    """
    is_whole = isinstance(time, numbers.Integral) and not isinstance(time, bool)
    is_numeric = index.dtype.kind in "iuf"
    if is_whole and not (is_numeric and index.min() <= time <= index.max()):
        if -len(index) <= time < len(index):
            return int(time) % len(index)
    elif not isinstance(time, bool) and time is not None:
        try:
            if isinstance(index, DATES) or time in index or index.is_monotonic_increasing:
                first, stop = index.slice_locs(*((None, time) if is_last else (time, None)))
                if first < stop:
                    return int(stop - 1 if is_last else first)
        except (KeyError, TypeError, ValueError):
            pass
    raise ValueError(
        f"`{argument}` must be a time of `y`, from {index[0]} to {index[-1]}, or a position, got "
        f"{time!r}."
    )
