"""Checks that the observations lie in the support of their distribution."""

from typing import Any

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.programs.compiler.autodiff import is_surely_impossible
from pymc_dpssm.programs.compiler.matrices import cholesky
from pymc_dpssm.programs.compiler.scalars import (
    Value,
    either,
    flat,
    floor,
    is_nan,
    is_symbolic,
    less,
    select,
)
from pymc_dpssm.programs.compiler.tracing import map_elements
from pymc_dpssm.programs.filters.gaussian import Dynamics, FilterMethod
from pymc_dpssm.specs.nonlinear.graphs import NonlinearGraphs

_OUTSIDE, _INCOMPLETE, _NO_DENSITY, _NO_VARIANCE = 1, 2, 3, 4


def support_violation(
    model: Dynamics, graphs: NonlinearGraphs, method: FilterMethod, unknown: Any
) -> Value:
    """A symbolic code for what is wrong with y, or zero if some state and parameters allow it.

    y may be outside the support whatever x and the `unknown` symbols are. Or it may be partly
    missing, under a joint distribution that is not normal. A normal one allows any y, so there the
    fault is its variance's.
    """
    unknown, missing = flat(model.x, unknown), map_elements(is_nan, model.y)
    outside = is_surely_impossible(model.log_likelihood, unknown)
    if model.is_normal and model.obs_moments is not None:
        is_valid = cholesky(model.obs_moments[1])[1]
        invalid = is_surely_impossible(select(is_valid, 0.0, -np.inf), unknown)
        invalid = invalid if is_symbolic(is_valid) else 1.0 - is_valid
        no_density = _NO_DENSITY * outside * float(model.needs_density(method))
        # The variance of a missing value does not count.
        return select(invalid * (1.0 - missing).prod(), float(_NO_VARIANCE), no_density)
    for y in model.y if graphs.is_discrete else ():
        outside = either(outside, less(floor(y), y))
    is_joint = graphs.logp.ndim < graphs.y.ndim
    incomplete = less(missing.prod(), missing.sum()) * (1.0 - missing.prod())
    incomplete = incomplete * float(is_joint and not graphs.is_normal)
    return _INCOMPLETE * incomplete + _OUTSIDE * outside * (1.0 - incomplete)


def refuse_violations(violations: Array, y: Array, argument: str, law: str) -> None:
    """Raise a ValueError for the first row of y (T, p) with a nonzero `support_violation`."""
    for t in np.flatnonzero(violations)[:1]:
        where = f" at position {t}" * (argument != "y")
        if violations[t] == _NO_VARIANCE:
            raise ValueError(f"`observation` has a negative sd or an invalid covariance{where}.")
        if violations[t] == _NO_DENSITY:
            raise ValueError(
                f"`observation` has no positive variance{where}, so it has no density for this "
                '`filter` to weigh the states by. Use `filter="ukf"` or `"ekf"`, which take exact '
                "observations, or give it some noise."
            )
        problem = (
            f"outside the support of its {law} distribution. Use NaN for a missing value"
            if violations[t] == _OUTSIDE
            else f"only partly missing, but a {law} distribution needs all coordinates or none"
        )
        raise ValueError(f"`{argument}` has the value {y[t].squeeze().tolist()}{where}, {problem}.")
