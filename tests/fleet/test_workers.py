"""`fit_many` on local workers and on a real Dask cluster."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from contextlib import closing
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster, SchedulerPlugin

import pymc_dpssm as dp
from pymc_dpssm._compat import trace_group
from pymc_dpssm.fleet import process
from pymc_dpssm.fleet.keys import file_name
from pymc_dpssm.fleet.task import Job, Task
from tests.support.fleets import QUICK, SERIES, normal_model

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("ignore::pymc_dpssm.FleetWarning")]

# As from a notebook. It also spares each worker the imports of the tests.
cloudpickle.register_pickle_by_value(sys.modules[__name__])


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
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    environment["PYTENSOR_FLAGS"] = f"base_compiledir={tmp_path / 'compiled'}"

    def run(name, *keys):
        command = [sys.executable, script, tmp_path / name, *keys]
        return subprocess.check_output(command, env=environment, text=True).strip()

    assert [run("cold", "0", "3"), run("warm", "3", "0"), run("cold", "3")] == ["[]", "[]", "[3]"]
    cold, warm = (dp.Fits.load(tmp_path / name) for name in ("cold", "warm"))
    for key in (0, 3):
        xr.testing.assert_equal(*(trace_group(fits[key], "posterior") for fits in (cold, warm)))
