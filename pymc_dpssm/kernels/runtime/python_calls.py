"""A Python function among the bound calls that a kernel makes."""

import ctypes
from collections.abc import Callable

# Numba's convention for a function of one integer, which a bound call's trampoline has too.
_TRAMPOLINE = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_int64] * 3)


class PythonCall:
    """A function without arguments, with the attributes of a `BoundCall`.

    No exception can pass through compiled code, so the first is kept for `raise_any`.
    """

    arguments = ()

    def __init__(self, function: Callable[[], None]) -> None:
        self.function, errors = function, list[BaseException]()

        def call(*_: int) -> int:
            try:
                if not errors:
                    function()
            except BaseException as error:
                errors.append(error)
            return 0

        self._errors, self._callback = errors, _TRAMPOLINE(call)
        self.addresses = ctypes.cast(self._callback, ctypes.c_void_p).value, 0

    def raise_any(self) -> None:
        """Raise what the function has raised since the last time."""
        if self._errors:
            raise self._errors.pop()
