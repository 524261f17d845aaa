"""`causal_impact`, which compares what followed an intervention with a forecast from before it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dpssm._compat import trace_group
from pymc_dpssm.analysis.linear.inclusion import inclusion_probability
from pymc_dpssm.plots.canvas import (
    Axes,
    draw_fan,
    draw_series,
    drawable,
    one_or_all,
    stacked_axes,
)
from pymc_dpssm.specs.data.observed import read_one_series
from pymc_dpssm.specs.data.parameters import tails
from pymc_dpssm.specs.data.results import savable
from pymc_dpssm.specs.data.tables import unlabelled
from pymc_dpssm.specs.data.time_index import RowLayout
from pymc_dpssm.workflows.base.reading import as_series, position_of, regressors_on
from pymc_dpssm.workflows.base.summary import Summarised
from pymc_dpssm.workflows.structural.choices import HEAVY_TAILED
from pymc_dpssm.workflows.structural.entry import structural
from pymc_dpssm.workflows.structural.model import JUMP_ODDS, SERIES

_FEWEST_BEFORE = 3
_DRAWS = "chain", "draw"


class CausalImpact(Summarised):
    """The result of `causal_impact`, for the n times from `start` to `end`.

    Attributes
    ----------
    effect : DataArray
        (chain, draw, time): the data less the `counterfactual`. It is NaN where they are missing.
    counterfactual : DataArray
        (chain, draw, time): what would have been observed without the intervention.
    average, cumulative, relative : DataArray
        (chain, draw): the effect's mean and sum over the observed times, and that sum as a share of
        the counterfactual's, or NaN where that is zero.
    inclusion : Series
        Each control's posterior probability of being in the model.
    fit : StructuralFit
        The fit to the times before `start`. `idata` and `model` are its.

    See Also
    --------
    causal_impact : The function that returns this.

    Examples
    --------
    >>> impact.summary(prob=0.95).loc["cumulative"]  # doctest: +SKIP
    """

    title = "Causal impact"

    def __init__(
        self,
        series: pd.Series,
        controls: pd.DataFrame | None,
        first: int,
        layout: RowLayout,
        options: dict[str, Any],
    ) -> None:
        time = layout.index[: len(series)]
        if (count := series.iloc[:first].count()) < _FEWEST_BEFORE:
            raise ValueError(
                f"`start` needs at least {_FEWEST_BEFORE} values of `y` before it, but "
                f"{time[first]} has {count}."
            )
        if not series.iloc[first:].count():
            raise ValueError(f"`y` has no value from `start`, {time[first]}, to `end`.")
        self._given, self._first, self._layout = (series, controls, time, options), first, layout
        before, after = None, None
        if controls is not None:
            before, after = controls.iloc[:first], controls.iloc[first:]
            after = after.set_axis(unlabelled(len(after)))
        self.fit = fit = structural(series.iloc[:first], before, **options)
        self.idata, self.model, posterior = (
            fit.idata,
            fit.model,
            trace_group(fit.idata, "posterior"),
        )
        assert posterior is not None
        # A later jump could not be told from the effect, so there is assumed to be none.
        unbroken = posterior.assign({JUMP_ODDS: 0 * posterior[JUMP_ODDS]})
        draws = fit._forecast(unbroken, len(series) - first, after, None)["observed"]
        draws = draws.assign_coords(time=time[first:].rename("time"))
        self.counterfactual = savable(draws.rename("counterfactual"))
        effect = draws.copy(data=series.to_numpy()[first:] - draws.values)
        self.effect, self.average = savable(effect.rename("effect")), effect.mean("time")
        self.cumulative = effect.sum("time")
        total = series.iloc[first:].sum() - self.cumulative
        self.relative = self.cumulative / total.where(total != 0)
        self.inclusion = pd.Series(dtype=float, name="inclusion_probability")
        if options["sparse"]:
            self.inclusion = inclusion_probability(fit.idata, SERIES, model=fit.model).to_series()

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """The average, cumulative and relative effects: `mean`, `median`, `lower` and `upper`."""
        low, high = tails(prob)
        rows = {
            name: [float(draws.mean()), *np.nanquantile(draws, [0.5, low, high])]
            for name in ("average", "cumulative", "relative")
            for draws in [getattr(self, name)]
        }
        return pd.DataFrame.from_dict(rows, "index", columns=["mean", "median", "lower", "upper"])

    @property
    def tail_probability(self) -> float:
        """The posterior probability that the cumulative effect has the other sign, or is zero."""
        return min(float((self.cumulative <= 0).mean()), float((self.cumulative >= 0).mean()))

    def placebo(self, starts: Sequence[Any] | None = None, prob: float = 0.9) -> pd.DataFrame:
        """Repeat the analysis at false starts before the true one, where no effect should show.

        Each is fitted anew, and runs for as long as the true period, but not into it. By default
        there are up to three, in the later half of the times before `start`.

        Returns
        -------
        DataFrame
            By false start, the average effect's `mean`, `median`, `lower` and `upper`, and whether
            that interval `covers_zero`. If many do not, the true interval is too narrow as well.
        """
        (series, controls, time, options), first = self._given, self._first
        length = len(series) - first
        if starts is None:
            gap = max(min(length, first // 6), 1)
            positions = [first - k * gap for k in (3, 2, 1)]
            positions = [
                p for p in positions if series.iloc[:p].count() >= _FEWEST_BEFORE and p > 0
            ]
            positions = [p for p in positions if series.iloc[p : min(p + length, first)].count()]
        else:
            positions = [position_of(self._layout, start, "starts") for start in starts]
            if max(positions, default=0) >= first:
                raise ValueError(
                    f"`starts` must precede the true start, {time[first]}, got {starts}."
                )
        rows = []
        for position in positions:
            known = slice(min(position + length, first))
            given = series.iloc[known], None if controls is None else controls.iloc[known]
            false = CausalImpact(*given, position, self._layout, options)
            rows.append(false.summary(prob).loc["average"])
        table = pd.DataFrame(rows, time[positions].rename("start"), self.summary().columns)
        return table.assign(covers_zero=(table["lower"] <= 0) & (table["upper"] >= 0))

    def plot(self, *, prob: float = 0.9, ax: Axes = None) -> Axes:
        """Plot the data with the counterfactual, the effect, and its running sum, on three axes."""
        (series, _, time, _), axes = self._given, stacked_axes(ax, 3)
        places, fitted = drawable(time).rename("time"), self.fit.components()["fitted"].to_numpy()
        before, after = places[: self._first], places[self._first :]
        draw_series(axes[0], xr.DataArray(series.to_numpy(), {"time": places}))
        axes[0].plot(before, fitted, color="C0", lw=1, linestyle=":", label="fit")
        axes[1].plot(before, series.to_numpy()[: self._first] - fitted, color="0.35", lw=1)
        panels = {
            "series": (self.counterfactual, "counterfactual"),
            "effect": (self.effect.dropna("time"), ""),
            "cumulative effect": (self.effect.cumsum("time"), ""),
        }
        for panel, (name, (draws, label)) in zip(axes, panels.items(), strict=True):
            at = after[self.effect.indexes["time"].isin(draws.indexes["time"])]
            draw_fan(panel, draws.assign_coords(time=at), [prob], label)
            panel.axvline(after[0], color="0.5", linestyle="--", lw=1)
            panel.set_ylabel(name)
        for panel in axes[1:]:
            panel.axhline(0, color="0.5", lw=0.5)
        axes[0].legend()
        return one_or_all(axes)

    def _lines(self) -> dict[str, str]:
        time, likeliest = self.effect.indexes["time"], self.inclusion.nlargest(5)
        fitted = self.fit.summary()
        return {
            "Period": f"{time[0]} to {time[-1]}".replace(" 00:00:00", ""),
            "Controls": ", ".join(f"{name} ({p:.2f})" for name, p in likeliest.items()) or "none",
            **{name: fitted[name] for name in ("Seasons", "Jumps", "Outliers", "Converged")},
            "Effect": f"the chance of the other sign is {self.tail_probability:.3f}. Below are 90% "
            "intervals, and `placebo()` checks them",
        }

    def _table(self) -> pd.DataFrame:
        return self.summary()


def causal_impact(
    y: Any,
    start: Any,
    controls: Any = None,
    *,
    end: Any = None,
    random_seed: Any = None,
    **options: Any,
) -> CausalImpact:
    """Estimate an intervention's effect, as the gap between a series and its forecast from before.

    `structural` is fitted to the times before `start`, with a sparse regression on the controls.
    Outliers and level shifts in those times are modelled as such.

    The gap is the causal effect only if all of the following hold. The data cannot prove them.

    - The intervention did not affect the controls, and nothing anticipated it before `start`.
    - The series would have kept its relation to the controls, and would have had no jump.
    - Nothing else that the controls miss began to act on the series at about the same time.
    - `start`, `end` and the controls were not picked after seeing which gave an effect.

    Parameters
    ----------
    y : array_like, table or xarray
        (T,): the whole series, before and after.
    start : time label or int
        The first time of the intervention. A whole number outside the labels counts rows from 0.
    controls : array_like or table, optional
        (T, k): series that move with `y`, and that the intervention did not touch.
    end : time label or int, optional
        The last time that counts; by default the last of `y`.
    random_seed : int or Generator, optional
    **options
        As for `structural`, such as `seasons`, `events` or `draws`. Beside controls the defaults
        are `slope=False`, `sparse=True`, `transform=None` and `likelihood="heavy-tailed"`.

    Returns
    -------
    CausalImpact
        Its `effect` has draws (chain, draw, time). It also has a `summary`, a `placebo` check and
        a `plot`.

    See Also
    --------
    structural : The model.
    backtest : How well that model forecasts the series.

    References
    ----------
    Brodersen, K. H., Gallusser, F., Koehler, J., Remy, N. and Scott, S. L. (2015). Inferring causal
    impact using Bayesian structural time-series models. The Annals of Applied Statistics 9(1),
    247-274.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> control = rng.normal(size=100).cumsum()
    >>> y = 2 * control + 5 * (np.arange(100) >= 70) + rng.normal(size=100)
    >>> dp.causal_impact(y, 70, control, random_seed=1).summary()  # doctest: +SKIP
    """
    data = read_one_series(y)
    layout = data.layout
    first = position_of(layout, start, "start")
    stop = data.n_times if end is None else position_of(layout, end, "end", is_last=True) + 1
    if stop <= first:
        raise ValueError(f"`end` must not precede `start`, got {end!r} and {start!r}.")
    defaults: dict[str, Any] = {"draws": 400, "tune": 100, "sparse": controls is not None}
    if controls is not None:
        controls = regressors_on(data, controls, "controls", stop)
        defaults |= {"slope": False, "transform": None, "likelihood": HEAVY_TAILED}
    seed = int(np.random.default_rng(random_seed).integers(2**62))
    options = defaults | options | {"random_seed": seed}
    return CausalImpact(as_series(data).iloc[:stop], controls, first, layout, options)
