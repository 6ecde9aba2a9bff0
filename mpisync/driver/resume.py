"""The rules for continuing an earlier result: what may change, and which work is left to do."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpisync.driver.choices import Choices
from mpisync.driver.files import DIGESTS, OPTIONAL_DIGESTS, ORIGIN
from mpisync.driver.plan import Plan, changed_keys
from mpisync.driver.run_inputs import RunInputs
from mpisync.driver.traits import FileTraits
from mpisync.errors import InputError, RunError, warn
from mpisync.machine.parallel import Team
from mpisync.model.lattice import lattice_of
from mpisync.model.settings import Settings, dotted, with_values
from mpisync.model.timestep import Step
from mpisync.storage import checkpoint
from mpisync.storage.checkpoint import Batch
from mpisync.storage.environment import environment, transform_environment
from mpisync.storage.layout import ACCURACY, point_path
from mpisync.storage.result import Result, reading
from mpisync.storage.slabs import span

REMEDY = "Restore it, or start again with --overwrite or another output"


def with_earlier_choices(settings: Settings, earlier: Result) -> Settings:
    """Take the seed, the scheme and the frame from the earlier result, wherever the settings leave them open."""
    if earlier.attributes.get("kind") != "simulation":
        raise InputError(f"{earlier.path} is not a simulation, so it cannot be resumed; choose another output")
    before, now = dotted(earlier.settings), dotted(settings)
    chosen = ("seed", "integrator.scheme", "integrator.frame")
    return with_values(settings, {key: before.get(key) for key in chosen if key not in now})


def earlier_steps(settings: Settings, earlier: Result) -> tuple[Step, ...]:
    """Return the scheme and the step of each earlier point, and refuse a tolerance that they were not chosen for."""
    steps = []
    with reading(earlier) as file:
        for index, point in enumerate(earlier.points):
            group, integrator = file[point_path(index, bool(earlier.settings.scan))], point.settings.integrator
            accuracy = (group.attrs.get(name) for name in ACCURACY) if settings.integrator.tolerance else ()
            steps.append(Step(integrator.scheme or "", integrator.dt or 0.0, *accuracy))
        before = file[point_path(0, bool(earlier.settings.scan))].attrs.get("tolerance")
    # A run that repeats a result's settings ran no pilot to meet the tolerance, so only [chosen] records it.
    if chosen := earlier.settings.chosen:
        before = before or chosen.tolerance
    if (now := settings.integrator.tolerance) not in (None, before) and not earlier.settings.integrator.tolerance:
        raise InputError(
            f"cannot resume {earlier.path}: integrator.tolerance was {before or 'absent'} and is now {now}. {REMEDY}"
        )
    return tuple(steps)


def check_same_scan(settings: Settings, earlier: Result) -> None:
    """Refuse another scan before its points are planned with the steps of the earlier ones."""
    _refuse_changes(changed_keys(Settings(scan=earlier.settings.scan), Settings(scan=settings.scan)), earlier)


def check_same_run(plan: Plan, inputs: RunInputs, earlier: Result) -> None:
    """Refuse to resume if anything but the length, or a greater number of replicas or trials, has changed."""
    for name, key in DIGESTS.items():
        is_known = name in earlier.attributes or name not in OPTIONAL_DIGESTS
        if is_known and inputs.digests.get(name) != earlier.attributes.get(name):
            raise InputError(f"cannot resume {earlier.path}: the values from {key} have changed. {REMEDY}")
    # A start from a result gets other noise than a start from a table of the same numbers. A result of format 1 does
    # not record which of the two it started from.
    if earlier.attributes["format_version"] > 1 and (ORIGIN in inputs.provenance) != (ORIGIN in earlier.attributes):
        raise InputError(f"cannot resume {earlier.path}: a result and a table differ as initial.file. {REMEDY}")
    changes = changed_keys(earlier.settings, plan.settings)
    if plan.settings.run.replicas > earlier.settings.run.replicas:
        del changes["run.replicas"]
    if _trials(plan.settings) > _trials(earlier.settings) > 0:
        del changes["basin.trials"]
    before, now = earlier.settings.run.time, plan.settings.run.time
    if now != before and (plan.settings.trial_section or (earlier.complete and (now or 0) < (before or 0))):
        changes["run.time"] = (before, now)
    if now != before and any(point.settings.output.final is False for point in plan.points):
        raise InputError(
            f"cannot change run.time of {earlier.path}: with output.final = false it keeps no states. {REMEDY}"
        )
    _refuse_changes(changes, earlier)
    if before and now is not None and now < before:
        warn(f"{earlier.path} was begun with run.time = {before:g}, and is now cut to {now:g}; set it back to go on")


def warn_of_kept_steps(plan: Plan, traits: FileTraits, earlier: Result) -> None:
    """Warn if a new run of the new length would take another default step, as it can when the torque contains t."""
    for point in plan.points:
        chosen = point.settings.chosen
        if chosen and chosen.dt and not chosen.tolerance:
            before = with_values(point.settings, {"run.time": earlier.settings.run.time})
            then, now = (Choices(settings, traits).default_dt(point.scheme) for settings in (before, point.settings))
            if now not in (then, chosen.dt):
                warn(
                    f"{earlier.path} keeps its dt = {chosen.dt:g}, which was chosen for run.time = "
                    f"{before.run.time:g}. A new run of the present length would take dt = {now:g}"
                )
                return


def warn_of_other_transforms(plan: Plan, earlier: Result) -> None:
    """Warn if a lattice's Fourier transforms will round differently from those of the earlier part of the run."""
    before, now = transform_environment(earlier.attributes), transform_environment(environment())
    if before in (None, now) or (earlier.complete and not is_resized(plan, earlier)):
        return
    lattices = (point.settings for point in plan.points if point.settings.lattice)
    if any("structure_factor" in each.output.asked or not lattice_of(each).short_range for each in lattices):
        warn(
            f"{earlier.path} was begun with {before}, and continues with {now}. Its lattice is summed by FFT, "
            "so the last bits may differ from those of an unbroken run"
        )


def _refuse_changes(changes: Mapping[str, tuple[Any, Any]], earlier: Result) -> None:
    for key, (old, new) in changes.items():
        was, has = ("absent" if value is None else repr(value) for value in (old, new))
        raise InputError(f"cannot resume {earlier.path}: {key} was {was} and is now {has}. {REMEDY}")


def has_new_length(plan: Plan, earlier: Result) -> bool:
    return plan.settings.run.time != earlier.settings.run.time


def is_resized(plan: Plan, earlier: Result) -> bool:
    now, before = plan.settings, earlier.settings
    is_wider = now.run.replicas != before.run.replicas or (now.study and _trials(now) != _trials(before))
    return has_new_length(plan, earlier) or bool(is_wider)


def _trials(settings: Settings) -> int:
    return settings.basin.trials if settings.basin else 0


def added_replicas(plan: Plan, before: Settings) -> list[Batch]:
    added = range(before.run.replicas, plan.settings.run.replicas)
    return [Batch(point.index, added) for point in plan.points if added]


def from_the_beginning(plan: Plan) -> list[Batch]:
    return [Batch(point.index, range(point.replicas)) for point in plan.points]


def unfinished_batches(team: Team, plan: Plan, path: Path, folder: Path) -> list[Batch]:
    """Return, on the leader, the work that the newest intact checkpoint leaves to do. All ranks must call this."""
    candidates = team.from_leader(lambda: checkpoint.newest_first(folder))
    for candidate in candidates:
        if checkpoint.is_intact(team, candidate) and team.from_leader(lambda: _belongs(candidate, plan, path)):  # noqa: B023
            batches: list[Batch] = []
            if team.leads:
                batches = _left_to_do(plan, *checkpoint.load(candidate))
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


def _left_to_do(plan: Plan, settings: Settings, batches: list[Batch]) -> list[Batch]:
    """Fit a checkpoint's batches to the plan's replicas. The numbers differ if a run was killed while adding some."""
    most = [point.replicas for point in plan.points]
    kept = (
        batch._replace(replicas=range(batch.replicas.start, min(batch.replicas.stop, most[batch.point])))
        for batch in batches
    )
    return [batch for batch in kept if batch.replicas] + added_replicas(plan, settings)


def _belongs(candidate: Path, plan: Plan, path: Path) -> bool:
    """Return whether the result holds all that was written before the checkpoint. An older copy of it does not."""
    settings, batches = checkpoint.load(candidate)
    if changed_keys(settings, plan.settings).keys() - {"run.replicas"}:
        return False
    batches = _left_to_do(plan, settings, batches)
    with reading(path) as file:
        for index, replicas in finished(plan, batches):
            if file[plan.points[index].prefix + "finished"][span(replicas)].sum() < len(replicas):
                return False
        for batch in batches:
            point = plan.points[batch.point]
            if batch.saved and batch.saved.step and point.settings.run.stop_above is None:
                r, frame = file[point.prefix + "r"], point.schedule.frame_at(batch.saved.step) - 1
                if (
                    frame >= len(r)
                    or batch.replicas.stop > r.shape[1]
                    or np.isnan(r[frame, span(batch.replicas)]).any()
                ):
                    return False
    return True


def finished(plan: Plan, unfinished: list[Batch]) -> Iterator[tuple[int, range]]:
    """Yield each range of replicas that no unfinished batch covers, with the number of its point."""
    reached = [0] * len(plan.points)
    ends = [Batch(point.index, range(point.replicas, point.replicas)) for point in plan.points]
    for batch in sorted(unfinished + ends, key=lambda batch: batch.replicas.start):
        if replicas := range(reached[batch.point], batch.replicas.start):
            yield batch.point, replicas
        reached[batch.point] = batch.replicas.stop
