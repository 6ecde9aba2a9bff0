"""The stepping of a run, organised in rounds.

In a round, every group of ranks works for a fixed time. Then all ranks meet, and the leader hands out work and decides
whether to write, to checkpoint or to stop.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from mpisync.driver.output import Output
from mpisync.driver.plan import Plan
from mpisync.driver.sharing import Backlog, Phase, plan_phases
from mpisync.driver.worker import RoundReport, Worker
from mpisync.errors import MpisyncError, RunInterrupted, RunStopped
from mpisync.machine.parallel import Team
from mpisync.machine.signals import caught_signal
from mpisync.simulation.tables import Tables
from mpisync.simulation.trajectory import Outbox
from mpisync.storage.checkpoint import Batch

SHORTEST_ROUND, LONGEST_ROUND = 0.25, 1.0
LOG_SECONDS = 2.0  # Records are written at this interval, or less often if writing would take over 1% of the time.


@dataclass
class Progress:
    """The leader's account of a run. Work is counted as rotors times steps."""

    total: int
    done_before: int
    done: int = 0
    skipped: int = 0  # This part of `done` was not computed, because replicas stopped early.
    r: float | None = None
    observable: str = "r"  # This names what `r` holds, since a rare search may follow another series.
    seconds: float = 0.0
    compute_seconds: float = 0.0
    reduce_seconds: float = 0.0  # This includes waiting for slower ranks, but not the noise that is drawn meanwhile.
    output_seconds: float = 0.0


class Decision(NamedTuple):
    write: bool
    checkpoint: bool
    phase_over: bool
    ending: MpisyncError | None


class Rounds:
    """The loop over rounds. Every rank runs it, but only the leader's backlog, clock and progress are used."""

    def __init__(
        self,
        plan: Plan,
        output: Output,
        batches: list[Batch],
        team: Team,
        deadline: float,
        show: Callable[[Progress], None] | None,
    ) -> None:
        self._plan, self._output, self._team, self._deadline, self._show = plan, output, team, deadline, show
        self._backlog = Backlog(plan, batches, team.size)
        self.progress = Progress(plan.work, plan.work - sum(map(self._work_left, batches)))
        self._began = self._checkpointed = time.monotonic()
        self._next_log = self._began
        self._checkpoint_cost = 0.0

    def run(self, tables: list[Tables], ranks_per_system: int | None) -> None:
        team = self._team
        for phase in team.from_leader(
            lambda: plan_phases(self._plan, self._backlog.batches(), team.size, ranks_per_system)
        ):
            self._backlog.enter(phase)
            with team.split(phase.group_of(team.rank)) as group:
                worker = Worker(self._plan, tables, group or Team(), in_place=phase.groups == 1 < phase.ranks)
                decision = self._run_phase(phase, worker, speaks=bool(group and group.leads))
            self.progress.compute_seconds += worker.stepping_seconds - worker.reduce_seconds
            self.progress.reduce_seconds += worker.reduce_seconds
            team.raise_together(decision.ending)

    def _run_phase(self, phase: Phase, worker: Worker, speaks: bool) -> Decision:
        team, busy, depth = self._team, [False] * phase.groups, 8
        while True:
            queue, seconds = team.scatter(self._orders(phase, busy, depth) if team.leads else [])
            report = worker.work(queue, seconds)
            gathered = team.gather((report if speaks else None, caught_signal()))
            reports = [report for report, _ in gathered if report]
            if team.leads:
                self._backlog.take_back([report.started for report in reports])
                busy = [report.active is not None for report in reports]
                depth = 8 + 2 * max(report.started for report in reports)
            signal = next((signal for _, signal in gathered if signal), None)
            decision = team.broadcast(self._decide(reports, signal) if team.leads else None)
            if decision.write:
                self._write(worker.take_outbox())
            if decision.checkpoint:
                team.raise_together(team.broadcast(next(filter(None, team.gather(worker.check_finite())), None)))
                self._checkpoint(reports, worker)
            if team.leads:
                self._note(reports)
            if decision.phase_over or decision.ending:
                return decision

    def _orders(self, phase: Phase, busy: list[bool], depth: int) -> list[tuple[list[Batch], float]]:
        now = time.monotonic()
        seconds = min(max((now - self._began) / 20, SHORTEST_ROUND), LONGEST_ROUND)
        seconds = min(seconds, self._next_checkpoint() - now, self._last_moment() - now)
        queues = self._backlog.deal(busy, depth)
        groups = map(phase.group_of, range(self._team.size))
        return [([] if group is None else queues[group], seconds) for group in groups]

    def _decide(self, reports: list[RoundReport], signal: str | None) -> Decision:
        now = time.monotonic()
        if error := next((report.error for report in reports if report.error), None):
            return Decision(write=True, checkpoint=False, phase_over=True, ending=error)
        idle = not any(report.active for report in reports)
        phase_over = idle and not self._backlog
        if phase_over and not self._backlog.batches():
            return Decision(write=True, checkpoint=False, phase_over=True, ending=None)
        reason = f"on {signal}" if signal else "at the wall time" if now > self._last_moment() - 2e-3 else None
        stop = RunInterrupted if signal else RunStopped
        ending = stop(f"stopped {reason}, with a checkpoint; continue with --resume") if reason else None
        checkpoint = bool(ending) or now > self._next_checkpoint() - 2e-3
        is_due = now > self._next_log or self._output.awaits_a_write
        write = checkpoint or phase_over or is_due or any(report.must_write for report in reports)
        return Decision(write, checkpoint, phase_over, ending)

    def _next_checkpoint(self) -> float:
        return self._checkpointed + self._plan.settings.output.checkpoint_seconds

    def _last_moment(self) -> float:
        """Return the time at which to stop, so that a checkpoint is complete by the deadline."""
        return self._deadline - 1.5 * self._checkpoint_cost

    def _write(self, outbox: Outbox) -> None:
        began = time.monotonic()
        self._output.write(outbox)
        cost = time.monotonic() - began
        self._next_log = began + min(max(LOG_SECONDS, 100 * cost), 60 + cost)
        self.progress.output_seconds += cost

    def _checkpoint(self, reports: list[RoundReport], worker: Worker) -> None:
        began = time.monotonic()
        active = [(report.active, report.step) for report in reports if report.active]
        self._backlog.relocate(self._output.checkpoint(active, self._backlog.batches(), worker.checkpoint_slabs()))
        self._checkpointed = time.monotonic()
        self._checkpoint_cost = self._checkpointed - began
        self.progress.output_seconds += self._checkpoint_cost

    def _note(self, reports: list[RoundReport]) -> None:
        progress = self.progress
        progress.done += sum(report.work for report in reports)
        progress.skipped += sum(report.skipped for report in reports)
        progress.seconds = time.monotonic() - self._began
        progress.r = next(_known_r(reports), progress.r)
        if self._show:
            self._show(progress)

    def _work_left(self, batch: Batch) -> int:
        point = self._plan.points[batch.point]
        return (point.work - point.n * (batch.saved.step if batch.saved else 0)) * len(batch.replicas)


def _known_r(reports: list[RoundReport]) -> Iterator[float]:
    return (report.r for report in reports if report.r is not None)
