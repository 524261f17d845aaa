"""Compiling independent kernels at the same time, in other processes.

Numba compiles one function at a time. So while this process gets on with PyTensor's graphs, others
compile the kernels that it will need next, into the cache on disk. If it gets to one of them early,
it waits at the cache's lock. If another process fails, this one compiles the kernel as usual.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numba

from pymc_dpssm.kernels.runtime.disk_cache import announce_compiling

# The package's own __init__ would import PyMC, which kernels do not need.
_PROGRAM = """
import pickle, sys, types
sys.path[:], root = pickle.load(sys.stdin.buffer)
sys.modules["pymc_dpssm"] = package = types.ModuleType("pymc_dpssm")
package.__path__ = [root]
from pymc_dpssm.kernels.runtime.side_by_side import serve
serve(sys.stdin.buffer)
"""
_requested: set[tuple[str, str, tuple[Any, ...]]] = set()
_is_alone = threading.Event()


def available_cores() -> int:
    """Return the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def never_side_by_side() -> None:
    """Make this process compile alone from now on, since its siblings take the other cores."""
    _is_alone.set()


def serve(pipe: IO[bytes]) -> None:
    """Compile each kernel on the pipe's list that no other process has begun."""
    jobs = pickle.load(pipe)

    def end_with_the_parent() -> None:
        os.read(pipe.fileno(), 1)
        os._exit(0)

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    for module, name, types in jobs:
        if (kernel := getattr(import_module(module), name)).awaits_compiling(types):
            kernel.compile(types)
    os._exit(0)


def _run_worker(jobs: list[Any]) -> None:
    # -P keeps files in the working folder from shadowing the standard library.
    command, nowhere = [sys.executable, "-P", "-c", _PROGRAM], subprocess.DEVNULL
    with (
        suppress(OSError),
        subprocess.Popen(command, 0, None, subprocess.PIPE, nowhere, nowhere) as worker,
    ):
        place = sys.path, str(Path(__file__).parents[2])
        os.write(worker.stdin.fileno(), pickle.dumps(place) + pickle.dumps(jobs))  # type: ignore[union-attr]
        worker.wait()


def compile_side_by_side(calls: Iterable[tuple[Any, ...]]) -> list[threading.Thread]:
    """Start compiling kernels on the other cores, and return the threads that wait for that.

    Each call is a kernel with arguments of the types that it will get. The longest come first.
    """
    jobs = []
    for kernel, *arguments in () if numba.config.DISABLE_JIT or _is_alone.is_set() else calls:
        types = tuple(map(numba.typeof, arguments))
        job = kernel.py_func.__module__, kernel.py_func.__name__, types
        if job not in _requested and kernel.awaits_compiling(types):
            jobs.append(job)
        _requested.add(job)
    threads = [
        threading.Thread(target=_run_worker, args=[jobs[first:] + jobs[:first]], daemon=True)
        for first in range(min(available_cores() - 1, len(jobs)))
    ]
    for thread in threads:
        announce_compiling(True)
        thread.start()
    return threads
