"""A draw's model carried over to other times: the future, or a new record."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_dpssm.analysis.fit import Fit
from pymc_dpssm.distributions.binding import Bound
from pymc_dpssm.distributions.layout import INPUTS, Layout
from pymc_dpssm.distributions.options import with_room
from pymc_dpssm.kernels.chain import draw_regimes
from pymc_dpssm.kernels.cluster_moves import own_span
from pymc_dpssm.kernels.mixture import Mixture
from pymc_dpssm.kernels.model import KalmanModel, NoiseBank
from pymc_dpssm.kernels.niw import draw_clusters
from pymc_dpssm.kernels.urn import draw_labels
from pymc_dpssm.specs.data import axis_labels, check_aligned, read_inputs
from pymc_dpssm.specs.parameters import Array


def read_future(layout: Layout, inputs: Any, time: pd.Index, past_end: bool) -> dict[str, Array]:
    """The given future values (steps, width) of the inputs and of each regression's X."""
    needed = {known.name: known for known in layout.exogenous}
    if past_end and layout.varying:
        raise ValueError(
            f"`{layout.varying[0]}` varies in time, so its values after the data are unknown. "
            "Extend it, pad `observed` with NaN, and forecast from `origin`."
        )
    if inputs is not None and not needed:
        raise ValueError("`inputs` was given, but the system has no inputs and no Regression.")
    given = {} if inputs is None else inputs
    if not isinstance(given, Mapping):
        given = {next(iter(needed)): inputs} if len(needed) == 1 else {None: inputs}
    if set(given) - set(needed) or (past_end and set(needed) - set(given)):
        shapes = {key: (len(time), known.width) for key, known in needed.items()}
        raise ValueError(
            "`inputs` must hold the future values, as a mapping if there are several, with the "
            f"shapes {shapes}; got {[key or 'one array' for key in given] or None}."
        )
    future = {}
    for key, value in given.items():
        columns, own = needed[key].columns, axis_labels(value)[1]
        if isinstance(value, pd.DataFrame) and columns is not None and not columns.equals(own):
            if set(columns) - set(value.columns):
                raise ValueError(f"`inputs` needs the columns {list(columns)}, got {list(value)}.")
            value = value[list(columns)]
        check_aligned(axis_labels(value)[0], time, "inputs")
        future[key] = read_inputs(value, len(time), needed[key].width).typical
    return future


def require_chain(fit: Fit, remedy: str) -> None:
    if fit.layout.structure.regimes > 1 and fit.binder.chain is None:
        raise ValueError(
            f"The `regime` of {fit.name!r} is no MarkovChain, so it is unknown at other times. "
            + remedy
        )


def among_used_regimes(fit: Fit, bound: Bound) -> Bound:
    """Under a `StickyDP`, the draw with its chain kept out of the regimes that it never visits."""
    if not (fit.layout.black_box and f"{fit.name}_weights" in fit.values):
        return bound
    is_used = np.bincount(bound.model.regime, minlength=bound.model.regimes) > 0
    log_steps = special.log_softmax(np.where(is_used, bound.chain.log_steps, -np.inf), axis=1)
    return bound._replace(chain=bound.chain._replace(log_steps=log_steps))


def retimed(
    layout: Layout, bound: Bound, known: int, steps: int, future: dict[str, Array]
) -> KalmanModel:
    """The model over the first `known` times and `steps` others, whose labels are yet to be set."""
    rows, given = np.minimum(np.arange(known + steps), len(bound.y) - 1), bound.parameters
    fields, regimes = {}, layout.structure.regimes
    for key in given._fields[:5]:
        entries = getattr(given, key)
        by_time = entries.reshape(-1, regimes, *entries.shape[1:])
        if len(by_time) > 1 or (key == "design" and set(future) - {INPUTS}):
            by_time = by_time[np.minimum(rows, len(by_time) - 1)]
        for name, start, stop in layout.components:
            if key == "design" and name in future:
                by_time[known:, :, 0, start:stop] = future[name][:, None]
        fields[key] = by_time.reshape(-1, *entries.shape[1:])
    if len(given.inputs) > 1 or INPUTS in future:
        fields["inputs"] = given.inputs[rows]
        fields["inputs"][known:] = future.get(INPUTS, fields["inputs"][known:])
    fields["regime"] = given.regime[rows] if regimes > 1 else np.zeros(len(rows), np.int32)
    labels = {"state_labels": given.state_labels[:, rows], "obs_labels": given.obs_labels[:, rows]}
    return layout.model(given._replace(**fields, **labels))


def _continue_urn(
    bank: NoiseBank, mixture: Mixture, seated: Array, known: int, rng: np.random.Generator
) -> None:
    labels, urn = bank.labels[mixture.source], mixture.urn
    if not len(urn.weights):
        urn = urn._replace(capacity=len(bank.means))
    labels[known:] = draw_labels(urn, seated, len(labels) - known, rng)
    if not len(urn.weights):
        new, span = np.setdiff1d(labels[known:], np.append(seated, -1)), own_span(mixture)
        bank.means[new, span], bank.covs[new, span, span] = draw_clusters(
            mixture.base, len(new), rng
        )


def with_new_labels(
    layout: Layout,
    bound: Bound,
    model: KalmanModel,
    known: int,
    rng: np.random.Generator,
    regime: Array | None = None,
) -> KalmanModel:
    """A `retimed` model with the later labels, and unless given the later regimes, drawn.

    Urns continue from the known times, or from the whole fit if none is known.
    """
    steps = len(model.regime) - known
    state, obs = with_room(model.state_noise, steps), with_room(model.obs_noise, steps)
    for mixture in bound.mixtures:
        seated = mixture.labels[: known or None]
        _continue_urn(state if mixture.in_state else obs, mixture, seated, known, rng)
    path = model.regime.copy()
    if regime is not None:
        path[known:] = regime
    elif bound.chain.log_steps.shape[1] > 1:
        previous = int(path[known - 1]) if known else -1
        path[known:] = draw_regimes(bound.chain.log_steps, previous, rng.random(steps))
    for bank, sources in zip((state, obs), layout.switching, strict=True):
        bank.labels[list(sources)] += path - model.regime
    return model._replace(state_noise=state, obs_noise=obs, regime=path)
