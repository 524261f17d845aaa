"""The user's time index: putting its rows on their calendar, continuing it and storing it."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dpssm._types import Array
from pymc_dpssm.specs.data.calendars import coarsest_calendar, from_ticks
from pymc_dpssm.specs.data.jitter import without_jitter
from pymc_dpssm.specs.data.stamps import DATES, refuse_ambiguous
from pymc_dpssm.specs.data.user_warnings import warn_user

_AS_POSITIONS = "To treat the rows as evenly spaced anyway, pass the values alone (.to_numpy())."
_MOST_PLACES, _MOST_PANEL_PLACES = 50, 1000  # per stamp
_FEW_STRAYS = 0.1  # of the stamps
_DATE = r"\d+[/.-]\d+[/.-]\d+|\d{4}-?W\d\d|(?:19|20)\d\d[01]\d[0-3]\d$"
_DAY_OR_LESS = (pd.offsets.Day, pd.offsets.Tick)


class RowLayout(NamedTuple):
    """Where the n rows of some data lie among the T places of their time axis."""

    index: pd.Index  # (T,) the places' labels
    rows: Array  # (T,) the row at each place, or -1 where it is absent
    stamps: pd.Index  # (n,) the rows' labels as they were given
    is_binding: bool = True  # whether other labels must match, since the data carry these
    row_labels: pd.Index | None = None  # (n,) the index of a table whose dates are in a column
    was_sorted: bool = False  # whether a panel's members came out of order, each in its own way
    is_pending: bool = False  # whether the times are yet to come, as a stream's are

    @classmethod
    def as_given(cls, index: pd.Index) -> "RowLayout":
        """The layout in which each row is a place."""
        return cls(index, np.arange(len(index)), index)

    @classmethod
    def of_length(cls, n_times: int) -> "RowLayout":
        """The layout of rows without labels."""
        return cls.as_given(pd.RangeIndex(n_times))._replace(is_binding=False)

    @property
    def moves_rows(self) -> bool:
        """Whether the places are other than the rows in their order."""
        return not np.array_equal(self.rows, np.arange(len(self.stamps)))

    def placed(self, values: Array, axis: int = 0) -> Array:
        """Floats with one entry per row along `axis`, at their places, with NaN between them."""
        placed = np.take(values, self.rows, axis)
        np.moveaxis(placed, axis, 0)[self.rows < 0] = np.nan
        return placed


def _as_timestamps(index: pd.Index) -> pd.Index:
    """Periods of a day or less as their starts, which can follow working days and hours."""
    is_short = isinstance(index, pd.PeriodIndex) and isinstance(index.freq, _DAY_OR_LESS)
    return index.to_timestamp() if is_short else index


def _like(dates: pd.Index, index: pd.Index) -> pd.Index:
    """Undo `_as_timestamps` for dates that go with an index."""
    return dates if type(dates) is type(index) else dates.to_period(index.freq)


def _has_frequency(index: pd.Index) -> bool:
    """Whether dates or durations say how they go on."""
    return not isinstance(index, pd.PeriodIndex) and index.freq is not None


def _is_calendar(places: Array, sparse: bool) -> bool:
    """Whether stamps at these places are a calendar with absent rows, and not irregular times.

    Half the places must be filled, or else half the stamps followed by one at the next place, as
    around a long outage. If it may be `sparse`, one such stamp is enough.
    """
    n_places, adjacent = places[-1] + 1, np.mean(np.diff(places) == 1)
    if n_places <= 2 * len(places) or (adjacent >= 0.5 and n_places <= _MOST_PLACES * len(places)):
        return True
    return bool(sparse and adjacent and n_places <= _MOST_PANEL_PLACES * len(places))


def _on_calendar(index: pd.Index, sparse: bool = False) -> tuple[pd.Index, Array] | None:
    """The calendar of sorted, distinct dates and their places on it, or None if they have none."""
    if len(index) < 2 or _has_frequency(index):
        return index, np.arange(len(index))
    stamps = _as_timestamps(index)
    calendar = coarsest_calendar(stamps)
    places = calendar.places(stamps)
    if places[-1] + 1 == len(index):
        return index, places
    if len(index) > 2 and not isinstance(index, pd.PeriodIndex):
        for moved in without_jitter(index):
            other = coarsest_calendar(moved)
            if (fewer := other.places(moved))[-1] < places[-1]:
                stamps, calendar, places = moved, other, fewer
    if not _is_calendar(places, sparse):
        return None
    # Where the clocks skip or repeat a time, the stamps say which instant is meant.
    ticks = calendar.dates(np.arange(places[-1] + 1), stamps).asi8.copy()
    ticks[places] = stamps.asi8
    dates = from_ticks(np.unique(ticks), stamps)
    return _like(dates, index), dates.get_indexer(stamps)


def check_stamps(index: pd.Index, argument: str) -> None:
    """Refuse missing and duplicated times, naming the first."""
    if index.hasnans:
        position = np.argmax(index.isna())
        raise ValueError(f"`{argument}` has a missing time at position {position}. Drop that row.")
    if index.has_duplicates:
        first, remedy = index[index.duplicated()][0], ""
        is_naive = isinstance(index, pd.DatetimeIndex) and index.tz is None
        if is_naive and first.hour < 4 and (index.hour != first.hour).any():
            remedy = 'If the clocks went back then, use .tz_localize(zone, ambiguous="infer"). '
        raise ValueError(
            f"`{argument}` has duplicated times, the first of which is {first}. {remedy}To combine "
            "rows, use for example .groupby(level=0).mean()."
        )


def _irregular(index: pd.Index, argument: str) -> ValueError:
    """The refusal of sorted dates that have no calendar. It names the first that leaves one."""
    stamps = _as_timestamps(index)
    good, bad = 2, len(index)  # lengths of a start that has a calendar, and of one that has none
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (good, middle) if _on_calendar(stamps[:middle]) is None else (middle, bad)
    return ValueError(
        f"The times of `{argument}` are irregular: with {index[good]}, which follows "
        f"{index[good - 1]}, any calendar that holds them is mostly empty. Give a StateSpace a "
        '`time_unit`, such as "1D", and a Panel `irregular=True` too. Or put them on a grid with '
        f".resample(), which leaves NaN in the gaps. {_AS_POSITIONS}"
    )


def warn_of_finer_steps(axis: pd.Index, members: list[Array], argument: str) -> None:
    """Warn if a few stamps alone give an axis its steps. `members` are each series' places."""
    gaps = np.concatenate([np.diff(np.sort(places)) for places in members])
    if not len(gaps) or (usual := int(np.bincount(gaps).argmax())) == 1:
        return
    phases = (places := np.concatenate(members)) % usual
    strays = places[phases != np.bincount(phases).argmax()]
    if 0 < len(strays) <= _FEW_STRAYS * len(places):
        warn_user(
            f"`{argument}` has the time {axis[strays.min()]} between its usual ones, so the model "
            f"takes {usual} steps from one usual time to the next, and noises, seasons and "
            "forecasts count those. Move or drop that row. If the shorter step is meant, give each "
            "one a row, with .asfreq()."
        )


def lay_out(
    index: pd.Index, argument: str, sparse: bool = False, irregular: bool = False
) -> RowLayout:
    """Sort dates, and put them on the coarsest calendar that holds them.

    Other labels may be mere row labels, so their rows stay as they are. If the times are
    `irregular`, dates and numbers are sorted, and each is a place.
    """
    if not (isinstance(index, DATES) or (irregular and index.dtype.kind in "iuf")):
        refuse_ambiguous(index, argument)
        if problem := uneven_labels(index, argument):
            warnings.warn(f"{problem} {_AS_POSITIONS}", UserWarning, stacklevel=5)
        return RowLayout.as_given(index)
    check_stamps(index, argument)
    order = index.argsort()
    stamps = index if index.is_monotonic_increasing else index[order]
    if irregular:
        return RowLayout(stamps, order, index)
    if (found := _on_calendar(stamps, sparse)) is None:
        raise _irregular(stamps, argument)
    if not sparse:
        warn_of_finer_steps(found[0], [found[1]], argument)
    rows = np.full(len(found[0]), -1)
    rows[found[1]] = order
    return RowLayout(found[0], rows, index)


def on_grid(index: pd.Index) -> pd.Index:
    """Distinct dates in their order, each moved to its place if they lie a little off a grid."""
    order = index.argsort()
    found = _on_calendar(index[order])
    return index if found is None else found[0][found[1][order.argsort()]]


def _step(index: pd.Index) -> Any:
    """The gap between consecutive numbers, or None if it varies or they are no numbers."""
    if index.dtype.kind not in "iuf":
        return None
    if len(index) < 2:
        return 1
    if index.dtype.kind == "f":
        # Fractions of a year are often rounded to a few digits.
        step = (index[-1] - index[0]) / (len(index) - 1)
        return step if np.allclose(np.diff(index), step, rtol=0.02, atol=0) else None
    gaps = np.diff(np.asarray(index.astype("int64")))
    return gaps[0] if np.allclose(gaps, gaps[0], rtol=1e-6, atol=0) else None


def uneven_labels(index: pd.Index, argument: str) -> str | None:
    """What is wrong with labels that are no dates, if they were meant as times."""
    start = f"The index of `{argument}`"
    if index.inferred_type == "string" and len(dated := index[index.str.match(_DATE, na=False)]):
        return (
            f"{start} is text such as {dated[0]!r}, so its order and spacing cannot be checked. "
            "Convert it with pandas.to_datetime."
        )
    if index.dtype.kind not in "iuf" or len(index) < 2:
        return None
    try:
        check_stamps(index, argument)
    except ValueError as error:
        return f"The index of {error}"
    if not index.is_monotonic_increasing:
        first = int(np.argmax(index[1:] < index[:-1]))
        return (
            f"{start} is not sorted: {index[first + 1]} follows {index[first]}. Use .sort_index()."
        )
    if _step(index) is not None:
        return None
    gaps = np.diff(index)
    widest, narrowest = int(np.argmax(gaps)), int(np.argmin(gaps))
    return (
        f"{start} is unevenly spaced: it steps from {index[narrowest]} to {index[narrowest + 1]}, "
        f"but from {index[widest]} to {index[widest + 1]}. Put it on a regular grid with "
        ".reindex(); the gaps become NaN, which is allowed. Or give a StateSpace a `time_unit`."
    )


def is_even(index: pd.Index) -> bool:
    """Whether labels go up in even steps, or fill a calendar, so that they can be continued."""
    if not index.is_monotonic_increasing or index.has_duplicates:
        return False
    if not isinstance(index, DATES):
        return _step(index) is not None
    if len(index) < 2 or _has_frequency(index):
        return index.freq is not None
    found = _on_calendar(index)
    return found is not None and found[0].equals(index)


def _later_dates(index: pd.Index, count: int) -> pd.Index:
    """The dates that follow an index that `is_even`."""
    step = index.freq if len(index) < 2 or _has_frequency(index) else None
    if type(step) is pd.DateOffset and len(index) > 1 and is_even(from_ticks(index.asi8, index)):
        step = None  # adding one month after another drifts from February on
    if step is None:
        stamps = _as_timestamps(index)
        calendar = coarsest_calendar(stamps)
        last, spare = calendar.places(stamps[-1:])[0], 0
        # Times that the clocks skip merge with the next, and then more are needed.
        while (
            len(later := calendar.dates(last + 1 + np.arange(count + spare), stamps).unique())
            < count
        ):
            spare = 2 * spare + 1
        return _like(later[:count], index)
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1], periods=count + 1, freq=step, name=index.name)[1:]
    if isinstance(index, pd.TimedeltaIndex):
        return pd.timedelta_range(index[-1], periods=count + 1, freq=step)[1:]
    if index.tz is None or (isinstance(step, pd.offsets.Tick) and step.rule_code != "D"):
        return pd.date_range(index[-1], periods=count + 1, freq=step)[1:]
    wall = pd.date_range(index[-1].tz_localize(None), periods=count + 1, freq=step)[1:]
    return from_ticks(wall.as_unit(index.unit).asi8, index, on_wall=True)


def continued(index: pd.Index, length: int) -> pd.Index:
    """The first `length` labels of the index's sequence, or positions if it cannot go on."""
    if (extra := length - len(index)) <= 0:
        return index[:length]
    if not is_even(index):
        return pd.RangeIndex(length, name=index.name)
    if isinstance(index, DATES):
        later = _later_dates(index, extra)
    else:
        last = index[-1].item() if isinstance(index[-1], np.generic) else index[-1]
        later = pd.Index(last + np.arange(1, extra + 1) * _step(index))
    return index.append(later).rename(index.name)


def storable(index: pd.Index) -> pd.Index:
    """The index as netCDF can hold it: periods as their starts, and zoned times in UTC."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return index.tz_convert(None)
    if index.inferred_type in ("integer", "floating", "string") or isinstance(index, DATES):
        return index
    return pd.Index([str(label) for label in index])
