"""A noise's sources as banks of Gaussians, with the random variables that a mixture needs.

A *source* is one independent block of a noise's coordinates. A *bank* is a table of means and
covariances, one per slot, from which a label picks at each time. A constant Gaussian has one slot,
one that varies has a slot per time, and a mixture has one per cluster.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.logp_helpers import label_dtype, slot_counts
from pymc_dpssm.distributions.base.registration import Timeline
from pymc_dpssm.distributions.mixture.gap_rvs import GapFiniteLabelsRV, GapUrnLabelsRV
from pymc_dpssm.distributions.mixture.persistent_rvs import (
    EVEN_GAPS,
    LogWeightsRV,
    PersistentFiniteLabelsRV,
    PersistentUrnLabelsRV,
)
from pymc_dpssm.distributions.mixture.rvs import (
    ClusterCovsRV,
    ClusterMeansRV,
    FiniteLabelsRV,
    UrnLabelsRV,
)
from pymc_dpssm.specs.data.memory import require_memory
from pymc_dpssm.specs.linear import defaults
from pymc_dpssm.specs.linear.continuous_time import quiet_label
from pymc_dpssm.specs.linear.noises import DPMixture, Gaussian, GaussianMixture, Mixture, Noise

# Takes the arguments of `SeriesRegistrar.register`, and returns the variable to use.
Register = Callable[..., Tensor]


class NoiseSource(NamedTuple):
    """A noise source as a bank of Gaussians, with one label per time."""

    size: int
    slots: Any  # their number K, which is a tensor if there is one per time
    means: Tensor  # (K, size)
    covs: Tensor  # (K, size, size)
    labels: Tensor  # (T,)
    moments: tuple[Tensor, Tensor]  # of the noise under its prior
    mixture: Mixture | None
    quiet: int | None = None  # the label for no jump, if its chance depends on the gaps
    is_packed: bool = False  # whether it has a slot for each of a panel's packed times already


def gaussian_source(noise: Gaussian, size: int, timeline: Timeline) -> NoiseSource:
    """A Gaussian noise as a source, with one slot, or one per time if it varies."""
    means, covs = noise.bank(size)
    moments = means[0], covs[0]
    if noise.time_varying():
        labels = pt.arange(means.shape[0], dtype="int32")
        return NoiseSource(size, means.shape[0], means, covs, labels, moments, None)
    return NoiseSource(
        size, 1, means, covs, pt.zeros((timeline.length,), dtype="int32"), moments, None
    )


def centred_copies(sources: Sequence[NoiseSource], coordinates: Sequence[int]) -> list[NoiseSource]:
    """Independent copies, with mean zero, of some coordinates of Gaussian sources.

    Those of one source must be consecutive.
    """
    copies = []
    for source, start in zip(sources, edges_of([s.size for s in sources]), strict=False):
        if inside := [i - start for i in coordinates if 0 <= i - start < source.size]:
            kept = slice(inside[0], inside[-1] + 1)
            means, covs = pt.zeros_like(source.means[:, kept]), source.covs[:, kept, kept]
            moments = means[0], covs[0]
            copies.append(
                source._replace(size=len(inside), means=means, covs=covs, moments=moments)
            )
    return copies


def _quiet_and_gaps(noise: Mixture, timeline: Timeline) -> tuple[int | None, list[Array]]:
    """A mixture's quiet label, and its labels' last parameter, if they depend on gaps."""
    if timeline.gaps is None or (quiet := quiet_label(noise)) is None:
        return None, []
    return quiet, [timeline.gaps]


def _repeats(noise: Mixture, timeline: Timeline) -> list[Any]:
    """The further parameters of labels that persist: the persistence, and the gaps."""
    if noise.persistence is None:
        return []
    return [noise.persistence.tensor, EVEN_GAPS if timeline.elapsed is None else timeline.elapsed]


def _count_clusters(noise: Mixture, labels: Tensor, capacity: int, register: Register) -> None:
    """Register `{name}_n_clusters`, the number of slots in use."""
    register((slot_counts(labels, capacity) > 0).sum(), f"{noise.name}_n_clusters", (), False)


def _finite_source(
    noise: GaussianMixture, size: int, timeline: Timeline, register: Register
) -> NoiseSource:
    """A finite mixture as a source. Its labels are registered on the way."""
    weights, (means, covs) = noise.weights.tensor, noise.bank(size)
    quiet, gaps = _quiet_and_gaps(noise, timeline)
    repeats = _repeats(noise, timeline)
    kind = PersistentFiniteLabelsRV if repeats else FiniteLabelsRV
    op = (partial(GapFiniteLabelsRV, quiet=quiet) if gaps else kind)(
        capacity=noise.count,
        start=noise.widest,
        dtype=label_dtype(noise.count),
        panel_index=timeline.panel_index,
    )
    labels = op.variable(timeline.length, weights, *gaps, *repeats)
    labels = register(labels, f"{noise.name}_labels", (timeline.dim,), True)
    labels = timeline.panel_index.packed(labels)
    _count_clusters(noise, labels, noise.count, register)
    offsets = means - (mean := weights @ means)
    cov = (weights[:, None, None] * (covs + offsets[:, :, None] * offsets[:, None, :])).sum(axis=0)
    return NoiseSource(size, noise.count, means, covs, labels, (mean, cov), noise, quiet)


def _dp_source(
    noise: DPMixture, base: defaults.BaseMeasure, size: int, timeline: Timeline, register: Register
) -> NoiseSource:
    """A Dirichlet-process mixture as a source. Its variables are registered on the way."""
    name, p_active = noise.name, noise.p_active.tensor
    quiet, gaps = _quiet_and_gaps(noise, timeline)
    # Long gaps have more jumps, though at most one each.
    n_units = int(np.clip(gaps[0], 1, 10).sum()) if gaps else timeline.n_times
    capacity = defaults.cluster_capacity(noise, n_units)
    if gaps and noise.max_clusters is None:
        capacity = min(capacity, timeline.n_times)
    what = f"`max_clusters`={capacity:,} of {name!r}"
    require_memory(what, "Lower it.", 8, capacity, size + 1, size)
    if noise.alpha is None:
        alpha = register(pm.Gamma.dist(**defaults.ALPHA_PRIOR), f"{name}_alpha", (), True)
    else:
        alpha = noise.alpha.tensor
    if repeats := _repeats(noise, timeline):
        weights = LogWeightsRV(capacity=capacity).variable(alpha, noise.discount.tensor)
        repeats.append(register(weights, f"{name}_log_weights", (f"{name}_weight",), True))
    urn = (PersistentUrnLabelsRV if repeats else GapUrnLabelsRV if gaps else UrnLabelsRV)(
        capacity=capacity,
        mixture=name,
        dtype=label_dtype(capacity),
        panel_index=timeline.panel_index,
    )
    labels = urn.variable(timeline.length, alpha, noise.discount.tensor, p_active, *gaps, *repeats)
    labels = timeline.panel_index.packed(register(labels, f"{name}_labels", (timeline.dim,), True))
    dims = f"{name}_slot", f"{name}_dim", f"{name}_dim2"
    covs = ClusterCovsRV(capacity=capacity, size=size).variable(labels, base.nu, base.scale)
    covs = register(covs, f"{name}_covs", dims, True)
    means = ClusterMeansRV(capacity=capacity, size=size).variable(labels, covs, base.mu, base.kappa)
    means = register(means, f"{name}_means", dims[:2], True)
    _count_clusters(noise, labels, capacity, register)
    # The base measure may have no variance, so its covariance is taken at the mean precision.
    spread = base.scale / base.nu * (1 + 1 / base.kappa)
    cov = p_active * (spread + (1 - p_active) * pt.outer(base.mu, base.mu))
    return NoiseSource(size, capacity, means, covs, labels, (p_active * base.mu, cov), noise, quiet)


def build_sources(
    sized: Sequence[tuple[Noise, int]],
    units: Array,
    confounded: Array,
    timeline: Timeline,
    register: Register,
    built: dict[Noise, NoiseSource],
) -> list[NoiseSource]:
    """The sources of one noise, from each of its laws with that law's size.

    `units` and `confounded` describe the noise's coordinates, for a default base measure. `built`
    collects the mixtures, so that one that serves several regimes is built once. It must hold any
    law of counts already.
    """
    sources, start = [], 0
    for noise, size in sized:
        coordinates = slice(start, start := start + size)
        if isinstance(noise, Gaussian):
            sources.append(gaussian_source(noise, size, timeline))
            continue
        if isinstance(noise, DPMixture) and noise not in built:
            base = defaults.base_measure(
                noise, units[coordinates], bool(confounded[coordinates].any())
            )
            built[noise] = _dp_source(noise, base, size, timeline, register)
        elif isinstance(noise, GaussianMixture) and noise not in built:
            built[noise] = _finite_source(noise, size, timeline, register)
        sources.append(built[noise])
    return sources


def edges_of(sizes: Sequence[int]) -> tuple[int, ...]:
    """Where each of consecutive blocks with these sizes starts, and where the last one ends."""
    return (0, *accumulate(sizes))


def merge_gaussians(sources: list[NoiseSource]) -> list[NoiseSource]:
    """Join neighbouring constant Gaussians, which spares the kernels a row of labels each."""
    merged = sources[:1]
    for source in sources[1:]:
        last = merged[-1]
        if all(s.mixture is None and isinstance(s.slots, int) for s in (last, source)):
            means, covs, _ = join_sources([last, source])
            merged[-1] = last._replace(size=last.size + source.size, means=means, covs=covs)
        else:
            merged.append(source)
    return merged


def join_sources(sources: Sequence[NoiseSource]) -> tuple[Tensor, Tensor, Tensor]:
    """The sources as one bank: means (K, r), covariances (K, r, r) and labels (sources, T)."""
    labels = pt.stack([source.labels.astype("int32") for source in sources])
    if len(sources) == 1:
        return sources[0].means, sources[0].covs, labels
    edges, counts = edges_of([source.size for source in sources]), [s.slots for s in sources]
    slots = max(counts) if all(isinstance(c, int) for c in counts) else pt.max(pt.stack(counts))
    means = pt.zeros((slots, edges[-1]), dtype="float64")
    covs = pt.zeros((slots, edges[-1], edges[-1]), dtype="float64")
    for source, start, stop in zip(sources, edges, edges[1:], strict=False):
        means = means[: source.slots, start:stop].set(source.means)
        covs = covs[: source.slots, start:stop, start:stop].set(source.covs)
    return means, covs, labels
