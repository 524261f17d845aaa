"""The parameters of a state-space variable, and the metadata that go with them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.kalman.model import NO_PANEL, KalmanModel
from pymc_dpssm.ops.kalman import Dimensions, KalmanArrays
from pymc_dpssm.specs.data.panel_index import ONE_SERIES, PanelIndex
from pymc_dpssm.specs.data.tables import Levels
from pymc_dpssm.specs.linear.continuous_time import ContinuousTime
from pymc_dpssm.specs.linear.wall_clock import WallClock

INPUTS = "inputs"
# The parameters that hold one matrix per regime, or per regime and time or member.
INPUT_MATRICES = ("control", "feedthrough")
SYSTEM_MATRICES = ("transition", "design", "selection", *INPUT_MATRICES)


class StateSpaceParameters(NamedTuple):
    """The parameters of the random variable, as tensors or as arrays.

    There are k inputs, possibly none. The others are as in `KalmanModel`, and reach the
    `KalmanArrays` by name. Checkpoints store the fields under these names.
    """

    transition: Any
    design: Any
    selection: Any
    control: Any  # (entries, n, k)
    feedthrough: Any  # (entries, p, k)
    inputs: Any  # (T, k), or (1, 1) and zero if there are none
    initial_mean: Any
    initial_cov: Any
    state_means: Any
    state_covs: Any
    obs_means: Any
    obs_covs: Any
    state_labels: Any
    obs_labels: Any
    regime: Any

    def matrices(self) -> dict[str, Any]:
        """The `SYSTEM_MATRICES` by name."""
        return {name: getattr(self, name) for name in SYSTEM_MATRICES}

    def kalman_arrays(self, regimes: int, member: Any = NO_PANEL) -> KalmanArrays:
        """The same model, with the inputs multiplied out into offsets."""
        return KalmanArrays(
            state_offset=_offsets(self.control, self.inputs, regimes),
            obs_offset=_offsets(self.feedthrough, self.inputs, regimes),
            member=member,
            **{name: getattr(self, name) for name in _PASSED_ON},
        )


_PASSED_ON = tuple(name for name in StateSpaceParameters._fields if name in KalmanArrays._fields)


def _offsets(matrices: Any, inputs: Any, regimes: int) -> Any:
    """The products of matrices (entries, rows, k) and inputs (T, k), per time and regime."""
    if regimes == 1:
        return (matrices * inputs[:, None, :]).sum(axis=2)
    rows, columns = matrices.shape[1], matrices.shape[2]
    # Reshaping loses the length of the time axis, which PyTensor must know to broadcast it.
    lead = 1 if getattr(matrices, "type", matrices).shape[0] == regimes else -1
    by_time = matrices.reshape((lead, regimes * rows, columns))
    return _offsets(by_time, inputs, 1).reshape((-1, rows))


class MixtureSite(NamedTuple):
    """The name of a mixture, and where it sits in the noise banks."""

    name: str
    in_state: bool  # whether it is state noise, and not observation noise
    source: int  # its row in its bank's labels
    start: int  # its first coordinate in the noise
    size: int
    finite: bool  # whether it has fixed components, and no urn
    regimes: tuple[int, ...] | None = None  # those that it serves, unless it serves all
    quiet: int | None = None  # its label for no jump, if the chance of that depends on the gaps
    persists: bool = False  # whether its labels may repeat

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of its free variables."""
        kinds = ("labels",) if self.finite else ("labels", "means", "covs")
        weights = ("log_weights",) if self.persists and not self.finite else ()
        return tuple(f"{self.name}_{kind}" for kind in kinds + weights)


class CountSite(NamedTuple):
    """The law of a series of counts, and the names of what belongs to it."""

    family: int  # as in `CountData`
    auxiliary: str  # the free variable that holds its pseudo-observations
    argument: str  # under which a forecast takes its exposures


class SparseSite(NamedTuple):
    """The free variable that holds a sparse regression's indicators, and its first state."""

    name: str
    start: int


class ComponentSlice(NamedTuple):
    """The name of a component, and the range of the states that are its."""

    name: str
    start: int
    stop: int


class Exogenous(NamedTuple):
    """What a forecast needs future values of: the `INPUTS`, or the X of the named regression."""

    name: str
    width: int
    columns: pd.Index | None
    data_columns: pd.Index | None = None  # if it is a tensor: their labels in the model, if any
    levels: Levels | None = None  # of its categorical columns
    whole: Any = None  # its table, panel or `EventColumns`, if that runs on past the series


@dataclass(frozen=True, eq=False, repr=False)
class StateSpaceMeta:
    """The sizes, mixtures, labels and panel index of one state-space variable.

    It is stored on the Op, so that it survives when PyMC copies the model.
    """

    dimensions: Dimensions
    is_vector: bool
    exogenous: tuple[Exogenous, ...]
    varying: tuple[str, ...]  # the other arguments that vary in time
    mixtures: tuple[MixtureSite, ...]
    components: tuple[ComponentSlice, ...]
    state_names: tuple[str, ...]
    noise_names: tuple[str, ...]
    index: pd.Index | None
    columns: pd.Index | None
    # Of the state noise and of the observation noise, the sources with one slot per regime.
    switching: tuple[tuple[int, ...], tuple[int, ...]] = (), ()
    chain_name: str | None = None  # of the `MarkovChain` that was given as the regime
    # Whether some initial state is the default, which is scaled to the data if there are any.
    has_default_start: bool = False
    panel_index: PanelIndex = ONE_SERIES
    differs_by_member: bool = False
    # By component, or for the `INPUTS`, the packed times whose values were not given.
    unknown: tuple[tuple[str, Array], ...] = ()
    continuous: ContinuousTime | None = None  # under a `time_unit`, which the parameters are per
    wall_clock: WallClock | None = None  # if a change of the clocks would matter to a season
    counts: CountSite | None = None
    sparse: tuple[SparseSite, ...] = ()

    def arrays(self, parameters: StateSpaceParameters, member: Array | None = None) -> KalmanArrays:
        """The inputs of the likelihood Op, as tensors or as arrays like `parameters`.

        `member` is that of a `KalmanModel`, if the times are not the fitted ones.
        """
        member = self.panel_index.kernel_member if member is None else member
        arrays = parameters.kalman_arrays(self.dimensions.regimes, member)
        if self.continuous is not None:
            arrays = self.continuous.over_gaps(arrays, self.dimensions.state_edges)
        if self.wall_clock is not None:
            sizes = self.dimensions.regimes, self.dimensions.states
            arrays = arrays._replace(design=self.wall_clock.shifted(arrays.design, member, *sizes))
        return arrays

    def with_gaps(self, gaps: Array) -> "StateSpaceMeta":
        """The metadata of a model in continuous time, at other packed times."""
        assert self.continuous is not None
        return replace(self, continuous=self.continuous._replace(gaps=gaps))

    def model(self, parameters: StateSpaceParameters) -> KalmanModel:
        """The model that kernels take, from the parameters' values."""
        return self.dimensions.model(self.arrays(parameters))

    def packed_values(self, value: Any) -> Any:
        """The variable's value as (T, p), with a panel's members end to end."""
        value = self.panel_index.packed(value)
        return value[:, None] if self.is_vector else value

    def packed(self, value: Any) -> Any:
        """The variable's value as the Kalman kernels' y, (T, p): for counts, a logarithm."""
        values = self.packed_values(value)
        if self.counts is None:
            return values
        return (np if isinstance(values, np.ndarray) else pt).log(values + np.float64(0.5))

    def __repr__(self) -> str:
        return f"{len(self.state_names)} states"
