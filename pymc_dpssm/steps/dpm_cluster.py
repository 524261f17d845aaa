"""The step method for mixture noise."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.stats.convergence import SamplerWarning

from pymc_dpssm._compat import show_in_progress_bar
from pymc_dpssm._types import Tensor
from pymc_dpssm.distributions.base.evaluator import PointCompiler
from pymc_dpssm.distributions.base.trace_format import TRACE_FORMAT_STAT
from pymc_dpssm.distributions.mixture.rvs import ClusterRV
from pymc_dpssm.kernels.augmented.likelihood import has_coefficients
from pymc_dpssm.ops.repeated_likelihood import remember_log_likelihood
from pymc_dpssm.steps.base import register_step
from pymc_dpssm.steps.mixture_moves import RATES, MixtureMoves
from pymc_dpssm.steps.moves import MovesStep


class DPMClusterStep(MovesStep):
    """Samples the labels and clusters of mixture noises, with the states integrated out.

    `pm.sample()` picks it by itself; pass options as `pm.sample(dpm_cluster={"sweeps": 4})`.
    Every move leaves the exact posterior invariant and costs O(T). The first tuning step of a chain
    scatters its start.

    Parameters
    ----------
    vars : list of variables, optional
        Variables of the mixtures to sample; by default all. One brings in the rest of the
        mixtures of its `StateSpace`.
    proposal : {"gibbs", "prior"}, default "gibbs"
        How a label is updated: by a draw among all clusters, or by the Metropolis-Hastings step
        of Caron et al. (2008), which proposes from the urn and mixes more slowly.
    sweeps : int, optional
        Rounds of all moves per draw. By default each move is made as often as it pays: in up to
        four rounds for a short series, and in one from 2,000 points on.
    starts : int, optional
        How many scattered starts compete, in a chain's first tuning step, for the best mode. The
        default is 48 if `design` or `selection` is unknown, as in blind deconvolution, and else 1.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own step methods.

    See Also
    --------
    DPMixture, GaussianMixture, DPMixtureDensity : The mixtures that it samples.
    diagnostics : Convergence checks that do not depend on the clusters' numbering.

    Notes
    -----
    Sampler statistics, over all mixtures together: `n_clusters`; `cluster_limit_reached`;
    `data_logp`, the log-likelihood given the draw (PyMC leaves `lp` at zero beside another step);
    `label_change`, the share of labels that changed in a sweep; and the acceptance rates
    `label_accept`, `shift_accept`, `split_merge_accept` and `cov_accept`, which are NaN when
    nothing was proposed.

    References
    ----------
    Caron, F., Davy, M., Doucet, A., Duflos, E. and Vanheeghe, P. (2008). Bayesian inference for
    linear dynamic models with Dirichlet process mixtures. IEEE Transactions on Signal Processing
    56(1), 71-84.

    Neal, R. M. (2000). Markov chain sampling methods for Dirichlet process mixture models. Journal
    of Computational and Graphical Statistics 9(2), 249-265.

    Examples
    --------
    >>> with model:  # doctest: +SKIP
    ...     idata = pm.sample(step=dp.DPMClusterStep(proposal="prior"))
    """

    name = "dpm_cluster"
    takes = (ClusterRV,)
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "n_clusters": (np.int64, []),
        "cluster_limit_reached": (bool, []),
        "data_logp": (np.float64, []),
        **dict.fromkeys(RATES, (np.float64, [])),
        TRACE_FORMAT_STAT: (np.int8, []),
        "warning": (SamplerWarning, None),
    }

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        *,
        proposal: str = "gibbs",
        sweeps: int | None = None,
        starts: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        compiler = PointCompiler(model, compile_kwargs)
        moves = MixtureMoves(model, vars, compiler, proposal, sweeps, starts)
        self.proposal, self.sweeps = proposal, moves.sweeps
        super().__init__(moves, model, initial_point, rng)

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        point, (stats,) = super().step(point)
        bound = self.bound_to(point).bound
        # NUTS asks for the same log-likelihood next, and a costly one is worth keeping for it.
        for at_point, loglik in zip(bound.series, bound.logliks, strict=True):
            if has_coefficients(at_point.model):
                remember_log_likelihood(at_point.model, at_point.y, float(loglik))
        messages = (
            self.moves.limit_messages(bound.tallies) if stats["cluster_limit_reached"] else []
        )
        return point, [stats | {"warning": self.warn_once(messages)}]


show_in_progress_bar(DPMClusterStep, "n_clusters", "Clusters")
register_step(DPMClusterStep)
