"""A compiled PyMC logp-and-gradient call at T = 1000, against pymc-extras."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc_extras.statespace import structural as st

import pymc_dpssm as dp
from benchmarks.timing import header, jumpy_walk, seconds


def ours(states, y):
    with pm.Model() as model:
        noise = dp.Gaussian(pm.HalfNormal("trend", shape=min(states, 2)))
        system = (dp.Level if states == 1 else dp.Trend)(noise, 0, 10)
        if states == 13:
            system += dp.Seasonal(12, dp.Gaussian(pm.HalfNormal("season")), 0, 10)
        dp.StateSpace("y", system, dp.Gaussian(pm.HalfNormal("obs")), observed=y)
    return model


def extras(states, y):
    order = min(states, 2)
    parts = st.LevelTrend(order=order, innovations_order=order) + st.MeasurementError(name="obs")
    if states == 13:
        parts += st.TimeSeasonality(season_length=12, name="season")
    space = parts.build(verbose=False)
    with pm.Model(coords=space.coords) as model:
        for name, info in space.param_info.items():
            if name.startswith("sigma"):
                pm.HalfNormal(name, shape=info["shape"])
            else:
                value = 10 * np.eye(states) if name == "P0" else np.zeros(info["shape"])
                pm.Deterministic(name, pt.as_tensor(value))
        space.build_statespace_graph(pd.DataFrame(y, pd.date_range("2000", periods=len(y))))
    return model


def compiled(model):
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    point = np.full(sum(value.size for value in model.initial_point().values()), -0.5)
    return lambda: function(point)


if __name__ == "__main__":
    header("Logp and gradient", "pymc-extras")
    y = jumpy_walk(1000)
    for states in (1, 2, 13):
        own, peer = seconds(compiled(ours(states, y)), compiled(extras(states, y)))
        print(
            f"{states:2} states: {own * 1e6:6.0f} us against {peer * 1e6:6.0f}, {peer / own:.0f}x"
        )
