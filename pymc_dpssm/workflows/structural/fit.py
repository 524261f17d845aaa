"""The result of `structural`."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dpssm._types import Array
from pymc_dpssm.analysis.any_model.forecast import forecast
from pymc_dpssm.analysis.any_model.states import smooth_fit
from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.analysis.mixture.noise import pooled_labels
from pymc_dpssm.fleet.codec import decode, encode
from pymc_dpssm.fleet.one_call import OneCallFit
from pymc_dpssm.online.base.checkpoint import read_checkpoint, write_checkpoint
from pymc_dpssm.plots.canvas import Axes, draw_fan, draw_series, stacked_axes
from pymc_dpssm.plots.series import plot_components
from pymc_dpssm.specs.data.observed import read_one_series
from pymc_dpssm.specs.data.parameters import fraction
from pymc_dpssm.specs.data.results import savable
from pymc_dpssm.workflows.base.summary import Summarised
from pymc_dpssm.workflows.structural.choices import (
    BINARY,
    COUNTS,
    HEAVY_TAILED,
    Choices,
    Season,
    from_scale,
)
from pymc_dpssm.workflows.structural.convergence import Convergence, convergence_of
from pymc_dpssm.workflows.structural.model import (
    ERRORS,
    LEVEL_JUMP,
    ORDINARY_LABELS,
    SERIES,
    SHOCKS,
    structural_model,
)

STRUCTURAL_FORMAT = 1
_SMOOTHED_DRAWS = 200
_LIKELIHOODS = {
    HEAVY_TAILED: "Gaussian, with heavy tails and outliers",
    COUNTS: "negative binomial, since the values are counts",
    BINARY: "Bernoulli, since the values are 0 or 1",
}


def _listed(labels: Sequence[Any], most: int = 5) -> str:
    shown = ", ".join(str(label).removesuffix(" 00:00:00") for label in labels[:most])
    return (shown or "none") + f" and {len(labels) - most} more" * (len(labels) > most)


class StructuralFit(OneCallFit, Summarised):
    """A fitted forecasting model of one series of length T, as `structural` returns it.

    Printing it says what was chosen, and whether the chains converged.

    Attributes
    ----------
    idata, model
        The trace and the PyMC model. Its `StateSpace` is called "y", and is on the model's scale.
    observed : Series
        The data on their calendar.
    seasons : tuple of float
        The periods that were kept.
    power : float
        The model's scale is log(y) if this is 0, and otherwise y ** power / power.
    converged : bool
        Whether every parameter's R-hat is at most 1.1, and at most 5% of the draws diverged.

    See Also
    --------
    structural : The function that returns this.

    Examples
    --------
    >>> fit = dp.structural(sales)  # doctest: +SKIP
    >>> fit.forecast(12).observed.mean(("chain", "draw"))  # doctest: +SKIP
    """

    title = "Structural forecasting model"

    def __init__(
        self,
        y: Any,
        X: Any,
        events: Any,
        choices: Choices,
        idata: Any,
        seed: int,
        model: pm.Model | None = None,
    ) -> None:
        self._y, self._X, self._events, self._choices, self._seed = y, X, events, choices, seed
        self._model, self.idata, self.power = model, idata, choices.power
        self.seasons = tuple(season.period for season in choices.seasons)

    @property
    def model(self) -> pm.Model:
        if self._model is None:
            given = self._X, self._events, self._choices
            self._model = structural_model(read_one_series(self._y), *given)
        return self._model

    @cached_property
    def observed(self) -> pd.Series:
        data = read_one_series(self._y)
        return pd.Series(data.values[:, 0], data.layout.index.rename("time"), name="observed")

    @cached_property
    def _convergence(self) -> Convergence:
        return convergence_of(self.idata)

    @property
    def converged(self) -> bool:
        return self._convergence.is_reached

    def forecast(self, steps: int, X: Any = None, *, random_seed: Any = None) -> xr.Dataset:
        """Draw future paths, in the data's units.

        Parameters
        ----------
        steps : int
        X : array_like or table, optional
            (steps, k): the future regressors, unless those of the fit run on that far.
        random_seed : int or Generator, optional
            By default it follows from the fit's, so each call gives the same draws.

        Returns
        -------
        Dataset
            Over (chain, draw, time): `observed`, and `signal`, which lacks the errors. For counts
            that is the mean count.
        """
        return self._forecast(self.idata, steps, X, random_seed)

    def _forecast(self, idata: Any, steps: int, X: Any, random_seed: Any) -> xr.Dataset:
        if X is not None and self._X is None:
            raise ValueError("`X` was given, but the model was fitted without regressors.")
        inputs = None if X is None else {"regression": X}
        seed = self._seed if random_seed is None else random_seed
        try:
            draws = forecast(idata, SERIES, steps, inputs, model=self.model, random_seed=seed)
        except ValueError as error:
            if "`inputs`" not in str(error):
                raise
            raise ValueError(str(error).replace("`inputs`", "`X`")) from None
        paths = {"observed": draws["observed"], "signal": draws.get("expected", draws["signal"])}
        return savable(xr.Dataset({name: from_scale(z, self.power) for name, z in paths.items()}))

    def quantiles(
        self, steps: int, X: Any = None, probs: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95)
    ) -> pd.DataFrame:
        """The forecast's quantiles, with a row for each time and a column for each of `probs`."""
        levels = [fraction(prob, "probs") for prob in np.atleast_1d(probs)]
        draws = self.forecast(steps, X)["observed"]
        method: Any = "linear" if self._choices.likelihood == HEAVY_TAILED else "inverted_cdf"
        table = np.quantile(draws.values, levels, axis=(0, 1), method=method).T
        return pd.DataFrame(table, draws.indexes["time"], pd.Index(levels, name="quantile"))

    @cached_property
    def _smoothed(self) -> xr.Dataset:
        fit = LinearFit.of_series(self.idata, SERIES, self.model)
        fit.keep_about(_SMOOTHED_DRAWS)
        return smooth_fit(fit)

    def components(self) -> pd.DataFrame:
        """Each component's posterior mean on the model's scale, and `fitted` on the data's."""
        smoothed, meta = self._smoothed, self.model[SERIES].owner.op.meta
        means = {name: smoothed[f"{name}_mean"].values for name, *_ in meta.components}
        fitted = smoothed.get("expected_mean", from_scale(smoothed["signal_mean"], self.power))
        return pd.DataFrame(means | {"fitted": fitted.values}, self.observed.index)

    def jumps(self, threshold: float = 0.5) -> pd.DataFrame:
        """The times at which the level jumped with more than this probability.

        Each has the `probability` of a jump within one step of it, and its `size` on the model's
        scale. `change_points` also finds changes whose date is vague.
        """
        is_jump = np.pad(
            pooled_labels(self.idata, SHOCKS, like=SHOCKS) == LEVEL_JUMP, ((0, 0), (1, 1))
        )
        is_jump[:, 1] = False  # a jump before the first value is only a start
        exact = is_jump.mean(axis=0)
        near = (is_jump[:, :-2] | is_jump[:, 1:-1] | is_jump[:, 2:]).mean(axis=0)
        is_peak = (exact[1:-1] > exact[:-2]) & (exact[1:-1] >= exact[2:])
        times = np.flatnonzero(is_peak & (near > fraction(threshold, "threshold")))
        sizes = np.zeros(0)
        if times.size:
            shocks = np.pad(self._smoothed["state_noise_mean"].values[:, 0], 1)
            sizes = (shocks[times] + shocks[times + 1] + shocks[times + 2]) / near[times]
        return pd.DataFrame({"probability": near[times], "size": sizes}, self.observed.index[times])

    def outliers(self, threshold: float = 0.5) -> pd.DataFrame:
        """The observations that are outliers with more than this `probability`."""
        probability = (pooled_labels(self.idata, ERRORS, like=SHOCKS) >= ORDINARY_LABELS).mean(
            axis=0
        )
        table = self.observed.to_frame().assign(probability=probability).dropna()
        return table[table["probability"] > fraction(threshold, "threshold")]

    def plot_forecast(
        self,
        steps: int,
        X: Any = None,
        *,
        probs: Sequence[float] = (0.5, 0.9),
        history: int | None = None,
        ax: Axes = None,
    ) -> Axes:
        """Plot the last `history` observations and a fan of intervals, and return the axes."""
        draws, (ax,) = self.forecast(steps, X)["observed"], stacked_axes(ax)
        data = xr.DataArray(self.observed)
        draw_series(ax, data if history is None else data.tail(time=history))
        draw_fan(ax, draws, probs)
        ax.legend()
        return ax

    def plot_components(self, *, prob: float = 0.9, ax: Axes = None) -> Axes:
        """Plot the signal over the data and each component, on the model's scale."""
        return plot_components(self.idata, SERIES, prob=prob, thin=2, ax=ax, model=self.model)

    def _lines(self) -> dict[str, str]:
        choices, data, state = self._choices, self.observed, self._convergence
        scales = {0: "the logarithm", 0.5: "the square root", 1: "the data's own"}
        seasons = [
            f"{season.period:.6g} steps, {'drifting' if season.drifts else 'fixed'}"
            for season in choices.seasons
        ]
        seasons += [f"the data do not support {period:.6g} steps" for period in choices.unsupported]
        is_dated = isinstance(data.index, pd.DatetimeIndex | pd.PeriodIndex)
        lines = {
            "Data": f"{data.count()} values from {_listed(data.index[:1])} to "
            f"{_listed(data.index[-1:])}, and {data.isna().sum()} missing",
            "Errors": _LIKELIHOODS[choices.likelihood],
            "Scale": {COUNTS: "the log rate", BINARY: "the logit"}.get(choices.likelihood)
            or scales.get(self.power, f"Box-Cox with the power {self.power:g}"),
            "Trend": "a level that can jump" + ", with a damped slope" * choices.has_slope,
            "Seasons": "; ".join(seasons) or "none" + "; the data have no dates" * (not is_dated),
        }
        meta = self.model[SERIES].owner.op.meta
        for name, start, stop in meta.components[1 + len(choices.seasons) :]:
            lines[name.capitalize()] = _listed(meta.state_names[start:stop])
        return lines | {
            "Jumps": _listed(self.jumps().index),
            "Outliers": _listed(self.outliers().index),
            "Converged": f"{'yes' if state.is_reached else 'NO'}: {state}",
        }

    def summary(self) -> pd.Series:
        """What was chosen and found, and whether the chains converged, as labelled sentences."""
        return pd.Series(self._lines(), name=self.title)

    def stored_parts(self) -> dict[str, Any]:
        seasons = [tuple(season) for season in self._choices.seasons]
        parts = {"y": self._y, "X": self._X, "events": self._events, "idata": self.idata}
        choices = self._choices._asdict() | {"seasons": seasons}
        return parts | {"choices": choices, "seed": self._seed, "format": STRUCTURAL_FORMAT}

    @classmethod
    def from_stored_parts(cls, parts: dict[str, Any]) -> "StructuralFit":
        if (found := (parts := dict(parts)).pop("format")) > STRUCTURAL_FORMAT:
            raise ValueError(
                f"This fit has structural format {found}, but this version of pymc_dpssm reads up "
                f"to {STRUCTURAL_FORMAT}. Upgrade the package."
            )
        seasons = tuple(map(Season._make, parts["choices"]["seasons"]))
        parts["choices"] = Choices(**parts["choices"] | {"seasons": seasons})
        return cls(**parts)

    def save(self, path: Any) -> None:
        """Write the data, the choices and the trace to one file, which is replaced atomically."""
        arrays: dict[str, Array] = {}
        write_checkpoint(path, type(self).__name__, {"fit": encode(self, arrays)}, arrays)

    @classmethod
    def load(cls, path: Any) -> "StructuralFit":
        """Open a saved fit. Its `events` may be pickled, so read only files that you trust."""
        fields, arrays = read_checkpoint(path, cls.__name__)
        return decode(fields["fit"], arrays)
