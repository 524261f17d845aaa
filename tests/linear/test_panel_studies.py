"""What sharing a mixture gains, and several records of one plant."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_dpssm as dp
from benchmarks import plants
from benchmarks.report import study
from tests.support.helpers import PLAIN, sample

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::pymc_dpssm.FleetWarning")]
X = np.linspace(-6, 6, 300)
WEIGHTS, MEANS, SDS = np.array([0.6, 0.4]), np.array([-1, 1.5]), np.array([0.3, 0.5])


def walks(y):
    with pm.Model() as model:
        level = dp.Level(dp.DPMixture("steps", max_clusters=20))
        dp.StateSpace("y", level, dp.Gaussian(0.2), observed=y)
    return model


def mean_density(idata):
    return dp.noise_density(idata, "steps", X, thin=3, random_seed=0).mean(("chain", "draw")).values


def test_a_shared_mixture_recovers_the_density_better_than_separate_fits():
    rng, series = np.random.default_rng(0), {}
    for key, length in enumerate(rng.integers(10, 21, 50)):
        kind = rng.choice(2, length, p=WEIGHTS)
        series[key] = rng.normal(MEANS[kind], SDS[kind]).cumsum() + rng.normal(0, 0.2, length)
    with walks(dp.Panel(series)) as model:
        shared = mean_density(sample(model, 300))
    options = {"draws": 200, "tune": 100, "chains": 1, "random_seed": 1, "progressbar": False}
    separate = np.array(
        list(dp.fit_many(walks, series, reduce=mean_density, cores=1, **options).values())
    )
    truth = stats.norm.pdf(X[:, None], MEANS, SDS) @ WEIGHTS
    together, each, averaged = (
        np.trapezoid(abs(density - truth), X)
        for density in (shared, separate, separate.mean(axis=0))
    )
    alone = f"separate fits: {each.mean():.2f} on average, {each.min():.2f} at best"
    study(
        "mixtures",
        "L1 error of a noise density that 50 short walks share",
        f"{together:.2f}",
        alone,
    )
    assert len(each) == 50
    assert together < min(each.min(), averaged)


def test_short_records_identify_one_plant():
    inputs, outputs, paths = zip(
        *(plants.run(plants.example_1(), 60 + 10 * seed, seed) for seed in range(6)), strict=True
    )
    records = dp.Panel([y[:, 0] for y in outputs], "record")
    with pm.Model() as model:
        dp.JumpMarkovSystem("plant", 2, 1, dp.Panel(inputs, "record"), records)
        idata = sample(model, 150, tune=100, compile_kwargs={"mode": PLAIN})
        shares = dp.regime_probability(idata, "plant").sel(regime=0)
        held_out = dp.Panel({"new": outputs[0][:, 0]}, "record")
        scores = dp.one_step_ahead(
            idata, "plant", observed=held_out, inputs=dp.Panel({"new": inputs[0]}, "record")
        )
    found = np.concatenate([share.dropna("time") > 0.5 for share in shares])
    agreement = np.mean(found == np.concatenate(paths))
    agreement = max(agreement, 1 - agreement)
    study("jump_markov", "Example 1, six short records: regimes that are right", f"{agreement:.0%}")
    assert agreement > 0.8
    assert np.isfinite(scores.log_score).all()
