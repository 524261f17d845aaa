"""Checkpoint files: a NumPy zip archive of plain arrays and one JSON header, with no pickle."""

import json
import os
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from pymc_dpssm._types import Array

CHECKPOINT_FORMAT = 2  # which adds a `ParticleFilter`'s persistence
_LIBRARY, _HEADER = "pymc_dpssm", "header"
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    ValueError,
    KeyError,
    EOFError,
    OSError,
    RuntimeError,
    TypeError,
)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be a file name, got {path!r}.")
    return Path(path)


def write_checkpoint(
    path: Any, kind: str, fields: dict[str, Any], arrays: dict[str, Array]
) -> None:
    """Write JSON fields and named arrays to a checkpoint of the given kind.

    The file is replaced in one step, so a crash leaves either the old one or the new.
    """
    target = _as_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"`path` must be in a folder that exists, got {str(path)!r}.")
    header = {"library": _LIBRARY, "format": CHECKPOINT_FORMAT, "kind": kind}
    text = json.dumps(header | {"fields": fields, "arrays": list(arrays)})
    contents: dict[str, Any] = arrays | {_HEADER: np.frombuffer(text.encode(), np.uint8)}
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".checkpoint") as folder:
        with open(draft := Path(folder, "draft"), "wb") as file:
            np.savez_compressed(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)


def read_checkpoint(path: Any, kind: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """Read a checkpoint's fields and arrays. A damaged, newer or other kind of file is refused."""
    with open(_as_path(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum is wrong")
            file.seek(0)
            with np.load(file, allow_pickle=False) as contents:
                header = json.loads(contents[_HEADER].tobytes())
                if header["library"] != _LIBRARY:
                    raise ValueError("another program wrote it")
                is_known = header["format"] <= CHECKPOINT_FORMAT
                arrays = {name: contents[name] for name in (header["arrays"] if is_known else ())}
        except _UNREADABLE as error:
            raise ValueError(
                f"`path` must be a checkpoint written by {kind}.save, but {str(path)!r} is damaged "
                f"or is another kind of file ({error})."
            ) from error
    if not is_known:
        raise ValueError(
            f"{str(path)!r} has checkpoint format {header['format']}, but this version of "
            f"pymc_dpssm reads up to {CHECKPOINT_FORMAT}. Upgrade the package."
        )
    if header["kind"] != kind:
        raise ValueError(
            f"`path` must be a checkpoint of a {kind}, but {str(path)!r} holds a {header['kind']}."
        )
    return header["fields"], arrays


# Fields that checkpoints hold under another name.
_STORED_AS = {"log_transition_matrix": "log_steps"}


def _key(prefix: str, field: str) -> str:
    return f"{prefix}.{_STORED_AS.get(field, field)}"


def stored(prefix: str, group: Any) -> dict[str, Array]:
    """A named tuple's arrays under their checkpoint keys, `prefix.field`.

    Nested tuples are left out.
    """
    return {
        _key(prefix, field): array
        for field, array in group._asdict().items()
        if not isinstance(array, tuple)
    }


def restored(prefix: str, tuple_type: Any, arrays: dict[str, Array], **others: Any) -> Any:
    """Rebuild a named tuple from the keys that `stored` gave it. `others` supplies nested ones."""
    return tuple_type(
        **{f: arrays[_key(prefix, f)] for f in tuple_type._fields if f not in others}, **others
    )
