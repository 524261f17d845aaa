"""The results of `fit_many`."""

import warnings
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pymc_dpssm.fleet.folder import as_folder, read_header, read_result
from pymc_dpssm.fleet.keys import SUFFIX, key_text


class FleetWarning(UserWarning):
    """Some of `fit_many`'s series failed, raised warnings or were left unfinished.

    It also says when stored fits of another version were reused.

    See Also
    --------
    Fits : Holds the details by key, in `errors`, `warnings`, `unfinished` and `outdated`.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("ignore", dp.FleetWarning)  # doctest: +SKIP
    """


class FitOnDisk(NamedTuple):
    """A stored fit's file, and the stamp that the file must still have when it is read."""

    path: Path
    stamp: str


class Fits(Mapping[Hashable, Any]):
    """The finished fits by key, in the order of the series.

    Fits in a folder are read from it at each access, and are not kept in memory.

    Parameters
    ----------
    results : mapping
        By key, a trace or the result of `reduce`. `fit_many` and `Fits.load` supply it.

    Attributes
    ----------
    errors, tracebacks : dict of str
        By key, why a series failed. Those keys are not in the mapping.
    warnings : dict of tuple of str
        By key, the warnings of a fit and PyMC's complaints about its convergence.
    reused : list
        The keys whose fits were already in the folder.
    outdated : dict of Path
        By key, the files of the fits that `fit_many` reused although another version of this
        package, or of a library such as PyMC or NumPy, made them. Delete those to fit them again.
    unfinished : list
        The keys that an interrupt left without a result.

    See Also
    --------
    fit_many : Makes the fits.

    Examples
    --------
    >>> fits = dp.Fits.load("fits")  # doctest: +SKIP
    >>> az.summary(fits["north"])  # doctest: +SKIP
    """

    def __init__(self, results: Mapping[Hashable, Any]) -> None:
        self._results = dict(results)
        self.errors: dict[Hashable, str] = {}
        self.tracebacks: dict[Hashable, str] = {}
        self.warnings: dict[Hashable, tuple[str, ...]] = {}
        self.reused: list[Hashable] = []
        self.outdated: dict[Hashable, Path] = {}
        self.unfinished: list[Hashable] = []

    @classmethod
    def load(cls, folder: Any) -> "Fits":
        """All fits in a folder, whatever data and settings they came from."""
        path = as_folder(folder)
        if not path.is_dir():
            raise FileNotFoundError(f"`folder` must be a folder that exists, got {str(folder)!r}.")
        found = []
        for file in path.glob(f"*{SUFFIX}"):
            if (header := read_header(file)) is None:
                warnings.warn(f"{str(file)!r} is damaged, and is left out.", FleetWarning, 2)
            else:
                found.append((header, file))
        found.sort(key=lambda pair: key_text(pair[0].key))
        fits = cls({header.key: FitOnDisk(file, header.stamp) for header, file in found})
        fits.warnings = {header.key: header.warnings for header, _ in found if header.warnings}
        fits.reused = list(fits)
        return fits

    def __getitem__(self, key: Hashable) -> Any:
        if key in self.errors:
            raise KeyError(f"The series {key!r} failed with {self.errors[key]}")
        result = self._results[key]
        return read_result(*result) if isinstance(result, FitOnDisk) else result

    def __contains__(self, key: object) -> bool:
        return key in self._results

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        others = {
            "reused": self.reused,
            "outdated": self.outdated,
            "with warnings": self.warnings,
            "failed": self.errors,
            "unfinished": self.unfinished,
        }
        counts = "".join(f", {len(keys)} {state}" for state, keys in others.items() if keys)
        return f"<Fits: {len(self)} finished{counts}>"
