"""Moving stamps that lie a little off their grid, as loggers write them, onto it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_dpssm._types import Array
from pymc_dpssm.specs.data.calendars import (
    first_days,
    from_ticks,
    likely_rules,
    months_of,
    ticks_per_day,
    wall_ticks,
)

_WIDEST = 0.25  # the range of the stamps' errors, in steps
_PUNCTUAL = 0.8  # the share of stamps that must be on time for the others to stray further
_FURTHEST = 0.45  # steps, by which they may then stray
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
    short = gaps[gaps < 1.5 * np.quantile(gaps, 0.25, method="lower")]
    typical = int(np.sort(short)[len(short) // 2])
    steps = lengths[np.abs(lengths / typical - 1) <= _WIDEST].tolist()
    if np.sum(gaps == typical) >= max(3, len(gaps) / 2):  # such as a fortnight
        steps.append(typical)
    if len(ticks) >= _FEWEST_FOR_ANY_STEP:
        single = gaps[np.abs(gaps / typical - 1) < 0.5].mean()
        mean = gaps.sum() / np.rint(gaps / single).sum()
        steps += [round(mean / unit) * unit for unit in lengths[lengths <= mean].tolist()]
    # Whole days are not moved to fractions of one.
    unit = 1 if (gaps % day).any() else day
    return [step for step in dict.fromkeys(steps) if step % unit == 0]


def _errors(ticks: Array, step: int) -> Array:
    """How far each stamp lies from a grid with this step that runs through the middle one."""
    errors = (ticks - ticks[0] + step // 2) % step - step // 2
    return (errors - np.sort(errors)[len(errors) // 2] + step // 2) % step - step // 2


def _on_grid(ticks: Array, step: int, day: int) -> Array | None:
    """The stamps on a grid with this step and a round origin, or None if they stray too far."""
    errors = usual = _errors(ticks, step)
    if np.ptp(errors) > _WIDEST * step:
        # Among punctual stamps, a holiday or a hiccup may move a few further.
        usual = errors[np.abs(errors) <= step / 100]
        if len(usual) < _PUNCTUAL * len(errors) or np.abs(errors).max() > _FURTHEST * step:
            return None
    grid = ticks - errors
    if np.mean(errors == 0) > 0.75:  # most stamps are on time, and they stay
        return grid
    lengths, spread = _round_lengths(day), np.ptp(usual)
    for unit in lengths[lengths <= min(step, day)].tolist():
        shift = (unit // 2 - int(grid[0])) % unit - unit // 2
        # Readings from 07:00 to 09:30 are not meant for noon, but any may stand for their date.
        reach = 5 * spread if unit == day else min(5 * spread, max(spread, step / 20))
        if abs(shift) <= reach and np.abs(usual - shift).max() <= _WIDEST * step:
            return grid + shift
    return grid


def _on_months(ticks: Array, day: int) -> Iterator[Array]:
    """The stamps at one time of day, and then on one day of each month, quarter or year."""
    daily = _on_grid(ticks, day, day)
    days, times = (ticks // day, 0 * ticks) if daily is None else np.divmod(daily, day)
    yield (dates := days * day + times)
    months, rules = months_of(days), likely_rules(days, int(times[0]), day)
    grids = [rule.ticks(months) for rule in rules]
    near = [grid for grid in grids if np.ptp(np.append(grid - dates, 0)) < 7 * day]
    # A rule on weekdays must hold for most stamps, since some one fits a few by chance.
    exact = [grid for grid in near if np.mean(grid == dates) >= _PUNCTUAL]
    yield from sorted(exact, key=lambda grid: np.sum(grid != dates))
    yield from (grid for grid in near if grid is grids[0] or grid is grids[1])
    # With 31 days for every month, the days may also stray into the next one.
    numbers = 31 * months + days - first_days(months)
    step = 31 * round(np.quantile(np.diff(numbers), 0.25, method="lower") / 31)
    if np.ptp(errors := _errors(numbers, step)) <= _WIDEST * step:
        months, of_month = np.divmod(numbers - errors, 31)
        yield rules[0]._replace(days=(int(of_month[0]),)).ticks(months)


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


def onto_places(members: list[pd.Index], grid: pd.Index) -> list[pd.Index]:
    """Some members' stamps, each moved to the nearest of a grid's, if only a few are off it."""
    if len(grid) < 3 or isinstance(grid, pd.PeriodIndex):
        return members
    grid, moved = grid.sort_values(), []
    reach = _FURTHEST * (grid[1:] - grid[:-1]).min()
    for stamps in members:
        nearest = grid[grid.get_indexer(stamps, "nearest")]
        near = nearest.where(abs(nearest - stamps) <= reach, stamps)
        moved.append(near if near.is_unique else stamps)
    on_time = np.concatenate([new == old for new, old in zip(moved, members, strict=True)])
    return moved if on_time.mean() >= _PUNCTUAL else members
