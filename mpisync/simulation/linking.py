"""Which compiled libraries a point needs, and how their entry points are joined in a job."""

from mpisync.expressions.nodes import walk
from mpisync.kernels.job import Job
from mpisync.kernels.library import Library, Recipe, load_libraries, load_library
from mpisync.model.edge_laws import edge_start_trees
from mpisync.model.pairs import signal_tree
from mpisync.model.program import Program
from mpisync.model.schemes import SCHEMES
from mpisync.model.stages import default_program
from mpisync.model.starts import start_trees
from mpisync.simulation.draws import SAMPLING
from mpisync.simulation.fast_paths import lanes_of
from mpisync.simulation.geometries import geometry_recipes
from mpisync.simulation.point import PointPlan
from mpisync.simulation.portable import RECIPES, function_recipes
from mpisync.simulation.recording import ANGLES, PAIR_PRODUCTS, weight_names


def all_recipes(point: PointPlan) -> list[Recipe]:
    """Return all that a run of this point compiles. The slowest come first, so that the compilers finish together."""
    angles = [] if SCHEMES[point.scheme].keeps_first_bits else [ANGLES]
    delays = [leaf.delay for leaf in point.program.delayed] if point.program else []
    signals = [signal_tree(point.settings, None)] if point.settings.pairs else []
    trees = [*start_trees(point.settings, None), *delays, *signals, *edge_start_trees(point.settings, None).values()]
    functions = function_recipes(walk(*trees)) if trees else []
    if point.settings.pairs:
        functions += PAIR_PRODUCTS, RECIPES["cos"], RECIPES["sin"], RECIPES["atan2"]
    if "structure_factor" in point.settings.output.asked:
        from mpisync.simulation.geometries.transform import transform_recipe  # Few runs need to import this.

        functions.append(transform_recipe(point.settings.integrator.precision))
    parts = _parts(point, lanes_of(point)) | (tangent_parts(point) if point.settings.lyapunov else {})
    return list(dict.fromkeys([*parts.values(), *geometry_recipes(point), SAMPLING, *angles, *functions]))


def link(job: Job, point: PointPlan, lanes: str) -> dict[str, Library]:
    """Put the entry points of the parts in the job's records, and return the parts' libraries by name."""
    recipes = _parts(point, lanes)
    load_libraries(recipes.values())
    libraries = {part: load_library(recipe) for part, recipe in recipes.items()}
    sums, torque = libraries["sums"], libraries["torque"]
    job.noise.draw, job.torque.prepare = libraries["noise"]["draw"], torque["prepare"]
    job.fields.update(add_tile=sums["add_tile"], finish_substep=sums["finish_substep"])
    job.recorder.update(add_moments=sums["add_moments"], finish_record=sums["finish_record"])
    if job.phasors.recomputed:
        job.fields.store_phasors = sums["store_phasors"]
    if point.program:
        _link_program(job, point.program, libraries)
    if "extras" in libraries and _has_extra_fields(point):
        job.fields.add_extras, job.phasors.are_reused = libraries["extras"]["add_fields"], True
    if "extras" in libraries and _has_extra_moments(point):
        job.recorder.add_extras = libraries["extras"]["add_moments"]
    if "bonds" in libraries:
        job.recorder.add_bonds = libraries["bonds"]["add_bonds"]
    return libraries


def _link_program(job: Job, program: Program, libraries: dict[str, Library]) -> None:
    equations = libraries["torque"]
    if program.evaluates_tiles:
        job.torque.evaluate = equations["evaluate"]
    if program.edges:
        job.edges.evaluate = equations["evaluate_edges"]
    if program.phase or program.sources:
        job.fields.prepare = equations["prepare_sums"]
    if program.phase:
        job.fields.take_phases = equations["take_phases"]
    if program.sources:
        job.fields.add_own, job.phasors.are_reused = equations["add_fields"], True
    if program.signals:
        job.history.keep = equations["keep"]
    if program.recorded:
        job.recorder.add_own = equations["add_recorded"]
    for part, field in {"own noise": "draw_own", "shared noise": "draw_shared"}.items():
        if part in libraries:
            job.noise.update(**{field: libraries[part]["draw_own"]})


def _parts(point: PointPlan, lanes: str) -> dict[str, Recipe]:
    precision, scheme = point.settings.integrator.precision, SCHEMES[point.scheme]
    # No statistic can tell that normal numbers were made in single precision, which is twice as fast.
    noise_type = "f8" if precision == "double" and scheme.keeps_first_bits else "f4"
    parts = {
        "stepping": Recipe("stepping", precision, (scheme.substeps, lanes, point.heterogeneous)),
        "sums": Recipe("rotor_sums" if lanes == "rotors" else "replica_sums", precision),
        "torque": Recipe("torques", precision, (point.program, lanes)),
        "noise": Recipe("noise", precision, (lanes, noise_type)),
    }
    if lanes == "rotors" and (_has_extra_fields(point) or _has_extra_moments(point)):
        parts["extras"] = Recipe("extras", precision)
    if point.settings.output.bond_observables:
        parts["bonds"] = Recipe("bonds", precision)
    normals = point.program.normals if point.program else []
    if not all(normal.shared for normal in normals):
        parts["own noise"] = Recipe("noise", precision, ("rotors", "f4"))
    if any(normal.shared for normal in normals):
        parts["shared noise"] = Recipe("noise", "double", ("replicas", "f4"))
    return parts


def tangent_parts(point: PointPlan) -> dict[str, Recipe]:
    """Return the libraries of the tangent vectors. None of them depends on how many vectors there are."""
    precision, substeps = point.settings.integrator.precision, SCHEMES[point.scheme].substeps
    return {
        "tangents' formulas": Recipe(
            "tangents.formulas", precision, (point.program or default_program(), point.is_local)
        ),
        "tangents' stepping": Recipe("tangents.stepping", precision, (substeps, point.heterogeneous)),
        "tangents' basis": Recipe("tangents.basis", precision),
    }


def _has_extra_fields(point: PointPlan) -> bool:
    return bool(point.settings.populations) or max(point.schedule.contents.orders, point.local_orders) > 1


def _has_extra_moments(point: PointPlan) -> bool:
    return bool(weight_names(point) or point.probes or point.settings.pairs or point.is_local)
