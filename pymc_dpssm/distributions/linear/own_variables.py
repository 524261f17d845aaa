"""The free variables that a series declares for what the user left to a default prior."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.linear.inclusion_rv import InclusionRV
from pymc_dpssm.distributions.linear.sources import Register
from pymc_dpssm.specs.data.parameters import as_vector
from pymc_dpssm.specs.linear.arma import ARMA, from_partials, partials_prior
from pymc_dpssm.specs.linear.components import Regression
from pymc_dpssm.specs.linear.noises import Gaussian, Noise
from pymc_dpssm.specs.linear.systems import LinearSystem

OBS_NOISE = -1  # the place of the observation noise, beside those of the components
SIGMA, INCLUDED = "sigma", "included"
_SIGMA_FREEDOM = 3.0  # heavy tails, since a step is only a rough guide to an sd


class OwnVariable(NamedTuple):
    """A variable that one regime needs."""

    owner: Noise | LinearSystem  # regimes that have the same one under one name share the variable
    name: str
    labels: Sequence[Any] | None  # of its entries, or None for a scalar
    place: int  # of its component, or `OBS_NOISE`
    kind: str
    words: str  # that say what the user wrote
    source: int = 0  # the position of a noise in its list

    @property
    def names(self) -> list[str]:
        """The names that it takes up in a model."""
        partial = [f"{self.name}_partial"] * isinstance(self.owner, ARMA)
        return [self.name, f"{self.name}_dim", *partial]


def _sigmas(
    sources: Sequence[tuple[Noise, int]], place: int, stem: str, labels: Sequence[Any], shared: bool
) -> Iterator[OwnVariable]:
    """The sds of one noise, whose coordinates have these `labels`."""
    stop = 0
    for i, (noise, size) in enumerate(sources):
        own = labels[stop : (stop := stop + size)]
        if isinstance(noise, Gaussian) and noise.has_default_prior:
            name = f"{own[0]}_{SIGMA}" if len(sources) > 1 else stem + SIGMA
            entries = None if shared or size == 1 else own
            yield OwnVariable(noise, name, entries, place, SIGMA, "A Gaussian without `sigma`", i)


def _needed(spec: Any, columns: Sequence[Any] | None) -> Iterator[OwnVariable]:
    """The variables of one `CheckedSpec`, under names that lack the series'."""
    stop = 0
    for place, (part, (name, *_)) in enumerate(zip(spec.parts, spec.components, strict=True)):
        labels = spec.noise_names[stop : (stop := stop + part.noise_size)]
        yield from _sigmas(part.sources, place, f"{name}_", labels, part.shares_sigma)
        for kind, order in part.learned.items() if isinstance(part, ARMA) else ():
            lags = range(1, order + 1)
            yield OwnVariable(
                part, f"{name}_{kind}", lags, place, kind, f"An ARMA without `{kind}`"
            )
        if isinstance(part, Regression) and part.p_include is not None:
            is_labelled = part.columns is not None and part.columns.is_unique
            labels = part.columns if is_labelled else range(part.size)
            words = "A Regression with `sparse=True`"
            yield OwnVariable(part, f"{name}_{INCLUDED}", labels, place, INCLUDED, words)
    labels = range(spec.n_series) if columns is None else list(columns)
    yield from _sigmas(spec.obs_noise, OBS_NOISE, "", labels, False)


def own_variables(
    specs: Sequence[Any], series: str | None, columns: Sequence[Any] | None
) -> list[list[OwnVariable]]:
    """Each regime's variables. Those that would share a name but not an owner get numbers.

    Without a `series` there is no model to hold any, so they are refused.
    """
    regimes = [list(_needed(spec, columns)) for spec in specs]
    owners: dict[str, list[Noise | LinearSystem]] = defaultdict(list)
    for variable in (variable for regime in regimes for variable in regime):
        if series is None:
            raise ValueError(
                f"{variable.words} adds a variable to a PyMC model, which ParticleFilter and "
                "StateSpace.dist do not have. Use StateSpace, or leave nothing to be learned."
            )
        if variable.owner not in owners[variable.name]:
            owners[variable.name].append(variable.owner)

    def named(variable: OwnVariable) -> OwnVariable:
        rivals = owners[variable.name]
        number = f"_{rivals.index(variable.owner)}" * (len(rivals) > 1)
        return variable._replace(name=f"{series}_{variable.name}{number}")

    return [list(map(named, regime)) for regime in regimes]


class Declarer(NamedTuple):
    """Registers one regime's own variables, and puts them where they belong."""

    variables: Sequence[OwnVariable]
    register: Register
    declared: dict[str, Tensor]  # by name, for all regimes

    def _declare(
        self, variable: OwnVariable, value: Tensor, suffix: str = "", random: bool = True
    ) -> Tensor:
        if (name := variable.name + suffix) not in self.declared:
            dims = () if variable.labels is None else (f"{variable.name}_dim",)
            self.declared[name] = self.register(value, name, dims, random, variable.labels)
        return self.declared[name]

    def part(self, place: int, part: LinearSystem) -> LinearSystem:
        """A component with the coefficients that it left to be learned."""
        if not (isinstance(part, ARMA) and part.learned):
            return part
        coefs = {}
        for variable in (v for v in self.variables if v.place == place and v.kind in part.learned):
            kind, order = variable.kind, part.learned[variable.kind]
            partials = self._declare(variable, partials_prior(order), "_partial")
            coefs[kind] = self._declare(variable, from_partials(kind, partials, order), "", False)
        return part.with_coefficients(coefs)

    def start(
        self, place: int, part: LinearSystem, mean: Tensor, cov: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A component's initial moments, which are zero for the columns that it leaves out."""
        if part.p_include is None:
            return mean, cov
        variable = next(v for v in self.variables if (v.place, v.kind) == (place, INCLUDED))
        chances = pt.specify_shape(as_vector(part.p_include.tensor, part.size), (part.size,))
        included = self._declare(variable, InclusionRV().variable(chances))
        return mean * included, cov * included

    def sources(
        self, place: int, sources: Sequence[tuple[Noise, int]], scales: Array
    ) -> list[tuple[Noise, int]]:
        """A noise's sources with their sds, whose priors have these `scales` by coordinate."""
        completed = list(sources)
        for variable in (v for v in self.variables if (v.place, v.kind) == (place, SIGMA)):
            noise, size = sources[variable.source]
            assert isinstance(noise, Gaussian)
            start = sum(size for _, size in sources[: variable.source])
            own = scales[start : start + size]
            scale = own.min() if variable.labels is None else own
            prior = pm.HalfStudentT.dist(np.float64(_SIGMA_FREEDOM), scale, shape=scale.shape)
            completed[variable.source] = noise.with_sigma(self._declare(variable, prior)), size
        return completed
