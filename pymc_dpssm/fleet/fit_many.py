"""`fit_many`: one model, fitted to each of many series."""

from collections.abc import Callable, Hashable
from typing import Any

import cloudpickle

from pymc_dpssm.fleet.fingerprint import digest
from pymc_dpssm.fleet.fits import Fits
from pymc_dpssm.fleet.folder import writable_folder
from pymc_dpssm.fleet.pools import DaskPool, LocalPool
from pymc_dpssm.fleet.read_series import read_series
from pymc_dpssm.fleet.reporting import progress_bar, warn_of_problems
from pymc_dpssm.fleet.run import FleetRun
from pymc_dpssm.fleet.settings import (
    check_build_model,
    entropy_of,
    reduce_arguments,
    sampler_options,
)
from pymc_dpssm.fleet.task import Job


def _check_picklable(arguments: dict[str, Any]) -> None:
    """Refuse, by name, an argument that cannot be sent to a worker."""
    for name, value in arguments.items():
        try:
            cloudpickle.dumps(value)
        except Exception as error:
            raise TypeError(
                f"`{name}` is sent to the workers, so it and all that it refers to must be "
                f"picklable, but {error}."
            ) from error


def fit_many(
    build_model: Callable[[Any], Any],
    series: Any,
    client: Any = None,
    *,
    reduce: Callable[..., Any] | None = None,
    folder: Any = None,
    dim: Hashable | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> Fits:
    """Fit a model to each series independently, on local cores or on a Dask cluster.

    The chains run in compiled code, as those of `sample` do, unless the model or an option needs
    `pm.sample`. A worker compiles once for all models that differ only in their numbers, such as
    the data, their length and priors scaled to them. A series that fails is reported while the
    others finish, and one whose worker dies is fitted again. Ctrl-C returns the finished fits.

    Parameters
    ----------
    build_model : callable
        `build_model(y)` returns the PyMC model of one series. It runs on a worker. It may also be
        `structural`, or return a fit of that, which then takes the place of the trace.
    series : mapping, DataFrame, DataArray or Dataset
        A mapping's values can be anything that `build_model` takes. A DataFrame has one series per
        column, and so has a Dataset per variable unless `dim` is given. NaN is passed on as it is.
    client : dask.distributed.Client, optional
        The cluster to run on. By default, new processes on this machine.
    reduce : callable, optional
        `reduce(idata)` runs on the worker with the series' model in context, and its result takes
        the place of the trace. It also gets any of `model`, `key`, `y` and `random_seed` that it
        has as parameters without a default.
    folder : path, optional
        Each finished fit is written there at once, by this process. A rerun skips it, unless its
        data, model, `reduce` or sampler settings have changed. Fits of another version are reused
        with a warning; see `Fits.outdated`.
    dim : str, optional
        The dimension of an xarray that runs over the series. By default, that of a DataArray's two
        which is neither called "time" nor labelled by dates.
    cores : int, optional
        The number of local workers; by default one per core. A `client` makes it void.
    random_seed : int or Generator, optional
        A series' seed derives from this and from its key alone.
    progressbar : bool, default True
    **sample_kwargs
        As for `pm.sample`. `chains` defaults to 2 and `nuts_sampler` to "pymc". `step` is a
        function that makes the steps for the model in context.

    Returns
    -------
    Fits
        A mapping from key to trace, or to the result of `reduce`. Its `errors` and `warnings` are
        by key too, and a `FleetWarning` sums them up.

    See Also
    --------
    Fits.load : Opens a folder of fits later.
    Panel : Many series in one model, where they learn from each other.

    Examples
    --------
    >>> def build_model(y):
    ...     with pm.Model() as model:
    ...         sigma = pm.HalfNormal("sigma", y.std())
    ...         level = dp.Level(noise=dp.DPMixture("shocks", p_active=0.05))
    ...         dp.StateSpace("flow", level, obs_noise=dp.Gaussian(sigma), observed=y)
    ...     return model
    >>> series = {name: np.random.default_rng(0).normal(size=60) for name in ("north", "south")}
    >>> fits = dp.fit_many(build_model, series, random_seed=1)  # doctest: +SKIP
    >>> dp.smooth(fits["north"], "flow", model=build_model(series["north"]))  # doctest: +SKIP
    """
    check_build_model(build_model)
    getters, options = read_series(series, dim), sampler_options(sample_kwargs)
    reduce_keywords = () if reduce is None else reduce_arguments(reduce)
    _check_picklable({"build_model": build_model, "reduce": reduce, **options})
    entropy = entropy_of(random_seed)
    pool = LocalPool(cores) if client is None else DaskPool(client)
    path, settings = None, None
    if folder is not None:
        path = writable_folder(folder)
        # Without a seed, a stored fit is as good as a new one.
        settings = digest(options, reduce, None if random_seed is None else entropy)
    job = cloudpickle.dumps(Job(build_model, reduce, reduce_keywords, options, entropy, settings))
    is_shown = bool(progressbar and getters and not sample_kwargs.get("quiet"))
    with progress_bar(len(getters), is_shown) as report:
        run = FleetRun(job, getters, pool, path, report)
        fits = run.finish()
    warn_of_problems(fits, len(getters), run.changed_libraries)
    return fits
