"""Whole studies of switching models. They fill tables of `docs/figures`."""

import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, signal, stats

import pymc_dpssm as dp
from benchmarks import datasets, plants
from benchmarks.datasets import read
from benchmarks.report import add, study
from pymc_dpssm.steps.closing_checks import noise_disagreements
from tests.support import tanks

pytestmark = [pytest.mark.pymc, pytest.mark.validate]
DRAWS = ("chain", "draw")
QUIET = {"random_seed": 1, "progressbar": False}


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
    rhats = []
    for kind in "PADR":
        draws = posterior[f"s_{kind}"].to_dataset(name="x")
        low, high = draws.x.quantile([0.005, 0.995], DRAWS).values
        rhat = float(az.rhat(draws).x.max())
        print(kind, rhat, float(az.ess(draws).x.min()), low.ravel(), high.ravel())
        rhats.append(rhat)
        assert rhat <= 1.02
        assert ((low <= truth[kind]) & (truth[kind] <= high)).all()
    what = f"Example 1, {'the default' if prior is None else 'the published'} prior"
    study("jump_markov", f"{what}: largest R-hat of P, A, D and R", f"{max(rhats):.3f}")


def test_example_2_from_a_cold_start():
    u, y, regime = plants.run(plants.example_2(), 5000, 0)
    start = time.perf_counter()
    with pm.Model() as model:
        dp.JumpMarkovSystem("s", 3, 3, u, y[:, 0])
        idata = pm.sample(500, tune=300, chains=2, **QUIET)
        print(f"{time.perf_counter() - start:.0f} s")
        shares = dp.regime_probability(idata, "s").values
        bands = dp.frequency_response(idata, "s", prob=0.997)  # the paper's three sds
        print(rhats := az.rhat(dp.diagnostics(idata, "s")).max())
        future = dp.forecast(idata, "s", 5, inputs=u[:5], random_seed=1)
    # The warning about R says that forecasts are sound all the same.
    of_forecasts = float(az.rhat(future[["observed"]])["observed"].max())
    study("jump_markov", "Example 2: R-hat of the next five outputs", f"{of_forecasts:.2f}")
    assert of_forecasts < 1.05
    messages = noise_disagreements(idata, model)
    study("jump_markov", "Example 2: R-hat of the logp", f"{rhats['s_logp']:.2f}")
    study(
        "jump_markov",
        "Example 2: R-hat of R",
        f"{rhats['s_R']:.2f}" + ", with a warning" * len(messages),
    )
    assert messages or rhats["s_R"] < 1.1
    assert rhats["s_logp"] < 1.05  # chains in different modes would make the bands wide
    numbers = [int(shares[regime == k].mean(axis=0).argmax()) for k in range(3)]
    right = np.mean(shares.argmax(axis=1) == np.take(numbers, regime))
    study("jump_markov", "Example 2: regimes that are right", f"{right:.0%}")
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
    study(
        "jump_markov",
        f"`StickyDP`: probability of the true count, {regimes}",
        f"{np.mean(counts == regimes):.2f}",
    )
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
    y = datasets.hamilton()[0]
    cycle = dp.Autoregressive(coefs, dp.Gaussian(sigma), initial_cov="stationary")
    levels = [dp.Gaussian(0, mean=means[k]) for k in (0, 1)]
    dp.SwitchingStateSpace("gnp", dp.MarkovChain("z", P, steps=len(y)), cycle, levels, observed=y)


def test_hamilton_at_the_reference_parameters():
    reference = datasets.hamilton()[1].values[8:]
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
    study(
        "hamilton",
        "largest gap to EViews' smoothed probabilities, at its parameters",
        f"{gaps.max():.3f}",
    )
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
    study("hamilton", "least peak probability in the seven recessions", f"{min(peaks):.2f}")
    study(
        "hamilton",
        "quarters that agree with the NBER's dates",
        f"{((low > 0.5) == inside).mean():.0%}",
    )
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
        float(((run - new_y)[100:] ** 2).mean() ** 0.5),
    )
    summary = f"log score {score:.2f}, simulation error {error:.2f} V"
    study("tanks", f"`JumpMarkovSystem`, {regimes} regime{'s' * (regimes > 1)}", summary)
    return score, likeliest


def test_cascaded_tanks_are_predicted_better_by_regimes():
    records = []
    for _, record in read("cascaded_tanks").groupby("record"):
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
        for name, record in read("cascaded_tanks").groupby("record")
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
    for kind, peer in (("constant", "linear ARX: 0.685 V"), ("driven", "nonlinear models: 0.41 V")):
        summary = f"simulation error {errors[kind, 'test']:.3f} V"
        study("tanks", f"four regimes of overflow, {kind} `P`", summary, peer)
    assert errors["driven", "test"] < min(errors["constant", "test"], 0.685)  # a published ARX's


def f1_score(marked, found, margin=5):
    """Of changes, each of which may match one marked change within the margin."""
    is_near = np.abs(np.subtract.outer(marked, found)) <= margin
    matched = is_near[optimize.linear_sum_assignment(is_near, maximize=True)].sum()
    return 2 * matched / (len(marked) + len(found))


def covering(marked, found, n_times):
    """The mean overlap of each marked segment with the found one that matches it best."""
    true, ours = (
        np.searchsorted(changes, np.arange(n_times), "right") for changes in (marked, found)
    )
    shared = pd.crosstab(true, ours).to_numpy()
    sizes = shared.sum(axis=1)
    return sizes @ (shared / (sizes[:, None] + shared.sum(axis=0) - shared)).max(axis=1) / n_times


def test_the_scores_of_a_segmentation():
    assert f1_score([10, 12, 50], [11, 70]) == pytest.approx(2 / 5)
    assert covering([4], [2], 8) == pytest.approx((2 / 4 + 4 / 6) / 2)


WORSE = pytest.mark.xfail(reason="its regimes are not the marked phases", raises=AssertionError)


@pytest.mark.parametrize("track", [1, 2, pytest.param(3, marks=WORSE), 4, 5, 6])
def test_a_switching_autoregression_segments_the_dancing_bees(track):
    bees = read("dancing_bees").query("sequence == @track")
    frames = stats.zscore(bees[["x", "y", "angle"]].to_numpy())
    # A first-order vector autoregression, written for the change from the last frame.
    before, changes = np.c_[frames[:-1], np.ones(len(frames) - 1)], np.diff(frames, axis=0)
    y = changes / changes.std(axis=0)
    with pm.Model():
        regime = dp.MarkovChain("z", pm.Dirichlet("P", 1 + 100 * np.eye(3)), steps=len(y))
        coefs, sds = pm.Normal("coefs", shape=(3, 3, 4)), pm.LogNormal("sds", -0.5, 1, shape=(3, 3))
        systems = [
            dp.LinearSystem(0, np.zeros((3, 1)), None, feedthrough=coefs[k], initial_cov=0)
            for k in range(3)
        ]
        noises = [dp.Gaussian(sds[k]) for k in range(3)]
        dp.SwitchingStateSpace("y", regime, systems, noises, inputs=before, observed=y)
        idata = dp.sample(150, tune=250, chains=4, **QUIET)
    # Chains settle in different modes, so the likeliest is taken.
    paths = idata.posterior["z"].values[idata.sample_stats["lp"].mean("draw").values.argmax()]
    found = np.flatnonzero(np.diff(stats.mode(paths).mode)) + 2
    marked = np.flatnonzero(bees["phase_change"])
    evenly = np.linspace(0, len(bees), len(marked) + 2)[1:-1].round()
    scores = [(f1_score(marked, c), covering(marked, c, len(bees))) for c in (found, evenly)]
    cells = {"Track": f"{track}", "Marked changes": f"{len(marked)}", "Found": f"{len(found)}"}
    columns = "F1", "Covering", "F1 of even spacing", "Covering of even spacing"
    add("bees", cells | {c: f"{s:.2f}" for c, s in zip(columns, np.ravel(scores), strict=True)})
    assert scores[0][0] > scores[1][0]
