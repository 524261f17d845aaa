"""Checks that refuse an array too large for the memory, before the machine starts to swap."""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

FEWER_DRAWS = "Use fewer draws, as with `thin`, or ask for less."
_ALWAYS_FITS = 1e6  # bytes; reading the limits would take longer than filling so few
_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}  # by file system


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", "replace")
    except OSError:
        return ""


def _limit_files() -> Iterator[Path]:
    """The files that may limit this process's memory: its control group's and those above it."""
    groups = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(name)
    for line in _text(_PROCESS / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        if (kind := system.partition(" ")[0]) not in groups:
            continue
        root, folder = (field.replace(r"\040", " ") for field in mount.split()[3:5])
        # A container may mount its own group alone, and still see that group's full name.
        group = groups[kind]
        inner = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        yield from (Path(folder, level, _LIMIT_FILES[kind]) for level in (inner, *inner.parents))


def container_limit() -> float:
    """The bytes that Linux's control groups allow this process, or infinity if they set none."""
    limits = (_text(path).strip() for path in _limit_files())
    return min((int(limit) for limit in limits if limit.isdecimal()), default=math.inf)


def require_memory(what: str, remedy: str, *factors: float) -> None:
    """Raise if as many float64 values as the product of `factors` exceed the memory."""
    needed = 8.0 * math.prod(map(float, factors))
    if needed < _ALWAYS_FITS:
        return
    total, holder = min(
        (psutil.virtual_memory().total, "this machine has"),
        (container_limit(), "this process's container allows"),
    )
    if needed > total:
        raise MemoryError(
            f"{what} would need {needed / 1e9:,.1f} GB, but {holder} {total / 1e9:,.1f} GB. "
            f"{remedy}"
        )


def require_state_memory(n_states: int, n_times: int, vectors: int) -> None:
    """Raise if so many vectors over the states, at each time, exceed the memory."""
    remedy = "Use fewer states, such as a few `harmonics` for a long season, or split the series."
    require_memory(f"{n_states} states over {n_times:,} times", remedy, n_times, n_states, vectors)
