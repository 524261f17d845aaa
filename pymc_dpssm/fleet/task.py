"""One fit, as a worker process runs it."""

import logging
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import Any, NamedTuple

import cloudpickle
import pymc as pm
from threadpoolctl import threadpool_limits

from pymc_dpssm._compat import CONVERGENCE_LOGGER, compiling_with, reproducible_compiling
from pymc_dpssm.fleet.compile_cache import CachingCompiler
from pymc_dpssm.fleet.fingerprint import digest
from pymc_dpssm.fleet.keys import seeds_of
from pymc_dpssm.fleet.libraries import versions
from pymc_dpssm.fleet.one_call import OneCallFit, with_worker_options
from pymc_dpssm.kernels.runtime.side_by_side import never_side_by_side
from pymc_dpssm.sampling.functions import NotCompilable
from pymc_dpssm.sampling.sample import sample_compiled

COMPILER = CachingCompiler()  # lasts as long as the worker
_OF_CALL = "call:"  # starts the stamp of a fit that `build_model` has made itself


class Job(NamedTuple):
    """What all series of a run share."""

    build_model: Callable[[Any], pm.Model]
    reduce: Callable[..., Any] | None
    reduce_keywords: tuple[str, ...]  # the arguments that `reduce` takes after the trace
    options: dict[str, Any]
    entropy: list[int]
    settings: str | None  # a digest of the sampler's settings and `reduce`, if the fits are stored


class Task(NamedTuple):
    """What a worker is sent for one series.

    Its parts are pickled, so each fit gets a copy and a part that cannot load fails alone.
    """

    job: bytes
    series: bytes  # the key and the data
    stored_stamp: str | None


class Outcome(NamedTuple):
    """What a worker sends back for one series: a pickled result, or an error.

    With neither, the stored fit is up to date.
    """

    result: bytes | None = None
    stamp: str | None = None  # a digest of all that the result depends on
    warnings: tuple[str, ...] = ()
    error: str | None = None
    traceback: str = ""
    versions: dict[str, str] | None = None  # of the worker's libraries

    @classmethod
    def of_error(cls, error: BaseException) -> "Outcome":
        text = f"{type(error).__name__}: {error}"
        return cls(error=text, traceback="".join(traceback.format_exception(error)))


@contextmanager
def _collecting_warnings(messages: list[str]) -> Iterator[None]:
    """Collect warnings and PyMC's complaints about convergence, and silence the rest of its log."""
    logger, handler = logging.getLogger("pymc"), BufferingHandler(2**62)
    before = logger.handlers, logger.propagate, logger.level
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    finally:
        logger.handlers, logger.propagate, level = before
        logger.setLevel(level)
        messages += [str(warning.message) for warning in caught]
        for record in handler.buffer:
            # PyMC logs a high R-hat at the level of its general advice.
            matters = record.levelno > logging.INFO or "rhat" in record.getMessage()
            if record.name == CONVERGENCE_LOGGER and matters:
                messages.append(record.getMessage())


def _sample_with_pymc(options: dict[str, Any]) -> Any:
    """Call `pm.sample` on the model in context, and reuse the code of earlier series."""
    # Other samplers compile in their own ways.
    with compiling_with(COMPILER if options["nuts_sampler"] == "pymc" else None):
        steps = {"step": options["step"]()} if "step" in options else {}
        return pm.sample(blas_cores=None, **options | steps)


def _sample(model: pm.Model, options: dict[str, Any]) -> Any:
    with model:
        try:
            return sample_compiled(model, **options)
        except NotCompilable:
            return _sample_with_pymc(options)


def _fit(task: Task) -> Outcome:
    """Build a series' model, and fit it unless the stored fit has the same stamp."""
    job, (key, y) = cloudpickle.loads(task.job), cloudpickle.loads(task.series)
    data, (seed, reduce_seed) = job.settings and digest(y), seeds_of(key, job.entropy)
    options = job.options | {"cores": 1, "progressbar": False, "random_seed": seed}

    def stamp_of_call() -> str | None:
        """Such a fit has no model before it is made, so the function stands for the model."""
        build_model = cloudpickle.loads(task.job).build_model
        return job.settings and _OF_CALL + digest(job.settings, data, build_model)

    if (task.stored_stamp or "").startswith(_OF_CALL) and task.stored_stamp == stamp_of_call():
        return Outcome()
    with with_worker_options(options):
        built = job.build_model(y)
    if isinstance(built, OneCallFit):
        model, result, stamp = built.model, built, stamp_of_call()
    elif isinstance(built, pm.Model):
        model, stamp = built, job.settings and digest(job.settings, data, built)
        if stamp is not None and stamp == task.stored_stamp:
            return Outcome()
        result = _sample(model, options)
    else:
        raise TypeError(
            f"`build_model` must return a PyMC model, or a fit of dp.structural, got {built!r}."
        )
    if job.reduce is not None:
        offered = {"model": model, "key": key, "y": y, "random_seed": reduce_seed}
        with model:
            result = job.reduce(result, **{name: offered[name] for name in job.reduce_keywords})
    return Outcome(cloudpickle.dumps(result), stamp)


def run_task(task: Task) -> Outcome:
    """Fit one series, and return any error or warning as part of the outcome.

    It changes the state of the process while it runs, so it must be alone there.
    """
    messages: list[str] = []
    never_side_by_side()
    try:
        # The last bit of a result must not depend on a machine's number of threads.
        with _collecting_warnings(messages), threadpool_limits(1), reproducible_compiling():
            outcome = _fit(task)
    except BaseException as error:  # even `sys.exit` fails only this series
        outcome = Outcome.of_error(error)
    return outcome._replace(warnings=tuple(dict.fromkeys(messages)), versions=versions())
