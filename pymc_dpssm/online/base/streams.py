"""A stream's labels: storing them, and putting each dated stretch on the calendar of the last."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_dpssm.specs.data.stamps import DATES
from pymc_dpssm.specs.data.time_index import RowLayout, check_stamps, lay_out, storable
from pymc_dpssm.specs.data.user_warnings import warn_user

_DATES_KEPT = 1024  # enough to tell nights and weekends from absent rows
_FEWEST_DATES = 3  # enough to tell the step
_DURATIONS = "durations"


def _kind(time: pd.Index) -> str:
    if isinstance(time, pd.PeriodIndex):
        return str(time.dtype)
    if isinstance(time, pd.TimedeltaIndex):
        return _DURATIONS
    return "naive" if time.tz is None else "zoned"


def _stored_dates(stored: dict[str, Any], like: pd.Index) -> pd.Index:
    """Rebuild the dates from `last_dates`, as an index of the same kind as `like`."""
    if stored["kind"] != _kind(like):
        raise ValueError(f"`ys` has {_kind(like)} times, but earlier ones were {stored['kind']}.")
    if isinstance(like, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(stored["values"], freq=like.freq)
    if isinstance(like, pd.TimedeltaIndex):
        return pd.to_timedelta(stored["values"], unit=stored["unit"])
    naive = pd.to_datetime(stored["values"], unit=stored["unit"])
    return naive if like.tz is None else naive.tz_localize("UTC").tz_convert(like.tz)


def _after(earlier: pd.Index, time: pd.Index) -> RowLayout | None:
    """The layout of dates on the calendar of earlier ones, or None if they do not fit it."""
    count = len(earlier)
    joined = lay_out(earlier.append(time), "ys")
    if not np.array_equal(joined.rows[:count], np.arange(count)):
        return None
    return RowLayout(joined.index[count:], np.maximum(joined.rows[count:] - count, -1), time)


def _starts_afresh(stored: dict[str, Any], time: pd.Index) -> bool:
    """Whether labels owe nothing to the stored dates. Durations may count from each run's start."""
    if not isinstance(time, DATES):
        return True
    if _DURATIONS not in (kinds := {stored["kind"], _kind(time)}):
        return False
    return len(kinds) > 1 or time.min() <= _stored_dates(stored, time)[-1]


def continue_dates(
    stored: dict[str, Any] | None, time: pd.Index
) -> tuple[RowLayout, dict[str, Any] | None]:
    """Lay out `time` from the place after the stored dates on, and return the new `last_dates`."""
    if stored is None or _starts_afresh(stored, time):
        layout = lay_out(time, "ys")
        return layout, last_dates(layout.index)
    earlier = _stored_dates(stored, time)
    check_stamps(time, "ys")
    if time.min() <= earlier[-1]:
        raise ValueError(f"`ys` must go on from {earlier[-1]}, but has {time.min()}.")
    # Joining loses a calendar's holidays, so the index's own frequency is asked first.
    if not isinstance(time, pd.PeriodIndex) and time.freq and earlier[-1] + time.freq == time[0]:
        found: RowLayout | None = RowLayout.as_given(time)
    else:
        try:
            found = _after(earlier, time) or _after(earlier[-_FEWEST_DATES:], time)
        except ValueError as error:
            raise ValueError(f"`ys` must go on from {earlier[-1]}. {error}") from None
    if found is None:
        raise ValueError(
            f"`ys` must go on from {earlier[-1]} in the steps taken so far, but its times, from "
            f"{time.min()} on, need shorter ones."
        )
    return found, last_dates(earlier.append(found.index))


def with_last_date(stored: dict[str, Any] | None, time: pd.Index) -> pd.Index:
    """The dates that `continue_dates` gave, after the last one that was stored before them."""
    if stored is None or _starts_afresh(stored, time):
        return time
    return _stored_dates(stored, time)[-1:].append(time)


def last_dates(time: pd.Index) -> dict[str, Any] | None:
    """The last dates of an index, as JSON can hold them, or None if it holds no dates."""
    if not isinstance(time, DATES):
        return None
    values = time.asi8[-_DATES_KEPT:].tolist()
    return {"kind": _kind(time), "unit": getattr(time, "unit", None), "values": values}


def index_to_plain(index: pd.Index) -> dict[str, Any]:
    """An index as JSON can hold it."""
    if isinstance(index, pd.RangeIndex):
        return {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex | pd.TimedeltaIndex):
        zone, unit = getattr(index, "tz", None), getattr(index, "unit", None)
        kind = {"dtype": str(index.dtype), "unit": unit, "zone": zone and str(zone)}
        return kind | {"values": index.asi8.tolist()}
    return {"values": storable(index).tolist()}


def index_from_plain(plain: dict[str, Any]) -> pd.Index:
    """Rebuild an index from the result of `index_to_plain`."""
    if "range" in plain:
        return pd.RangeIndex(*plain["range"])
    values, dtype = plain["values"], plain.get("dtype", "")
    if dtype.startswith("period"):
        return pd.PeriodIndex.from_ordinals(values, freq=pd.PeriodDtype(dtype).freq)
    if dtype.startswith("timedelta"):
        return pd.Index(np.array(values, dtype))
    if not dtype:
        return pd.Index(values)
    naive = pd.DatetimeIndex(np.array(values, f"datetime64[{plain['unit']}]"))
    return naive.tz_localize("UTC").tz_convert(plain["zone"]) if plain["zone"] else naive


def warn_of_other_dates(plain: dict[str, Any] | None, start: int, time: pd.Index) -> None:
    """Warn if a run's dates are not those of a model's rows from `start` on, which it will use."""
    if plain is None or not isinstance(time, DATES):
        return
    own = index_from_plain(plain)[start : start + len(time)]
    if isinstance(own, DATES) and (differs := storable(own) != storable(time[: len(own)])).any():
        first = np.argmax(differs)
        warn_user(
            f"`ys` has the time {time[first]} where the model has {own[first]}, but takes the "
            "model's regressors and inputs row by row. Build the model on the times of `ys`."
        )
