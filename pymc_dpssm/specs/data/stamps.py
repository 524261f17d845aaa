"""Reading time stamps in the types that people hold them in."""

import re
from typing import Any

import numpy as np
import pandas as pd

DATES = (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)
_OFFSET = r"(:\d\d(?:\.\d+)?) ?(Z|[+-][\d:]+)$"
_YEAR_FIRST = r"\d{4}(-\d\d|-\d-\d|/\d\d?/\d|\.\d\d?\.\d)"
_QUARTER = r"^(\d{4})[ -]?(Q[1-4])$|^(Q[1-4])[ -](\d{4})$"
# Such as Jan 2020, 3 January 2020, 03-Jan-2020 and Jan 3, 2020.
_NAMED_MONTH = r"(\d\d?[ -])?[A-Za-z]{3,9}[ -](\d\d?,? )?\d{4}$"
_DAY_MONTH = r"(\d\d?)[/.-](\d\d?)[/.-](\d{4})\b"
_ANY_DATE, _MOST_TRIED = r"\d+[/.-]\d+[/.-]\d+|\d{4}-?W\d\d", 2000


def _across_offsets(utc: pd.Index, wall: pd.Index) -> pd.Index:
    """Stamps with several offsets, which no one zone can hold: in UTC, or else as local times.

    Local times serve if they keep to fewer times of day, as daily data and working hours do.
    """
    in_utc, on_wall = (
        (times - times.normalize()).round("15min").nunique() for times in (utc, wall)
    )
    is_even = utc.sort_values().diff().nunique() == 1
    return wall if on_wall < min(in_utc, len(wall) / 2) and wall.is_unique and not is_even else utc


def _iso_dates(text: pd.Index, local: bool) -> pd.Index:
    """Dates from text in which the year comes first."""
    first = text.dropna()[0]
    if first.endswith(" UTC"):
        text = text.str.replace(" UTC", "Z")
    if first.upper().endswith(("AM", "PM")):
        clock = "%I:%M:%S" if first.count(":") == 2 else "%I:%M"
        return pd.DatetimeIndex(pd.to_datetime(text, format=f"%Y-%m-%d {clock} %p"))
    if not re.search(_OFFSET, first) or text.str.extract(_OFFSET)[1].nunique() < 2:
        return pd.DatetimeIndex(pd.to_datetime(text, format="ISO8601"))
    utc = pd.to_datetime(text, format="ISO8601", utc=True)
    wall = pd.to_datetime(text.str.replace(_OFFSET, r"\1", regex=True), format="ISO8601")
    return _across_offsets(utc, wall) if local else utc


def _all_match(text: pd.Index, pattern: str) -> bool:
    """Whether there is text, and all of it starts with a pattern."""
    text = text.dropna()
    return bool(len(text) and re.match(pattern, text[0]) and text.str.match(pattern).all())


def _unambiguous_dates(text: pd.Index, local: bool) -> pd.Index | None:
    """Dates from text with the year first, a quarter or a month's name, or None for other text."""
    if _all_match(text, _YEAR_FIRST):
        return _iso_dates(text, local)
    if _all_match(text, _QUARTER):
        return pd.PeriodIndex(text.str.replace(_QUARTER, r"\1\4\2\3", regex=True), freq="Q")
    if _all_match(text, _NAMED_MONTH):
        return pd.DatetimeIndex(pd.to_datetime(text, format="mixed"))
    return None


def day_month_readings(text: pd.Index) -> list[pd.Index]:
    """The different dates that text such as 01/02/2020 can mean: day first, and month first."""
    readings: list[pd.Index] = []
    if text.inferred_type == "string" and _all_match(text, _DAY_MONTH):
        for order in (r"\3-\2-\1", r"\3-\1-\2"):
            try:
                dates = _iso_dates(text.str.replace(_DAY_MONTH, order, n=1, regex=True), True)
            except ValueError:
                continue
            readings += [] if readings and dates.equals(readings[0]) else [dates]
    return readings


def as_index(values: Any, local: bool = True) -> pd.Index:
    """An index, in which dates held as objects, Arrow types or unambiguous text have become dates.

    Stamps with several offsets become UTC, unless they may be `local` times and are best read so.
    """
    index = pd.Index(values, tupleize_cols=False) if not isinstance(values, pd.Index) else values
    if isinstance(index, (*DATES, pd.MultiIndex)) or index.empty:
        return index
    if isinstance(index, pd.CategoricalIndex):
        dates = as_index(pd.Index(index.to_list(), name=index.name, tupleize_cols=False), local)
        return dates if isinstance(dates, DATES) else index
    if index.dtype.kind in "mM":  # Arrow's
        return as_index(pd.Index(index.to_numpy(object, na_value=pd.NaT), name=index.name), local)
    kind = pd.api.types.infer_dtype(index, skipna=True)
    if kind == "period":
        return index.infer_objects()
    if kind == "timedelta":
        return pd.TimedeltaIndex(index)
    if kind in ("date", "datetime"):
        try:
            return pd.DatetimeIndex(index)
        except (TypeError, ValueError):  # several offsets, which their text keeps
            return as_index(index.astype(str).where(index.notna()), local)
    if kind != "string":
        return index
    try:
        if (dates := _unambiguous_dates(index, local)) is not None:
            return dates
    except ValueError:
        return index
    readings = day_month_readings(index)
    return readings[0] if len(readings) == 1 else index


def unread_date(text: pd.Index) -> str | None:
    """Of text that looks like dates but does not read as such, the first entry at fault."""
    text = text.dropna()
    if text.inferred_type != "string" or text.str.match(_ANY_DATE).mean() < 0.5:
        return None
    for entry in text.unique()[:_MOST_TRIED]:
        alone = pd.Index([entry])
        if not (isinstance(as_index(alone), DATES) or day_month_readings(alone)):
            return entry
    return text[0]


def refuse_ambiguous(index: pd.Index, argument: str) -> None:
    """Refuse text that gives other dates with the day first than with the month first."""
    if len(readings := day_month_readings(index)) == 2:
        first = int(np.argmax((readings[0] != readings[1]) & index.notna()))
        one, other = (f"{dates[first].day} {dates[first].month_name()}" for dates in readings)
        raise ValueError(
            f"`{argument}` has the ambiguous date {index[first]!r}, which may be {one} or {other}. "
            "Convert the dates with pandas.to_datetime and a `format`."
        )
