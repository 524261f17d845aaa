"""The tables of `docs/figures`, which benchmarks and studies fill row by row.

`add` keeps a row in `build/figures`, with the commit and the machine. Running this module writes
the kept rows into the pages, between `<!-- table name -->` and `<!-- end -->`. A row replaces the
one that has the same first cell, so a partial run leaves the other rows as they were.
"""

import json
import os
import platform
import re
import subprocess
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

ROOT = Path(__file__).parents[1]
ROWS, PAGES = ROOT / "build" / "figures", ROOT / "docs" / "figures"
TABLE = re.compile(r"(<!-- table (\w+) -->\n)(.*?)(<!-- end -->)", re.DOTALL)
RUN = re.compile(r"Commit (\S+) ran on (.*?)\.$", re.MULTILINE)


@cache
def commit():
    """The checkout's commit, with a plus if the package has been edited since."""

    def git(*arguments):
        return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True).stdout

    try:
        edited = "+" * bool(git("status", "--porcelain", "--untracked-files=no", "pymc_dpssm"))
        return (git("rev-parse", "--short", "HEAD").strip() or "unknown") + edited
    except FileNotFoundError:
        return "unknown"


@cache
def machine():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    text = f"{os.cpu_count()} cores of {named[1] if named else platform.processor()}"
    text += f" under {platform.system()}, with Python {platform.python_version()}"
    try:
        return f"{text}, PyMC {version('pymc')} and Numba {version('numba')}"
    except PackageNotFoundError:  # a peer's environment
        return text


def add(table, cells, measured_at=None):
    """Keep and print a row, given as a mapping from column to text."""
    print("; ".join(f"{column}: {cell}" for column, cell in cells.items() if cell), flush=True)
    row = {"cells": cells | {"Commit": measured_at or commit()}, "machine": machine()}
    ROWS.mkdir(parents=True, exist_ok=True)
    with (ROWS / f"{table}.jsonl").open("a") as file:
        print(json.dumps(row), file=file)


def study(table, what, ours, reference=""):
    """Keep a row that has our figure, and perhaps a published or exact one."""
    add(table, {"Measure": what, "Ours": ours, "Reference": reference})


def merged(text, new_rows):
    """A table's Markdown with the new rows in it, and below it the machine of each commit."""
    lines = [line for line in text.splitlines() if line.startswith("|")]
    columns, _, *old = [[c.strip() for c in line[1:-1].split("|")] for line in lines] or [[], []]
    rows, machines = (
        {row[0]: dict(zip(columns, row, strict=True)) for row in old},
        RUN.findall(text),
    )
    for row in new_rows:
        rows[next(iter(row["cells"].values()))] = row["cells"]
        machines += [(name, row["machine"]) for name in row["cells"]["Commit"].split(", ")]
    named = [column for row in [*(row["cells"] for row in new_rows), columns] for column in row]
    columns = [c for c in dict.fromkeys(named) if any(row.get(c) for row in rows.values())]
    cells = [columns, ["---"] * len(columns)]
    cells += [[row.get(column, "") for column in columns] for row in rows.values()]
    used = {name for row in rows.values() for name in row["Commit"].split(", ")}
    runs = "".join(f"Commit {c} ran on {on}.\n" for c, on in dict(machines).items() if c in used)
    return "".join(f"| {' | '.join(row)} |\n" for row in cells) + "\n" + runs + "\n" * bool(runs)


def write_pages():
    """Move the kept rows into the pages."""
    kept = {path.stem: path for path in ROWS.glob("*.jsonl")}

    def filled(match):
        if match[2] not in kept:
            return match[0]
        rows = list(map(json.loads, kept[match[2]].read_text().splitlines()))
        return f"{match[1]}\n{merged(match[3], rows)}{match[4]}"

    for page in PAGES.glob("*.md"):
        page.write_text(text := TABLE.sub(filled, page.read_text("utf-8")), "utf-8")
        for name in {match[2] for match in TABLE.finditer(text)} & kept.keys():
            kept.pop(name).unlink()
    if kept:
        raise SystemExit(f"No page in {PAGES} has a place for the tables {sorted(kept)}.")


if __name__ == "__main__":
    write_pages()
