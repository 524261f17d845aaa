"""`JumpMarkovSystem`: black-box identification of a linear system that switches."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_dpssm._types import Like, Tensor
from pymc_dpssm.distributions.base.logp_helpers import slot_counts
from pymc_dpssm.distributions.base.registration import SeriesRegistrar, Timeline
from pymc_dpssm.distributions.linear.assembly import block_diagonal
from pymc_dpssm.distributions.linear.checked_spec import read_packed_inputs
from pymc_dpssm.distributions.linear.meta import (
    ComponentSlice,
    StateSpaceMeta,
    StateSpaceParameters,
)
from pymc_dpssm.distributions.linear.prior_scales import jump_markov_scales
from pymc_dpssm.distributions.linear.rv import JumpMarkovRV
from pymc_dpssm.distributions.switching.jump_markov_rvs import (
    CoefficientsRV,
    DirichletRV,
    NoiseCovsRV,
    NoiseLevelRV,
    WeightsRV,
)
from pymc_dpssm.distributions.switching.markov_chain import MarkovChainRV
from pymc_dpssm.kernels.switching.transition_prior import StickyPrior, sticky_concentration
from pymc_dpssm.ops.kalman import Dimensions
from pymc_dpssm.specs.data.members import placeholders
from pymc_dpssm.specs.data.observed import input_shape
from pymc_dpssm.specs.data.panel import Panel, read_panel
from pymc_dpssm.specs.data.parameters import typical_value, whole_number
from pymc_dpssm.specs.switching.jump_markov_prior import (
    FIRST_NOISE_LEVEL,
    JumpMarkovPrior,
    PriorTensors,
    StickyDP,
)

_VARIABLES = (*"ABCDQRSP", "Gamma", "Pi", "regime", "weights", "n_regimes", "noise_level", "logp")
_DIMS = (
    *("system", "next_system", "row", "row2", "column"),
    *("state", "state2", "input", "output", "output2"),
)


class _JumpMarkovRegistrar:
    """Adds the variables of a `JumpMarkovSystem` to the model."""

    def __init__(self, registrar: SeriesRegistrar) -> None:
        self._registrar = registrar

    def add(self, kind: str, variable: Tensor, *dims: str, random: bool = True) -> Tensor:
        """Register `{name}_{kind}` over the dimensions `{name}_{dim}`, or the series' time."""
        name = self._registrar.name
        full_dims = tuple(
            self._registrar.dims[0] if dim == "time" else f"{name}_{dim}" for dim in dims
        )
        return self._registrar.register(variable, f"{name}_{kind}", full_dims, random)

    def add_chain(self, m: int, prior: Tensor | StickyDP, timeline: Timeline) -> Tensor:
        """Register the transition matrix and the regimes, and return their packed path (T,)."""
        initial = pt.constant(np.full(m, 1 / m))
        concentration = prior
        if isinstance(prior, StickyDP):
            sticky = StickyPrior(prior.alpha, prior.stickiness, prior.sharing)
            op = WeightsRV(shape=(m,), sticky=sticky, signature="(m)->(m)")
            initial = self.add("weights", op.variable(np.full(m, prior.alpha / m)), "system")
            concentration = sticky_concentration(sticky, initial, m)
        transition_matrix = self.add(
            "P", DirichletRV.of(m, m).variable(concentration), "system", "next_system"
        )
        chain = MarkovChainRV.of(m, panel_index=timeline.panel_index)
        regime = timeline.panel_index.packed(
            self.add("regime", chain.variable(timeline.length, transition_matrix, initial), "time")
        )
        if isinstance(prior, StickyDP):
            self.add("n_regimes", (slot_counts(regime, m) > 0).sum(), random=False)
        return regime

    def add_systems(self, m: int, n: int, p: int, k: int, prior: PriorTensors) -> tuple[Any, Any]:
        """Register Gamma (m, p + n, n + k), Pi (m, p + n, p + n) and their blocks; return both."""
        d = p + n
        covs = NoiseCovsRV(shape=(m, d, d)).variable(prior.nu, prior.scale)
        covs = self.add("Pi", covs, "system", "row", "row2")
        coefficients = CoefficientsRV(shape=(m, d, n + k)).variable(
            covs, prior.mean, prior.column_cov
        )
        coefficients = self.add("Gamma", coefficients, "system", "row", "column")
        for kind, block, shape, dims in (
            ("A", coefficients[:, p:, :n], (n, n), ("state", "state2")),
            ("B", coefficients[:, p:, n:], (n, k), ("state", "input")),
            ("C", coefficients[:, :p, :n], (p, n), ("output", "state")),
            ("D", coefficients[:, :p, n:], (p, k), ("output", "input")),
            ("Q", covs[:, p:, p:], (n, n), ("state", "state2")),
            ("R", covs[:, :p, :p], (p, p), ("output", "output2")),
            ("S", covs[:, p:, :p], (n, p), ("state", "output")),
        ):
            if all(shape):
                self.add(kind, pt.specify_shape(block, (m, *shape)), "system", *dims, random=False)
        return coefficients, covs


def _parameters(
    coefficients: Tensor,
    covs: Tensor,
    regime: Tensor,
    inputs: Tensor | None,
    prior: PriorTensors,
    p: int,
) -> StateSpaceParameters:
    """The tensors of the model that `kernels.jump_markov.model.kalman_model` builds as arrays."""
    m, d, w = coefficients.type.shape
    n, k = d - p, max(w - d + p, 1)
    control = pt.zeros((m, d, 1), dtype="float64") if inputs is None else coefficients[:, :, n:]
    return StateSpaceParameters(
        transition=pt.concatenate([np.zeros((m, d, p)), coefficients[:, :, :n]], axis=2),
        design=np.tile(np.eye(p, d), (m, 1, 1)),
        selection=np.tile(np.eye(d), (m, 1, 1)),
        control=pt.specify_shape(control, (m, d, k)),
        feedthrough=np.zeros((m, p, k)),
        inputs=np.zeros((1, 1)) if inputs is None else inputs,
        initial_mean=pt.concatenate([np.zeros(p), prior.initial_mean]),
        initial_cov=block_diagonal([np.zeros((p, p)), prior.initial_cov], [p, n]),
        state_means=np.zeros((m, d)),
        state_covs=covs,
        obs_means=np.zeros((1, p)),
        obs_covs=np.zeros((1, p, p)),
        state_labels=regime.astype("int32")[None],
        obs_labels=pt.zeros((1, regime.shape[0]), dtype="int32"),
        regime=regime,
    )


class JumpMarkovSystem:
    """A plant that switches between unknown linear systems (Balenzuela et al. 2020).

    ::

        y_t     = C x_t + D u_t + e_t           cov(e_t) = R
        x_{t+1} = A x_t + B u_t + v_t           cov(v_t) = Q, cov(v_t, e_t) = S

    Every matrix is that of the regime at time t, which follows a Markov chain with the transition
    matrix P and a uniform first law. `pm.sample()` finds a start from the data and gives the
    matrices to `JumpMarkovStep`.

    The trace gets `{name}_A`, `_B`, `_C`, `_D`, `_Q`, `_R` and `_S`, with the regime as first axis,
    and `_P` and `_regime`. Without inputs there is no `_B` or `_D`. The matrices are blocks of the
    free variables `_Gamma` and `_Pi`; see `JumpMarkovPrior`. `_logp` is, given the draw, the
    log-likelihood of the `observed` passed here. The default prior adds `_noise_level`, and a
    `StickyDP` adds `_weights` and `_n_regimes`.

    Chains number the regimes as they find them, so call `relabel` before `az.summary`. The state's
    basis is arbitrary too: it leaves P, D, R, the poles and the responses alone, but not the rest.

    Parameters
    ----------
    name : str
    regimes : int, StickyDP or None
        Their number m, or a prior for it. None is `StickyDP()`.
    order : int
        The number of states, n.
    inputs : tensor_like or Panel, optional
        (T, k), or (T,) for one input. There is no intercept; a column of ones gives one.
    observed : array_like, pandas, xarray, pm.Data or Panel, optional
        (T,) or (T, p). NaN is a missing value. A panel holds several records of the one plant.
    prior : JumpMarkovPrior, optional
        The default is weak and scaled to the data.
    steps, dims
        As in `StateSpace`.
    outputs : int, optional
        p, if `observed` does not give it. The default is 1.

    Returns
    -------
    TensorVariable
        (T,) or (T, p).

    See Also
    --------
    JumpMarkovPrior, StickyDP : The priors of the matrices and of the number of regimes.
    SwitchingStateSpace : A switching series whose systems have a known structure.
    relabel : Number the regimes alike in all draws.
    poles, frequency_response, step_response : Results that do not depend on the state's basis.

    References
    ----------
    Balenzuela, M. P., Wills, A. G., Renton, C. and Ninness, B. (2020). Bayesian parameter
    identification for jump Markov linear systems. arXiv:2004.08565.

    Examples
    --------
    >>> u = np.random.default_rng(0).normal(size=200)
    >>> y = np.where(np.arange(200) < 120, 1, -2) * u + 0.5 * np.roll(u, 1)
    >>> with pm.Model():
    ...     plant = dp.JumpMarkovSystem("plant", regimes=2, order=1, inputs=u, observed=y)
    """

    def __new__(
        cls,
        name: str,
        regimes: int | StickyDP | None,
        order: int,
        inputs: Like = None,
        observed: Any = None,
        prior: JumpMarkovPrior | None = None,
        steps: int | Panel | None = None,
        dims: str | Sequence[str] | None = None,
        outputs: int | None = None,
    ) -> Tensor:
        if not isinstance(prior, JumpMarkovPrior | None):
            raise TypeError(f"`prior` must be a JumpMarkovPrior or None, got {prior!r}.")
        sticky = StickyDP() if regimes is None else regimes
        m = sticky.max_regimes if isinstance(sticky, StickyDP) else whole_number(regimes, "regimes")
        n, k, implied = whole_number(order, "order"), 0, {}
        if isinstance(inputs, Panel):
            k = read_panel(inputs).values.shape[1]
        elif inputs is not None:
            shape = input_shape(inputs)
            k = (*shape, 1)[1]
            if observed is None and steps is None:
                implied = {"`inputs`": shape[0]}
        registrar = SeriesRegistrar(name, observed, steps, dims, implied, takes_panel=True)
        y = None if registrar.data is None else registrar.data.values
        p = (
            (1 if y is None else y.shape[1])
            if outputs is None
            else whole_number(outputs, "outputs")
        )
        if y is not None and y.shape[1] != p:
            raise ValueError(f"`outputs` is {p}, but `observed` has {y.shape[1]} series.")
        packed_inputs, exogenous = None, []
        if inputs is not None:
            packed_inputs, needed, _ = read_packed_inputs(inputs, registrar.times, k)
            exogenous.append(needed)
        rows = registrar.panel_index.packed_length(registrar.n_times)
        typical = np.zeros((rows, 0)) if packed_inputs is None else typical_value(packed_inputs)
        prior = prior or JumpMarkovPrior()
        tensors = prior.tensors(m, n, p, typical, y, registrar.panel_index.kernel_member)
        if placeholders(*tensors):
            raise ValueError("`prior` uses dp.per_member, but all records are of one plant.")
        registrar.check(p, [f"{name}_{kind}" for kind in (*_VARIABLES, *_DIMS)])

        timeline, variables = registrar.open(), _JumpMarkovRegistrar(registrar)
        if prior.learns_noise_level:
            factor = variables.add("noise_level", NoiseLevelRV.level()) / FIRST_NOISE_LEVEL
            scaled = {"scale": tensors.scale * factor, "column_cov": tensors.column_cov / factor}
            tensors = tensors._replace(**scaled)
        coefficients, covs = variables.add_systems(m, n, p, k, tensors)
        chain_prior = sticky if isinstance(sticky, StickyDP) else tensors.concentration
        regime = variables.add_chain(m, chain_prior, timeline)
        states = tuple(f"x[{i}]" for i in range(n))
        meta = StateSpaceMeta(
            dimensions=Dimensions(p + n, (0, p + n), (0, p), m),
            is_vector=registrar.is_vector,
            exogenous=tuple(exogenous),
            varying=(),
            mixtures=(),
            components=(ComponentSlice("system", 0, n),),
            state_names=states,
            noise_names=states,
            index=registrar.index,
            columns=registrar.columns,
            switching=((0,), ()),
            chain_name=f"{registrar.prefix}{name}_regime",
            panel_index=registrar.panel_index,
        )
        parameters = _parameters(coefficients, covs, regime, packed_inputs, tensors, p)
        variable = registrar.close(JumpMarkovRV.of(meta).variable(*parameters))
        variable.owner.op.default_scales = jump_markov_scales(prior, y, typical)
        if y is not None:
            data = registrar.model.rvs_to_values[variable]
            variables.add("logp", pm.logp(variable, data, warn_rvs=False), random=False)
        return variable
