"""Systems and noises with whatever varies in time moved to a series' own times."""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dpssm._types import Array
from pymc_dpssm.specs.data.alignment import (
    held,
    labels_or_dims,
    require_rows,
    rows_at,
    without_gaps,
)
from pymc_dpssm.specs.data.event_days import EventColumns
from pymc_dpssm.specs.data.members import placeholders
from pymc_dpssm.specs.data.observed import SeriesTimes, table_rows
from pymc_dpssm.specs.data.panel import Panel, has_times, per_member, values_at
from pymc_dpssm.specs.data.parameters import Parameter
from pymc_dpssm.specs.linear.components import Regression
from pymc_dpssm.specs.linear.events import Events
from pymc_dpssm.specs.linear.noises import Noise
from pymc_dpssm.specs.linear.systems import LinearSystem, Matrix

_MOVE_THE_STATE = ("transition", "selection", "control")


class PlacedPart(NamedTuple):
    """A component on a series' times."""

    part: LinearSystem
    is_unknown: Array  # (N,) the packed times at which its signal lacks a value that it needs
    regressors: pd.DataFrame | Panel | EventColumns | None  # all of its X, if that runs on


def _panel_of(parameter: Parameter) -> Panel | None:
    """The panel with times that a parameter was made from, if any."""
    panels = (placeholder.owner.op.panel for placeholder in placeholders(parameter.tensor))
    return next((panel for panel in panels if panel is not None and has_times(panel)), None)


class TimeAligner:
    """Moves components and noises to a series' times, and leaves the user's objects as they are.

    What moves the state is needed at every time. What enters the observation alone is needed only
    where there is one. An object that needs no change is returned itself, and one that several
    regimes share stays shared.
    """

    def __init__(self, times: SeriesTimes) -> None:
        self.times = times
        self._parts: dict[LinearSystem, PlacedPart] = {}
        self._noises: dict[tuple[Noise, bool], Noise] = {}

    def _rows(self, parameter: Parameter, in_state: bool) -> Array | None:
        """The parameter's row (T,) at each time, or None if it is to stay as it is."""
        if _panel_of(parameter) is not None:  # which is on its own calendar already
            return None
        layout, argument = self.times.layout, parameter.argument
        labels = labels_or_dims(parameter.index, parameter.tensor, layout)
        if (rows := rows_at(labels, parameter.shape[0], layout, argument)) is not None:
            require_rows(rows, self.times.needed(in_state), layout.index, argument, layout.rows)
        return rows

    def step_parameter(self, parameter: Parameter) -> Parameter:
        """A parameter that every step needs on the series' times, or as it is if it fits none."""
        rows = self._rows(parameter, True)
        return parameter if rows is None else parameter.at_rows(rows[held(rows >= 0)])

    def noise(self, noise: Noise, in_state: bool) -> Noise:
        """A noise on the series' times."""
        if (noise, in_state) not in self._noises:
            changes = {}
            for name, value in vars(noise).items():
                is_varying = any(value is parameter for parameter in noise.time_varying())
                if is_varying and (rows := self._rows(value, in_state)) is not None:
                    changes[name] = value.at_rows(rows[held(rows >= 0)])
            self._noises[noise, in_state] = _changed(noise, changes)
        return self._noises[noise, in_state]

    def part(self, part: LinearSystem) -> PlacedPart:
        """A component on the series' times."""
        if part not in self._parts and isinstance(part, Events):
            regression, columns = part.on(self.times)
            regression.sources = [(self.noise(law, True), size) for law, size in regression.sources]
            self._parts[part] = PlacedPart(regression, self.times.packed(False), columns)
        if part not in self._parts:
            changes: dict[str, Any] = {}
            is_unknown, regressors = self.times.packed(False), None
            for name, matrix in vars(part).items():
                if not (isinstance(matrix, Matrix) and matrix.varies):
                    continue
                if isinstance(part, Regression):
                    changes[name], is_unknown, regressors = self._design(part)
                elif (rows := self._rows(matrix.parameter, name in _MOVE_THE_STATE)) is not None:
                    changes[name] = matrix.at_rows(rows[held(rows >= 0)])
                    is_unknown = is_unknown | self.times.packed(rows < 0)
            sources = [(self.noise(noise, True), size) for noise, size in part.sources]
            if sources != part.sources:
                changes["sources"] = sources
            if (moved := _changed(part, changes)) is not part:
                moved.parts = (moved,)
            self._parts[part] = PlacedPart(moved, is_unknown, regressors)
        return self._parts[part]

    def _design(self, part: Regression) -> tuple[Matrix, Array, pd.DataFrame | Panel | None]:
        """A regression's design, and the last two fields of its `PlacedPart`."""
        times, given = self.times, part.design.parameter
        unchanged = part.design, times.packed(False), None
        if (panel := part.gapped_panel or _panel_of(given)) is not None:
            index = times.labels
            is_on_grid = index is None or not has_times(panel) or index.equals(panel.index)
            if not times.panel_index.is_panel:
                return unchanged
            times.require_dated(panel, "X")
            if is_on_grid and not part.gapped_panel:
                return unchanged
            values = values_at(panel, times.panel_index, index, "X", times.is_observed)
            padded = times.panel_index.padded(values)
            filled = without_gaps(padded.swapaxes(0, 1)).swapaxes(0, 1)
            filled = np.nan_to_num(times.panel_index.padded(times.panel_index.packed(filled)))
            design = Regression(per_member(filled)).design
            return design, np.isnan(values).any(axis=1), None if is_on_grid else panel
        values = given.typical.reshape(given.shape[0], -1)
        values = values if part.missing is None else np.where(part.missing, np.nan, values)
        labels = labels_or_dims(part.index, given.tensor, times.layout)
        found = table_rows(values, labels, part.columns, times, False, "X", part.row_labels)
        if found is None:
            return unchanged
        return part.design.at_rows(found.rows), times.packed(found.is_unknown), found.whole


def _changed(original: Any, attributes: dict[str, Any]) -> Any:
    """A copy of an object with other attributes, or the object if it has them already."""
    if all(getattr(original, name) is value for name, value in attributes.items()):
        return original
    changed = copy.copy(original)
    vars(changed).update(attributes)
    return changed
