"""A run with [rare], in which the leader searches point by point and deals the trials out to all ranks in rounds.

A *trial* is a short run of a copy of the system, and an *order* is a request for a set of trials. A *level* is one of
the thresholds that the search climbs on its way to the other state. `rare.search` describes the method.
"""

import time
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mpisync.driver.dealer import Dealer
from mpisync.driver.plan import changed_keys
from mpisync.errors import warn
from mpisync.machine.signals import caught_signal
from mpisync.rare import saving
from mpisync.rare.copies import Original
from mpisync.rare.dealing import next_round, trial_bytes
from mpisync.rare.findings import findings
from mpisync.rare.rows import count
from mpisync.rare.saving import SearchState
from mpisync.rare.search import RateSearch
from mpisync.rare.trials import Order, Outcome, combined, run_trials
from mpisync.storage.files import explained_write_errors, open_hdf5, sync
from mpisync.storage.result import reading


class Task(NamedTuple):
    """One rank's trials in one round."""

    point: int
    order: Order
    seconds: float  # the rank gives up after this time


class Searches(Dealer):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._original: Original | None = None
        self._work = 0.0  # the rotor-steps of the points that this launch has finished
        self._unfinished: list[int] = []
        self._finished_relative_work = 0.0

    def _run_task(self, task: Task) -> Outcome | None:
        point, deadline = self._plan.points[task.point], time.monotonic() + task.seconds
        if not len(task.order.parents):
            return None
        if self._original is None or self._original.point.index != point.index:
            self._original = Original(point, self._tables[point.variant])
        return run_trials(self._original, task.order, lambda: time.monotonic() > deadline or caught_signal())

    def _lead(self) -> None:
        with reading(self._output.path) as file:
            self._unfinished = [point.index for point in self._plan.points if not file[point.prefix + "finished"][0]]
        saved = saving.newest(self._output.folder)
        while self._unfinished:
            point = self._plan.points[self._unfinished[0]]
            fits = saved and saved[1].point == point.index and not changed_keys(saved[0], self._plan.settings)
            state = saved[1] if saved and fits else SearchState(point.index)
            search = RateSearch(point, replace(state.record), partial(self._run_order, state))
            while search.record.stage != "done":
                search.step()
                state.record, state.outcomes = replace(search.record), {}
            self._write(search)
            self._work += state.record.steps * point.n
            self._finished_relative_work += self._relative_work(self._unfinished.pop(0))

    def _run_order(self, state: SearchState, order: Order) -> Outcome:
        """Run the trials of an order in rounds, except those whose outcomes a checkpoint has restored."""
        team, point, parts = self._team, self._plan.points[state.point], state.outcomes.setdefault(order.stream, [])
        while (start := sum(count(part.trials) for part in parts)) < len(order.parents):
            if self._lost_start and order.states is None:
                raise self._lost_start
            shares = next_round(len(order.parents) - start, team.size, point.n, trial_bytes(point, order.course))
            bounds = np.cumsum([start, *shares])
            seconds = self._seconds_left()
            tasks = [Task(state.point, order.part(*bounds[rank : rank + 2]), seconds) for rank in range(team.size)]
            outcomes, signal = self._round(tasks)
            for outcome in outcomes:
                if not isinstance(outcome, Outcome):
                    break  # This rank gave up or was idle. Outcomes must have no gaps, so the later ranks' are dropped.
                parts.append(outcome)
                self.progress.done += int(outcome.trials["checks"].sum()) * order.course.stride * point.n
            self._show_progress(state)
            self._pause(state, signal, late=self._seconds_left() < 0)
        return combined(parts)

    def _save(self, state: SearchState) -> None:
        saving.save(self._output.folder, self._plan.settings, state)

    def _write(self, search: RateSearch) -> None:
        point, path = search.point, self._output.path
        self._output.flush()
        with explained_write_errors(path):
            with open_hdf5(path, "r+") as file:
                for name, values in findings(search).items():
                    file[f"{point.prefix}rare/{name}"][tuple(map(slice, values.shape))] = values
            sync(path)
            with open_hdf5(path, "r+") as file:
                file[point.prefix + "finished"][0] = 1
        if search.record.refusal:
            scanned = self._plan.describe(point)
            warn(f"no rate{scanned and ' at ' + scanned}: {search.record.refusal}")

    def _relative_work(self, index: int) -> float:
        """Estimate a point's work up to a factor. Both the cost of a step and the number of levels grow with n."""
        point = self._plan.points[index]
        return point.n**2 / point.schedule.dt

    def _show_progress(self, state: SearchState) -> None:
        """Update and show the progress. The total is a forecast, from the work that the levels so far have taken."""
        progress, point = self.progress, self._plan.points[state.point]
        parts = (part for parts in state.outcomes.values() for part in parts)
        checks = sum(int(part.trials["checks"].sum()) for part in parts)
        search = RateSearch(point, state.record, partial(self._run_order, state))
        present = point.n * (state.record.steps + checks * (state.record.stride or search.exploring_stride))
        expected = max(point.n * search.expected_steps, present)
        later = sum(map(self._relative_work, self._unfinished[1:])) / (
            self._finished_relative_work + self._relative_work(state.point)
        )
        progress.total = round((self._work + expected) * (1 + later))
        progress.done_before = round(self._work + present) - progress.done
        progress.seconds, progress.observable = time.monotonic() - self._began, search.aim.name
        progress.r = search.pool_progress if count(state.record.pool) else None
        if self._show:
            self._show(progress)
