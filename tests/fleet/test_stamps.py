"""The stamps that decide whether a stored fit is reused."""

import importlib
import json
import sys
import warnings
from fractions import Fraction

import cloudpickle
import numpy as np
import pytest
import xarray as xr

import pymc_dpssm as dp
from pymc_dpssm.fleet import libraries, process
from pymc_dpssm.fleet.fingerprint import _Digester, _parts, digest
from pymc_dpssm.fleet.stamp_names import STAMP_ATTRIBUTES, is_ours, stamp_name, stamp_state
from pymc_dpssm.fleet.task import run_task
from pymc_dpssm.kernels.runtime.sources import PACKAGE_DIGEST
from tests.support import released
from tests.support.fleets import QUICK, SERIES, normal_model
from tests.support.helpers import jump_model, shifted_series
from tests.support.paths import RELEASED

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("ignore::pymc_dpssm.FleetWarning")]

# As from a notebook. It also spares each worker the imports of the tests.
cloudpickle.register_pickle_by_value(sys.modules[__name__])


def test_a_functions_digest_follows_what_it_uses_but_not_where_it_stands():
    def of(source):
        exec(source, namespace := {"__name__": "__main__"})
        return digest(namespace["reduce"])

    source = "level = 1\ndef helper(): return level + 2\nreduce = lambda idata: [helper().real]"
    assert of(source) == of("real = 3\n\n" + source)
    assert len({of(source), of(source.replace("1", "3")), of(source.replace("2", "3"))}) == 3


INSTALLED = {
    "survey/__init__.py": "",
    "survey/fits.py": """
import numpy as np
import survey_units
from survey.tools import Scale, helper
def reduce(idata): return np.mean(helper()) + Scale().factor() + survey_units.METRE + 101
def step():
    from . import late
    return late.width()
""",
    "survey/tools.py": """
def helper(): return 102
class Scale:
    def factor(self): return 103
def unused(): return 106
""",
    "survey/late.py": "def width(): return 104",
    "survey_units.py": "METRE = 105",
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """A function that puts `INSTALLED` in a site-packages with one edit, and imports it anew."""
    site = tmp_path / "site-packages"

    def forget():
        for name in [name for name in sys.modules if name.startswith("survey")]:
            del sys.modules[name]
        importlib.invalidate_caches()

    def install(origin=None, edited=None):
        files = {name: text.replace(str(edited), "7") for name, text in INSTALLED.items()}
        for name, needs in (("survey", "Survey.Units>=1"), ("survey_units", "numpy")):
            info = f"{name}-1.dist-info"
            if origin is not None:
                files[f"{info}/METADATA"] = f"Name: {name}\nVersion: 1\nRequires-Dist: {needs}\n"
                files[f"{info}/top_level.txt"] = name
            if origin == "folder":
                files[f"{info}/direct_url.json"] = "{}"
        for name, text in files.items():
            (site / name).parent.mkdir(parents=True, exist_ok=True)
            (site / name).write_text(text)
        forget()
        return importlib.import_module("survey.fits")

    monkeypatch.syspath_prepend(site)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for cached in (libraries.is_library, libraries._distributions, libraries._with_requirements):
        cached.cache_clear()
    yield install
    forget()


@pytest.mark.parametrize("origin", [None, "folder", "index"])
def test_an_edit_to_installed_code_changes_the_digest(install, origin):
    def of(edited=None):
        module = install(origin, edited)
        return digest(module.reduce, module.step)

    before = of()
    assert all(of(edited) != before for edited in range(101, 106))
    assert of() == before
    assert (of(106) == before) == (origin != "index")


def test_numerical_libraries_count_by_name_wherever_they_are_imported():
    def reduce(idata):
        import statistics

        from scipy import stats

        return statistics.mean(stats.zscore(idata))

    assert _parts(reduce)[-1] == {}
    assert _parts(np) == "numpy" and _parts(Fraction) == ("fractions", "Fraction")
    assert _parts(xr.concat) == (xr.concat.__module__, "concat", None)


@pytest.fixture
def rerun(tmp_path, monkeypatch):
    """`fit_many` into one folder, in this process, with `reduce(None)` in place of a fit."""
    monkeypatch.setattr(process.WorkerProcess, "run", lambda self, task: run_task(task))
    monkeypatch.setattr("pymc_dpssm.fleet.task._sample", lambda model, options: None)

    def rerun(keys, reduce=repr):
        series, folder = dict.fromkeys(keys, SERIES[1]), tmp_path / "fits"
        fits = dp.fit_many(normal_model, series, reduce=reduce, folder=folder, cores=1, **QUICK)
        assert not fits.errors, fits.tracebacks
        return fits

    return rerun


def test_a_rerun_refits_after_an_edit_to_an_installed_reduce(install, rerun):
    assert rerun("a", install().reduce)["a"] == 411
    assert rerun("a", install().reduce).reused == ["a"]
    assert rerun("a", install(edited=101).reduce)["a"] == 317


@pytest.mark.parametrize("library", ["pymc_dpssm", "numpy"])
def test_fits_of_another_version_are_reused_with_one_warning(rerun, monkeypatch, library):
    assert libraries.versions()["pymc_dpssm"] == PACKAGE_DIGEST
    assert libraries.versions()["numpy"] == np.__version__
    with monkeypatch.context() as patch:
        patch.setitem(libraries.versions(), library, "earlier")
        rerun("ab")
    for reused in ("ab", "abc"):  # reusing a fit does not bring it up to date
        with pytest.warns(dp.FleetWarning) as caught:
            fits = rerun("abc")
        (message,) = (str(warning.message) for warning in caught)
        assert message.startswith(f"2 of 3 series reuse fits from another version of {library},")
        assert (fits.reused, list(fits.outdated)) == (list(reused), ["a", "b"])
    for path in fits.outdated.values():
        path.unlink()
    with warnings.catch_warnings(action="error", category=dp.FleetWarning):
        assert [rerun("abc").reused, rerun("abc").reused] == [["c"], ["a", "b", "c"]]


def test_our_classes_and_attributes_keep_their_names_in_stamps():
    """A rename needs an entry in `stamp_names.py`. This holds on any version of PyMC."""
    digester, found = _Digester(), {}
    digester([(y, released.fleet_model(y)) for y in released.fleet_series().values()])
    for value, _ in digester._seen.values():
        if is_ours(kind := type(value)) and not isinstance(value, tuple):
            state = {} if hasattr(value, "__props__") else value.__getstate__()
            found.setdefault(".".join(stamp_name(kind)), set()).update(stamp_state(kind, state))
    for name in dp.__all__:
        found.setdefault(".".join(stamp_name(getattr(dp, name))), set())
    expected = json.loads((RELEASED / "stamp_names.json").read_text())
    assert {name: sorted(found.get(name, ["?"])) for name in expected} == expected


def test_a_digest_survives_moves_and_renames(monkeypatch):
    level = dp.Level(dp.Gaussian(2))
    values = [level, dp.smooth, jump_model(shifted_series())]
    before = digest(values)
    for definition in (dp.Level, dp.smooth, type(values[2]["flow"].owner.op)):
        monkeypatch.setattr(definition, "__module__", "pymc_dpssm.elsewhere")
    vars(level)["n_states"] = vars(level).pop("size")
    assert digest(values) != before
    monkeypatch.setitem(STAMP_ATTRIBUTES, "LinearSystem", {"n_states": "size"})
    assert digest(values) == before
    # An attribute that takes over a stamp name hides no other.
    assert len(stamp_state(dp.Level, {"n_states": 1, "size": 2})) == 2


def test_models_that_differ_only_in_their_metadata_have_different_digests():
    y = SERIES[1]

    def linear(observed=y, name=None, **options):
        level = dp.Level(dp.DPMixture("e", **options), name=name)
        dp.StateSpace("y", level, dp.Gaussian(1), observed=observed)

    def switching(name):
        regime = dp.MarkovChain(name, [[0.5, 0.5], [0.5, 0.5]], steps=len(y))
        dp.SwitchingStateSpace("y", regime, [dp.Level()] * 2, dp.Gaussian(1), observed=y)

    declarations = [
        linear,
        lambda: linear(name="height"),
        lambda: linear(max_clusters=3),
        lambda: linear(dp.Panel([y])),
        lambda: linear(dp.Panel([y[:9], y[9:]])),
        lambda: linear(dp.Panel([y[:10], y[10:]])),
        lambda: dp.StateSpace("y", dp.Level(initial_cov="diffuse"), dp.Gaussian(1), observed=y),
        lambda: dp.StateSpace("y", dp.Level(), dp.Gaussian(1), observed=y),
        lambda: switching("a"),
        lambda: switching("b"),
        lambda: dp.BirthDeathMixture("y", np.arange(len(y)) // 7, y),
        lambda: dp.BirthDeathMixture("y", np.arange(len(y)) // 7, y, covariance="lineage"),
    ]
    digests = [digest(released.model_of(declare)) for declare in declarations]
    assert len(set(digests)) == len(digests) and digest(released.model_of(linear)) == digests[0]
