"""The memory check under the control groups of a container, on files laid out as Linux does."""

import math

import pytest

import pymc_dpssm as dp
from pymc_dpssm.specs.data import memory

V1, V2, NONE = "memory.limit_in_bytes", "memory.max", 9223372036854771712
# The process's groups, the mount's root and file system, the limits' files, and the limit.
LAYOUTS = {
    "v2 in a namespace": ("0::/", "/", "cgroup2", {V2: 5000}, 5000),
    "v2 without a limit": ("0::/a", "/", "cgroup2", {f"a/{V2}": "max"}, math.inf),
    "v2 under a parent's": ("0::/a/b", "/", "cgroup2", {f"a/b/{V2}": "max", f"a/{V2}": 70}, 70),
    "v2 beside another's": ("0::/a", "/", "cgroup2", {f"a/{V2}": 90, f"b/{V2}": 10}, 90),
    "v1 on the host": ("5:cpu:/b\n4:memory:/a", "/", "cgroup", {V1: NONE, f"a/{V1}": 80}, 80),
    "v1 in Docker": ("4:cpu,memory:/docker/1\n0::/", "/docker/1", "cgroup", {V1: 60}, 60),
    "v1 mounted from elsewhere": ("4:memory:/", "/docker/1", "cgroup", {V1: 60}, 60),
    "no groups": ("", "/", "tmpfs", {V2: 5}, math.inf),
}


@pytest.fixture
def lay_out(tmp_path, monkeypatch):
    def write(groups, root, system, limits):
        folder = tmp_path / "control groups"
        for name, limit in limits.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(f"{limit}\n")
        escaped = str(folder).replace(" ", r"\040")
        mount = f"36 32 0:33 {root} {escaped} rw shared:9 - {system} {system} rw"
        (tmp_path / "mountinfo").write_text(f"23 1 8:1 / / rw - ext4 /dev/sda1 rw\n{mount}\n")
        (tmp_path / "cgroup").write_text(groups)

    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    return write


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_tightest_limit_on_the_process_is_found(name, lay_out):
    *layout, limit = LAYOUTS[name]
    lay_out(*layout)
    assert memory.container_limit() == limit


def test_a_model_that_fits_the_machine_but_not_the_container_is_refused(lay_out):
    assert memory.container_limit() == math.inf  # no files at all, as outside Linux
    lay_out("0::/", "/", "cgroup2", {V2: 10**8})
    with pytest.raises(MemoryError, match=r"need 0.3 GB, but this process's container allows 0.1"):
        dp.Seasonal(2000)
