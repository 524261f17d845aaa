"""Points in long format, each with its time."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_dpssm._types import Array
from pymc_dpssm.specs.data.alignment import check_aligned
from pymc_dpssm.specs.data.observed import read_observed
from pymc_dpssm.specs.data.parameters import as_floats, positive
from pymc_dpssm.specs.data.stamps import DATES, as_index, refuse_ambiguous
from pymc_dpssm.specs.data.tables import as_pandas, axis_labels


class PointClouds(NamedTuple):
    """N points sorted into T times, none of them empty."""

    y: Array  # (N, d)
    starts: Array  # (T + 1,)
    positions: Array  # (T,) in units of time

    @property
    def time_of(self) -> Array:
        return np.repeat(np.arange(len(self.positions)), np.diff(self.starts))


@dataclass(frozen=True)
class TimeScale:
    """The map from the user's times, numbers or dates, to positions in units of time."""

    times: pd.Index  # all distinct ones, sorted, with those that have no points
    unit: float  # in the times' own numbers, or in days

    def numbers(self, times: pd.Index) -> Array:
        """The distances of times from the first: in days for dates, or else as they are counted."""
        if isinstance(times, pd.PeriodIndex):
            return (times.asi8 - self.times.asi8[0]).astype(float)
        gaps = times - self.times[0]
        return np.asarray(gaps / pd.Timedelta(days=1) if isinstance(times, DATES) else gaps, float)

    def positions(self, times: pd.Index) -> Array:
        """The distances of times from the first, in units of time."""
        return self.numbers(times) / self.unit

    def read(self, value: Any, argument: str) -> pd.Index:
        """Check one time that the user gives, and return it as an index of length one.

        If it differs from one of `times` by rounding alone, it becomes that one.
        """
        try:
            index = pd.Index([value], self.times.dtype if isinstance(self.times, DATES) else float)
        except (TypeError, ValueError):
            index = pd.Index([np.nan])
        if np.ndim(value) == 0 and not index.hasnans:
            known, (number,) = self.numbers(self.times), self.numbers(index)
            if (same := np.abs(known - number) <= 1e-9 * known[-1] / len(known)).any():
                return self.times[same][:1]
            if 0 < number < np.inf:
                return index
        raise ValueError(f"`{argument}` must be one time from {self.times[0]} on, got {value!r}.")


def _read_times(time: Any) -> pd.Index:
    """The checked `time` argument, as an index of numbers or dates."""
    if isinstance(time, Variable | str) or np.ndim(time) != 1:
        raise TypeError(
            "`time` must be an array with one time per point, or name a column of a DataFrame in "
            f"`observed`, got {time!r}."
        )
    if isinstance(time, np.ma.MaskedArray):
        time = as_floats(time, "time")
    index = as_index(getattr(time, "to_index", lambda: time)(), local=False)
    refuse_ambiguous(index, "time")
    if isinstance(index, pd.CategoricalIndex):
        index = as_index(index.to_list())
    if not isinstance(index, DATES) and index.dtype not in (np.int64, np.float64):
        numbers = as_floats(index, "time")
        is_whole = pd.api.types.is_integer_dtype(index.dtype) and not index.hasnans
        index = pd.Index(numbers.astype(np.int64) if is_whole else numbers)
    if index.empty:
        raise ValueError("`time` is empty; it needs one time per point.")
    if (wrong := index.isna() if isinstance(index, DATES) else ~np.isfinite(index)).any():
        raise ValueError(
            f"`time` is missing or infinite at position {np.argmax(wrong)}, but every point needs "
            "a time. Drop that row."
        )
    return index


def _read_unit(unit: Any, times: pd.Index) -> float:
    """The `time_unit` argument or its default, on the scale of `TimeScale.numbers`."""
    if unit is None:
        is_dated = isinstance(times, DATES) and not isinstance(times, pd.PeriodIndex)
        gaps = np.diff(TimeScale(times, 1.0).numbers(times))
        return float(np.median(gaps)) if is_dated and len(gaps) else 1.0
    if isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        if isinstance(unit, int | float):
            raise TypeError(f'`time_unit` must be a duration such as "7D" for dates, got {unit!r}.')
        unit = pd.Timedelta(unit) / pd.Timedelta(days=1)
    return float(positive(unit, "time_unit").typical)


class PointData:
    """The user's points and times, checked and sorted into `PointClouds`.

    A row that is wholly missing is no point: it only names a time.
    """

    def __init__(self, time: Any, observed: Any, unit: Any, size: int | None) -> None:
        if isinstance(observed, Variable):
            raise TypeError(
                "`observed` must be an array or a DataFrame, but is a tensor or pm.Data."
            )
        time, observed = as_pandas(time), as_pandas(observed)
        if isinstance(observed, pd.DataFrame) and isinstance(time, str):
            if time not in observed:
                raise ValueError(
                    f"`time` must be among the columns {list(observed)}, got {time!r}."
                )
            time, observed = observed[time], observed.drop(columns=time)
        times = _read_times(time)
        self.data = data = None if observed is None else read_observed(observed, ordered=False)
        y = np.full((len(times), size or 1), np.nan) if data is None else data.values
        if len(y) != len(times):
            raise ValueError(f"`time` has {len(times)} values, but `observed` has {len(y)} rows.")
        if data is not None:
            check_aligned(axis_labels(time)[0], data.index, "time")
            _check_columns(y, data.columns)
        which, distinct = pd.factorize(times, sort=True)
        self.time_scale = TimeScale(distinct.rename("time"), _read_unit(unit, distinct))
        seen = np.flatnonzero(~np.isnan(y).all(axis=1) | (data is None))
        self.rows, self.n_rows = seen[np.argsort(which[seen], kind="stable")], len(y)
        self.nonempty, sizes = np.unique(which[seen], return_counts=True)
        positions = self.time_scale.positions(distinct)[self.nonempty]
        self.clouds = PointClouds(y[self.rows], np.append(0, sizes.cumsum()), positions)


def _check_columns(y: Array, columns: pd.Index | None) -> None:
    """Refuse coordinates that share a name, are constant or are wholly missing."""
    if columns is not None and columns.has_duplicates:
        raise ValueError(f"The columns of `observed` need different names, got {list(columns)}.")
    for k, column in enumerate(y.T):
        values, name = column[~np.isnan(column)], k if columns is None else columns[k]
        if not len(values) or not np.ptp(values):
            found = f"constant, at {values[0]:g}" if len(values) else "wholly missing"
            raise ValueError(
                f"Column {name!r} of `observed` is {found}, but clusters need some spread in every "
                "coordinate. Drop it."
            )
