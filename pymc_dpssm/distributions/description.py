"""A system, its observation noise, inputs and data, checked against each other."""

from collections.abc import Sequence
from typing import Any

from pymc_dpssm.distributions.assembly import name_components
from pymc_dpssm.distributions.layout import INPUTS, Exogenous, Layout, MixtureSite
from pymc_dpssm.distributions.series import Series
from pymc_dpssm.ops.kalman import Structure
from pymc_dpssm.specs.components import Regression
from pymc_dpssm.specs.data import Observed, axis_labels, check_aligned, read_inputs
from pymc_dpssm.specs.noises import DPMixture, Mixture, NoiseLike, sized_sources
from pymc_dpssm.specs.parameters import Like
from pymc_dpssm.specs.systems import LinearSystem, System


def check_system(system: Any, argument: str) -> None:
    if not isinstance(system, System):
        raise TypeError(f"`{argument}` must be a LinearSystem or a component, got {system!r}.")


def input_width(parts: Sequence[LinearSystem], inputs: Like) -> int:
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
        names += [f"{noise.name}_{kind}" for kind in kinds]
    return names


def _distinct(groups: Sequence[tuple[str, list[str]]]) -> tuple[str, ...]:
    """The components' labels in a row; one that is taken gets its component's name in front."""
    labels: list[str] = []
    for component, own in groups:
        labels += [f"{component}_{label}" if label in labels else label for label in own]
    return tuple(labels)


class Description:
    """`width` is the number of inputs, if other regimes have a say in it."""

    def __init__(
        self,
        system: System,
        obs_noise: NoiseLike,
        inputs: Like,
        data: Observed | None,
        steps: int,
        width: int | None = None,
    ) -> None:
        check_system(system, "system")
        self.parts, self.y = system.parts, None if data is None else data.values
        self.series = p = self.parts[0].design.rows
        if data is not None and data.values.shape[1] != p:
            raise ValueError(
                f"`observed` has shape {data.values.shape}, so {data.values.shape[1]} series with "
                f"time along the first axis, but `design` has {p} row(s), one per series. A "
                "Level has one row per coordinate of its noise, which a vector parameter sets."
            )
        self.obs_noise = sized_sources(obs_noise, p, "obs_noise", "one per observed series")
        self.components = name_components(self.parts)
        varying = [v for part in self.parts for v in part.time_varying()]
        varying += [v for noise, _ in self.obs_noise for v in noise.time_varying()]
        self.varying = tuple(v.argument for v in varying if v.argument != "X")
        for parameter in varying:
            if parameter.shape[0] != steps:
                raise ValueError(
                    f"`{parameter.argument}` has shape {parameter.shape}, so it varies over "
                    f"{parameter.shape[0]} times, but the series has {steps}."
                )
        self.width = input_width(self.parts, inputs) if width is None else width
        self.inputs = read_inputs(inputs, steps, self.width).tensor if self.width else None
        index, (input_index, input_columns) = data.index if data else None, axis_labels(inputs)
        check_aligned(input_index, index, "inputs")
        self.exogenous = [Exogenous(INPUTS, self.width, input_columns)] if self.width else []
        for part, component in zip(self.parts, self.components, strict=True):
            if isinstance(part, Regression):
                check_aligned(part.index, index, "X")
                self.exogenous.append(Exogenous(component.name, part.size, part.columns))
        sources = [s for part in self.parts for s in part.sources] + self.obs_noise
        self.mixtures = [noise for noise, _ in sources if isinstance(noise, Mixture)]
        named = [(q, own.name) for q, own in zip(self.parts, self.components, strict=True)]
        self.state_names = _distinct([(name, part.state_names(name)) for part, name in named])
        noises = _distinct([(name, part.noise_names(name)) for part, name in named])
        self.noise_names = noises or ("none",)

    def layout(
        self, structure: Structure, sites: Sequence[MixtureSite], series: Series | None
    ) -> Layout:
        prefix = series.prefix if series else ""
        return Layout(
            structure,
            series.is_vector if series else self.series == 1,
            tuple(self.exogenous),
            self.varying,
            tuple(site._replace(name=prefix + site.name) for site in sites),
            self.components,
            self.state_names,
            self.noise_names,
            series.index if series else None,
            series.columns if series else None,
            has_default_start=not all(part.initial_cov or part.stationary for part in self.parts),
        )
