"""Moving stamps that lie a little off their grid, as loggers write them, onto it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_dpssm._types import Array
from pymc_dpssm.specs.data.calendars import (
    first_days,
    from_ticks,
    months_of,
    ticks_per_day,
    wall_ticks,
)

_WIDEST = 0.25  # the range of the stamps' errors, in steps
_FEWEST_FOR_ANY_STEP = 8  # fewer stamps fit some step by chance, so theirs must be a round one
_SECONDS = (1, 2, 5, 10, 15, 20, 30)
_ROUND_SECONDS = np.array(
    [
        *np.outer(10.0 ** np.arange(-9, 0), [1, 2, 5]).ravel(),
        *_SECONDS,
        *(60 * count for count in _SECONDS),
        *(3600 * hours for hours in (1, 2, 3, 4, 6, 8, 12, 24, 7 * 24)),
    ]
)


def _round_lengths(day: int) -> Array:
    """The lengths that people choose for a step, in ticks, from the longest down."""
    lengths = np.rint(_ROUND_SECONDS * (day // 86400)).astype(np.int64)
    return np.unique(np.maximum(lengths, 1))[::-1]


def _steps(ticks: Array, day: int) -> list[int]:
    """The steps that the stamps may have been meant to take, the rounder ones first."""
    gaps, lengths = np.diff(ticks), _round_lengths(day)
    typical = np.median(gaps[gaps < 1.5 * np.quantile(gaps, 0.25, method="lower")])
    steps = lengths[np.abs(lengths / typical - 1) <= _WIDEST].tolist()
    if len(ticks) >= _FEWEST_FOR_ANY_STEP:
        single = gaps[np.abs(gaps / typical - 1) < 0.5].mean()
        mean = gaps.sum() / np.rint(gaps / single).sum()
        steps += [round(mean / unit) * unit for unit in lengths[lengths <= mean].tolist()]
    # Whole days are not moved to fractions of one.
    unit = 1 if (gaps % day).any() else day
    return [step for step in dict.fromkeys(steps) if step % unit == 0]


def _on_grid(ticks: Array, step: int, day: int) -> Array | None:
    """The stamps on a grid with this step and a round origin, or None if they stray too far."""
    errors = (ticks - ticks[0] + step // 2) % step - step // 2
    if (spread := np.ptp(errors)) > _WIDEST * step:
        return None
    middle = int(np.sort(errors)[len(errors) // 2])
    origin = int(ticks[0]) + middle
    if np.mean(errors == middle) <= 0.75:  # else most stamps are on time, and they stay
        lengths = _round_lengths(day)
        for unit in lengths[lengths <= min(step, day)].tolist():
            shift = (unit // 2 - origin) % unit - unit // 2
            if abs(shift) <= 5 * spread and np.abs(errors - middle - shift).max() <= _WIDEST * step:
                middle += shift
                break
    return ticks - errors + middle


def _on_months(ticks: Array, day: int) -> Iterator[Array]:
    """The stamps at one time of day, and then on one day of each month."""
    daily = _on_grid(ticks, day, day)
    days, time = (ticks // day, 0) if daily is None else np.divmod(daily, day)
    yield days * day + time
    months = months_of(days)
    first, last = first_days(months), first_days(months + 1) - 1
    if (last - days).max() < 7:
        yield last * day + time
    elif np.ptp(days - first) < 7:
        yield np.minimum(first + np.bincount(days - first).argmax(), last) * day + time


def without_jitter(index: pd.Index) -> Iterator[pd.Index]:
    """Yield the ways to move three or more sorted, distinct stamps a little, onto some grid."""
    day = ticks_per_day(index)
    clocks = [(index.asi8, False)]
    if getattr(index, "tz", None) is not None and (np.diff(wall_ticks(index)) > 0).all():
        is_daily = np.median(np.diff(index.asi8)) > day / 2
        clocks.insert(0 if is_daily else 1, (wall_ticks(index), True))
    for ticks, on_wall in clocks:
        grids = (_on_grid(ticks, step, day) for step in _steps(ticks, day))
        moved = [next((grid for grid in grids if grid is not None), None)]
        if isinstance(index, pd.DatetimeIndex) and np.diff(ticks).min() > 21 * day:
            moved[:0] = _on_months(ticks, day)
        for grid in moved:
            if grid is not None and (np.diff(grid) > 0).all():
                yield from_ticks(grid, index, on_wall)
