"""From a system and its noises to the parameter tensors of one state-space variable."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.registration import Timeline
from pymc_dpssm.distributions.linear.meta import (
    INPUT_MATRICES,
    INPUTS,
    SYSTEM_MATRICES,
    ComponentSlice,
    MixtureSite,
    StateSpaceParameters,
)
from pymc_dpssm.distributions.linear.own_variables import OBS_NOISE, Declarer
from pymc_dpssm.distributions.linear.panel_packing import (
    packed_entries,
    packed_source,
    stack_members,
)
from pymc_dpssm.distributions.linear.sources import (
    NoiseSource,
    Register,
    build_sources,
    centred_copies,
    edges_of,
    gaussian_source,
    join_sources,
    merge_gaussians,
)
from pymc_dpssm.ops.kalman import Dimensions
from pymc_dpssm.ops.stationary import stationary_moments
from pymc_dpssm.specs.data.panel import per_member
from pymc_dpssm.specs.data.panel_index import PanelIndex
from pymc_dpssm.specs.data.parameters import as_cov, as_vector
from pymc_dpssm.specs.linear import defaults
from pymc_dpssm.specs.linear.continuous_time import ContinuousLaw, ContinuousTime
from pymc_dpssm.specs.linear.identifiability import confounded_means
from pymc_dpssm.specs.linear.noises import Gaussian, GaussianMixture, Noise
from pymc_dpssm.specs.linear.systems import LinearSystem, Matrix

_RESERVED = ("state", "state_noise", "obs_noise", "signal", INPUTS)


class MatrixStack(NamedTuple):
    """A tensor of matrices, (1 or T, rows, columns), with its sizes as plain numbers.

    It stands in for a `Matrix` where that is no argument of the user's.
    """

    tensor: Tensor
    rows: int
    columns: int

    @property
    def varies(self) -> bool:
        return bool(self.tensor.type.shape[0] != 1)


PlacedMatrix = tuple[Matrix | MatrixStack | None, int, int]  # with its first row and column


def place_blocks(blocks: Sequence[PlacedMatrix], rows: int, columns: int) -> Tensor:
    """The sum of matrices, each set at a row and a column of a (1 or T, rows, columns) zero."""
    given = [(matrix, row, column) for matrix, row, column in blocks if matrix is not None]
    if len(given) == 1 and (given[0][0].rows, given[0][0].columns) == (rows, columns):
        return given[0][0].tensor
    n_entries = next((matrix.tensor.shape[0] for matrix, _, _ in given if matrix.varies), 1)
    total = pt.zeros((n_entries, rows, columns), dtype="float64")
    for matrix, row, column in given:
        total = total[:, row : row + matrix.rows, column : column + matrix.columns].inc(
            matrix.tensor
        )
    return total


def block_diagonal(blocks: Sequence[Tensor], sizes: Sequence[int]) -> Tensor:
    """The block-diagonal matrix of square blocks with these sizes."""
    if len(blocks) == 1:
        return blocks[0]
    edges = edges_of(sizes)
    total = pt.zeros((edges[-1], edges[-1]), dtype="float64")
    for block, start, stop in zip(blocks, edges, edges[1:], strict=False):
        total = total[start:stop, start:stop].set(block)
    return total


def _stationary_state(
    part: LinearSystem, sources: Sequence[NoiseSource], law: ContinuousLaw | None
) -> tuple[Tensor, Tensor]:
    """The stationary mean (n,) and covariance (n, n) of a component, under its noise's prior."""
    n = part.size
    if not sources:
        return pt.zeros(n), pt.zeros((n, n))
    transition, selection = part.transition.tensor[0], part.selection.tensor[0]
    mean = pt.concatenate([source.moments[0] for source in sources])
    if law is not None and law.copied:
        mean, selection = mean[:n], law.unit_selection(transition)
    else:
        mean = selection @ mean
    noise_cov = block_diagonal([s.moments[1] for s in sources], [s.size for s in sources])
    return stationary_moments(transition, mean, selection @ noise_cov @ selection.T)


def _initial_state(
    part: LinearSystem,
    sources: Sequence[NoiseSource],
    default: tuple[Array, Array],
    law: ContinuousLaw | None,
) -> tuple[Tensor, Tensor]:
    """A component's initial mean (n,) and covariance (n, n): given, stationary or the default."""
    if part.stationary:
        mean, cov = _stationary_state(part, sources, law)
    else:
        mean, variances = (
            per_member(moment) if moment.ndim > 1 else pt.constant(moment, dtype="float64")
            for moment in default
        )
        variances = defaults.NEARLY_DIFFUSE * variances if part.diffuse else variances
        cov = as_cov(part.initial_cov.tensor if part.initial_cov else variances, part.size)
    return (as_vector(part.initial_mean.tensor, part.size) if part.initial_mean else mean), cov


def name_components(parts: Sequence[LinearSystem]) -> tuple[ComponentSlice, ...]:
    """The name and the states of each component.

    Unnamed ones of one kind are told apart by number: `seasonal`, `seasonal_2`.
    """
    given = Counter(part.name for part in parts if part.name)
    if reserved := [name for name in given if name in _RESERVED]:
        raise ValueError(f"A component's `name` cannot be {reserved[0]!r}, which results use.")
    if repeated := [name for name, count in given.items() if count > 1]:
        raise ValueError(f"Each component needs its own `name`, but {repeated[0]!r} is repeated.")
    names, edges = [], edges_of([part.size for part in parts])
    for part in parts:
        name, number = part.name or part.default_name, 1
        while not part.name and (name in given or name in names):
            number += 1
            name = f"{part.default_name}_{number}"
        names.append(name)
    return tuple(map(ComponentSlice, names, edges, edges[1:]))


class SystemTensors(NamedTuple):
    """A system and its observation noise as tensors, with the noises' sources still apart."""

    transition: MatrixStack
    design: MatrixStack
    selection: MatrixStack
    control: MatrixStack
    feedthrough: MatrixStack
    initial_mean: Tensor
    initial_cov: Tensor
    state: list[NoiseSource]
    obs: list[NoiseSource]
    # Once regimes are joined, the regime and the coordinate that name each state noise.
    noise_origins: tuple[tuple[int, int], ...] = ()


def system_tensors(
    parts: tuple[LinearSystem, ...],
    obs_noise: Sequence[tuple[Noise, int]],
    width: int,
    y: Array | None,
    timeline: Timeline,
    register: Register,
    built: dict[Noise, NoiseSource],
    declarer: Declarer,
    scales: Array | None = None,
    continuous: ContinuousTime | None = None,
) -> SystemTensors:
    """The tensors of one regime with `width` inputs. New variables are registered on the way.

    Default priors are scaled to y, or for a stream whose data are yet to come, to its `scales`.
    In `continuous` time the tensors are those of one unit.
    """
    p, rows = parts[0].design.rows, edges_of([part.size for part in parts])
    n, k = rows[-1], max(width, 1)
    parts = tuple(declarer.part(i, part) for i, part in enumerate(parts))
    y = None if y is None else timeline.panel_index.padded(y)
    laws: Sequence[ContinuousLaw | None] = [None] * len(parts)
    state_timeline = timeline
    if continuous is not None:
        laws, state_timeline = continuous.laws, timeline._replace(gaps=continuous.gaps)
        timeline = timeline._replace(elapsed=continuous.gaps)
        parts = tuple(map(continuous.at_typical_gap, parts, continuous.laws))
    starts = defaults.initial_states(parts, y, scales, timeline.panel_index)
    if scales is None:
        scales = np.ones(p) if y is None else defaults.shared_step_scales(y)

    state: list[NoiseSource] = []
    selections, initial = [], []
    per_unit = 1.0 if continuous is None else continuous.typical_gap**-0.5
    for i, (part, row, default, law) in enumerate(zip(parts, rows, starts, laws, strict=False)):
        directions = np.sqrt((part.selection.typical**2).mean(axis=0))
        if not part.selection.varies:
            directions = part.selection.typical[0]
        units = defaults.sizes_in_state(part, directions, scales)
        sized = declarer.sources(i, part.sources, part.sigma_steps * per_unit * units)
        part_sources = build_sources(
            sized, units, np.zeros(len(units), bool), state_timeline, register, built
        )
        if part_sources:
            selections.append((part.selection, row, sum(source.size for source in state)))
        if continuous is not None and law is not None:
            part_sources += centred_copies(part_sources, law.copied)
            default = default[0], default[1] * continuous.widening(law)
        state += part_sources
        initial.append(declarer.start(i, part, *_initial_state(part, part_sources, default, law)))
    state = state or [gaussian_source(Gaussian(sigma=0.0), 1, timeline)]
    obs_noise = declarer.sources(OBS_NOISE, obs_noise, scales)
    obs = build_sources(obs_noise, scales, confounded_means(parts)[-p:], timeline, register, built)

    def block(blocks: Sequence[PlacedMatrix], rows: int, columns: int) -> MatrixStack:
        return MatrixStack(place_blocks(blocks, rows, columns), rows, columns)

    placed = list(zip(parts, rows, strict=False))
    return SystemTensors(
        transition=block([(part.transition, row, row) for part, row in placed], n, n),
        design=block([(part.design, 0, row) for part, row in placed], p, n),
        selection=block(selections, n, sum(source.size for source in state)),
        control=block([(part.control, row, 0) for part, row in placed], n, k),
        feedthrough=block([(part.feedthrough, 0, 0) for part in parts], p, k),
        initial_mean=pt.concatenate([mean for mean, _ in initial]),
        initial_cov=block_diagonal([cov for _, cov in initial], [part.size for part in parts]),
        state=state,
        obs=obs,
    )


def assemble(
    system: SystemTensors,
    inputs: Tensor | None,
    regime: Tensor | None,
    regimes: int,
    panel_index: PanelIndex,
) -> tuple[StateSpaceParameters, Dimensions, list[MixtureSite]]:
    """Join each noise's sources into one bank, and lay a panel's members end to end.

    `inputs` and `regime` are packed already.
    """
    state, obs = system.state, system.obs
    if regime is None:
        state, obs = merge_gaussians(state), merge_gaussians(obs)
    matrices = {name: getattr(system, name).tensor for name in SYSTEM_MATRICES}
    initial_mean, initial_cov = system.initial_mean, system.initial_cov
    if panel_index.is_panel:
        state = [packed_source(source, panel_index, regimes, regime) for source in state]
        obs = [packed_source(source, panel_index, regimes, regime) for source in obs]
        for name, matrix in matrices.items():
            matrices[name] = packed_entries(matrix, panel_index, regimes, name in INPUT_MATRICES)
        initial_mean = stack_members(initial_mean, panel_index)
        initial_cov = stack_members(initial_cov, panel_index)
    state_means, state_covs, state_labels = join_sources(state)
    obs_means, obs_covs, obs_labels = join_sources(obs)
    parameters = StateSpaceParameters(
        **matrices,
        inputs=pt.zeros((1, 1), dtype="float64") if inputs is None else inputs,
        initial_mean=initial_mean,
        initial_cov=initial_cov,
        state_means=state_means,
        state_covs=state_covs,
        obs_means=obs_means,
        obs_covs=obs_covs,
        state_labels=state_labels,
        obs_labels=obs_labels,
        regime=pt.constant(np.zeros(1, np.int32)) if regime is None else regime,
    )
    state_edges = edges_of([source.size for source in state])
    obs_edges = edges_of([source.size for source in obs])
    sites = [
        MixtureSite(
            s.mixture.name,
            sources is state,
            i,
            edges[i],
            s.size,
            _is_finite(s),
            quiet=s.quiet,
            persists=s.mixture.persistence is not None,
        )
        for sources, edges in ((state, state_edges), (obs, obs_edges))
        for i, s in enumerate(sources)
        if s.mixture is not None
    ]
    return parameters, Dimensions(system.transition.rows, state_edges, obs_edges, regimes), sites


def _is_finite(source: NoiseSource) -> bool:
    return isinstance(source.mixture, GaussianMixture)
