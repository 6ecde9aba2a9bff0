"""No wait without an end: a thread that ends the job when another rank has been silent for too long.

While the ranks work, `Pulse` tells slow ones from lost ones, so no single wait needs to know of this. Before it starts
and after it ends, the wait itself is timed.
"""

import faulthandler
import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NoReturn

from mpisync.errors import MpisyncError
from mpisync.machine import mpi, undertaker
from mpisync.machine.launcher import HOW_TO_RUN_ALONE, a_rank_has_left, hydra_connection, is_wrapped, launched_rank
from mpisync.machine.pulse import PMI_ABORT, Pulse
from mpisync.machine.screen import await_reader, say
from mpisync.machine.signals import overhearing_signals, start_deaf_thread

DEFAULT_TIMEOUT = 600.0
SHORT_WAIT = 10.0  # once a stop has been asked for
NOTICE_SECONDS = 15.0
LAUNCH_SECONDS = 2.0  # by when a launcher has started all of a node's tasks
SECOND_VOICE = 3.0  # both neighbours notice a silent rank; one waits for the other to end the job
BACKSTOP = 6.0  # beyond the timeout, for an interpreter that is stuck
LAST_WORDS = 4.0  # for MPI_Abort, which may wait for a launcher that is out of reach
TICKS = (1.0, 0.5, 0.2, 0.1, 0.05)
REMEDY = "A node or the network has failed, or a process was suspended. Run again with --resume"
ALONE_REMEDY = f"If this process is to run alone, {HOW_TO_RUN_ALONE}"


@dataclass
class Wait:
    awaited: str
    remedy: str
    limit: float
    arrival: bool
    seconds: float = 0.0
    announced: bool = False


class Watchdog:
    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.deadline = math.inf  # of the wall time, on the monotonic clock
        self.objection: MpisyncError | None = None  # reported in place of a stall, if the others never hear of it
        self._may_call_mpi = False  # from the watching thread
        self._pulse: Pulse | None = None
        self._wait: Wait | None = None
        self._hurried_seconds = 0.0
        self._closed = threading.Event()
        self._stack = ExitStack()

    def __enter__(self) -> "Watchdog":
        self._signalled = self._stack.enter_context(overhearing_signals())
        self._stack.callback(start_deaf_thread(self._watch).join)
        self._stack.callback(self._closed.set)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @contextmanager
    def waiting(self, awaited: str, remedy: str = REMEDY, limit: float = 0, arrival: bool = False) -> Iterator[None]:
        """Time a wait that has no pulse. An `arrival` may be of ranks that were never meant to come."""
        self._wait = Wait(awaited, remedy, limit or self.timeout, arrival)
        try:
            yield
        finally:
            self._wait = None

    def start_pulse(self, comm: Any) -> None:
        """Collective."""
        self._may_call_mpi, pulse = True, Pulse(comm, self._tick)
        pulse.give_up_after(self.timeout + BACKSTOP, self._accusation(pulse.previous, self.timeout))
        self._pulse = pulse

    def end_pulse(self) -> None:
        """Collective, once all ranks have done their work."""
        pulse, self._pulse = self._pulse, None
        if pulse:
            pulse.stop()
            pulse.close()
        self._may_call_mpi = False

    @property
    def _tick(self) -> float:
        return next((tick for tick in TICKS if 20 * tick <= self.timeout), TICKS[-1])

    def _watch(self) -> None:
        while not self._closed.wait((tick := self._tick) - time.time() % tick):
            pulse, wait = self._pulse, self._wait
            if self._signalled() or time.monotonic() > self.deadline or (pulse and pulse.is_hurried):
                self._hurried_seconds += tick
            if pulse:
                self._listen(pulse)
            if wait:
                wait.seconds += tick
                self._time(wait)

    def _listen(self, pulse: Pulse) -> None:
        if self._hurried_seconds:
            pulse.hurry()
        for neighbour, silence, delay in zip(
            (pulse.previous, pulse.next), pulse.silences, (0, SECOND_VOICE), strict=True
        ):
            if self._is_too_long(silence - delay, self.timeout):
                undertaker.summon()
                self._end(self._accusation(neighbour, silence))

    def _time(self, wait: Wait) -> None:
        if self._is_too_long(wait.seconds, wait.limit):
            self._end(f"error: stalled: waited {wait.seconds:.0f} s for {wait.awaited}. {wait.remedy}")
        if wait.arrival and wait.seconds > LAUNCH_SECONDS and a_rank_has_left():
            self._end(f"error: another rank has exited without starting this run. {ALONE_REMEDY}", status=2)
        if wait.arrival and wait.seconds > NOTICE_SECONDS and not wait.announced:
            wait.announced = True
            if launched_rank() == 0 or is_wrapped():
                say(f"warning: still waiting for {wait.awaited}. {wait.remedy}")

    def _is_too_long(self, seconds: float, limit: float) -> bool:
        return seconds > limit or min(seconds, self._hurried_seconds) > SHORT_WAIT

    def _accusation(self, neighbour: str, seconds: float) -> str:
        return f"error: stalled: nothing has been heard from {neighbour} for {seconds:.0f} s. {REMEDY}"

    def _end(self, message: str, status: int = 1) -> NoReturn:
        if self.objection:
            message, status = f"error: {self.objection}", self.objection.exit_status
        end_job(message, self._may_call_mpi, status)


def end_job(message: str, through_mpi: bool, status: int = 1) -> NoReturn:
    """Say why, and end this process and all others that the launcher can reach."""
    # faulthandler's timer needs neither the interpreter nor MPI, and exits with status 1.
    faulthandler.dump_traceback_later(LAST_WORDS, exit=True, file=os.open(os.devnull, os.O_WRONLY))
    say(message)
    await_reader(LAST_WORDS / 2)
    if through_mpi and mpi.is_running():
        mpi.abort()
    elif (connection := hydra_connection()) is not None:  # or it would go on waiting for the other hosts
        with suppress(OSError):
            os.write(connection, PMI_ABORT % status)
            time.sleep(0.5)
    os._exit(status)
