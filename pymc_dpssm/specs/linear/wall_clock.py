"""Seasons that follow the wall clock, where a series steps by the time elapsed.

The states move on by one step each time. Once the clocks have moved by k steps, the signal reads
the pattern k steps ahead: the season's design Z becomes Z A^k, where A is its transition.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dpssm._types import Array
from pymc_dpssm.specs.data.calendars import keeps_one_offset
from pymc_dpssm.specs.data.observed import SeriesTimes
from pymc_dpssm.specs.data.user_warnings import warn_user
from pymc_dpssm.specs.linear.periodic import Seasonal

_DAY, _LONGEST_HABIT = pd.Timedelta("1D"), 28  # in days


class ClockSeason(NamedTuple):
    """A season that follows the wall clock, and its place in the model."""

    name: str
    regime: int
    start: int  # its first state
    transition: Array  # (n, n)
    design: Array  # (n,)
    angles: Array | None  # of its sinusoids, if it can be read between two steps

    def design_at(self, shift: float) -> Array:
        """The design (n,) that reads the pattern `shift` steps ahead."""
        if self.angles is not None:
            return np.column_stack([f(self.angles * shift) for f in (np.cos, np.sin)]).ravel()
        if not shift.is_integer():
            raise ValueError(
                f"{self.name!r} has `wall_clock=True`, but the clocks move by {shift:g} steps. "
                "Give it `harmonics`, fewer than half its `period`, so that it has a value between "
                "two steps."
            )
        return self.design @ np.linalg.matrix_power(self.transition, int(shift))


def _utc_offsets(index: pd.Index) -> pd.Index:
    return index.tz_localize(None) - index.tz_convert(None)


def elapsed_step(index: pd.Index, unit: Any) -> pd.Timedelta | None:
    """The length of one step of zoned times, unless they keep to the wall clock themselves."""
    if getattr(index, "tz", None) is None:
        return None
    if unit is not None:
        return unit
    steps = (index[1:] - index[:-1]).unique()
    return steps[0] if len(steps) == 1 and steps[0] < _DAY else None


class WallClock(NamedTuple):
    """How far the clocks have moved at a series' times, and the seasons that this concerns."""

    step: pd.Timedelta
    first: pd.Timestamp  # at which they count as unmoved
    following: tuple[ClockSeason, ...]
    slipping: tuple[str, ...]  # the seasons of days or weeks whose `wall_clock` was not given
    shifts: Array  # (N,) at the packed times, in steps

    def shifts_at(self, index: pd.Index) -> Array:
        """How many steps the clocks have moved at some times; none at times without a zone."""
        if getattr(index, "tz", None) is None:
            return np.zeros(len(index))
        return np.array((_utc_offsets(index) - self.first.utcoffset()) / self.step, np.float64)

    def warn_of_slipping(self, index: pd.Index) -> None:
        """Warn if the clocks have moved at some times, and a season has not been told."""
        if self.slipping and (shifts := self.shifts_at(index)).any():
            warn_user(
                f"The clocks have changed by {index[np.argmax(shifts != 0)]}, and the season "
                f"{self.slipping[0]!r} counts the time elapsed, so it slips against local time. "
                "Give the Seasonal `wall_clock=True` if it follows people's habits, or "
                "`wall_clock=False` if it follows the sun."
            )

    def shifted(self, design: Any, member: Array, regimes: int, n: int) -> Any:
        """The kernels' `design` over n states, array or tensor, with an entry for each time."""
        if not (self.following and self.shifts.any()):
            return design
        # Each member's pattern starts from the local time of its own first row.
        at_start = self.shifts[np.searchsorted(member, member)] if len(member) else self.shifts[0]
        shifts, which = np.unique(self.shifts - at_start, return_inverse=True)
        changes = np.zeros((len(shifts), regimes, n))
        for season in self.following:
            states = slice(season.start, season.start + len(season.design))
            changes[:, season.regime, states] = [
                season.design_at(shift) - season.design for shift in shifts.tolist()
            ]
        entries, times = design.shape[0] // regimes, np.arange(len(which))
        rows = times * (entries >= len(times))
        if len(member):
            rows = rows + member * (entries > 1) * (entries < len(times))
        rows = (rows[:, None] * regimes + np.arange(regimes)).ravel()
        return design[rows] + changes[which].reshape(-1, 1, n)


def _clock_season(part: Seasonal, name: str, regime: int, start: int) -> ClockSeason:
    transition, angles = part.transition.typical[0], None
    if part.has_sinusoids and part.size % 2 == 0:
        angles = np.arctan2(transition.diagonal(1)[::2], transition.diagonal()[::2])
    return ClockSeason(name, regime, start, transition, part.design.typical[0, 0], angles)


def _is_habit(period: float, step: pd.Timedelta) -> bool:
    """Whether a season lasts some whole days or weeks."""
    days = period * (step / _DAY)
    return abs(days - round(days)) < 1e-6 and 1 <= round(days) <= _LONGEST_HABIT


def _is_untold(part: Any) -> bool:
    """Whether a component is a season of known period whose `wall_clock` was not given."""
    is_season = isinstance(part, Seasonal) and part.wall_clock is None
    return is_season and part.transition.parameter.is_constant


def untold_seasons(parts: Sequence[Any]) -> dict[str, float]:
    """By name, the periods of the seasons that may slip against local time."""
    return {p.name or p.default_name: p.typical_period for p in filter(_is_untold, parts)}


def warn_of_slipping_stream(seasons: dict[str, float], time: pd.Index) -> None:
    """Warn if the clocks change among a stream's times, and one of its `untold_seasons` slips."""
    if (step := elapsed_step(time, None)) is None:
        return
    has_moved = _utc_offsets(time) != time[0].utcoffset()
    names = [name for name, period in seasons.items() if _is_habit(period, step)]
    if names and has_moved.any():
        warn_user(
            f"The clocks have changed by {time[np.argmax(has_moved)]}, and the season {names[0]!r} "
            "counts the time elapsed, so it slips against local time. If it follows people's "
            "habits, give local times without a zone, and leave out the repeated hour. If it "
            "follows the sun, give the Seasonal `wall_clock=False`."
        )


def on_wall_clock(
    components: Sequence[tuple[Any, str, int, int]], times: SeriesTimes, unit: Any
) -> WallClock | None:
    """The clock of a series, if it matters to a season.

    Each component comes with its name, its regime and its first state.
    """
    index = times.layout.index
    seasons = [entry for entry in components if isinstance(entry[0], Seasonal)]
    following = tuple(_clock_season(*entry) for entry in seasons if entry[0].wall_clock)
    if following and not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        raise ValueError(
            f"{following[0].name!r} has `wall_clock=True`, which needs a StateSpace or a "
            "SwitchingStateSpace whose series has dates."
        )
    if following and keeps_one_offset(index):
        warn_user(
            f"{following[0].name!r} has `wall_clock=True`, but the times are in {index.tz}, whose "
            "clocks never change. Stamps with two offsets are read as UTC too. Name the local zone "
            "with .tz_convert()."
        )
    if not seasons or (step := elapsed_step(index, unit)) is None:
        return None
    slipping = tuple(
        name
        for part, name, *_ in seasons
        if _is_untold(part) and _is_habit(part.typical_period, step)
    )
    if not (following or slipping):
        return None
    clock = WallClock(step, index[0], following, slipping, np.zeros(0))
    clock.warn_of_slipping(index)
    shifts = clock.shifts_at(index)[times.panel_index.with_length(len(index)).time]
    for season in following:  # so that a refusal comes before the model is touched
        for shift in np.unique(shifts).tolist():
            season.design_at(shift)
    return clock._replace(shifts=shifts)
