"""The Poisson factor exp(-e^u) as a continuous mixture of Gaussian curves in u.

The curve with the *anchor* a touches the factor at u = a, and is narrower than it:

    G(u; a) = exp(-e^a - e^a (u - a) - (e^a + E(a)) (u - a)^2 / 2),
    E(a) = 0.3 + 3.5 w + 3 w^2,    w = exp(a / 3).

With the weights m(a) = sqrt(E(a) / 2 pi) exp(c(a)), the integral of m(a) G(u; a) over the anchors
near u equals exp(-e^u), to a relative error below 1e-8 at every u. So given its anchor a Poisson
count is a Gaussian observation of u, whatever its size. This is the auxiliary mixture of
Frühwirth-Schnatter and Wagner (2006), with a continuum in place of a table of components.

No Gaussian falls as fast as the factor does on its right, so anchors far below u must be left out.
E is about the least excess precision at which the integrand has fallen by exp(-18) before they
would count again. The correction c is a Chebyshev series in tanh(a / 12), fitted by Gauss-Newton to
the logarithm of the integral on a grid of u.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm.kernels.runtime.jit import allocating_jit, inline_jit

_CORRECTION = np.array(
    [
        *(-0.005255508290, -0.007724460038, 0.006804954126, 0.001178901992, -0.007561140432),
        *(0.005689999465, 0.000115297612, -0.003220349321, 0.002439755292, -0.000475147118),
        *(-0.000545872558, 0.000499960034, -0.000144578603, -0.000040000353, 0.000044306806),
        *(-0.000009221240, -0.000000988074, -0.000002393048, 0.000002414670, 0.000000323354),
        *(-0.000001103029, 0.000000181945, 0.000000326333, -0.000000092328, -0.000000131806),
        *(0.000000076983, 0.000000020968, -0.000000027613, 0.000000002295),
    ]
)
LARGEST_CORRECTION = 1.023  # bounds exp(c) and exp(-c)
ENVELOPE = 1.4  # bounds the anchor's density over that of its proposal
_REACH_BELOW, _REACH_ABOVE = 10.4, 7.0


@inline_jit
def excess_precision(w: float) -> float:
    """Return E(a), given w = exp(a / 3)."""
    return 0.3 + w * (3.5 + 3.0 * w)


@inline_jit
def anchor_window(w: float) -> tuple[float, float]:
    """Return the least and the most a - u that count, given w = exp(u / 3)."""
    below = _REACH_BELOW / np.sqrt(0.4 + 3.0 * w * w * w / (w + 5.0))
    return -below, _REACH_ABOVE / np.sqrt(excess_precision(w))


@inline_jit
def correction(anchor: float) -> float:
    """Return c(a), by Clenshaw's recursion."""
    x, last, before = np.tanh(anchor / 12.0), 0.0, 0.0
    for k in range(len(_CORRECTION) - 1, 0, -1):
        last, before = _CORRECTION[k] + 2.0 * x * last - before, last
    return _CORRECTION[0] + x * last - before


@inline_jit
def uncorrected_density(shift: float, w: float) -> float:
    """Return the density of a - u at `shift`, less the factor exp(c), given w = exp(a / 3)."""
    d, excess = -shift, excess_precision(w)
    if abs(d) < 0.01:  # the difference below would lose its digits
        cubic = d**3 / 6.0 * (1.0 + d / 4.0 * (1.0 + d / 5.0 * (1.0 + d / 6.0 * (1.0 + d / 7.0))))
    else:
        cubic = np.expm1(d) - d - d * d / 2.0
    return np.sqrt(excess / (2.0 * np.pi)) * np.exp(w**3 * cubic - excess * d * d / 2.0)


@allocating_jit
def draw_tangent(y: float, u: float, rng: Generator) -> tuple[float, float]:
    """Draw the Gaussian that stands for exp(y u - e^u). Returns its centre less u, and precision.

    The anchor is drawn by rejection from a Student-t with two degrees of freedom around u.
    """
    w_of_u = np.exp(u / 3.0)
    (low, high), scale = anchor_window(w_of_u), 1.0 / np.sqrt(excess_precision(w_of_u))
    while True:
        uniform = rng.random()
        root = np.sqrt(2.0 * uniform * (1.0 - uniform))
        shift = scale * (2.0 * uniform - 1.0) / root
        if not low < shift < high:
            continue
        w = w_of_u * np.exp(shift / 3.0)
        height, density = rng.random() * ENVELOPE * root**3 / scale, uncorrected_density(shift, w)
        if height * LARGEST_CORRECTION < density or (
            height < density * LARGEST_CORRECTION
            and height < density * np.exp(correction(u + shift))
        ):
            precision = w**3 + excess_precision(w)
            return shift + (y - w**3) / precision, precision
