"""`NonlinearStateSpace`: a series under a nonlinear or non-Gaussian model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_dpssm._types import Like, Tensor
from pymc_dpssm.distributions.base.registration import SeriesRegistrar
from pymc_dpssm.distributions.nonlinear.rv import NonlinearMeta, NonlinearRV
from pymc_dpssm.kernels.nonlinear.interpreter import run_program
from pymc_dpssm.programs.compiler.autodiff import depends_on
from pymc_dpssm.programs.compiler.codegen import assemble
from pymc_dpssm.programs.compiler.scalars import is_symbolic
from pymc_dpssm.programs.filters.gaussian import Dynamics, FilterMethod
from pymc_dpssm.programs.filters.nonlinear_model import TRACED_ARGUMENTS, SeriesGraphs
from pymc_dpssm.programs.filters.support import refuse_violations, support_violation
from pymc_dpssm.specs.data.alignment import check_aligned
from pymc_dpssm.specs.data.parameters import one_of, whole_number
from pymc_dpssm.specs.data.tables import axis_labels
from pymc_dpssm.specs.data.time_index import RowLayout
from pymc_dpssm.specs.nonlinear.graphs import NonlinearGraphs
from pymc_dpssm.specs.nonlinear.observation_moments import WITH_MOMENTS, law_name

_FILTERS = ("quadrature", "ekf", "ukf", "point_mass")
_NODE_RANGES = {"quadrature": (5, 100), "point_mass": (32, 10_000)}


def _check_indexed_arrays(graphs: NonlinearGraphs, layout: RowLayout) -> None:
    """Refuse arrays that are indexed by t and may follow the rows as given, if those were moved."""
    if not layout.moves_rows:
        return
    shapes = {new: value.shape for new, value in zip(graphs.inputs, graphs.typical, strict=True)}
    allowed = len(layout.index) if layout.stamps.is_monotonic_increasing else None
    for lookup in graphs.lookups([graphs.next_mean, graphs.logp, graphs.state_cov]):
        for source in ancestors(lookup.owner.inputs[:1]):
            shape = (
                source.data.shape if isinstance(source, pt.TensorConstant) else shapes.get(source)
            )
            if shape and max(shape) >= len(layout.stamps) and max(shape) != allowed:
                raise ValueError(
                    f"The model indexes an array of shape {shape} by t, which counts the "
                    f"{len(layout.index)} times of the calendar in order, but `observed` has "
                    f"{len(layout.stamps)} rows, out of order or with gaps. Sort both, and give "
                    "both a row for each time with .reindex()."
                )


def _read_method(name: Any, nodes: Any) -> FilterMethod:
    """Check the arguments `filter` and `nodes`."""
    one_of(name, "filter", _FILTERS)
    if nodes is None:
        return FilterMethod(name, None)
    if name not in _NODE_RANGES:
        raise ValueError(f"`nodes` was given as {nodes!r}, but the {name!r} filter has none.")
    least, most = _NODE_RANGES[name]
    if whole_number(nodes, "nodes", least) > most:
        raise ValueError(f"`nodes` must be at most {most} for the {name!r} filter, got {nodes}.")
    return FilterMethod(name, int(nodes))


def _check_filter(name: str, model: Dynamics, law: str) -> None:
    """Raise a ValueError if the named filter cannot work on this model."""
    if name == "point_mass" and len(model.x) > 1:
        raise ValueError(f'`filter="point_mass"` needs one state, but there are {len(model.x)}.')
    if name == "point_mass" and model.state_cov[0, 0] == 0:
        raise ValueError('`filter="point_mass"` needs a positive `state_cov`, got 0.')
    if name not in ("ekf", "ukf"):
        return
    if model.obs_moments is None:
        raise ValueError(
            f"`filter={name!r}` needs the observation's mean and variance, which are known for "
            f'{", ".join(WITH_MOMENTS)}, but not for {law}. Use `filter="quadrature"`.'
        )
    if any(
        not is_symbolic(variance) and not 0 <= variance < np.inf
        for variance in model.obs_moments[1].diagonal()
    ):
        raise ValueError(f'`filter={name!r}` needs a finite variance. Use `filter="quadrature"`.')
    if not depends_on(model.obs_moments[0], model.x):
        raise ValueError(
            f"`filter={name!r}` would learn nothing: the observation's mean does not depend on x, "
            'so y is uncorrelated with the state. Use `filter="quadrature"`, which weighs its '
            "nodes by the likelihood."
        )


def _read_names(names: Any, n: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{i}" for i in range(n))
    labels = (names,) if isinstance(names, str) else tuple(names)
    if not len(labels) == len(set(labels)) == n or not all(
        isinstance(name, str) for name in labels
    ):
        raise ValueError(f"`state_names` must be {n} different strings, got {names!r}.")
    return labels


class NonlinearStateSpace:
    """The distribution of a series under a nonlinear or non-Gaussian model of its state.

        x_t ~ N(transition(x_{t-1}, t), state_cov),    y_t ~ observation(x_t, t)

    A filter integrates the states out, so NUTS or `GridFilter` sees only the parameters. The logp
    is that filter's approximation, and has a gradient. All filters but the point-mass one take the
    state to be Gaussian, and are exact for a linear Gaussian model. With quadrature the
    log-likelihood is off by 0.02 on the Tokyo rainfall (366 counts) and by 0.2 on the pound-dollar
    volatility (945 returns), and with point masses by under 0.01. A step that a filter cannot
    resolve raises an `AccuracyWarning`.

    Parameters
    ----------
    name : str
        The name of the variable in the model.
    transition : callable
        From a PyTensor vector x (n,) and the time t, which counts from 0, to the next mean (n,).
    state_cov : tensor_like
        (n, n), variances (n,), a scalar, or (T, n, n). It may be singular.
    observation : callable
        From x and t to a PyMC `.dist()` of shape () or (p,).
    initial_mean, initial_cov : tensor_like
        (n,) and as `state_cov`, for the state before the first observation.
    filter : {"quadrature", "ekf", "ukf", "point_mass"}, default "quadrature"
        Quadrature weighs nodes by the likelihood, and adapts them to a sharp one. The EKF and UKF
        use only the observation's mean and variance. Point masses hold any number of modes of one
        state.
    observed, steps, dims
        As in `StateSpace`. Counts may have NaN too.
    nodes : int, optional
        Per direction of the state that the observation sees: by default 20, 15, 9, 7 and 5 for
        one to five. For point masses, the number of cells, by default 200.
    state_names : list of str, optional
        The labels of `state_dim` in results.

    Returns
    -------
    TensorVariable
        (T,) or (T, p), of floats even for counts.

    See Also
    --------
    StateSpace : The linear model, whose likelihood is exact.
    GridFilter : Learns the parameters online.
    smooth, sample_states, forecast : The states and the future, given a trace.
    AccuracyWarning : Says that a filter could not resolve a step.

    References
    ----------
    Bhattacharya, A. and Wilson, S. Sequential Bayesian inference for dynamic state space model
    parameters.

    Julier, S. J. and Uhlmann, J. K. (1997). A new extension of the Kalman filter to nonlinear
    systems. Proceedings of AeroSense: The 11th International Symposium on Aerospace/Defense
    Sensing, Simulation and Controls.

    Kitagawa, G. (1987). Non-Gaussian state-space modeling of nonstationary time series. Journal of
    the American Statistical Association 82(400), 1032-1063.

    Examples
    --------
    >>> with pm.Model():
    ...     variance = pm.Exponential("variance", 10)
    ...     visits = dp.NonlinearStateSpace(
    ...         "visits",
    ...         transition=lambda x, t: x,
    ...         state_cov=variance,
    ...         observation=lambda x, t: pm.Poisson.dist(pm.math.exp(x[0])),
    ...         initial_mean=1,
    ...         initial_cov=1,
    ...         observed=[3, 1, 4, np.nan, 9, 7],
    ...     )
    """

    def __new__(
        cls,
        name: str,
        transition: Callable[[Tensor, Tensor], Any],
        state_cov: Like,
        observation: Callable[[Tensor, Tensor], Tensor],
        initial_mean: Like,
        initial_cov: Like,
        filter: str = "quadrature",
        observed: Any = None,
        *,
        steps: int | None = None,
        dims: str | Sequence[str] | None = None,
        nodes: int | None = None,
        state_names: Sequence[str] | None = None,
    ) -> Tensor:
        method, registrar = (
            _read_method(filter, nodes),
            SeriesRegistrar(name, observed, steps, dims),
        )
        given = transition, state_cov, observation, initial_mean, initial_cov
        graphs, data = NonlinearGraphs(*given, registrar.n_times), registrar.data
        if data is not None and data.values.shape[1] != graphs.p:
            raise ValueError(
                f"`observed` has shape {data.values.shape}, so {data.values.shape[1]} series with "
                f"time along the first axis, but `observation` has shape {graphs.shape}."
            )
        _check_indexed_arrays(graphs, registrar.times.layout)
        if getattr(state_cov, "ndim", 0) == 3:
            check_aligned(axis_labels(state_cov)[0], registrar.times.labels, "state_cov")
        registrar.check(graphs.p, [])
        split = SeriesGraphs(graphs)
        model, symbols, random = split.dynamics()
        _check_filter(filter, model, law := law_name(graphs.law))
        meta = NonlinearMeta(split, method, _read_names(state_names, graphs.n))
        if data is not None:
            try:
                _, rows = meta.given(data.values, np.arange(registrar.n_times), graphs.typical)
            except ValueError as error:
                raise ValueError(
                    f"{TRACED_ARGUMENTS} cannot be evaluated for all times at once, as with a "
                    "slice whose length depends on t. Compute that outside, and index the result "
                    "by t."
                ) from error
            violations = run_program(
                assemble(symbols, support_violation(model, graphs, method, random)), rows.T.copy()
            )
            refuse_violations(violations[0], data.values, "observed", law)
        meta.is_vector, meta.index, meta.columns = (
            registrar.is_vector,
            registrar.index,
            registrar.columns,
        )
        times = pt.arange(registrar.open().length, dtype="int64")
        return registrar.close(NonlinearRV.of(meta).variable(times, *graphs.roots))
