"""Run the named benchmarks, or all, and write their tables into `docs/figures`."""

import subprocess
import sys

from benchmarks.report import write_pages

TIMED = [
    *("first_answer", "structural", "ordinary", "counts", "random_walk", "switching", "fleet"),
    *("start", "likelihood", "sizes", "sweep", "regime_sweep", "panel", "tracking", "grid"),
    "birth_death",
]
OF_ACCURACY = ["causal_impact", "change_points", "densities", "liu_west", "deconvolution"]

if __name__ == "__main__":
    # Each gets a process of its own, so that none inherits another's threads or memory.
    failed = [
        name
        for name in sys.argv[1:] or TIMED + OF_ACCURACY
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode
    ]
    write_pages()
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
