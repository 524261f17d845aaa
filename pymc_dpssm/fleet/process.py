"""A worker process that is replaced when it dies.

It is a plain subprocess on two pipes. `multiprocessing` would run the user's script again, cannot
start from Dask's daemonic workers, and loses all of a pool's work when one member dies.
"""

import os
import pickle
import subprocess
import sys
import threading
import weakref
from contextlib import suppress
from queue import SimpleQueue
from typing import IO, Any

from pymc_dpssm.fleet.task import Outcome, Task, run_task

ATTEMPTS = 3

# The pipes leave the standard streams before any other code can use those. Ctrl-C is the parent's
# to handle: `pm.sample` would swallow it, and return a short trace as if it were whole.
_PROGRAM = """
import os, pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
tasks, outcomes = open(os.dup(0), "rb"), open(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:] = pickle.load(tasks)
from pymc_dpssm.fleet.process import serve
serve(tasks, outcomes)
"""
_PIPE_ERRORS = (EOFError, OSError, ValueError, pickle.UnpicklingError)


def _send(pipe: Any, message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def serve(tasks: IO[bytes], outcomes: IO[bytes]) -> None:
    """The worker's main loop: read tasks from one pipe, and write their outcomes to the other.

    A task with an empty job has that of the task before it.
    """
    waiting: SimpleQueue[Task] = SimpleQueue()

    def listen() -> None:
        try:
            while True:
                waiting.put(pickle.load(tasks))
        finally:  # the parent is gone, so nobody waits for the current fit
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    _send(outcomes, "ready")
    job = b""
    while True:
        task = waiting.get()
        job = task.job or job
        outcome = run_task(task._replace(job=job))
        sys.stdout.flush()
        _send(outcomes, outcome)


def _end(process: Any) -> None:
    """Kill a worker and close its pipes."""
    process.kill()
    process.wait()
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            pipe.close()


class WorkerProcess:
    """A subprocess that runs one task at a time, and is started at its first task.

    One thread may `run` while another calls `close`.
    """

    def __init__(self) -> None:
        self._process: Any = None
        self._job = b""  # the one that the process has
        self._lock, self._is_closed = threading.Lock(), False

    def _start(self) -> None:
        with self._lock:
            if self._is_closed:
                raise RuntimeError("The run has ended.")
            # -P keeps files in the working folder from shadowing the standard library.
            command, pipe = [sys.executable, "-P", "-c", _PROGRAM], subprocess.PIPE
            self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe)
            self._job = b""
            self._end = weakref.finalize(self, _end, self._process)
        _send(self._process.stdin, sys.path)
        pickle.load(self._process.stdout)

    def run(self, task: Task) -> Outcome:
        """Run a task, in up to `ATTEMPTS` processes if they die."""
        for _ in range(ATTEMPTS):
            try:
                if self._process is None:
                    self._start()
                _send(
                    self._process.stdin, task._replace(job=b"") if task.job == self._job else task
                )
                self._job = task.job
                return pickle.load(self._process.stdout)
            except _PIPE_ERRORS:
                if self._process is None:  # the system would not start one
                    raise
                with suppress(subprocess.TimeoutExpired):
                    self._process.wait(5)
                self._end()
                code, self._process = self._process.returncode, None
        cause = f"signal {-code}" if code < 0 else f"exit code {code}"
        raise ChildProcessError(
            f"The worker died {ATTEMPTS} times on this series, the last time with {cause}."
        )

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            if (process := self._process) is not None:
                process.kill()
                process.wait()
