"""Simulation-based calibration (Talts et al. 2018) of NUTS and our steps together.

Each replication draws all variables and the data from the prior, fits the data, and ranks the true
value of each label-free quantity among thinned posterior draws. Those ranks are uniform if the
sampler is right. Chains start where they would for a user, not at the truth. All but the last
two models run as compiled chains, and one of them under `pm.sample()` as well.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_dpssm as dp
from benchmarks import report
from tests.support.helpers import PLAIN

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::pymc_dpssm.FleetWarning")]
REPLICATIONS, KEPT, THIN, BINS, N_TIMES = 200, 39, 8, 8, 15
FALSE_ALARM = 0.01  # per model, over all its quantities
BASE = dp.NormalInverseWishart(0, 0.5, 5, 3)
INPUTS = np.random.default_rng(0).normal(size=N_TIMES)


def state_noise(y):
    jumps = dp.DPMixture("e", base=BASE, p_active=pm.Beta("p_active", 4, 2), max_clusters=N_TIMES)
    noise = dp.Gaussian(pm.LogNormal("sigma", -0.7, 0.4))
    dp.StateSpace("y", dp.Level(jumps, 0, 1), noise, observed=y, steps=N_TIMES)


def observation_noise(y):
    system = dp.Autoregressive(pm.Uniform("coef", -0.9, 0.9), dp.Gaussian(0.7), 0, 1)
    errors = dp.DPMixture("e", base=BASE, discount=0.2, max_clusters=N_TIMES)
    dp.StateSpace("y", system, errors, observed=y, steps=N_TIMES)


def fixed_states(y):
    """A fixed season, a step near which the level may jump, and a season that drifts."""
    jumps = dp.DPMixture("e", base=BASE, p_active=0.3, max_clusters=N_TIMES)
    fixed = dp.Seasonal(3, None, 0, 1) + dp.Regression(np.arange(N_TIMES) >= 7, None, 0, 4)
    drifting = dp.Seasonal(5, dp.Gaussian(pm.LogNormal("drift", -1.5, 0.4)), 0, 1)
    noise = dp.Gaussian(pm.LogNormal("sigma", -0.7, 0.4))
    dp.StateSpace("y", dp.Level(jumps, 0, 1) + fixed + drifting, noise, observed=y, steps=N_TIMES)


def bursts(y):
    """Jumps, beside errors whose persistence is learned."""
    jumps = dp.DPMixture("jumps", 1, BASE, p_active=0.2, max_clusters=N_TIMES)
    persistence = pm.Beta("persistence", 3, 2)
    errors = dp.DPMixture("e", None, BASE, 1, 0.2, N_TIMES, persistence)
    dp.StateSpace("y", dp.Level(jumps, 0, 1), errors, observed=y, steps=N_TIMES)


def switching(y, P=None):
    P = pm.Dirichlet("P", [[5, 2], [2, 4]]) if P is None else P
    regime = dp.MarkovChain("z", P, steps=N_TIMES)
    calm = dp.Autoregressive(pm.Uniform("coef", 0, 0.9), dp.Gaussian(0.3), 0, 1)
    wild = dp.Autoregressive(-0.5, dp.Gaussian(pm.LogNormal("sigma", 0.3, 0.4)), 0, 1)
    dp.SwitchingStateSpace("y", regime, [calm, wild], dp.Gaussian(0.4), observed=y)


def counts(y):
    """Low overdispersed counts, whose log rate has a fixed season, wanders and jumps."""
    jumps = dp.DPMixture("e", base=BASE, p_active=0.2, max_clusters=N_TIMES)
    drift = dp.Autoregressive(0.7, dp.Gaussian(pm.LogNormal("sigma", -1, 0.4)), 0, 0.2)
    system = dp.Level(jumps, 0, 1) + drift + dp.Seasonal(4, None, 0, 0.3)
    law = dp.NegativeBinomial(pm.LogNormal("alpha", 1.5, 0.7), exposure=np.exp(INPUTS))
    dp.StateSpace("y", system, law, observed=y, steps=N_TIMES)


def proportions(y):
    """Successes in 1 to 60 trials, so that both kinds of pseudo-observation are drawn."""
    level = dp.Level(dp.Gaussian(pm.LogNormal("sigma", -1, 0.6)), 0, pm.LogNormal("start", 0, 0.5))
    law = dp.Binomial(np.resize([1, 5, 60], N_TIMES))
    dp.StateSpace("y", level, law, observed=y, steps=N_TIMES)


def driven_switching(y):
    """An input favours one regime, in the step into its own time and in the first regime's law."""
    push = pm.Normal("slope", 1.5, 1) * INPUTS[:, None, None] * np.array([0, 1])
    switching(y, pm.math.softmax(pm.Normal("stay", 1, 0.5) * np.eye(2) + push, axis=-1))


def identification(y):
    scale = pm.LogNormal("scale", 0.7, 0.3)
    prior = dp.JumpMarkovPrior(0, 0.4, scale, 8, concentration=2, initial_cov=1)
    dp.JumpMarkovSystem("y", 2, 1, INPUTS, y, prior)


def birth_death(y):
    drift = pm.LogNormal("drift", -1, 0.4)
    base, time = dp.NormalInverseWishart(0, 0.1, 6, 2), np.repeat(np.arange(4), 4)
    dp.BirthDeathMixture("y", time, y, base=base, drift_cov=drift**2, max_clusters=5)


def of_mixture(draws):
    labels = draws["e_labels"].values
    return {
        "first two together": labels[:, 0] == labels[:, 1],
        "first alone": (labels == labels[:, :1]).sum(axis=1),
    }


def of_runs(draws):
    labels = draws["e_labels"].values
    first_weight = np.take_along_axis(draws["e_log_weights"].values, labels[:, :1], 1)[:, 0]
    changes = np.count_nonzero(np.diff(labels), axis=1)
    return of_mixture(draws) | {"first weight": first_weight, "changes": changes}


def of_path(draws):
    return {
        "first regime": draws["z"].values[:, 0],
        "time in regime 1": draws["z"].values.sum(axis=1),
    }


def of_first_system(draws):
    """What no renumbering or change of basis alters, for the regime in force at one time."""
    rows, regime = np.arange(draws.sizes["draw"]), draws["y_regime"].values[:, N_TIMES // 2]
    found = {key: draws[f"y_{key}"].values[rows, regime].ravel() for key in "ADR"}
    found["BC"] = (draws["y_B"].values * draws["y_C"].values)[rows, regime].ravel()
    return found | {"staying": draws["y_P"].values[rows, regime, regime]}


def of_lineages(draws):
    labels = draws["y_labels"].values
    return {"first lineage's points": (labels == labels[:, :1]).sum(axis=1)}


def of_driven_path(draws):
    return of_path(draws) | {"agreement with the input": draws["z"].values @ INPUTS}


@dataclass
class Study:
    declare: Callable
    quantities: Callable
    options: dict = field(default_factory=dict)


STUDIES = {
    "DP state noise": Study(state_noise, of_mixture, {"dpm_cluster": {"sweeps": 1}}),
    "DP observation noise": Study(observation_noise, of_mixture, {"dpm_cluster": {"sweeps": 1}}),
    "fixed states": Study(fixed_states, of_mixture),
    "bursts": Study(bursts, of_runs),
    "switching": Study(switching, of_path),
    "counts": Study(counts, of_mixture),
    "proportions": Study(proportions, lambda draws: {}),
    "driven switching": Study(driven_switching, of_driven_path),
    # Any path spares the search for a start, which so few points do not need.
    "identification": Study(
        identification,
        of_first_system,
        {"initvals": {"y_regime": np.arange(N_TIMES, dtype="int8") % 2}},
    ),
    "birth-death": Study(birth_death, of_lineages),
}


def build(declare, truth):
    with pm.Model() as model:
        declare(None if truth is None else truth["y"].values)
    return model


def ranks_of_truth(study, idata, y, random_seed):
    """Ties are broken at random. A quantity that is missing never varied, so it is all ties."""
    posterior = idata.posterior.isel(draw=slice(THIN - 1, None, THIN))
    draws = xr.Dataset(
        {
            name: (
                sampled.dims,
                np.concatenate([y[name].values[None, None], sampled.values], axis=1),
            )
            for name, sampled in posterior.data_vars.items()
            if name in y
        },
        {"chain": [0], "draw": np.arange(KEPT + 1)},
    )
    found = study.quantities(draws.isel(chain=0))
    for name, summary in dp.diagnostics(draws, "y").items():
        if name == "y_logp" and "y_auxiliary" in draws:
            continue  # it needs the pseudo-observations, of which the prior has no draw
        if summary.ndim == 2:
            found[name] = summary.values[0]
        elif name == "P":
            found |= {f"P[{k}, {k}]": summary.values[0, :, k, k] for k in (0, 1)}
    rng = np.random.default_rng(random_seed)
    return {
        name: np.lexsort((rng.random(KEPT + 1), values)).argmin() for name, values in found.items()
    }


def p_values(study, **options):
    """By quantity, the smaller p-value of a chi-square test and a test of the mean rank."""
    model = build(study.declare, None)
    prior = pm.sample_prior_predictive(
        REPLICATIONS, model, random_seed=1, compile_kwargs={"mode": PLAIN}
    ).prior
    truths = {
        i: {name: simulated[0, i] for name, simulated in prior.data_vars.items()}
        for i in range(REPLICATIONS)
    }
    fits = dp.fit_many(
        partial(build, study.declare),
        truths,
        reduce=partial(ranks_of_truth, study),
        draws=KEPT * THIN,
        tune=100,
        chains=1,
        cores=1,
        random_seed=2,
        progressbar=False,
        compute_convergence_checks=False,
        **(options or study.options),
    )
    assert len(fits) == REPLICATIONS, next(iter(fits.tracebacks.values()))
    rng, found = np.random.default_rng(3), {}
    for name in sorted(set().union(*fits.values())):
        ranks = np.array([fit.get(name, rng.integers(KEPT + 1)) for fit in fits.values()])
        counts = np.bincount(ranks * BINS // (KEPT + 1), minlength=BINS)
        shift = (ranks.mean() - KEPT / 2) / stats.randint(0, KEPT + 1).std() * len(ranks) ** 0.5
        found[name] = min(stats.chisquare(counts).pvalue, 2 * stats.norm.sf(abs(shift)))
    print({name: float(f"{p_value:.2g}") for name, p_value in found.items()})
    return found


def is_uniform(name, found):
    smallest, limit = min(found.values()), FALSE_ALARM / (2 * len(found))
    cells = {"Quantities": f"{len(found)}", "Smallest p": f"{smallest:.2g}"}
    report.add("calibration", {"Model": name} | cells | {"Rejected below": f"{limit:.1g}"})
    return smallest > limit


@pytest.mark.parametrize("name", STUDIES)
def test_ranks_are_uniform(name):
    assert is_uniform(name, p_values(STUDIES[name]))


def test_ranks_are_uniform_under_pm_sample():
    step = partial(dp.DPMClusterStep, sweeps=1)
    assert is_uniform("DP state noise, `pm.sample`", p_values(STUDIES["DP state noise"], step=step))


class EagerClusterStep(dp.DPMClusterStep):
    """It counts the weight of a new cluster twice."""

    def step(self, point):
        doubled = {"e_alpha_log__": point["e_alpha_log__"] + np.log(2)}
        self.starting = False  # a scattered start would move alpha
        moved, statistics = super().step(point | doubled)
        return moved | {"e_alpha_log__": point["e_alpha_log__"]}, statistics


def test_a_sampler_that_opens_clusters_twice_too_readily_is_rejected():
    assert not is_uniform(
        "DP state noise, a broken sampler",
        p_values(STUDIES["DP state noise"], step=partial(EagerClusterStep, sweeps=1)),
    )
