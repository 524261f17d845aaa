"""From the user's systems and noises to a state-space variable.

The matrices take these forms on their way down, and are passed by name:

1. `LinearSystem`, as the user gave it. A `CheckedSpec` checks each regime's against the data.
2. `SystemTensors`: the components joined into block matrices, and then the regimes.
3. `StateSpaceParameters`: the random variable's inputs, with noises in banks and a panel packed.
4. `KalmanArrays`: the likelihood's inputs, with offsets in place of the system's inputs. Under
   a `time_unit`, this is where the matrices of one unit become those of each gap.
5. `KalmanModel`: what kernels take.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from pymc_dpssm._types import Array, Like, Tensor
from pymc_dpssm.distributions.base.registration import SeriesRegistrar, Timeline
from pymc_dpssm.distributions.linear.assembly import SystemTensors, assemble, system_tensors
from pymc_dpssm.distributions.linear.checked_spec import (
    CheckedSpec,
    check_system,
    input_width,
    mixture_names,
)
from pymc_dpssm.distributions.linear.count_rvs import CountSeriesRV
from pymc_dpssm.distributions.linear.diffuse import check_identified
from pymc_dpssm.distributions.linear.meta import (
    INPUTS,
    ComponentSlice,
    CountSite,
    MixtureSite,
    SparseSite,
    StateSpaceMeta,
    StateSpaceParameters,
)
from pymc_dpssm.distributions.linear.own_variables import INCLUDED, SIGMA, Declarer, own_variables
from pymc_dpssm.distributions.linear.prior_scales import linear_scales
from pymc_dpssm.distributions.linear.regime_bank import join_regimes
from pymc_dpssm.distributions.linear.rv import StateSpaceRV
from pymc_dpssm.distributions.linear.sources import NoiseSource, Register
from pymc_dpssm.kernels.kalman.model import DIFFUSE, FIXED
from pymc_dpssm.ops.kalman import Dimensions
from pymc_dpssm.specs.data.memory import require_state_memory
from pymc_dpssm.specs.data.observed import SeriesTimes
from pymc_dpssm.specs.data.panel_index import ONE_SERIES
from pymc_dpssm.specs.linear.components import Regression
from pymc_dpssm.specs.linear.continuous_time import in_continuous_time
from pymc_dpssm.specs.linear.count_scales import count_scales, on_signal, rough_signal, signal_steps
from pymc_dpssm.specs.linear.default_scales import sigma_scale
from pymc_dpssm.specs.linear.identifiability import warn_of_free_diffuse_matrices
from pymc_dpssm.specs.linear.noises import Mixture, Noise, NoiseLike
from pymc_dpssm.specs.linear.on_times import TimeAligner
from pymc_dpssm.specs.linear.roles import RegimeSpec, state_roles
from pymc_dpssm.specs.linear.systems import System
from pymc_dpssm.specs.linear.wall_clock import on_wall_clock


class StateSpaceBuilder:
    """Builds a state-space variable from one system and one observation noise per regime.

    The constructor makes every check and leaves the PyMC model as it is. `registrar` is the
    variable's place in that model, if it has one. Without it, `is_observed` says whether all
    times count as observed, or none yet. A law of counts is refused unless it `takes_counts`.
    """

    def __init__(
        self,
        systems: Sequence[System],
        obs_noises: Sequence[NoiseLike],
        inputs: Like,
        n_times: int,
        registrar: SeriesRegistrar | None = None,
        is_observed: bool = True,
        takes_counts: bool = False,
    ) -> None:
        for system in systems:
            check_system(system, "system")
        self._registrar = registrar
        self._panel_index = registrar.panel_index if registrar else ONE_SERIES
        self._width = input_width([part for system in systems for part in system.parts], inputs)
        data = registrar.data if registrar else None
        times = SeriesTimes.of_length(n_times) if is_observed else SeriesTimes.to_come(n_times)
        aligner = TimeAligner(registrar.times if registrar else times)
        in_state = any(part.control for system in systems for part in system.parts)
        self.specs = [
            CheckedSpec(system, noise, inputs, data, aligner, self._width, in_state)
            for system, noise in zip(systems, obs_noises, strict=True)
        ]
        self.counts = next((spec.counts for spec in self.specs if spec.counts), None)
        if self.counts and not takes_counts:
            raise TypeError(
                f"`obs_noise` is a {type(self.counts.law).__name__}, but only StateSpace takes a "
                "law of counts. To filter counts online, use a NonlinearStateSpace and GridFilter."
            )
        self._auxiliary = f"{registrar.name if registrar else 'counts'}_auxiliary"
        self.n_series, self._continuous = self.specs[0].n_series, None
        if registrar and registrar.time_unit is not None:
            names = [component.name for component in self.specs[0].components]
            self._continuous = in_continuous_time(
                self.specs[0].parts, names, registrar.times, registrar.time_unit
            )
        components = [
            (part, component.name, regime, component.start)
            for regime, spec in enumerate(self.specs)
            for part, component in zip(spec.parts, spec.components, strict=True)
        ]
        self._clock = on_wall_clock(components, aligner.times, registrar and registrar.time_unit)
        if registrar and self._clock and self._clock.following:
            registrar.fix_times("`wall_clock`")
        if registrar and any(part.has_indicators for part, *_ in components):
            registrar.fix_times("Events")
        self.mixtures = _distinct_mixtures(self.specs)
        name, columns = registrar.name if registrar else None, data.columns if data else None
        self._own = own_variables(self.specs, name, columns)
        self.roles = state_roles([RegimeSpec(spec.parts, spec.obs_noise) for spec in self.specs])
        warn_of_free_diffuse_matrices(self.specs[0].parts)
        self._check_memory(self._panel_index.packed_length(n_times))
        if registrar:
            names = mixture_names(self.mixtures) + [self._auxiliary] * bool(self.counts)
            names += dict.fromkeys(name for own in self._own for v in own for name in v.names)
            registrar.check(self.n_series, names)

    def _check_memory(self, n_times: int) -> None:
        parts = [part for spec in self.specs for part in spec.parts]
        n = len(self.specs[0].state_names)
        # Mixtures and the gradients of these matrices keep the moving states' covariances.
        matrices = [matrix for part in parts for matrix in (part.transition, part.design)]
        is_known = all(matrix.parameter.known is not None for matrix in matrices)
        rows = 0 if is_known and not self.mixtures else n - sum(role & FIXED for role in self.roles)
        rows += 2 * n if self._continuous else 0  # a transition and a selection for each gap
        require_state_memory(n, n_times, self.n_series + rows)

    def add_to_model(
        self, kind: type[StateSpaceRV], regime: Tensor | None = None, chain_name: str | None = None
    ) -> Tensor:
        """Register the mixtures' variables and then the series, as a variable of this `kind`.

        `chain_name` names the `MarkovChain` whose packed path `regime` is, if it is one.
        """
        registrar = self._registrar
        assert registrar
        y, scales = registrar.data.values if registrar.data else None, None
        if y is not None and self.counts:  # default priors are for the signal's scale
            given = self.counts.law.family, y, self.counts.typical
            y, scales = rough_signal(*given), signal_steps(*given, self._panel_index)
        if y is not None and any(role & DIFFUSE for role in self.roles):
            # Built outside the model first, so that a refusal leaves that as it was.
            timeline = Timeline(len(y), pt.constant(np.int64(len(y))), "time", self._panel_index)
            check_identified(*self.build(timeline, lambda variable, *_: variable, regime, y), y)
        parameters, meta = self.build(
            timeline := registrar.open(), registrar.register, regime, y, scales
        )
        variable = self.variable(kind, parameters, replace(meta, chain_name=chain_name), timeline)
        variable.owner.op.default_scales = (
            count_scales(self.mixtures, scales)
            if self.counts
            else linear_scales(variable, self.specs[0], self.mixtures, y)
        )
        if sigmas := {v.name: None for own in self._own for v in own if v.kind == SIGMA}:
            padded = None if y is None else self._panel_index.padded(y)
            scale = sigma_scale(list(sigmas), padded)
            variable.owner.op.default_scales += (
                on_signal(scale, scales) if self.counts else scale,
            )
        return registrar.close(variable)

    def variable(
        self,
        kind: type[StateSpaceRV],
        parameters: StateSpaceParameters,
        meta: StateSpaceMeta,
        timeline: Timeline,
    ) -> Tensor:
        """The variable of this `kind`, or that of counts, from the results of `build`."""
        if self.counts:
            return CountSeriesRV.of(meta).variable(
                *parameters, *self.counts.tensors(timeline.length)
            )
        return kind.of(meta).variable(*parameters)

    def build(
        self,
        timeline: Timeline,
        register: Register,
        regime: Tensor | None = None,
        y: Array | None = None,
        scales: Array | None = None,
    ) -> tuple[StateSpaceParameters, StateSpaceMeta]:
        """The variable's parameters and metadata. Each mixture's variables go to `register`.

        `regime` is the packed path (T,) of a model that switches. Default priors are scaled to the
        packed data y (T, p), and to the typical steps `scales` (p,) if those are given.
        """
        built: dict[Noise, NoiseSource] = {}
        declared: dict[str, Tensor] = {}
        if self.counts:
            built[self.counts.law] = self.counts.source(self._auxiliary, timeline, register)
        by_regime = [
            system_tensors(
                spec.parts,
                spec.obs_noise,
                self._width,
                y,
                timeline,
                register,
                built,
                Declarer(own, register, declared),
                scales,
                self._continuous,
            )
            for spec, own in zip(self.specs, self._own, strict=True)
        ]
        system = by_regime[0] if regime is None else join_regimes(by_regime, regime)
        parameters, dimensions, sites = assemble(
            system, self.specs[0].inputs, regime, len(self.specs), self._panel_index
        )
        if self.roles:  # joining the regimes may have added states, which get none
            added = (0,) * (dimensions.states - len(self.roles))
            dimensions = dimensions._replace(roles=self.roles + added)
        return parameters, self._meta(system, dimensions, sites, switches=regime is not None)

    def _meta(
        self,
        system: SystemTensors,
        dimensions: Dimensions,
        sites: Sequence[MixtureSite],
        switches: bool,
    ) -> StateSpaceMeta:
        """The metadata of the first regime, less what the others do not share."""
        specs, first, registrar = self.specs, self.specs[0], self._registrar
        components, exogenous = first.components, tuple(first.exogenous)
        varying = tuple(argument for spec in specs for argument in spec.varying)
        alike = len({tuple((c.start, c.stop) for c in spec.components) for spec in specs}) == 1
        if not alike:
            components = (ComponentSlice("system", 0, len(first.state_names)),)
        regressors = [_regressors(spec) for spec in specs]
        if any(regressors) and not (alike and all(other == regressors[0] for other in regressors)):
            exogenous = tuple(needed for needed in exogenous if needed.name == INPUTS)
            varying += ("X",)
        return StateSpaceMeta(
            dimensions=dimensions,
            is_vector=registrar.is_vector if registrar else self.n_series == 1,
            exogenous=exogenous,
            varying=varying,
            mixtures=tuple(map(self._in_model, sites)),
            components=components,
            state_names=first.state_names,
            noise_names=self._joined_noise_names(system) if switches else first.noise_names,
            index=registrar.index if registrar else None,
            columns=registrar.columns if registrar else None,
            switching=(_gaussians(system.state), _gaussians(system.obs)) if switches else ((), ()),
            has_default_start=first.has_default_start,
            panel_index=self._panel_index,
            differs_by_member=any(spec.differs_by_member for spec in specs),
            unknown=tuple(entry for spec in specs for entry in spec.unknown),
            continuous=self._continuous,
            wall_clock=self._clock,
            counts=self._count_site(),
            sparse=tuple(
                SparseSite(registrar.prefix + v.name, first.components[v.place].start)
                for v in self._own[0]
                if registrar and v.kind == INCLUDED
            ),
        )

    def _count_site(self) -> CountSite | None:
        if self.counts is None:
            return None
        law, prefix = self.counts.law, self._registrar.prefix if self._registrar else ""
        return CountSite(law.family, prefix + self._auxiliary, law.argument)

    def _in_model(self, site: MixtureSite) -> MixtureSite:
        """The site under its name in the model, with its regimes unless it serves them all."""
        served = tuple(
            regime
            for regime, spec in enumerate(self.specs)
            if any(noise.name == site.name for noise in spec.mixtures)
        )
        return site._replace(
            name=(self._registrar.prefix if self._registrar else "") + site.name,
            regimes=served if len(served) < len(self.specs) else None,
        )

    def _joined_noise_names(self, system: SystemTensors) -> tuple[str, ...]:
        names = tuple(self.specs[regime].noise_names[i] for regime, i in system.noise_origins)
        if len(set(names)) < len(names):
            return tuple(f"noise[{i}]" for i in range(len(names)))
        return names


def _distinct_mixtures(specs: Sequence[CheckedSpec]) -> list[Mixture]:
    """The mixtures of all regimes. One with two roles or sizes is listed twice, and so refused."""
    uses: dict[tuple[Mixture, int, bool, int], None] = {}
    for spec in specs:
        state_noise = [source for part in spec.parts for source in part.sources]
        for in_state, sources in ((True, state_noise), (False, spec.obs_noise)):
            for i, (noise, size) in enumerate(sources):
                if isinstance(noise, Mixture):
                    uses[noise, size, in_state, [n for n, _ in sources[:i]].count(noise)] = None
    return [noise for noise, *_ in uses]


def _regressors(spec: CheckedSpec) -> list[tuple[int, bytes]]:
    """The first state and the X of each regression, in a form that can be compared."""
    return [
        (component.start, part.design.typical.tobytes())
        for part, component in zip(spec.parts, spec.components, strict=True)
        if isinstance(part, Regression)
    ]


def _gaussians(sources: Sequence[NoiseSource]) -> tuple[int, ...]:
    """The positions of the sources that are no mixtures."""
    return tuple(i for i, source in enumerate(sources) if not source.mixture)
