"""Irregular times: their unit, and the gaps between them."""

import datetime
import numbers
import re
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_dpssm._types import Array
from pymc_dpssm.specs.data.panel_index import PanelIndex

TimeUnit: TypeAlias = pd.Timedelta | float


def read_time_unit(value: Any) -> TimeUnit:
    """Read a positive duration, or a positive number."""
    needed = '`time_unit` must be a positive, fixed duration such as "1D", or a positive number'
    if isinstance(value, str | datetime.timedelta | np.timedelta64 | pd.offsets.BaseOffset):
        text = value.freqstr if isinstance(value, pd.offsets.BaseOffset) else value
        if isinstance(text, str):
            # pandas would read a bare number as nanoseconds, and "MS" as milliseconds.
            text = (
                "" if re.fullmatch(r"[\d. ]*(MS|M)?", text) else re.sub(r"^(?=[^\dP])", "1", text)
            )
        try:
            unit = pd.Timedelta(text)
        except ValueError:
            unit = pd.NaT
        if unit > pd.Timedelta(0):
            return unit
    elif isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{needed}, got {value!r}.")
    elif 0 < float(value) < np.inf:
        return float(value)
    raise ValueError(f'{needed}, got {value!r}. For months or years, use "30D" or "365.25D".')


def require_times(index: pd.Index | None, unit: TimeUnit, argument: str) -> pd.Index:
    """Return labels if they are times that a unit can measure."""
    is_duration = isinstance(unit, pd.Timedelta)
    if index is None or index.dtype.kind not in ("mM" if is_duration else "iuf"):
        kind = "dates or durations" if is_duration else "numbers"
        given = "none" if index is None else f"labels of dtype {index.dtype}"
        remedy = " Convert them with .to_timestamp()." if isinstance(index, pd.PeriodIndex) else ""
        raise ValueError(
            f"`time_unit` is {unit}, so `{argument}` needs {kind} as its times, but has {given}."
            + remedy
        )
    if index.dtype.kind == "f" and np.isinf(index).any():
        raise ValueError(f"`{argument}` has an infinite time, but `time_unit` needs finite ones.")
    return index


def gaps_before(index: pd.Index, panel_index: PanelIndex, unit: TimeUnit) -> Array:
    """The gap (N,) before each packed time, in units. That before a member's first is one."""
    time = panel_index.with_length(len(index)).time
    before = np.minimum(np.roll(time, 1), time)
    gaps = np.array((index[time] - index[before]) / unit, np.float64)
    gaps[panel_index.with_length(len(index)).starts] = 1
    return gaps
