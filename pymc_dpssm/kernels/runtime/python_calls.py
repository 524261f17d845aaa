"""A Python function among the bound calls that a kernel makes."""

import ctypes
import threading
from collections.abc import Callable

# Numba's convention for a function of one integer, which a bound call's trampoline has too.
_TRAMPOLINE = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_int64] * 3)
_pending = threading.local()  # the first exception of this thread's calls


class PythonCall:
    """A function without arguments, with the attributes of a `BoundCall`.

    No exception can pass through compiled code, so one waits for `raise_from_python_calls`.
    """

    arguments = ()

    def __init__(self, function: Callable[[], None]) -> None:
        def call(*_: int) -> int:
            try:
                function()
            except BaseException as error:
                vars(_pending).setdefault("error", error)
            return 0

        self.function, self._callback = function, _TRAMPOLINE(call)
        self.addresses = ctypes.cast(self._callback, ctypes.c_void_p).value, 0


def raise_from_python_calls() -> None:
    """Raise the first exception that a `PythonCall` has met in this thread since the last time."""
    if (error := vars(_pending).pop("error", None)) is not None:
        raise error
