"""A word to the user when a command that is usually quick takes long."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from mpisync.machine.screen import say

SECONDS = 4.0


@contextmanager
def patience(message: str) -> Iterator[None]:
    timer = threading.Timer(SECONDS, say, [message])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
