"""Whether a structural fit's chains agree."""

from typing import Any, NamedTuple

import numpy as np

from pymc_dpssm._compat import trace_group

MOST_RHAT, _MOST_DIVERGENT = 1.1, 0.05


class Convergence(NamedTuple):
    """The largest R-hat among the parameters, whose it is, and the share of divergent draws."""

    rhat: float
    worst: str
    divergent: float

    @property
    def is_reached(self) -> bool:
        return self.rhat <= MOST_RHAT and self.divergent <= _MOST_DIVERGENT

    def __str__(self) -> str:
        figures = f"the largest R-hat is {self.rhat:.2f}, of `{self.worst}`"
        return figures + (
            f", and {self.divergent:.1%} of the draws diverged" * (self.divergent > 0)
        )


def convergence_of(idata: Any) -> Convergence:
    """Check the scalar parameters. Labels have no R-hat that means anything."""
    import arviz as az  # slow to import

    posterior, stats = trace_group(idata, "posterior"), trace_group(idata, "sample_stats")
    assert posterior is not None and stats is not None
    rhats = {}
    for name, draws in posterior.data_vars.items():
        if draws.ndim == 2 and draws.dtype.kind == "f" and not str(name).endswith("_raw"):
            values = draws.values
            if len(values) == 1:  # ArviZ needs two chains
                values = values[0, values.size % 2 :].reshape(2, -1)
            rhats[str(name)] = float(np.nan_to_num(az.rhat(values), nan=np.inf, posinf=np.inf))
    worst = max(rhats, key=rhats.__getitem__)
    return Convergence(rhats[worst], worst, float(np.mean(stats.get("diverging", 0))))
