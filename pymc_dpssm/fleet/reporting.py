"""What the user sees of a run: a progress bar, and warnings at the end."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager

from rich import progress

from pymc_dpssm.fleet.fits import Fits, FleetWarning

_MAX_KEYS, _MAX_MESSAGES = 3, 5  # that a warning spells out


@contextmanager
def progress_bar(total: int, is_shown: bool) -> Iterator[Callable[[int, int], None]]:
    """Show a progress bar, and yield a function of the numbers of finished and failed series."""
    if not is_shown:
        yield lambda finished, failed: None
        return
    columns = (
        progress.TextColumn("Fitting"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("series, {task.fields[failed]} failed"),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, refresh_per_second=1, speed_estimate_period=600) as bar:
        task = bar.add_task("", total=total, failed=0)
        yield lambda finished, failed: bar.update(task, completed=finished + failed, failed=failed)


def _by_message(messages: Mapping[Hashable, Iterable[str]]) -> str:
    """A line for each of the first few distinct messages, with the keys that it concerns."""
    keys = defaultdict(list)
    for key, key_messages in messages.items():
        for message in key_messages:
            keys[message.partition("\n")[0]].append(key)
    lines = []
    for message, affected in list(keys.items())[:_MAX_MESSAGES]:
        more = f" and {len(affected) - _MAX_KEYS} more" if len(affected) > _MAX_KEYS else ""
        lines.append(f"\n  {', '.join(map(repr, affected[:_MAX_KEYS]))}{more}: {message}")
    return "".join(lines) + "\n  ..." * (len(keys) > _MAX_MESSAGES)


def warn_of_problems(fits: Fits, total: int, changed_libraries: Iterable[str]) -> None:
    """Give one `FleetWarning` each for the failed, warning, unfinished and outdated series."""
    outdated = (
        f"reuse fits from another version of {', '.join(sorted(changed_libraries))}, so a new fit "
        "may give other draws. To fit them again, delete the files in `.outdated.values()` and "
        "rerun, or give another `folder`."
    )
    errors = {key: [error] for key, error in fits.errors.items()}
    for keys, text in (
        (errors, f"failed; see `.errors` and `.tracebacks`.{_by_message(errors)}"),
        (fits.warnings, f"gave warnings; see `.warnings`.{_by_message(fits.warnings)}"),
        (fits.unfinished, "are unfinished, since the run was interrupted; see `.unfinished`."),
        (fits.outdated, outdated),
    ):
        if keys:
            warnings.warn(f"{len(keys)} of {total} series {text}", FleetWarning, stacklevel=3)
