"""`SequentialMixture`: a density, learned one point at a time."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_dpssm._compat import as_trace
from pymc_dpssm._types import Array, Like
from pymc_dpssm.kernels.density.posterior_density import (
    base_density,
    predictive_densities,
    random_density,
)
from pymc_dpssm.kernels.density.smc import (
    OPTIMAL,
    SMC,
    SQMC,
    Partitions,
    PitmanYorPrior,
    SMCResults,
    filter_partitions,
    trace_ancestry,
)
from pymc_dpssm.kernels.dirichlet.niw import NIWPrior, draw_clusters
from pymc_dpssm.kernels.dirichlet.niw_table import NIWTable
from pymc_dpssm.kernels.numerics.inplace_resampling import IMPOSSIBLE, NEEDS_ROOM
from pymc_dpssm.online.base.checkpoint import restored, stored
from pymc_dpssm.online.base.checks import require_numbers
from pymc_dpssm.online.base.density_output import read_points, summarise_density
from pymc_dpssm.online.base.opening import check_opening, opening_fields
from pymc_dpssm.online.base.protocol import (
    Estimate,
    OnlineFilter,
    Rows,
    column_names,
    dataset,
    read_rows,
)
from pymc_dpssm.online.particle import storage as store
from pymc_dpssm.specs.data.memory import require_memory
from pymc_dpssm.specs.data.parameters import one_of, positive, typical_value, whole_number
from pymc_dpssm.specs.linear import defaults
from pymc_dpssm.specs.linear.default_scales import cluster_scales
from pymc_dpssm.specs.linear.noises import DPMixture, NormalInverseWishart

_METHODS = {"smc": SMC, "sqmc": SQMC, "optimal": OPTIMAL}
_BLOCK = 2_000_000  # densities held at once

# The checkpoint's key for each array of `Partitions`.
_KEYS = {
    "n_clusters": "swarm.used",
    "log_weights": "swarm.log_weights",
    "log_joints": "swarm.log_joints",
    "n_points": "swarm.seated",
}


def diversity_curve(allocations: Array, weights: Array) -> xr.DataArray:
    """For allocations (particles, T), the share of variance in the first principal components."""
    centred = np.sqrt(weights)[:, None] * (allocations - weights @ allocations)
    variances = np.linalg.svd(centred, compute_uv=False) ** 2
    total = variances.sum()
    shares = variances.cumsum() / total if total > 1e-20 else np.ones(len(variances))
    return xr.DataArray(shares, {"components": np.arange(1, len(shares) + 1)}, name="diversity")


class SequentialMixture(OnlineFilter):
    """Estimate a density online, as a Dirichlet-process or Pitman-Yor mixture of Gaussians.

    The clusters' parameters are integrated out, so a particle is a partition of the points. Every
    method estimates the evidence without bias. A point is never moved once it has been seated, so
    shuffle sorted data first. `DPMixtureDensity` is the same model in batch.

    Parameters
    ----------
    alpha : float
        The concentration.
    base : NormalInverseWishart
        The law of a cluster, in d dimensions. It needs a `scale`, unless `like` is given. If all
        its parameters are scalars, d is that of the first observation.
    particles : int, default 1000
    method : {"sqmc", "smc", "optimal"}, default "sqmc"
        How the next particles are picked among all extensions of the present ones: by a shifted
        grid (Arbel and Salomond 2016), by independent draws, or without duplicates (Fearnhead and
        Clifford 2003).
    random_seed : int or Generator, optional
    discount : float, default 0
        In [0, 1). Above zero it gives a Pitman-Yor process.
    keep_allocations : bool, default False
        Whether to remember each point's cluster, for `allocations` and `diversity`. That takes 8
        bytes per particle and point.
    like : array_like, optional
        (T,) or (T, d). Typical data, to scale a default `base` to as `DPMixtureDensity` does.

    Attributes
    ----------
    log_evidence : float
        The estimate of log p(all data so far).
    steps : int
        The number of points so far.

    See Also
    --------
    DPMixtureDensity : The same model, sampled in batch.
    NormalInverseWishart : The base measure.
    plot_density, plot_diversity, plot_run : Plot its results.

    References
    ----------
    Arbel, J. and Salomond, J.-B. (2016). Sequential quasi Monte Carlo for Dirichlet process mixture
    models. NIPS, Barcelona. HAL hal-01405568.

    Fearnhead, P. (2004). Particle filters for mixture models with an unknown number of components.
    Statistics and Computing 14(1), 11-21.

    Fearnhead, P. and Clifford, P. (2003). On-line inference for hidden Markov models via particle
    filters. Journal of the Royal Statistical Society B 65(4), 887-899.

    Examples
    --------
    >>> base = dp.NormalInverseWishart(mu=0, kappa=0.05, nu=3, scale=1)
    >>> mixture = dp.SequentialMixture(1.0, base, random_seed=1)
    >>> history = mixture.run(np.random.default_rng(0).normal(np.tile([-4, 4], 50)))
    >>> density = mixture.density(np.linspace(-8, 8, 50))
    """

    _kind = "SequentialMixture"

    def __init__(
        self,
        alpha: Like,
        base: NormalInverseWishart | None,
        particles: int = 1000,
        method: str = "sqmc",
        random_seed: Any = None,
        *,
        discount: Like = 0.0,
        keep_allocations: bool = False,
        like: Any = None,
    ) -> None:
        particles, concentration = whole_number(particles, "particles"), positive(alpha, "alpha")
        one_of(method, "method", _METHODS)
        noise = DPMixture("mixture", alpha, base, discount=discount)
        require_numbers(self._kind, noise)
        base = noise.base if base else None
        opening: dict[str, Any] = {}
        if like is not None:
            typical = read_rows(like, "like", noise.size, None, True)
            if not (base and base.scale):
                words = "base measure", "`base` with a `mu` and a `scale`"
                scales = cluster_scales(*words, typical, base)
                opening = opening_fields(scales, "Pass such data as `like`")
            base = defaults.density_base(base, typical)
        if base is None or base.scale is None:
            raise ValueError(
                "`base` needs a `scale` and a `mu` in the data's units. Or else pass base=None, "
                "and some typical data as `like`."
            )
        fields = {
            "particles": particles,
            "method": method,
            "alpha": float(concentration.typical),
            "discount": float(noise.discount.typical),
            "kappa": float(base.kappa.typical) if base.kappa else defaults.DENSITY_KAPPA,
            "nu": float(base.nu.typical) if base.nu else None,
            "size": base.size,
            "keep_allocations": bool(keep_allocations),
            "room": store.FIRST_ROOM,
            "columns": column_names(like),
        }
        require_memory(f"{particles:,} `particles`", "Use fewer.", particles, 8, store.FIRST_ROOM)
        log_weights = np.full(particles, -np.log(particles))
        if method == "optimal":
            log_weights = np.where(np.arange(particles) == 0, 0.0, -np.inf)
        arrays = {
            "mu": typical_value(base.mu.tensor).copy(),
            "scale": typical_value(base.scale.tensor).copy(),
            _KEYS["n_clusters"]: np.zeros(particles, np.int64),
            _KEYS["log_weights"]: log_weights,
            _KEYS["log_joints"]: np.zeros(particles),
            _KEYS["n_points"]: np.zeros(1),
            "ancestry": np.zeros((2, 0, particles), np.int32),
        }
        self._begin(fields | opening, arrays, random_seed)

    def _base(self, d: int) -> NIWPrior:
        """The base measure for points of size d."""
        nu, scale = self._fields["nu"] or d + defaults.DENSITY_FREEDOM, self._arrays["scale"]
        if nu <= d - 1:
            raise ValueError(f"`nu` must be above {d - 1} for points of size {d}, got {nu:g}.")
        full = scale.copy() if scale.ndim == 2 else scale * np.eye(d)
        return NIWPrior(self._arrays["mu"] * np.ones(d), self._fields["kappa"], float(nu), full)

    def _partitions(self, d: int) -> Partitions:
        """The particles, as a view of the filter's arrays.

        Until the first point sets the size d, each call starts a new table.
        """
        arrays = self._arrays
        if not arrays[_KEYS["n_points"]][0]:
            count = self._fields["particles"] * self._fields["room"]
            arrays |= stored("table", store.empty_table(count, d))
        table = restored("table", NIWTable, arrays)
        return Partitions(table, **{field: arrays[key] for field, key in _KEYS.items()})

    def _advance(self, *columns: Array) -> Rows | int:
        (points,), fields, arrays = columns, self._fields, self._arrays
        (n_times, d), slots = points.shape, np.arange(fields["particles"], dtype=np.int32)
        prior = PitmanYorPrior(fields["alpha"], fields["discount"], self._base(d))
        keeps_allocations = fields["keep_allocations"]
        ancestry = np.full((2, n_times * keeps_allocations, len(slots)), -1, np.int32)
        ancestry[0] = slots
        results, row = np.zeros((4, n_times)), 0
        while row < n_times:
            out, particles = SMCResults(*results[:, row:], *ancestry[:, row:]), self._partitions(d)
            n_done, status = filter_partitions(
                particles, prior, _METHODS[fields["method"]], points[row:], self._rng, out
            )
            row += n_done
            if status == IMPOSSIBLE:
                return row
            if status == NEEDS_ROOM:
                fields["room"] = store.double_room(arrays, fields["room"])
        if arrays[_KEYS["n_points"]][0]:
            fields["size"] = d
        if keeps_allocations:
            self._append_ancestry(ancestry)
        results[np.ix_([0, 3], np.isnan(points).all(axis=1))] = np.nan
        return dict(zip(("log_density", "ess", "n_clusters", "novelty"), results, strict=True))

    def _append_ancestry(self, ancestry: Array) -> None:
        """Append parents and labels (2, T, N) to a buffer that doubles, at a constant mean cost."""
        buffer, stop = self._arrays["ancestry"], self.steps + ancestry.shape[1]
        if stop > buffer.shape[1]:
            buffer = self._arrays["ancestry"] = np.pad(buffer, ((0, 0), (0, stop), (0, 0)))
        buffer[:, self.steps : stop] = ancestry

    def update(self, y: Any) -> Estimate:
        """Take in one point. If it is refused, the mixture stays exactly as it was.

        Parameters
        ----------
        y : float or array_like
            (d,). NaN or None is a missing coordinate.

        Returns
        -------
        dict
            Whose keys are attributes too. It holds what `run` would give for this point.
        """
        point = read_rows(y, "y", self._fields["size"], self._fields["columns"], False)
        rows = self._take((point,), "y")
        self._note_columns("columns", y, False)
        check_opening(self._fields, point)
        return Estimate({key: values[0] for key, values in rows.items()})

    def run(self, ys: Any, *, progressbar: bool | None = None) -> xr.Dataset:
        """Take in many points. If any is refused, none is taken.

        Parameters
        ----------
        ys : array_like, pandas or xarray
            (T,) or (T, d).
        progressbar : bool, optional
            By default only long runs show one.

        Returns
        -------
        Dataset
            Over time, which is the index of `ys` or else counts all points: `log_density`, of the
            point given the earlier ones; `novelty`, the probability that it opened a cluster; the
            mean `n_clusters`; and `ess`. The first two are NaN for a missing point.
        """
        points = read_rows(ys, "ys", self._fields["size"], self._fields["columns"], True)
        time = self._time(ys, len(points))
        with self._all_or_nothing():
            rows = self._take_many((points,), progressbar)
        self._note_columns("columns", ys, True)
        check_opening(self._fields, points)
        return dataset(rows, {}, {}, time)

    @property
    def _weights(self) -> Array:
        return np.exp(self._arrays[_KEYS["log_weights"]])

    def _clusters(self, particles: Partitions, base: NIWPrior, entries: Array) -> tuple[Array, ...]:
        """The counts of some clusters, and their posteriors' four parameters."""
        table, eye = particles.table, np.eye(len(base.mu))
        counts, lowers = table.seen[entries, 0], np.tril(table.lower[entries], -1) + eye
        scales = lowers * table.pivots[entries, None, :] @ lowers.swapaxes(1, 2)
        return counts, table.mu[entries], base.kappa + counts, base.nu + counts, scales

    def density(
        self, x: Any, *, prob: float = 0.9, draws: int = 400, random_seed: Any = None
    ) -> xr.DataArray:
        """The density of the next point, which is the posterior mean density, and a band.

        Parameters
        ----------
        x : array_like
            Where to evaluate it: (m,) if d = 1, or (m, d).
        prob : float, default 0.9
            The mass in the band, at each point by itself.
        draws : int, default 400
            Of the whole density, for the band; they are made as in `noise_density`.
        random_seed : int or Generator, optional

        Returns
        -------
        DataArray
            (x,), with the band as its coordinates `lower` and `upper`.
        """
        fields, rng = self._fields, self._side_rng(random_seed)
        if column_names(x):
            x = read_rows(x, "x", fields["size"], fields["columns"], True)
        points = read_points(x, fields["size"] or (np.shape(x)[1] if np.ndim(x) == 2 else 1))
        base, particles = self._base(points.shape[1]), self._partitions(points.shape[1])
        alpha, discount = fields["alpha"], fields["discount"]
        max_clusters, weights = fields["room"], self._weights
        occupied = np.flatnonzero(
            (np.arange(max_clusters) < particles.n_clusters[:, None]) & (weights[:, None] > 0)
        )
        mean = weights @ (alpha + discount * particles.n_clusters) * base_density(points, base)
        for entries in np.array_split(occupied, occupied.size * points.size // _BLOCK + 1):
            counts, *posteriors = self._clusters(particles, base, entries)
            mean += (
                weights[entries // max_clusters]
                * (counts - discount)
                @ predictive_densities(points, *posteriors)
            )

        densities = []
        for i in self._draw_places(particles.log_weights, whole_number(draws, "draws"), rng):
            counts, *posteriors = self._clusters(
                particles, base, i * max_clusters + np.arange(particles.n_clusters[i])
            )
            drawn = [
                draw_clusters(NIWPrior(*posterior), 1, rng)
                for posterior in zip(*posteriors, strict=True)
            ]
            means, covs = map(np.concatenate, zip(draw_clusters(base, 0, rng), *drawn, strict=True))
            densities.append(
                random_density(points, counts, means, covs, alpha, discount, base, rng)
            )
        return summarise_density(
            mean / (alpha + particles.n_points[0]), np.array(densities), points, prob
        )

    def n_clusters(self) -> xr.DataArray:
        """The posterior probability of each number of clusters, over the dimension `clusters`."""
        alive = self._weights > 0
        shares = np.bincount(self._arrays[_KEYS["n_clusters"]][alive], self._weights[alive])
        return xr.DataArray(shares, {"clusters": np.arange(len(shares))}, name="probability")

    def _label_paths(self, slots: Array) -> Array:
        """Every point's label (particles, T) in the particles at `slots`."""
        if not self._fields["keep_allocations"]:
            raise ValueError(
                "Allocations were not kept. Make the mixture with keep_allocations=True."
            )
        parents, labels = self._arrays["ancestry"][:, : self.steps]
        return trace_ancestry(parents, labels, slots)

    def allocations(self) -> xr.DataArray:
        """Each point's cluster in each particle. This needs `keep_allocations=True`.

        Returns
        -------
        DataArray
            (particle, time), with the coordinate `weight`. `time` counts the points. Clusters are
            numbered as they opened, and a missing point has -1.
        """
        slots = np.flatnonzero(self._weights > 0)
        coords = {"weight": ("particle", self._weights[slots]), "time": np.arange(self.steps)}
        return xr.DataArray(self._label_paths(slots), coords, ("particle", "time"), "allocations")

    def diversity(self) -> xr.DataArray:
        """How much the particles differ, by a principal component analysis of their allocations.

        This is the curve of Arbel and Salomond (2016). It needs `keep_allocations=True`.

        Returns
        -------
        DataArray
            (components,): the share of the allocations' variance in that many principal components.
            The lower it runs, the more the particles differ.
        """
        allocations = self.allocations()
        return diversity_curve(allocations.values, allocations["weight"].values)

    def to_idata(self, draws: int = 1000, *, random_seed: Any = None) -> Any:
        """Equally weighted draws of the particles, as one chain for ArviZ.

        Parameters
        ----------
        draws : int, default 1000
        random_seed : int or Generator, optional

        Returns
        -------
        InferenceData or DataTree
            Its posterior has `n_clusters`, and `labels` (time) if allocations are kept.
        """
        log_weights, rng = self._arrays[_KEYS["log_weights"]], self._side_rng(random_seed)
        slots = self._draw_places(log_weights, whole_number(draws, "draws"), rng)
        values: dict[str, Any] = {
            "n_clusters": (("chain", "draw"), self._arrays[_KEYS["n_clusters"]][None, slots])
        }
        if self._fields["keep_allocations"]:
            values["labels"] = ("chain", "draw", "time"), self._label_paths(slots)[None]
        return as_trace(xr.Dataset(values, {"chain": [0], "draw": range(draws)}))
