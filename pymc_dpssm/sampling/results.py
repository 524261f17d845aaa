"""From finished chains to what `pm.sample()` returns."""

import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm

from pymc_dpssm._types import Array
from pymc_dpssm.distributions.mixture.rvs import ClusterLimitWarning
from pymc_dpssm.kernels.chain.run import ITERATIONS, NUTS_STATS
from pymc_dpssm.sampling.chain import Chain, CompiledModel

_NOT_FLOAT = {
    "tree_depth": np.int64,
    "index_in_trajectory": np.int64,
    "divergences": np.int64,
    "diverging": bool,
    "reached_max_treedepth": bool,
}


class _ArrayTrace:
    """Arrays of draws, with as much of a `MultiTrace` as `pm.to_inference_data` reads."""

    def __init__(
        self, draws: list[dict[str, Array]], stats: list[dict[str, Array]], report: SimpleNamespace
    ) -> None:
        self._draws, self._stats, self.report = draws, stats, report
        self.nchains, self.varnames, self.stat_names = len(draws), list(draws[0]), list(stats[0])

    def __len__(self) -> int:
        return self.report.n_draws

    def __getitem__(self, kept: slice) -> "_ArrayTrace":
        return self  # the tuning, which the converter would cut off, is not in it

    def get_values(self, name: str, **_: Any) -> list[Array]:
        return [chain[name][: len(self)] for chain in self._draws]

    def get_sampler_stats(self, name: str, **_: Any) -> list[Array]:
        return [chain[name] for chain in self._stats]


def most_draws(chains: Sequence[Chain], tune: int) -> tuple[list[Chain], int]:
    """The chains, and the length to cut them to, that keep the most draws of an interrupted run."""
    lengths = [max(int(chain.progress[ITERATIONS]) - tune, 0) for chain in chains]
    best = max(sorted(lengths), key=lambda n: n * sum(length >= n for length in lengths))
    return [chain for chain, n in zip(chains, lengths, strict=True) if n >= best], best


def _statistics(compiled: CompiledModel, chain: Chain, n_draws: int) -> dict[str, Array]:
    """A chain's sampler statistics. One that two steps report gets an axis over them."""
    found: dict[str, list[Array]] = {}
    if compiled.continuous:
        for name, values in zip(NUTS_STATS, chain.nuts[:n_draws].T, strict=True):
            found[name] = [values.astype(_NOT_FLOAT.get(name, np.float64))]
        found["lp"] = [chain.logp[:n_draws]]
        found["largest_eigval"] = found["smallest_eigval"] = [np.full(n_draws, np.nan)]
    for moves, tallies in zip(compiled.moves, chain.tallies, strict=True):
        kept = {name: values[:n_draws] for name, values in tallies.items()}
        for name, values in moves.statistics(kept).items():
            found.setdefault(name, []).append(values)
    return {name: v[0] if len(v) == 1 else np.stack(v, axis=-1) for name, v in found.items()}


def to_inference_data(
    compiled: CompiledModel, chains: Sequence[Chain], n_draws: int, tune: int, seconds: float
) -> Any:
    """The first `n_draws` of each chain in PyMC's container. Warns of a mixture that was full."""
    messages = [
        message
        for chain in chains
        for moves, tallies in zip(compiled.moves, chain.tallies, strict=True)
        for message in moves.limit_messages({name: v[:n_draws] for name, v in tallies.items()})
    ]
    if messages:
        warnings.warn(" ".join(dict.fromkeys(messages)), ClusterLimitWarning, stacklevel=5)
    trace = _ArrayTrace(
        [chain.draws for chain in chains],
        [_statistics(compiled, chain, n_draws) for chain in chains],
        SimpleNamespace(n_draws=n_draws, n_tune=tune, t_sampling=seconds),
    )
    return pm.to_inference_data(trace, model=compiled.model, save_warmup=False)
