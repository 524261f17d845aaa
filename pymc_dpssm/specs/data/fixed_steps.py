"""The axis in one pandas frequency that holds the dates of a panel's members.

Release 0.1.0 knew no other calendar. A panel that has such an axis keeps it, even if a coarser
calendar holds its dates, so that its results stay as they were.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

_MOST_PLACES = 1000  # per date


def _frequency(index: pd.Index) -> Any:
    """What to add to each of two or more dates or durations to get the next, if anything."""
    if index.freq is not None:
        return index.freq
    # pandas warns that it will return an offset in place of its name. Either will do.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A future version of pandas")
        if len(index) > 2 and (inferred := pd.infer_freq(index)):
            return pd.tseries.frequencies.to_offset(inferred)
    if isinstance(index, pd.DatetimeIndex) and len(set(index.day)) == len(set(index.time)) == 1:
        months = np.diff(12 * index.year + index.month)
        return None if np.ptp(months) else pd.DateOffset(months=int(months[0]))
    steps = (index[1:] - index[:-1]).unique()
    return steps[0] if len(steps) == 1 else None


def _axes(dates: pd.Index) -> Iterator[pd.Index]:
    """From the first of some dates to the last, in each step that they seem to take."""
    first, last, gaps = dates[0], dates[-1], np.diff(dates.asi8)
    if gaps.sum() / gaps.min() > _MOST_PLACES * len(dates):
        return
    if isinstance(dates, pd.PeriodIndex):
        yield pd.period_range(first, last, name=dates.name)[:: np.gcd.reduce(gaps)]
        return
    # A stretch of eight tells days from business days, so its step wins a tie.
    stretches = [dates[i : i + n] for n in (8, 3, 2) for i in (0, gaps.argmin(), len(gaps) // 2)]
    between = pd.date_range if isinstance(dates, pd.DatetimeIndex) else pd.timedelta_range
    for step in dict.fromkeys(_frequency(stretch) for stretch in stretches if len(stretch) > 1):
        if step is not None:
            yield between(first, last, freq=step, name=dates.name)


def fixed_step_axis(dates: pd.Index) -> pd.Index | None:
    """The shortest axis of one frequency that holds sorted, distinct dates, if one is found."""
    if len(dates) < 2:
        return None
    if isinstance(dates, pd.PeriodIndex):
        if not np.ptp(np.diff(dates.asi8)):
            return dates
    elif _frequency(dates) is not None:
        return dates
    return min((axis for axis in _axes(dates) if dates.isin(axis).all()), key=len, default=None)
