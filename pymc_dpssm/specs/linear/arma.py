"""Autoregressive moving averages, and a prior that keeps them stationary and invertible.

A polynomial 1 - a_1 L - ... - a_p L^p has all roots outside the unit circle just if its partial
autocorrelations lie in (-1, 1), and any such values give one (Barndorff-Nielsen and Schou 1973).
So a prior on those needs no constraint, and gives NUTS no wall to run into.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_dpssm._types import Like, Tensor
from pymc_dpssm.specs.data.memory import require_memory
from pymc_dpssm.specs.data.parameters import Parameter, whole_number
from pymc_dpssm.specs.linear.noises import NoiseLike
from pymc_dpssm.specs.linear.systems import STATIONARY, LinearSystem, Matrix

# The sign of each kind of coefficient in its lag polynomial.
_SIGNS = {"ar": -1.0, "ma": 1.0, "seasonal_ar": -1.0, "seasonal_ma": 1.0}


def partials_prior(order: int) -> Tensor:
    """The default prior of a polynomial's partial autocorrelations (order,)."""
    return pm.Uniform.dist(np.float64(-1), np.float64(1), shape=order)


def from_partials(kind: str, partials: Tensor, order: int) -> Tensor:
    """The coefficients (order,) of one kind, by the Durbin-Levinson recursion."""
    coefs = partials[:1]
    for k in range(1, order):
        coefs = pt.concatenate([coefs - partials[k] * coefs[::-1], partials[k : k + 1]])
    return pt.specify_shape(-_SIGNS[kind] * coefs, (order,))


def _orders(value: Any, argument: str, form: str) -> list[int]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != len(form.split()):
        raise ValueError(
            f"`{argument}` must be {form}, got {value!r}. In place of differences, add a Level, a "
            "Trend or a Seasonal."
        )
    return [whole_number(count, argument, 0) for count in value]


def _checked(value: Like, kind: str, order: int, is_stationary: bool) -> Tensor:
    """Given coefficients of one kind, as (order,)."""
    given = Parameter(value, kind).require_ndim(1, "a vector")
    if given.typical.size != order:
        raise given.shape_error(f"({order},), as `{kind[:-2]}order` says")
    if is_stationary and _SIGNS[kind] < 0 and given.known is not None:
        radius = max(np.abs(np.roots([1, *-row])).max() for row in given.known.reshape(-1, order))
        if radius >= 1 - 1e-12:
            raise ValueError(
                f"`{kind}` must be stationary, but has an inverse root of modulus {radius:g}. "
                "Change it, or give an `initial_cov` of numbers."
            )
    return pt.atleast_1d(given.tensor)


class ARMA(LinearSystem):
    """An autoregressive moving average, which may have seasonal terms.

    With the lag operator L and the period s, the signal x follows::

        (1 - ar[0] L - ...) (1 - seasonal_ar[0] L^s - ...) x_t
            = (1 + ma[0] L + ...) (1 + seasonal_ma[0] L^s + ...) v_t

    Coefficients that are not given are learned, under a prior that keeps the process stationary
    and invertible: each polynomial's partial autocorrelations are uniform on (-1, 1). The trace
    then has `{series}_{name}_ar` and so on, and those partials as `{series}_{name}_ar_partial`.

    Parameters
    ----------
    order : (int, int)
        (p, q), the numbers of autoregressive and of moving-average coefficients.
    noise : Gaussian, GaussianMixture or DPMixture
        The law of v_t, of size 1.
    initial_mean, initial_cov, name
        As in `LinearSystem`, but by default the start is stationary.
    seasonal_order : (int, int, int), optional
        (P, Q, s). There are max(p + P s, q + Q s + 1) states, of which the first is the signal.
    ar, ma, seasonal_ar, seasonal_ma : tensor_like, optional
        (p,), (q,), (P,) and (Q,), with the signs that statsmodels uses.

    See Also
    --------
    Autoregressive : An autoregression whose states are its last values.
    Level, Trend, Seasonal : What to add for a series that is not stationary, or not around zero.

    References
    ----------
    Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, second
    edition. Oxford University Press.

    Barndorff-Nielsen, O. and Schou, G. (1973). On the parametrization of autoregressive models by
    partial autocorrelations. Journal of Multivariate Analysis 3(4), 408-419.

    Examples
    --------
    >>> learned = dp.ARMA((2, 1), dp.Gaussian(), seasonal_order=(1, 0, 12))
    >>> known = dp.ARMA((1, 1), dp.Gaussian(1), ar=0.8, ma=-0.3)
    """

    default_name = "arma"

    def __init__(
        self,
        order: tuple[int, int],
        noise: NoiseLike,
        initial_mean: Like = None,
        initial_cov: Like = None,
        name: str | None = None,
        *,
        seasonal_order: tuple[int, int, int] | None = None,
        ar: Like = None,
        ma: Like = None,
        seasonal_ar: Like = None,
        seasonal_ma: Like = None,
    ) -> None:
        counts = _orders(order, "order", "(p, q)")
        *seasonal, self.period = _orders(
            (0, 0, 0) if seasonal_order is None else seasonal_order, "seasonal_order", "(P, Q, s)"
        )
        if any(seasonal) and self.period < 2:
            raise ValueError(f"`seasonal_order` needs a period of at least 2, got {self.period}.")
        initial_cov = STATIONARY if initial_cov is None else initial_cov
        is_stationary = isinstance(initial_cov, str) and initial_cov == STATIONARY
        if noise is None and is_stationary:
            raise ValueError(
                "`noise` is None, so a stationary ARMA would be zero. To learn the noise's sd, "
                "write dp.Gaussian()."
            )
        self.orders = dict(zip(_SIGNS, counts + seasonal, strict=True))
        n = max(counts[0] + seasonal[0] * self.period, counts[1] + seasonal[1] * self.period + 1)
        require_memory(f"An ARMA of {n:,} states", "Use a Seasonal with `harmonics`.", 8, n, n)
        values = dict(zip(_SIGNS, (ar, ma, seasonal_ar, seasonal_ma), strict=True))
        self._given = {
            kind: _checked(value, kind, self.orders[kind], is_stationary)
            for kind, value in values.items()
            if value is not None
        }
        self.learned = {k: n for k, n in self.orders.items() if n and k not in self._given}
        # These stand in until a series declares its own.
        unknown = {k: from_partials(k, partials_prior(n), n) for k, n in self.learned.items()}
        # Checks of a system's parameters find these first, and so name them.
        self._coefficients = [Parameter(v, kind) for kind, v in (self._given | unknown).items()]
        transition, selection = self._matrices(unknown, n)
        start = {"initial_mean": initial_mean, "initial_cov": initial_cov}
        super().__init__(transition, np.eye(n)[0], noise, selection, name=name, **start)

    def _matrices(self, learned: Mapping[str, Tensor], n: int) -> tuple[Tensor, Tensor]:
        """The transition (n, n) and the selection (n,)."""
        coefs, products = self._given | dict(learned), []
        for kinds in (("ar", "seasonal_ar"), ("ma", "seasonal_ma")):
            short, long = (
                pt.concatenate([np.ones(1), _SIGNS[k] * coefs[k]]) if k in coefs else np.ones(1)
                for k in kinds
            )
            steps, seasons = (np.arange(self.orders[kind] + 1) for kind in kinds)
            lags = np.add.outer(steps, self.period * seasons)[..., None] == np.arange(n + 1)
            terms = short[:, None, None] * long[None, :, None] * lags.astype(np.float64)
            products.append(pt.as_tensor_variable(terms.sum(axis=(0, 1))))
        return np.eye(n, k=1) - products[0][1:, None] * np.eye(n)[0], products[1][:n]

    def with_coefficients(self, learned: Mapping[str, Tensor]) -> "ARMA":
        """A copy with these coefficients for the kinds that are `learned`."""
        completed, (transition, selection) = copy.copy(self), self._matrices(learned, self.size)
        completed.transition = Matrix(transition, "transition", True)
        completed.selection = Matrix(selection, "selection", False)
        return completed

    def _noise_size_reason(self, default_selection: bool) -> str:
        return "for the innovation"

    def state_names(self, name: str) -> list[str]:
        return [name, *(f"{name}_ahead{i}" for i in range(1, self.size))]
