"""From systems and noises to the plain arrays that a `ParticleFilter` runs on and saves."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_dpssm._compat import UNCOMPILED
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.registration import Timeline
from pymc_dpssm.distributions.linear.builder import StateSpaceBuilder
from pymc_dpssm.distributions.linear.checked_spec import CheckedSpec, input_width
from pymc_dpssm.distributions.linear.diffuse import refuse_diffuse
from pymc_dpssm.distributions.linear.meta import MixtureSite, StateSpaceMeta, StateSpaceParameters
from pymc_dpssm.distributions.mixture.rvs import mixture_prior
from pymc_dpssm.kernels.particle.particles import MixturePriors
from pymc_dpssm.online.base.opening import opening_fields
from pymc_dpssm.online.base.streams import index_to_plain
from pymc_dpssm.specs.data.alignment import check_aligned
from pymc_dpssm.specs.data.parameters import Parameter, as_cov, typical_value
from pymc_dpssm.specs.data.stamps import DATES
from pymc_dpssm.specs.linear import defaults
from pymc_dpssm.specs.linear.components import Regression
from pymc_dpssm.specs.linear.default_scales import DefaultScale, mixture_scales, start_scales
from pymc_dpssm.specs.linear.noises import DPMixture, Gaussian, GaussianMixture, Noise
from pymc_dpssm.specs.linear.systems import LinearSystem, System
from pymc_dpssm.specs.linear.wall_clock import untold_seasons

_LONG_STREAM = 100_000  # times, for which the default `max_clusters` is chosen


def _variances(noise: Noise, size: int) -> Array:
    """The variances (size,) of a noise at an ordinary time; zero if nothing says."""
    if isinstance(noise, Gaussian):
        return typical_value(noise.bank(size)[1]).diagonal(0, 1, 2).mean(axis=0)
    if isinstance(noise, GaussianMixture):
        variances = typical_value(noise.bank(size)[1]).diagonal(0, 1, 2)
        return variances[np.argmax(noise.weights.typical * variances.any(axis=1))]
    assert isinstance(noise, DPMixture)
    if (scale := noise.base.scale) is None:
        return np.zeros(size)
    return typical_value(as_cov(scale.tensor, size)).diagonal() * noise.p_active.typical


def _noise_scales(spec: CheckedSpec) -> Array:
    """The typical step of each series, going by the noises whose sizes are given."""
    squares = 2 * np.concatenate([_variances(*source) for source in spec.obs_noise])
    for part in spec.parts:
        if part.sources:
            sds = np.sqrt(np.concatenate([_variances(*source) for source in part.sources]))
            effects = np.abs(part.selection.typical).mean(axis=0) * sds
            design, moved = np.abs(part.design.typical).mean(axis=0), part.transition.typical[0]
            squares = (
                squares
                + ((design @ np.abs(moved) @ effects) ** 2 + (design @ effects) ** 2).sum(1) / 2
            )
    return np.sqrt(squares)


def _scales(regimes: list[CheckedSpec]) -> Array:
    """The typical step (p,) of each series over all regimes, to scale default priors to."""
    scales = np.max([_noise_scales(spec) for spec in regimes], axis=0)
    unscaled = [
        f"the `base` of {noise.name!r}"
        for spec in regimes
        for noise in spec.mixtures
        if isinstance(noise, DPMixture) and noise.base.scale is None
    ]
    unscaled += [
        "`initial_cov`" for part in regimes[0].parts if not (part.initial_cov or part.stationary)
    ]
    if unscaled and not scales.all():
        raise ValueError(
            f"Nothing gives the data's units, so {unscaled[0]} has no default. Give it, or pass "
            "some typical data as `like`."
        )
    return np.where(scales > 0, scales, 1)


def _default_scales(
    builder: StateSpaceBuilder, like: Array | None, steps: Array | None
) -> list[DefaultScale]:
    """What the default priors were made for. Without `like`, base measures follow other noises."""
    spec = builder.specs[0]
    names = [
        component.name
        for part, component in zip(spec.parts, spec.components, strict=True)
        if not (part.initial_cov or part.stationary)
    ]
    scales = start_scales(spec.parts, names, like, steps) if names else []
    return scales + ([] if like is None else mixture_scales(builder.mixtures, like))


class _PriorRecorder:
    """A stand-in for a PyMC model, which notes each mixture's prior and returns placeholders."""

    def __init__(self, n_times: int) -> None:
        self._n_times, self.variables = n_times, dict[str, Tensor]()

    def register(self, variable: Tensor, name: str, dims: tuple[str, ...], random: bool) -> Tensor:
        self.variables[name] = variable
        if name.endswith("_labels"):
            return pt.zeros((self._n_times,), dtype=variable.dtype)
        return pt.ones(variable.type.shape, dtype=variable.dtype)

    def hyperparameters(self, site: MixtureSite) -> dict[str, Array]:
        prior = mixture_prior(self.variables[name] for name in site.variables)
        return {name: typical_value(tensor) for name, tensor in prior.items()}


def _mixture_priors(
    meta: StateSpaceMeta, parameters: StateSpaceParameters, priors: _PriorRecorder
) -> tuple[MixturePriors, Array]:
    """The mixtures' priors as the kernels take them, and their alphas (M,) where known."""
    sites, count = meta.mixtures, len(meta.mixtures)
    d = max([1, *(site.size for site in sites)])
    capacities = [priors.variables[f"{site.name}_labels"].owner.op.capacity for site in sites]
    widest = max([1, *(k for k, site in zip(capacities, sites, strict=True) if site.finite)])
    mixtures = MixturePriors(
        np.array([site.in_state for site in sites], bool),
        np.array([site.source for site in sites], np.int64),
        np.array([site.start for site in sites], np.int64),
        np.array([site.size for site in sites], np.int64),
        np.array(capacities, np.int64),
        np.array([site.finite for site in sites], bool),
        *(np.zeros((count, *shape)) for shape in ((), (), (2,), (d,), (), (), (d, d), (widest,))),
        np.zeros((count, widest), bool),
        np.ones((count, meta.dimensions.regimes), bool),
        np.zeros(count),
    )  # type: ignore[call-arg]
    alphas = np.ones(count)
    for m, (site, capacity) in enumerate(zip(sites, capacities, strict=True)):
        name, size, coordinates = site.name, site.size, slice(site.start, site.start + site.size)
        prior = priors.hyperparameters(site)
        mixtures.persistence[m] = prior.get("persistence", 0.0)
        if site.regimes is not None:
            mixtures.serves[m] = np.isin(np.arange(meta.dimensions.regimes), site.regimes)
        if site.finite:
            means = parameters.state_means if site.in_state else parameters.obs_means
            covs = parameters.state_covs if site.in_state else parameters.obs_covs
            mixtures.weights[m, :capacity] = prior["weights"]
            is_on = means[:capacity, coordinates].any(axis=1) | covs[
                :capacity, coordinates, coordinates
            ].any(axis=(1, 2))
            mixtures.is_on[m, :capacity] = is_on
            continue
        alphas[m] = prior["alpha"]
        mixtures.discount[m], mixtures.p_active[m] = prior["discount"], prior["p_active"]
        mixtures.nu[m], mixtures.scale[m, :size, :size] = prior["nu"], prior["scale"]
        mixtures.mu[m, :size], mixtures.kappa[m] = prior["mu"], prior["kappa"]
        if f"{name}_alpha" in priors.variables:
            mixtures.alpha_prior[m] = defaults.ALPHA_PRIOR["alpha"], defaults.ALPHA_PRIOR["beta"]
    return mixtures, alphas


def _varying(systems: list[System], noises: list[Any]) -> list[Parameter]:
    """The parameters that vary in time."""
    varying = [
        parameter
        for system in systems
        for part in system.parts
        for parameter in part.time_varying()
    ]
    for noise in noises:
        for source in noise if isinstance(noise, list | tuple) else [noise]:
            varying += source.time_varying() if isinstance(source, Noise) else []
    return varying


def _dates(systems: list[System], varying: list[Parameter]) -> dict[str, Any] | None:
    """The dates of what varies in time, which must agree, as JSON can hold them."""
    parts = [part for system in systems for part in system.parts if isinstance(part, Regression)]
    labels = [("X", part.index) for part in parts] + [(p.argument, p.index) for p in varying]
    dated = [(argument, index) for argument, index in labels if isinstance(index, DATES)]
    for argument, index in dated[1:]:
        check_aligned(index, dated[0][1], argument)
    return index_to_plain(dated[0][1]) if dated else None


def _row_labels(parts: list[LinearSystem]) -> dict[str, Any] | None:
    """The index of the regressors, if they share one that holds no dates, as JSON can hold it."""
    labels = [part.index for part in parts if isinstance(part, Regression)]
    if not labels or any(index is None or not index.equals(labels[0]) for index in labels):
        return None
    return None if isinstance(labels[0], DATES) else index_to_plain(labels[0])


def model_arrays(
    systems: list[System], noises: list[Any], like: Array | None
) -> tuple[dict[str, Any], StateSpaceParameters, MixturePriors, Array]:
    """The model's header fields, its parameters under regime 0, its mixtures and their alphas.

    There is one system and one observation noise per regime. Default priors are scaled to `like`
    (T, p), or else to the noises whose sizes are given.
    """
    varying = _varying(systems, noises)
    horizon = varying[0].shape[0] if varying else None
    parts = [part for system in systems for part in system.parts]
    driven = any(part.control or part.feedthrough for part in parts)
    width, n_times = input_width(parts, 0 if driven else None), horizon or 2
    inputs = np.zeros((n_times, width)) if width else None
    builder = StateSpaceBuilder(systems, noises, inputs, n_times, is_observed=False)
    names = [noise.name for noise in builder.mixtures]
    if len(set(names)) < len(names):
        raise ValueError(f"Each mixture needs its own `name` and one place, but they are {names}.")
    if like is not None and like.shape[1] != builder.n_series:
        raise ValueError(
            f"`like` has {like.shape[1]} series, but the system has {builder.n_series}."
        )

    timeline = Timeline(horizon or _LONG_STREAM, pt.constant(np.int64(n_times)), "time")
    priors, scales = _PriorRecorder(n_times), _scales(builder.specs) if like is None else None
    regime = pt.zeros((n_times,), dtype="int32") if len(systems) > 1 else None
    tensors, meta = builder.build(timeline, priors.register, regime, like, scales)
    refuse_diffuse(meta, "ParticleFilter")
    tensors = tensors._replace(inputs=pt.zeros((1, 1), dtype="float64"))  # they come with the data
    values = pytensor.function([], list(tensors), mode=UNCOMPILED)()
    parameters = StateSpaceParameters._make(np.array(value, order="C") for value in values)
    fields = {
        "structure": meta.dimensions[:4],  # without roles, since particles carry every state
        "switching": meta.switching,
        "states": meta.state_names,
        "mixtures": [site.name for site in meta.mixtures],
        "series": builder.n_series,
        "inputs": width,
        "horizon": horizon,
        "times": _dates(systems, varying),
        "only_design_varies": all(p.argument in ("X", "design") for p in varying),
        "unknown": sorted({int(row) for _, rows in meta.unknown for row in rows}),
        "row_labels": _row_labels(parts),
        "seasons": untold_seasons(parts),
    }
    fields |= opening_fields(_default_scales(builder, like, scales), "Pass such data as `like`")
    return fields, parameters, *_mixture_priors(meta, parameters, priors)
