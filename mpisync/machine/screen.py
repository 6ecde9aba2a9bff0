"""Whether someone is watching standard error, or it goes to a log."""

import sys


def is_watched() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def redraw_seconds() -> float:
    """Between the redrawings of a progress bar, each of which stays in a log."""
    return 0.1 if is_watched() else 60.0
