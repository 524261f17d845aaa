import gc
import signal

import matplotlib
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dpssm as dp
from benchmarks import plants
from benchmarks.datasets import MissingDataError
from tests.support.helpers import (
    PLAIN,
    jump_model,
    sample,
    shifted_series,
)

matplotlib.use("Agg")


def pytest_collection_finish():
    """Compiling makes millions of objects, and the collector would keep going through them all."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A test whose real data are absent is skipped, with the way to get them."""
    try:
        return (yield)
    except MissingDataError as error:
        pytest.skip(str(error))


@pytest.fixture
def ctrl_c():
    """A shell starts background jobs with SIGINT ignored, and Python then sets no handler."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def fitted():
    model = jump_model(shifted_series())
    return model, sample(model)


@pytest.fixture(scope="session")
def identified():
    u, y, regime = plants.run(plants.example_1(), 300, 0)
    with pm.Model() as model:
        dp.JumpMarkovSystem("plant", 2, 1, u, y[:, 0])
    return model, sample(model, 60, tune=40, compile_kwargs={"mode": PLAIN}), regime


@pytest.fixture(scope="session")
def tracked():
    """Three lineages in shuffled rows, with a missing coordinate and a time that has no points."""
    rng = np.random.default_rng(0)
    nodes = [(t, 0) for t in (0, 1, 2, 4, 5, 6)] * 3 + [(t, 1 + t // 4) for t in (0, 1, 2, 4, 5, 6)]
    time, truth = np.transpose([*nodes * 4, (3, -1)])
    points = rng.normal(np.column_stack([time, np.array([0, 9, -9, 0])[truth]]), 0.5)
    points[-1], points[0, 0], order = np.nan, np.nan, rng.permutation(len(time))
    frame = pd.DataFrame(points, columns=["east", "north"]).assign(day=time).iloc[order]
    with pm.Model() as model:
        base = dp.NormalInverseWishart(0, 0.01, 8, 1.25)
        dp.BirthDeathMixture(
            "cloud", "day", frame, alpha=0.3, bias=2, slope=4, base=base, drift_cov=1
        )
    return model, sample(model, 40, tune=40, compile_kwargs={"mode": PLAIN}), frame, truth[order]
