"""Large requests, interrupts, and where compiled code is kept."""

import os
import signal
import sys
import threading

import numpy as np
import pymc as pm
import pytest

import pymc_dpssm as dp
from benchmarks.report import study
from tests.support.helpers import PLAIN, jump_model, sample, shifted_series
from tests.support.processes import copy_package, output_of, python

UNIT = dp.Gaussian(1)


TOO_LARGE = {
    "series of 1,000,000,000,000 times": lambda: dp.StateSpace("y", dp.Level(), UNIT, steps=10**12),
    "`period` of 1e.06": lambda: dp.Seasonal(10**6),
    "`max_clusters`": lambda: dp.StateSpace(
        "y", dp.Level(), dp.DPMixture("e", p_active=0.5, max_clusters=10**12), steps=5
    ),
    "364 states over 10,000,000 times": lambda: dp.StateSpace(
        "y", dp.Seasonal(365, dp.DPMixture("e")), UNIT, steps=10**7
    ),
    "`particles`": lambda: dp.ParticleFilter(dp.Level(), UNIT, 10**12),
    "000 `particles` would": lambda: dp.SequentialMixture(
        1, dp.NormalInverseWishart(0, 1, 3, 1), 10**12
    ),
}


@pytest.mark.parametrize("what", TOO_LARGE)
def test_a_model_far_beyond_memory_is_refused_with_its_size(what):
    with pm.Model(), pytest.raises(MemoryError, match=f"{what}.* need [0-9,.]+ GB"):
        TOO_LARGE[what]()


@pytest.mark.pymc
def test_results_and_traces_far_beyond_memory_are_refused(fitted):
    model, idata = fitted
    with pytest.raises(MemoryError, match=r"400 draws of 1,000,000,000 `steps` would need 9,600"):
        dp.forecast(idata, "flow", 10**9, model=model)
    with pytest.raises(MemoryError, match="Unable to allocate"):
        sample(model, 10**14, compile_kwargs={"mode": PLAIN})


@pytest.mark.pymc
def test_labels_can_stay_out_of_the_trace(fitted):
    names = ["sigma", "shocks_alpha", "shocks_n_clusters"]
    idata = sample(fitted[0], 100, tune=5, var_names=names, compile_kwargs={"mode": PLAIN})
    assert sorted(idata.posterior.data_vars) == sorted(names)
    with pytest.raises(ValueError, match="no variable 'shocks_labels'"):
        dp.smooth(idata, "flow", model=fitted[0])


@pytest.mark.pymc
@pytest.mark.parametrize("count", [4, pytest.param(60, marks=pytest.mark.validate)])
def test_ctrl_c_returns_the_draws_so_far(count, ctrl_c):
    """Wherever it lands, in a kernel too."""
    with jump_model(shifted_series()) as model:
        options = {"compile_kwargs": {"mode": PLAIN}}
        steps = [
            dp.DPMClusterStep(sweeps=20, **options),
            pm.NUTS([model["sigma"], model["shocks_alpha"]], **options),
        ]
    for delay in np.random.default_rng(0).uniform(0.01, 0.05, count):

        def press(draw, delay=delay, **_):
            if draw.draw_idx == 10:
                threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()

        idata = sample(
            model,
            10**4,
            tune=5,
            chains=1,
            step=steps,
            callback=press,
            compute_convergence_checks=False,
            **options,
        )
        assert 5 <= idata.posterior.sizes["draw"] < 10**4
        assert dp.smooth(idata, "flow", model=model).state_mean.notnull().all()


@pytest.fixture
def installed(tmp_path):
    return copy_package(tmp_path)


KERNEL = """
import numpy as np
from pymc_dpssm.kernels.dirichlet.urn import number_by_size
labels = np.array([0, 2, 2], np.{})
number_by_size(labels, 3)
print(labels, sum(number_by_size.stats.cache_hits.values()))
"""


@pytest.mark.parametrize("has_user_cache", [True, False])
def test_an_install_folder_that_cannot_be_written_still_works(installed, has_user_cache):
    # A file in a folder's place stops root too, which permissions do not.
    (blocked := installed / "pymc_dpssm/kernels/dirichlet/__pycache__").touch()
    home = str(installed / "home" if has_user_cache else blocked)
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    env |= {"HOME": home, "XDG_CACHE_HOME": home}
    runs = [output_of(python(KERNEL.format("int32"), cwd=installed, env=env)) for _ in range(2)]
    assert runs == ["[1 0 0] 0", f"[1 0 0] {int(has_user_cache)}"]


def test_processes_that_compile_at_once_each_leave_their_code(installed):
    env = os.environ | {"NUMBA_CACHE_DIR": str(installed / "cache")}
    for hits in (0, 1):
        kinds = "int32", "int32", "int64"
        running = [python(KERNEL.format(kind), cwd=installed, env=env) for kind in kinds]
        found = [output_of(process) for process in running]
        assert all(printed.startswith("[1 0 0]") for printed in found)
        assert found[-1] == f"[1 0 0] {hits}"


@pytest.mark.pymc
def test_importing_warns_of_nothing_and_changes_no_setting():
    program = """
import os, warnings, numba, numpy as np, pymc, pytensor
def settings():
    return str(pytensor.config), dict(os.environ), np.geterr(), repr(vars(numba.config))
before = settings()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import pymc_dpssm
print([str(warning.message) for warning in caught], settings() == before)
"""
    assert output_of(python(program)) == "[] True"


@pytest.mark.validate
@pytest.mark.skipif(sys.platform != "linux", reason="ru_maxrss has other units elsewhere")
def test_a_hundred_thousand_points_fit_in_four_gigabytes():
    program = """
import resource, time, numpy as np, pymc as pm, pymc_dpssm as dp
rng = np.random.default_rng(0)
jumps = (rng.random(100_000) < 0.01) * rng.normal(5, 1, 100_000)
y, start = jumps.cumsum() + rng.normal(0, 0.5, 100_000), time.time()
with pm.Model():
    level = dp.Level(dp.DPMixture("e", p_active=0.01))
    dp.StateSpace("y", level, dp.Gaussian(pm.HalfNormal("sigma")), observed=y)
    idata = pm.sample(random_seed=1, progressbar=False)
    found = dp.jump_probability(idata, "e") > 0.5
    error = (dp.smooth(idata, "y", thin=20).signal_mean - jumps.cumsum()).std()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(peak, int((found != (jumps != 0)).sum()), float(error), time.time() - start)
"""
    print(printed := output_of(python(program)))
    gigabytes, misplaced, error, _ = map(float, printed.split())
    study(
        "mixtures",
        "100,000 points with 1% jumps",
        f"{misplaced:.0f} misplaced, in {gigabytes:.2f} GB",
    )
    assert gigabytes < 4
    assert misplaced < 10
    assert error < 0.1
