"""Long phases of work, which say that they are under way and stop when asked.

Code that may take long runs inside `working`. A single long call of compiled code goes through `interruptible`,
because Python cannot act on a signal until such a call returns. A run sets the rules for both with `supervised`.
Outside a run, Ctrl-C and the other signals have their usual effects.
"""

import atexit
import contextvars
import ctypes
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from types import FrameType
from typing import NamedTuple, ParamSpec, TypeVar

from mpisync.errors import RunStopped

P = ParamSpec("P")
T = TypeVar("T")

QUIET_SECONDS = 2.0  # A shorter phase prints nothing.
GRACE_SECONDS = 0.7  # A shorter phase is never interrupted, so that a small run still stops with a checkpoint.
LONGEST_SILENCE = 1800.0
_TICK = 0.1
_WAKE_SIGNAL = signal.SIGURG  # It is ignored by default, so a late one does no harm.


class _Rules(NamedTuple):
    speaks: bool = True
    stop_request: Callable[[], RunStopped | None] = lambda: None


class _Unwind(BaseException):
    """The exception that leaves a stopped phase. An `except Exception` on its way cannot mistake it for a failure."""


_DEFAULT_RULES = _Rules()
_rules = contextvars.ContextVar("rules", default=_DEFAULT_RULES)
_monitor: contextvars.ContextVar["_Monitor | None"] = contextvars.ContextVar("monitor", default=None)
_abandoned: list[threading.Thread] = []


class working:
    """A context for a phase that may take long, such as `with working("compiling the kernels") as phase:`.

    After two seconds the description appears on standard error. Phases may be nested, and the innermost is shown.
    During a run, a request to stop raises an exception anywhere in the block, as Ctrl-C does. The block must
    therefore clean up in `finally` clauses, and must not communicate with other ranks.
    """

    def __init__(self, description: str) -> None:
        self.text = self._description = description

    def report(self, detail: str) -> None:
        """Show how far the phase has come, such as "point 3 of 20". This is cheap enough for a loop."""
        self.text = f"{self._description}: {detail}"
        _unwind_if_stopped()

    def __enter__(self) -> "working":
        outer = _monitor.get()
        self._monitor = outer or _Monitor(_rules.get())
        self._monitor.phases.append(self)
        self._token = None if outer else _monitor.set(self._monitor)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._token is None:
            self._monitor.phases.remove(self)
            return
        _monitor.reset(self._token)
        self._monitor.close()
        if kind and self._monitor.stop:  # A library may have turned the interruption into an error of its own.
            raise self._monitor.stop from None


def interruptible(function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """Return `function(*args, **kwargs)`, computed in another thread so that the caller can be interrupted meanwhile.

    After an interruption, that thread ends as soon as it is back in Python code. The function must therefore change
    nothing that the caller uses later. Its compiled code must release the GIL, as SuperLU and LAPACK do.
    """
    outcome: Future[T] = Future()

    def compute() -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, signal.SIGUSR1})
        try:
            outcome.set_result(function(*args, **kwargs))
        except BaseException as error:
            if not outcome.done():
                outcome.set_exception(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=(compute,), daemon=True)
    try:
        thread.start()
        while not wait([outcome], _TICK).done:
            _unwind_if_stopped()
    finally:
        if not outcome.done() and thread.ident:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident), ctypes.py_object(SystemExit))
            _abandoned.append(thread)
    return outcome.result()


@atexit.register
def _halt_abandoned_calls() -> None:
    """Keep interrupted calls out of OpenBLAS while the process exits, since it frees their buffers as it shuts down.

    If OpenBLAS is single-threaded, each such call is put to sleep for good. Otherwise the call may be using OpenBLAS's
    own threads, so the exit waits until it returns.
    """
    # After an uncaught Ctrl-C, Python ends itself by the signal, and no library is shut down.
    if not any(thread.is_alive() for thread in _abandoned) or getattr(sys, "last_type", None) is KeyboardInterrupt:
        return
    from threadpoolctl import threadpool_info

    uses_threads, libc = any(pool["num_threads"] > 1 for pool in threadpool_info()), ctypes.CDLL(None)
    libc.signal(_WAKE_SIGNAL, libc.pause)
    for thread in _abandoned:
        if uses_threads:
            thread.join()
        elif thread.is_alive() and thread.ident:
            signal.pthread_kill(thread.ident, _WAKE_SIGNAL)


@contextmanager
def supervised(speaks: bool, stop_request: Callable[[], RunStopped | None] = lambda: None) -> Iterator[None]:
    """Set whether the phases within are shown, and what stops them.

    Another thread calls `stop_request` ten times a second. Once it returns an error, the current phase raises that.
    """
    on_main_thread = threading.current_thread() is threading.main_thread()
    before = signal.signal(_WAKE_SIGNAL, _wake) if on_main_thread else None
    token, hook = _rules.set(_Rules(speaks, stop_request)), sys.unraisablehook
    if on_main_thread:  # An interruption that lands in a finalizer is repeated later, so it needs no traceback.
        sys.unraisablehook = lambda dropped: None if dropped.exc_type is _Unwind else hook(dropped)
    try:
        yield
    finally:
        _rules.reset(token)
        if on_main_thread:
            signal.signal(_WAKE_SIGNAL, signal.SIG_DFL if before is None else before)
            sys.unraisablehook = hook


def is_watched() -> bool:
    """Return whether standard error is a terminal or a notebook, where a line can be redrawn."""
    with suppress(ValueError):  # The stream may be closed.
        return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return False


def takes_more() -> bool:
    """Return False while a write to standard error would wait, as for a pager or a terminal held by Ctrl-S."""
    try:
        return bool(select.select([], [sys.stderr], [], 0)[1])
    except (OSError, ValueError, TypeError):  # A notebook's stream has no descriptor.
        return True


def _wake(_: int, frame: FrameType | None) -> None:
    if frame is None or frame.f_code not in (working.__enter__.__code__, working.__exit__.__code__):
        _unwind_if_stopped()


def _unwind_if_stopped() -> None:
    if (monitor := _monitor.get()) and monitor.stop:
        raise _Unwind


class _Monitor:
    """The thread that shows an outermost phase and the phases within it, and interrupts them."""

    def __init__(self, rules: _Rules) -> None:
        self.phases: list[working] = []
        self.stop: RunStopped | None = None
        self._rules, self._owner, self._began = rules, threading.current_thread(), time.monotonic()
        self._speaks = rules.speaks and os.environ.get("MPISYNC_QUIET", "0") in ("", "0")
        self._next_line, self._next_wake, self._drawn = QUIET_SECONDS, 0.0, 0
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join(1.0)

    def _watch(self) -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        while not self._closed.wait(_TICK):
            seconds = time.monotonic() - self._began
            if seconds > GRACE_SECONDS:
                self.stop = self.stop or self._rules.stop_request()
            if self.stop and seconds > self._next_wake and self._owner is threading.main_thread():
                self._next_wake = seconds + 1  # It is repeated, since Python drops an exception raised in a finalizer.
                signal.pthread_kill(self._owner.ident or 0, _WAKE_SIGNAL)
            if self._speaks and seconds >= self._next_line and self.phases:
                self._show(f"{self.phases[-1].text} ({seconds:.0f} s)", seconds)
        if self._drawn:
            _write(" " * self._drawn + "\r")

    def _show(self, line: str, seconds: float) -> None:
        """Redraw the line every second where someone watches. In a log, add lines at ever longer intervals."""
        if is_watched():
            _write(line.ljust(self._drawn) + "\r")  # A warning then starts at the margin, and overwrites the line.
            self._next_line, self._drawn = seconds + 1, max(self._drawn, len(line))
        else:
            _write(line + "\n")
            self._next_line = seconds + min(max(seconds, 8), LONGEST_SILENCE)


def _write(text: str) -> None:
    """Write to standard error if that is possible at once. A closed pipe or a full disk loses only the text."""
    with suppress(OSError, ValueError, AttributeError):
        if not takes_more():
            return
        if sys.stderr is sys.__stderr__:  # Text left in this stream's buffer would turn the exit status into 120.
            os.write(2, text.encode(sys.getfilesystemencoding(), "replace"))
        else:
            sys.stderr.write(text)
            sys.stderr.flush()
