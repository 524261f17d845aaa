"""Whole studies of switching models. Each prints the figures that the docs quote."""

import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import signal

import pymc_dpssm as dp
from benchmarks import plants
from tests.support import tanks
from tests.support.paths import REAL_DATA

pytestmark = [pytest.mark.pymc, pytest.mark.validate]
DRAWS = ("chain", "draw")
QUIET = {"random_seed": 1, "progressbar": False}


def read(name):
    if not (REAL_DATA / name).exists():
        pytest.skip(f"{name} is not distributed with the project")
    return pd.read_csv(REAL_DATA / name)


@pytest.mark.parametrize(
    "prior", [None, dp.JumpMarkovPrior(column_cov=13, scale=1e-10)], ids=["default", "paper"]
)
def test_example_1_from_a_cold_start(prior):
    u, y, _ = plants.run(truth := plants.example_1(), 2000, 0)
    start = time.perf_counter()
    with pm.Model():
        dp.JumpMarkovSystem("s", 2, 1, u, y[:, 0], prior)
        posterior = dp.relabel(pm.sample(chains=4, **QUIET), "s").posterior
    print(f"{time.perf_counter() - start:.0f} s")
    for kind in "PADR":
        draws = posterior[f"s_{kind}"].to_dataset(name="x")
        low, high = draws.x.quantile([0.005, 0.995], DRAWS).values
        rhat = float(az.rhat(draws).x.max())
        print(kind, rhat, float(az.ess(draws).x.min()), low.ravel(), high.ravel())
        assert rhat <= 1.02
        assert ((low <= truth[kind]) & (truth[kind] <= high)).all()


def test_example_2_from_a_cold_start():
    u, y, regime = plants.run(plants.example_2(), 5000, 0)
    start = time.perf_counter()
    with pm.Model():
        dp.JumpMarkovSystem("s", 3, 3, u, y[:, 0])
        idata = pm.sample(500, tune=300, chains=2, **QUIET)
        print(f"{time.perf_counter() - start:.0f} s")
        shares = dp.regime_probability(idata, "s").values
        bands = dp.frequency_response(idata, "s", prob=0.997)  # the paper's three sds
        print(rhats := az.rhat(dp.diagnostics(idata, "s")).max())
    assert rhats["s_logp"] < 1.05  # chains in different modes would make the bands wide
    numbers = [int(shares[regime == k].mean(axis=0).argmax()) for k in range(3)]
    print("right regime", np.mean(shares.argmax(axis=1) == np.take(numbers, regime)))
    assert sorted(numbers) == [0, 1, 2]
    for k, transfer in zip(numbers, plants.TRANSFERS, strict=True):
        exact, band = signal.freqz(*transfer, bands.frequency.values)[1], bands.sel(regime=k)
        middle = band.phase_band.values[1]
        phase = middle + np.angle(exact * np.exp(-1j * middle))
        for value, (low, _, high) in ((abs(exact), band.magnitude_band), (phase, band.phase_band)):
            print(k, float(((low <= value) & (value <= high)).mean()), float((high - low).median()))
            assert ((low <= value) & (value <= high)).all()


@pytest.mark.parametrize("regimes", [1, 2, 3])
def test_the_number_of_regimes_is_found(regimes):
    plant = {key: matrices[[0, 1, 0][:regimes]] for key, matrices in plants.example_1().items()}
    plant["D"][2:], plant["A"][2:] = 0.3, 0.9
    plant["P"] = 0.95 * np.eye(regimes) + 0.05 / regimes
    u, y, _ = plants.run(plant, 800, 0)
    with pm.Model():
        dp.JumpMarkovSystem("s", dp.StickyDP(), 1, u, y[:, 0])
        counts = pm.sample(500, tune=300, chains=2, **QUIET).posterior["s_n_regimes"].values
    print([np.bincount(chain) / len(chain) for chain in counts])
    assert all(np.bincount(chain).argmax() == regimes for chain in counts)


def test_surplus_regimes_empty_out():
    plant = plants.example_1() | {"P": np.array([[0.97, 0.03], [0.03, 0.97]])}
    u, y, regime = plants.run(plant, 400, 0)
    gains = np.block([[plant["C"], plant["D"]], [plant["A"], plant["B"]]])
    start = {
        "s_Gamma": np.tile(gains, (4, 1, 1)),
        "s_Pi": np.tile(0.03 * np.eye(2), (8, 1, 1)),
        "s_regime": (regime + 2 * (np.arange(400) // 134)).astype("int8"),
    }
    with pm.Model():
        dp.JumpMarkovSystem("s", None, 1, u, y[:, 0])
        idata = pm.sample(1500, tune=1, chains=2, initvals=start, **QUIET)
    counts = idata.posterior["s_n_regimes"].values
    print(counts[:, ::100], (counts[:, -500:] == 2).mean(axis=1))
    assert counts[:, 0].min() >= 5
    assert all(np.bincount(chain[-500:]).argmax() == 2 for chain in counts)


def hamilton(P, means, coefs, sigma):
    growth = read("us_gnp_hamilton.csv")
    y = growth.set_index(pd.PeriodIndex(growth["quarter"], freq="Q"))["gnp_growth"]
    cycle = dp.Autoregressive(coefs, dp.Gaussian(sigma), initial_cov="stationary")
    levels = [dp.Gaussian(0, mean=means[k]) for k in (0, 1)]
    dp.SwitchingStateSpace("gnp", dp.MarkovChain("z", P, steps=len(y)), cycle, levels, observed=y)


def test_hamilton_at_the_reference_parameters():
    reference = read("us_gnp_hamilton_reference.csv")["ar4_smoothed_p_high"].values[8:]
    with pm.Model():
        P = [[0.754673, 0.245327], [0.095915, 0.904085]]
        coefs = [0.013486, -0.057521, -0.246983, -0.212923]
        hamilton(P, [-0.358811, 1.163516], coefs, np.exp(-0.262658))
        paths = pm.sample(20_000, tune=10, chains=2, **QUIET).posterior["z"].values[..., 12:]
    batches = paths.reshape(50, -1, len(reference)).mean(axis=1)
    gaps = np.abs(batches.mean(axis=0) - reference)
    errors = np.maximum(
        batches.std(axis=0) / 50**0.5, np.sqrt(reference * (1 - reference) / 40_000)
    )
    print("largest gap", gaps.max(), "in standard errors", (gaps / errors).max())
    assert (gaps < 4 * errors).all()


def test_hamilton_fitted_finds_the_recessions():
    with pm.Model():
        means = pm.Normal("means", [-0.5, 1], 0.5)
        coefs, sigma = pm.Normal("coefs", 0, 0.2, shape=4), pm.HalfNormal("sigma", 1)
        hamilton(pm.Dirichlet("P", [[6, 2], [1, 9]]), means, coefs, sigma)
        idata = pm.sample(chains=4, **QUIET)
        low = dp.regime_probability(idata, "gnp").sel(regime=0).to_series()
        print(az.summary(dp.diagnostics(idata, "gnp")).to_string())
    # From the quarter after each NBER peak to its trough.
    recessions = [
        *(("1953Q3", "1954Q2"), ("1957Q4", "1958Q2"), ("1960Q3", "1961Q1"), ("1970Q1", "1970Q4")),
        *(("1974Q1", "1975Q1"), ("1980Q2", "1980Q3"), ("1981Q4", "1982Q4")),
    ]
    peaks, inside = [low[a:b].max() for a, b in recessions], pd.Series(False, low.index)
    for first, last in recessions:
        inside[first:last] = True
    print(np.round(peaks, 2), "agreement", ((low > 0.5) == inside).mean())
    assert min(peaks) > 0.5
    assert ((low > 0.5) == inside).mean() > 0.85


def held_out(regimes, order, inputs, y, new_inputs, new_y):
    with pm.Model():
        dp.JumpMarkovSystem("s", regimes, order, inputs, y)
        idata = pm.sample(400, tune=300, chains=2, **QUIET)
        ahead = dp.one_step_ahead(idata, "s", observed=new_y, inputs=new_inputs, random_seed=0)
        run = dp.simulate(idata, "s", new_inputs, thin=4, random_seed=0).observed.median(DRAWS)
        likeliest = dp.regime_probability(idata, "s").argmax("regime").values
    # The first points mostly score the initial state's prior.
    score, error = (
        float(ahead.log_score[10:].mean()),
        float((ahead.residual[10:] ** 2).mean() ** 0.5),
    )
    print(
        f"{regimes} regimes: log score {score:.3f}, one-step error {error:.4f}, simulation error",
        f"{float(((run - new_y)[100:] ** 2).mean() ** 0.5):.3f}, logp by chain",
        idata.posterior["s_logp"].mean("draw").values.round(),
        np.bincount(likeliest),
    )
    return score, likeliest


def test_cascaded_tanks_are_predicted_better_by_regimes():
    records = []
    for _, record in read("cascaded_tanks.csv").groupby("record"):
        records += [record[["pump_voltage"]].assign(one=1.0).values, record["level_voltage"].values]
    linear = held_out(1, 2, *records)[0]
    for regimes in (2, 3):
        score, likeliest = held_out(regimes, 2, *records)
        print(
            "overflowing, by regime", pd.Series(records[1] > 9.99).groupby(likeliest).mean().values
        )
        assert score > linear


def test_cascaded_tanks_are_simulated_better_when_the_pump_drives_the_switches():
    records = {
        name: (record["pump_voltage"].values, record["level_voltage"].values)
        for name, record in read("cascaded_tanks.csv").groupby("record")
    }
    errors = {}
    for kind, used in (("driven", [1, 1, 1]), ("constant", [1, 0, 0])):
        pump, level = records["estimation"]
        model, idata = tanks.fit(pump, level, tanks.drivers(pump) * used)
        print(kind, "R-hat", float(az.summary(idata, var_names="~z")["r_hat"].astype(float).max()))
        for name, (pump, level) in records.items():
            squares = (tanks.run(model, idata, pump, tanks.drivers(pump) * used) - level) ** 2
            errors[kind, name] = squares.mean() ** 0.5
            print(
                f"{name}: {errors[kind, name]:.3f}, from 100 on {squares[100:].mean() ** 0.5:.3f}"
            )
    assert errors["driven", "test"] < min(errors["constant", "test"], 0.685)  # a published ARX's


def test_dancing_bees_are_predicted_better_by_regimes():
    bees = read("dancing_bees.csv").query("sequence == 4")
    y, ones, half = bees[["x", "y", "angle"]].values, np.ones(len(bees)), 2 * len(bees) // 3
    records = ones[:half], y[:half], ones[half:], y[half:]
    linear, (score, likeliest) = held_out(1, 3, *records)[0], held_out(3, 3, *records)
    marked, found = (
        np.flatnonzero(bees["phase_change"][:half]),
        np.flatnonzero(np.diff(likeliest)) + 1,
    )
    near = np.abs(np.subtract.outer(marked, found)) <= 5
    print(f"{near.any(axis=1).sum()} of {len(marked)} marked changes, from {len(found)} switches")
    assert score > linear
