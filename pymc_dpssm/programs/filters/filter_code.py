"""The programs of a filter step, of its gradient, and of smoothing and simulation.

`kernels.nonlinear.filter_step` describes the three programs of a step, and what they are `given`.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.nonlinear.filter_series import BackwardCode
from pymc_dpssm.kernels.nonlinear.filter_step import CELLS, NODE_DIMS, FilterCode
from pymc_dpssm.programs.compiler.autodiff import depends_on, pullback
from pymc_dpssm.programs.compiler.codegen import assemble
from pymc_dpssm.programs.compiler.matrices import cholesky, pack_moments, unpack_moments
from pymc_dpssm.programs.compiler.scalars import (
    Tape,
    Value,
    as_function,
    dependants,
    flat,
    invariants,
    select,
)
from pymc_dpssm.programs.filters import gaussian as filters
from pymc_dpssm.programs.filters.gaussian import Dynamics, FilterMethod, SymbolicGaussian

DEFAULT_CELL_COUNT = 200


def gaussian_symbols(tape: Tape, n: int) -> tuple[list[Value], SymbolicGaussian]:
    """New symbols for an n-dimensional Gaussian, both packed and as a mean and covariance."""
    values = tape.symbols(n + n * (n + 1) // 2)
    return flat(values), SymbolicGaussian(*unpack_moments(values, n))


@dataclass
class Stage:
    """The symbols of a program that runs after `before`.

    It takes `inputs`, and then the first `n_carried` of the values that `before` returns.
    """

    inputs: list[Value] = field(default_factory=list)
    n_carried: int = 0
    outputs: list[Value] = field(default_factory=list)


class SymbolicStep:
    """One filter step in symbols, from which its programs and their gradients are assembled.

    `state` holds the symbols of the previous packed moments, and `carried` the outputs of `before`.
    The caller chooses `given`, the rest of the inputs. With `identity`, the observation's density
    comes from `log_density_by_identity`.
    """

    def __init__(self, model: Dynamics, method: FilterMethod, identity: bool = False) -> None:
        self.tape, self.state, self.rule = model.tape, list[Value](), np.zeros((5, 1))
        self.likelihood, self.after = Stage(), Stage()
        self.sizes = np.array([len(model.x), 0, 0])
        if method.filter == "point_mass":
            self._with_cells(model, method.nodes or DEFAULT_CELL_COUNT)
            return
        self.state, state = gaussian_symbols(self.tape, len(model.x))
        state, _ = filters.predict(model, state, method)
        if model.is_linear:
            linear = filters.linear_observation(model, state)
            self.carried = _results(model, *filters.kalman_update(state, model.y, *linear))
        elif model.needs_density(method) and not depends_on(model.log_likelihood, model.x):
            self.carried = _results(model, state, model.log_likelihood)
        elif method.filter == "quadrature":
            self._with_nodes(model, state, method, identity)
        else:
            self.carried = _results(
                model, *filters.update_by_moments(model, state, method, identity)
            )

    def _with_cells(self, model: Dynamics, n_cells: int) -> None:
        """Set up the point-mass filter, whose later programs evaluate the model at each cell."""
        x, self.sizes[CELLS] = flat(model.x), n_cells
        for_likelihood = invariants([model.log_likelihood], x)
        needed = dict.fromkeys(for_likelihood + invariants(flat(model.next_mean), x))
        self.carried = [*needed, model.state_cov[0, 0]]
        self.likelihood = Stage(x, len(for_likelihood), [model.log_likelihood])
        self.after = Stage(x, len(self.carried), flat(model.next_mean))

    def _with_nodes(
        self, model: Dynamics, state: SymbolicGaussian, method: FilterMethod, identity: bool
    ) -> None:
        """Set up the quadrature update of a predicted state."""
        decomposition = filters.decompose(model.log_likelihood, model.x, state)
        self.sizes[NODE_DIMS] = d = decomposition.root.shape[1]
        self.rule, node = filters.quadrature_rule(method, d), self.tape.symbols(d)
        at_node = flat(
            as_function(model.x, model.log_likelihood)(state.mean + decomposition.root @ node)
        )
        (log_mass,), (moments, u) = self.tape.symbols(1), gaussian_symbols(self.tape, d)
        log_density = (
            filters.log_density_by_identity(model, state, decomposition, u)
            if identity
            else log_mass
        )
        results = _results(model, filters.recompose(state, decomposition, u), log_density)
        for_likelihood = invariants(at_node, node)
        self.carried = list(
            dict.fromkeys(for_likelihood + invariants(results, [log_mass, *moments]))
        )
        self.likelihood = Stage(flat(node), len(for_likelihood), at_node)
        self.after = Stage([log_mass, *moments], len(self.carried), results)

    def _inputs(self, stage: Stage) -> list[Value]:
        """All inputs of a stage's program.

        The noise variance, carried last for the cells, may be a constant or come twice, so it gets
        a new symbol.
        """
        carried = self.carried[: stage.n_carried]
        if self.sizes[CELLS] and stage is self.after:
            carried = [*carried[:-1], *self.tape.symbols(1)]
        return stage.inputs + carried

    def code(self, given: Any) -> FilterCode:
        """The step's programs, for the symbols `given` in the order of a row."""
        likelihood, after = (
            assemble(self._inputs(stage), stage.outputs) for stage in (self.likelihood, self.after)
        )
        before = assemble(flat(self.state, given), self.carried)
        return FilterCode(before, likelihood, after, self.rule, self.sizes)

    def backward(self, given: Any, variable: Any) -> BackwardCode:
        """The reverse-mode programs for those of `code`.

        The gradient is in the state and in the `variable` among the `given`, and else zero.
        """
        inputs, stages = flat(self.state, given), (self.likelihood, self.after)
        dependent = set(dependants(self.carried, flat(self.state, variable)))
        dependent |= {symbol for stage in stages for symbol in stage.inputs}

        def program(inputs: list[Value], outputs: list[Value], skipped: int = 0) -> Array:
            seeds = self.tape.symbols(len(outputs))
            # As symbols of their own, carried values pass no gradient to one another.
            free = flat(self.tape.symbols(len(inputs)))
            outputs = flat(as_function(inputs, outputs)(free))
            wanted = [
                fresh for fresh, symbol in zip(free, inputs, strict=True) if symbol in dependent
            ]
            gradient = dict(zip(wanted, pullback(outputs, seeds, wanted), strict=True))
            return assemble(
                flat(seeds, free), [gradient.get(symbol, 0.0) for symbol in free[skipped:]]
            )

        return BackwardCode(
            program(inputs, self.carried),
            program(
                self._inputs(self.likelihood), self.likelihood.outputs, int(self.sizes[NODE_DIMS])
            ),
            program(self._inputs(self.after), self.after.outputs),
        )


def _results(
    model: Dynamics, state: SymbolicGaussian, log_density: Value, missed: Value = 0.0
) -> list[Value]:
    """A step's outputs: the packed moments, whether it missed the mode, and the log density."""
    return [
        *pack_moments(*state),
        missed,
        select(cholesky(model.state_cov)[1], log_density, -np.inf),
    ]


def simulation_code(model: Dynamics, given: Any) -> Array:
    """The program from a state (n,), `given` and n standard normal draws to the next state."""
    normals = model.tape.symbols(len(model.x))
    lower, valid = cholesky(model.state_cov)
    drawn = model.next_mean + lower @ normals + select(valid, 0.0, np.nan)
    return assemble(flat(model.x, given, normals), drawn)


def smoothing_code(model: Dynamics, method: FilterMethod, given: Any, draws: bool) -> Array:
    """The program of one backward step of the Rauch-Tung-Striebel smoother.

    It takes the smoothed moments at t + 1, the filtered ones at t and `given` at t + 1, and returns
    the smoothed moments at t. With `draws` it samples backward: it takes the state at t + 1 in
    place of its moments and n standard normal draws last, and returns the state at t.
    """
    n, tape = len(model.x), model.tape
    (later_values, later), (values, filtered) = (gaussian_symbols(tape, n) for _ in range(2))
    if not draws:
        state = filters.smoothed(model, filtered, later, method)
        return assemble(flat(later_values, values, given), pack_moments(*state))
    state = filters.smoothed(model, filtered, later._replace(cov=0.0 * later.cov), method)
    normals = tape.symbols(n)
    return assemble(
        flat(later.mean, values, given, normals), state.mean + cholesky(state.cov)[0] @ normals
    )


def gaussian_draw_code(n: int) -> Array:
    """The program from packed moments and n standard normal draws to a draw from that Gaussian.

    The draw is NaN if the covariance is invalid.
    """
    values, state = gaussian_symbols(tape := Tape(), n)
    (lower, valid), normals = cholesky(state.cov), tape.symbols(n)
    return assemble(
        flat(values, normals), state.mean + lower @ normals + select(valid, 0.0, np.nan)
    )
