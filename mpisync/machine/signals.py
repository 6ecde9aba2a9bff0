"""Requests to stop. A handler only takes note; the ranks act on it together at their next meeting."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)

_caught: list[str] = []


def caught_signal() -> str | None:
    return _caught[0] if _caught else None


def _note(number: int, _: FrameType | None) -> None:
    _caught.append(signal.Signals(number).name)


@contextmanager
def catching_signals(then_ignore: bool = False) -> Iterator[None]:
    """`then_ignore` is for a process that is about to exit, whose status a late signal must not change."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.signal(number, _note) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_IGN if then_ignore else signal.SIG_DFL if handler is None else handler)
        missed = caught_signal()
        _caught.clear()
    if missed:  # it came too late to stop the run, but the caller must still get it
        signal.raise_signal(signal.Signals[missed])
