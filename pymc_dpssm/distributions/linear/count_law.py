"""A law of counts on one series' packed times, as the tensors of its variable."""

from functools import partial

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_dpssm._types import Tensor
from pymc_dpssm.distributions.base.registration import Timeline
from pymc_dpssm.distributions.linear.count_rvs import AuxiliaryRV
from pymc_dpssm.distributions.linear.meta import Exogenous
from pymc_dpssm.distributions.linear.packed_inputs import read_packed_inputs
from pymc_dpssm.distributions.linear.panel_packing import by_time
from pymc_dpssm.distributions.linear.sources import NoiseSource, Register
from pymc_dpssm.kernels.counts.likelihood import BINOMIAL
from pymc_dpssm.specs.data.observed import Observed, SeriesTimes
from pymc_dpssm.specs.data.panel_index import PanelIndex
from pymc_dpssm.specs.data.parameters import as_diagonal, typical_value
from pymc_dpssm.specs.linear.counts import Counts, check_counts


def place_of(
    index: pd.Index | None, panel_index: PanelIndex, columns: pd.Index | None, row: int, column: int
) -> str:
    """The words for a packed row and a column, in a message."""
    time = int(panel_index.time[row]) if panel_index.is_panel else row
    has_label = index is not None and time < len(index)
    words = f" at the time {index[time]}" if index is not None and has_label else f" at row {time}"
    if panel_index.is_panel:
        words += f" of the member {panel_index.members[panel_index.member[row]]}"
    return words + ("" if columns is None else f", in the column {columns.tolist()[column]!r}")


class PlacedCounts:
    """A law of counts, checked against the times and the data of p series.

    `exogenous` describes an exposure that varies in time. `typical` (N, p) has the exposures at
    PyMC's starting point.
    """

    def __init__(self, law: Counts, times: SeriesTimes, data: Observed | None, p: int) -> None:
        self.law, self._p, self._panel_index = law, p, times.panel_index
        self.exogenous: Exogenous | None = None
        columns = None if data is None or p == 1 else data.columns
        if law.constant is None:
            self._by_time = self._read(times, columns)
        n_packed = times.panel_index.packed_length(len(times.layout.index))
        self.typical = typical_value(self.tensors(n_packed)[0])
        counts = np.full((n_packed, p), np.nan) if data is None else data.values
        index = times.labels if data is None else data.index
        place = partial(place_of, index, times.panel_index, columns)
        check_counts(law.family, counts, self.typical, place)

    def _read(self, times: SeriesTimes, columns: pd.Index | None) -> Tensor:
        """The exposures (N, 1 or p), with NaN where none was given."""
        law = self.law
        width = 1 if law.width == 1 else self._p
        tensor, needed, is_unknown = read_packed_inputs(
            law.by_time, times, width, False, law.argument
        )
        if columns is not None and needed.columns is not None and width > 1:
            if set(needed.columns) == set(columns):
                tensor = tensor[:, needed.columns.get_indexer(columns)]
                needed = needed._replace(columns=columns)
        elif width == 1:  # so that future values need not repeat its name
            needed = needed._replace(columns=None, data_columns=None)
        self.exogenous = needed
        return pt.switch(is_unknown[:, None], np.nan, tensor) if is_unknown.any() else tensor

    def _repeated(self, tensor: Tensor, n_packed: Tensor | int) -> Tensor:
        """A scalar or a vector (p,), which may differ by member, at each time: (N, p)."""
        row = pt.atleast_2d(tensor)
        if self._panel_index.is_panel:
            row = by_time(row, self._panel_index, 1, False)
        return row * pt.ones((n_packed, self._p), "float64")

    def tensors(self, n_packed: Tensor | int) -> tuple[Tensor, Tensor]:
        """The exposures and the alphas, each (N, p)."""
        alphas = self._repeated(self.law.alpha.tensor, n_packed)
        if self.law.constant is None:
            return self._by_time * np.ones(self._p), alphas
        return self._repeated(self.law.constant.tensor, n_packed), alphas

    def source(self, name: str, timeline: Timeline, register: Register) -> NoiseSource:
        """The noise that stands for the counts. Its variable is registered under this name."""
        exposures = self.tensors(timeline.length)[0]
        typical = exposures / 2 if self.law.family == BINOMIAL else exposures
        start = pt.log(pt.switch(exposures > 0, typical, 1.0))
        auxiliary = register(AuxiliaryRV().variable(start), name, (), True)
        means, covs = auxiliary[0], as_diagonal(auxiliary[1], self._p)
        labels, moments = pt.arange(timeline.length, dtype="int32"), (means[0], covs[0])
        return NoiseSource(
            self._p, timeline.length, means, covs, labels, moments, None, is_packed=True
        )
