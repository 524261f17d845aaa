"""Run the named benchmarks, or the usual ones, and print one table of their ratios."""

import json
import os
import platform
import subprocess
import sys
import tempfile
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil

from benchmarks.timing import ROWS_FILE

NAMES = [
    *("likelihood", "sizes", "sweep", "regime_sweep", "panel", "start", "random_walk", "switching"),
    *("change_points", "tracking", "densities", "grid", "liu_west", "birth_death", "fleet"),
    *("ordinary", "first_answer", "counts", "causal_impact", "structural"),
]
PACKAGES = ("pymc", "pytensor", "numba", "numpy", "pymc-extras", "statsmodels", "dynamax", "jax")


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    named = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return named[0] if named else platform.processor()


def versions():
    for name in PACKAGES:
        try:
            yield f"{name} {version(name)}"
        except PackageNotFoundError:
            continue


def table(rows):
    cells = [("Benchmark", "Ours", "Peer", "Ratio"), ("---",) * 4]
    cells += [
        (what, ours, peer, f"{ratio:,.{(ratio < 10) + (ratio < 1)}f}x")
        for what, peer, ratio, ours in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        (rows := Path(folder, "rows")).touch()
        env = os.environ | {ROWS_FILE: str(rows)}
        # Each gets a process of its own, so that none inherits another's threads or memory.
        failed = [
            name
            for name in sys.argv[1:] or NAMES
            if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=env).returncode
        ]
        memory = f"{psutil.virtual_memory().total / 2**30:.0f} GiB"
        print(f"\n{processor()}, {os.cpu_count()} cores, {memory}, {platform.system()}")
        print(f"Python {platform.python_version()}, {', '.join(versions())}")
        print("A ratio above 1 is in our favour.\n")
        print(table(map(json.loads, rows.read_text().splitlines())))
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
