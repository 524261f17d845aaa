"""A system, its observation noise, inputs and data, checked against each other."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_dpssm._types import Like
from pymc_dpssm.distributions.base.registration import data_columns
from pymc_dpssm.distributions.linear.assembly import name_components
from pymc_dpssm.distributions.linear.count_law import PlacedCounts
from pymc_dpssm.distributions.linear.meta import INPUTS, Exogenous
from pymc_dpssm.distributions.linear.packed_inputs import read_packed_inputs
from pymc_dpssm.specs.data.members import placeholders
from pymc_dpssm.specs.data.observed import Observed
from pymc_dpssm.specs.data.panel import (
    check_members,
)
from pymc_dpssm.specs.linear.components import Regression
from pymc_dpssm.specs.linear.counts import Counts
from pymc_dpssm.specs.linear.events import Events
from pymc_dpssm.specs.linear.noises import DPMixture, Mixture, NoiseLike, sized_sources
from pymc_dpssm.specs.linear.on_times import TimeAligner
from pymc_dpssm.specs.linear.systems import LinearSystem, System, parameters_in


def check_system(system: Any, argument: str) -> None:
    """Raise a TypeError that names `argument` unless this is a system."""
    if not isinstance(system, System):
        raise TypeError(f"`{argument}` must be a LinearSystem or a component, got {system!r}.")


def input_width(parts: Sequence[LinearSystem], inputs: Like) -> int:
    """The number of inputs that the components take. `inputs` must be given if there are any."""
    matrices = [m for part in parts for m in (part.control, part.feedthrough) if m]
    if len({matrix.columns for matrix in matrices}) > 1:
        found = " and ".join(f"`{m.parameter.argument}` has {m.columns}" for m in matrices)
        raise ValueError(f"One column per input is needed everywhere, but {found}.")
    if matrices and inputs is None:
        raise ValueError(f"`inputs` is missing, but `{matrices[0].parameter.argument}` needs it.")
    if not matrices and inputs is not None:
        raise ValueError("`inputs` was given, but the system has no `control` or `feedthrough`.")
    return matrices[0].columns if matrices else 0


def mixture_names(mixtures: Sequence[Mixture]) -> list[str]:
    """The names of the variables and dimensions that mixtures add to a model."""
    names = []
    for noise in mixtures:
        kinds = ["labels", "n_clusters"]
        if isinstance(noise, DPMixture):
            kinds += ["means", "covs", "slot", "dim", "dim2"] + ["alpha"] * (noise.alpha is None)
            kinds += ["log_weights", "weight"] * (noise.persistence is not None)
        names += [f"{noise.name}_{kind}" for kind in kinds]
    return names


def _distinct(groups: Sequence[tuple[str, list[str]]]) -> tuple[str, ...]:
    """The components' labels in a row; one that is taken gets its component's name in front."""
    labels: list[str] = []
    for component, component_labels in groups:
        labels += [
            f"{component}_{label}" if label in labels else label for label in component_labels
        ]
    return tuple(labels)


class CheckedSpec:
    """One regime's system and observation noise, checked against the inputs and the data.

    `width` is the number of inputs, on which all regimes agree. `parts` and `obs_noise` are on
    the series' times.
    """

    def __init__(
        self,
        system: System,
        obs_noise: NoiseLike,
        inputs: Like,
        data: Observed | None,
        aligner: TimeAligner,
        width: int,
        inputs_in_state: bool,
    ) -> None:
        times, placed = aligner.times, [aligner.part(part) for part in system.parts]
        n_times, panel_index = len(times.layout.index), times.panel_index
        self.parts = tuple(entry.part for entry in placed)
        self.n_series = p = self.parts[0].design.rows
        if data is not None and data.values.shape[1] != p:
            remedy = (
                "A Level has one row per coordinate of its noise, which a vector parameter sets."
            )
            if data.columns is not None and len(data.columns) > p:
                remedy += (
                    f" If not all of the columns {list(data.columns[:6])} are series, keep only "
                    "those that are. Times that are numbers go in the index."
                )
            raise ValueError(
                f"`observed` has shape {data.values.shape}, so {data.values.shape[1]} series with "
                f"time along the first axis, but `design` has {p} row(s), one per series. {remedy}"
            )
        self.obs_noise = [
            (aligner.noise(noise, False), size)
            for noise, size in sized_sources(obs_noise, p, "obs_noise", "one per observed series")
        ]
        self.components = name_components(self.parts)
        varying = [v for part in self.parts for v in part.time_varying()]
        varying += [v for noise, _ in self.obs_noise for v in noise.time_varying()]
        self.varying = tuple(v.argument for v in varying if v.argument != "X")
        for parameter in varying:
            if parameter.shape[0] != n_times:
                raise ValueError(
                    f"`{parameter.argument}` has shape {parameter.shape}, so it varies over "
                    f"{parameter.shape[0]} times, but the series has {len(times.layout.stamps)}. "
                    "Rows are matched by time only if both have labels."
                )
        index = times.labels
        self.inputs, self.exogenous, unknown = None, [], []
        if width:
            self.inputs, needed, is_unknown = read_packed_inputs(
                inputs, times, width, inputs_in_state
            )
            self.exogenous.append(needed)
            unknown.append((INPUTS, is_unknown))
        for part, entry, (name, *_) in zip(system.parts, placed, self.components, strict=True):
            unknown.append((name, entry.is_unknown))
            part = entry.part if isinstance(part, Events) else part
            if isinstance(part, Regression):
                names = data_columns(part.design.parameter.tensor) if part.columns is None else None
                self.exogenous.append(
                    Exogenous(name, part.size, part.columns, names, part.levels, entry.regressors)
                )
        self.counts = None
        if isinstance(law := self.obs_noise[0][0], Counts):
            self.counts = PlacedCounts(law, times, data, p)
            self.exogenous += filter(None, [self.counts.exogenous])
            if taken := {law.argument, "expected"} & {name for name, *_ in self.components}:
                raise ValueError(
                    f"A component's `name` cannot be {min(taken)!r}, which the inputs and the "
                    "results of a series of counts use."
                )
        self.unknown = tuple((name, np.flatnonzero(mask)) for name, mask in unknown if mask.any())
        sources = [s for part in self.parts for s in part.sources] + self.obs_noise
        self.mixtures = [noise for noise, _ in sources if isinstance(noise, Mixture)]
        parameters = list(parameters_in([self.parts, self.obs_noise]))
        for parameter in parameters:
            check_members(parameter, panel_index, index)
        self.has_default_start = not all(part.initial_cov or part.stationary for part in self.parts)
        marked = [
            parameter
            for parameter in parameters
            if parameter.argument != "X" and placeholders(parameter.tensor)
        ]
        self.differs_by_member = bool(marked or (self.has_default_start and data))
        for noise in self.mixtures:
            if marked := [
                parameter for parameter in parameters_in(noise) if placeholders(parameter.tensor)
            ]:
                raise ValueError(
                    f"`{marked[0].argument}` of {noise.name!r} uses dp.per_member, but all members "
                    "share a mixture. Scale it by member through `selection`, or use dp.fit_many."
                )
        named = [
            (part, component.name)
            for part, component in zip(self.parts, self.components, strict=True)
        ]
        self.state_names = _distinct([(name, part.state_names(name)) for part, name in named])
        noises = _distinct([(name, part.noise_names(name)) for part, name in named])
        self.noise_names = noises or ("none",)
