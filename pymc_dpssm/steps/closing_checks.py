"""What PyMC's convergence check looks at after sampling a model with our steps."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_dpssm._compat import trace_group
from pymc_dpssm._types import Tensor
from pymc_dpssm.distributions.base.kernel_rv import is_auxiliary
from pymc_dpssm.distributions.binding.model_evaluator import state_spaces
from pymc_dpssm.distributions.birth_death.evaluator import birth_death_variables
from pymc_dpssm.distributions.linear.rv import JumpMarkovRV

_MOST_RHAT, _FEWEST_DRAWS = 1.05, 100


def label_free_variables(idata: Any, model: pm.Model) -> list[Tensor]:
    """What PyMC should check after sampling: counts and likelihoods in place of labels and slots.

    An R-hat per label would raise false alarms, and take longer than the sampling did.
    """
    chosen = [rv for rv in model.free_RVs if not is_auxiliary(rv)]
    posterior: Any = trace_group(idata, "posterior") or {}
    names = [f"{mixture.name}_n_lineages" for mixture in birth_death_variables(model)]
    for state_space in state_spaces(model):
        meta = state_space.owner.op.meta
        names += [f"{site.name}_n_clusters" for site in meta.mixtures]
        if isinstance(state_space.owner.op, JumpMarkovRV):
            names += [f"{state_space.name}_logp", f"{state_space.name}_n_regimes"]
    return chosen + [model[n] for n in names if n in posterior and np.ptp(posterior[n].values)]


def noise_disagreements(idata: Any, model: pm.Model) -> list[str]:
    """A message for each `JumpMarkovSystem` whose chains disagree on its observation noise.

    The data hardly show R, so its chains can be apart while their likelihoods agree. The smallest
    and the largest R in use do not depend on how a chain numbers the regimes.
    """
    import arviz as az  # slow to import

    posterior: Any = trace_group(idata, "posterior") or {}
    messages = []
    for name in (v.name for v in state_spaces(model) if isinstance(v.owner.op, JumpMarkovRV)):
        if f"{name}_R" not in posterior:
            continue
        variances = np.einsum("cdkpp->cdpk", posterior[f"{name}_R"].values)
        n_chains, n_draws, n_outputs, n_regimes = variances.shape
        if n_chains < 2 or n_draws < _FEWEST_DRAWS:
            continue
        if f"{name}_regime" in posterior:
            paths = posterior[f"{name}_regime"].values.reshape(n_chains, n_draws, 1, -1)
            is_used = np.stack([(paths == k).any(axis=3) for k in range(n_regimes)], axis=3)
            variances = np.where(is_used, variances, np.nan)
        ends = np.nanmin(variances, axis=3), np.nanmax(variances, axis=3)
        rhat = max(float(az.rhat(end[..., i])) for end in ends for i in range(n_outputs))
        if rhat > _MOST_RHAT:
            messages.append(
                f"The chains disagree on '{name}_R', with an R-hat of {rhat:.2f}. The data hardly "
                "tell observation noise from state noise, so chains move slowly between them. If "
                f"they agree on '{name}_logp', the regimes, responses and forecasts are sound. To "
                "use R, Q or S themselves, take several times as many draws."
            )
    return messages
