"""The particle filter beside the batch sampler. They fill tables of `docs/figures`."""

import numpy as np
import pymc as pm
import pytest

import pymc_dpssm as dp
from benchmarks import tracking_peers as peers
from benchmarks.report import study
from benchmarks.timing import jumpy_walk
from benchmarks.tracking import creatinine_model
from tests.support.helpers import sample

pytestmark = [pytest.mark.pymc, pytest.mark.validate]


def test_lagged_jump_probabilities_agree_with_the_batch_sampler():
    y = peers.creatinine()
    with pm.Model() as model:
        dp.StateSpace("y", *creatinine_model(), observed=pm.Data("data", y))
    times, batch = [8, 20, 36, 50, 77, 109], {}
    for t in times:
        model["data"].set_value(np.where(np.arange(120) > t + 10, np.nan, y))
        whole = dp.jump_probability(sample(model, 1500), "jumps", model=model).values
        batch |= {t: whole[t]} if t < 109 else dict(zip(range(109, 120), whole[109:], strict=True))
    gaps = {}
    for proposal in ("likelihood", "prior"):
        options = {"proposal": proposal, "learn_clusters": proposal != "prior"}
        runs = np.array(
            [
                dp.ParticleFilter(*creatinine_model(), 1000, 10, seed, **options)
                .run(y)
                .jumps_jump_probability
                for seed in range(20)
            ]
        )
        gaps[proposal] = np.abs(runs[:, list(batch)] - list(batch.values()))
        found, false = (
            (runs[:, peers.JUMPS] > 0.5).mean(),
            (np.delete(runs, peers.JUMPS, 1) > 0.5).sum(),
        )
        summary = f"mean {gaps[proposal].mean():.3f}, largest {gaps[proposal].max():.3f}"
        study(
            "particle_filter",
            f'gap to the batch jump probabilities, `proposal="{proposal}"`',
            summary,
        )
        if proposal == "likelihood":
            assert (found, false) == (1, 0)
    print({t: round(float(probability), 3) for t, probability in batch.items()})
    assert gaps["likelihood"].max() < 0.05


@pytest.mark.parametrize("noise_sd", [0.5, 2.0], ids=["clear", "noisy"])
def test_learned_clusters_predict_as_well_as_the_true_law(noise_sd):
    rng, x = np.random.default_rng(1), np.linspace(-3, 5, 401)
    y = jumpy_walk(3000) + rng.normal(0, np.sqrt(noise_sd**2 - 0.25), 3000)
    base, errors = dp.NormalInverseWishart(0, 0.05, 2, 0.05), dp.Gaussian(noise_sd)
    truth = dp.GaussianMixture("v", [0.9, 0.1], [0, 2], [0.01, 0.25])
    best = dp.ParticleFilter(dp.Level(truth, 0, 1), errors, random_seed=0).run(y).log_density
    level = dp.Level(dp.DPMixture("v", 1, base), 0, 1)
    with pm.Model() as model:
        dp.StateSpace("y", level, errors, observed=y)
        idata = sample(model, 1000, tune=500)
        exact = dp.noise_density(idata, "v", x, random_seed=0).mean(("chain", "draw"))
        batch = dp.sample_states(idata, "y", random_seed=0).state[:, :, -1]
    losses = {}
    for learn in (True, False):
        rows = []
        for seed in range(4):
            tracker = dp.ParticleFilter(level, errors, 1000, 0, seed, learn_clusters=learn)
            result = tracker.run(y, progressbar=False)
            distance = np.abs((tracker.noise_density("v", x) - exact).values.cumsum() * 0.02).max()
            shift = abs(result.state_mean[-1].item() - batch.mean().item()) / batch.std().item()
            rows.append(
                [(best - result.log_density)[1500:].mean(), tracker.log_evidence, distance, shift]
            )
        losses[learn] = np.mean(rows, axis=0)[0]
        what = f"{'learned' if learn else 'frozen'} clusters, noise sd {noise_sd}"
        study("particle_filter", f"log score lost per point, {what}", f"{losses[learn]:.3f}")
        study(
            "particle_filter",
            f"gap to the batch noise's distribution function, {what}",
            f"{np.mean(rows, 0)[2]:.2f}",
        )
    assert losses[True] < 0.02
