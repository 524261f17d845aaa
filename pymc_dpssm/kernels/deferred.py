"""Compiling a helper only as part of the kernels that call it.

Numba optimises every function together with all that it calls, and makes machine code of it, even
if only other compiled code can call it. For kernels several calls deep, that is half the compile
time. Here a helper stops at LLVM's intermediate code. This overrides private methods of Numba, so
versions that it was not tested with take the ordinary way.
"""

from typing import Any

import numba
from numba.core import codegen, compiler

_TESTED = (0, 65) <= numba.version_info.short <= (0, 68)


class _Unbuilt(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """The caller's module is optimised, with this one linked in."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> "_Unbuilt":
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """An environment serves Python objects, and helpers make none."""


class _Pipeline(compiler.Compiler):
    def __init__(self, typing_context: Any, context: Any, library: Any, *others: Any) -> None:
        super().__init__(typing_context, context, _Unbuilt(context.codegen(), "helper"), *others)


DEFERRED: dict[str, Any] = {"pipeline_class": _Pipeline} if _TESTED else {}
