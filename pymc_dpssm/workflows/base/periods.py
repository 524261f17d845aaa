"""The periods of the seasons that a calendar may have."""

import numpy as np
import pandas as pd

_YEAR_DAYS = 365.25
_HOUR, _DAY, _WEEK = (pd.Timedelta(hours=hours) for hours in (1, 24, 168))
_REGULAR = 0.9  # the share of times that must repeat; a change of the clocks spoils a few


def _places_per(span: pd.Timedelta, wall: pd.DatetimeIndex) -> int:
    """The number of places after which the times repeat `span` later, or 0 if they do not."""
    counts = wall.searchsorted(wall + span) - np.arange(len(wall))
    counts = counts[np.asarray(wall + span <= wall[-1])]
    if not counts.size or (count := int(np.bincount(counts).argmax())) < 1:
        return 0
    drift = np.abs((wall[count:] - wall[:-count]) - span)
    return count * bool(
        np.mean(drift == pd.Timedelta(0)) >= _REGULAR or drift.max() <= _HOUR < span
    )


def calendar_periods(index: pd.Index) -> list[float]:
    """The places in a day, a week and a year of a calendar, where those are two or more."""
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or len(index) < 3:
        return []
    if isinstance(index, pd.PeriodIndex):
        if index.year[1] != index.year[0] != index.year[2] != index.year[1]:
            return []  # yearly, and perhaps too early for a timestamp
        index = index.to_timestamp()
    wall = index.tz_localize(None).sort_values()
    per_day, per_week = (_places_per(span, wall) for span in (_DAY, _WEEK))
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
