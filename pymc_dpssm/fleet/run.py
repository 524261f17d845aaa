"""One run: hands out the series, and keeps each outcome as it arrives."""

import signal
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

import cloudpickle

from pymc_dpssm.fleet.fits import FitOnDisk, Fits
from pymc_dpssm.fleet.folder import FitHeader, read_header, write_fit
from pymc_dpssm.fleet.keys import file_name
from pymc_dpssm.fleet.libraries import changed_libraries
from pymc_dpssm.fleet.pools import DaskPool, LocalPool
from pymc_dpssm.fleet.task import Outcome, Task
from pymc_dpssm.kernels.runtime.interrupts import set_python_handler

_COLLECT_TIMEOUT = 10  # seconds to wait, after Ctrl-C, for a finished fit whose worker may be gone


@contextmanager
def _noting_interrupts(noted: list[int]) -> Iterator[None]:
    """Note a first Ctrl-C in `noted` instead of raising it.

    Python drops a KeyboardInterrupt that lands in a finalizer, such as a Dask future's.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def note(number: int, frame: Any) -> None:
        noted.append(number)
        if len(noted) > 1:  # the run is stuck somewhere
            raise KeyboardInterrupt

    set_python_handler(note)
    try:
        yield
    finally:
        set_python_handler(signal.default_int_handler)


class FleetRun:
    """One call of `fit_many`: it submits a task per series to a pool, and keeps the outcomes.

    `job` is the pickled `Job`, `series` has by key a function that fetches the data, and `report`
    takes the numbers of finished and of failed series. `changed_libraries` collects the libraries
    of which a reused fit had another version.
    """

    def __init__(
        self,
        job: bytes,
        series: dict[Hashable, Callable[[], Any]],
        pool: LocalPool | DaskPool,
        folder: Path | None,
        report: Callable[[int, int], None],
    ) -> None:
        self._job, self._series, self._pool, self._folder = job, series, pool, folder
        self._report = report
        self._interrupts: list[int] = []
        self._running: dict[Any, Hashable] = {}
        self._done: SimpleQueue[Any] = SimpleQueue()
        self._headers: dict[Hashable, FitHeader] = {}
        self._results: dict[Hashable, Any] = {}
        self._failures: dict[Hashable, Outcome] = {}
        self._warnings: dict[Hashable, tuple[str, ...]] = {}
        self._reused: set[Hashable] = set()
        self._outdated: dict[Hashable, Path] = {}
        self.changed_libraries: set[str] = set()
        self._to_run_alone: deque[Hashable] = deque()

    def finish(self) -> Fits:
        """Run all series, or until Ctrl-C, and close the pool."""
        try:
            with _noting_interrupts(self._interrupts):
                self._run_queue(deque(self._series), self._pool.window)
                self._run_queue(self._to_run_alone, 1)
        except KeyboardInterrupt:
            for future in [future for future in self._running if future.done()]:
                self._collect(future, is_alone=False, timeout=_COLLECT_TIMEOUT)
        finally:
            self._pool.close(self._running)
        return self._fits()

    def _run_queue(self, waiting: deque[Hashable], window: int) -> None:
        """Fit the waiting series, with at most `window` of them submitted at a time."""
        while waiting or self._running:
            if self._interrupts:
                raise KeyboardInterrupt
            # Keeping a finished fit comes before handing out more.
            if waiting and len(self._running) < window and self._done.empty():
                self._submit(waiting.popleft())
                continue
            with suppress(Empty):  # a wait without end cannot be interrupted on Windows
                self._collect(self._done.get(timeout=0.5), is_alone=window == 1)

    def _submit(self, key: Hashable) -> None:
        try:
            if self._folder and (header := read_header(self._folder / file_name(key))):
                self._headers[key] = header
            stamp = self._headers[key].stamp if key in self._headers else None
            series = cloudpickle.dumps((key, self._series[key]()))
            future = self._pool.submit(Task(self._job, series, stamp))
        except Exception as error:
            self._keep(key, Outcome.of_error(error))
            return
        self._running[future] = key
        future.add_done_callback(self._done.put)

    def _collect(self, future: Any, is_alone: bool, timeout: float | None = None) -> None:
        """Keep a task's outcome, or queue it to run alone if another may have killed it."""
        key = self._running[future]
        try:
            self._keep(key, future.result(timeout))
        except Exception as error:
            if self._pool.may_blame_wrong_task(error) and not is_alone:
                self._to_run_alone.append(key)
            else:
                self._keep(key, Outcome.of_error(error))
        # Only now, so that an interrupt while it is being written does not lose the fit.
        del self._running[future]

    def _keep(self, key: Hashable, outcome: Outcome) -> None:
        """Record an outcome, and write a new fit to the folder if there is one."""
        self._warnings[key] = outcome.warnings
        if outcome.error is not None:
            self._failures[key] = outcome
        elif self._folder is None:
            self._results[key] = cloudpickle.loads(outcome.result)
        else:
            path = self._folder / file_name(key)
            if outcome.result is None:
                header = self._headers[key]
                self._reused.add(key)
                if changed := changed_libraries(header.versions, outcome.versions or {}):
                    self._outdated[key] = path
                    self.changed_libraries |= changed
            else:
                header = FitHeader(key, str(outcome.stamp), outcome.warnings, outcome.versions)
                write_fit(path, header, cloudpickle.loads(outcome.result))
            self._results[key], self._warnings[key] = FitOnDisk(path, header.stamp), header.warnings
        self._report(len(self._results), len(self._failures))

    def _fits(self) -> Fits:
        fits = Fits({key: self._results[key] for key in self._series if key in self._results})
        for key in self._series:
            if failure := self._failures.get(key):
                fits.errors[key], fits.tracebacks[key] = str(failure.error), failure.traceback
            elif key not in fits:
                fits.unfinished.append(key)
            elif key in self._reused:
                fits.reused.append(key)
                if key in self._outdated:
                    fits.outdated[key] = self._outdated[key]
            if messages := self._warnings.get(key):
                fits.warnings[key] = messages
        return fits
