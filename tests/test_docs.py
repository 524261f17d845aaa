"""The manual's examples run, its links and API reference are current, and docstrings are there."""

import ast
import inspect
import re
from collections import defaultdict
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dpssm as dp
from tests.support.helpers import PLAIN

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SECTIONS = {
    "In one call": ("workflows.",),
    "Models": ("distributions.",),
    "Systems, noises and data": ("specs.",),
    "Sampling": ("sampling.",),
    "Results": ("analysis.",),
    "Plots": ("plots.",),
    "Online": ("online.",),
    "Many fits": ("fleet.",),
    "Steps": ("steps.",),
}
# Their examples start workers or compile much, which takes too long for the quick tests.
SLOW = "fleets", "forecasting", "causal_impact", "change_points", "switching", "bursts"
WITH_METHODS = "In one call", "Models", "Online", "Many fits"


def blocks_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def with_examples():
    for page in filter(blocks_of, PAGES):
        yield pytest.param(page, id=page.name, marks=[pytest.mark.validate] * (page.stem in SLOW))


@pytest.mark.parametrize("page", list(with_examples()))
def test_examples_run(page, tmp_path, monkeypatch):
    def brief(*_, sample=pm.sample, **options):
        short = {"draws": 50, "tune": 10, "chains": 1, "cores": 1, "random_seed": 1}
        quiet = {"progressbar": False, "compute_convergence_checks": False, "nuts_sampler": "pymc"}
        return sample(**options | short | quiet | {"compile_kwargs": {"mode": PLAIN}})

    monkeypatch.setattr(pm, "sample", brief)
    monkeypatch.setattr(dp, "sample", brief)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    if page.name != "README.md":
        names |= {"az": az, "np": np, "pd": pd, "pm": pm, "dp": dp}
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


def row_of(name, member):
    called = vars(member).get("__new__", member) if inspect.isclass(member) else member
    if isinstance(member, property) or (inspect.isclass(member) and issubclass(member, Warning)):
        arguments = ""
    else:
        signature = inspect.signature(called)
        shown = [
            argument.replace(annotation=argument.empty)
            for argument in signature.parameters.values()
        ]
        shown = [argument for argument in shown if argument.name not in ("self", "cls")]
        arguments = str(signature.replace(parameters=shown, return_annotation=signature.empty))
    arguments = re.sub(r"<function (\w+) at \w+>", r"\1", arguments)
    summary = " ".join(inspect.getdoc(member).partition("\n\n")[0].split()).replace("|", r"\|")
    return f"| **`{name}`**{f'`{arguments}`' if arguments else ''} | {summary} |".replace(
        "`**`", "`** `"
    )


def api_reference():
    lines = [
        "# API reference",
        "",
        "Every public name of `pymc_dpssm`. `help(dp.StateSpace)` and the like give each argument,",
        "the shapes and an example.",
    ]
    for title, layers in SECTIONS.items():
        lines += ["", f"## {title}", "", "| Name | Is or does |", "| --- | --- |"]
        for name in dp.__all__:
            member = getattr(dp, name)
            if not member.__module__.removeprefix("pymc_dpssm.").startswith(layers):
                continue
            lines.append(row_of(name, member))
            for attribute, method in inspect.getmembers(member) if title in WITH_METHODS else ():
                source = getattr(getattr(method, "fget", method), "__module__", None) or ""
                if (
                    source.startswith("pymc_dpssm")
                    and attribute[0] != "_"
                    and inspect.getdoc(method)
                ):
                    lines.append(row_of(f"{name}.{attribute}", method))
    return "\n".join(lines) + "\n"


def test_the_api_reference_is_current():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert text == api_reference(), "Run python -m tests.test_docs"
    assert all(f"`{name}`" in text for name in dp.__all__)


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


if __name__ == "__main__":
    (ROOT / "docs/api.md").write_text(api_reference(), "utf-8")
