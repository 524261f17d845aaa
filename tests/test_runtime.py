"""Ctrl-C during a kernel, C-level signal handlers, and the fallbacks for private names."""

import _thread
import ctypes
import gc
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import numpy as np
import pytest

from pymc_dpssm.fleet.run import _noting_interrupts
from pymc_dpssm.kernels.runtime import interrupts
from pymc_dpssm.kernels.runtime.disk_cache import CachedOnDisk
from tests.support.processes import copy_package, output_of, python

# Not for PyMC's sake: its two versions bring different versions of Numba.
pytestmark = pytest.mark.pymc
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's `struct sigaction`")
SA_SIGINFO, SA_RESTART = 4, 0x10000000


class Action(ctypes.Structure):
    _fields_ = (
        ("handler", ctypes.c_void_p),
        ("mask", ctypes.c_uint64 * 16),
        ("flags", ctypes.c_int),
        ("restorer", ctypes.c_void_p),
    )


def sigint_action(new=None):
    """The C-level handler of SIGINT with its mask and flags, after installing `new` if given."""
    sigaction, action = ctypes.CDLL(None).sigaction, Action()
    assert sigaction(signal.SIGINT, new and ctypes.byref(new), None) == 0
    assert sigaction(signal.SIGINT, None, ctypes.byref(action)) == 0
    return action.handler, action.mask[0], action.flags


def uninterrupted(function):
    dispatcher = numba.njit(nogil=True)(function)
    dispatcher.__class__ = interrupts.Uninterrupted
    return dispatcher


@uninterrupted
def wait_for(flags):
    """Set the first flag, and wait for the second. Returning an array runs Python code."""
    flags[0] = 1
    while flags.sum() < 2:
        np.random.random()  # noqa: NPY002, a side effect, so that the flags are read each time
    return flags.copy()


def interrupt_a_kernel(press):
    wait_for(np.ones(2))
    flags = np.zeros(2)

    def press_once_inside():
        while not flags[0]:
            pass
        press()
        flags[1] = 1

    (thread := threading.Thread(target=press_once_inside)).start()
    with pytest.raises(KeyboardInterrupt):
        wait_for(flags)
    thread.join()


def send_sigint():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture
def c_handler(ctrl_c):
    """Like polars' handler, it counts each signal and then passes it on to Python."""
    seen, python_handler = [], ctypes.CFUNCTYPE(None, ctypes.c_int)(sigint_action()[0])

    @ctypes.CFUNCTYPE(None, ctypes.c_int)
    def handler(number):
        seen.append(number)
        python_handler(number)

    address = ctypes.cast(handler, ctypes.c_void_p)
    yield sigint_action(Action(address, (1 << 9,), SA_SIGINFO | SA_RESTART)), seen
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.mark.parametrize("press", [send_sigint, _thread.interrupt_main])
def test_ctrl_c_in_a_kernel_is_raised_once_it_has_returned(press, ctrl_c):
    interrupt_a_kernel(press)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@on_linux
def test_a_kernel_leaves_a_c_level_handler_as_it_found_it(c_handler):
    before, seen = c_handler

    @uninterrupted
    def copy_or_fail(values):
        if not len(values):
            raise ValueError
        return values.copy()

    for _ in ("compiling", "compiled"):
        copy_or_fail(np.ones(1))
        assert sigint_action() == before
    with pytest.raises(ValueError):
        copy_or_fail(np.ones(0))
    assert sigint_action() == before
    interrupt_a_kernel(send_sigint)
    assert (sigint_action(), seen) == (before, [signal.SIGINT])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@on_linux
def test_a_fleet_leaves_a_c_level_handler_as_it_found_it(c_handler):
    before, seen = c_handler
    with _noting_interrupts(noted := []):
        send_sigint()
    assert (sigint_action(), seen, noted) == (before, [signal.SIGINT], [signal.SIGINT])


@on_linux
def test_a_kernel_leaves_the_flags_of_pythons_handler_as_it_found_them(ctrl_c):
    for restarts in (False, True, False):
        signal.siginterrupt(signal.SIGINT, not restarts)
        before = sigint_action()
        wait_for(np.ones(2))
        assert sigint_action() == before


@on_linux
def test_without_sigaction_the_handlers_address_is_kept(c_handler, monkeypatch):
    monkeypatch.setattr(interrupts, "_sigaction", interrupts._sigaction_by_address)
    monkeypatch.setattr(interrupts, "_python_fields", None)
    interrupt_a_kernel(send_sigint)
    assert sigint_action()[0] == c_handler[0][0]


def test_a_kernel_runs_in_another_thread(ctrl_c):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(wait_for, np.ones(2)).result().sum() == 2


def test_compiling_can_be_interrupted(ctrl_c):
    def helper():
        pass

    @numba.extending.overload(helper)
    def press_while_compiling():
        send_sigint()
        return lambda: None

    kernel = uninterrupted(lambda: helper())
    with pytest.raises(KeyboardInterrupt):
        kernel()
    assert not kernel.signatures


@pytest.mark.parametrize(("usual", "compiling"), [(700, 100_000), (0, 0), (10**6, 10**6)])
def test_garbage_is_collected_rarely_only_while_a_kernel_compiles(usual, compiling):
    def helper():
        pass

    @numba.extending.overload(helper)
    def note_and_fail():
        seen.add(gc.get_threshold()[0])

    seen, before, kernel = set(), gc.get_threshold(), numba.njit(lambda: helper())
    kernel.__class__ = CachedOnDisk
    gc.set_threshold(usual)
    try:
        with pytest.raises(numba.TypingError):
            kernel()
        assert (seen, gc.get_threshold()) == ({compiling}, (usual, *before[1:]))
    finally:
        gc.set_threshold(*before)


class Pair(NamedTuple):
    first: object
    second: object


@pytest.mark.parametrize(
    ("function", "argument", "runs_python"),
    [
        (lambda values: None, np.ones(1), False),
        (lambda pair: (pair.first[0], 1, True), Pair(np.ones(1), (Pair(1, 2.0), ())), False),
        (lambda values: (1, values.copy()), np.ones(1), True),
        (lambda value: Pair(value, value), 1.0, True),
        (lambda rng: None, np.random.default_rng(0), True),
        (lambda pair: None, Pair(1, np.random.default_rng(0)), True),
    ],
)
def test_a_call_goes_unguarded_only_if_numba_runs_no_python_in_it(function, argument, runs_python):
    kernel, calls = uninterrupted(function), []
    kernel(argument)
    assert kernel.needs_guard == runs_python
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code))
    interrupts._dispatch(kernel, argument)
    sys.setprofile(None)
    # On Python 3.11, Numba reports the compiled function itself to the profiler.
    assert any(code is not function.__code__ for code in calls) == runs_python


FALLBACKS = """
import signal, sys, numba, numpy as np
sys.modules["_signal"] = None
numba.version_info = numba.version_info._replace(short=(0, 0))
from pymc_dpssm.kernels.kalman.stationary import solve_stationary
from pymc_dpssm.kernels.runtime import compile_pipeline, interrupts
assert interrupts.signal is signal
assert compile_pipeline.DEFERRED == compile_pipeline.SHORT_LOOPS == {}
signal.signal(signal.SIGINT, signal.default_int_handler)
moments = solve_stationary(np.eye(1) / 2, np.ones(1), 3 * np.eye(1))
print(*(round(moment.item(), 9) for moment in moments))
"""


def test_kernels_run_on_numbas_own_pipeline_and_the_public_signal_module(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert output_of(python(FALLBACKS, cwd=copy_package(tmp_path), env=env)) == "2.0 4.0"
