"""What a fit says about the columns of a sparse regression."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.specs.data.parameters import typical_value


def inclusion_probability(idata: Any, name: str, *, model: pm.Model | None = None) -> xr.DataArray:
    """The posterior probability that each column of a sparse `Regression` is in the model.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample()`.
    name : str
        The name of the series.
    model : Model, optional
        By default the model in context.

    Returns
    -------
    DataArray
        Over `column`, with the labels of `X` or else positions. If the series has several sparse
        regressions, the labels are those of their states, such as `regression[price]`.

    See Also
    --------
    Regression : The component that takes `sparse=True`.
    smooth, sample_states : The coefficients, which are zero in the draws that leave them out.

    References
    ----------
    Scott, S. L. and Varian, H. R. (2014). Predicting the present with Bayesian structural time
    series. International Journal of Mathematical Modelling and Numerical Optimisation 5(1-2), 4-23.

    Examples
    --------
    >>> dp.inclusion_probability(idata, "sales").to_series().sort_values()  # doctest: +SKIP
    """
    fit = LinearFit.of_series(idata, name, model)
    if not (sites := fit.meta.sparse):
        raise ValueError(f"{fit.name!r} has no Regression with `sparse=True`.")
    shares, labels = [], list[Any]()
    for indicators, start in sites:
        if indicators in fit.values:
            shares.append(fit.values[indicators].mean(axis=(0, 1)))
        else:  # pm.do has fixed them
            shares.append(typical_value(fit.model[indicators]).astype(np.float64))
        states = fit.meta.state_names[start : start + len(shares[-1])]
        labels += states if len(sites) > 1 else fit.model.coords[f"{indicators}_dim"]
    return xr.DataArray(np.concatenate(shares), {"column": labels}, name="inclusion_probability")
