"""The labels of a state mixture at irregular times, where a jump is likelier after a long gap.

One label, the *quiet* one, stands for no jump. If it has the probability q over one unit, it has
q^g over a gap of g units. Given a jump, the other labels keep their law. So the prior is that of
even times, with the odds of the quiet label multiplied at each time.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_dpssm._compat import register_logp
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.mixture.persistent_rvs import continue_runs
from pymc_dpssm.distributions.mixture.rvs import (
    FiniteLabelsRV,
    UrnLabelsRV,
    dp_urn,
    finite_logp,
    finite_urn,
    urn_logp,
)
from pymc_dpssm.kernels.dirichlet.urn import Urn, draw_labels
from pymc_dpssm.kernels.kalman.model import OFF
from pymc_dpssm.kernels.mixture.model import MixtureState

_LARGEST_EXPONENT = 600.0


def _log_quiet(p_jump: Any) -> Any:
    """log q, from arrays or tensors, kept finite and below zero."""
    xp = pt if isinstance(p_jump, pt.Variable) else np
    inside = xp.log1p(-xp.clip(p_jump, np.float64(1e-200), np.float64(1 - 1e-16)))
    return xp.where(p_jump < 1, inside, np.float64(-1e30))


def quiet_odds(p_jump: Any, gaps: Any) -> Any:
    """The factors (N,) on the quiet label's odds, given the chance of a jump in one unit."""
    xp, log_quiet = pt if isinstance(p_jump, pt.Variable) else np, _log_quiet(p_jump)
    exponent = xp.clip((gaps - 1) * log_quiet, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    return xp.exp(exponent) * (xp.expm1(log_quiet) / xp.expm1(gaps * log_quiet))


def jump_chance(urn: Urn, quiet: int) -> float:
    """The chance of a jump in one unit."""
    return urn.p_active if quiet == OFF else 1 - urn.weights[quiet]


def with_quiet_odds(prior: Mapping[str, Tensor], quiet: int) -> dict[str, Tensor]:
    """A mixture's hyperparameters with `quiet_odds` in place of the `gaps`."""
    rest = dict(prior)
    p_jump = rest["p_active"] if quiet == OFF else 1 - rest["weights"][quiet]
    odds = quiet_odds(p_jump, rest.pop("gaps"))
    return rest | {"quiet_odds": odds}


def _draw_jumps(urn: Urn, quiet: int, odds: Array, earlier: Array, rng: Any) -> Array:
    """Draw one label for each of the `quiet_odds` (N,), given the `earlier` labels."""
    p_jump = jump_chance(urn, quiet)
    jumps = rng.random(len(odds)) * (p_jump + (1 - p_jump) * odds) < p_jump
    labels = np.full(len(odds), quiet, np.int32)
    if jumps.any():
        weights = urn.weights * (np.arange(len(urn.weights)) != quiet) / p_jump
        given_jump = urn._replace(p_active=1.0, weights=weights)
        labels[jumps] = draw_labels(given_jump, earlier, int(jumps.sum()), rng)
    return labels


def draw_mixture_labels(
    mixture: MixtureState, urn: Urn, earlier: Array, is_new: Array, rng: np.random.Generator
) -> Array:
    """Draw a mixture's labels from an urn where `is_new` (N,), given the `earlier` labels."""
    if len(mixture.repeat_chances):
        return continue_runs(mixture, urn, earlier, is_new, rng)
    if len(mixture.quiet_odds):
        return _draw_jumps(urn, mixture.quiet, mixture.quiet_odds[is_new], earlier, rng)
    return draw_labels(urn, earlier, int(is_new.sum()), rng)


def _draw_over_gaps(urn: Urn, quiet: int, gaps: Array, rng: np.random.Generator) -> Array:
    odds = quiet_odds(jump_chance(urn, quiet), gaps)
    return _draw_jumps(urn, quiet, odds, np.zeros(0, np.int32), rng)


def _log_ratio(is_quiet: Tensor, p_jump: Tensor, gaps: Tensor) -> Tensor:
    """The logp of some labels over these gaps, less their logp over gaps of one unit."""
    log_quiet = _log_quiet(p_jump)
    of_jump = pt.log(pt.expm1(gaps * log_quiet) / pt.expm1(log_quiet))
    return pt.switch(is_quiet, (gaps - 1) * log_quiet, of_jump).sum()


class GapFiniteLabelsRV(FiniteLabelsRV):
    """The labels (T,) of a finite mixture after the given gaps, with the component `quiet`."""

    name, signature = "gap_mixture_labels", "(),(k),(g)->(t)"
    parameter_names = (*FiniteLabelsRV.parameter_names, "gaps")  # type: ignore[assignment]
    __props__ = (*FiniteLabelsRV.__props__, "quiet")
    quiet: int

    def draw_path(self, rng: np.random.Generator, n_times: int, *params: Any) -> Array:
        return _draw_over_gaps(finite_urn(params[0]), self.quiet, params[1], rng)


@register_logp(GapFiniteLabelsRV)
def _gap_finite_logp(op: GapFiniteLabelsRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    is_quiet, (weights, gaps) = pt.eq(op.panel_index.packed(values[0]), op.quiet), inputs[-2:]
    return finite_logp(op, values, weights) + _log_ratio(is_quiet, 1 - weights[op.quiet], gaps)


class GapUrnLabelsRV(UrnLabelsRV):
    """The labels (T,) of a Dirichlet-process mixture after the given gaps."""

    name, signature = "gap_urn_labels", "(),(),(),(),(g)->(t)"
    parameter_names = (*UrnLabelsRV.parameter_names, "gaps")  # type: ignore[assignment]

    def draw_unchecked(self, rng: np.random.Generator, n_times: int, *params: Any) -> Array:
        return _draw_over_gaps(dp_urn(self.capacity, *params[:3]), OFF, params[3], rng)


@register_logp(GapUrnLabelsRV)
def _gap_urn_logp(op: GapUrnLabelsRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    is_quiet = pt.eq(op.panel_index.packed(values[0]), OFF)
    return urn_logp(op, values, *inputs[:-1]) + _log_ratio(is_quiet, *inputs[-2:])
