"""The step method for a path of regimes."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType

from pymc_dpssm._types import Tensor
from pymc_dpssm.distributions.base.evaluator import PointCompiler
from pymc_dpssm.distributions.base.trace_format import TRACE_FORMAT_STAT
from pymc_dpssm.distributions.switching.markov_chain import MarkovChainRV
from pymc_dpssm.steps.base import register_step
from pymc_dpssm.steps.moves import MovesStep
from pymc_dpssm.steps.regime_moves import RegimeMoves


class BlockedTrajectoryStep(MovesStep):
    """Draws a `MarkovChain`'s whole path at once, with the states integrated out.

    `pm.sample()` picks it by itself; pass options as
    `pm.sample(blocked_trajectory={"components": 10})`. The draw leaves the exact posterior
    invariant for any number of components, and costs O(T * components * regimes). The first tuning
    step of a chain scatters its start.

    Parameters
    ----------
    vars : list of variables, optional
        The chains to sample; by default all.
    components : int, default 5
        How many regime histories the forward filter keeps, at least 2. More mix better where a
        regime shows only several steps later.
    sweeps : int, default 1
        Paths drawn per draw.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own step methods.

    See Also
    --------
    MarkovChain : The variable that it samples.
    JumpMarkovStep : The step method for the matrices of a `JumpMarkovSystem`.

    Notes
    -----
    The sampler statistic `regime_change` is the share of times whose regime changed in a draw.

    References
    ----------
    Balenzuela, M. P., Wills, A. G., Renton, C. and Ninness, B. (2020). Bayesian parameter
    identification for jump Markov linear systems. arXiv:2004.08565.

    Fearnhead, P. and Clifford, P. (2003). On-line inference for hidden Markov models via particle
    filters. Journal of the Royal Statistical Society, Series B 65(4), 887-899.

    Whiteley, N., Andrieu, C. and Doucet, A. (2010). Efficient Bayesian inference for switching
    state-space models using discrete particle Markov chain Monte Carlo methods. arXiv preprint.

    Examples
    --------
    >>> with model:  # doctest: +SKIP
    ...     idata = pm.sample(step=dp.BlockedTrajectoryStep(components=10))
    """

    name = "blocked_trajectory"
    takes = (MarkovChainRV,)
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "regime_change": (np.float64, []),
        TRACE_FORMAT_STAT: (np.int8, []),
    }

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        *,
        components: int = 5,
        sweeps: int = 1,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        moves = RegimeMoves(model, vars, PointCompiler(model, compile_kwargs), components, sweeps)
        self.components, self.sweeps = moves.components, moves.sweeps
        super().__init__(moves, model, initial_point, rng)


register_step(BlockedTrajectoryStep)
