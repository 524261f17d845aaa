"""From the kernels' arrays back to a sampler's point."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pymc.blocking import PointType

from pymc_dpssm._types import Array
from pymc_dpssm.distributions.binding.model_evaluator import ModelAtPoint
from pymc_dpssm.distributions.linear.meta import StateSpaceMeta
from pymc_dpssm.kernels.chain.write_point import write_clusters, write_path, write_weights
from pymc_dpssm.specs.data.panel_index import PanelIndex

_NO_CLUSTERS = np.zeros((0, 0)), np.zeros((0, 0, 0))


def padded_cells(panel_index: PanelIndex) -> Array:
    """The places of a panel's packed times in its flat padded array; none for one series."""
    if not panel_index.is_panel:
        return np.zeros(0, np.int64)
    return np.ravel_multi_index((panel_index.member, panel_index.time), panel_index.shape)


def writing_calls(
    at_point: ModelAtPoint,
    meta: StateSpaceMeta,
    point: Mapping[str, Array],
    rng: np.random.Generator,
    counts: Array,
) -> Iterator[tuple[Any, ...]]:
    """The kernels, with their arguments, that write each mixture to the arrays of `point`.

    The numbers of clusters go to the start of `counts`. Afterwards `at_point` is the model at the
    new point, empty slots included.
    """
    cells = padded_cells(meta.panel_index)
    for i, (site, mixture) in enumerate(zip(meta.mixtures, at_point.mixtures, strict=True)):
        labels, *clusters = (point[name] for name in site.variables)
        yield write_clusters, mixture, rng, *(clusters[:2] or _NO_CLUSTERS), counts[i, ...]
        if len(mixture.log_weights):
            yield write_weights, mixture, rng, clusters[2]
        yield write_path, mixture.labels, cells, labels.reshape(-1), np.zeros(())


def write_mixtures(
    at_point: ModelAtPoint, meta: StateSpaceMeta, point: PointType, rng: np.random.Generator
) -> None:
    """Put new arrays for every mixture into `point`."""
    for site in meta.mixtures:
        point |= {name: np.array(point[name], order="C") for name in site.variables}
    counts = np.zeros(len(meta.mixtures), np.int64)
    for kernel, *arguments in writing_calls(at_point, meta, point, rng, counts):
        kernel(*arguments)
