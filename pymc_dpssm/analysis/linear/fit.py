"""A trace joined to its linear model: what most functions on results start with."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.analysis.base.draws import Draws, find_variable, lookup, model_in_use
from pymc_dpssm.analysis.linear.exact_fit import warn_of_exact_fit, with_variance_floor
from pymc_dpssm.analysis.linear.relabelling import jump_markov_axes, renumbered
from pymc_dpssm.distributions.base.evaluator import named_parameters
from pymc_dpssm.distributions.binding.model_evaluator import (
    ModelAtPoint,
    ModelEvaluator,
    chain_of,
    state_spaces,
)
from pymc_dpssm.distributions.birth_death.evaluator import birth_death_variables
from pymc_dpssm.distributions.linear.meta import StateSpaceMeta
from pymc_dpssm.distributions.linear.rv import JumpMarkovRV
from pymc_dpssm.distributions.mixture.rvs import ClusterLimitWarning, limit_message
from pymc_dpssm.distributions.nonlinear.rv import nonlinear_state_spaces
from pymc_dpssm.kernels.augmented.likelihood import log_likelihood
from pymc_dpssm.kernels.augmented.paths import mean_path
from pymc_dpssm.kernels.kalman.model import KalmanModel, size_tag
from pymc_dpssm.specs.data.parameters import typical_value, whole_number


class LinearFit(Draws):
    """The draws of one linear state-space variable.

    `of_series` and `of_noise` open one, as a `JumpMarkovFit` where the variable needs that.
    """

    meta: StateSpaceMeta

    def __init__(self, idata: Any, variable: Tensor, model: pm.Model, thin: int = 1) -> None:
        self.evaluator = ModelEvaluator(model, variable)
        super().__init__(idata, variable, model, self.evaluator)
        self._relabel()
        self._keep_every(whole_number(thin, "thin"))
        self._check_mixtures()
        self.first = self.at((0, 0))
        self.y = self.first.y if self.first.counts is None else self.first.counts.counts
        self.n_times, self.n_series = self.y.shape
        self._check_limits()
        warn_of_exact_fit(self.first, model, variable)

    @staticmethod
    def of_series(idata: Any, name: Any, model: pm.Model | None, thin: int = 1) -> "LinearFit":
        """Open the fit of the series, or of the `MarkovChain`, that has this name."""
        model = model_in_use(model)
        spaces = {variable.name: variable for variable in state_spaces(model)}
        chains = {chain_of(space): space for space in spaces.values()}
        spaces |= {chain.name: space for chain, space in chains.items() if chain is not None}
        name = getattr(name, "name", name)
        if find_variable(model, nonlinear_state_spaces(model), name) is not None:
            raise TypeError(
                f"`name` must be a linear model, but {name!r} is a NonlinearStateSpace. Those have "
                "smooth, sample_states, forecast, diagnostics, plot_states and plot_forecast."
            )
        if find_variable(model, birth_death_variables(model), name) is not None:
            raise TypeError(
                f"`name` must be a series, but {name!r} is a BirthDeathMixture. Those have "
                "lineages, lineage_counts, mixture_density, forecast and diagnostics."
            )
        # So that the error for an unknown name lists them too.
        spaces |= {variable.name: variable for variable in nonlinear_state_spaces(model)}
        variable = lookup(model, spaces, name, "name", "StateSpace")
        return _fit_class(variable)(idata, variable, model, thin)

    @staticmethod
    def of_noise(
        idata: Any, noise: Any, model: pm.Model | None, thin: int = 1
    ) -> tuple["LinearFit", int]:
        """The fit of the series that a mixture belongs to, and its place among the mixtures."""
        model = model_in_use(model)
        mixtures = {
            site.name: (variable, i)
            for variable in state_spaces(model)
            for i, site in enumerate(variable.owner.op.meta.mixtures)
        }
        variable, i = lookup(model, mixtures, getattr(noise, "name", noise), "noise", "mixture")
        return _fit_class(variable)(idata, variable, model, thin), i

    def _relabel(self) -> None:
        """Number the regimes alike in all draws. Those that the user described are so already."""

    def _check_mixtures(self) -> None:
        for name in map(str, self.posterior.data_vars):
            mixture = name.removesuffix("_labels")
            if f"{mixture}_n_clusters" in self.posterior and name not in self.model.named_vars:
                raise self._refuse(f"it has a mixture {mixture!r}, and the model has not")

    def _check_limits(self) -> None:
        """Warn if a Dirichlet process mixture has reached its `max_clusters`."""
        for site, mixture in zip(self.meta.mixtures, self.first.mixtures, strict=True):
            capacity, labels = mixture.urn.capacity, self.values[site.variables[0]]
            if not site.finite and labels.max() + 1 == capacity < self.n_times:
                warnings.warn(limit_message(site.name, capacity), ClusterLimitWarning, stacklevel=5)

    def at(self, draw: tuple[int, ...]) -> ModelAtPoint:
        """Evaluate the model at one (chain, draw) position."""
        point = {name: values[draw] for name, values in self.values.items()}
        return with_variance_floor(self.evaluator(point))

    def points(self) -> Iterator[ModelAtPoint]:
        """Evaluate the model at each draw, chain by chain."""
        count = self.shape[0] * self.shape[1]
        flat = {name: a.reshape(count, *a.shape[2:]) for name, a in self.values.items()}
        return map(with_variance_floor, self.evaluator.at_each(flat, count))

    def draws_of(self, variable: Tensor) -> Array:
        """The draws (chain, draw, ...) of any of the model's random variables."""
        return self._read(variable)

    def draws(self) -> Iterator[tuple[tuple[int, ...], ModelAtPoint]]:
        """Each draw with its (chain, draw) position."""
        for position, at_point in zip(np.ndindex(self.shape), self.points(), strict=True):
            if log_likelihood(at_point.model, at_point.y) == -np.inf:
                raise self._refuse(f"the data are impossible under (chain, draw) {position}")
            yield position, at_point

    @property
    def dynamic_states(self) -> slice:
        """The rows and columns of the kernels' `transition` that hold the user's."""
        return slice(len(self.meta.state_names))

    @property
    def visible_noises(self) -> slice:
        """The coordinates of the kernels' state noise that are the user's."""
        return slice(len(self.meta.noise_names))

    def unfolded(self, model: KalmanModel) -> KalmanModel:
        """An equivalent model whose state starts with the user's."""
        return model

    def basis_change(self, at_point: ModelAtPoint) -> Array | None:
        """The matrix (n, n) that turns a draw's states to a common basis, if they need one."""
        return None

    def among_used_regimes(self, at_point: ModelAtPoint) -> ModelAtPoint:
        """The draw, with its chain kept out of the regimes that only the prior describes."""
        return at_point

    def regimes_in_use(self) -> list[int]:
        """The regimes whose systems are more than draws from the prior."""
        return list(range(self.meta.dimensions.regimes))


class JumpMarkovFit(LinearFit):
    """The draws of a `JumpMarkovSystem`.

    Its kernels' state is [y_t, x_{t+1}]. The numbers of its regimes and the basis of its states
    are arbitrary, so both are aligned across draws. `as_sampled` is the posterior before that.
    """

    def _relabel(self) -> None:
        self.as_sampled, self.is_relabelled = self.posterior, False
        regime, transition_matrix = f"{self.name}_regime", self.model[f"{self.name}_P"]
        if regime not in self.posterior or transition_matrix not in self.model.free_RVs:
            return
        if not self._is_sticky:
            prior = typical_value(named_parameters(transition_matrix)["concentration"])
            if np.ptp(prior.diagonal()) or len(set(prior[~np.eye(len(prior), dtype=bool)])) > 1:
                return  # the prior tells the regimes apart
        self.is_relabelled, axes = True, jump_markov_axes(self.name, self.posterior)
        self.posterior = renumbered(self.posterior, regime, self.meta.dimensions.regimes, axes)
        self.values = {v.name: self._read(v) for v in self.evaluator.inputs}

    @property
    def _is_sticky(self) -> bool:
        return f"{self.name}_weights" in self.values

    @property
    def dynamic_states(self) -> slice:
        return slice(-len(self.meta.state_names), None)

    @property
    def visible_noises(self) -> slice:
        return self.dynamic_states

    def unfolded(self, model: KalmanModel) -> KalmanModel:
        """The model over [x_t, e_t, x_{t+1}], in place of [y_t, x_{t+1}]."""
        m, p, d = model.design.shape
        n = d - p
        transition, design = np.zeros((m, n + d, n + d)), np.zeros((m, p, n + d))
        transition[:, :n, d:], transition[:, d:, d:] = np.eye(n), model.transition[:, p:, p:]
        design[:, :, :n], design[:, :, n:d] = model.transition[:, :p, p:], np.eye(p)
        return model._replace(
            transition=transition,
            design=design,
            selection=np.pad(model.selection, ((0, 0), (n, 0), (0, 0))),
            state_offset=np.pad(model.state_offset[:, p:], ((0, 0), (d, 0))),
            obs_offset=np.array(model.state_offset[:, :p], order="C"),
            initial_mean=np.pad(model.initial_mean, (n, 0)),
            initial_cov=np.pad(model.initial_cov, (n, 0)),
            size_tag=size_tag(n + d, d, p),
        )

    def _next_states(self, at_point: ModelAtPoint) -> Array:
        return mean_path(at_point.model, at_point.y).state[:, self.dynamic_states]

    @cached_property
    def _reference_states(self) -> Array:
        return self._next_states(self.first)

    def basis_change(self, at_point: ModelAtPoint) -> Array:
        """The least-squares map from a draw's states to the first draw's."""
        # As a correction, so that directions which the states never take are left alone.
        states = self._next_states(at_point)
        correction = np.linalg.lstsq(states, self._reference_states - states, rcond=None)[0]
        return np.eye(len(correction)) + correction.T

    def among_used_regimes(self, at_point: ModelAtPoint) -> ModelAtPoint:
        """Under a `StickyDP`, the draw with its chain kept out of the regimes it never visits."""
        if not self._is_sticky:
            return at_point
        model, chain = at_point.model, at_point.chain
        is_used = np.bincount(model.regime, minlength=model.regimes) > 0
        log_transition_matrix = special.log_softmax(
            np.where(is_used, chain.log_transition_matrix, -np.inf), axis=1
        )
        return at_point._replace(chain=chain._replace(log_transition_matrix=log_transition_matrix))

    def regimes_in_use(self) -> list[int]:
        """The regimes that most draws visit."""
        regimes = super().regimes_in_use()
        if f"{self.name}_regime" not in self.values:
            return regimes
        paths = self.labels(f"{self.name}_regime")
        return [k for k in regimes if (paths == k).any(axis=2).mean() > 0.5]


def _fit_class(variable: Tensor) -> type[LinearFit]:
    return JumpMarkovFit if isinstance(variable.owner.op, JumpMarkovRV) else LinearFit
