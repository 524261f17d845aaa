"""Checking that one dated stretch of a stream follows the one before."""

from typing import Any

import pandas as pd

from pymc_dpssm.specs.time_index import check_even

_REMEMBERED = 3  # dates, enough to tell the step


def _restored(stored: dict[str, Any], like: pd.Index) -> pd.Index | None:
    if stored["dtype"] != str(like.dtype):
        return None
    if isinstance(like, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(stored["values"], freq=like.freq)
    naive = pd.to_datetime(stored["values"], unit=like.unit).as_unit(like.unit)
    return naive if like.tz is None else naive.tz_localize("UTC").tz_convert(like.tz)


def continue_dates(stored: dict[str, Any] | None, time: pd.Index) -> dict[str, Any] | None:
    """Refuse an uneven index, also where it joins the last; returns what to store for the next."""
    if not isinstance(time, pd.DatetimeIndex | pd.PeriodIndex):
        check_even(time, "ys")
        return None
    earlier = None if stored is None else _restored(stored, time)
    joined = time if earlier is None else earlier.append(time)
    check_even(time, "ys")
    try:
        check_even(joined, "ys")
    except ValueError as error:
        raise ValueError(f"`ys` must go on from {joined[-len(time) - 1]}. {error}") from None
    return {"dtype": str(time.dtype), "values": joined.asi8[-_REMEMBERED:].tolist()}
