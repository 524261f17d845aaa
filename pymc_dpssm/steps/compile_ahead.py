"""Starting to compile a model's moves on the other cores, while PyTensor compiles its graphs."""

from collections.abc import Iterator
from threading import Thread
from typing import Any

import numpy as np
import pymc as pm

from pymc_dpssm._types import Tensor
from pymc_dpssm.distributions.binding.model_evaluator import chain_of, state_spaces
from pymc_dpssm.distributions.linear.rv import DensityRV, parameters_of
from pymc_dpssm.distributions.mixture.rvs import as_niw_prior, finite_urn
from pymc_dpssm.kernels.augmented.likelihood import coefficient_tag
from pymc_dpssm.kernels.density.collapsed_gibbs import sweep_point_labels
from pymc_dpssm.kernels.kalman.model import UNDRIVEN, KalmanModel
from pymc_dpssm.kernels.kalman.simulation_smoother import draw_start_and_path
from pymc_dpssm.kernels.mixture.gibbs import marginal_moves, new_tally
from pymc_dpssm.kernels.mixture.model import MixtureState
from pymc_dpssm.kernels.mixture.schedule import every_move, scheduled_moves
from pymc_dpssm.kernels.mixture.split_merge import update_given_noise
from pymc_dpssm.kernels.mixture.undriven_states import new_driven_model
from pymc_dpssm.kernels.runtime.side_by_side import compile_side_by_side
from pymc_dpssm.kernels.switching.fixed_states import chance_of_whole_state, regime_moves
from pymc_dpssm.kernels.switching.markov_chain import no_chain
from pymc_dpssm.ops.kalman import KalmanArrays
from pymc_dpssm.specs.data.parameters import typical_value

_waiting: list[Thread] = []
_AXES = KalmanArrays(3, 3, 3, 2, 2, 1, 2, 2, 3, 2, 3, 2, 2, 1, 1)


def _example_model(variable: Tensor) -> KalmanModel:
    """A model with the types that a series' kernels will get. Its arrays are mostly dummies."""
    dimensions = variable.owner.op.meta.dimensions
    n, r, p = dimensions.states, dimensions.state_edges[-1], dimensions.obs_edges[-1]
    has_undriven = any(role & UNDRIVEN for role in dimensions.roles)
    arrays = KalmanArrays._make(np.zeros((1,) * n_axes) for n_axes in _AXES)._replace(
        design=np.zeros((1, p, n)),
        selection=typical_value(parameters_of(variable).selection)
        if has_undriven
        else np.zeros((1, n, r)),
        state_means=np.zeros((1, r)),
        state_covs=np.zeros((1, r, r)),
        state_labels=np.zeros((len(dimensions.state_edges) - 1, 1)),
    )
    return dimensions.model(arrays)


def _kernel_calls(variable: Tensor) -> Iterator[tuple[Any, ...]]:
    """A series' moves, and then their large independent parts, with dummy arguments."""
    n_mixtures, model = len(variable.owner.op.meta.mixtures), _example_model(variable)
    y, rng, tag = np.zeros((1, 1)), np.random.default_rng(0), coefficient_tag(model)
    if chain_of(variable) is not None:
        chance = chance_of_whole_state(model) or None
        yield regime_moves, model, y, no_chain(), tag, chance, 2, True, rng
    if not n_mixtures:
        return
    bank, base = model.obs_noise, as_niw_prior([0], 1, 1, [[1]])
    mixture = MixtureState(False, 0, 0, bank.labels[0], *bank[:2], finite_urn([1]), base)
    if isinstance(variable.owner.op, DensityRV):
        yield sweep_point_labels, mixture, y, rng
    else:
        mixtures, tally = (mixture,) * n_mixtures, new_tally()
        driven = new_driven_model(model, mixtures)
        persists = any(site.persists for site in variable.owner.op.meta.mixtures)
        schedule = every_move(1)._replace(joint_work=0.0 if persists else None)
        yield scheduled_moves, model, y, mixtures, tag, driven, schedule, False, rng, tally
        moving_tag = model.size_tag if tag is None else tag
        moving = model._replace(size_tag=moving_tag if driven is None else driven.tag)
        yield marginal_moves, moving, y, mixture, tally[0], rng, tally
        yield draw_start_and_path, moving, y, rng
    yield update_given_noise, mixture, y, 1, rng


def compile_ahead(model: pm.Model) -> None:
    """Have other processes compile those of a model's moves that are not in the cache."""
    calls = (call for series in state_spaces(model) for call in _kernel_calls(series))
    _waiting[:] = compile_side_by_side(calls)


def is_compiling_ahead() -> bool:
    """Whether those processes are still at work."""
    return any(thread.is_alive() for thread in _waiting)
