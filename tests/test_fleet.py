"""`fit_many` on local workers and on a real Dask cluster."""

import datetime
import importlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections import UserDict
from contextlib import closing
from fractions import Fraction
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from distributed import Client, LocalCluster, SchedulerPlugin
from numpy.testing import assert_allclose, assert_array_equal

import pymc_dpssm as dp
from pymc_dpssm._compat import trace_group, trace_of
from pymc_dpssm.fleet import folder as folders
from pymc_dpssm.fleet import libraries, process
from pymc_dpssm.fleet.compile_cache import CachingCompiler
from pymc_dpssm.fleet.fingerprint import _Digester, _parts, digest
from pymc_dpssm.fleet.keys import file_name, seeds_of
from pymc_dpssm.fleet.read_series import read_series
from pymc_dpssm.fleet.settings import sampler_options
from pymc_dpssm.fleet.stamp_names import STAMP_ATTRIBUTES, is_ours, stamp_name, stamp_state
from pymc_dpssm.fleet.task import Job, Task, run_task
from pymc_dpssm.graphs.cache import FUNCTIONS
from pymc_dpssm.kernels.runtime.sources import PACKAGE_DIGEST
from tests.support import released
from tests.support.helpers import PLAIN, jump_model, shifted_series
from tests.support.paths import RELEASED

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("ignore::pymc_dpssm.FleetWarning")]

# As from a notebook. It also spares each worker the imports of the tests.
cloudpickle.register_pickle_by_value(sys.modules[__name__])

QUICK = {"draws": 4, "tune": 4, "chains": 1, "random_seed": 1, "progressbar": False}
QUICK["compile_kwargs"] = {"mode": PLAIN}
SERIES = {
    key: np.random.default_rng(i).normal(10 * i, 1 + i, 20 + i)
    for i, key in enumerate(["../x", 1, "1", ("a/b", pd.Timestamp("2020"))])
}


def normal_model(y, width=3.3):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean", y.mean(), width * y.std()), y.std(), observed=y)
    return model


def dying_model(task):
    """Kills the worker that runs it: each time, or once if it is given a file to remember by."""
    y, fate = task
    if fate == "always" or (fate and not fate.exists()):
        if fate != "always":
            fate.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return normal_model(y)


def draws(fits):
    return {key: fit.posterior["mean"].values.tolist() for key, fit in fits.items()}


def start_cluster(workers, threads=1):
    shape = {"n_workers": workers, "threads_per_worker": threads, "dashboard_address": None}
    # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
    scheduler = {"dashboard_address": "127.0.0.1:0"}
    return LocalCluster(host="127.0.0.1", silence_logs=50, scheduler_kwargs=scheduler, **shape)


@pytest.fixture(scope="module")
def client():
    with start_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """One local worker, which is killed once."""
    killed = tmp_path_factory.mktemp("local") / "killed"
    series = {key: (y, killed if key == "../x" else None) for key, y in SERIES.items()}
    fits = dp.fit_many(dying_model, series, cores=1, **QUICK)
    assert killed.exists()
    return fits


def test_a_cluster_that_loses_a_worker_gives_the_local_results(local, client, tmp_path):
    before = set(client.run(os.getpid).values())
    killed = tmp_path / "killed"
    series = {key: (SERIES[key], killed if key == 1 else None) for key in reversed(SERIES)}
    fits = dp.fit_many(dying_model, series, client, **QUICK)
    assert list(fits) == list(series) and list(local) == list(SERIES)
    assert draws(fits) == draws(local)
    client.wait_for_workers(2)
    assert len(before - set(client.run(os.getpid).values())) == 1


JOB_BYTES = 2_000_000


def large_job(seconds=0.0, killed=None):
    """A `build_model` of 2 MB that fails with its number of calls and its process.

    The first to run kills its worker, if there is a file to remember that by.
    """
    ballast, calls = np.random.default_rng(0).bytes(JOB_BYTES), []

    def build_model(y):
        if killed and not killed.exists():
            killed.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        calls.append(y)
        time.sleep(seconds)
        raise ValueError(f"{len(ballast)} {len(calls)} {os.getpid()}")

    return build_model


def processes_with_fresh_jobs(fits, n_series):
    """The processes that ran a `large_job`, each time on a whole and unused copy."""
    reports = [error.rpartition(" ") for error in fits.errors.values()]
    assert [report[0] for report in reports] == [f"ValueError: {JOB_BYTES} 1"] * n_series
    return {int(report[2]) for report in reports}


class TaskSizes(SchedulerPlugin):
    """The pickled size of each task that a scheduler is given, by key."""

    name = "sizes"

    def __init__(self):
        self.by_key = {}

    def update_graph(self, scheduler, *, tasks, **others):
        for key in set(tasks) - self.by_key.keys():  # `tasks` also lists their inputs
            self.by_key[key] = len(cloudpickle.dumps(scheduler.tasks[key].run_spec))


def test_a_scheduler_gets_the_job_once_and_forgets_it(client):
    scheduler = client.cluster.scheduler
    scheduler.add_plugin(sizes := TaskSizes())
    fits = dp.fit_many(large_job(0.02), dict.fromkeys(range(150)), client, progressbar=False)
    scheduler.remove_plugin(sizes.name)
    assert JOB_BYTES < sum(sizes.by_key.values()) < 1.2 * JOB_BYTES
    assert processes_with_fresh_jobs(fits, 150) == set(client.run(os.getpid).values())
    deadline = time.monotonic() + 20
    while scheduler.tasks and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not scheduler.tasks


def test_a_few_series_do_not_all_wait_for_the_worker_that_has_the_job(client):
    fits = dp.fit_many(large_job(2.5), dict.fromkeys(range(2)), client, progressbar=False)
    assert len(processes_with_fresh_jobs(fits, 2)) == 2


def test_a_local_worker_gets_each_job_once(monkeypatch):
    sizes, send, worker = [], process._send, process.WorkerProcess()

    def measured_send(pipe, message):
        sizes.append(len(cloudpickle.dumps(message)))
        send(pipe, message)

    def error_of(job):
        return worker.run(Task(job, cloudpickle.dumps(("key", None)), None)).error

    monkeypatch.setattr(process, "_send", measured_send)
    large, other = (cloudpickle.dumps(Job(f, None, (), {}, [1], None)) for f in (large_job(), repr))
    with closing(worker):
        assert all(error_of(large).startswith(f"ValueError: {JOB_BYTES} 1 ") for _ in range(20))
        assert JOB_BYTES < sum(sizes) < 1.2 * JOB_BYTES
        assert "must return a PyMC model" in error_of(other)


@pytest.mark.validate
def test_the_job_outlives_the_only_worker_that_had_it(tmp_path):
    build_model = large_job(killed=tmp_path / "killed")
    with start_cluster(1) as cluster, Client(cluster) as client:
        before = set(client.run(os.getpid).values())
        fits = dp.fit_many(build_model, dict.fromkeys(range(20)), client, progressbar=False)
    assert processes_with_fresh_jobs(fits, 20).isdisjoint(before)


def test_an_interrupted_run_resumes(local, client, tmp_path, ctrl_c):
    gate, folder, last = tmp_path / "gate", tmp_path / "fits", list(SERIES)[-1]

    def build_model(y):
        deadline = time.monotonic() + 150  # so that a lost interrupt fails and does not hang
        while len(y) == len(SERIES[last]) and not gate.exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        return normal_model(y)

    def press_ctrl_c():
        deadline = time.monotonic() + 120
        while not list(folder.glob("*.npz")) and time.monotonic() < deadline:
            time.sleep(0.01)
        signal.raise_signal(signal.SIGINT)

    threading.Thread(target=press_ctrl_c, daemon=True).start()
    with pytest.warns(dp.FleetWarning, match="interrupted"):
        first = dp.fit_many(build_model, SERIES, client, folder=folder, **QUICK)
    gate.touch()
    assert first and last in first.unfinished and not first.errors
    second = dp.fit_many(build_model, SERIES, client, folder=folder, **QUICK)
    assert second.reused == list(first)
    assert draws(second) == draws(local) == draws(dp.Fits.load(folder))
    assert {path.name for path in tmp_path.rglob("*.npz")} == set(map(file_name, SERIES))


def test_a_rerun_refits_what_changed_and_nothing_else(client, tmp_path):
    y = pd.Series(SERIES[1])
    given = QUICK | {"random_seed": None, "build_model": normal_model, "series": {"a": y}}

    def is_reused(**changes):
        given.update(changes)
        fits = dp.fit_many(client=client, folder=tmp_path, **given)
        assert list(fits) == ["a"]
        return fits.reused == ["a"]

    assert not is_reused()
    assert is_reused(quiet=True, cores=7, init="auto", build_model=lambda y: normal_model(y))
    assert not is_reused(series={"a": y + 1})
    assert not is_reused(series={"a": (y + 1).set_axis(y.index + 1)})
    assert not is_reused(build_model=lambda y: normal_model(y, 3.4))
    assert not is_reused(target_accept=0.9)
    assert not is_reused(random_seed=2)
    assert not is_reused(reduce=lambda idata: 1)
    stale = dp.Fits.load(tmp_path)
    assert not is_reused(reduce=lambda idata: 2)
    with pytest.raises(ValueError, match="has been replaced"):
        stale["a"]
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-40])
    assert not is_reused()
    assert is_reused(reduce=lambda idata: 2)


def test_errors_and_warnings_come_by_key(client, tmp_path, capsys):
    def build_model(y):
        if len(y) == 20:
            warnings.warn("a short one", stacklevel=1)
        return normal_model(y) if len(y) < 22 else None

    series = {"short": SERIES["../x"], "bad": SERIES["1"], "lock": threading.Lock()}
    options = QUICK | {"tune": 0, "step_scale": 1e6, "progressbar": True, "folder": tmp_path}
    with pytest.warns(dp.FleetWarning) as caught:
        fits = dp.fit_many(build_model, series, client, **options)
    assert "3/3 series, 2 failed" in capsys.readouterr().out
    assert "'bad': TypeError: `build_model` must return" in str(caught[0].message)
    assert "'short': a short one" in str(caught[1].message)
    assert list(fits) == ["short"] and list(fits.errors) == ["bad", "lock"]
    assert "divergences" in fits.warnings["short"][1] and "_fit" in fits.tracebacks["bad"]
    assert dp.fit_many(build_model, series, client, **options).warnings == fits.warnings
    with pytest.raises(KeyError, match="failed with TypeError"):
        fits["bad"]


def run_here(build_model, key, y, reduce=None, reduce_keywords=(), **options):
    options |= {name: QUICK[name] for name in ("draws", "tune", "chains", "compile_kwargs")}
    job = Job(build_model, reduce, reduce_keywords, sampler_options(options), [1], None)
    outcome = run_task(Task(cloudpickle.dumps(job), cloudpickle.dumps((key, y)), None))
    assert outcome.error is None, outcome.traceback
    return cloudpickle.loads(outcome.result), outcome.warnings


def scaled_model(y):
    return jump_model(y, y.std(), max_clusters=1)


def test_series_of_other_scales_and_lengths_share_code_and_stay_themselves():
    first, y = shifted_series(), 1000 * shifted_series()[7:] + 5
    run_here(scaled_model, "first", first)
    compiled = FUNCTIONS.compiled

    def reduce(idata, key):
        return idata, key, dp.smooth(idata, "flow")

    (fit, key, smoothed), messages = run_here(scaled_model, "y", y, reduce, ("key",))
    assert FUNCTIONS.compiled == compiled > 0
    assert key == "y" and any("max_clusters=1" in message for message in messages)
    with pytest.warns(dp.ClusterLimitWarning):
        plain = pm.sample(model=scaled_model(y), **QUICK | {"random_seed": seeds_of("y", [1])[0]})
        again = dp.smooth(fit, "flow", model=scaled_model(y))
    for group in ("posterior", "observed_data"):
        xr.testing.assert_allclose(trace_group(fit, group), trace_group(plain, group), rtol=1e-8)
    xr.testing.assert_identical(smoothed, again)


def test_a_fit_without_options_of_pymcs_own_is_that_of_dp_sample():
    short, y = {"draws": 20, "tune": 20, "chains": 2}, shifted_series()
    job = Job(jump_model, None, (), sampler_options(short), [1], None)
    outcome = run_task(Task(cloudpickle.dumps(job), cloudpickle.dumps(("y", y)), None))
    direct = dp.sample(**short, random_seed=seeds_of("y", [1])[0], model=jump_model(y))
    fits = cloudpickle.loads(outcome.result), direct
    xr.testing.assert_equal(*(trace_group(fit, "posterior") for fit in fits))


def test_steps_are_made_for_each_model():
    fit, _ = run_here(normal_model, 1, SERIES[1], step=lambda: pm.Slice())
    assert "nstep_in" in fit.sample_stats


def test_functions_that_share_code_keep_their_own_values():
    compiler, functions, before = CachingCompiler(), [], FUNCTIONS.compiled
    for n, scale in ((20, 7.3), (31, -0.2)):
        x, offset = pt.tensor("x", shape=(n,)), pytensor.shared(1.0)
        total = (scale * x[: n - 1] + np.arange(n - 1.0)).sum() / n + offset
        stable = pt.log(1 + 1e-30 * x[0])
        functions.append(
            (compiler([x], [total, stable], mode=PLAIN.including("stabilize")), offset)
        )
    assert FUNCTIONS.compiled == before + 1
    functions[1][1].set_value(5.0)
    assert_allclose(functions[0][0](np.ones(20)), [(7.3 * 19 + 171) / 20 + 1, 1e-30])
    assert_allclose(functions[1][0](x=np.ones(31)), [(-0.2 * 30 + 435) / 31 + 5, 1e-30])
    with pytest.raises(TypeError, match="shape"):
        functions[0][0](np.ones(31))


def test_a_function_with_a_state_is_not_shared():
    x, total = pt.dscalar("x"), pytensor.shared(0.0)
    CachingCompiler()([x], x, updates={total: total + x}, mode=PLAIN)(4.0)
    assert total.get_value() == 4


def test_each_key_has_its_own_seed_and_file():
    time = pd.Timestamp("2020-01-01")
    keys = [1, "1", 1.5, "a", "A", "a/b", "a_b", "../x", "", ("a",), ("a", 1), "é" * 300, None]
    keys += [time, time.tz_localize("UTC"), time.date(), time.to_period("M"), b"a", ("a','b",)]
    names = [file_name(key) for key in keys]
    assert len({name.lower() for name in names}) == len(keys)
    assert all(Path(name).name == name and len(name) < 80 for name in names)
    assert len({seeds_of(key, [seed]) for key in keys for seed in (1, 2)}) == 2 * len(keys)
    for key, equal in ((1, np.int8(1)), ("a", np.str_("a")), (time, np.datetime64("2020-01-01"))):
        assert (file_name(key), seeds_of(key, [1])) == (file_name(equal), seeds_of(equal, [1]))


def test_tables_and_arrays_are_split_by_series():
    frame = pd.DataFrame({"a": [np.nan, 1, 2], "b": [3.0, 4, 5]}, pd.date_range("2020", periods=3))
    array = xr.DataArray(frame, dims=("day", "site"))
    for series, dim in ((frame, None), (array, None), (array.T, "site"), (frame.to_xarray(), None)):
        found = {key: fetch() for key, fetch in read_series(series, dim).items()}
        assert list(found) == ["a", "b"]
        assert_array_equal(found["a"], frame["a"])
    assert len(dp.fit_many(normal_model, {})) == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drawz": 5}, "`drawz` is no argument.*Did you mean `draws`"),
        ({"dpm_cluster": {"sweep": 1}}, "step `dpm_cluster`. Did you mean `sweeps`"),
        ({"nuts": {"target": 0.9}}, "`target` is no argument of the step `nuts`"),
        ({"draws": 0}, "`draws` must be at least 1"),
        ({"cores": 1.5}, "`cores` must be a whole number"),
        ({"random_seed": "a"}, "`random_seed` must be a whole number"),
        ({"model": 1}, "takes no `model`"),
        ({"step": []}, "`step` must be a function"),
        ({"client": "address"}, "`client` must be a dask.distributed.Client"),
        ({"folder": __file__}, "`folder` must be a folder"),
        ({"build_model": lambda: None}, r"`build_model` is called as build_model\(y\)"),
        ({"reduce": lambda idata, other: None}, "`reduce` is called with the trace"),
        ({"reduce": lambda idata, lock=threading.Lock(): 1}, "`reduce` is sent"),  # noqa: B008
        ({"series": [1.0]}, "`series` must be a mapping"),
        ({"series": {np.nan: 1}}, "cannot be a missing value"),
        ({"series": {object(): 1}}, "a key must be a string"),
        ({"series": pd.DataFrame([[1, 2]], columns=["a", "a"])}, "the key 'a' twice"),
        ({"series": xr.DataArray([[1.0]])}, "`dim` must name the dimension"),
        ({"dim": "site"}, "`dim` is only for an xarray"),
    ],
)
def test_bad_arguments_fail_before_any_fit(changes, message):
    with pytest.raises((TypeError, ValueError, OSError), match=message):
        dp.fit_many(**{"build_model": normal_model, "series": SERIES} | changes)


def test_a_functions_digest_follows_what_it_uses_but_not_where_it_stands():
    def of(source):
        exec(source, namespace := {"__name__": "__main__"})
        return digest(namespace["reduce"])

    source = "level = 1\ndef helper(): return level + 2\nreduce = lambda idata: [helper().real]"
    assert of(source) == of("real = 3\n\n" + source)
    assert len({of(source), of(source.replace("1", "3")), of(source.replace("2", "3"))}) == 3


INSTALLED = {
    "survey/__init__.py": "",
    "survey/fits.py": """
import numpy as np
import survey_units
from survey.tools import Scale, helper
def reduce(idata): return np.mean(helper()) + Scale().factor() + survey_units.METRE + 101
def step():
    from . import late
    return late.width()
""",
    "survey/tools.py": """
def helper(): return 102
class Scale:
    def factor(self): return 103
def unused(): return 106
""",
    "survey/late.py": "def width(): return 104",
    "survey_units.py": "METRE = 105",
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """A function that puts `INSTALLED` in a site-packages with one edit, and imports it anew."""
    site = tmp_path / "site-packages"

    def forget():
        for name in [name for name in sys.modules if name.startswith("survey")]:
            del sys.modules[name]
        importlib.invalidate_caches()

    def install(origin=None, edited=None):
        files = {name: text.replace(str(edited), "7") for name, text in INSTALLED.items()}
        for name, needs in (("survey", "Survey.Units>=1"), ("survey_units", "numpy")):
            info = f"{name}-1.dist-info"
            if origin is not None:
                files[f"{info}/METADATA"] = f"Name: {name}\nVersion: 1\nRequires-Dist: {needs}\n"
                files[f"{info}/top_level.txt"] = name
            if origin == "folder":
                files[f"{info}/direct_url.json"] = "{}"
        for name, text in files.items():
            (site / name).parent.mkdir(parents=True, exist_ok=True)
            (site / name).write_text(text)
        forget()
        return importlib.import_module("survey.fits")

    monkeypatch.syspath_prepend(site)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for cached in (libraries.is_library, libraries._distributions, libraries._with_requirements):
        cached.cache_clear()
    yield install
    forget()


@pytest.mark.parametrize("origin", [None, "folder", "index"])
def test_an_edit_to_installed_code_changes_the_digest(install, origin):
    def of(edited=None):
        module = install(origin, edited)
        return digest(module.reduce, module.step)

    before = of()
    assert all(of(edited) != before for edited in range(101, 106))
    assert of() == before
    assert (of(106) == before) == (origin != "index")


def test_numerical_libraries_count_by_name_wherever_they_are_imported():
    def reduce(idata):
        import statistics

        from scipy import stats

        return statistics.mean(stats.zscore(idata))

    assert _parts(reduce)[-1] == {}
    assert _parts(np) == "numpy" and _parts(Fraction) == ("fractions", "Fraction")
    assert _parts(xr.concat) == (xr.concat.__module__, "concat", None)


@pytest.fixture
def rerun(tmp_path, monkeypatch):
    """`fit_many` into one folder, in this process, with `reduce(None)` in place of a fit."""
    monkeypatch.setattr(process.WorkerProcess, "run", lambda self, task: run_task(task))
    monkeypatch.setattr("pymc_dpssm.fleet.task._sample", lambda model, options: None)

    def rerun(keys, reduce=repr):
        series, folder = dict.fromkeys(keys, SERIES[1]), tmp_path / "fits"
        fits = dp.fit_many(normal_model, series, reduce=reduce, folder=folder, cores=1, **QUICK)
        assert not fits.errors, fits.tracebacks
        return fits

    return rerun


def test_a_rerun_refits_after_an_edit_to_an_installed_reduce(install, rerun):
    assert rerun("a", install().reduce)["a"] == 411
    assert rerun("a", install().reduce).reused == ["a"]
    assert rerun("a", install(edited=101).reduce)["a"] == 317


@pytest.mark.parametrize("library", ["pymc_dpssm", "numpy"])
def test_fits_of_another_version_are_reused_with_one_warning(rerun, monkeypatch, library):
    assert libraries.versions()["pymc_dpssm"] == PACKAGE_DIGEST
    assert libraries.versions()["numpy"] == np.__version__
    with monkeypatch.context() as patch:
        patch.setitem(libraries.versions(), library, "earlier")
        rerun("ab")
    for reused in ("ab", "abc"):  # reusing a fit does not bring it up to date
        with pytest.warns(dp.FleetWarning) as caught:
            fits = rerun("abc")
        (message,) = (str(warning.message) for warning in caught)
        assert message.startswith(f"2 of 3 series reuse fits from another version of {library},")
        assert (fits.reused, list(fits.outdated)) == (list(reused), ["a", "b"])
    for path in fits.outdated.values():
        path.unlink()
    with warnings.catch_warnings(action="error", category=dp.FleetWarning):
        assert [rerun("abc").reused, rerun("abc").reused] == [["c"], ["a", "b", "c"]]


def test_our_classes_and_attributes_keep_their_names_in_stamps():
    """A rename needs an entry in `stamp_names.py`. This holds on any version of PyMC."""
    digester, found = _Digester(), {}
    digester([(y, released.fleet_model(y)) for y in released.fleet_series().values()])
    for value, _ in digester._seen.values():
        if is_ours(kind := type(value)) and not isinstance(value, tuple):
            state = {} if hasattr(value, "__props__") else value.__getstate__()
            found.setdefault(".".join(stamp_name(kind)), set()).update(stamp_state(kind, state))
    for name in dp.__all__:
        found.setdefault(".".join(stamp_name(getattr(dp, name))), set())
    expected = json.loads((RELEASED / "stamp_names.json").read_text())
    assert {name: sorted(found.get(name, ["?"])) for name in expected} == expected


def test_a_digest_survives_moves_and_renames(monkeypatch):
    level = dp.Level(dp.Gaussian(2))
    values = [level, dp.smooth, jump_model(shifted_series())]
    before = digest(values)
    for definition in (dp.Level, dp.smooth, type(values[2]["flow"].owner.op)):
        monkeypatch.setattr(definition, "__module__", "pymc_dpssm.elsewhere")
    vars(level)["n_states"] = vars(level).pop("size")
    assert digest(values) != before
    monkeypatch.setitem(STAMP_ATTRIBUTES, "LinearSystem", {"n_states": "size"})
    assert digest(values) == before
    # An attribute that takes over a stamp name hides no other.
    assert len(stamp_state(dp.Level, {"n_states": 1, "size": 2})) == 2


def test_models_that_differ_only_in_their_metadata_have_different_digests():
    y = SERIES[1]

    def linear(observed=y, name=None, **options):
        level = dp.Level(dp.DPMixture("e", **options), name=name)
        dp.StateSpace("y", level, dp.Gaussian(1), observed=observed)

    def switching(name):
        regime = dp.MarkovChain(name, [[0.5, 0.5], [0.5, 0.5]], steps=len(y))
        dp.SwitchingStateSpace("y", regime, [dp.Level()] * 2, dp.Gaussian(1), observed=y)

    declarations = [
        linear,
        lambda: linear(name="height"),
        lambda: linear(max_clusters=3),
        lambda: linear(dp.Panel([y])),
        lambda: linear(dp.Panel([y[:9], y[9:]])),
        lambda: linear(dp.Panel([y[:10], y[10:]])),
        lambda: dp.StateSpace("y", dp.Level(initial_cov="diffuse"), dp.Gaussian(1), observed=y),
        lambda: dp.StateSpace("y", dp.Level(), dp.Gaussian(1), observed=y),
        lambda: switching("a"),
        lambda: switching("b"),
        lambda: dp.BirthDeathMixture("y", np.arange(len(y)) // 7, y),
        lambda: dp.BirthDeathMixture("y", np.arange(len(y)) // 7, y, covariance="lineage"),
    ]
    digests = [digest(released.model_of(declare)) for declare in declarations]
    assert len(set(digests)) == len(digests) and digest(released.model_of(linear)) == digests[0]


def stored_example():
    times = pd.date_range("2020", periods=2, freq="MS")
    labels = ("chain", "draw", "time"), np.int8([[[-1, 0]]])
    posterior = xr.Dataset({"labels": labels}, {"time": times, "chain": [0]}, {"tune": 3})
    columns = {"x": [1.5, np.nan], "name": ["a", None], "kind": pd.Categorical(["u", "v"])}
    table = pd.DataFrame(columns, times.tz_localize("Europe/Paris"))
    return {
        "trace": trace_of({"posterior": posterior}),
        "tree": xr.DataTree.from_dict({"a/b": posterior}),
        "stacked": posterior["labels"].stack(sample=("chain", "draw")),
        "table": table,
        "column": pd.Series([1, None], times.to_period(), "Int64", "n"),
        ("plain", 1): [None, True, np.inf, (np.float32(2), times[0], datetime.date(2020, 1, 2))],
    }


def assert_is_the_example(found):
    expected = stored_example()
    assert list(found) == list(expected) and repr(found["plain", 1]) == repr(expected["plain", 1])
    posteriors = [trace_group(example["trace"], "posterior") for example in (found, expected)]
    xr.testing.assert_identical(*posteriors)
    assert posteriors[0]["labels"].dtype == np.int8
    xr.testing.assert_identical(found["tree"], expected["tree"])
    xr.testing.assert_identical(found["stacked"], expected["stacked"])
    pd.testing.assert_frame_equal(found["table"], expected["table"])
    pd.testing.assert_series_equal(found["column"], expected["column"])


def test_results_are_stored_without_pickle_where_they_can_be(tmp_path, monkeypatch):
    for key, result in (("known", stored_example()), ("other", [Fraction(1, 3), UserDict(a=1)])):
        folders.write_fit(tmp_path / file_name(key), folders.FitHeader(key, "", ()), result)
    assert dp.Fits.load(tmp_path)["other"] == [Fraction(1, 3), UserDict(a=1)]
    monkeypatch.delattr(cloudpickle, "loads")
    assert_is_the_example(dp.Fits.load(tmp_path)["known"])
    monkeypatch.setattr(folders, "FIT_FORMAT", 0)
    with pytest.raises(ValueError, match="Upgrade the package"):
        dp.Fits.load(tmp_path)


def test_a_file_of_the_first_format_opens():
    folder = RELEASED / "fits_1"
    fits = dp.Fits.load(folder)
    assert fits.warnings == {("north", 1): ("a warning",)}
    assert_is_the_example(fits["north", 1])
    assert (folder / file_name(("north", 1))).exists()


@pytest.mark.validate
@pytest.mark.parametrize("threads", [None, 1, 2])
def test_a_series_that_always_kills_its_worker_fails_alone(local, threads):
    series = {"fatal": (SERIES[1], "always")} | {key: (y, None) for key, y in SERIES.items()}
    if threads is None:
        fits = dp.fit_many(dying_model, series, cores=2, **QUICK)
    else:
        with start_cluster(1, threads) as cluster, Client(cluster) as client:
            fits = dp.fit_many(dying_model, series, client, **QUICK)
    assert list(fits.errors) == ["fatal"] and "died" in fits.errors["fatal"]
    assert draws(fits) == draws(local)


SCRIPT = """
import sys
import pymc_dpssm as dp
from tests.support.helpers import jump_model, shifted_series

series = {i: shifted_series()[i:] * (1.1 + i) for i in map(int, sys.argv[2:])}
options = {"draws": 50, "tune": 50, "random_seed": 1, "cores": 1, "folder": sys.argv[1]}
print(dp.fit_many(lambda y: jump_model(y, y.std()), series, progressbar=False, **options).reused)
"""


@pytest.mark.validate
def test_compiled_draws_depend_neither_on_the_order_nor_on_the_cache(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    environment["PYTENSOR_FLAGS"] = f"base_compiledir={tmp_path / 'compiled'}"

    def run(name, *keys):
        command = [sys.executable, script, tmp_path / name, *keys]
        return subprocess.check_output(command, env=environment, text=True).strip()

    assert [run("cold", "0", "3"), run("warm", "3", "0"), run("cold", "3")] == ["[]", "[]", "[3]"]
    cold, warm = (dp.Fits.load(tmp_path / name) for name in ("cold", "warm"))
    for key in (0, 3):
        xr.testing.assert_equal(*(trace_group(fits[key], "posterior") for fits in (cold, warm)))
