"""A wheel and a git checkout each install into a clean environment and run the README's example."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.test_docs import ROOT, blocks_of

pytestmark = pytest.mark.validate


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


@pytest.fixture
def checkout(tmp_path):
    """What is committed, so that no stray file can stand in for a missing one."""
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        pytest.skip("needs git and a git checkout")
    run("git", "clone", "--quiet", ROOT, tmp_path / "checkout")
    return tmp_path / "checkout"


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.parametrize("version", ["3.11", "3.13"])
def test_the_readme_example_runs_from_a_clean_install(
    version, source, checkout, tmp_path, monkeypatch
):
    finder = subprocess.run(
        ["sh", ROOT / ".ci/find-python", version], capture_output=True, text=True
    )
    if not (interpreter := finder.stdout.strip()):
        pytest.skip(f"needs Python {version}")
    monkeypatch.delenv("PYTHONPATH", raising=False)
    run(interpreter, "-m", "venv", tmp_path / "env")
    python = tmp_path / "env" / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    package = f"git+{checkout.as_uri()}"
    if source == "wheel":
        run(python, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, checkout)
        (package,) = tmp_path.glob("*.whl")
        assert "pymc_dpssm/py.typed" in zipfile.ZipFile(package).namelist()
    run(python, "-m", "pip", "install", "--no-compile", package, "statsmodels", "nutpie")
    run(python, "-m", "pip", "check")
    shutil.rmtree(checkout)
    (work := tmp_path / "elsewhere").mkdir()
    Path(work, "example.py").write_text(blocks_of(ROOT / "README.md")[0])
    assert "1899" in run(python, "example.py", cwd=work).split()
