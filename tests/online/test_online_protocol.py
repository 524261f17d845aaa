"""`update`, `run`, `save` and `load` agree, and a failure changes nothing."""

import json
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_dpssm as dp
from pymc_dpssm.online.base import protocol
from tests.support.paths import RELEASED

Y = np.repeat([0.0, 6, 1, -9, 20], 14) + np.random.default_rng(0).normal(size=70)
Y[[5, 33]] = np.nan
BASE = dp.NormalInverseWishart(0, 0.05, 3, 1)
EVIDENCE = {"ParticleFilter": -69.733088, "SequentialMixture": -64.591146}


def new_tracker(**options):
    errors = dp.GaussianMixture("errors", [0.95, 0.05], 0, [1, 30])
    return dp.ParticleFilter(
        dp.Level(dp.DPMixture("e", p_active=0.3)), errors, 30, random_seed=1, **options
    )


FILTERS = {
    "filter": new_tracker,
    "smoother": lambda: new_tracker(lag=4),
    "paper's switching": lambda: new_tracker(proposal="prior", P=[[0.9, 0.1], [0.2, 0.8]]),
    **{
        method: lambda method=method: dp.SequentialMixture(
            3, BASE, 30, method, 1, keep_allocations=True
        )
        for method in ("smc", "sqmc", "optimal")
    },
}
for_each_filter = pytest.mark.parametrize("name", FILTERS)


@for_each_filter
def test_run_update_and_resuming_agree_exactly(name, tmp_path, monkeypatch):
    whole, single, resumed = (FILTERS[name]() for _ in range(3))
    monkeypatch.setattr(protocol, "_CHUNK", 17)
    result, updates = whole.run(Y), [single.update(value) for value in Y]
    resumed.save(tmp_path / "empty")
    resumed = type(resumed).load(tmp_path / "empty")
    resumed.run(Y[:29])
    resumed.to_idata(5)
    resumed.save(tmp_path / "half")
    resumed = FILTERS[name]()
    resumed.load(tmp_path / "half")
    xr.testing.assert_identical(resumed.run(Y[29:]), result.isel(time=slice(29, None)))
    assert whole.log_evidence == single.log_evidence == resumed.log_evidence
    for key in updates[0]:
        found = np.array([update[key] for update in updates])
        if key.startswith("lagged_"):
            assert np.isnan(found[:4]).all()
            np.testing.assert_array_equal(found[4:], result[key.removeprefix("lagged_")][:-4])
        else:
            np.testing.assert_array_equal(found, result.get(f"filtered_{key}", result[key]))
    assert sorted(os.listdir(tmp_path)) == ["empty", "half"]


@for_each_filter
def test_a_rejected_observation_changes_nothing(name):
    calm, troubled = FILTERS[name](), FILTERS[name]()
    for online_filter in (calm, troubled):
        online_filter.run(Y[:23])
    for bad, message in [
        (np.inf, "infinite"),
        ("a", "text"),
        ([1, 2], "shape"),
        (1e200, "density is zero"),
    ]:
        with pytest.raises((ValueError, TypeError), match=f"`y`.*{message}"):
            troubled.update(bad)
    with pytest.raises(ValueError, match=r"`ys` .* at position 30"):
        troubled.run([*Y[:30], 1e200])
    xr.testing.assert_identical(troubled.run(Y[23:]), calm.run(Y[23:]))
    assert troubled.log_evidence == calm.log_evidence


def test_a_missing_observation_only_predicts():
    tracker = dp.ParticleFilter(dp.Level(dp.Gaussian(2.0), 1, 3), dp.Gaussian(1), particles=2)
    for count, missing in enumerate([np.nan, None, pd.NA], 1):
        estimate = tracker.update(missing)
        assert (estimate.state_mean.item(), estimate.state_cov.item()) == pytest.approx(
            (1, 3 + 4 * count)
        )
    assert tracker.log_evidence == 0


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2021-03-01", periods=70, tz="Europe/Berlin"),
        pd.period_range("2001-01", periods=70, freq="M"),
    ],
    ids=["zoned", "periods"],
)
def test_dates_carry_through_and_must_follow_on(index, tmp_path):
    series, tracker = pd.Series(Y, index), new_tracker()
    assert tracker.run(series[:40]).indexes["time"].equals(index[:40])
    tracker.save(tmp_path / "checkpoint")
    tracker = dp.ParticleFilter.load(tmp_path / "checkpoint")
    with pytest.raises(ValueError, match="`ys` must go on from"):
        tracker.run(series[39:])
    assert tracker.run(series[42:][::-1]).indexes["time"].equals(index[40:])
    (whole := new_tracker()).run(series.mask(series.index.isin(index[40:42])))
    assert tracker.log_evidence == whole.log_evidence


def test_columns_are_matched_by_name():
    frame = pd.DataFrame({"a": Y[:9], "b": -(Y[:9] ** 2)})
    first, second = (dp.SequentialMixture(1, BASE, 10, random_seed=0) for _ in range(2))
    first.run(frame)
    second.run(frame[:4])
    second.run(frame[4:8][["b", "a"]])
    second.update(frame.loc[8, ["b", "a"]])
    assert first.log_evidence == second.log_evidence
    assert (
        first.density(frame[["b", "a"]][:3], draws=1) == first.density(frame[:3], draws=1)
    ).all()
    with pytest.raises(ValueError, match=r"labels \['b', 'c'\], but earlier"):
        first.update(pd.Series({"b": 1, "c": 2}))


def test_a_calendar_with_holidays_can_be_fed_day_by_day():
    days = pd.bdate_range("2024-01-01", periods=9, freq="C", holidays=["2024-01-09"])
    series, tracker = pd.Series(Y[:9], days), new_tracker()
    for day in range(9):
        tracker.run(series[day : day + 1])
    assert tracker.steps == 9


def test_damaged_and_foreign_files_are_refused(tmp_path):
    (tracker := new_tracker()).run(Y[:10])
    tracker.save(path := tmp_path / "checkpoint")
    good = path.read_bytes()
    flipped = good[:5000] + bytes(255 - byte for byte in good[5000:5200]) + good[5200:]
    for contents in (b"", b"level,slope", good[: len(good) // 2], flipped):
        path.write_bytes(contents)
        with pytest.raises(ValueError, match="damaged or is another kind of file"):
            tracker.load(path)
    np.savez(tmp_path / "other.npz", header=np.array([print], object))
    with pytest.raises(ValueError, match="another kind of file"):
        tracker.load(tmp_path / "other.npz")
    path.write_bytes(good)
    with pytest.raises(ValueError, match="holds a ParticleFilter"):
        dp.SequentialMixture.load(path)
    header = json.loads(np.load(path)["header"].tobytes()) | {"format": 99}
    np.savez(tmp_path / "new.npz", header=np.frombuffer(json.dumps(header).encode(), np.uint8))
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        tracker.load(tmp_path / "new.npz")
    assert tracker.steps == 10


def test_a_failed_save_keeps_the_old_checkpoint(tmp_path, monkeypatch):
    (tracker := new_tracker()).save(path := tmp_path / "checkpoint")
    tracker.update(1.0)

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        tracker.save(path)
    assert os.listdir(tmp_path) == ["checkpoint"]
    assert dp.ParticleFilter.load(path).steps == 0


@pytest.mark.parametrize("kind", [dp.ParticleFilter, dp.SequentialMixture])
def test_format_1_checkpoints_keep_opening(kind):
    """They were saved after `FILTERS["smoother"]` and `FILTERS["sqmc"]` had run on Y[:29]."""
    online_filter = kind.load(RELEASED / f"{kind.__name__}_1.npz")
    assert (online_filter.steps, online_filter.log_evidence) == (
        29,
        pytest.approx(EVIDENCE[kind.__name__]),
    )
    assert np.isfinite(online_filter.run(Y[29:]).log_density).sum() == 40


def test_a_progress_bar_is_shown_on_request(capsys):
    new_tracker().run(Y)
    assert not capsys.readouterr().err.strip()
    new_tracker().run(Y, progressbar=True)
    assert "100%" in capsys.readouterr().err
