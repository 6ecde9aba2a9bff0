"""Long phases say that they are under way, and stop when asked."""

import ctypes
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import launch, wait_until

from mpisync import InputError, RunStopped, activity
from mpisync.activity import interruptible, supervised, working


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.delenv("MPISYNC_QUIET")
    monkeypatch.setattr(activity, "QUIET_SECONDS", 0)
    monkeypatch.setattr(activity, "GRACE_SECONDS", 0)


def stopping():
    return supervised(speaks=False, stop_request=lambda: RunStopped("asked to stop"))


@pytest.mark.parametrize(("watched", "ending"), [(False, "\n"), (True, "\r")])
def test_the_innermost_phase_is_shown(capsys, monkeypatch, watched, ending):
    monkeypatch.setattr(activity, "is_watched", lambda: watched)
    with working("preparing"), working("reading") as phase:
        phase.report("line 5")
        shown = wait_until(lambda: capsys.readouterr().err, limit=20)
    assert shown.startswith("reading: line 5 (")
    assert shown.endswith(f" s){ending}")


@pytest.mark.parametrize("reason", ["short", "not the leader", "variable"])
def test_a_phase_may_be_silent(capsys, monkeypatch, reason):
    if reason == "short":
        monkeypatch.setattr(activity, "QUIET_SECONDS", 60)
    if reason == "variable":
        monkeypatch.setenv("MPISYNC_QUIET", "1")
    with supervised(speaks=reason != "not the leader"), working("reading"):
        time.sleep(0.25)
    assert capsys.readouterr().err == ""


def test_a_stop_ends_a_wait_and_is_not_mistaken_for_a_failure():
    before = signal.getsignal(signal.SIGURG), threading.active_count()
    with pytest.raises(RunStopped, match="asked"), stopping(), working("reading"), working("a file"):
        try:
            time.sleep(60)
        except BaseException:
            raise InputError("the file is damaged") from None
    assert (signal.getsignal(signal.SIGURG), threading.active_count()) == before


@pytest.mark.parametrize("on_main_thread", [True, False])
def test_a_stop_does_not_wait_for_compiled_code(on_main_thread):
    libc, mutex, went_on = ctypes.CDLL(None), ctypes.create_string_buffer(64), []
    libc.pthread_mutex_lock(mutex)

    def blocking_call():
        libc.pthread_mutex_lock(mutex)  # No signal ends this wait.
        time.sleep(0)
        went_on.append(True)

    def search():
        with stopping(), working("searching"):
            interruptible(blocking_call)

    with pytest.raises(RunStopped), ThreadPoolExecutor() as pool:
        search() if on_main_thread else pool.submit(search).result()
    thread = activity._abandoned.pop()
    assert thread.is_alive()
    libc.pthread_mutex_unlock(mutex)
    wait_until(lambda: not thread.is_alive())
    assert not went_on


def test_an_interruptible_call_returns_and_raises_like_a_plain_one():
    assert interruptible(int, "11", base=2) == 3
    with pytest.raises(ValueError, match="invalid literal"):
        interruptible(int, "x")


EXIT_DURING_A_CALL = """
import sys, numpy
from mpisync import RunStopped
from mpisync.activity import interruptible, supervised, working
def multiply(matrix):
    while True:
        matrix @ matrix
try:
    with supervised(False, lambda: RunStopped()), working("multiplying"):
        interruptible(multiply, numpy.ones((2500, 2500)))
except RunStopped:
    sys.exit(75)
"""


@pytest.mark.slow
@pytest.mark.parametrize("threads", ["1", "2"])
def test_a_script_can_exit_while_an_interrupted_call_is_still_in_blas(threads):
    done = launch([sys.executable, "-c", EXIT_DURING_A_CALL], limit=60, env={"OPENBLAS_NUM_THREADS": threads})
    assert (done.returncode, done.stderr) == (75, "")


def test_a_stop_that_lands_in_a_finalizer_shows_no_traceback(monkeypatch):
    class Slow:
        def __del__(self):
            time.sleep(60)

    monkeypatch.setattr(sys, "unraisablehook", (shown := []).append)
    with pytest.raises(RunStopped), stopping(), working("reading") as phase:
        Slow()
        phase.report("the next line")
    assert not shown
    assert sys.unraisablehook == shown.append
