"""The small series, model and options that the tests of `fit_many` share."""

import sys

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm

from tests.support.helpers import PLAIN

# As from a notebook. It also spares each worker the imports of the tests.
cloudpickle.register_pickle_by_value(sys.modules[__name__])

QUICK = {"draws": 4, "tune": 4, "chains": 1, "random_seed": 1, "progressbar": False}
QUICK["compile_kwargs"] = {"mode": PLAIN}
SERIES = {
    key: np.random.default_rng(i).normal(10 * i, 1 + i, 20 + i)
    for i, key in enumerate(["../x", 1, "1", ("a/b", pd.Timestamp("2020"))])
}


def normal_model(y, width=3.3):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean", y.mean(), width * y.std()), y.std(), observed=y)
    return model
