"""The kernels' cache on disk, which processes fill in turn so that none repeats another's work."""

import gc
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

from filelock import FileLock
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

_PATIENCE = 300  # seconds to wait for another process, which may have been suspended
_NO_LOCK = OSError, NotImplementedError  # a timeout, or a folder that takes no locks
_OBJECTS_PER_COLLECTION = 100_000


@cache
def announce_compiling(is_kept: bool) -> None:
    """Log, once per process, why the wait is long."""
    logging.getLogger("pymc_dpssm").warning(
        "Compiling the kernels that this model needs, which can take a few minutes. %s",
        "This happens only once: they are cached on disk."
        if is_kept
        else "No cache folder can be written. Set NUMBA_CACHE_DIR, and this happens only once.",
    )


@contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """Raise the collector's threshold for a while, as it takes a tenth of the time to compile."""
    youngest, *older = gc.get_threshold()
    gc.set_threshold(youngest and max(youngest, _OBJECTS_PER_COLLECTION), *older)  # 0 means never
    try:
        yield
    finally:
        gc.set_threshold(youngest, *older)


class CachedOnDisk(CPUDispatcher):
    """A kernel that is cached beside its source, or else in the user's cache folder, or not at all.

    A process that finds no code takes a lock before it compiles. Another that needs the same code
    waits, and then loads it. Kernels do not call each other in a circle, so neither do the locks.
    """

    _held: ExitStack

    def cache_on_disk(self) -> None:
        with suppress(RuntimeError):  # no folder can be written
            self.enable_caching()
        store = self._cache
        load, save, folder = store.load_overload, store.save_overload, store.cache_path

        def load_or_claim(types: Any, context: Any) -> Any:
            if (compiled := load(types, context)) is not None:
                return compiled
            announce_compiling(folder is not None)
            with suppress(*_NO_LOCK):
                if folder is not None:
                    self._held.enter_context(self._claim(types, _PATIENCE))
            return load(types, context)

        def save_in_turn(*arguments: Any) -> None:
            # Numba numbers its files, so two processes could each give one number to other code.
            with suppress(OSError), FileLock(Path(folder, "kernels.lock")):
                save(*arguments)

        store.load_overload = load_or_claim
        if folder is not None:
            store.save_overload = save_in_turn

    def _claim(self, types: Any, timeout: float) -> FileLock:
        name = sha256(f"{self.__qualname__}{types}".encode()).hexdigest()[:16]
        return FileLock(Path(self._cache.cache_path, f"{name}.lock"), timeout=timeout)

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock, _rare_garbage_collection(), ExitStack() as self._held:
            return super().compile(sig)

    def awaits_compiling(self, types: tuple[Any, ...]) -> bool:
        """Whether another process could save this one the work of compiling for `types`."""
        store = self._cache
        if types in self.overloads or store.cache_path is None:
            return False
        if store._index_key(types, self.targetctx.codegen()) in store._cache_file._load_index():
            return False
        with suppress(*_NO_LOCK), self._claim(types, 0):
            return True
        return False
