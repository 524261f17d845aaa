"""Where the tests find files."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
RELEASED = ROOT / "tests" / "released"  # files written by earlier releases
