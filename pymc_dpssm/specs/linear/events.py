"""Holidays and other events, as a regression whose columns follow from a series' dates."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_dpssm._types import Like
from pymc_dpssm.specs.data.event_days import END, START, EventCalendar, EventColumns, row_span
from pymc_dpssm.specs.data.observed import SeriesTimes
from pymc_dpssm.specs.data.parameters import one_of
from pymc_dpssm.specs.linear.components import Regression
from pymc_dpssm.specs.linear.noises import NoiseLike
from pymc_dpssm.specs.linear.systems import LinearSystem

DATED = pd.DatetimeIndex | pd.PeriodIndex


class EventRegression(Regression):
    """The regression that `Events` becomes on a series' times."""

    default_name, has_indicators = "events", True

    def _noise_size_reason(self, default_selection: bool) -> str:
        return f"one for each of the effects {list(self.columns)}"


class Events(LinearSystem):
    """The effects of holidays and other events on their dates, and on the days around them.

    Each day of each event's window has one effect, which is a state labelled like
    `events[Christmas Day-1]`. If the series steps by more than a day, each event has one effect,
    which is shared among the rows that its window reaches. The series needs dates. A forecast
    finds the future events by itself.

    Parameters
    ----------
    events : calendar, mapping, table or list of dates
        - a calendar of the `holidays` package, which is extended to all years that are needed.
          Only its events that fall on an observation get an effect;
        - a mapping from each name to its dates, or a mapping or a Series from dates to names;
        - a table with the columns `holiday` and `ds`, and optionally `lower_window` and
          `upper_window`, as Prophet takes;
        - the dates of one event.

        List future dates too, since an event has no effect on any others.
    before, after : int or mapping, default 0
        The days before and after an event that have an effect. A mapping gives them by name, and
        leaves the other events none.
    noise : Gaussian, GaussianMixture, DPMixture or None
        As in `Regression`. None keeps the effects the same in all years.
    initial_mean, initial_cov, name
        As in `LinearSystem`: the effects' prior.
    stamp : {"start", "end"}, optional
        Whether a timestamp is the first or the last day of a row that has several. Periods and the
        starts and ends of months need none. Otherwise the default is "end", with a warning.

    See Also
    --------
    Regression : The effects of any other regressors.
    Seasonal : A pattern with a fixed period.

    References
    ----------
    Taylor, S. J. and Letham, B. (2018). Forecasting at scale. The American Statistician 72(1),
    37-45.

    Examples
    --------
    >>> sales = dp.Events({"sale": ["2023-11-24", "2024-11-29", "2025-11-28"]}, after=3)
    >>> import holidays  # doctest: +SKIP
    >>> days_off = dp.Events(holidays.US(), before={"Christmas Day": 2})  # doctest: +SKIP
    """

    default_name = "events"

    def __init__(
        self,
        events: Any,
        before: Any = 0,
        after: Any = 0,
        noise: NoiseLike = None,
        initial_mean: Like = None,
        initial_cov: Like = None,
        name: str | None = None,
        *,
        stamp: str | None = None,
    ) -> None:
        self.calendar = EventCalendar(events, before, after)
        self.stamp = None if stamp is None else one_of(stamp, "stamp", (START, END))
        self._of_regression = noise, initial_mean, initial_cov, name
        super().__init__(1, 0, None, name=name)  # its states are known once it has times

    def on(self, times: SeriesTimes) -> tuple[EventRegression, EventColumns]:
        """The regression on a series' times, and what makes its regressors at others."""
        index, name = times.layout.index, self.name or self.default_name
        if not isinstance(index, DATED):
            raise ValueError(
                f"The Events {name!r} need a StateSpace or a SwitchingStateSpace whose series has "
                "dates, in the index of `observed` or in `dims`. ParticleFilter and "
                "StateSpace.dist have none, so give them a Regression on indicators."
            )
        columns = EventColumns(self.calendar, row_span(index, self.stamp, times.is_irregular))
        first, last = columns.span.covered(index)
        self.calendar.check_windows(self.calendar.days_around(first.min(), last.max()))
        table = columns.all_at(index)
        if not self.calendar.listed:
            table = table.loc[:, table[np.array(times.needed(False))].any()]
        if table.empty:
            raise ValueError(
                f"No event of {name!r} falls on an observation from {index[0]} to {index[-1]}. "
                "Leave out the Events."
            )
        columns = columns._replace(columns=tuple(table.columns))
        return EventRegression(columns.at(index), *self._of_regression), columns
