"""Giving an earlier result another length, more replicas, or more trials."""

import h5py

from mpisync.driver.files import DIGESTS, ORIGIN, RANGES
from mpisync.driver.output import Output
from mpisync.driver.plan import Plan
from mpisync.driver.resume import finished, has_new_length
from mpisync.errors import InputError
from mpisync.machine.parallel import Team
from mpisync.model.schedule import make_schedule
from mpisync.storage import checkpoint
from mpisync.storage.checkpoint import Batch, Saved
from mpisync.storage.datasets import SNAPSHOT, TIME, result_datasets
from mpisync.storage.result import Result, reading
from mpisync.storage.slabs import copy_block, is_absent_observable
from mpisync.storage.studies import copy_trials

KEPT_ATTRIBUTES = ("command", "ranks", "mpi", ORIGIN, *DIGESTS, *RANGES)


def resize(team: Team, plan: Plan, output: Output, unfinished: list[Batch], earlier: Result | None) -> list[Batch]:
    """Put all that is left to do in a checkpoint, and only then replace the result by a copy of the new size.

    A run that is killed in between still has its old result, and does this again. Only the leader has `earlier`.
    """
    batches = list(unfinished)
    if earlier and has_new_length(plan, earlier):
        for index, replicas in finished(plan, unfinished):
            steps = make_schedule(earlier.points[index].settings).steps
            saved = Saved(output.path, plan.points[index].prefix + "restart/", 0, steps)
            batches.append(Batch(index, replicas, saved))
    team.from_leader(lambda: _check_length(plan, batches, earlier))
    batches = output.checkpoint([], batches, iter(()))

    def replace_result() -> None:
        assert earlier is not None
        output.create(_provenance(earlier), lambda file: _copy_history(plan, earlier, file))
        for older in checkpoint.newest_first(output.folder)[1:]:
            older.unlink()

    team.from_leader(replace_result)
    return batches


def add_trials(plan: Plan, output: Output, earlier: Result | None) -> None:
    """Replace a study's result by a copy that has room for more trials. Only the leader calls this."""
    assert earlier is not None

    def copy(file: h5py.File) -> None:
        with reading(earlier) as old:
            for point in plan.points:
                copy_trials(old[point.prefix], file[point.prefix], point.settings)

    output.create(_provenance(earlier), copy)


def _provenance(earlier: Result) -> dict[str, object]:
    return {key: value for key, value in earlier.attributes.items() if key in KEPT_ATTRIBUTES}


def _check_length(plan: Plan, batches: list[Batch], earlier: Result | None) -> None:
    """Refuse a new length that needs anything from before the steps that the batches have reached."""
    assert earlier is not None
    for batch in batches if has_new_length(plan, earlier) else ():
        point, step = plan.points[batch.point], batch.saved.step if batch.saved else 0
        schedule = point.schedule
        refusal = (
            f"cannot resume {earlier.path}: it has reached t = {step * schedule.dt:g}, so run.time must be at least"
        )
        is_averaged = "structure_factor" in point.settings.output.asked
        if is_averaged and schedule.frame_at(step) > schedule.averaged_frames(0).start:
            raise InputError(f"{refusal} twice that, because the structure factor is a mean over the run's second half")
        if step > schedule.steps:
            raise InputError(f"{refusal} that")


def _copy_history(plan: Plan, earlier: Result, file: h5py.File) -> None:
    same_length = not has_new_length(plan, earlier)
    with reading(earlier) as old:
        for point in plan.points:
            source, target = old[point.prefix], file[point.prefix]
            for name, axes, *_ in result_datasets(point.settings, point.schedule):
                # All other datasets depend on where the run ends. An older result may lack a newer observable.
                if (same_length or axes[0] in (TIME, SNAPSHOT)) and not is_absent_observable(source, name):
                    rows = min(len(source[name]), len(target[name]))
                    # The record at the old end is not copied. The longer run takes it again if one is due then, and
                    # otherwise uses its frame for a later time.
                    rows -= axes[0] == TIME and not same_length
                    copy_block(source[name], range(rows), target[name])
