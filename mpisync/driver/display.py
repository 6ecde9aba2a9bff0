"""The progress of the stepping, shown as a bar on a terminal or in a notebook, and as plain lines in a log."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from mpisync.activity import is_watched, takes_more
from mpisync.driver.rounds import Progress
from mpisync.machine.screen import log, say

FIRST_LINE_SECONDS, LONGEST_SILENCE = 10, 1800


def status(progress: Progress) -> str:
    rate = progress.done / max(progress.seconds, 1e-9)
    left = progress.total - progress.done_before - progress.done
    stepping = (progress.done - progress.skipped) / max(progress.seconds, 1e-9)
    parts = [
        f"{stepping:.3g} rotor-steps/s",
        f"{timedelta(seconds=round(min(left / rate, 1e12))) if rate else '?'} left",
    ]
    return ", ".join(parts if progress.r is None else [*parts, f"{progress.observable} = {progress.r:.4f}"])


def percent(progress: Progress) -> float:
    return 100 * (progress.done_before + progress.done) / progress.total if progress.total else 100.0


class Lines:
    """A display that prints lines at ever longer intervals, so that days of running leave a short log."""

    def __init__(self) -> None:
        self._due: float = FIRST_LINE_SECONDS

    def __call__(self, progress: Progress) -> None:
        if progress.seconds >= self._due and takes_more():
            self._due = progress.seconds + min(progress.seconds, LONGEST_SILENCE)
            say(f"{percent(progress):5.1f}% done, {status(progress)}")


@contextmanager
def progress_display(wanted: bool, bar: bool | None = None) -> Iterator[Callable[[Progress], None] | None]:
    if bar is None:
        bar = is_watched()
    if not wanted or not bar:
        yield Lines() if wanted else None
        return
    from tqdm import tqdm

    shown: list[Any] = []

    def show(progress: Progress) -> None:
        if not takes_more():
            return
        if not shown:  # The bar is created this late so that it does not cut into warnings about the settings.
            # This has a default for a launcher's pipe, or for a terminal that reports no size.
            columns, rows = shutil.get_terminal_size()
            layout = "{percentage:3.0f}%|{bar}| {desc}"
            shown.append(tqdm(total=100, bar_format=layout, file=log(), leave=False, ncols=columns - 1, nrows=rows))
        shown[0].n = percent(progress)
        shown[0].set_description_str(status(progress))

    try:
        yield show
    finally:
        for meter in shown:
            meter.close()
