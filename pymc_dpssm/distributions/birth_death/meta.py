"""What the variables of a birth-death mixture share, and its lineages as one Kalman model.

The lineages are laid end to end as one series, with one step per node, and each distinct gap in
time is a regime. Regime 0 is a birth: it has a transition of zero, and the base measure as its
noise. So one pass of the ordinary filter or smoother serves all lineages.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.augmented.paths import draw_path
from pymc_dpssm.kernels.birth_death.acceptance_ratio import MotionModel
from pymc_dpssm.kernels.birth_death.model import Associations, list_nodes, read_labels
from pymc_dpssm.kernels.birth_death.prior import SurvivalPrior
from pymc_dpssm.kernels.birth_death.stacked_lineages import stacked_model
from pymc_dpssm.kernels.birth_death.sufficient_stats import NodeSummary, summarise
from pymc_dpssm.kernels.birth_death.sweep import reaches_limit
from pymc_dpssm.kernels.dirichlet.niw import NIWPrior, draw_clusters
from pymc_dpssm.kernels.kalman.model import KalmanModel, size_tag
from pymc_dpssm.ops.kalman import Dimensions, KalmanArrays
from pymc_dpssm.specs.birth_death.motion import distinct_gaps, over_gaps
from pymc_dpssm.specs.birth_death.parameters import BirthDeathParameters
from pymc_dpssm.specs.birth_death.point_clouds import PointClouds, TimeScale


class StackedLineages(NamedTuple):
    """All lineages end to end: their nodes' observations, and the Kalman model of those."""

    summary: NodeSummary
    model: KalmanModel
    motion: MotionModel


@dataclass(frozen=True, eq=False, repr=False)
class BirthDeathMeta:
    """The points, times, sizes and options of one birth-death mixture.

    It is stored on the Ops, so that it survives when PyMC copies the model.
    """

    clouds: PointClouds
    rows: Array  # (N,) where each of their points stands among the user's rows
    n_rows: int  # of the user's data, with those that are no points
    time_scale: TimeScale
    nonempty: Array  # (T,) which of its times have points
    dynamics: str  # WALK, VELOCITY or MATRIX
    n_states: int
    max_clusters: int  # C
    per_lineage: bool  # whether a lineage keeps one covariance for life
    three_point: bool  # whether each time fits the slope of survival
    is_vector: bool  # whether the user's data are one vector
    index: pd.Index | None  # of the user's data
    columns: pd.Index | None

    def __repr__(self) -> str:
        return f"{len(self.nonempty)} times"

    @property
    def size(self) -> int:
        """The number of coordinates, d."""
        return self.clouds.y.shape[1]

    @property
    def tag(self) -> tuple[int, ...]:
        """The `size_tag` of the stacked lineages."""
        return size_tag(self.n_states, self.n_states, self.size)

    def survival_prior(self, parameters: Any) -> SurvivalPrior:
        """The prior of the labels, from parameters that start with alpha, bias and slope."""
        alpha, bias, slope = map(float, parameters[:3])
        return SurvivalPrior(alpha, bias, slope, self.three_point)

    def associations(self, labels: Array, starts: Array) -> Associations:
        """The associations of labels (N,) that are sorted by time. Impossible ones raise."""
        associations, valid = read_labels(labels, starts, self.max_clusters)
        if not valid:
            raise ValueError(
                "The labels of a BirthDeathMixture must be from 0 to below the number of points, "
                "each over consecutive times, "
                f"with at most max_clusters={self.max_clusters} at any time."
            )
        return associations

    def is_full(self, labels: Array) -> bool:
        """Whether some time has a cluster in every column, and points enough for more."""
        return reaches_limit(self.associations(labels, self.clouds.starts).count)

    def kalman_arrays(
        self, xp: Any, summary: NodeSummary, parameters: BirthDeathParameters, gaps: Array
    ) -> tuple[KalmanArrays, Dimensions, Any]:
        """The stacked lineages' Kalman arrays and dimensions, and the drift over each gap.

        It is `stacked_model` for the logp, where `xp` is pytensor.tensor. The drift covariances are
        (1 + gaps, n, n).
        """
        d, n, regimes = self.size, self.n_states, len(gaps) + 1
        transitions, drifts = over_gaps(
            xp, self.dynamics, parameters.transition, parameters.drift, gaps, n
        )
        is_born = (summary.gap_index < 1)[:, None]
        slots = xp.arange(summary.gap_index.shape[0])[None]
        births = (
            summary.birth_covs / parameters.kappa + is_born[:, :, None] * parameters.velocity_cov
        )
        arrays = KalmanArrays(
            transition=transitions,
            design=np.tile(np.eye(d, n), (regimes, 1, 1)),
            selection=np.tile(np.eye(n), (regimes, 1, 1)),
            state_offset=np.zeros((regimes, n)),
            obs_offset=np.zeros((regimes, d)),
            initial_mean=np.zeros(n),
            initial_cov=np.zeros((n, n)),
            state_means=is_born * xp.concatenate([parameters.mu, np.zeros(n - d)]),
            state_covs=drifts[summary.gap_index] + births,
            obs_means=xp.zeros_like(summary.estimates),
            obs_covs=summary.estimate_covs,
            state_labels=slots,
            obs_labels=slots,
            regime=summary.gap_index,
        )
        return arrays, Dimensions(n, (0, n), (0, d), regimes), drifts

    def stack_lineages(
        self, clouds: PointClouds, labels: Array, covs: Array, parameters: BirthDeathParameters
    ) -> StackedLineages:
        """Build the Kalman model of all lineages, for labels (N,) in the order of the clouds."""
        gaps, gap_index = distinct_gaps(clouds.positions, self.dynamics)
        covs = np.array(covs, float, order="C")
        summary = summarise(
            labels, clouds.starts, clouds.y, covs, gap_index, self.n_states, self.per_lineage
        )
        over = over_gaps(
            np, self.dynamics, parameters.transition, parameters.drift, gaps, self.n_states
        )
        transitions, drifts, velocity_cov, mu = (
            np.array(array, float, order="C")
            for array in (*over, parameters.velocity_cov, parameters.mu)
        )
        motion = MotionModel(transitions, drifts, gap_index, velocity_cov)
        model = stacked_model(summary, motion, mu, float(parameters.kappa))
        return StackedLineages(summary, model._replace(size_tag=self.tag), motion)

    def draw_points(
        self,
        clouds: PointClouds,
        labels: Array,
        covs: Array,
        parameters: BirthDeathParameters,
        rng: np.random.Generator,
        first: int = 0,
    ) -> Array:
        """Draw replicates (N - first, d) of the points from `first` on.

        The means come from their posterior given the clouds, where NaN says nothing.
        """
        summary, model, _ = self.stack_lineages(clouds, labels, covs, parameters)
        means = draw_path(model, summary.estimates, rng).signal
        associations = self.associations(labels, clouds.starts)
        rows = node_of_points(summary.nodes, associations, clouds)[first:]
        normals = rng.standard_normal((len(rows), self.size, 1))
        return means[rows] + (np.linalg.cholesky(summary.covs)[rows] @ normals)[..., 0]

    def draw_prior_covs(self, base: NIWPrior, n_times: int, rng: np.random.Generator) -> Array:
        """Draw a covariance from the base measure for each column, as (n_times, C, d, d)."""
        covs = draw_clusters(base, n_times * self.max_clusters, rng)[1]
        return covs.reshape(n_times, self.max_clusters, self.size, self.size)

    def keep_covs(self, covs: Array, associations: Associations) -> Array:
        """Give each node its lineage's first covariance, if they are kept for life."""
        if self.per_lineage:
            lineage, t, c = list_nodes(associations).T
            first = np.searchsorted(lineage, lineage)
            covs[t, c] = covs[t[first], c[first]]
        return covs


def node_rows(nodes: Array, shape: tuple[int, ...]) -> Array:
    """The row in `nodes` (m, 3) of each time and column, as a table of the `shape` (T, C)."""
    rows = np.zeros(shape, np.int64)
    rows[nodes[:, 1], nodes[:, 2]] = np.arange(len(nodes))
    return rows


def node_of_points(nodes: Array, associations: Associations, clouds: PointClouds) -> Array:
    """The row in `nodes` (m, 3) of each point's node, as (N,)."""
    return node_rows(nodes, associations.count.shape)[clouds.time_of, associations.column]


def lineage_limit_message(name: str, capacity: int) -> str:
    """The text of the `ClusterLimitWarning` for the named `BirthDeathMixture`."""
    return (
        f"The BirthDeathMixture {name!r} reached max_clusters={capacity} at one of its times, so "
        "its posterior is cut off there. If you expect so many groups, raise `max_clusters`. If "
        "not, its clusters are too fine: each small clump becomes a lineage when the same units "
        "return at every time. Then fix the groups' sds, with "
        "`base=dp.NormalInverseWishart(nu=500, scale=500 * sds**2)`."
    )
