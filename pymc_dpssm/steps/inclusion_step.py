"""The step method for the indicators of a sparse regression."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType

from pymc_dpssm._types import Tensor
from pymc_dpssm.distributions.base.evaluator import PointCompiler
from pymc_dpssm.distributions.base.trace_format import TRACE_FORMAT_STAT
from pymc_dpssm.distributions.linear.inclusion_rv import InclusionRV
from pymc_dpssm.steps.base import register_step
from pymc_dpssm.steps.inclusion_moves import InclusionMoves
from pymc_dpssm.steps.moves import MovesStep


class InclusionStep(MovesStep):
    """Draws the columns of a sparse `Regression`, with coefficients and states integrated out.

    `pm.sample()` picks it by itself. A draw runs the Kalman filter once, draws each indicator given
    the others, and then proposes to exchange included columns for others. With K fixed states that
    costs O(T K^2 + K^3).

    Parameters
    ----------
    vars : list of variables, optional
        The indicators to sample; by default all.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own step methods.

    See Also
    --------
    Regression : The component that takes `sparse=True`.
    inclusion_probability : What a fit says about each column.

    Notes
    -----
    The sampler statistic `inclusion_changes` counts the indicators that changed in a draw.

    References
    ----------
    George, E. I. and McCulloch, R. E. (1997). Approaches for Bayesian variable selection.
    Statistica Sinica 7(2), 339-373.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(40, 5))
    >>> with pm.Model():
    ...     y = dp.StateSpace("y", dp.Regression(X, sparse=True), dp.Gaussian(1), observed=X[:, 0])
    ...     step = dp.InclusionStep()
    """

    name = "inclusion"
    takes = (InclusionRV,)
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "inclusion_changes": (np.int64, []),
        TRACE_FORMAT_STAT: (np.int8, []),
    }

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        moves = InclusionMoves(model, vars, PointCompiler(model, compile_kwargs))
        super().__init__(moves, model, initial_point, rng)


register_step(InclusionStep)
