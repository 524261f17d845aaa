"""`ParticleFilter` against dense Gaussians and enumeration."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_dpssm as dp
from tests.support import tiny_mixtures as tm
from tests.support.helpers import quick_and_long
from tests.support.mixture_models import DATA, system_and_errors
from tests.support.oracle import Dense, diagonal_blocks
from tests.support.tiny_switching import TINY as SWITCHING

UNIT = dp.Gaussian(1.0)
effort = pytest.mark.parametrize("effort", [1, pytest.param(10, marks=pytest.mark.validate)])


@pytest.mark.parametrize("p", [1, 2])
def test_gaussian_noise_gives_the_kalman_filter_and_smoother(p):
    rng, n_times, lag = np.random.default_rng(0), 9, 2
    A, H, B, D = (rng.normal(size=s) / 2 for s in ((3, 3), (n_times, p, 3), (3, 2), (p, 2)))
    u, y, sds = (
        rng.normal(size=(n_times, 2)),
        rng.normal(size=(n_times, p)),
        0.5 + rng.random((n_times, p)),
    )
    y[3], y[5, 0] = np.nan, np.nan
    system = dp.LinearSystem(A, H, dp.Gaussian(0.7, mean=0.1), None, B, D, 1.0, 2.0)
    tracker = dp.ParticleFilter(system, dp.Gaussian(sds), particles=3, lag=lag)
    result, eyes = tracker.run(y, u), np.tile(np.eye(3), (n_times, 1, 1))
    noises = np.full((n_times, 3), 0.1), 0.49 * eyes, 0 * sds, sds[:, None] ** 2 * np.eye(p)
    dense = Dense(A @ eyes, H, eyes, u @ B.T, u @ D.T, np.ones(3), 2 * np.eye(3), *noises)
    assert tracker.log_evidence == pytest.approx(dense.logp(y), rel=1e-10)
    for t in range(n_times):
        for prefix, last in (("filtered_", t), ("", t + lag)):
            mean, cov = dense.posterior(
                np.where(np.arange(n_times)[:, None] > last, np.nan, y), "x"
            )
            assert_allclose(result[f"{prefix}state_mean"][t], mean.reshape(-1, 3)[t], atol=1e-10)
            assert_allclose(result[f"{prefix}state_cov"][t], diagonal_blocks(cov, 3)[t], atol=1e-10)
    assert_allclose(result.ess, 3)
    with pytest.raises(ValueError, match="given for 9 times only"):
        tracker.update(y[0], u[0])


def replicates(build, y, count, *inputs):
    """Each run's evidence and results. One filter is rewound, since building one is slow."""
    tracker, runs = build(), []
    start = tracker._fields.copy(), {key: array.copy() for key, array in tracker._arrays.items()}
    for _ in range(count):
        tracker._fields, tracker._arrays = (
            start[0].copy(),
            {k: a.copy() for k, a in start[1].items()},
        )
        result = tracker.run(y, *inputs)
        runs.append((np.exp(tracker.log_evidence), result))
    return np.array([run[0] for run in runs]), [run[1] for run in runs]


def gap(samples, exact, exact_error):
    return np.max(np.abs(samples.mean(axis=0) - exact) / np.hypot(stats.sem(samples), exact_error))


def tiny_gaps(tiny, count, period=None, **options):
    """Of the evidence, and of its product with each time's jump probability, in standard errors."""
    y = DATA[:, : len(tiny.H)]

    def build():
        tracker = dp.ParticleFilter(*system_and_errors(tiny, len(y), tiny.H), 40, 3, 0, **options)
        if period:
            tracker._fields |= {"period": period, "overlap": period}
        return tracker

    evidences, results = replicates(build, y, count)
    found = np.array([[1, *result["e_jump_probability"].values] for result in results])
    partitions, joint = tiny.joint_densities(y, 20_000)
    exact = joint.T @ np.column_stack([np.ones(len(joint)), np.array(partitions) >= 0])
    return gap(evidences[:, None] * found, exact.mean(axis=0), stats.sem(exact))


@pytest.mark.parametrize("proposal", ["likelihood", "prior"])
@quick_and_long(
    [name for name, tiny in tm.TINY.items() if not tiny.panel],
    ["finite state", "DP obs", "sparse Pitman-Yor state"],
    10,
)
def test_evidence_and_jumps_match_enumeration(name, proposal, effort):
    assert tiny_gaps(tm.TINY[name], 100 * effort, proposal=proposal) < 4


@effort
@pytest.mark.parametrize("name", ["sparse Pitman-Yor state", "DP obs"])
def test_the_first_redraw_of_the_clusters_is_exact(name, effort):
    assert tiny_gaps(tm.TINY[name], 200 * effort, period=3) < 4


@pytest.mark.parametrize("options", [{}, {"proposal": "prior"}, {"period": 3}], ids=str)
@quick_and_long(
    ["finite state", "DP obs", "sparse Pitman-Yor state", "sparse Pitman-Yor obs"],
    ["sparse Pitman-Yor state"],
    10,
)
def test_labels_that_persist_match_enumeration(name, options, effort):
    assert tiny_gaps(tm.PERSISTENT[name], 100 * effort, **options) < 4


def test_a_persistence_that_the_filter_ignores_is_caught():
    wrong = tm.Tiny(True, p_active=0.7, discount=0.3)
    wrong.label_prior = tm.PERSISTENT["sparse Pitman-Yor state"].label_prior
    assert tiny_gaps(wrong, 100) > 4


def test_the_urn_counts_the_runs_that_were_seen_and_a_checkpoint_resumes_them(tmp_path):
    y, constant = np.random.default_rng(0).normal(size=2400), dp.Level(None, 0, 0)
    y[100:1100] = np.nan
    base = dp.NormalInverseWishart(0, 1, 4, 4)
    # One particle that draws from the prior, so that its counts have a known law.
    noise = dp.DPMixture("e", 1, base, persistence=0.75)
    tracker = dp.ParticleFilter(constant, noise, 1, random_seed=0, proposal="prior")
    tracker.run(y[:1500])
    tracker.save(tmp_path / "tracker")
    resumed = dp.ParticleFilter.load(tmp_path / "tracker")
    assert resumed.run(y[1500:]).equals(tracker.run(y[1500:]))
    counts = tracker._arrays["swarm.counts"][: tracker._arrays["swarm.used"][0, 0]]
    assert counts.min() > 0
    assert abs(counts.sum() - stats.binom(1400, 0.25).mean()) < 4 * stats.binom(1400, 0.25).std()


def test_a_wrong_urn_is_caught():
    wrong = tm.Tiny(True, p_active=0.7, discount=0.3)
    wrong.options = tm.Tiny(True, p_active=0.6, discount=0.3).options
    assert tiny_gaps(wrong, 100) > 4


@pytest.mark.parametrize("proposal", ["likelihood", "prior"])
@pytest.mark.parametrize("name", ["one state", "three regimes, two series"])
def test_switching_matches_enumeration(name, proposal):
    tiny = SWITCHING[name]
    options = {"P": tiny.P, "initial": tiny.initial, "proposal": proposal}
    evidences, results = replicates(
        lambda: dp.ParticleFilter(*tiny.systems_and_noises(), 30, 6, 0, **options),
        tiny.y,
        150,
        tiny.u,
    )
    paths = tiny.paths()
    joint = np.exp([tiny.log_joint(z, tiny.y) for z in paths])
    means = np.array([tiny.dense(z).posterior(tiny.y, "x")[0] for z in paths])
    found = [[1, *r.regime_probability.values[:, 0], *r.state_mean.values[:, 0]] for r in results]
    exact = joint @ np.column_stack([np.ones(len(paths)), paths == 0, means])
    assert gap(evidences[:, None] * found, exact, 1e-12 * joint.sum()) < 4


def test_an_unknown_alpha_is_integrated_over_its_prior():
    y, base = np.array([0.0, 5, -5, 10, 0.2]), dp.NormalInverseWishart(0, 0.05, 3, 0.3)
    alphas = special.gammaincinv(2, (np.arange(60) + 0.5) / 60) / 2
    exact = []
    for alpha in alphas:
        (mixture := dp.SequentialMixture(alpha, base, 52, "optimal")).run(y)
        exact.append(np.exp(mixture.log_evidence))
    evidences = []
    for seed in range(12):
        tracker = dp.ParticleFilter(
            dp.Level(None, 0, 0), dp.DPMixture("e", None, base), 2000, 0, seed
        )
        tracker.run(y)
        evidences.append(np.exp(tracker.log_evidence))
    assert gap(np.array(evidences), np.mean(exact), 0) < 4


@pytest.mark.parametrize("proposal", ["likelihood", "prior"])
@pytest.mark.parametrize("in_state", [True, False])
def test_a_million_sigma_outlier_leaves_no_nan(in_state, proposal):
    y = np.random.default_rng(0).normal(size=80)
    y[40] = 1e6
    noises = dp.DPMixture("e", p_active=0.05), UNIT
    if not in_state:
        noises = dp.Gaussian(0.1), dp.DPMixture("e", base=dp.NormalInverseWishart(0, 10, 3, 2))
    result = dp.ParticleFilter(dp.Level(noises[0]), noises[1], 200, 3, 0, proposal=proposal).run(y)
    assert all(np.isfinite(variable).all() for variable in result.values())
    if proposal == "likelihood":
        assert result.log_density[1:].idxmin() == 40
        assert np.abs(result.state_mean[45:]).max() < 3


def test_results_do_not_depend_on_the_units():
    y = np.repeat([0.0, 6.0], 20) + np.random.default_rng(0).normal(size=40)
    first, second = (
        dp.ParticleFilter(
            dp.Level(dp.DPMixture("e", p_active=0.05)), dp.Gaussian(unit), 300, 2, 0
        ).run(unit * y)
        for unit in (1, 2.0**-30)
    )
    assert_allclose(second.state_mean * 2**30, first.state_mean, atol=1e-6)
    assert_allclose(second.e_jump_probability, first.e_jump_probability, atol=1e-6)


def test_clusters_go_on_learning():
    y, x = 3 + 0.5 * np.random.default_rng(0).normal(size=1500), np.linspace(0, 6, 121)
    scores = []
    for learn in (True, False):
        noise = dp.DPMixture("e", 0.1, dp.NormalInverseWishart(0, 0.1, 4, 20))
        tracker = dp.ParticleFilter(dp.Level(None, 0, 0), noise, 20, 0, 0, learn_clusters=learn)
        scores.append(
            float((tracker.run(y).log_density - stats.norm.logpdf(y, 3, 0.5))[-500:].mean())
        )
        if learn:
            density = tracker.noise_density("e", x, draws=50)
    assert scores[0] > -0.02 > scores[1]
    assert np.trapezoid(np.abs(density - stats.norm.pdf(x, 3, 0.5)), x) < 0.15


def test_a_new_cluster_keeps_its_values_when_its_parent_has_several_children():
    level = dp.Level(dp.DPMixture("e", 1, dp.NormalInverseWishart(0, 1, 3, 1), 0.3), 0, 1)
    one, two = (dp.ParticleFilter(level, UNIT, 500, 0, 0, P=P) for P in (None, np.ones((2, 2)) / 2))
    for tracker in (one, two):
        estimate = tracker.update(1000.0)
        assert (estimate.state_mean.item(), estimate.state_cov.item()) == pytest.approx(
            (1000, 1), abs=0.1
        )


@pytest.mark.parametrize("in_state", [True, False])
def test_a_long_gap_does_not_harden_the_clusters(in_state):
    points, scores = np.random.default_rng(0).normal(3, 0.3, 150), []
    noise = dp.DPMixture("e", 1, dp.NormalInverseWishart(0, 0.1, 3, 1))
    given = (dp.Level(noise), dp.Gaussian(0.1)) if in_state else (dp.Level(None, 0, 0), noise)
    for gap in (0, 300):
        (tracker := dp.ParticleFilter(*given, 100, 2, 0)).run([np.nan] * (gap + 1))
        assert tracker.log_evidence == 0
        scores.append(
            tracker.run(points.cumsum() if in_state else points).log_density.values[50:].mean()
        )
    assert scores[1] == pytest.approx(scores[0], abs=0.05)


def test_a_full_urn_warns_once():
    noise = dp.DPMixture("e", 1, dp.NormalInverseWishart(0, 1e-4, 50, 1), max_clusters=2)
    tracker = dp.ParticleFilter(dp.Level(None, 0, 0), noise, 50, random_seed=0)
    with pytest.warns(dp.ClusterLimitWarning, match="max_clusters=2"):
        result = tracker.run([0, 9, -9, 0, 9])
    assert result.e_n_clusters.max() == pytest.approx(2)


@pytest.mark.pymc
def test_particles_are_exported_for_arviz():
    tracker = dp.ParticleFilter(dp.Level(dp.DPMixture("e", p_active=0.1)), UNIT, 100, random_seed=0)
    last = tracker.run([1.0, 2, 1.5]).isel(time=-1)
    state = tracker.to_idata(4000).posterior["state"].values.ravel()
    sd = last.state_cov.item() ** 0.5
    assert state.mean() == pytest.approx(last.state_mean.item(), abs=4 * sd / 4000**0.5)
    assert state.std() == pytest.approx(sd, rel=0.06)


BAD = {
    "`sigma` depends on the random variable 'sd'": lambda: dp.ParticleFilter(
        dp.Level(UNIT), dp.Gaussian(pm.HalfNormal("sd"))
    ),
    "`transition` depends on the random variable 'rho'": lambda: dp.ParticleFilter(
        dp.Autoregressive(pm.Beta("rho", 1, 1), UNIT), UNIT
    ),
    "`kappa` depends on": lambda: dp.SequentialMixture(
        1, dp.NormalInverseWishart(0, pm.HalfNormal("k"), 3, 1)
    ),
    "`alpha` depends on": lambda: dp.SequentialMixture(
        pm.HalfNormal("a"), dp.NormalInverseWishart(scale=1)
    ),
    "`P` depends on": lambda: dp.ParticleFilter(
        dp.Level(UNIT), UNIT, P=pm.Dirichlet("P", np.ones((2, 2)))
    ),
    "`P` is missing": lambda: dp.ParticleFilter([dp.Level(UNIT)] * 2, UNIT),
    "`P` has 3 and `systems` has 2": lambda: dp.ParticleFilter(
        [dp.Level(UNIT)] * 2, UNIT, P=np.eye(3)
    ),
    "Nothing gives the data's units": lambda: dp.ParticleFilter(
        dp.Level(dp.DPMixture("a")), dp.DPMixture("b")
    ),
    "its own `name`": lambda: dp.ParticleFilter(
        dp.Level(dp.DPMixture("a")), dp.DPMixture("a"), like=[1, 2]
    ),
    "`particles` must be at least 1": lambda: dp.ParticleFilter(dp.Level(UNIT), UNIT, 0),
    "`lag` must be at least 0": lambda: dp.ParticleFilter(dp.Level(UNIT), UNIT, lag=-1),
    "`proposal` must be": lambda: dp.ParticleFilter(dp.Level(UNIT), UNIT, proposal="best"),
    "`inputs` is missing": lambda: dp.ParticleFilter(
        dp.LinearSystem(1, 1, UNIT, control=1), UNIT
    ).update(1),
    "`method` must be one of": lambda: dp.SequentialMixture(
        1, dp.NormalInverseWishart(scale=1), method="mc"
    ),
    "`base` needs a `scale`": lambda: dp.SequentialMixture(1, None),
    "keep_allocations=True": lambda: dp.SequentialMixture(1, None, like=[1, 2]).diversity(),
}


@pytest.mark.pymc
@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
