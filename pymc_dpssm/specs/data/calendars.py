"""Calendars: finding the coarsest one that holds some dates, and numbering its places.

Dates are handled as *ticks*, the whole numbers of an index's own unit since 1970.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_dpssm._types import Array

_CHANCE = 0.05  # above which an empty weekday or hour is put down to absent rows
_SHORTEST_NIGHT = 0.25  # of a day
_RARE = 0.25  # of the stamps at the fullest weekday or hour
_THURSDAY = 3  # the weekday of 1 January 1970
_WEEKDAYS = "1111100"
_MOST_DAYS = 6  # of each month, as in pentads
_LONGEST_ROTA = 12  # stamps in a cycle of any length
_FEWEST_FOR_ROTA = 9  # fewer stamps with absent rows fit one by chance
# One zone for each of the common rules by which the clocks change.
_ZONES = (
    "America/New_York",
    "Europe/Berlin",
    "Australia/Sydney",
    "Pacific/Auckland",
    "America/Santiago",
    "Asia/Jerusalem",
    "Africa/Cairo",
)


def ticks_per_day(index: pd.Index) -> int:
    """The length of a day in the unit of some dates or durations."""
    return int(np.timedelta64(1, "D") // np.timedelta64(1, index.unit))


def wall_ticks(index: pd.Index) -> Array:
    """The ticks that a clock on the wall shows at some dates."""
    return (index if getattr(index, "tz", None) is None else index.tz_localize(None)).asi8


def from_ticks(ticks: Array, like: pd.Index, on_wall: bool = False) -> pd.Index:
    """An index of the same kind as `like`.

    A wall time that the clocks skip moves forward, and one that they repeat is the earlier.
    """
    if isinstance(like, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(ticks, freq=like.freq, name=like.name)
    index = pd.Index(ticks.astype(f"{like.dtype.kind}8[{like.unit}]"), name=like.name)
    if getattr(like, "tz", None) is None:
        return index
    if not on_wall:
        return index.tz_localize("UTC").tz_convert(like.tz)
    earlier = np.ones(len(index), bool)
    return index.tz_localize(like.tz, ambiguous=earlier, nonexistent="shift_forward")


def keeps_one_offset(index: pd.Index) -> bool:
    """Whether dates have a zone such as UTC, whose clocks never change."""
    return getattr(index, "tz", None) is not None and index.tz.utcoffset(None) is not None


def _in_zone(index: pd.Index, zone: str | None) -> pd.Index:
    """Dates in another zone, if one is named. Those without a zone count as UTC."""
    if zone is None:
        return index
    return (index.tz_localize("UTC") if index.tz is None else index).tz_convert(zone)


def months_of(days: Array) -> Array:
    """The months of some days, both counted from 1970."""
    return days.astype("M8[D]").astype("M8[M]").astype(np.int64)


def first_days(months: Array) -> Array:
    """The first days of some months, both counted from 1970."""
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64)


class MonthRule(NamedTuple):
    """The days of each month that a calendar has, all at one time of day.

    `days` count from 0, and stop at the month's end. With a `weekmask` they count its weekdays
    alone, and -1 is the last of those.
    """

    days: tuple[int, ...]
    weekmask: str | None
    time_of_day: int
    day: int  # in ticks

    def ticks(self, numbers: Array) -> Array:
        """The ticks of the dates with these numbers, of which each month has `len(days)`."""
        months, which = np.divmod(numbers, len(self.days))
        first, last = first_days(months), first_days(months + 1) - 1
        if self.weekmask is None:
            days = np.minimum(first + np.array(self.days)[which], last)
        else:
            start, count, roll = first, np.array(self.days)[which], "forward"
            if self.days[0] < 0:
                start, count, roll = last, 0 * which, "backward"
            days = np.busday_offset(start.astype("M8[D]"), count, roll, self.weekmask)  # type: ignore[call-overload]
        return days.astype(np.int64) * self.day + self.time_of_day

    def numbers(self, ticks: Array) -> Array:
        """The numbers of dates that follow the rule."""
        firsts = months_of(ticks // self.day) * len(self.days)
        return firsts + sum(self.ticks(firsts + k) < ticks for k in range(len(self.days)))


class YearRule(NamedTuple):
    """Every day at one time of day, numbered as if each year had 366."""

    time_of_day: int
    day: int  # in ticks

    def ticks(self, numbers: Array) -> Array:
        """The ticks of the dates with these numbers."""
        years, days = np.divmod(numbers, 366)
        return (first_days(12 * years) + days) * self.day + self.time_of_day

    def numbers(self, ticks: Array) -> Array:
        """The numbers of dates at that time of day."""
        years = months_of(days := ticks // self.day) // 12
        return 366 * years + days - first_days(12 * years)


@dataclass(frozen=True, eq=False)
class Calendar:
    """A sequence of dates, its *places*, which are numbered from the first stamp of some data.

    It has every `stride`-th tick of those that lie at the `phases` of a `cycle`, such as the
    working hours of a week. Under a `rule` it counts the dates of that rule in place of ticks.
    """

    on_wall: bool  # whether it follows the wall clock, and not the time elapsed
    cycle: int = 1
    phases: Array | tuple[int] = (0,)
    rule: MonthRule | YearRule | None = None
    first: int = 0
    stride: int = 1
    zone: str | None = None  # whose wall clock it follows, if the dates are stored in another

    def places(self, index: pd.Index) -> Array:
        """The places of dates that the calendar holds."""
        ticks = wall_ticks(_in_zone(index, self.zone)) if self.on_wall else index.asi8
        turns, phases = np.divmod(self.rule.numbers(ticks) if self.rule else ticks, self.cycle)
        numbers = turns * len(self.phases) + np.searchsorted(self.phases, phases)
        return (numbers - self.first) // self.stride

    def dates(self, places: Array, like: pd.Index) -> pd.Index:
        """The dates at some places, as an index of the same kind as `like`."""
        turns, which = np.divmod(self.first + self.stride * places, len(self.phases))
        ticks = turns * self.cycle + np.asarray(self.phases)[which]
        ticks = self.rule.ticks(ticks) if self.rule else ticks
        dates = from_ticks(ticks, _in_zone(like[:0], self.zone), self.on_wall)
        return dates if self.zone is None else dates.tz_convert(like.tz)

    def thinned_to(self, index: pd.Index) -> "Calendar":
        """The calendar that starts at the first of some dates, with the longest stride."""
        places = self.places(index)
        return replace(self, first=int(places[0]), stride=int(np.gcd.reduce(np.diff(places))))


def _distinct(values: Array) -> Array:
    """The distinct values in their order. Without counts NumPy hashes them, which is far slower."""
    return np.unique(values, return_counts=True)[0]


def _has_strays(ticks: Array, cycle: int) -> bool:
    """Whether a phase of a cycle is rarely used, and lies between the steps of the usual ones.

    One extra stamp at 04:17 does not give every day of an hourly series a place at that time.
    """
    phases, counts = np.unique(ticks % cycle, return_counts=True)
    most = int(counts.max())
    usual = phases[counts > max(_RARE * most, 1 if most > 2 else 0)]
    return bool(((phases - usual[0]) % np.gcd.reduce(np.append(np.diff(usual), cycle))).any())


def likely_rules(days: Array, time_of_day: int, day: int) -> list[MonthRule]:
    """The rules of one day in each month that most of some days may follow, the plainest first."""
    of_month = days - first_days(months_of(days))
    usual, week, weekday = (
        int(np.bincount(counts).argmax())
        for counts in (of_month, np.minimum(of_month // 7, 3), (days + _THURSDAY) % 7)
    )
    mask = "".join("01"[k == weekday] for k in range(7))
    rules = (30, None), (usual, None), (0, _WEEKDAYS), (-1, _WEEKDAYS), (week, mask), (-1, mask)
    return [MonthRule((which,), weekmask, time_of_day, day) for which, weekmask in rules]


def _all_recur(counts: Array) -> bool:
    """Whether, of phases with these numbers of stamps, none is a stray."""
    return bool(counts.min() > max(1, _RARE * counts.max()))


def _month_rules(ticks: Array, day: int) -> tuple[list[MonthRule], list[MonthRule]]:
    """The rules by day of the month, and by weekday, that hold some dates."""
    days, times = np.divmod(ticks, day)
    if np.ptp(times) or len(days) > _MOST_DAYS * (np.ptp(months_of(days)) + 1):
        return [], []
    months = months_of(days)
    of_month, is_last = days - first_days(months), months_of(days + 1) > months
    rules = likely_rules(days, int(times[0]), day)
    by_day, by_weekday = rules[:4], rules[4:]
    by_day[1] = by_day[1]._replace(days=(int(of_month.max()),))  # the others are cut short
    # Several days, such as the 1st and the 15th.
    several, counts = np.unique(np.where(is_last, 30, of_month), return_counts=True)
    if 1 < len(several) <= _MOST_DAYS and _all_recur(counts):
        by_day.append(by_day[0]._replace(days=tuple(several.tolist())))
    # Several weeks, such as the first and the third Tuesday.
    several, counts = np.unique(of_month // 7, return_counts=True)
    if 1 < len(several) < 4 and several[-1] < 4 and _all_recur(counts - 1):
        by_weekday.append(by_weekday[0]._replace(days=tuple(several.tolist())))

    def holding(rules: list[MonthRule]) -> list[MonthRule]:
        return [rule for rule in rules if np.array_equal(rule.ticks(rule.numbers(ticks)), ticks)]

    # Two dates are too few to tell a rule on weekdays from a coincidence.
    return (holding(by_day), holding(by_weekday)) if len(days) > 2 else (holding(by_day[:2]), [])


def _is_pattern(ticks: Array, cycle: int, passes: int) -> bool:
    """Whether the phases of a cycle that have no stamp are closed, and not absent by chance.

    Each came round `passes` times. The chance of that follows from the share of absent rows.
    """
    turns, phases = np.divmod(ticks, cycle)
    seen, which = np.unique(phases, return_inverse=True)
    numbers = np.unique(turns, return_inverse=True)[1] * len(seen) + which
    absent = 1 - len(ticks) / (np.ptp(numbers) + 1)
    return passes >= 2 and len(seen) * absent**passes < _CHANCE


def _open_times(ticks: Array, day: int) -> Array | None:
    """The times of day that are open, or None if they follow no pattern."""
    times, n_days = _distinct(ticks % day), len(_distinct(ticks // day))
    step = int(np.gcd.reduce(np.diff(times))) if len(times) > 1 else day
    has_night = len(times) > 1 and day - np.ptp(times) - step >= _SHORTEST_NIGHT * day
    passes = min(np.ptp(ticks) // day, n_days - 1)
    # In a series that runs round the clock, an hour is soon absent on two days by chance.
    is_enough = passes > 2 or has_night or day % step
    if len(times) == 1 or (is_enough and _is_pattern(ticks, day, passes)):
        return times
    if day % step == 0 and n_days > 1 and np.ptp(times) // step < 2 * len(ticks):
        if has_night:  # which need come round only once
            return np.arange(times[0], times[-1] + 1, step)
        return np.arange(times[0] % step, day, step)
    return None


def _open_days(ticks: Array, day: int) -> Array:
    """Mark the days of the week (7,), from Thursday on, that are open."""
    days = _distinct(ticks // day)
    is_open = np.bincount(days % 7, minlength=7) > 0
    passes = (days[-1] - np.arange(7)) // 7 - (days[0] - 1 - np.arange(7)) // 7
    absent = 1 - len(days) / passes[is_open].sum()
    is_closed = ~is_open & (passes >= 2) & (7 * absent**passes < _CHANCE)
    weekend = np.array([5, 6]) - _THURSDAY
    is_closed[weekend] |= not is_open[weekend].any()  # which need come round only once
    return ~is_closed


def _weekly(ticks: Array, day: int) -> Iterator[Calendar]:
    """The calendars of open days and hours that hold some dates."""
    has_strays = _has_strays(ticks, day) or _has_strays(ticks // day, 7)
    if not has_strays and (times := _open_times(ticks, day)) is not None:
        phases = (np.flatnonzero(_open_days(ticks, day))[:, None] * day + times).ravel()
        yield Calendar(True, 7 * day, phases)
    # Hours that differ by weekday, such as a short Saturday. Whole days are dealt with above.
    week = 7 * day
    is_weekly = np.ptp(ticks % day) and _is_pattern(ticks, week, np.ptp(ticks) // week)
    if is_weekly and not _has_strays(ticks, week):
        yield Calendar(True, week, _distinct(ticks % week))


def _candidates(index: pd.Index) -> Iterator[Calendar]:
    """Calendars that hold some dates. Of two with as many places, the earlier is the likelier."""
    if not isinstance(index, pd.DatetimeIndex):
        yield Calendar(False)
        return
    ticks, day = wall_ticks(index), ticks_per_day(index)
    if (np.diff(ticks) <= 0).any():  # the clocks went back, and repeated a time
        yield Calendar(False)
        return
    by_day, by_weekday = _month_rules(ticks, day)
    yield from (Calendar(True, rule=rule) for rule in by_day)
    step = np.gcd.reduce(np.diff(ticks))
    if step % day:
        yield Calendar(False)
    if step > day // 24:  # shorter steps do not skip the hour that the clocks repeat
        yield Calendar(True)
    yield from (Calendar(True, rule=rule) for rule in by_weekday)
    # One that never closes adds nothing, and would skip the hour that the clocks repeat.
    n_phases = 7 * day // np.gcd(step, day)
    yield from (weekly for weekly in _weekly(ticks, day) if len(weekly.phases) < n_phases)


def _in_other_zones(index: pd.Index) -> Iterator[Calendar]:
    """The calendars of dates in UTC that keep to a local clock, as trading hours do."""
    if not isinstance(index, pd.DatetimeIndex) or not (index.tz is None or keeps_one_offset(index)):
        return
    day, stored = ticks_per_day(index), wall_ticks(index)
    counts = {cycle: len(_distinct(stored % cycle)) for cycle in (day, 7 * day)}
    for zone in _ZONES if counts[day] > 1 else ():
        ticks = wall_ticks(local := _in_zone(index, zone))
        if any(len(_distinct(ticks % cycle)) < count for cycle, count in counts.items()):
            yield from (replace(found, zone=zone) for found in _candidates(local) if found.on_wall)


def _rotas(index: pd.Index) -> Iterator[Calendar]:
    """The calendars that repeat some dates each year, or some gaps in turn, with few rows absent.

    Examples are school terms, every eighth day of the year, and months of 4, 4 and 5 weeks.
    """
    ticks, cycles = wall_ticks(index), []
    if isinstance(index, pd.PeriodIndex) or (np.diff(ticks) <= 0).any():
        return
    days, times = np.divmod(ticks, day := ticks_per_day(index))
    if isinstance(index, pd.DatetimeIndex) and not np.ptp(times):
        months = months_of(days)
        of_month = np.where(months_of(days + 1) > months, 30, days - first_days(months))
        rule = MonthRule(tuple(_distinct(of_month).tolist()), None, int(times[0]), day)
        cycles += [Calendar(True, 12 * len(rule.days), rule=rule)]
        cycles += [Calendar(True, 366, rule=YearRule(int(times[0]), day))]
    for count in range(2, min(_LONGEST_ROTA, len(ticks) // 3) + 1):
        lengths, counts = np.unique(ticks[count:] - ticks[:-count], return_counts=True)
        cycles += [Calendar(True, int(lengths[counts.argmax()]))] * int(counts.max() > count)
    for calendar in cycles:
        numbers = calendar.rule.numbers(ticks) if calendar.rule else ticks
        phases, counts = np.unique(numbers % calendar.cycle, return_counts=True)
        calendar = replace(calendar, phases=phases)
        is_full = len(ticks) > max(
            _FEWEST_FOR_ROTA - 1, (1 - _RARE) * np.ptp(calendar.places(index))
        )
        if is_full and _all_recur(counts):
            yield calendar


def coarsest_calendar(index: pd.Index) -> Calendar:
    """The calendar with the fewest places that holds two or more sorted, distinct dates.

    A rota must save a quarter of the places, so that a yearly holiday stays an empty one.
    """

    def last_place(calendar: Calendar) -> int:
        return calendar.places(index[-1:])[0]

    def coarsest(*calendars: Calendar) -> Calendar:
        thinned = (replace(found, first=0, stride=1).thinned_to(index) for found in calendars)
        return min(thinned, key=last_place)

    best = coarsest(*_candidates(index))
    if last_place(best) >= len(index):
        best = coarsest(best, *_in_other_zones(index))
    if len(index) <= (most := (1 - _RARE) * last_place(best)):
        rota = coarsest(best, *_rotas(index))
        best = rota if last_place(rota) < most else best
    return best
