"""From values of a model's variables to a birth-death mixture's arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.evaluator import TensorEvaluator, value_of
from pymc_dpssm.distributions.birth_death.meta import BirthDeathMeta
from pymc_dpssm.distributions.birth_death.rvs import PointsRV
from pymc_dpssm.distributions.mixture.rvs import as_niw_prior
from pymc_dpssm.kernels.birth_death.acceptance_ratio import MotionModel
from pymc_dpssm.kernels.birth_death.sweep import LineageModel
from pymc_dpssm.kernels.dirichlet.niw import NIWPrior
from pymc_dpssm.specs.birth_death.motion import distinct_gaps, over_gaps
from pymc_dpssm.specs.birth_death.parameters import BirthDeathParameters
from pymc_dpssm.specs.birth_death.point_clouds import PointClouds


def birth_death_variables(model: pm.Model) -> list[Tensor]:
    """The model's `BirthDeathMixture` variables."""
    return [rv for rv in dict.fromkeys(model.basic_RVs) if isinstance(rv.owner.op, PointsRV)]


class BirthDeathAtPoint(NamedTuple):
    """A birth-death mixture's data, labels, covariances and parameters at one point, as arrays.

    The fields are in the order of the arguments of `BirthDeathMeta.stack_lineages`.
    """

    clouds: PointClouds
    labels: Array  # (N,) in the order of the clouds' points
    covs: Array  # (T, C, d, d)
    parameters: BirthDeathParameters

    @property
    def base(self) -> NIWPrior:
        """The base measure: the prior of a newborn cluster's mean and covariance."""
        return as_niw_prior(
            self.parameters.mu, self.parameters.kappa, self.parameters.nu, self.parameters.scale
        )


def _inputs_of(model: pm.Model, variable: Tensor) -> tuple[Tensor, Tensor, BirthDeathParameters]:
    """A mixture's labels, covariances and parameters, as tensors."""
    labels, covs, *mean_parameters = variable.owner.inputs[2:]
    if labels not in model.basic_RVs or covs not in model.basic_RVs:
        raise ValueError(f"The mixture {variable.name!r} has lost its labels or its covariances.")
    parameters = *labels.owner.inputs[-3:], *covs.owner.inputs[-2:], *mean_parameters
    return labels, covs, BirthDeathParameters._make(parameters)


class BirthDeathEvaluator:
    """A function from values of a model's variables to one mixture's `BirthDeathAtPoint`.

    `compile_kwargs` is as in `TensorEvaluator`.
    """

    def __init__(
        self, model: pm.Model, variable: Tensor, compile_kwargs: dict[str, Any] | None = None
    ) -> None:
        self.meta: BirthDeathMeta = variable.owner.op.meta
        self.name = variable.name
        self.labels, self.covs, parameters = _inputs_of(model, variable)
        outputs = [value_of(model, variable), self.labels, self.covs, *parameters]
        self._evaluate = evaluator = TensorEvaluator(model, outputs, compile_kwargs)
        self.inputs, self.data, self.refresh = evaluator.inputs, evaluator.data, evaluator.refresh

    def __call__(self, point: Mapping[str, Any]) -> BirthDeathAtPoint:
        (y, labels, covs, *parameters), meta = self._evaluate(point), self.meta
        clouds = meta.clouds._replace(y=np.reshape(y, (meta.n_rows, -1))[meta.rows])
        return BirthDeathAtPoint(
            clouds, labels[meta.rows].astype(np.int64), covs, BirthDeathParameters._make(parameters)
        )


class LineageModelEvaluator:
    """A function from a sampler's point to one mixture's `LineageModel`.

    What does not depend on the point, such as the sorted data, is kept until `refresh`.
    """

    def __init__(self, model: pm.Model, variable: Tensor, compile_kwargs: dict[str, Any]) -> None:
        self.meta: BirthDeathMeta = variable.owner.op.meta
        self.name, meta = variable.name, self.meta
        self.labels, self.covs, given = _inputs_of(model, variable)
        gaps, self._gap_index = distinct_gaps(meta.clouds.positions, meta.dynamics)
        outputs = [
            value_of(model, variable).reshape((meta.n_rows, meta.size))[meta.rows],
            *over_gaps(pt, meta.dynamics, given.transition, given.drift, gaps, meta.n_states),
            *(given.velocity_cov, given.mu, given.kappa, given.nu, given.scale),
            *(given.alpha, given.bias, given.slope),
        ]
        self._evaluate = TensorEvaluator(model, list(map(pt.as_tensor, outputs)), compile_kwargs)
        self.refresh = self._evaluate.refresh

    def __call__(self, point: Mapping[str, Any]) -> LineageModel:
        values, meta = self._evaluate(point), self.meta
        y, transitions, drifts, velocity_cov = (
            np.require(v, float, ["C", "W"]) for v in values[:4]
        )
        return LineageModel(
            y,
            meta.clouds.starts,
            meta.survival_prior(values[8:]),
            as_niw_prior(*values[4:8]),
            MotionModel(transitions, drifts, self._gap_index, velocity_cov),
            meta.per_lineage,
            meta.tag,
        )
