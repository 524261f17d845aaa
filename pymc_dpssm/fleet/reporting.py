"""What the user sees of a run: a progress bar, and warnings at the end."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager

from rich import progress

from pymc_dpssm.fleet.fits import Fits, FleetWarning

_KEYS, _MESSAGES = 3, 5  # that a warning spells out


@contextmanager
def progress_bar(total: int, is_shown: bool) -> Iterator[Callable[[int, int], None]]:
    """Gives a function of the numbers of finished and of failed series."""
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
    keys = defaultdict(list)
    for key, own in messages.items():
        for message in own:
            keys[message.partition("\n")[0]].append(key)
    lines = []
    for message, own_keys in list(keys.items())[:_MESSAGES]:
        more = f" and {len(own_keys) - _KEYS} more" if len(own_keys) > _KEYS else ""
        lines.append(f"\n  {', '.join(map(repr, own_keys[:_KEYS]))}{more}: {message}")
    return "".join(lines) + "\n  ..." * (len(keys) > _MESSAGES)


def warn_of_trouble(fits: Fits, total: int) -> None:
    errors = {key: [error] for key, error in fits.errors.items()}
    for keys, text in (
        (errors, f"failed; see `.errors` and `.tracebacks`.{_by_message(errors)}"),
        (fits.warnings, f"gave warnings; see `.warnings`.{_by_message(fits.warnings)}"),
        (fits.unfinished, "are unfinished, since the run was interrupted; see `.unfinished`."),
    ):
        if keys:
            warnings.warn(f"{len(keys)} of {total} series {text}", FleetWarning, stacklevel=3)
