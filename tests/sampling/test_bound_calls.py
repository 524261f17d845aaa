"""Bound calls pass what a plain call would, and the first run is shared among processes."""

import json
import os
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys
from numpy.testing import assert_array_equal

from pymc_dpssm import precompile
from pymc_dpssm.kernels.runtime.bound_calls import (
    BoundCall,
    CallSequence,
    Reference,
    bind_with_outputs,
)
from tests.support.processes import copy_package, output_of, python

# Not for PyMC's sake: its two versions bring different versions of Numba.
pytestmark = pytest.mark.pymc


class Parts(NamedTuple):
    matrix: object
    empty: tuple
    flag: bool
    scale: float


@numba.njit
def gather(nothing, parts, count, rng, seen):
    if count < 0:
        raise ValueError("a negative count")
    seen[0], seen[1], seen[2] = parts.matrix[1, 0], parts.flag, parts.scale
    seen[3], seen[4], seen[5] = count, rng.random(), rng.integers(0, 1000)


def test_a_bound_call_sees_its_arguments_as_they_are_now():
    matrix, scale, seen = np.arange(6, dtype=np.int8).reshape(2, 3), np.array(0.5), np.zeros(6)
    parts, twin = Parts(matrix, (), True, Reference(scale)), np.random.default_rng(1)
    run = CallSequence([BoundCall(gather, None, parts, 7, np.random.default_rng(1), seen)])
    for matrix[1, 0], scale[()] in [(3, 0.5), (-4, 1e300)]:
        run()
        assert_array_equal(seen, [matrix[1, 0], 1, scale, 7, twin.random(), twin.integers(0, 1000)])
    with pytest.raises(ValueError, match="a negative count"):
        CallSequence([BoundCall(gather, None, parts, -1, twin, seen)])()


@numba.njit
def views(x):
    return x, x.copy().T[::-1], np.int8(3), x[1, 1], np.flatnonzero(x)


def test_results_of_any_layout_are_copied_and_freed():
    x = np.arange(6.0).reshape(2, 3)
    targets = [np.zeros_like(np.asarray(result), order="C") for result in views.py_func(x)]
    run = CallSequence(bind_with_outputs(views, [x], targets))
    _nrt_python.memsys_enable_stats()
    before = rtsys.get_allocation_stats()
    run()
    allocated, freed, *_ = np.subtract(rtsys.get_allocation_stats(), before)
    _nrt_python.memsys_disable_stats()
    assert allocated == freed > 0
    for target, result in zip(targets, views.py_func(x), strict=True):
        assert_array_equal(target, result)
    x[0, 0] = 1
    with pytest.raises(ValueError, match="shape changed"):
        run()


FIRST_RUN = """
import json, logging, numpy as np
from logging.handlers import BufferingHandler
from pymc_dpssm.kernels.chain.write_point import write_path
from pymc_dpssm.kernels.mixture.gibbs import count_move, new_tally
from pymc_dpssm.kernels.runtime import side_by_side
logging.getLogger("pymc_dpssm").addHandler(log := BufferingHandler(9))
side_by_side.available_cores = lambda: 2
calls = [(count_move, new_tally(), 0, 1, 1, 1), (write_path, *[np.zeros(1, int)] * 3, np.zeros(()))]
for thread in side_by_side.compile_side_by_side(calls[:1]):
    thread.join()
for kernel, *arguments in calls:
    kernel(*arguments)
print(json.dumps([len(log.buffer), *(len(call[0].stats.cache_hits) for call in calls)]))
"""


def test_a_first_run_says_so_once_and_takes_another_processs_code(tmp_path):
    options = {"cwd": copy_package(tmp_path), "env": os.environ | {"NUMBA_CACHE_DIR": "cache"}}
    runs = [json.loads(output_of(python(FIRST_RUN, **options))) for _ in range(2)]
    assert runs == [[1, 1, 0], [0, 1, 1]]


def test_precompile_refuses_an_unknown_part(capsys):
    with pytest.raises(SystemExit):
        precompile.main(["levels"])
    assert "one-state" in capsys.readouterr().err


@pytest.mark.validate
def test_precompile_runs_every_part(capsys):
    precompile.main([])
    assert "{0}/{0}".format(len(precompile.PARTS)) in capsys.readouterr().out
