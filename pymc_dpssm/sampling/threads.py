"""Running chains on threads, with a progress bar, until they are done or the user interrupts."""

from collections.abc import Iterator
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import suppress

from pymc.exceptions import SamplingError
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from pymc_dpssm.kernels.chain.run import DIVERGENCES, ITERATIONS, STOP
from pymc_dpssm.sampling.chain import Chain
from pymc_dpssm.steps.base import one_blas_thread

_REFRESH = 0.2  # seconds


class _ChainProgress:
    """A progress bar with a row for each chain, for a terminal or for Jupyter."""

    def __init__(self, n_chains: int, n_iterations: int) -> None:
        self.bar = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.fields[divergences]} divergences"),
            TimeElapsedColumn(),
            TimeRemainingColumn(),
            auto_refresh=False,
        )
        self._rows = [
            self.bar.add_task(f"Chain {number}", False, n_iterations, divergences=0)
            for number in range(n_chains)
        ]

    def show(self, chains: list[Chain]) -> None:
        for row, chain in zip(self._rows, chains, strict=False):
            done, divergences = chain.progress[[ITERATIONS, DIVERGENCES]].tolist()
            if done:
                self.bar.start_task(row)
            self.bar.update(row, completed=done, divergences=divergences)
        self.bar.refresh()


def run_chains(
    new_chains: Iterator[Chain], n_chains: int, n_iterations: int, cores: int, is_shown: bool
) -> list[Chain]:
    """Run each chain as soon as it is made, and return those that were, finished or not."""
    chains, futures = [next(new_chains)], list[Future[None]]()  # the first may have to compile
    progress = _ChainProgress(n_chains, n_iterations) if is_shown else None
    # A chain's last bit must not depend on how many threads BLAS has left.
    with one_blas_thread(), ThreadPoolExecutor(cores) as pool:
        try:
            with suppress(KeyboardInterrupt):
                if progress:
                    progress.bar.start()
                futures.append(pool.submit(chains[0].run))
                for chain in new_chains:
                    chains.append(chain)
                    futures.append(pool.submit(chain.run))
                while True:
                    done, running = wait(futures, _REFRESH, FIRST_EXCEPTION)
                    if progress:
                        progress.show(chains)
                    if not running or any(future.exception() for future in done):
                        break
        finally:
            for chain in chains:
                chain.progress[STOP] = 1
            if progress:
                progress.bar.stop()
    for future in futures:
        try:
            future.result()
        except FloatingPointError as error:
            raise SamplingError(str(error)) from None
    return chains
