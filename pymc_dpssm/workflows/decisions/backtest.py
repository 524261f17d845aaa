"""`backtest`, which scores forecasts that are made from past origins."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dpssm._types import Array
from pymc_dpssm.analysis.any_model.forecast import forecast
from pymc_dpssm.distributions.binding.model_evaluator import state_spaces
from pymc_dpssm.distributions.nonlinear.rv import nonlinear_state_spaces
from pymc_dpssm.fleet.fit_many import fit_many
from pymc_dpssm.plots.canvas import (
    Axes,
    draw_curve,
    draw_series,
    drawable,
    one_or_all,
    stacked_axes,
)
from pymc_dpssm.specs.data.observed import read_one_series
from pymc_dpssm.specs.data.parameters import tails, whole_number
from pymc_dpssm.specs.data.results import savable
from pymc_dpssm.specs.data.time_index import RowLayout
from pymc_dpssm.workflows.base.periods import calendar_periods
from pymc_dpssm.workflows.base.reading import as_series, position_of, regressors_on
from pymc_dpssm.workflows.base.summary import Summarised
from pymc_dpssm.workflows.decisions.scores import naive_scale, score_draws, seasonal_naive
from pymc_dpssm.workflows.structural.entry import structural
from pymc_dpssm.workflows.structural.fit import StructuralFit

_FEWEST_BEFORE = 3
_MODEL, _NAIVE = "model", "seasonal naive"


class Backtest(Summarised):
    """The result of `backtest`. An *origin* is the last time that a fit has seen.

    Attributes
    ----------
    scores : DataFrame
        A row for each horizon, with `MASE`, `CRPS` and `coverage` for the "model" and for the
        "seasonal naive" forecast, averaged over the origins.
    forecasts : Dataset
        Over (origin, horizon): the `actual` values, and for each `forecaster` the `median`, the
        `lower` and `upper` ends of the interval, and the three scores.
    errors : dict
        By origin, why a fit failed. Those origins are left out for both forecasters.

    See Also
    --------
    backtest : The function that returns this.

    Examples
    --------
    >>> result.scores["MASE"]  # doctest: +SKIP
    """

    title = "Back-test"

    def __init__(
        self, series: pd.Series, forecasts: xr.Dataset, errors: dict[Any, str], prob: float
    ) -> None:
        self._series, self._prob = series, prob
        self.forecasts, self.errors = savable(forecasts), errors
        means = forecasts[["MASE", "CRPS", "coverage"]].mean("origin")
        self.scores = pd.concat({name: means[name].T.to_pandas() for name in means}, axis=1)

    def summary(self) -> pd.DataFrame:
        """The three scores of each forecaster, averaged over all origins and horizons."""
        scores = self.forecasts[["MASE", "CRPS", "coverage"]].mean(("origin", "horizon"))
        return pd.DataFrame({name: scores[name].to_pandas() for name in scores})

    def plot(self, *, ax: Axes = None) -> Axes:
        """Plot the forecasts over the data, and below them the MASE by horizon, on two axes."""
        top, bottom = stacked_axes(ax, 2, sharex=False)
        time, ours = (
            drawable(self._series.index).rename("time"),
            self.forecasts.sel(forecaster=_MODEL),
        )
        ends, horizon = self._series.index.get_indexer(ours.indexes["origin"]), ours["horizon"].size
        shown = slice(max(2 * ends[0] - len(time), 0), None)
        draw_series(top, xr.DataArray(self._series.to_numpy(), {"time": time})[shown])
        for i, end in enumerate(ends):
            times = time[end + 1 : end + 1 + horizon]
            band = [ours[name].values[i, : len(times)] for name in ("median", "lower", "upper")]
            label = None if i else f"forecast, {self._prob:.0%}"
            draw_curve(top, times, *band, color=f"C{i % 2 * 9}", marker=".", label=label)
        for forecaster, colour in ((_MODEL, "C0"), (_NAIVE, "C1")):
            bottom.plot(self.scores["MASE", forecaster], ".-", color=colour, label=forecaster)
        bottom.set(xlabel="horizon", ylabel="MASE", ylim=(0, None))
        bottom.xaxis.get_major_locator().set_params(integer=True)
        top.legend()
        bottom.legend()
        return one_or_all([top, bottom])

    def _lines(self) -> dict[str, str]:
        origins = self.forecasts.indexes["origin"]
        span = f"{len(origins)}, from {origins[0]} to {origins[-1]}".replace(" 00:00:00", "")
        return {
            "Origins": span + f"; {len(self.errors)} more failed" * bool(self.errors),
            "Horizons": f"1 to {len(self.scores)}; `scores` has each",
            "Scores": f"lower MASE and CRPS are better, and coverage should be near {self._prob:g}",
        }

    def _table(self) -> pd.DataFrame:
        return self.summary()


def _built(build_model: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return build_model(*arguments)


def _draws(name: str | None, horizon: int, fitted: Any, model: Any, random_seed: int) -> Array:
    """The forecast's draws (draws, horizon), on the worker that has made the fit."""
    if isinstance(fitted, StructuralFit):
        future = fitted.forecast(horizon, random_seed=random_seed)
    else:
        names = [series.name for series in (*state_spaces(model), *nonlinear_state_spaces(model))]
        if name is None and len(names) != 1:
            raise ValueError(f"`name` must say which series to forecast, of {names}.")
        future = forecast(fitted, name or names[0], horizon, model=model, random_seed=random_seed)
    return future["observed"].values.reshape(-1, horizon)


def _lengths(series: pd.Series, layout: RowLayout, origins: Any, horizon: int) -> list[int]:
    """The number of places that each fit may see."""
    if np.ndim(origins):
        lengths = sorted({position_of(layout, at, "origins", is_last=True) + 1 for at in origins})
    else:
        first, end = np.flatnonzero(series.notna())[[0, -1]].tolist()
        count, last = whole_number(origins, "origins"), end + 1 - horizon
        spacing = max(min(horizon, (last - (first + end + 1) // 2) // max(count - 1, 1)), 1)
        lengths = [last - spacing * k for k in reversed(range(count))]
    if not lengths or series.iloc[: max(lengths[0], 0)].count() < _FEWEST_BEFORE:
        raise ValueError(
            f"`origins` is {origins!r} and `horizon` {horizon}, but each origin needs "
            f"{_FEWEST_BEFORE} values up to it, and `y` has {series.count()} in all."
        )
    if lengths[-1] == len(series):
        raise ValueError(
            f"`origins` must precede the last time of `y`, but has {layout.index[-1]}."
        )
    return lengths


def backtest(
    y: Any,
    horizon: int,
    build_model: Callable[..., Any] = structural,
    X: Any = None,
    *,
    origins: Any = 5,
    period: int | None = None,
    prob: float = 0.9,
    name: str | None = None,
    random_seed: Any = None,
    **fit_many_kwargs: Any,
) -> Backtest:
    """Forecast from several past origins, and score the forecasts against what followed.

    At each origin the model is chosen and fitted anew, on a copy of the data up to that time alone.
    The *seasonal naive* forecast, which repeats the last period, is scored beside it.

    Parameters
    ----------
    y : array_like, table or xarray
        (T,).
    horizon : int
        The steps to forecast from each origin.
    build_model : callable, default `structural`
        It is called as `build_model(y)`, or as `build_model(y, X)`, with a pandas Series and
        DataFrame. It returns a PyMC model of that series in its own units, or a fit of
        `structural`. It must not use later data from elsewhere.
    X : array_like or table, optional
        (T, k): regressors that are known in advance. Each fit gets their rows up to its horizon.
    origins : int or list of times, default 5
        The last time that each fit sees, or how many to take. Those lie `horizon` apart, or closer
        if that keeps half of the data for the first, and the last forecast ends with the data.
    period : int, optional
        Of the seasonal naive forecast. By default it is the calendar's shortest season, or else 1.
    prob : float, default 0.9
        The probability of the central interval whose coverage is scored.
    name : str, optional
        The series to forecast, if the model has several.
    random_seed : int or Generator, optional
    **fit_many_kwargs
        As for `fit_many`, such as `cores`, a Dask `client`, a `folder` or `draws`.

    Returns
    -------
    Backtest
        Its `scores` (horizon, 6) are the MASE of the median, the CRPS and the coverage.

    See Also
    --------
    structural : The default model.
    one_step_ahead : Scores from one fit, which has seen all the data.

    References
    ----------
    Hyndman, R. J. and Koehler, A. B. (2006). Another look at measures of forecast accuracy.
    International Journal of Forecasting 22(4), 679-688.

    Gneiting, T. and Raftery, A. E. (2007). Strictly proper scoring rules, prediction, and
    estimation. Journal of the American Statistical Association 102(477), 359-378.

    Examples
    --------
    >>> dp.backtest(sales, horizon=12, origins=4, random_seed=1).scores  # doctest: +SKIP
    """
    data, horizon, levels = read_one_series(y), whole_number(horizon, "horizon"), tails(prob)
    if not callable(build_model):
        raise TypeError(f"`build_model` must be a function, got {type(build_model).__name__}.")
    series, time = as_series(data), data.layout.index
    lengths = _lengths(series, data.layout, origins, horizon)
    if period is None:
        period = round(min(calendar_periods(time), default=1))
        period = period if period < lengths[0] - 1 else 1
    if (period := whole_number(period, "period")) >= lengths[0]:
        raise ValueError(f"`period` is {period}, but the first fit has only {lengths[0]} times.")
    arguments: dict[int, tuple[Any, ...]] = {n: (series.iloc[:n].copy(),) for n in lengths}
    if X is not None:
        table = regressors_on(data, X, "X")
        if lengths[-1] + horizon > len(series):
            raise ValueError(f"Beside `X`, `origins` must lie {horizon} steps before the end.")
        arguments = {n: (*arguments[n], table.iloc[: n + horizon].copy()) for n in lengths}
    options = {"reduce": partial(_draws, name, horizon), "random_seed": random_seed}
    fits = fit_many(partial(_built, build_model), arguments, **options, **fit_many_kwargs)
    if not fits:
        reason = next(iter(fits.tracebacks.values()), "They were interrupted.")
        raise RuntimeError(f"No fit of the back-test has finished. {reason}")

    values, rows = np.pad(series.to_numpy(), (0, horizon), constant_values=np.nan), []
    for n in (finished := [n for n in lengths if n in fits]):
        actual, scale = values[n : n + horizon], naive_scale(values[:n], period)
        both = fits[n], seasonal_naive(values[:n], period, horizon)
        scored = xr.concat([score_draws(d, actual, scale, levels) for d in both], "forecaster")
        rows.append(scored.assign(actual=("horizon", actual)))
    coords = {
        "forecaster": [_MODEL, _NAIVE],
        "origin": time[[n - 1 for n in finished]].rename("origin"),
    }
    forecasts = xr.concat(rows, "origin").assign_coords(coords)
    errors = {time[n - 1]: fits.errors[n] for n in lengths if n in fits.errors}
    return Backtest(series.set_axis(time), forecasts, errors, prob)
