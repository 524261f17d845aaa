"""The manual's examples run, its links and tables are in order, and docstrings are there."""

import ast
import functools
import inspect
import re
from collections import defaultdict
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm
import pytest

import pymc_dpssm as dp
from benchmarks import report
from docs.pictures import IMPORTED
from tests.support.helpers import PLAIN

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# Their examples start workers or compile much, which takes too long for the quick tests.
SLOW = (
    *("fleets", "forecasting", "causal_impact", "change_points", "switching", "bursts"),
    *("tutorial", "birth_death"),
)


def blocks_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def with_examples():
    for page in filter(blocks_of, PAGES):
        yield pytest.param(page, id=page.name, marks=[pytest.mark.validate] * (page.stem in SLOW))


@pytest.mark.parametrize("page", list(with_examples()))
def test_examples_run(page, tmp_path, monkeypatch):
    @functools.wraps(pm.sample)  # `fit_many` checks its options against this signature
    def brief(*_, sample=pm.sample, **options):
        short = {"draws": 50, "tune": 10, "chains": 1, "cores": 1, "random_seed": 1}
        quiet = {"progressbar": False, "compute_convergence_checks": False, "nuts_sampler": "pymc"}
        return sample(**options | short | quiet | {"compile_kwargs": {"mode": PLAIN}})

    monkeypatch.setattr(pm, "sample", brief)
    monkeypatch.setattr(dp, "sample", brief)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    if page.stem not in ("README", "tutorial"):
        names |= IMPORTED
    for block in blocks_of(page):
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(dp.__all__)


def test_every_table_of_figures_has_one_place_and_says_where_its_rows_were_measured():
    tables = [table for page in PAGES for table in report.TABLE.findall(page.read_text("utf-8"))]
    assert len({name for _, name, _, _ in tables}) == len(tables) > 0
    assert [name for _, name, text, _ in tables if "| Commit |" not in text] == []


def test_new_figures_replace_their_rows_and_keep_the_others():
    def row(label, value, commit):
        return {"cells": {"What": label, "Value": value, "Commit": commit}, "machine": commit * 2}

    first = report.merged("", [row("a", "1", "x"), row("b", "2", "y")])
    assert report.merged(first, [row("a", "3", "z")]).split("\n")[2:-2] == [
        *("| a | 3 | z |", "| b | 2 | y |", ""),
        *("Commit y ran on yy.", "Commit z ran on zz."),
    ]


@pytest.fixture(scope="module")
def modules():
    paths = sorted(ROOT.glob("pymc_dpssm/**/*.py"))
    assert paths
    return {str(path.relative_to(ROOT)): ast.parse(path.read_text("utf-8")) for path in paths}


def classes_in(modules):
    for path, tree in modules.items():
        yield from ((path, node) for node in ast.walk(tree) if isinstance(node, ast.ClassDef))


def test_no_two_classes_share_a_name(modules):
    homes = defaultdict(list)
    for path, node in classes_in(modules):
        homes[node.name].append(path)
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_every_module_and_class_has_a_docstring(modules):
    bare = [path for path, tree in modules.items() if not ast.get_docstring(tree)]
    bare += [
        f"{path}: {node.name}" for path, node in classes_in(modules) if not ast.get_docstring(node)
    ]
    assert bare == []


def test_every_public_docstring_has_see_also():
    # Not `inspect.getdoc`, which would accept a base class's docstring.
    docstrings = {name: inspect.cleandoc(getattr(dp, name).__doc__ or "") for name in dp.__all__}
    assert [name for name, text in docstrings.items() if "\nSee Also\n--------\n" not in text] == []
