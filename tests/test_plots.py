"""Plots show the numbers of the functions behind them, and the docstrings' examples run."""

import doctest

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_dpssm as dp

pytestmark = pytest.mark.pymc


@pytest.fixture
def idata(fitted):
    with fitted[0]:
        yield fitted[1].isel(draw=slice(30))
    plt.close("all")


def test_states_and_components(idata):
    level, ax = dp.smooth(idata, "flow").state_mean[:, 0], plt.subplots()[1]
    assert dp.plot_states(idata, "flow", ax=ax) is ax
    assert_allclose(ax.lines[0].get_ydata(), level)
    assert [a.get_ylabel() for a in dp.plot_components(idata, "flow")] == ["signal", "level"]
    with pytest.raises(ValueError, match=r"`states` must be among \['level'\]"):
        dp.plot_states(idata, "flow", "slope")


def test_forecast_fan(idata):
    future = dp.forecast(idata, "flow", 5, random_seed=0)
    widest = dp.plot_forecast(idata, "flow", future).collections[0].get_paths()[0].vertices[:, 1]
    assert widest.max() == pytest.approx(future.observed.quantile(0.95, ("chain", "draw")).max())


def test_mixture_plots(idata):
    heights = [
        line[1, 1]
        for line in dp.plot_jump_probability(idata, "shocks").collections[0].get_segments()
    ]
    assert_allclose(heights, dp.jump_probability(idata, "shocks"))
    x, density = dp.plot_noise_density(idata, "shocks", random_seed=0).lines[0].get_data()
    assert 0.85 < np.trapezoid(density, x) < 1.01
    bars = dp.plot_cluster_counts(idata, "shocks").patches
    assert sum(bar.get_height() for bar in bars) == pytest.approx(2)
    shown = dp.plot_coclustering(idata, "shocks").collections[0].get_array()
    labels = idata.posterior["shocks_labels"].values.reshape(-1, 60, 1)
    assert_allclose(shown, ((labels == labels.swapaxes(1, 2)) & (labels >= 0)).mean(axis=0))


def test_regime_plots(identified):
    model, idata, _ = identified
    top, bottom = dp.plot_regimes(idata, "plant", model=model)
    shares = dp.regime_probability(idata, "plant", model=model)
    assert len(top.lines[1].get_xdata()) == (shares[:, 0] >= 0.5).sum()
    assert len(bottom.collections) == 2
    gain = dp.frequency_response(idata, "plant", model=model).magnitude_band.sel(bound="median")
    line = dp.plot_bode(idata, "plant", model=model)[0].lines[1]
    assert_allclose(line.get_ydata(), 20 * np.log10(gain[1]))
    plt.close("all")


def test_diagnostics_ignore_the_numbering_of_clusters(fitted):
    model, idata = fitted
    posterior = idata.posterior.copy(deep=True)
    posterior = posterior.to_dataset() if hasattr(posterior, "to_dataset") else posterior
    for name in ("shocks_means", "shocks_covs"):
        posterior[name].values = np.roll(posterior[name].values, 1, axis=2)
    posterior["shocks_labels"] += (posterior["shocks_labels"] >= 0).astype("int8")
    summaries = dp.diagnostics(idata, "flow", model=model)
    renumbered = dp.diagnostics(posterior, "flow", model=model)
    assert {"sigma", "flow_logp", "shocks_n_active", "shocks_rms"} < set(summaries)
    for name, values in summaries.items():
        assert_allclose(renumbered[name], values, atol=1e-12)
    assert (az.summary(summaries)["r_hat"].astype(float) < 1.1).all()


@pytest.mark.parametrize("name", dp.__all__)
def test_docstring_examples_run(fitted, identified, tracked, name):
    names = {"dp": dp, "pm": pm, "np": np, "pd": pd, "az": az, "model": fitted[0]}
    names["idata"] = fitted[1].isel(draw=slice(60))
    names["plant"], names["identified"] = identified[:2]
    names["cloud_model"], names["tracked"] = tracked[:2]
    with pm.Model() as names["gaussian_model"]:
        level, noise = dp.Level(dp.Gaussian(pm.HalfNormal("step"))), pm.HalfNormal("noise")
        dp.StateSpace("y", level, dp.Gaussian(noise), observed=[1.0, 3, 2])
    tests = doctest.DocTestFinder().find(getattr(dp, name), globs=names)
    assert "Examples" in getattr(dp, name).__doc__ or name.endswith(
        ("Warning", "Points", "Lineages")
    )
    assert not any(doctest.DocTestRunner().run(test).failed for test in tests)
    plt.close("all")
