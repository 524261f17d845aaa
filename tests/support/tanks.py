"""The cascaded tanks as two linear tanks that each may overflow, which makes four regimes.

The regime is `2 * full + spills`: the upper tank spills into the lower one, and that is full at
10 V. The upper level is in volts of the pump that would hold it. Every constant here was chosen on
the estimation record.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import signal

import pymc_dpssm as dp

START, BRIM = np.array([2.7, 5.2]), 10.0
SPILLS, FULL = np.arange(4) % 2, np.arange(4) // 2
# The noises are fixed, with the misfit of a least-squares run put on the sensor. Learned ones serve
# the next few steps: runs then missed the estimation record by more than 1 V.
STATE_SD, SENSOR_SD = 0.002, 0.3
# The prior means of the `gates`: each tank starts to overflow when it is high, and goes on while
# enough flows in.
GATES = [[[-5, 20, 2], [-2, 0, 10]], [[0, 5, 5], [0, 20, 5]]]


def smoothed(values):
    return START[0] + signal.lfilter([0.04], [1, -0.96], values - START[0])


def drivers(pump):
    """What drives each tank's overflow, (T, tank, 3), from rough linear guesses at the levels."""
    one, inflow = np.ones(len(pump)), smoothed(pump) - 3.5
    level = START[1] + 5 * (smoothed(smoothed(pump)) - START[0])
    return np.stack([np.c_[one, inflow, pump - 3.5], np.c_[one, inflow, level - BRIM]], axis=1)


def transitions(gates, x):
    """The matrices (T, 4, 4), from `gates` (tank, whether it overflowed before, 3)."""
    scores = (pt.dot(x[:, k], gates[k].T)[:, :, None] * np.array([-1, 1]) for k in (0, 1))
    upper, lower = map(pt.sigmoid, scores)
    return (lower[:, :, None, :, None] * upper[:, None, :, None, :]).reshape((-1, 4, 4))


def inputs(pump):
    return np.c_[pump, np.ones(len(pump))]


def build(pump, level, x):
    with pm.Model() as model:
        rates, gain = pm.LogNormal("rates", -3.3, 0.5, shape=2), pm.Normal("gain", 5, 1)
        rest, cap = pm.Normal("rest", START[1], 1), pm.Normal("cap", 3.7, 0.3)
        spill, gates = pm.LogNormal("spill", -1.7, 0.5), pm.Normal("gates", GATES, 3)
        # Each row multiplies the upper level, the lower level, the pump and one.
        offset = rates[1] * (rest - gain * START[0])
        uppers = [1 - rates[0], 0, rates[0], 0], [0, 0, 0, cap]
        lowers = (
            [rates[1] * gain, 1 - rates[1], 0, offset],
            [rates[1] * gain, 1 - rates[1], spill, offset - spill * cap],
        )
        systems = []
        for spills, full in zip(SPILLS, FULL, strict=True):
            rows = uppers[spills], [0, 0, 0, BRIM] if full else lowers[spills]
            transition, control = [row[:2] for row in rows], [row[2:] for row in rows]
            start = {"initial_mean": START, "initial_cov": 0.1}
            noise = dp.Gaussian([STATE_SD] * 2)
            systems.append(dp.LinearSystem(transition, [0, 1], noise, control=control, **start))
        regime = dp.MarkovChain("z", transitions(gates, x), [1, 0, 0, 0])
        dp.SwitchingStateSpace("y", regime, systems, dp.Gaussian(SENSOR_SD), inputs(pump), level)
    return model


def fit(pump, level, x):
    model = build(pump, level, x)
    path = 2 * (level > 9.99) + ((smoothed(pump) > 3.7) & (pump > 3.7))
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return model, dp.sample(
        150, tune=150, initvals={"z": path.astype("int8")}, model=model, **options
    )


def run(model, idata, pump, x):
    """The median of the draws' runs on a pump's record, whose drivers are x."""
    P = transitions(model["gates"], x)
    runs = dp.simulate(idata, "y", inputs(pump), P=P, model=model, random_seed=0)
    return runs.signal.median(("chain", "draw")).values
