"""The sizes of changes in counts, which the model has as log rates or logits."""

import numpy as np
import pandas as pd

from pymc_dpssm._types import Array
from pymc_dpssm.distributions.linear.count_rvs import expected_counts
from pymc_dpssm.specs.linear.counts import Binomial, Counts


def in_counts(table: pd.DataFrame, trend: Array, law: Counts) -> pd.DataFrame:
    """The table with its sizes in counts, given the signal's level and slope (T, 2)."""
    level, slope = trend[table["latest"]].T

    def count_and_slope(level: Array, slope: Array) -> Array:
        count = expected_counts(law.family, level, np.ones(1))
        return np.array([count, slope * count * (1 - isinstance(law, Binomial) * count)])

    before = level - table["level_change"].to_numpy(), slope - table["slope_change"].to_numpy()
    level_change, slope_change = count_and_slope(level, slope) - count_and_slope(*before)
    return table.assign(level_change=level_change, slope_change=slope_change)
