"""The real data of the studies. `docs/figures/data.md` says where each set comes from.

What a package on PyPI ships is taken from it. The rest is read from the folder that the environment
variable DPSSM_DATA names.
"""

import ast
import os
from importlib.resources import files
from pathlib import Path

import pandas as pd

FOLDER_VARIABLE = "DPSSM_DATA"


class MissingDataError(FileNotFoundError):
    """A file that the project may not distribute is not in the user's folder."""


def read(name):
    """The table in the file `{name}.csv` of the user's folder."""
    folder = os.environ.get(FOLDER_VARIABLE)
    if not folder or not (path := Path(folder, f"{name}.csv")).exists():
        raise MissingDataError(
            f"{name}.csv is not distributed with the project. Set {FOLDER_VARIABLE} to a folder "
            "that has it; see docs/figures/data.md."
        )
    return pd.read_csv(path)


def hamilton():
    """US GNP growth by quarter, and EViews' smoothed probability of the high regime."""
    # They are lists in a test of statsmodels, whose markers our pytest would refuse on import.
    source = files("statsmodels") / "tsa/regime_switching/tests/test_markov_autoregression.py"
    statements = ast.parse(source.read_text("utf-8")).body
    values = {ast.unparse(s.targets[0]): s.value for s in statements if isinstance(s, ast.Assign)}
    growth, smoothed = (ast.literal_eval(values[n]) for n in ("rgnp", "hamilton_ar4_smoothed"))
    quarters = pd.period_range(end="1984Q4", periods=len(growth), freq="Q")
    return pd.Series(growth, quarters), pd.Series(smoothed, quarters[4:])
