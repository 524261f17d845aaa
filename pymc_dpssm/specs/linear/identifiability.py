"""Whether the data can tell a noise's mean from the state (Caron et al. 2008, section VII-F)."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from pymc_dpssm._types import Array
from pymc_dpssm.specs.linear.components import Trend
from pymc_dpssm.specs.linear.noises import DPMixture, Gaussian, GaussianMixture, Noise
from pymc_dpssm.specs.linear.systems import LinearSystem

_PINNING_KAPPA = 100.0


class IdentifiabilityWarning(UserWarning):
    """A warning that a noise's mean can be traded against the state without changing the data.

    A level absorbs the mean of the observation noise, and a slope that of the level's noise. The
    fit is valid, but the state's band is wider than the data require. Fix the mean, or give the
    mixture `centred=True`.

    See Also
    --------
    DPMixture, GaussianMixture : The mixtures that take `centred`.

    References
    ----------
    Caron, F., Davy, M., Doucet, A., Duflos, E. and Vanheeghe, P. (2008). Bayesian inference for
    linear dynamic models with Dirichlet process mixtures. IEEE Transactions on Signal Processing
    56(1), 71-84. Section VII-F.

    Examples
    --------
    >>> centred = dp.DPMixture("errors", centred=True)
    """


def _starts_known(part: LinearSystem) -> bool:
    cov = part.initial_cov
    return cov is not None and cov.fixed and not cov.typical.any()


def confounded_means(parts: Sequence[LinearSystem]) -> Array:
    """Find the noise coordinates whose mean the state can absorb without changing the data.

    The result is a mask (r + p,) over the state noises and then the observation noise. A mean is
    confounded if some straight path x_t = a + b t makes up for it, so that the data stay at zero:

        x_t = A x_{t-1} + R mean_v,    Z x_t + mean_w = 0,

    where A is the `transition`, R the `selection` and Z the `design`. These equations are linear in
    a and b, so the test is whether a mean's column lies in the span of theirs.
    """
    drift = linalg.block_diag(
        *(part.transition.typical.mean(axis=0) - np.eye(part.size) for part in parts)
    )
    n_times, p = max(2, *(len(part.design.typical) for part in parts)), parts[0].design.rows
    design = np.concatenate(
        [np.broadcast_to(part.design.typical, (n_times, p, part.size)) for part in parts], 2
    ).reshape(n_times * p, -1)
    n, times = len(drift), np.repeat(np.arange(1, n_times + 1), p)[:, None]
    free = np.concatenate([np.full(part.size, not _starts_known(part)) for part in parts])
    starts = np.vstack([drift, design, np.zeros((n, n))])[:, free]
    paths = np.hstack([starts, np.vstack([-np.eye(n), times * design, drift])])
    effects = linalg.block_diag(
        *(part.selection.typical.mean(axis=0)[:, : part.noise_size] for part in parts),
        np.vstack([np.tile(np.eye(p), (n_times, 1)), np.zeros((n, p))]),
    )
    lengths = np.linalg.norm(paths, axis=0)
    basis = linalg.orth(paths / np.where(lengths > 0, lengths, 1), rcond=1e-10)
    residuals = effects - basis @ (basis.T @ effects)
    return np.linalg.norm(residuals, axis=0) < 1e-8 * np.linalg.norm(effects, axis=0)


def _remedy(noise: Noise) -> str | None:
    """How to pin the noise's mean, or None if it is pinned already."""
    if isinstance(noise, Gaussian):
        return None if noise.mean.known is not None or noise.mean.ndim == 2 else "Fix its `mean`"
    if isinstance(noise, GaussianMixture):
        remedy = f"Give {noise.name!r} `centred=True` or fix one of its `means`"
        return remedy if noise.all_means_free and not noise.centred else None
    if not isinstance(noise, DPMixture) or not noise.always_on:
        return None
    kappa = noise.base.kappa
    if kappa and kappa.fixed and kappa.typical >= _PINNING_KAPPA and noise.base.mu.fixed:
        return None
    return f"Give {noise.name!r} `centred=True`"


def _sources(
    parts: Sequence[LinearSystem], obs_noise: Sequence[tuple[Noise, int]]
) -> Iterator[tuple[str, Noise, int]]:
    """Each noise source in the order of its coordinates: where it was given, its law and size."""
    for part in parts:
        where = f"the `noise` of {part.name or part.default_name!r}"
        yield from ((where, *source) for source in part.sources)
    yield from (("`obs_noise`", *source) for source in obs_noise)


def warn_of_confounded_means(
    parts: Sequence[LinearSystem], obs_noise: Sequence[tuple[Noise, int]]
) -> None:
    """Give an `IdentifiabilityWarning` for each noise whose free mean the state can absorb."""
    confounded, start = confounded_means(parts), 0
    for where, noise, size in _sources(parts, obs_noise):
        if confounded[start : (start := start + size)].any() and (remedy := _remedy(noise)):
            warnings.warn(
                f"The mean of {where} is not identifiable: the data cannot tell it apart from the "
                "state, so only the priors split them and the state's band widens. "
                f"{remedy}, or drop the component that absorbs it.",
                IdentifiabilityWarning,
                stacklevel=3,
            )


def warn_of_free_diffuse_matrices(parts: Sequence[LinearSystem]) -> None:
    """Warn of each diffuse component whose matrices are sampled.

    A trend's first slope shows in the data under any damping.
    """
    for part in (part for part in parts if part.diffuse and not isinstance(part, Trend)):
        for matrix in (part.transition, part.design):
            if matrix.parameter.known is None:
                warnings.warn(
                    f'{part.name or part.default_name!r} has `initial_cov="diffuse"`, but its '
                    f"`{matrix.parameter.argument}` depends on a free variable. The diffuse "
                    "likelihood grows without bound wherever a state stops showing in the data, "
                    "as at a coefficient of zero. Keep the prior away from such values, or give "
                    "a finite `initial_cov`.",
                    IdentifiabilityWarning,
                    stacklevel=4,
                )
