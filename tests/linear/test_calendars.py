"""Dates in any order, type and state of repair give the results of the clean series."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_dpssm as dp
from pymc_dpssm.specs.data.observed import read_observed
from pymc_dpssm.specs.data.panel import read_panel
from pymc_dpssm.specs.data.time_index import continued
from tests.support.helpers import fixed_trace, logp_at

PARIS = "Europe/Paris"


def hours(start, keep, count=160, **options):
    every = pd.date_range(start, periods=10 * count, freq="h", **options)
    return every[keep(every)][:count]


def office(times):
    return (times.hour >= 8) & (times.hour < 16) & (times.day_of_week < 5)


def by(freq, **options):
    return lambda start: pd.date_range(start, periods=160, freq=freq, **options)


def monthly(day):
    return lambda start: pd.DatetimeIndex(
        [start.replace(month=1, day=day) + pd.DateOffset(months=k) for k in range(160)]
    )


# From a first day, 160 times.
CALENDARS = {
    **{
        freq: by(freq)
        for freq in [
            "7min",
            "h",
            "D",
            "B",
            "W-WED",
            "MS",
            "ME",
            "BME",
            "BMS",
            "SMS",
            "QS",
            "QE",
            "YS",
            "WOM-3FRI",
        ]
    },
    "six-day weeks": by(pd.offsets.CustomBusinessDay(weekmask="1111110")),
    "working hours": lambda start: hours(start, office),
    "zoned working hours": lambda start: hours(start, office, tz=PARIS),
    "short Saturdays": lambda start: hours(
        start, lambda t: office(t) | ((t.day_of_week == 5) & t.hour.isin([8, 9])), 300
    ),
    "the 15th": monthly(15),
    "the 30th": monthly(30),
    "zoned hours": by("h", tz=PARIS),
    "zoned days": by("D", tz=PARIS),
    "monthly periods": lambda start: pd.period_range(start, periods=160, freq="M"),
    "weekday periods": lambda start: by("B")(start).to_period("D"),
    "durations": lambda start: pd.timedelta_range(0, periods=160, freq="90s"),
}


def with_offsets(index):
    fixed = [t.replace(tzinfo=datetime.timezone(t.utcoffset())) for t in index.to_pydatetime()]
    return pd.Index(fixed, dtype=object)


def as_arrow(y):
    return y.set_axis(pd.Index(pd.arrays.ArrowExtensionArray(pa.array(y.index))))


def as_table(y):
    return pd.DataFrame({"value": y.to_numpy(), "when": y.index})


# Those after the third need time stamps.
TYPES = {
    "series": lambda y: y,
    "table": as_table,
    "xarray": lambda y: xr.DataArray(y.to_numpy(), {"time": y.index}, "time"),
    "arrow": as_arrow,
    "polars": lambda y: pl.from_pandas(as_table(y)),
    "objects": lambda y: y.set_axis(y.index.astype(object)),
    "text": lambda y: as_table(y).astype({"when": str if y.index.tz is None else y.index.dtype}),
}


def logp_and_times(observed, steps=20):
    with pm.Model() as model:
        dp.StateSpace("y", dp.Level(dp.Gaussian(1)), dp.Gaussian(1), observed=observed)
        future = dp.forecast(fixed_trace(model), "y", steps)
    return logp_at(model, {}), future.indexes["time"]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from(sorted(CALENDARS)),
    st.dates(datetime.date(1990, 1, 1), datetime.date(2030, 1, 1)),
    st.sets(st.integers(1, 138), max_size=12),
    st.sampled_from(list(TYPES)),
    st.integers(0, 2**32),
)
def test_shuffled_thinned_and_retyped_data_have_the_same_logp_and_forecast_times(
    calendar, start, absent, kind, seed
):
    index, rng = CALENDARS[calendar](pd.Timestamp(start)), np.random.default_rng(seed)
    if not isinstance(index, pd.DatetimeIndex):
        kind = list(TYPES)[list(TYPES).index(kind) % 3]
    clean = pd.Series(rng.normal(size=len(index) - 20).cumsum(), index[:-20])
    clean.iloc[list(absent)] = np.nan
    logp, times = logp_and_times(TYPES[kind](clean.dropna().sample(frac=1, random_state=rng)))
    assert logp == logp_and_times(clean.to_numpy())[0]
    assert list(times) == list(index[-20:])


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("start", ["2021-03-24", "2021-10-27"])
def test_each_calendar_is_found_and_continued(calendar, start):
    index = CALENDARS[calendar](pd.Timestamp(start))
    data = read_observed(pd.Series(1.0, index[:-30].delete([5, 6, 30])[::-1]))
    assert data.index.equals(index[:-30])
    assert np.flatnonzero(np.isnan(data.values)).tolist() == [5, 6, 30]
    assert continued(data.index, len(index)).equals(index)


@pytest.mark.parametrize(
    "calendar", ["7min", "h", "D", "B", "MS", "working hours", "zoned days", "durations"]
)
@pytest.mark.parametrize("errors", [(-3, 4), (0, 9)])
def test_stamps_a_little_off_are_moved_to_their_grid(calendar, errors):
    index = CALENDARS[calendar](pd.Timestamp("2021-03-01"))
    seconds = pd.to_timedelta(np.random.default_rng(0).uniform(*errors, 160), "s")
    data = read_observed(pd.Series(np.arange(160.0), index + seconds).drop((index + seconds)[[7]]))
    assert list(data.index) == list(index)
    np.testing.assert_array_equal(data.values[:9, 0], [0, 1, 2, 3, 4, 5, 6, np.nan, 8])


@pytest.mark.parametrize("retype", [with_offsets, lambda index: index.astype(str)])
@pytest.mark.parametrize("calendar", ["zoned hours", "zoned days", "zoned working hours"])
def test_stamps_with_two_offsets_keep_their_calendar(calendar, retype):
    index = CALENDARS[calendar](pd.Timestamp("2021-10-27"))
    found = read_observed(pd.Series(1.0, retype(index.delete(3)[::-1]))).index
    expected = index.tz_convert("UTC") if calendar == "zoned hours" else index.tz_localize(None)
    assert list(found) == list(expected)


DAYS = pd.date_range("2020", periods=400)
SPRING = pd.date_range("2021-03-27", periods=72, freq="h")


@pytest.mark.parametrize(
    ("stamps", "places"),
    [
        (DAYS[:10].delete(3), DAYS[:10]),  # one Saturday makes no six-day week
        (DAYS.delete(range(50, 350)), DAYS),
        (SPRING.delete(26), SPRING),
        (hours("2021-01-04", office, 16), hours("2021-01-04", office, 16)),
        (DAYS[:20].strftime("%d/%m/%Y"), DAYS[:20]),
        (pd.Index(pd.arrays.ArrowExtensionArray(pa.array(DAYS[9::-1].date))), DAYS[:10]),
        (DAYS[:70:7].delete(4).append(DAYS[[29]]), DAYS[:70:7]),
    ],
)
def test_the_calendar_is_the_one_that_a_reader_would_see(stamps, places):
    assert list(read_observed(pd.Series(1.0, stamps)).index) == list(places)


def moved(index, **shifts):
    """Dates of which a few, given as at7="1D", are early or late."""
    offsets = [shifts.get(f"at{k}", "0s") for k in range(len(index))]
    return index + pd.to_timedelta(offsets)


FRIDAYS, HOURS = by("W-FRI")("2020")[:40], by("h")("2020")
SHOP = CALENDARS["short Saturdays"]("2021")
SHOP += pd.to_timedelta(30 * (SHOP.day_of_week == 5), "min")  # which open at half past
MONTHS, YEARS = by("MS")("2020")[:40], by("YS-JUL")("2000")[:12]


@pytest.mark.parametrize(
    ("index", "damage"),
    [
        (FRIDAYS, lambda i: moved(i, at14="-2D")),
        (FRIDAYS, lambda i: moved(i, at0="-3D", at14="-1D", at30="3D")),
        (by("14D")("2020")[:9], lambda i: moved(i, at3="-1D")),
        (HOURS, lambda i: moved(i, at50="20min")),
        (SHOP, lambda i: i[::-1]),
        (HOURS[:53], lambda i: i.delete([5, 6, 30])),
        (by("2B")("2020"), lambda i: i.delete(9)),
        (by("SMS")("2020")[:7], lambda i: i[[0, 1, 2, 3]]),
        (by("BME")("2020")[:31], lambda i: moved(i, at16="-3D")),
        (by("WOM-3FRI")("2020")[:30], lambda i: moved(i, at3="-1D")),
        (MONTHS, lambda i: i.map(pd.offsets.BDay().rollback)),
        (YEARS, lambda i: moved(i, at0="-20D", at2="9D", at3="30D", at7="-11D", at8="15D")),
        (by("D")("2020-01-01 08:00"), lambda i: i + pd.to_timedelta(i.day * 5 - 60, "min")),
        (MONTHS, lambda i: i.strftime("%b %Y")[::-1]),
        (DAYS[:20], lambda i: i.strftime("%d-%b-%Y")[::-1]),
        (DAYS[:20], lambda i: i.strftime("%Y.%m.%d")[::-1]),
        (by("h")("2020-01-13"), lambda i: i.strftime("%m/%d/%Y %I:%M %p")[::-1]),
        (HOURS.tz_localize("UTC"), lambda i: i.strftime("%Y-%m-%d %H:%M:%S UTC")[::-1]),
        (pd.period_range("2020", periods=12, freq="Q"), lambda i: i.astype(str).delete(2)[::-1]),
    ],
)
def test_odd_stamps_do_not_change_the_calendar_or_its_continuation(index, damage):
    found = read_observed(pd.Series(1.0, damage(index[:-3]))).index
    assert list(found) == list(index[:-3])
    assert list(continued(found, len(index))) == list(index)


@pytest.mark.parametrize(
    ("index", "extra"),
    [(pd.date_range("2020", periods=400, freq="h"), "17min"), (FRIDAYS, "3D"), (MONTHS, "14D")],
)
def test_one_extra_stamp_does_not_add_a_place_to_every_cycle(index, extra):
    with pytest.raises(ValueError, match="irregular"):
        read_observed(pd.Series(1.0, index.insert(9, index[8] + pd.Timedelta(extra))))


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.date_range("2020-10-30", periods=4, freq=pd.DateOffset(months=1)), "2021-03-30"),
        (pd.to_datetime(["2020-07-15", "2020-08-15", "2020-09-15"]), "2020-11-15"),
        (hours("2021-01-04", office, 40), "2021-01-11 09:00"),
        (pd.date_range("2021-03-20 02:30", periods=8, tz=PARIS), "2021-03-29 02:30+02:00"),
        (pd.date_range("2021-10-23 02:30", periods=8, tz=PARIS), "2021-11-01 02:30+01:00"),
    ],
)
def test_the_second_time_of_a_forecast(index, following):
    assert logp_and_times(pd.Series(1.0, index), 2)[1][1] == pd.Timestamp(following)


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (DAYS[[0, 1, 2, 2, 5, 5]], "duplicated.* 2020-01-03.*groupby"),
        (SPRING.insert(26, SPRING[26]), "2021-03-28 02:00.*tz_localize"),
        (DAYS[:9].strftime("%d/%m/%Y"), "'02/01/2020', which may be 2 January or 1 February"),
        (DAYS[[0, 14, 45, 47, 90, 151, 170, 260]], "irregular: with 2020-02-15.*`time_unit`"),
        (DAYS[:3].insert(1, pd.NaT), "missing time at position 1"),
    ],
)
def test_a_refusal_names_the_first_offending_stamp(stamps, message):
    for data in (pd.Series(1.0, stamps), as_table(pd.Series(1.0, stamps))):
        with pytest.raises(ValueError, match=f"`observed`.*{message}"):
            read_observed(data)


@pytest.mark.parametrize("calendar", ["monthly periods", "zoned hours"])
def test_results_keep_their_labels_and_can_be_saved(calendar, tmp_path):
    index = CALENDARS[calendar](pd.Timestamp("2021-10-31"))[:6]
    y, level, noise = pd.Series(np.arange(6.0), index), dp.Level(dp.Gaussian(1)), dp.Gaussian(1)
    with pm.Model() as model:
        dp.StateSpace("y", level, noise, observed=y)
        smoothed = dp.smooth(trace := fixed_trace(model), "y")
        results = [smoothed, dp.sample_states(trace, "y"), dp.forecast(trace, "y", 5, origin=0)]
    results += [smoothed.signal_mean * 2, dp.ParticleFilter(level, noise, 5).run(y)]
    stored = index.to_timestamp() if calendar == "monthly periods" else index.tz_convert(None)
    for result in results:
        result.to_netcdf(tmp_path / "all.nc")
        assert list(xr.load_dataset(tmp_path / "all.nc").indexes["time"][-5:]) == list(stored[1:])
        assert result.indexes["time"][-5:].equals(index[1:])
        result.sel(time=index[2]).to_netcdf(tmp_path / "one.nc")
        assert xr.load_dataset(tmp_path / "one.nc").time == stored[2].to_datetime64()


EVERY_DAY, EVERY_MONTH = pd.date_range("2019", "2025"), by("MS")("2000")
DAY_NUMBERS, TUESDAYS = np.arange(len(EVERY_DAY)), by("W-TUE")("2020")
ODD_GRIDS = {
    "four days a month": EVERY_DAY[EVERY_DAY.day.isin([1, 8, 15, 22])][:60],
    "pentads": EVERY_DAY[EVERY_DAY.day.isin([1, 6, 11, 16, 21, 26])][:60],
    "two Tuesdays": TUESDAYS[((TUESDAYS.day - 1) // 7).isin([0, 2])],
    "every eighth day of the year": EVERY_DAY[EVERY_DAY.day_of_year % 8 == 1],
    "terms": EVERY_MONTH[EVERY_MONTH.month.isin([1, 4, 9])],
    "summers": EVERY_DAY[EVERY_DAY.month.isin([6, 7, 8])][:-88],
    "months of 4, 4 and 5 weeks": EVERY_DAY[np.isin(DAY_NUMBERS % 91, [0, 28, 56])],
    "two days in nine": EVERY_DAY[DAY_NUMBERS % 9 < 2],
    "four on, four off": EVERY_DAY[DAY_NUMBERS % 8 < 4],
}


@pytest.mark.parametrize("absent", [[], [5, 6, 20]])
@pytest.mark.parametrize("grid", ODD_GRIDS)
def test_odd_but_regular_grids_are_found_and_continued(grid, absent):
    index = ODD_GRIDS[grid]
    found = read_observed(pd.Series(1.0, index[:-6].delete(absent)[::-1])).index
    assert list(continued(found, len(index))) == list(index)


def test_a_yearly_holiday_stays_an_empty_place():
    is_open = (EVERY_DAY.month < 12) | (EVERY_DAY.day != 25)
    assert read_observed(pd.Series(1.0, EVERY_DAY[is_open])).index.equals(EVERY_DAY)


def test_random_times_have_no_calendar():
    rng = np.random.default_rng(0)
    for count in np.repeat([8, 20, 100], 10):
        with pytest.raises(ValueError, match="irregular"):
            read_observed(pd.Series(1.0, EVERY_DAY[rng.choice(2000, count, replace=False)]))


@pytest.mark.parametrize("stored", ["UTC", None])
@pytest.mark.parametrize("zone", ["America/Chicago", "Europe/London", "Australia/Sydney"])
@pytest.mark.parametrize("is_open", [office, lambda t: (t.hour == 0) & (t.day_of_week < 5)])
def test_local_hours_stored_in_utc_keep_their_calendar(zone, stored, is_open):
    every = pd.date_range("2021-02-15", "2021-12-01", freq="h", tz=zone)
    index = every[is_open(every)].tz_convert(stored)
    y = pd.Series(1.0, index[: len(index) // 3].delete([5, 6, 30]))
    assert list(continued(read_observed(y[::-1]).index, len(index))) == list(index)
    tracker = dp.ParticleFilter(dp.Level(dp.Gaussian(1)), dp.Gaussian(1), 2)
    for rows in np.array_split(np.arange(len(y)), 4):
        tracker.run(y.iloc[rows])
    assert tracker.steps == len(index) // 3


@pytest.mark.parametrize(("freq", "late"), [("h", "1s"), ("h", "20min"), ("W", "3D"), ("MS", "1D")])
def test_a_panel_moves_one_late_stamp(freq, late):
    index = by(freq)("2020")[:30]
    a, b = pd.Series(1.0, index), pd.Series(np.arange(30.0), moved(index, at9=late))
    for data in ({"a": a, "b": b}, {"a": a, "b": b[9:10]}, pd.DataFrame({"a": a, "b": b})):
        panel = dp.Panel(data)
        assert list(panel.index) == list(index)
        padded = (packed := read_panel(panel)).panel_index.padded(packed.values)
        assert padded[1, 9, 0] == 9


def test_one_stamp_that_shortens_every_step_is_named():
    y = pd.Series(1.0, moved(HOURS, at9="30min"))
    for read in (read_observed, lambda y: dp.Panel([y, y[20:]])):
        with pytest.warns(UserWarning, match="2020-01-01 09:30:00 between .* takes 2 steps"):
            read(y)


@pytest.mark.parametrize("calendar", ["six-day weeks", "working hours"])
def test_a_long_table_gets_the_calendar_of_one_series(calendar):
    index = CALENDARS[calendar](pd.Timestamp("2021-01-04"))
    table = as_table(pd.Series(1.0, index.delete(9)))
    long = pd.concat([table.assign(shop="a"), table[5:].assign(shop="b")])
    for data in (long, {"a": table, "b": table[5:]}):
        assert list(dp.Panel(data, "shop").index) == list(index)


def test_members_may_differ_in_zone_and_settle_each_other_s_dates():
    y = pd.Series(1.0, HOURS.tz_localize("UTC"))
    assert dp.Panel([y, y.tz_convert(PARIS)]).index.equals(y.index)
    rows = [("a", "12/02/2020"), ("a", "13/02/2020"), ("b", "11/02/2020"), ("b", "12/02/2020")]
    long = pd.Series(1.0, pd.MultiIndex.from_tuples(rows, names=["shop", "day"]))
    assert list(dp.Panel(long, "shop").index) == list(pd.date_range("2020-02-11", periods=3))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["2020-01-01", "2020-02-30", "2020-01-03"], "'2020-02-30', which does not read as a date"),
        (["2020-01-01", "2020-01-02", "Total"], "'Total', which does not read as a date"),
        (["1/2/20", "1/3/20", "1/4/20"], "'1/2/20', which .*`format`"),
        (["north", "south", "north"], "'north'. Drop it.*dp.Panel"),
        (["1", "n/a", "3"], "'n/a'.*to_numeric"),
    ],
)
def test_a_column_of_text_is_named_with_its_fault(column, message):
    with pytest.raises(TypeError, match=f"`observed`.* column 'c' holds text such as {message}"):
        read_observed(pd.DataFrame({"c": column, "y": 1.0}))


@pytest.mark.parametrize(
    "labels", [["2020-01-02", "2020-01-01", "Total"], ["20200102", "20200101"], ["2020-W02"]]
)
def test_dates_that_stay_text_give_a_warning(labels):
    with pytest.warns(UserWarning, match=f"text such as '{labels[0]}'"):
        read_observed(pd.Series(1.0, labels))


@pytest.mark.parametrize(
    ("step", "is_open"),
    [("D", lambda t: t.day_of_week < 6), ("h", lambda t: (t.hour >= 8) & (t.hour < 14))],
)
def test_separate_members_keep_the_axis_that_the_release_gave_them(step, is_open):
    axis = pd.date_range("2024-01-01 08:00", periods=76, freq=step)
    y = pd.Series(1.0, axis[is_open(axis)])
    panel = dp.Panel({"a": y, "b": y[3:]})
    assert panel.index.equals(axis[: axis.get_loc(y.index[-1]) + 1])
