"""`ParticleFilter`: tracking a state under mixture noise or switching."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_dpssm._compat import as_trace
from pymc_dpssm._types import Array, Like
from pymc_dpssm.distributions.linear.checked_spec import check_system
from pymc_dpssm.distributions.mixture.rvs import ClusterLimitWarning, limit_message
from pymc_dpssm.distributions.switching.state_space import per_regime
from pymc_dpssm.kernels.density.posterior_density import random_density
from pymc_dpssm.kernels.dirichlet.niw import NIWPrior
from pymc_dpssm.kernels.numerics.inplace_resampling import IMPOSSIBLE, NEEDS_ROOM
from pymc_dpssm.kernels.particle.estimates import ParticleEstimates
from pymc_dpssm.kernels.particle.filter import ParticleFilterResults, filter_rows, smooth_latest
from pymc_dpssm.kernels.particle.particles import FilterSettings, MixturePriors
from pymc_dpssm.kernels.switching.markov_chain import RegimeChain, new_chain, no_chain
from pymc_dpssm.online.base.checks import require_numbers
from pymc_dpssm.online.base.density_output import read_points, summarise_density
from pymc_dpssm.online.base.opening import check_opening
from pymc_dpssm.online.base.protocol import (
    Estimate,
    OnlineFilter,
    Rows,
    column_names,
    dataset,
    read_inputs,
    read_rows,
)
from pymc_dpssm.online.particle import storage as store
from pymc_dpssm.online.particle.model import model_arrays
from pymc_dpssm.online.particle.schedule import check_rows, follow_dates
from pymc_dpssm.specs.data.memory import require_memory
from pymc_dpssm.specs.data.observed import read_observed
from pymc_dpssm.specs.data.parameters import one_of, whole_number
from pymc_dpssm.specs.data.time_index import RowLayout
from pymc_dpssm.specs.linear.noises import NoiseLike
from pymc_dpssm.specs.linear.systems import System
from pymc_dpssm.specs.switching.transitions import read_initial, read_transition_matrix

_PERIOD, _OVERLAP = 24, 8  # of the clusters' redraws, unless the lag is longer


class ParticleFilter(OnlineFilter):
    """Track a state online under mixture noise or switching (Caron et al. 2008, section V).

    Each particle holds one Kalman filter, and one urn per `DPMixture`. Time and memory per
    observation do not grow, except with the number of clusters. With Gaussian noise and one regime
    this is the Kalman filter. Every parameter must be a number, but `alpha=None` is learned.

    Cluster values are redrawn every 24 observations, or every `lag` if that is more, from the noise
    seen so far. This is exact at first. After that it approximates: older noises enter as one draw
    that is never revised. On a 3,000-point walk with jumps, predictions end within 0.004 nats per
    point of those under the true noise law. The learned distribution function is within 0.05 of
    the batch posterior's, or 0.15 where the jumps are no larger than the observation noise.

    Parameters
    ----------
    system : LinearSystem, a component, a sum of them, or a list of these with one per regime
    obs_noise : noise
        As in `StateSpace`, or as in `SwitchingStateSpace` if `P` is given.
    particles : int, default 1000
    lag : int, default 0
        `run` reports each time given this many later observations.
    random_seed : int or Generator, optional
    P, initial : array_like, optional
        The regimes' law, as in `MarkovChain`, but constant in time.
    proposal : {"likelihood", "prior"}, default "likelihood"
        Whether labels are chosen among all by their likelihood, or drawn from the urn as in the
        paper, which needs far more particles.
    learn_clusters : bool, default True
        False keeps each cluster as first drawn, as in the paper. That approximates nothing, but the
        particles come to share a few poor values.
    like : array_like, optional
        Typical data, (T,) or (T, p), to scale default priors to as `StateSpace` does. Without it
        they are scaled to the noises whose sizes are given, and the default initial state is
        centred on zero with an sd of 1e7 typical steps. Data farther out need `like` or an
        `initial_mean`.

    Attributes
    ----------
    log_evidence : float
    steps : int

    See Also
    --------
    StateSpace, SwitchingStateSpace : The same models, fitted to a whole series by `pm.sample()`.
    GridFilter : Learn a model's parameters online.
    plot_run : Plot the result of `run`.

    References
    ----------
    Caron, F., Davy, M., Doucet, A., Duflos, E. and Vanheeghe, P. (2008). Bayesian inference for
    linear dynamic models with Dirichlet process mixtures. IEEE Transactions on Signal Processing
    56(1), 71-84.

    Fearnhead, P. and Clifford, P. (2003). On-line inference for hidden Markov models via particle
    filters. Journal of the Royal Statistical Society, Series B 65(4), 887-899.

    Examples
    --------
    >>> y = np.repeat([0.0, 8.0], 30) + np.random.default_rng(0).normal(size=60)
    >>> level = dp.Level(dp.DPMixture("shocks", p_active=0.02))
    >>> tracker = dp.ParticleFilter(level, dp.Gaussian(1.0), lag=5, random_seed=1)
    >>> int(tracker.run(y).shocks_jump_probability.idxmax())
    30
    >>> surprise = -tracker.update(8.3).log_density
    """

    _kind = "ParticleFilter"

    def __init__(
        self,
        system: System | Sequence[System],
        obs_noise: NoiseLike | Sequence[NoiseLike],
        particles: int = 1000,
        lag: int = 0,
        random_seed: Any = None,
        *,
        P: Like = None,
        initial: Like = None,
        proposal: str = "likelihood",
        learn_clusters: bool = True,
        like: Any = None,
    ) -> None:
        particles, lag = whole_number(particles, "particles"), whole_number(lag, "lag", 0)
        one_of(proposal, "proposal", ("likelihood", "prior"))
        systems, noises, chain_prior = _read_regimes(system, obs_noise, P, initial)
        require_numbers(self._kind, systems, noises, chain_prior)
        typical = None if like is None else read_observed(like, "like").values
        fields, parameters, mixtures, alphas = model_arrays(systems, noises, typical)
        n = len(parameters.initial_mean)
        what = f"{particles:,} `particles` of {n} states at `lag` {lag}"
        require_memory(what, "Use fewer.", particles, 6 * (n + 1) ** 2 + lag)
        chain = no_chain()
        if len(systems) > 1:
            chain = new_chain(chain_prior[0].typical, chain_prior[1].typical, *fields["switching"])
        learns = bool(learn_clusters and not mixtures.finite.all())
        fields |= {
            "particles": particles,
            "lag": lag,
            "period": max(_PERIOD, lag) * learns,
            "overlap": max(_OVERLAP, lag) * learns,
            "from_prior": proposal == "prior",
            "room": store.FIRST_ROOM,
            "columns": column_names(like),
            "input_columns": None,
            "dates": None,
            "warned": False,
        }
        arrays = store.stored("model", parameters) | store.stored("sources", mixtures)
        arrays |= {"y": np.zeros((0, fields["series"])), "inputs": np.zeros((0, fields["inputs"]))}
        self._begin(fields, arrays | store.stored("chain", chain), random_seed)
        alpha = np.tile(alphas, (particles, 1))
        for m in np.flatnonzero(mixtures.alpha_prior[:, 0]):
            shape, rate = mixtures.alpha_prior[m]
            alpha[:, m] = self._rng.gamma(shape, 1 / rate, particles)
        history_length = max(fields["period"] + fields["overlap"], lag + 1)
        sizes = len(parameters.initial_mean), mixtures.mu.shape[1], len(systems), history_length
        self._arrays |= store.new_particles(alpha, *sizes, bool(mixtures.persistence.any()))

    def _kernel_arguments(
        self, origin: int
    ) -> tuple[RegimeChain, MixturePriors, Any, FilterSettings]:
        """What the kernels take besides the model, whose first row is the time `origin`."""
        fields, arrays = self._fields, self._arrays
        settings = FilterSettings(origin, *(fields[key] for key in FilterSettings._fields[1:]))
        # A checkpoint of format 1 has no persistence.
        arrays.setdefault("sources.persistence", np.zeros(len(fields["mixtures"])))
        priors = (
            store.restored("chain", RegimeChain, arrays),
            store.restored("sources", MixturePriors, arrays),
        )
        return *priors, store.particles_of(arrays), settings

    def _new_estimates(self, rows: int) -> ParticleEstimates:
        dimensions, n_mixtures = store.dimensions_of(self._fields), len(self._fields["mixtures"])
        return store.new_estimates(rows, dimensions.states, n_mixtures, dimensions.regimes)

    def _named(self, estimates: ParticleEstimates, prefix: str = "") -> Rows:
        """The estimates, normalised by their weights, under the names that results use."""
        n, total = (
            len(self._fields["states"]),
            np.where(estimates.weight > 0, estimates.weight, np.nan),
        )
        rows = {
            "state_mean": estimates.mean[:, :n] + 0 * total[:, None],
            "state_cov": estimates.cov[:, :n, :n] / total[:, None, None],
        }
        for m, name in enumerate(self._fields["mixtures"]):
            rows[f"{name}_jump_probability"] = estimates.active[:, m] / total
        if estimates.regimes.shape[1] > 1:
            rows["regime_probability"] = estimates.regimes / total[:, None]
        return {prefix + key: values for key, values in rows.items()}

    def _advance(self, *columns: Array) -> Rows | int:
        """Filter new rows of y and inputs; return results, or the first impossible row's index."""
        fields, arrays, start = self._fields, self._arrays, len(self._arrays["y"])
        y, inputs = (
            np.concatenate([arrays[k], new_rows])
            for k, new_rows in zip(("y", "inputs"), columns, strict=True)
        )
        origin, rows, row = self.steps - start, len(y), start
        model = store.model_over(fields, arrays, origin, inputs)
        counts = np.zeros((rows, len(fields["mixtures"])))
        out = ParticleFilterResults(
            np.zeros(rows), np.zeros(rows), counts, *map(self._new_estimates, (rows, rows))
        )
        while row < rows:
            row, status = filter_rows(
                model, y, row, *self._kernel_arguments(origin), self._rng, out
            )
            if status == IMPOSSIBLE:
                return row - start
            if status == NEEDS_ROOM:
                fields["room"] = store.double_room(arrays, fields["room"])
        history_length = arrays["swarm.history"].shape[1]
        arrays["y"], arrays["inputs"] = y[-history_length:].copy(), inputs[-history_length:].copy()
        results = self._named(out.filtered) | (
            self._named(out.lagged, "lagged_") if fields["lag"] else {}
        )
        for m in np.flatnonzero(~arrays["sources.finite"]):
            results[f"{fields['mixtures'][m]}_n_clusters"] = counts[:, m]
        out.log_density[np.isnan(y).all(axis=1)] = np.nan
        results |= {"log_density": out.log_density, "ess": out.ess}
        return {key: values[start:] for key, values in results.items()}

    def _warn_of_limits(self, rows: Rows) -> None:
        limits = zip(self._fields["mixtures"], self._arrays["sources.capacity"], strict=True)
        for name, capacity in limits if not self._fields["warned"] else ():
            if capacity < self.steps and np.max(rows.get(f"{name}_n_clusters", 0)) > capacity - 0.5:
                self._fields["warned"] = True
                warnings.warn(limit_message(name, capacity), ClusterLimitWarning, stacklevel=3)

    def _with_inputs(self, y: Array, inputs: Any, layout: RowLayout | None) -> tuple[Array, Array]:
        """The observations (T, p) and the inputs (T, k) of a call, checked against the model."""
        fields, in_state = self._fields, bool(self._arrays["model.control"].any())
        check_rows(fields, y, "y" if layout is None else "ys")
        return y, read_inputs(
            inputs, fields["inputs"], fields["input_columns"], y, layout, in_state
        )

    def update(self, y: Any, inputs: Any = None) -> Estimate:
        """Take in one observation. If it is refused, the filter stays exactly as it was.

        Parameters
        ----------
        y : float or array_like
            (p,). NaN or None is a missing value.
        inputs : float or array_like, optional
            (k,).

        Returns
        -------
        dict
            Whose keys are attributes too. It holds what `run` would give for this time. With a
            lag, the same names after `lagged_` hold the final estimates for the time `lag`
            earlier, or NaN if there is none.
        """
        values = read_rows(y, "y", self._fields["series"], self._fields["columns"], False)
        rows = self._take(self._with_inputs(values, inputs, None), "y")
        self._fields["dates"] = None
        self._note_columns("columns", y, False)
        self._note_columns("input_columns", inputs, False)
        self._warn_of_limits(rows)
        check_opening(self._fields, values)
        return Estimate({key: values[0] for key, values in rows.items()})

    def run(self, ys: Any, inputs: Any = None, *, progressbar: bool | None = None) -> xr.Dataset:
        """Take in many observations. If any is refused, none is taken.

        Parameters
        ----------
        ys : array_like, table or xarray
            (T,) or (T, p). Dates are put on their calendar, and go on from those of the last `run`.
        inputs : array_like, optional
            (T, k), or (T,) for one input.
        progressbar : bool, optional
            By default only long runs show one.

        Returns
        -------
        Dataset
            Over time, which is the calendar of `ys` or else counts all observations:

            - `state_mean` (state_dim), `state_cov` (state_dim, state_dim2), each mixture's
              `{name}_jump_probability`, and `regime_probability` (regime). They use the data up to
              `lag` times later, as far as there are any. With a lag, the same names after
              `filtered_` use no later data.
            - `log_density`: of the observation given the earlier ones; NaN if it is missing. A
              very low one marks an anomaly.
            - `ess`, the weights' effective sample size, and each `DPMixture`'s mean
              `{name}_n_clusters`.
        """
        fields = self._fields
        y = read_rows(ys, "ys", fields["series"], fields["columns"], True)
        layout, dates = self._lay_out(ys, len(y))
        y, time = layout.placed(y), layout.index
        with self._all_or_nothing():
            follow_dates(fields, self._arrays, layout, ~np.isnan(y).all(axis=1))
            rows = self._take_many(self._with_inputs(y, inputs, layout), progressbar)
            if fields["lag"]:
                rows = self._aligned(rows)
        fields["dates"] = dates
        self._note_columns("columns", ys, True)
        self._note_columns("input_columns", inputs, True)
        self._warn_of_limits(rows)
        check_opening(self._fields, y)
        dims = {"state_mean": ("state_dim",), "state_cov": ("state_dim", "state_dim2")}
        dims["regime_probability"] = ("regime",)
        coords: dict[str, Any] = {dim: list(fields["states"]) for dim in dims["state_cov"]}
        if "regime_probability" in rows:
            coords["regime"] = np.arange(rows["regime_probability"].shape[1])
        return dataset(
            rows, dims | {f"filtered_{key}": names for key, names in dims.items()}, coords, time
        )

    def _aligned(self, rows: Rows) -> Rows:
        """Put each lagged estimate at its own time, and smooth the last times as far as can be."""
        lag, y = self._fields["lag"], self._arrays["y"]
        latest, origin = self._new_estimates(min(lag, self.steps)), self.steps - len(y)
        chain, mixtures, particles, settings = self._kernel_arguments(origin)
        particles = particles._replace(
            beliefs=particles.beliefs._make(array.copy() for array in particles.beliefs)
        )
        model = store.model_over(self._fields, self._arrays, origin, self._arrays["inputs"])
        smooth_latest(model, y, chain, mixtures, particles, settings, latest)
        for key, smoothed in self._named(latest).items():
            rows[f"filtered_{key}"] = rows[key]
            rows[key] = np.concatenate([rows.pop(f"lagged_{key}"), smoothed])[-len(rows[key]) :]
        return rows

    def _require_data(self, method: str) -> None:
        if not self.steps:
            raise ValueError(f"`{method}` needs at least one observation; call `update` or `run`.")

    def noise_density(
        self, noise: str, x: Any, *, prob: float = 0.9, draws: int = 400, random_seed: Any = None
    ) -> xr.DataArray:
        """The density that a `DPMixture` has learned, given that it is on.

        Parameters
        ----------
        noise : str
            The mixture's name.
        x, prob, draws, random_seed
            As in `SequentialMixture.density`.

        Returns
        -------
        DataArray
            (x,), the mean over the draws, with the band as its coordinates `lower` and `upper`.
        """
        _, mixtures, particles, settings = self._kernel_arguments(0)
        names = {
            name: m for m, name in enumerate(self._fields["mixtures"]) if not mixtures.finite[m]
        }
        if (m := names.get(getattr(noise, "name", noise))) is None:
            raise ValueError(f"`noise` must name a DPMixture, among {list(names)}, got {noise!r}.")
        d, rng, densities = mixtures.size[m], self._side_rng(random_seed), []
        base = NIWPrior(
            mixtures.mu[m, :d], mixtures.kappa[m], mixtures.nu[m], mixtures.scale[m, :d, :d].copy()
        )
        points = read_points(x, d)
        for i in self._draw_places(
            particles.beliefs.log_weights, whole_number(draws, "draws"), rng
        ):
            slots = (i * len(mixtures.size) + m) * settings.room + np.arange(particles.used[i, m])
            clusters = (
                particles.counts[slots],
                particles.means[slots, :d],
                particles.covs[slots, :d, :d],
            )
            urn = particles.alpha[i, m], mixtures.discount[m]
            densities.append(random_density(points, *clusters, *urn, base, rng))
        return summarise_density(np.mean(densities, axis=0), np.array(densities), points, prob)

    def to_idata(self, draws: int = 1000, *, random_seed: Any = None) -> Any:
        """Equally weighted draws of the present, as one chain for ArviZ.

        They repeat particles, so their effective number is at most the latest `ess`.

        Parameters
        ----------
        draws : int, default 1000
        random_seed : int or Generator, optional

        Returns
        -------
        InferenceData or DataTree
            Its posterior has `state`, `regime` if there are several, and each `DPMixture`'s
            `{name}_n_clusters` and `{name}_alpha`.
        """
        self._require_data("to_idata")
        (_, mixtures, particles, _), rng = self._kernel_arguments(0), self._side_rng(random_seed)
        gaussians, states = particles.beliefs, list(self._fields["states"])
        chosen = self._draw_places(gaussians.log_weights, whole_number(draws, "draws"), rng)
        variances, axes = np.linalg.eigh(gaussians.covs[chosen])
        is_wide = np.arange(axes.shape[1]) < gaussians.ranks[chosen]
        roots = [
            axes * np.sqrt(np.maximum(variances, 0))[:, None],
            gaussians.wides[chosen].swapaxes(1, 2) * is_wide[:, None],
        ]
        state = gaussians.means[chosen] + sum(
            np.einsum("dij,dj->di", root, rng.standard_normal(variances.shape)) for root in roots
        )
        values = {"state": state[:, : len(states)]}
        if store.dimensions_of(self._fields).regimes > 1:
            values["regime"] = gaussians.regimes[chosen]
        for m in np.flatnonzero(~mixtures.finite):
            name = self._fields["mixtures"][m]
            values |= {
                f"{name}_n_clusters": particles.used[chosen, m],
                f"{name}_alpha": particles.alpha[chosen, m],
            }
        dims = "chain", "draw", "state_dim"
        variables = {key: (dims[: array.ndim + 1], array[None]) for key, array in values.items()}
        return as_trace(
            xr.Dataset(variables, {"chain": [0], "draw": range(draws), "state_dim": states})
        )


def _read_regimes(
    system: Any, obs_noise: Any, P: Like, initial: Like
) -> tuple[list[System], list[Any], list[Any]]:
    """One system and one noise per regime, and `P` and `initial` if the model switches."""
    if P is None:
        if isinstance(system, list | tuple) or initial is not None:
            raise ValueError("`P` is missing, but a list of systems, or `initial`, needs it.")
        check_system(system, "system")
        return [system], [obs_noise], []
    transition_matrix = read_transition_matrix(P)
    if transition_matrix.ndim == 3:
        raise ValueError(
            f"`P` has shape {transition_matrix.shape}, so it varies in time, but ParticleFilter "
            "needs one matrix, (m, m). Use a MarkovChain, and one_step_ahead for its predictions."
        )
    systems, noises = per_regime({"`P` has": transition_matrix.shape[0]}, system, obs_noise)
    return systems, noises, [transition_matrix, read_initial(initial, transition_matrix)]
