"""Events on dates, and the regressors that they give at a series' times."""

import copy
import datetime
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dpssm._types import Array
from pymc_dpssm.specs.data.parameters import whole_number
from pymc_dpssm.specs.data.stamps import as_index
from pymc_dpssm.specs.data.user_warnings import warn_user

START, END = "start", "end"
_ONE_EVENT = "event"  # the name of dates that come without one
_EDGE_DAYS = 4  # within which a stamp counts as a month's first or last working day


def _days(times: pd.Index) -> Array:
    """The local dates of some times, as days since 1970."""
    return times.tz_localize(None).to_numpy().astype("datetime64[D]").astype(np.int64)


def _read_dates(dates: Any, name: str) -> Array:
    """The distinct days of one event."""
    listed = list(dates) if pd.api.types.is_list_like(dates) else [dates]
    index = as_index(listed) if listed else pd.DatetimeIndex([])
    if isinstance(index, pd.PeriodIndex) and index.freqstr == "D":
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex) or index.hasnans:
        raise ValueError(
            f"`events` must hold dates such as '2024-12-25', but {name!r} has {listed[:4]}. "
            "Convert them with pandas.to_datetime."
        )
    return np.unique(_days(index))


def _is_date(value: Any) -> bool:
    return isinstance(value, datetime.date | np.datetime64 | pd.Period)


def _by_name(events: Any) -> dict[str, Any]:
    """Each event's dates, from any of the forms that list them."""
    if isinstance(events, pd.DataFrame):
        if not {"holiday", "ds"} <= set(events.columns):
            raise ValueError(
                "`events` is a table, so it needs the names in `holiday` and the dates in `ds`, "
                f"but has the columns {list(events.columns)}."
            )
        pairs = zip(events["ds"], events["holiday"], strict=True)
    elif isinstance(events, pd.Series) and len(events) and _is_date(events.index[0]):
        pairs = zip(events.index, events, strict=True)
    elif isinstance(events, Mapping) and events and all(map(_is_date, events)):
        pairs = zip(events, events.values(), strict=True)
    else:
        return dict(events) if isinstance(events, Mapping) else {_ONE_EVENT: events}
    grouped: dict[str, Any] = {}
    for date, name in pairs:
        grouped.setdefault(name, []).append(date)
    return grouped


def _read_window(value: Any, argument: str) -> int | dict[str, int]:
    if isinstance(value, Mapping):
        return {name: whole_number(days, argument, 0) for name, days in value.items()}
    return whole_number(value, argument, 0)


class EventCalendar:
    """Named events with their windows: listed days, or a calendar of the `holidays` package."""

    def __init__(self, events: Any, before: Any, after: Any) -> None:
        self.windows = {"before": before, "after": after}
        self.windows = {side: _read_window(days, side) for side, days in self.windows.items()}
        self.listed, self._holidays = dict[str, Array](), None
        if hasattr(events, "get_list") and hasattr(events, "years"):
            self._holidays = copy.deepcopy(events)
            return
        for name, dates in _by_name(events).items():
            if not isinstance(name, str):
                raise TypeError(f"`events` must be named by strings, but one has {name!r}.")
            self.listed[name] = _read_dates(dates, name)
        if not any(map(len, self.listed.values())):
            raise ValueError("`events` must hold at least one date, got none.")
        for side, column, sign in (("before", "lower_window", -1), ("after", "upper_window", 1)):
            if isinstance(events, pd.DataFrame) and column in events:
                self._take_window(
                    side, column, (sign * events[column].fillna(0)), events["holiday"]
                )

    def _take_window(self, side: str, column: str, days: pd.Series, names: pd.Series) -> None:
        """Take one side's windows from a column of a table of events."""
        by_name = days.groupby(names.to_numpy())
        if self.windows[side] or (by_name.nunique() > 1).any() or (days != days.abs() // 1).any():
            raise ValueError(
                f"`events` has the column `{column}`, so that needs one whole number of days for "
                f"each name, 0 or {'less' if side == 'before' else 'more'}, and `{side}` must be 0."
            )
        self.windows[side] = {name: int(count) for name, count in by_name.first().items()}

    def offsets(self, name: str) -> range:
        """The days of an event's window, counted from the event."""
        before, after = (
            days if isinstance(days, numbers.Integral) else days.get(name, 0)
            for days in self.windows.values()
        )
        return range(-int(before), int(after) + 1)

    def days_around(self, first: int, last: int) -> dict[str, Array]:
        """Each event's days. They include all whose windows reach from `first` to `last`."""
        if self._holidays is None:
            return self.listed
        # A calendar fills in a year when it is asked for one, so a copy is asked.
        calendar, found = copy.deepcopy(self._holidays), dict[str, list[Any]]()
        calendar.expand = True
        sides = (d.values() if isinstance(d, dict) else [d] for d in self.windows.values())
        reach = 366 + max([0, *(days for side in sides for days in side)])
        ends = np.array([first - reach, last + reach], "datetime64[D]")
        for year in range(ends[0].item().year, ends[1].item().year + 1):
            calendar.get(datetime.date(year, 1, 1))
        for date in sorted(calendar):
            for name in calendar.get_list(date):
                found.setdefault(name, []).append(date)
        return {name: np.array(found[name], "datetime64[D]").astype(int) for name in sorted(found)}

    def check_windows(self, names: Any) -> None:
        """Raise if a window is given for an event that is not among these."""
        for side, days in self.windows.items():
            if isinstance(days, dict) and (unknown := [n for n in days if n not in names]):
                raise ValueError(
                    f"`{side}` names {unknown[0]!r}, but the events are {list(names)}."
                )


class RowSpan(NamedTuple):
    """The days that a timestamp stands for: some whole `days`, or else some whole `months`."""

    days: int = 1
    months: int = 0
    stamp: str = START  # the end of them at which it lies

    def covered(self, times: pd.Index) -> tuple[Array, Array]:
        """The first and the last day (T,) of each time. Periods say that themselves."""
        if isinstance(times, pd.PeriodIndex):
            return _days(times.start_time), _days(times.end_time)
        days, back = _days(times), int(self.stamp == END)
        if not self.months:
            return (first := days - back * (self.days - 1)), first + self.days - 1
        month = np.array(12 * (times.year - 1970) + times.month - 1) - back * (self.months - 1)
        edges = np.array([month, month + self.months], np.int64).astype("datetime64[M]")
        first, stop = edges.astype("datetime64[D]").astype(np.int64)
        return first, stop - 1


def row_span(times: pd.Index, stamp: str | None, is_irregular: bool) -> RowSpan:
    """What the times of a series stand for. Irregular ones are instants."""
    if isinstance(times, pd.PeriodIndex):
        first, last = RowSpan().covered(times[:1])
        return RowSpan(int(last[0] - first[0]) + 1)
    gaps = np.diff(_days(times))
    if is_irregular or not len(gaps) or gaps.min() <= 1:
        return RowSpan()
    span, side = RowSpan(int(np.median(gaps))), None
    months = np.diff(times.year * 12 + times.month)
    if months.min() == months.max() > 0:
        if (times.day <= _EDGE_DAYS).all():
            side = START
        elif (times.days_in_month - times.day < _EDGE_DAYS).all():
            side = END
        if side or np.ptp(gaps) or not np.ptp(times.day):
            span, side = RowSpan(0, int(months[0])), START if months[0] == 1 else side
    if not (stamp or side):
        length = f"{span.months} months" if span.months else f"{span.days} days"
        warn_user(
            f"The series steps by {length}, and Events takes each of its dates as the last of "
            'them, as pandas does for weeks. Give `stamp="end"` if that is right, or "start".'
        )
    return span._replace(stamp=stamp or side or END)


class EventColumns(NamedTuple):
    """The regressors that a model has for some events, which can be made at any dates."""

    calendar: EventCalendar
    span: RowSpan
    columns: tuple[str, ...] = ()

    def all_at(self, times: pd.Index) -> pd.DataFrame:
        """The regressors (T, k) of all events near some times, whether in the model or not.

        A day of a window has its own, unless rows are longer than a day. Then an event has one,
        which is the share of its window that lies in the row.
        """
        first, last = self.span.covered(times)
        found: dict[str, Any] = {}
        for name, days in self.calendar.days_around(first.min(), last.max()).items():
            counts = {
                f"{name}{f'{offset:+d}' * bool(offset)}": np.searchsorted(days + offset, last + 1)
                - np.searchsorted(days + offset, first)
                for offset in self.calendar.offsets(name)
            }
            is_daily = self.span.days == 1
            own = counts if is_daily else {name: np.mean(list(counts.values()), axis=0)}
            if repeated := set(own) & set(found):
                raise ValueError(f"`events` has {min(repeated)!r} as a name and in a window.")
            found |= own
        return pd.DataFrame(found, pd.RangeIndex(len(times)), dtype=np.float64)

    def at(self, times: pd.Index) -> pd.DataFrame:
        """The model's regressors (T, k) at some times. Warns of events that it does not have."""
        table = self.all_at(times)
        if lacking := [name for name in table if name not in self.columns and table[name].any()]:
            warn_user(
                f"The events {lacking} never fell on an observation, so they get no effect. The "
                f"first is at {times[np.argmax(table[lacking].to_numpy().any(axis=1))]}."
            )
        return table.reindex(columns=list(self.columns), fill_value=0.0)
