"""The planning of a whole run, which reads each variant's inputs, settles its steps, and checks a resumed run."""

import hashlib
import secrets
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpisync.activity import working
from mpisync.driver import resume
from mpisync.driver.files import InputFiles, read_input_files
from mpisync.driver.pasts import warn_of_long_edge_delays, warn_of_short_past
from mpisync.driver.plan import Plan, make_plan
from mpisync.driver.run_inputs import RunInputs
from mpisync.errors import InputError, MpisyncWarning, warn
from mpisync.model.chosen import reopened, with_choices_recorded
from mpisync.model.pulses import resolving_dt
from mpisync.model.rules import scan_variants
from mpisync.model.rules.rare import check_recorded
from mpisync.model.scan import described, points_by_variant, variant_values, with_shared_changes
from mpisync.model.settings import FILE_KEYS, Settings, with_values, without_data
from mpisync.model.timestep import Step
from mpisync.storage.layout import point_path
from mpisync.storage.nodes import node_names
from mpisync.storage.result import Result


def plan_run(settings: Settings, earlier: Result | None) -> tuple[Plan, RunInputs]:
    """Read the input files and make every choice that the settings leave open, such as the seed and the step."""
    with working("planning the run"):
        settings, variants = _read_variants(settings, earlier)
        inputs = RunInputs([variant.files for variant in variants])
        plan = _plan_resumed(settings, variants, inputs, earlier) if earlier else _plan_new(settings, variants)
        _warn_of_uneven_records(plan)
        for variant in variants:
            traits, probes = variant.files.traits, plan.points[variant.points[0]].probes
            inputs.nodes.append(node_names(variant.settings, traits.labels, traits.graph, probes))
        return plan, inputs


@dataclass
class _Variant:
    """One combination of the values of a scan's dotted axes, which name a key in full, such as "network.file".

    A run without such axes is a single variant.
    """

    number: int
    values: dict[str, Any]
    points: list[int]  # These are the numbers of its points in the whole run.
    settings: Settings
    files: InputFiles

    def plan(self, run: Settings, steps: Sequence[Step] = (), earlier: Result | None = None) -> Plan:
        """Plan this variant's points, numbered as in the whole `run`. `steps` has one for each of them, or none."""
        settings = resume.with_earlier_choices(self.settings, earlier) if earlier else self.settings
        # A file enters the seeds by its contents, so that moving it changes nothing. A scanned seed is used as it is.
        contents = sorted(self.files.digests.items())
        values = {axis: contents if FILE_KEYS.fullmatch(axis) else value for axis, value in self.values.items()}
        seed = values.pop("seed", run.seed)
        plan = make_plan(with_values(settings, {"seed": seed}), self.files.traits, steps, values)
        self._check_velocities(plan)
        for point in plan.points:
            check_recorded(point.settings, point.schedule.contents.series)
        inputs = _input_digest(self.files)
        points = (
            replace(
                point,
                index=index,
                prefix=point_path(index, bool(run.scan)),
                variant=self.number,
                settings=with_choices_recorded(point.settings, self.settings, inputs),
            )
            for index, point in zip(self.points, plan.points, strict=True)
        )
        return Plan(with_choices_recorded(plan.settings, self.settings, inputs), tuple(points))

    def _check_velocities(self, plan: Plan) -> None:
        name, files = self.settings.initial.file, self.files
        has_inertia = any("velocity" in point.schedule.contents.states for point in plan.points)
        if name and has_inertia and not files.lost_start and "velocity" not in files.in_memory():
            raise InputError(f"initial.file {name} has no velocity, which a model with inertia needs")


def _read_variants(settings: Settings, earlier: Result | None) -> tuple[Settings, list[_Variant]]:
    """Return the run's settings with what the files add to them, such as model.n, and the variants."""
    unread, variants = scan_variants(settings), list[_Variant]()
    for own, values, points in zip(unread, variant_values(settings), points_by_variant(settings), strict=True):
        try:
            # A resumed run can go on even if the result in initial.file has changed or gone. That does not hold if
            # initial.file is scanned.
            own, files = read_input_files(own, None if "initial.file" in values else earlier)
        except InputError as error:
            raise (InputError(f"in the scan at {described(values)}: {error}") if values else error) from None
        if own.chosen and own.chosen.inputs != _input_digest(files):
            own = reopened(own)
        variants.append(_Variant(len(variants), values, points, own, files))
    return with_shared_changes(settings, unread, [variant.settings for variant in variants]), variants


def _plan_new(settings: Settings, variants: list[_Variant]) -> Plan:
    if settings.seed is None:
        settings = with_values(settings, {"seed": secrets.randbits(63)})
    plans = []
    for variant in variants:
        with warnings.catch_warnings():
            # The warnings are about default steps, which `driver.pilot` will replace to meet the tolerance.
            if variant.settings.integrator.tolerance:
                warnings.simplefilter("ignore", MpisyncWarning)
            plans.append(variant.plan(settings))
    for variant, plan in zip(variants, plans, strict=True):
        _add_locked_states(settings, variant, plan)
        warn_of_short_past(plan.points, variant.files.in_memory())
        if variant.settings.integrator.tolerance:
            plans[variant.number] = variant.plan(settings, _piloted_steps(variant, plan))
    warn_of_long_edge_delays(point for plan in plans for point in plan.points)
    return _joined(settings, plans)


def _plan_resumed(settings: Settings, variants: list[_Variant], inputs: RunInputs, earlier: Result) -> Plan:
    settings = resume.with_earlier_choices(settings, earlier)
    resume.check_same_scan(settings, earlier)
    steps = resume.earlier_steps(settings, earlier)
    plans = [variant.plan(settings, [steps[index] for index in variant.points], earlier) for variant in variants]
    whole = _joined(settings, plans)
    resume.check_same_run(whole, inputs, earlier)
    resume.warn_of_other_transforms(whole, earlier)
    for variant, plan in zip(variants, plans, strict=True):
        if resume.has_new_length(whole, earlier):
            resume.warn_of_kept_steps(plan, variant.files.traits, earlier)
        _add_locked_states(settings, variant, plan)
    return whole


def _joined(settings: Settings, plans: list[Plan]) -> Plan:
    """Return the plan of the whole run, given those of its variants."""
    if not (settings.scan and settings.scan.keys):
        return plans[0]
    points = sorted((point for plan in plans for point in plan.points), key=lambda point: point.index)
    return Plan(without_data(with_values(settings, {"chosen": None})), tuple(points))


def _add_locked_states(settings: Settings, variant: _Variant, plan: Plan) -> None:
    if variant.settings.initial.state == "locked":
        from mpisync.driver.locked import add_locked_states  # SciPy's solvers are slow to import.

        add_locked_states(Plan(settings, plan.points), variant.files)


def _piloted_steps(variant: _Variant, plan: Plan) -> list[Step]:
    from mpisync.driver.pilot import choose_step  # SciPy's special functions are slow to import.

    files = variant.files
    steps = (choose_step(point, variant.settings, files.traits, files.in_memory()) for point in plan.points)
    return [step._replace(dt=resolving_dt(variant.settings, step.dt)) for step in steps]


def _input_digest(files: InputFiles) -> str | None:
    return hashlib.sha256(repr(sorted(files.digests.items())).encode()).hexdigest()[:16] if files.digests else None


def _warn_of_uneven_records(plan: Plan) -> None:
    """Warn if rounding to whole steps gives the points of a scan different times between their records."""
    scanned = plan.settings.scan.axes() if plan.settings.scan else {}
    for name, stride in {"every": "record_stride", "snapshot_every": "snapshot_stride"}.items():
        if (asked := getattr(plan.settings.output, name)) is None or f"output.{name}" in scanned:
            continue
        by_interval = {float(f"{getattr(each.schedule, stride) * each.schedule.dt:.9g}"): each for each in plan.points}
        if len(by_interval) > 1:
            shortest, longest = min(by_interval), max(by_interval)
            warn(
                f"output.{name} = {asked:g} is rounded to each point's own step, so the points are recorded at "
                f"different times: every {shortest:g} for {plan.describe(by_interval[shortest])}, but every "
                f"{longest:g} for {plan.describe(by_interval[longest])}. For common times, set integrator.dt to a "
                f"divisor of {asked:g}, or output.{name} to a multiple of every step"
            )
