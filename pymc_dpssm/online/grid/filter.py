"""`GridFilter`: the posterior of a few parameters, updated with each observation."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.grid.axes import Thresholds
from pymc_dpssm.kernels.grid.posterior import (
    IMPOSSIBLE,
    NEEDS_CHANGE,
    GridResults,
    GridSettings,
    filter_grid,
)
from pymc_dpssm.kernels.grid.predictive import PredictiveCDF
from pymc_dpssm.kernels.nonlinear.filter_step import CELLS
from pymc_dpssm.kernels.nonlinear.interpreter import run_program
from pymc_dpssm.online.base.opening import check_opening
from pymc_dpssm.online.base.protocol import Estimate, Rows, dataset, read_inputs, read_rows
from pymc_dpssm.online.base.streams import index_from_plain, last_dates, warn_of_other_dates
from pymc_dpssm.online.grid.initial_grid import laplace_ranges, prior_ranges
from pymc_dpssm.online.grid.model import MODEL_INPUTS, MODEL_Y, GridModel
from pymc_dpssm.online.grid.posterior import GridPosterior, sobol_uniforms
from pymc_dpssm.programs.filters.filter_code import DEFAULT_CELL_COUNT
from pymc_dpssm.programs.filters.support import refuse_violations
from pymc_dpssm.specs.data.parameters import fraction, one_of, tails, whole_number
from pymc_dpssm.specs.data.time_index import RowLayout
from pymc_dpssm.specs.nonlinear.accuracy import AccuracyWarning, unresolved_message

_MAX_POINTS, _MAX_BYTES = 5_000_000, 2e9
_PREDICTIVE_DRAWS = 1024


def _max_knots(grid_model: GridModel, points: int) -> int:
    """How many knots an axis may grow to."""
    n_axes, n = len(grid_model.start), len(grid_model.meta.state_names)
    cells = (grid_model.method.nodes or DEFAULT_CELL_COUNT) * (
        grid_model.method.filter == "point_mass"
    )
    # A change of the grid holds about four copies.
    bytes_per_point = 4 * 8 * (n * (n + 3) // 2 + 2 * cells + 2 * n_axes + 6)
    affordable = min(_MAX_POINTS, _MAX_BYTES / bytes_per_point)
    if points**n_axes > affordable:
        raise ValueError(
            f"`model` has {n_axes} parameters, so `points={points}` makes a grid of "
            f"{points}^{n_axes} = {points**n_axes:,} points, but at most {int(affordable):,} fit "
            "in time and memory. Use pm.sample(), or fewer `points`."
        )
    return min(max(2 * points, 80), int(affordable ** (1 / n_axes) + 1e-9))


def _read_thresholds(*values: Any) -> list[float]:
    """Check the user's thresholds, given in the order of `Thresholds`."""
    shares = list(map(fraction, values, Thresholds._fields))
    if shares[1] >= shares[0]:
        raise ValueError(f"`drop_edge` must be below `add_edge`, {shares[0]}, got {shares[1]}.")
    return shares


class GridFilter(GridPosterior):
    """Learn a model's few parameters online, on an adaptive grid (Bhattacharya and Wilson).

    Each point of a grid over the transformed parameters runs its own filter. The grid follows the
    posterior: it grows at an edge that has mass, shrinks at one that has none, and is refined where
    the density is steep. Its size is capped, so the cost per observation is bounded.

    The grid approximates, on top of the model's own filter. On the Nile, medians and 95% interval
    ends are within 2% of exact, and the log evidence within 0.01, or 0.06 with `refresh=False`.
    An `AccuracyWarning` says when mass sits at the edge, in one cell, or far out in extrapolation.

    Parameters
    ----------
    model : Model
        With continuous parameters and one `StateSpace` with Gaussian noise, or one
        `NonlinearStateSpace`. It is read once; later changes to it have no effect.
    points : int, default 40
        Per parameter, at the start. An axis may grow to twice that, or 80 if that is more.
    start : int, default 0
        The grid starts on the prior, or else on a Laplace fit to this many of the model's first
        observations, and stays there until it has taken them. A flat prior needs this.
    refresh : int or bool, default 50
        Up to this many observations are stored, and new points are filtered through them exactly.
        Later ones are interpolated, as in the paper. True stores all, at a cost that grows.
    rule : {"predictive", "identity"}, default "predictive"
        Whether a point's weight changes by its filter's predictive density (eq. 3.4), or by the
        marginal likelihood identity at the filtered mean (eq. 3.3). They differ only where a
        Gaussian filter approximates.
    check_every : int or None, default 1
        Observations between checks of the grid. None keeps it fixed.
    add_edge, drop_edge, add_inside : float
        The paper's thresholds, as shares of a marginal density's mode. A long tail with more than
        a fifth of `drop_edge` in mass is kept, however low it is.
    prob : float, default 0.95
        The mass of the central intervals that `update` and `run` report.
    predict : bool, default True
        Whether they report predictive intervals and p-values, which can cost more than the rest.
    random_seed : int or Generator, optional
        Matters only to `to_idata`.

    Attributes
    ----------
    log_evidence : float
        The estimate of log p(all data so far).
    steps : int
        The number of observations so far.

    See Also
    --------
    ParticleFilter : Tracks a state with mixture noise or regimes, for known parameters.
    NonlinearStateSpace : The nonlinear models that this filter takes.
    plot_quantiles, plot_predictions, plot_grid : Plot its results.

    References
    ----------
    Bhattacharya, A. and Wilson, S. Sequential Bayesian inference for dynamic state space model
    parameters.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(size=(2, 200))
    >>> with pm.Model() as walk:
    ...     step, noise = pm.HalfNormal("step", 2), pm.HalfNormal("noise", 2)
    ...     level = dp.Level(dp.Gaussian(step))
    ...     flow = dp.StateSpace("flow", level, dp.Gaussian(noise), observed=y[0].cumsum() + y[1])
    >>> learner = dp.GridFilter(walk)
    >>> history = learner.run()
    >>> surprise = learner.update(3.5).p_value
    >>> medians = learner.quantiles(0.5)
    """

    _kind, _element_name = "GridFilter", "grid point"

    def __init__(
        self,
        model: pm.Model,
        points: int = 40,
        *,
        start: int = 0,
        refresh: int | bool = 50,
        rule: str = "predictive",
        check_every: int | None = 1,
        add_edge: float = 0.2,
        drop_edge: float = 0.001,
        add_inside: float = 0.35,
        prob: float = 0.95,
        predict: bool = True,
        random_seed: Any = None,
    ) -> None:
        one_of(rule, "rule", ("predictive", "identity"))
        if isinstance(refresh, bool | np.bool_):
            refresh = 2**62 * bool(refresh)
        if check_every is not None:
            check_every = whole_number(check_every, "check_every")
        points, (low, high) = whole_number(points, "points", 5), tails(prob)
        settings = {
            "start": whole_number(start, "start", 0),
            "refresh": whole_number(refresh, "refresh", 0),
            "check_every": check_every,
            "limits": _read_thresholds(add_edge, drop_edge, add_inside),
            "levels": [round(low, 12), 0.5, round(high, 12)],
            "most": _max_knots(grid_model := GridModel(model), points),
        }
        fields, arrays = grid_model.compile(rule == "identity", bool(predict))
        progress: dict[str, Any] = {"dates": None, "warned": [], "log_mass": 0.0}
        self._begin(fields | settings | progress, arrays, random_seed)
        n_normals = fields["normals"]
        draws = sobol_uniforms(2 + len(grid_model.start) + n_normals, _PREDICTIVE_DRAWS)
        # Predictions lean most on the first rows, which are the most even.
        arrays["normals"] = special.ndtri(draws[1 : 1 + n_normals])
        arrays["uniforms"] = np.vstack([draws[0], draws[1 + n_normals :]])
        arrays["latest"] = np.zeros((arrays[MODEL_Y].shape[1], 3))
        self._initialize_grid(grid_model, points)

    def _initialize_grid(self, grid_model: GridModel, points: int) -> None:
        """Lay the first grid, on the prior or on a Laplace fit to the first observations."""
        arrays, storage, start = self._arrays, self._storage, self._fields["start"]
        if start > len(arrays[MODEL_Y]):
            raise ValueError(
                f"`start` is {start}, but the model has {len(arrays[MODEL_Y])} observations."
            )
        first_inputs = self._time_inputs(
            arrays[MODEL_Y][:start], arrays[MODEL_INPUTS][:start], "observed"
        )

        def log_density(coordinates: Array) -> Array:
            log_prior, filters = storage.filter_exactly(coordinates.T, first_inputs)
            return log_prior + filters.log_likelihood

        ranges = (
            laplace_ranges(log_density, grid_model.start, start)
            if start
            else prior_ranges(grid_model)
        )
        arrays["history"] = first_inputs[:0]
        storage.initialize(
            [np.linspace(low, high, points) for low, high in ranges], first_inputs[:0]
        )
        if not (ranges[:, 0] < ranges[:, 1]).all() or storage.posterior().log_evidence == -np.inf:
            raise ValueError("`model` has no valid prior density, or initial state, on the grid.")
        if self._fields["check_every"] and not start:
            storage.adapt(Thresholds(*self._fields["limits"]), self._fields["most"], first_inputs)

    @property
    def _size(self) -> int:
        return len(self._storage.grid.log_prior_mass)

    def _time_inputs(self, y: Array, inputs: Array, argument: str) -> Array:
        """Check the next observations, and compute what all grid points share at each time.

        Returns (T, count): y, and then what the model computes from the time and the inputs alone.
        """
        given = [self.steps + np.arange(len(y)), *y.T, *inputs.T]
        rows = run_program(self._arrays["timed"], np.array(given, float))
        if not rows[0].all():
            raise ValueError(
                f"`{argument}` goes on to time {self.steps + len(y)}, but what varies in time in "
                f"the model was given for {self.steps + np.argmin(rows[0])} times only."
            )
        refuse_violations(rows[1], y, argument, self._fields["law"])
        return np.array(rows[2:].T, order="C")

    def _settings(self, n_seen: Array, is_observed: Array) -> GridSettings:
        """The kernel's settings for times after which `n_seen` (T,) observations have come."""
        fields, since = self._fields, n_seen - self._fields["start"]
        every = fields["check_every"]
        check_due = is_observed & (since >= 0) & (since % every == 0 if every else False)
        thresholds, levels = Thresholds(*fields["limits"]), np.array(fields["levels"])
        return GridSettings(thresholds, fields["most"], check_due, levels, fields["predicts"])

    def _new_results(self, n_times: int, n_series: int) -> GridResults:
        n, n_axes = len(self._fields["states"]), len(self._storage.knots)
        is_coupled = min(self._fields["axes"]) < 0
        n_draws = self._arrays["uniforms"].shape[1] * is_coupled
        shapes = (), (3, n_axes), (n,), (n, n), (), (5, n_series), (n_axes, n_draws)
        return GridResults._make(np.full((n_times, *shape), np.nan) for shape in shapes)

    def _advance(self, *columns: Array) -> Rows | int:
        y, time_inputs = columns
        fields, arrays, storage = self._fields, self._arrays, self._storage
        n_seen, is_observed = self.steps + 1 + np.arange(len(y)), ~np.isnan(y).all(axis=1)
        settings, results = self._settings(n_seen, is_observed), self._new_results(*y.shape)
        predictive = PredictiveCDF(
            state_program=arrays["ahead"],
            cdf_program=arrays["below"],
            normals=arrays["normals"],
            uniforms=arrays["uniforms"],
            last_quantiles=arrays["latest"],
            is_discrete=fields["is_discrete"],
            has_cells=bool(storage.code.sizes[CELLS]),
        )
        history = np.concatenate(
            [arrays["history"], time_inputs[: max(fields["refresh"] - self.steps, 0)]]
        )
        row, status = filter_grid(
            storage.code, storage.grid, time_inputs, settings, predictive, 0, False, results
        )
        while status == NEEDS_CHANGE:
            is_exact = n_seen[row] <= fields["refresh"]
            replayed = history[: n_seen[row]] if is_exact else None
            storage.adapt(settings.thresholds, settings.max_knots, replayed)
            row, status = filter_grid(
                storage.code, storage.grid, time_inputs, settings, predictive, row, True, results
            )
        if status == IMPOSSIBLE:
            return row
        arrays["history"] = history if n_seen[-1] < fields["refresh"] else history[:0].copy()
        return self._named_results(results, is_observed)

    def _named_results(self, results: GridResults, is_observed: Array) -> Rows:
        """Turn the kernel's results into the variables that `update` and `run` return."""
        fields, log_density = self._fields, np.full(len(is_observed), np.nan)
        # As differences of the grid's whole mass, the densities add up to it after any change.
        log_masses = np.append(fields["log_mass"], results.log_evidence[is_observed])
        log_density[is_observed], fields["log_mass"] = np.diff(log_masses), float(log_masses[-1])
        quantiles = results.quantiles
        entries = self._entry_quantiles(
            fields["levels"], quantiles, quantiles[:, ::-1], results.draws
        )
        rows = {f"{key}_quantiles": values for key, values in self._by_parameter(entries).items()}
        rows |= {"state_mean": results.mean, "state_cov": results.cov, "log_density": log_density}
        if fields["predicts"]:
            predicted = results.predicted if fields["series"] else results.predicted[..., 0]
            p_below, p_at_most = predicted[:, -2], predicted[:, -1]
            rows |= {"predicted": predicted[:, :-2], "pit": (p_below + p_at_most) / 2}
            rows["p_value"] = (2 * np.minimum(p_at_most, 1 - p_below)).clip(0, 1)
        return rows | {"grid_size": results.grid_size}

    def _accuracy_problems(self) -> dict[str, str]:
        """A message for each sign that the grid or its filters are inaccurate now."""
        storage, axes, problems = self._storage, self._fields["axes"], {}
        posterior = storage.posterior()
        advice = "Let the grid adapt, with more `points` or a `start`"
        for axis, masses in enumerate(np.split(posterior.masses, storage.grid.offsets[1:-1])):
            name = repr(self.names[axes.index(axis)]) if axis in axes else f"axis {axis}"
            if (edge := masses[0] + masses[-1]) > 0.02:
                problems[f"edge {axis}"] = (
                    f"{edge:.0%} of the posterior of {name} is on the grid's edge. {advice}."
                )
            elif masses.max() > 0.5:
                problems[f"cell {axis}"] = (
                    f"{masses.max():.0%} of the posterior of {name} is in one cell. {advice}."
                )
        if posterior.weights @ self._arrays["reach"] > 2:
            problems["reach"] = (
                "The posterior has moved far beyond the grid points that saw all the data, so it "
                "rests on extrapolation. Run again with `refresh=True`, and check the model."
            )
        if (share := posterior.weights @ storage.grid.points.doubts.clip(max=1)) > 0.05:
            problems["filter"] = unresolved_message(
                f"at points that hold {share:.0%} of the posterior"
            )
        return problems

    def _warn(self) -> None:
        """Warn of each accuracy problem once, and again only if it has passed and come back."""
        problems = self._accuracy_problems() if self.steps >= self._fields["start"] else {}
        known, self._fields["warned"] = self._fields["warned"], list(problems)
        for key, message in problems.items():
            if key not in known:
                warnings.warn(message, AccuracyWarning, stacklevel=3)

    def _read(self, values: Any, argument: str) -> Array:
        """Check the user's data, and return them as (T, p)."""
        width = self._arrays[MODEL_Y].shape[1]
        return read_rows(values, argument, width, self._fields["columns"], argument == "ys")

    def _with_inputs(self, y: Array, inputs: Any, layout: RowLayout | None) -> tuple[Array, Array]:
        """y (T, p) and its `_time_inputs`. `layout` is that of a run, or None for one value."""
        model_inputs, columns = self._arrays[MODEL_INPUTS], self._fields["input_columns"]
        if inputs is None and self.steps + len(y) <= len(model_inputs):
            inputs = model_inputs[self.steps : self.steps + len(y)]
        else:
            inputs = read_inputs(inputs, model_inputs.shape[1], columns, y, layout)
        return y, self._time_inputs(y, inputs, "y" if layout is None else "ys")

    def update(self, y: Any, inputs: Any = None) -> Estimate:
        """Take in one observation. If it is refused, the filter stays exactly as it was.

        Parameters
        ----------
        y : float or array_like
            (p,). NaN or None is a missing value.
        inputs : float or array_like, optional
            (k,), for a `StateSpace` that has them. By default the model's own, while they last.

        Returns
        -------
        dict
            Whose keys are attributes too. It holds what `run` would give for this time.
        """
        columns = self._with_inputs(self._read(y, "y"), inputs, None)
        with self._all_or_nothing():
            rows = self._take(columns, "y")
        self._fields["dates"] = None
        self._warn()
        check_opening(self._fields, columns[0])
        return Estimate({key: values[0] for key, values in rows.items()})

    def run(
        self, ys: Any = None, inputs: Any = None, *, progressbar: bool | None = None
    ) -> xr.Dataset:
        """Take in many observations. If any is refused, none is taken.

        Parameters
        ----------
        ys : array_like, table or xarray, optional
            (T,) or (T, p). By default the model's own data, from position `steps` on.
        inputs : array_like, optional
            (T, k), as in `update`.
        progressbar : bool, optional
            By default only long runs show one.

        Returns
        -------
        Dataset
            Over time, given the data up to then:

            - `{parameter}_quantiles` (quantile): the median between the ends of the interval.
            - `state_mean` (state_dim), `state_cov` (state_dim, state_dim2), mixed over the grid.
            - `log_density`: of the observation given the earlier ones; NaN if it is missing.
            - `predicted` (quantile): the same three for the observation, before it was seen.
              `pit` is its distribution function there, the midpoint for a count, and `p_value`
              twice the smaller tail. These come from 1,024 fixed draws, are good to about 0.005 in
              probability, and are left out if PyMC has no `logcdf` for the observation.
            - `grid_size`.
        """
        fields = self._fields
        if ys is None:
            if not len(ys := self._arrays[MODEL_Y][self.steps :]):
                raise ValueError(
                    f"`ys` is missing, and the model's data end at {len(self._arrays[MODEL_Y])}."
                )
            fields["opening"] = None  # reading the model has checked these
            time = index_from_plain(fields["index"])[self.steps :].rename("time")
            layout = RowLayout.as_given(time)._replace(is_binding=False)
            y, dates = self._read(ys, "ys"), last_dates(time)
        else:
            layout, dates = self._lay_out(ys, len(y := self._read(ys, "ys")))
            if fields.get("varies") or (inputs is None and len(self._arrays[MODEL_INPUTS])):
                warn_of_other_dates(fields["index"], self.steps, layout.index)
        columns, time = self._with_inputs(layout.placed(y), inputs, layout), layout.index
        with self._all_or_nothing():
            rows = self._take_many(columns, progressbar)
        fields["dates"] = dates
        self._warn()
        check_opening(self._fields, columns[0])
        dims, coords = self._parameter_dims()
        dims = {
            f"{key}_quantiles": ("quantile", *parameter_dims)
            for key, parameter_dims in dims.items()
        }
        series = ("series",) * bool(fields["series"] and fields["predicts"])
        dims |= {"state_mean": ("state_dim",), "state_cov": ("state_dim", "state_dim2")}
        dims |= {"predicted": ("quantile", *series), "pit": series, "p_value": series}
        coords |= dict.fromkeys(dims["state_cov"], fields["states"]) | {
            "quantile": fields["levels"]
        }
        coords |= {dim: index_from_plain(fields[dim]) for dim in series}
        return dataset(rows, dims, coords, time)
