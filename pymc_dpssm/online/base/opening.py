"""Holding a stream's first observations against the scales that its default priors were made for.

Later ones may drift anywhere, since by then the filter has learned from the data.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.specs.data.user_warnings import warn_user
from pymc_dpssm.specs.linear.default_scales import (
    OBSERVED,
    DefaultScale,
    scale_from_plain,
    scale_to_plain,
)

_FEWEST, _MOST = 30, 1000  # observations, from which a typical step or an sd is judged


def opening_fields(scales: Iterable[DefaultScale], remedy: str) -> dict[str, Any]:
    """The fields of a filter that has yet to see its first observations."""
    plain = [scale_to_plain(scale) for scale in scales if scale.source == OBSERVED]
    return {"opening": {"scales": plain, "remedy": remedy, "rows": []} if plain else None}


def check_opening(fields: dict[str, Any], y: Array) -> None:
    """Note the observations y (T, p), and warn once of each default that the first do not fit."""
    if not (opening := fields.get("opening")):
        return
    opening["rows"] += y[~np.isnan(y).all(axis=1)][:_MOST].tolist()
    if not len(rows := np.array(opening["rows"])):
        return
    complaints = {}
    for scale in map(scale_from_plain, opening["scales"]):
        # A distance can be too large at once, but a few values may lie close together by chance.
        is_distance = scale.statistic.startswith("distance")
        scale = scale._replace(ratios=(0, scale.ratios[1])) if is_distance else scale
        if (is_distance or len(rows) >= _FEWEST) and (complaint := scale.complaint(rows)):
            complaints[scale.prior] = f"{complaint} {opening['remedy']}, or give {scale.arguments}."
    opening["scales"] = [scale for scale in opening["scales"] if scale["prior"] not in complaints]
    if len(rows) >= _FEWEST:
        fields["opening"] = None
    for complaint in complaints.values():
        warn_user(f"The first observations {complaint}")
