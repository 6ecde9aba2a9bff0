"""Continuing an earlier result: what may change, where to start, and how its length is changed."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpisync.driver.files import DIGESTS
from mpisync.driver.output import Output
from mpisync.driver.plan import Plan, changed_keys
from mpisync.errors import InputError, RunError, warn
from mpisync.machine.parallel import Team
from mpisync.model.schedule import make_schedule
from mpisync.model.settings import Settings, dotted, with_values
from mpisync.storage import checkpoint
from mpisync.storage.checkpoint import Batch, Saved
from mpisync.storage.result import Result, reading
from mpisync.storage.slabs import copy_block, span

REMEDY = "Restore it, or start again with --overwrite or another output"


def with_earlier_choices(settings: Settings, earlier: Result) -> Settings:
    if earlier.attributes.get("kind") != "simulation":
        raise InputError(f"{earlier.path} is not a simulation, so it cannot be resumed; choose another output")
    before, now = dotted(earlier.settings), dotted(settings)
    chosen = ("seed", "integrator.scheme", "integrator.frame")
    return with_values(settings, {key: before.get(key) for key in chosen if key not in now})


def check_same_run(plan: Plan, digests: Mapping[str, str], earlier: Result) -> None:
    for name, key in DIGESTS.items():
        if digests.get(name) != earlier.attributes.get(name):
            raise InputError(f"cannot resume {earlier.path}: the values from {key} have changed. {REMEDY}")
    changes = changed_keys(earlier.settings, plan.settings)
    before, now = earlier.settings.run.time, plan.settings.run.time
    if now != before and (plan.settings.rare or (earlier.complete and (now or 0) < (before or 0))):
        changes["run.time"] = (before, now)
    if now != before and plan.settings.output.final is False:
        raise InputError(
            f"cannot change run.time of {earlier.path}: with output.final = false it keeps no states. {REMEDY}"
        )
    for key, (old, new) in changes.items():
        was, has = ("absent" if value is None else repr(value) for value in (old, new))
        raise InputError(f"cannot resume {earlier.path}: {key} was {was} and is now {has}. {REMEDY}")


def has_new_length(plan: Plan, earlier: Result) -> bool:
    return plan.settings.run.time != earlier.settings.run.time


def from_the_beginning(plan: Plan) -> list[Batch]:
    return [Batch(point.index, range(point.replicas)) for point in plan.points]


def unfinished_batches(team: Team, plan: Plan, path: Path, folder: Path) -> list[Batch]:
    """On the leader, what the newest sound checkpoint leaves to do."""
    candidates = team.from_leader(lambda: checkpoint.newest_first(folder))
    for candidate in candidates:
        if checkpoint.is_intact(team, candidate) and team.from_leader(lambda: _belongs(candidate, plan, path)):  # noqa: B023
            batches: list[Batch] = []
            if team.leads:
                batches = checkpoint.load(candidate)[1]
                for damaged in candidates[: candidates.index(candidate)]:
                    warn(f"{damaged} is damaged, or not from this result; continuing from the checkpoint before it")
                    damaged.unlink()
            return batches
    if candidates:
        team.raise_together(
            RunError(
                f"every checkpoint in {folder} is damaged, or not from this result. Restore one from a backup, or "
                f"delete that folder and --resume will compute {path} again from the beginning"
            )
        )
    if team.leads:
        warn(f"there is no checkpoint in {folder}, so {path} is computed from the beginning")
    return from_the_beginning(plan)


def _belongs(candidate: Path, plan: Plan, path: Path) -> bool:
    """Whether the result holds all that the checkpoint takes as written. An older copy of it would not."""
    settings, batches = checkpoint.load(candidate)
    if changed_keys(settings, plan.settings):
        return False
    with reading(path) as file:
        for index, replicas in _finished(plan, batches):
            if not file[plan.points[index].prefix + "finished"][span(replicas)].all():
                return False
        for batch in batches:
            point = plan.points[batch.point]
            if batch.saved and batch.saved.step and point.settings.run.stop_above is None:
                r, frame = file[point.prefix + "r"], point.schedule.frame_at(batch.saved.step) - 1
                if frame >= len(r) or np.isnan(r[frame, span(batch.replicas)]).any():
                    return False
    return True


def _finished(plan: Plan, unfinished: list[Batch]) -> Iterator[tuple[int, range]]:
    reached = [0] * len(plan.points)
    ends = [Batch(point.index, range(point.replicas, point.replicas)) for point in plan.points]
    for batch in sorted(unfinished + ends, key=lambda batch: batch.replicas.start):
        if replicas := range(reached[batch.point], batch.replicas.start):
            yield batch.point, replicas
        reached[batch.point] = batch.replicas.stop


def change_length(
    team: Team, plan: Plan, output: Output, unfinished: list[Batch], earlier: Result | None
) -> list[Batch]:
    """Move finished replicas into a checkpoint, and only then replace the result by a copy of the new length.

    Killed in between, the run still has its old result, and this is done again. `earlier` is on the leader.
    """
    batches = list(unfinished)
    if earlier:
        for index, replicas in _finished(plan, unfinished):
            steps = make_schedule(earlier.points[index].settings).steps
            saved = Saved(earlier.path, plan.points[index].prefix + "restart/", 0, steps)
            batches.append(Batch(index, replicas, saved))
    team.from_leader(lambda: _check_not_past_the_end(plan, batches, output.path))
    batches = output.checkpoint([], batches, iter(()))

    def replace_result() -> None:
        assert earlier is not None
        kept = ("command", "ranks", "mpi", *DIGESTS)
        provenance: dict[str, Any] = {key: value for key, value in earlier.attributes.items() if key in kept}
        output.create(provenance, lambda file: _copy_history(plan, earlier, file))
        for older in checkpoint.newest_first(output.folder)[1:]:
            older.unlink()

    team.from_leader(replace_result)
    return batches


def _check_not_past_the_end(plan: Plan, batches: list[Batch], path: Path) -> None:
    for batch in batches:
        schedule = plan.points[batch.point].schedule
        if batch.saved and batch.saved.step > schedule.steps:
            reached = batch.saved.step * schedule.dt
            raise InputError(f"cannot resume {path}: it has reached t = {reached:g}, so run.time must be at least that")


def _copy_history(plan: Plan, earlier: Result, file: h5py.File) -> None:
    with reading(earlier.path) as old:
        for point, before in zip(plan.points, earlier.points, strict=True):
            schedule = make_schedule(before.settings)
            # The record at the old end is taken again if it is due; otherwise its frame belongs to a later time.
            rows = dict.fromkeys(point.schedule.contents.recorded, min(schedule.frames, point.schedule.frames) - 1)
            if schedule.snapshots:
                snapshots = min(schedule.snapshots, point.schedule.snapshots)
                rows |= {f"snapshots/{name}": snapshots for name in [*point.schedule.contents.states, "written"]}
            for name, count in rows.items():
                copy_block(old[point.prefix + name], range(count), file[point.prefix + name])
