"""One file per finished fit, in the container that checkpoints use."""

import os
import tempfile
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

from pymc_dpssm._types import Array
from pymc_dpssm.fleet.codec import decode, encode
from pymc_dpssm.online.base.checkpoint import read_checkpoint, write_checkpoint

FIT_FORMAT = 1
_KIND = "fit"


class DamagedFit(ValueError):
    """A file that is not a whole fit."""


class FitHeader(NamedTuple):
    """What a file says about its fit, besides the result.

    The `stamp` is a digest of the settings, the data and the model. A rerun reuses the fit if it
    finds the same one. `versions` are those of the libraries that made the fit. They are optional
    in format 1: version 0.1.0 writes none, and ignores them.
    """

    key: Hashable
    stamp: str
    warnings: tuple[str, ...]
    versions: dict[str, str] | None = None


def as_folder(folder: Any) -> Path:
    """The absolute path of the user's `folder` argument."""
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"`folder` must be the name of a folder, got {folder!r}.")
    return Path(folder).expanduser().resolve()


def writable_folder(folder: Any) -> Path:
    """The path of the user's `folder`, which is created if need be and shown to be writable."""
    path = as_folder(folder)
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise type(error)(
            f"`folder` must be a folder that can be written, got {str(folder)!r} ({error})."
        ) from error
    return path


def write_fit(path: Path, header: FitHeader, result: Any) -> None:
    """Write one fit's file, atomically."""
    arrays: dict[str, Array] = {}
    fields = {"format": FIT_FORMAT, "stamp": header.stamp, "warnings": header.warnings}
    fields |= {"versions": header.versions}
    fields |= {"key": encode(header.key, arrays), "result": encode(result, arrays)}
    write_checkpoint(path, _KIND, fields, arrays)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """The fields and arrays of a fit's file, unless it is damaged or of a later format."""
    try:
        fields, arrays = read_checkpoint(path, _KIND)
    except ValueError as error:
        raise DamagedFit(f"{str(path)!r} is damaged. `fit_many` fits its series again.") from error
    if fields["format"] > FIT_FORMAT:
        raise ValueError(
            f"{str(path)!r} has fit format {fields['format']}, but this version of pymc_dpssm "
            f"reads up to {FIT_FORMAT}. Upgrade the package."
        )
    return fields, arrays


def read_header(path: Path) -> FitHeader | None:
    """The header of a fit's file, or None if the file is missing or damaged."""
    try:
        fields, arrays = _read(path)
    except (FileNotFoundError, DamagedFit):
        return None
    key = decode(fields["key"], arrays)
    return FitHeader(key, fields["stamp"], tuple(fields["warnings"]), fields.get("versions"))


def read_result(path: Path, stamp: str) -> Any:
    """The result in a fit's file, unless a fit with another stamp has replaced it."""
    fields, arrays = _read(path)
    if fields["stamp"] != stamp:
        raise ValueError(
            f"{str(path)!r} has been replaced by a fit with other data or settings. Give each "
            "run that you want to keep its own `folder`."
        )
    return decode(fields["result"], arrays)
