"""Release 0.1.0, as a peer that runs in another process."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

RELEASE = "091aeea"
ROOT = Path(__file__).parents[1]


def release_folder():
    """The folder that holds the release's package, which is taken from git at the first call."""
    if not ((folder := ROOT / "build" / RELEASE) / "pymc_dpssm").exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "pymc_dpssm"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def environment(package):
    """The environment of a process that imports the package from that folder."""
    path = os.pathsep.join([str(package), *os.environ.get("PYTHONPATH", "").split(os.pathsep)])
    return os.environ | {"PYTHONPATH": path}
