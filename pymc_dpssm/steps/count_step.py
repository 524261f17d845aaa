"""The step method for series of counts."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pymc.step_methods.compound import Competence

from pymc_dpssm._types import Tensor
from pymc_dpssm.distributions.base.evaluator import PointCompiler
from pymc_dpssm.distributions.base.trace_format import TRACE_FORMAT_STAT
from pymc_dpssm.distributions.binding.count_checks import law_parameters
from pymc_dpssm.distributions.linear.count_rvs import AuxiliaryRV
from pymc_dpssm.steps.base import register_step
from pymc_dpssm.steps.count_moves import CountMoves
from pymc_dpssm.steps.moves import MovesStep


class CountStep(MovesStep):
    """Draws the Gaussian pseudo-observations that stand for counts, and their laws' parameters.

    `pm.sample()` picks it by itself for a `StateSpace` whose `obs_noise` is a `Poisson`, a
    `NegativeBinomial` or a `Binomial`. A draw costs a few passes of the Kalman smoother. The
    variables behind `alpha` and `exposure` are slice-sampled given the signal, and no other step
    may take them.

    Parameters
    ----------
    vars : list of variables, optional
        The auxiliary variables of all series of counts and their laws' parameters; the default.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own step methods.

    See Also
    --------
    Poisson, NegativeBinomial, Binomial : The laws that it serves.
    DPMClusterStep : The step method for a mixture in the same series.

    Notes
    -----
    The sampler statistic `signal_shrinks` counts the rejections of the signal's elliptical slice
    step. It is near zero where the signal's posterior is nearly Gaussian.

    References
    ----------
    Murray, I., Adams, R. P. and MacKay, D. J. C. (2010). Elliptical slice sampling. Proceedings of
    the 13th International Conference on Artificial Intelligence and Statistics, 541-548.

    Neal, R. M. (2003). Slice sampling. The Annals of Statistics 31(3), 705-767.

    Examples
    --------
    >>> with pm.Model():
    ...     y = dp.StateSpace("y", dp.Level(dp.Gaussian(0.1)), dp.Poisson(), observed=[0, 2, 1])
    ...     step = dp.CountStep()
    """

    name = "count"
    takes = (AuxiliaryRV,)
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "signal_shrinks": (np.float64, []),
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
        moves = CountMoves(model, vars, PointCompiler(model, compile_kwargs))
        super().__init__(moves, model, initial_point, rng)

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool = False) -> Competence:
        is_claimed = getattr(var.tag, "in_count_law", False)
        return Competence.IDEAL if is_claimed else super().competence(var, has_grad)


def claim_law_parameters(model: pm.Model) -> None:
    """Mark the laws' parameters for `CountStep`, since PyMC picks a step by the variable alone."""
    parameters = law_parameters(model)
    for variable in model.free_RVs:
        vars(variable.tag).pop("in_count_law", None)
        if variable in parameters:
            variable.tag.in_count_law = True


register_step(CountStep)
