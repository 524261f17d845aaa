"""A trace joined to its `BirthDeathMixture`: diagnostics, and the times that were not observed."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.analysis.base.draws import Draws, find_variable, lookup, model_in_use
from pymc_dpssm.distributions.base.registration import dim_labels
from pymc_dpssm.distributions.birth_death.evaluator import (
    BirthDeathAtPoint,
    BirthDeathEvaluator,
    birth_death_variables,
)
from pymc_dpssm.distributions.birth_death.meta import BirthDeathMeta, lineage_limit_message
from pymc_dpssm.distributions.birth_death.rvs import draw_lineages
from pymc_dpssm.distributions.mixture.rvs import ClusterLimitWarning
from pymc_dpssm.kernels.augmented.likelihood import log_likelihood
from pymc_dpssm.kernels.birth_death.prior import log_prior_and_grad
from pymc_dpssm.specs.birth_death.point_clouds import PointClouds
from pymc_dpssm.specs.data.parameters import whole_number
from pymc_dpssm.specs.data.results import savable
from pymc_dpssm.specs.data.time_index import continued, is_even


class BirthDeathFit(Draws):
    """The posterior draws of one `BirthDeathMixture`, checked to belong to its model."""

    meta: BirthDeathMeta

    def __init__(self, idata: Any, variable: Tensor, model: pm.Model, thin: int = 1) -> None:
        self._evaluator = BirthDeathEvaluator(model, variable)
        super().__init__(idata, variable, model, self._evaluator)
        self._keep_every(whole_number(thin, "thin"))
        self.n_times, self.n_series = self.meta.n_rows, self.meta.size

    @classmethod
    def of(cls, idata: Any, name: Any, model: pm.Model | None, thin: int = 1) -> "BirthDeathFit":
        """Open the fit of the mixture with this name, or raise if the model has none."""
        model = model_in_use(model)
        known = {variable.name: variable for variable in birth_death_variables(model)}
        name = getattr(name, "name", name)
        return cls(idata, lookup(model, known, name, "name", "BirthDeathMixture"), model, thin)

    @property
    def coordinates(self) -> pd.Index:
        """The labels of the points' d coordinates."""
        if self.meta.is_vector:
            return pd.Index([self.name])
        return dim_labels(self.model, self.dims[1], self.meta.columns, self.n_series)

    def draws(self) -> Iterator[tuple[tuple[int, ...], BirthDeathAtPoint]]:
        """Yield each (chain, draw) with its arrays, and warn if any reached `max_clusters`."""
        was_full = False
        for position in np.ndindex(self.shape):
            mixture = self._evaluator(
                {name: values[position] for name, values in self.values.items()}
            )
            try:
                was_full |= self.meta.is_full(mixture.labels)
            except ValueError:
                raise self._refuse("its labels do not fit the times") from None
            yield position, mixture
        if was_full:
            message = lineage_limit_message(self.name, self.meta.max_clusters)
            warnings.warn(message, ClusterLimitWarning, stacklevel=3)

    def label_free(self) -> dict[str, xr.DataArray]:
        """The summaries (chain, draw) that do not depend on numbering, less any that never vary."""
        meta, rows = self.meta, np.empty((3, *self.shape))
        for position, mixture in self.draws():
            summary, model, _ = meta.stack_lineages(*mixture)
            associations = meta.associations(mixture.labels, mixture.clouds.starts)
            log_prior, _ = log_prior_and_grad(
                meta.survival_prior(mixture.parameters),
                associations,
                np.empty((len(mixture.covs), 0)),
            )
            logp = log_prior + summary.log_remainder + log_likelihood(model, summary.estimates)
            rows[:, position[0], position[1]] = (
                logp,
                summary.nodes[-1, 0] + 1,
                len(summary.nodes) / len(mixture.covs),
            )
        named = zip(("logp", "n_lineages", "mean_alive"), rows, strict=True)
        return {
            f"{self.name}_{k}": self.labelled(values, "chain", "draw")
            for k, values in named
            if np.ptp(values)
        }

    def extended(
        self, mixture: BirthDeathAtPoint, positions: Array, points: int, rng: np.random.Generator
    ) -> BirthDeathAtPoint:
        """The mixture with later times at `positions`, each with that many unseen `points`.

        Their labels and covariances are drawn from the prior.
        """
        meta, clouds = self.meta, mixture.clouds
        last_counts = np.zeros(meta.max_clusters, np.int64)
        starts = points * np.arange(len(positions) + 1)
        alive, counts = np.unique(mixture.labels[clouds.starts[-2] :], return_counts=True)
        last_counts[: len(alive)] = counts
        drawn = draw_lineages(
            meta.survival_prior(mixture.parameters), last_counts, starts, self.name, rng
        )
        numbers = np.append(alive, mixture.labels.max() + 1 + np.arange(drawn.max() + 1))
        labels = np.append(mixture.labels, numbers[drawn])
        covs = meta.draw_prior_covs(mixture.base, len(positions), rng)
        longer = PointClouds(
            np.vstack([clouds.y, np.full((len(drawn), meta.size), np.nan)]),
            np.append(clouds.starts, clouds.starts[-1] + starts[1:]),
            np.append(clouds.positions, positions),
        )
        return BirthDeathAtPoint(
            longer, labels, np.concatenate([mixture.covs, covs]), mixture.parameters
        )

    def _next_times(self, n_times: int) -> pd.Index:
        """The times after the last: at the data's spacing, or else at their median gap."""
        times = self.meta.time_scale.times
        if len(times) > 1 and not is_even(times):
            gaps = (
                np.diff(times.asi8) if isinstance(times, pd.PeriodIndex) else times[1:] - times[:-1]
            )
            middle = sorted(gaps)[len(gaps) // 2]
            return pd.Index([times[-1] + k * middle for k in range(1, n_times + 1)], name="time")
        if not is_even(times):
            raise ValueError("`steps` has no length: the data have one date only.")
        return continued(times, len(times) + n_times)[len(times) :]

    def forecast(self, n_times: int, points: int | None, rng: np.random.Generator) -> xr.Dataset:
        """Draw the points and lineages of the next times, by default as many as the last had."""
        meta, time, known = self.meta, self._next_times(n_times), len(self.meta.rows)
        points = (
            int(np.diff(meta.clouds.starts)[-1])
            if points is None
            else whole_number(points, "points")
        )
        self.require_room("the points", n_times, points, self.n_series + 2)
        observed = np.empty((*self.shape, n_times, points, self.n_series))
        is_new = np.empty((*self.shape, n_times, points), bool)
        labels = np.empty(is_new.shape, np.int64)
        positions = meta.time_scale.positions(time)
        for position, mixture in self.draws():
            longer = self.extended(mixture, positions, points, rng)
            observed[position] = meta.draw_points(*longer, rng, known).reshape(n_times, points, -1)
            labels[position] = longer.labels[known:].reshape(n_times, points)
            is_new[position] = labels[position] > mixture.labels.max()
        dims = "chain", "draw", "time", "point"
        alive = 1 + (np.diff(np.sort(labels)) > 0).sum(axis=-1)
        return savable(
            xr.Dataset(
                {
                    "observed": self.labelled(observed, *dims, "series", time=time),
                    "lineage": self.labelled(labels, *dims, time=time),
                    "is_new": self.labelled(is_new, *dims, time=time),
                    "alive": self.labelled(alive, *dims[:3], time=time),
                }
            )
        )


def find_birth_death_fit(
    idata: Any, name: Any, model: pm.Model | None, thin: int = 1
) -> BirthDeathFit | None:
    """Open the fit of the `BirthDeathMixture` with this name, or return None if there is none."""
    model = model_in_use(model)
    variable = find_variable(model, birth_death_variables(model), name)
    return None if variable is None else BirthDeathFit(idata, variable, model, thin)
