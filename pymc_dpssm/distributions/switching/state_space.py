"""`SwitchingStateSpace`: a series whose system depends on a regime."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_dpssm._types import Like, Tensor
from pymc_dpssm.distributions.base.registration import SeriesRegistrar
from pymc_dpssm.distributions.linear.builder import StateSpaceBuilder
from pymc_dpssm.distributions.linear.checked_spec import (
    check_system,
)
from pymc_dpssm.distributions.linear.rv import SwitchingRV
from pymc_dpssm.distributions.switching.markov_chain import (
    MarkovChainRV,
    VaryingChainRV,
    check_regimes,
)
from pymc_dpssm.specs.data.alignment import check_aligned, labels_or_dims, require_rows, rows_at
from pymc_dpssm.specs.data.observed import SeriesTimes
from pymc_dpssm.specs.data.panel import Panel, values_at
from pymc_dpssm.specs.data.panel_index import ONE_SERIES
from pymc_dpssm.specs.data.parameters import Parameter
from pymc_dpssm.specs.data.stamps import DATES
from pymc_dpssm.specs.data.tables import time_first
from pymc_dpssm.specs.linear.noises import NoiseLike
from pymc_dpssm.specs.linear.systems import System


def per_regime(
    known: dict[str, int], systems: Any, obs_noise: Any
) -> tuple[list[System], list[Any]]:
    """One system and one noise per regime. `known` says what else counts the regimes."""
    given = {"systems": systems, "obs_noise": obs_noise}
    counts = {
        f"`{key}` has": len(value)
        for key, value in given.items()
        if isinstance(value, list | tuple)
    }
    counts = known | counts
    if len(set(counts.values())) != 1 or not all(counts.values()):
        found = " and ".join(f"{key} {count}" for key, count in counts.items())
        raise ValueError(
            "The number of regimes must be one or more and the same everywhere, but "
            f"{found or 'neither `systems` nor `obs_noise` is a list'}."
        )
    count = next(iter(counts.values()))
    systems, noises = (
        list(value) if isinstance(value, list | tuple) else [value] * count
        for value in given.values()
    )
    for number, system in enumerate(systems):
        check_system(system, f"systems[{number}]")
    for what, sizes in (
        ("states", [sum(part.size for part in system.parts) for system in systems]),
        ("rows in `design`", [system.parts[0].design.rows for system in systems]),
    ):
        if len(set(sizes)) > 1:
            raise ValueError(f"All `systems` must have the same number of {what}, got {sizes}.")
    return systems, noises


def _read_regime(value: Any, count: int) -> tuple[Tensor, Parameter]:
    """The `regime` of one series as an integer tensor (T,), and as it was given."""
    path = Parameter(time_first(value, "regime", squeeze=True), "regime")
    if path.ndim != 1:
        raise path.shape_error("(T,): a MarkovChain, or one known regime per time")
    check_regimes(path.typical, count, "regime")
    is_whole = isinstance(value, pt.TensorVariable) and "int" in value.dtype
    return value if is_whole else path.tensor.astype("int32"), path


def _check_matrix_times(op: VaryingChainRV, times: SeriesTimes) -> None:
    """Raise unless the matrices of a chain that varies in time lie on the times of its series."""
    layout = times.layout
    is_sorted = (np.diff(layout.rows[layout.rows >= 0]) > 0).all()
    if not is_sorted and not isinstance(op.times, DATES):
        raise ValueError(
            "The `P` of `regime` varies in time and has no dates, but the rows of the series had "
            "to be sorted. Give the MarkovChain the series itself as `steps`."
        )
    check_aligned(op.times, layout.index, "P")


def _on_times(path: Tensor, given: Parameter, times: SeriesTimes) -> Tensor:
    """A path of regimes at the T times of a series. A `MarkovChain` is in their order already."""
    layout, length = times.layout, given.shape[0]
    if isinstance(getattr(path.owner, "op", None), MarkovChainRV):
        if length != len(layout.index):
            raise ValueError(
                f"The number of times must agree, but `regime` has {length} and the series has "
                f"{len(layout.index)}. Give the MarkovChain the series itself as `steps`."
            )
        return path
    labels = labels_or_dims(given.index, given.tensor, layout)
    if (rows := rows_at(labels, length, layout, "regime")) is None:
        raise ValueError(
            f"The number of times must agree, but `regime` has {length} and the series has "
            f"{len(layout.stamps)}."
        )
    require_rows(rows, times.needed(True), layout.index, "regime")
    return path if np.array_equal(rows, np.arange(length)) else path[rows]


def _packed_regime(value: Any, count: int, times: SeriesTimes) -> Tensor:
    """The `regime` of a panel at its packed times, from a chain, a panel or one shared path."""
    panel_index = times.panel_index
    op = getattr(getattr(value, "owner", None), "op", None)
    if isinstance(op, MarkovChainRV):
        if not panel_index.matches(op.panel_index):
            raise ValueError(
                f"`regime` is a MarkovChain of {op.panel_index}, but needs the members "
                f"and times of `observed`, {panel_index}. Give it that Panel as `steps`."
            )
        return panel_index.packed(value)
    if isinstance(value, Panel):
        times.require_dated(value, "regime")
        values = values_at(value, panel_index, times.labels, "regime")
        return _read_regime(values.squeeze(), count)[0]
    return _on_times(*_read_regime(value, count), times)[panel_index.time]


class SwitchingStateSpace:
    """A series under `systems[regime[t]]` at each time t, with the states integrated out.

    The regime at t sets the step into x_t and the observation of x_t. `pm.sample()` gives a
    `MarkovChain` to `BlockedTrajectoryStep`, and the systems' parameters to NUTS.

    Parameters
    ----------
    name : str
    regime : MarkovChain, array_like or Panel
        (T,), over m regimes. An array or a panel is a known path.
    systems : list of m systems, or one for all
        Each a `LinearSystem`, a component or a sum, with the same numbers of states and outputs.
        The first gives the initial state's prior and the states' names. A mixture may serve as
        the noise of one regime or of several. It has a label at every time; under other regimes
        that is a draw from its prior, which `{name}_n_clusters` counts but `jump_probability` and
        `coclustering` do not.
    obs_noise : noise, or list of m of them
        Each as in `StateSpace`. A list here is by regime, so a list by series goes inside it.
    inputs, observed, dims
        As in `StateSpace`.

    Returns
    -------
    TensorVariable
        (T,) or (T, p).

    See Also
    --------
    MarkovChain : An unknown path of regimes.
    StateSpace : A series under one system.
    JumpMarkovSystem : A switching series whose matrices are all unknown.
    regime_probability : The probability of each regime, per time.

    References
    ----------
    Whiteley, N., Andrieu, C. and Doucet, A. (2010). Efficient Bayesian inference for switching
    state-space models using discrete particle Markov chain Monte Carlo methods. arXiv preprint.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(0, np.repeat([0.1, 2.0], 50)).cumsum()
    >>> with pm.Model():
    ...     regime = dp.MarkovChain("regime", pm.Dirichlet("P", [[8, 1], [1, 8]]), steps=len(y))
    ...     calm, wild = dp.Level(dp.Gaussian(0.1)), dp.Level(dp.Gaussian(pm.HalfNormal("sd", 3)))
    ...     walk = dp.SwitchingStateSpace("y", regime, [calm, wild], dp.Gaussian(0.1), observed=y)
    """

    def __new__(
        cls,
        name: str,
        regime: Like,
        systems: System | Sequence[System],
        obs_noise: NoiseLike | Sequence[NoiseLike],
        inputs: Like = None,
        observed: Any = None,
        dims: str | Sequence[str] | None = None,
    ) -> Tensor:
        op = getattr(getattr(regime, "owner", None), "op", None)
        known = {"the `P` of `regime` has": op.regimes} if isinstance(op, MarkovChainRV) else {}
        systems, noises = per_regime(known, systems, obs_noise)
        # Without data, the series has the members and times of its chain.
        inherited = getattr(op, "panel_index", ONE_SERIES) if observed is None else ONE_SERIES
        if inherited.is_panel or isinstance(observed, Panel):
            n_times = inherited.shape[1] if inherited.is_panel else None
            registrar = SeriesRegistrar(
                name, observed, n_times, dims, takes_panel=True, panel_index=inherited
            )
            path = _packed_regime(regime, len(systems), registrar.times)
        else:
            path, given = _read_regime(regime, len(systems))
            implied = {"`regime`": given.shape[0]} if observed is None else {}
            registrar = SeriesRegistrar(name, observed, None, dims, implied)
            path = _on_times(path, given, registrar.times)
        if isinstance(op, VaryingChainRV):
            _check_matrix_times(op, registrar.times)
        builder = StateSpaceBuilder(systems, noises, inputs, registrar.n_times, registrar)
        chain_name = regime.name if isinstance(op, MarkovChainRV) else None
        return builder.add_to_model(SwitchingRV, path, chain_name)
