"""`StateSpace`: the distribution of a series with its states integrated out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_dpssm._types import Like, Tensor
from pymc_dpssm.distributions.base.registration import SeriesRegistrar, Timeline
from pymc_dpssm.distributions.linear.builder import StateSpaceBuilder
from pymc_dpssm.distributions.linear.rv import StateSpaceRV
from pymc_dpssm.specs.data.gaps import read_time_unit
from pymc_dpssm.specs.data.panel import Panel
from pymc_dpssm.specs.data.parameters import whole_number
from pymc_dpssm.specs.linear.identifiability import warn_of_confounded_means
from pymc_dpssm.specs.linear.noises import NoiseLike
from pymc_dpssm.specs.linear.systems import System


class StateSpace:
    """The distribution of a series under a linear system, with the states integrated out.

    Each mixture among the noises adds its own variables to the model. `pm.sample()` gives those
    to `DPMClusterStep` and the other continuous ones to NUTS.

    Parameters
    ----------
    name : str
    system : LinearSystem, a component, or a sum of them
        With n states and p outputs.
    obs_noise : Gaussian, GaussianMixture, DPMixture, list of them, law of counts, or None
        Of size p. A list gives consecutive series independent laws. None is no noise. Under a
        `Poisson`, a `NegativeBinomial` or a `Binomial` the data are counts, and the signal is
        their log rate or their logit.
    inputs : tensor_like or Panel, optional
        (T, k), or (T,) for one input. Needed if the system has a `control` or a `feedthrough`.
    observed : array_like, table, xarray, pm.Data or Panel, optional
        (T,) or (T, p). NaN is a missing value. Dates, in the index or in one column, are sorted
        and put on the coarsest calendar that holds them, whose empty places are missing.
    steps : int, labelled series or Panel, optional
        T, if neither `observed` nor `dims` gives it. A series or a panel gives its times.
    dims : str or tuple of str, optional
        The names of the time and the series dimensions. The defaults are `{name}_time` and
        `{name}_series`. New ones take their labels from `observed`.
    time_unit : str, Timedelta or float, optional
        For irregular times: a duration such as "1D", or a number if the times are numbers. The
        times then get no calendar, and the components move by each gap as in continuous time.
        Their parameters are per unit, the initial state lies one unit before the first time, and
        a jump is likelier after a long gap. `steps` may be an index of times.

    Returns
    -------
    TensorVariable
        (T,) or (T, p), after an axis over a panel's members. Its predictive draws simulate the
        states afresh from the initial state; `sample_states` gives draws that follow the data.

    See Also
    --------
    LinearSystem : The matrices of a system.
    SwitchingStateSpace : A series whose system depends on a regime.
    NonlinearStateSpace : A series with nonlinear dynamics or observations.
    smooth, sample_states, forecast : The states and the future, after sampling.

    References
    ----------
    Caron, F., Davy, M., Doucet, A., Duflos, E. and Vanheeghe, P. (2008). Bayesian inference for
    linear dynamic models with Dirichlet process mixtures. IEEE Transactions on Signal Processing
    56(1), 71-84.

    Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, second
    edition. Oxford University Press.

    Examples
    --------
    >>> y = np.repeat([0.0, 5.0], 30) + np.random.default_rng(0).normal(size=60)
    >>> with pm.Model():
    ...     sigma = pm.HalfNormal("sigma", 2)
    ...     level = dp.Level(noise=dp.DPMixture("shocks", p_active=0.05))
    ...     flow = dp.StateSpace("flow", level, obs_noise=dp.Gaussian(sigma=sigma), observed=y)
    """

    def __new__(
        cls,
        name: str,
        system: System,
        obs_noise: NoiseLike,
        inputs: Like = None,
        observed: Any = None,
        steps: int | Panel | None = None,
        dims: str | Sequence[str] | None = None,
        *,
        time_unit: Any = None,
    ) -> Tensor:
        unit = None if time_unit is None else read_time_unit(time_unit)
        registrar = SeriesRegistrar(name, observed, steps, dims, takes_panel=True, time_unit=unit)
        builder = StateSpaceBuilder(
            [system], [obs_noise], inputs, registrar.n_times, registrar, takes_counts=True
        )
        warn_of_confounded_means(system.parts, builder.specs[0].obs_noise)
        return builder.add_to_model(StateSpaceRV)

    @staticmethod
    def dist(system: System, obs_noise: NoiseLike, inputs: Like = None, *, steps: int) -> Tensor:
        """The same variable outside any model, for `pm.draw` and, without mixtures, `pm.logp`.

        Default priors are scaled as if the data had size one.

        Examples
        --------
        >>> walk = dp.StateSpace.dist(dp.Level(dp.Gaussian(1.0)), dp.Gaussian(0.5), steps=100)
        >>> pm.draw(walk, random_seed=1).shape
        (100,)
        """
        steps = whole_number(steps, "steps")
        builder = StateSpaceBuilder([system], [obs_noise], inputs, steps, takes_counts=True)
        timeline = Timeline(steps, pt.constant(np.int64(steps)), "time")
        parameters, meta = builder.build(timeline, lambda variable, *_: variable)
        return builder.variable(StateSpaceRV, parameters, meta, timeline)
