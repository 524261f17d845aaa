"""The periods of the seasons that a calendar may have."""

import numpy as np
import pandas as pd

_YEAR_DAYS = 365.25
_HOUR, _DAY, _WEEK = (pd.Timedelta(hours=hours) for hours in (1, 24, 168))
_REGULAR = 0.8  # the share of days that must be alike; a change of the clocks spoils a few


def _places_per_day(wall: pd.DatetimeIndex) -> int:
    """The places in each day that has any, or 0 if days differ by more than a clock change."""
    counts = np.unique(wall.normalize().asi8, return_counts=True)[1][1:-1]
    if not counts.size:
        return 0
    usual = int(np.bincount(counts).argmax())
    is_regular = np.mean(counts == usual) >= _REGULAR and np.abs(counts - usual).max() <= usual / 12
    return usual * bool(is_regular)


def _places_per_week(wall: pd.DatetimeIndex) -> int:
    """The number of places after which the times repeat a week later, or 0 if they do not."""
    count = int(wall.searchsorted(wall[0] + _WEEK))
    return count * bool(count < len(wall) and (wall[count:] - wall[:-count] == _WEEK).all())


def calendar_periods(index: pd.Index) -> list[float]:
    """The places in a day, a week and a year of a calendar, where those are two or more."""
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or len(index) < 3:
        return []
    if isinstance(index, pd.PeriodIndex):
        if index.year[1] != index.year[0] != index.year[2] != index.year[1]:
            return []  # yearly, and perhaps too early for a timestamp
        index = index.to_timestamp()
    wall = index.tz_localize(None).as_unit("us").sort_values()
    per_day = _places_per_day(wall)
    per_week = per_day * wall.day_of_week.nunique() if per_day > 1 else _places_per_week(wall)
    if per_week:
        per_year = per_week * _YEAR_DAYS / 7
    else:
        per_year = _YEAR_DAYS * (len(wall) - 1) / ((wall[-1] - wall[0]) / _DAY)
        per_year = (
            round(per_year) if abs(per_year - round(per_year)) < 0.02 * per_year else per_year
        )
    return [float(period) for period in (per_day, per_week, per_year) if period >= 2]


def changes_clocks(index: pd.Index) -> bool:
    """Whether times less than a day apart lie in a zone that has summer time."""
    if getattr(index, "tz", None) is None or len(index) < 2 or np.diff(index).min() >= _DAY - _HOUR:
        return False
    months = pd.date_range(index[0], index[-1] + 52 * _WEEK, freq="720h")
    return len({time.utcoffset() for time in months}) > 1
