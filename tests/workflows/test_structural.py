"""`structural` and its result."""

import pickle

import holidays
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_dpssm as dp
from pymc_dpssm.fleet import process
from pymc_dpssm.workflows.structural import entry
from tests.support.helpers import PLAIN
from tests.support.paths import RELEASED

YEARS = pd.period_range("1960", periods=60, freq="Y")
NOISE = np.random.default_rng(0).normal(size=60)
BROKEN = pd.Series(0.5 * np.arange(60) + 20 * (np.arange(60) >= 35) + NOISE - 10, YEARS)
BROKEN.iloc[[15, 20]] = 40, np.nan


@pytest.fixture(scope="module")
def fit():
    with pm.Model() as outer:
        fit = dp.structural(BROKEN, random_seed=1)
    assert not outer.named_vars
    return fit


@pytest.fixture
def in_process(monkeypatch):
    """A worker process would take longer to start than these fits take."""
    monkeypatch.setattr(process.WorkerProcess, "run", lambda self, task: process.run_task(task))


@pytest.mark.pymc
def test_the_forecast_goes_on_from_a_jump_and_ignores_an_outlier(fit):
    future, table = fit.forecast(4).observed, fit.quantiles(4)
    assert future.dims == ("chain", "draw", "time")
    assert table.index.equals(pd.period_range("2020", periods=4, freq="Y"))
    assert_allclose(table[0.5], 10 + 0.5 * np.arange(60, 64), atol=1)
    assert (table[0.95] - table[0.05]).between(3, 7).all()
    assert fit.jumps().index.tolist() == [YEARS[35]]
    assert fit.jumps()["size"].iloc[0] == pytest.approx(20, abs=2)
    assert fit.outliers().index.tolist() == [YEARS[15]]
    assert fit.components()["fitted"].iloc[20] == pytest.approx(0, abs=1)


def test_the_summary_and_the_plots_say_what_was_found(fit):
    assert fit.converged
    assert fit.summary()[["Jumps", "Outliers"]].tolist() == ["1995", "1975"]
    assert "1995" in repr(fit) and "<td" in fit._repr_html_()
    data, median = fit.plot_forecast(3, history=10).lines
    assert (len(data.get_xdata()), data.get_linestyle(), len(median.get_xdata())) == (10, "-", 3)
    assert len(fit.plot_components()) == 2
    with pytest.raises(ValueError, match="`X` was given"):
        fit.forecast(2, [1, 2])


@pytest.mark.pymc
def test_a_saved_or_pickled_fit_gives_the_same_forecast(fit, tmp_path, monkeypatch):
    fit.save(path := tmp_path / "fit.npz")
    for copy in (dp.StructuralFit.load(path), pickle.loads(pickle.dumps(fit))):
        assert copy.forecast(3).equals(fit.forecast(3))
    monkeypatch.setattr("pymc_dpssm.workflows.structural.fit.STRUCTURAL_FORMAT", 0)
    with pytest.raises(ValueError, match=r"structural format 1.*Upgrade"):
        dp.StructuralFit.load(path)


def test_a_table_in_another_order_gives_the_same_draws(fit):
    table = BROKEN.dropna().rename("sales").rename_axis("year")[::-1].reset_index()
    assert dp.structural(table, random_seed=1).forecast(2).equals(fit.forecast(2))


@pytest.mark.parametrize("y", [np.full(30, 5.0), 2.0 * np.arange(30)], ids=["constant", "line"])
@pytest.mark.filterwarnings("ignore:The data of 'y' are constant")
def test_series_without_noise_go_on_as_they_are(y):
    table = dp.structural(y, random_seed=1).quantiles(1)
    assert_allclose(table.iloc[0], 2 * y[-1] - y[-2], atol=1e-3)


def test_chains_that_disagree_are_run_again_and_then_warn(monkeypatch):
    monkeypatch.setattr("pymc_dpssm.workflows.structural.convergence.MOST_RHAT", 0.9)
    with pytest.warns(UserWarning, match="chains of `structural` disagree"):
        fit = dp.structural(BROKEN, random_seed=1)
    assert fit.idata.posterior.sizes["draw"] == 3 * entry._LENGTHS["draws"]
    assert fit.summary()["Converged"].startswith("NO")


def test_fit_many_seeds_stores_and_reuses_structural_fits(in_process, tmp_path):
    table, options = pd.DataFrame({"a": BROKEN, "b": -BROKEN}), {"random_seed": 1, "cores": 1}
    fits = dp.fit_many(dp.structural, table, folder=tmp_path, draws=300, **options)
    assert fits["a"].idata.posterior.sizes["draw"] == 300
    assert fits["b"].quantiles(1)[0.5].item() == pytest.approx(-40, abs=1)
    again = dp.fit_many(dp.structural, table, folder=tmp_path, draws=300, **options)
    assert again.reused == ["a", "b"]
    alone = dp.fit_many(lambda y: dp.structural(y, draws=300), table[["b"]], **options)
    assert alone["b"].forecast(2).equals(fits["b"].forecast(2))


@pytest.mark.validate
def test_five_points_get_an_answer():
    table = dp.structural([3.2, 4.1, 3.9, 5.2, 5.5], random_seed=1).quantiles(1)
    assert table[0.05].item() < 5.5 < table[0.5].item() < table[0.95].item() < 12


@pytest.mark.validate
def test_a_growing_season_is_forecast_on_the_log_scale():
    t, months = np.arange(108), pd.date_range("2010", periods=108, freq="MS")
    truth = 100 * np.exp(0.013 * t + 0.3 * np.sin(t * np.pi / 6))
    y = pd.Series(truth * np.exp(np.random.default_rng(0).normal(0, 0.03, 108)), months)
    fit = dp.structural(y[:96], random_seed=1)
    assert (fit.power, fit.seasons) == (0, (12,))
    assert_allclose(fit.quantiles(12)[0.5], truth[96:], rtol=0.08)


@pytest.mark.validate
def test_small_counts_are_forecast_as_whole_numbers():
    days = pd.date_range("2024-01-01", periods=154)
    rates = np.where(days.day_of_week > 4, 6.0, 1.0)
    fit = dp.structural(pd.Series(np.random.default_rng(0).poisson(rates), days), random_seed=1)
    future = fit.forecast(7).observed
    assert fit.seasons == (7,) and not (future % 1).any()
    assert_allclose(future.median(("chain", "draw")), rates[:7], atol=1.5)


@pytest.mark.validate
def test_regressors_and_events_enter_the_forecast(tmp_path):
    rng, days = np.random.default_rng(0), pd.date_range("2023-12-01", "2024-12-26")
    X = pd.DataFrame({"price": rng.normal(100, 2, len(days))}, days)
    truth = 400 - 3 * X["price"] - 30 * (days.strftime("%m%d") == "1225")
    y = (truth + rng.normal(size=len(days)))[:-3]
    fit = dp.structural(y, X[:-3], events=holidays.US(), random_seed=1)
    assert_allclose(fit.quantiles(3, X[-3:])[0.5], truth[-3:], atol=3)
    fit.save(tmp_path / "fit")
    assert dp.StructuralFit.load(tmp_path / "fit").quantiles(3, X).equals(fit.quantiles(3, X))
    with pytest.raises(ValueError, match="`X`"):
        fit.forecast(3)


@pytest.mark.pymc
def test_a_fit_of_format_1_opens_and_rebuilds_the_model_that_it_sampled():
    fit = dp.StructuralFit.load(RELEASED / "StructuralFit_1.npz")
    draw = fit.idata.posterior.isel(chain=0, draw=0)
    point = {}
    for variable in fit.model.free_RVs:
        value, is_log = draw[variable.name].values, fit.model.rvs_to_transforms[variable]
        point[fit.model.rvs_to_values[variable].name] = np.log(value) if is_log else value
    logp = fit.model.compile_fn(fit.model.logp(), mode=PLAIN)(point)
    assert logp == pytest.approx(fit.idata.sample_stats["lp"].values[0, 0], rel=1e-8)
    assert fit.quantiles(1).index.tolist() == [pd.Period("2020", "Y")]
