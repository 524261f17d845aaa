"""Where tasks run: on this machine, or on a Dask cluster."""

import os
import threading
import uuid
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from queue import LifoQueue
from typing import Any

from pymc_dpssm.fleet.process import WorkerProcess
from pymc_dpssm.fleet.task import Outcome, Task, run_task
from pymc_dpssm.kernels.runtime.side_by_side import available_cores
from pymc_dpssm.specs.data.parameters import whole_number

_BACKLOG = 1000  # tasks that a scheduler sees at least, so that an adaptive cluster grows
_thread_state = threading.local()


class LocalPool:
    """Worker processes on this machine, each fed by a thread.

    `window` is the number of tasks to keep submitted.
    """

    def __init__(self, cores: int | None) -> None:
        if cores is None:
            cores = available_cores()
        cores = whole_number(cores, "cores")
        self.window = 2 * cores
        self._threads = ThreadPoolExecutor(cores)
        self._workers = [WorkerProcess() for _ in range(cores)]
        self._idle: LifoQueue[WorkerProcess] = LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)

    def _run(self, task: Task) -> Outcome:
        worker = self._idle.get()
        try:
            return worker.run(task)
        finally:
            self._idle.put(worker)

    def submit(self, task: Task) -> Any:
        """Queue a task, and return the future of its `Outcome`."""
        return self._threads.submit(self._run, task)

    def may_blame_wrong_task(self, error: BaseException) -> bool:
        """Whether another task may have caused this error. Here each has a worker to itself."""
        return False

    def close(self, unfinished: Iterable[Any]) -> None:
        """Drop the waiting tasks and end the workers."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.close()
        self._threads.shutdown()


def _run_on_dask(job: bytes, series: bytes, stored_stamp: str | None, client_pid: int) -> Outcome:
    """Run a task in this Dask worker's process if it is alone there, or else in a child."""
    from distributed import get_worker

    task = Task(job, series, stored_stamp)
    if get_worker().state.nthreads == 1 and os.getpid() != client_pid:
        return run_task(task)
    # PyMC is not thread-safe, so a thread that shares its process gets one of its own.
    if not hasattr(_thread_state, "worker"):
        _thread_state.worker = WorkerProcess()
    return _thread_state.worker.run(task)


class DaskPool:
    """The workers of a Dask cluster, with the interface of `LocalPool`.

    All tasks of a pool have one job, which is sent once, as a Dask task that they depend on. Unlike
    scattered data, it outlives the workers that hold it: Dask runs a dead worker's tasks again.
    """

    def __init__(self, client: Any) -> None:
        try:
            from distributed import Client
        except ImportError:
            Client = None
        if Client is None or not isinstance(client, Client):
            raise TypeError(
                "`client` must be a dask.distributed.Client (pip install 'pymc_dpssm[dask]') or "
                f"None, got {client!r}."
            )
        if client.asynchronous or client.status != "running":
            state = "asynchronous" if client.asynchronous else client.status
            raise ValueError(f"`client` must be a running, blocking Client, but is {state}.")
        self._client, self._name = client, f"fit_many-{uuid.uuid4().hex}"
        self._job: Any = None  # its future
        self.window = max(_BACKLOG, 4 * sum(client.nthreads().values()))

    def submit(self, task: Task) -> Any:
        if self._job is None or self._job.status in ("error", "cancelled"):
            self._job = self._client.submit(bytes, task.job, key=f"fleet_job-{uuid.uuid4().hex}")
        # Dask spreads a large group of keys over all workers, wherever their input is.
        key = self._name, uuid.uuid4().hex
        arguments = self._job, task.series, task.stored_stamp, os.getpid()
        return self._client.submit(_run_on_dask, *arguments, key=key)

    def may_blame_wrong_task(self, error: BaseException) -> bool:
        """Whether a worker died, which Dask blames on every task that the worker held."""
        from distributed import KilledWorker

        return isinstance(error, KilledWorker)

    def close(self, unfinished: Iterable[Any]) -> None:
        if self._client.status == "running" and self._job is not None:
            self._client.cancel([*unfinished, self._job])
