"""The decorators that compile kernels and their helpers with Numba.

A kernel is an entry point: Python calls it, and its machine code is cached on disk. A helper is
compiled only as part of the kernels that call it. A kernel that calls another does not compile it
again.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from pymc_dpssm.kernels.runtime.compile_pipeline import DEFERRED, SHORT_LOOPS
from pymc_dpssm.kernels.runtime.disk_cache import CachedOnDisk
from pymc_dpssm.kernels.runtime.interrupts import Uninterrupted
from pymc_dpssm.kernels.runtime.linking import CalledBySymbol
from pymc_dpssm.kernels.runtime.sources import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add only: NaN marks a missing value, and the order of sums guards precision.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
_INTERNAL = _OPTIONS | DEFERRED | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


class _Kernel(Uninterrupted, CalledBySymbol, CachedOnDisk):
    """The dispatcher of an entry point."""


def _compiled(function: Function, **options: Any) -> Function:
    """Compile with `numba.njit`, but once per type, not once per constant that callers pass."""
    dispatcher = numba.njit(**options)(function)
    if template := getattr(dispatcher, "get_call_template", None):
        plain = numba.types.unliteral
        dispatcher.get_call_template = lambda args, kws: template(tuple(map(plain, args)), kws)
    return cast(Function, dispatcher)


def _entry_point(function: Function, **options: Any) -> Function:
    """Compile a function that Python calls, with a cache on disk and a guard against Ctrl-C."""
    # Numba names the cache file after the function and watches only the function's own file.
    # Without the digest, an edit to an inlined helper would leave stale machine code in use.
    function.__qualname__ += "_" + source_digest(function.__module__)
    dispatcher: Any = _compiled(function, nogil=True, no_cfunc_wrapper=True, **_OPTIONS, **options)
    if not numba.config.DISABLE_JIT:
        dispatcher.__class__ = _Kernel
        dispatcher.cache_on_disk()
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile an entry point whose loops are short, and cache it on disk."""
    return _entry_point(function, **SHORT_LOOPS)


def inner_kernel(function: Function) -> Function:
    """Compile a kernel that only other kernels call, which spares converting its arguments."""
    return _entry_point(function, no_cpython_wrapper=True, **SHORT_LOOPS)


def vectorised_kernel(function: Function) -> Function:
    """Compile an entry point whose innermost loops are long: over grid points, nodes or cells."""
    return _entry_point(function)


def allocating_jit(function: Function) -> Function:
    """Compile a helper that allocates arrays. Only compiled code can call it."""
    return _compiled(function, _nrt=True, **_INTERNAL)


def inline_jit(function: Function) -> Function:
    """Compile a helper of a hot loop. Only compiled code can call it, and it cannot allocate.

    It is inlined, so that constant sizes unroll its loops, and it counts no references, which
    would cost more than the arithmetic of a small model.
    """
    return _compiled(function, _nrt=False, forceinline=True, **_INTERNAL)


def noinline_jit(function: Function) -> Function:
    """Compile a helper as `inline_jit` does, but out of line, to keep the hot loop small."""
    return _compiled(function, _nrt=False, **_INTERNAL)


def reduction_jit(function: Function) -> Function:
    """Compile a helper that sums over an array, in an order of terms that the compiler chooses.

    That lets it use vector registers. The order is the same in every run.
    """
    fastmath = {"contract", "reassoc"}
    return numba.njit(_nrt=False, fastmath=fastmath, no_cpython_wrapper=True)(function)


def inline_reduction_jit(function: Function) -> Function:
    """Compile a sum as `reduction_jit` does, but inlined, for arrays of tens of entries."""
    options = _INTERNAL | {"fastmath": {"contract", "reassoc"}}
    return _compiled(function, _nrt=False, forceinline=True, **options)


def view_jit(function: Function) -> Function:
    """Compile a helper that returns part of an array, which an `inline_jit` may not do."""
    return cast(Function, numba.njit(inline="always", **_INTERNAL)(function))
