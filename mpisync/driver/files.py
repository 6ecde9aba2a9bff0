"""Read a run's input files once, on the leading rank, and keep their values where every rank can fetch its slice."""

import hashlib
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.driver.earlier_edges import inherited_edges
from mpisync.driver.traits import FileTraits
from mpisync.errors import InputError, warn
from mpisync.expressions.nodes import Theta, walk
from mpisync.inputs.labels import Labels, listed
from mpisync.inputs.streams import is_hdf5, split_variable
from mpisync.model.equations import equations_of
from mpisync.model.formulas import DEGREE
from mpisync.model.given import Given, Origin, StoredEdges, StoredPast
from mpisync.model.rotors import Array
from mpisync.model.rules import with_table
from mpisync.model.rules.keys import PER_ROTOR
from mpisync.model.settings import Settings, dotted, file_names, values_taken, with_values
from mpisync.model.starts import start_tree, used_nodes, variable_key
from mpisync.networks.given import in_node_order
from mpisync.simulation.tables import COLUMN, EARLIER, EDGE_COLUMN, HeldTable, Table, Tables
from mpisync.storage.files import creating, explained_write_errors
from mpisync.storage.layout import PIECE, RANGE
from mpisync.storage.nodes import storable
from mpisync.storage.pasts import stored_past
from mpisync.storage.result import Result, identity, open_result, reading

# A result stores a digest of each input in these attributes. The values say how a message names that input.
DIGESTS = {
    "frequencies_sha256": "frequencies.file",
    "initial_sha256": "initial.file",
    "oscillators_sha256": "[oscillators]",
    "network_sha256": "[network]",
    "divisors_sha256": "[network]",
    "degrees_sha256": "[network]",
    "edge_columns_sha256": "the columns of [network]",
}
OPTIONAL_DIGESTS = {"divisors_sha256"}  # results of version 2.0.0 lack these
RANGES = {name + RANGE: name for name in PER_ROTOR}
# A run that starts from a result stores the median and the spread of its initial velocities in this attribute.
ORIGIN = "initial_speeds"


@dataclass
class InputFiles:
    """The contents of the input files. Columns and tables have the names that `simulation.tables.Tables` lists."""

    digests: dict[str, str] = field(default_factory=dict)
    traits: FileTraits = field(default_factory=FileTraits)
    columns: dict[str, NDArray[Any]] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    lost_start: InputError | None = None  # the error to raise if another replica has to begin

    @property
    def provenance(self) -> dict[str, Any]:
        """The attributes by which a result records its inputs."""
        speeds = [self.traits.median_velocity, self.traits.velocity_spread]
        columns = self.traits.columns
        ranges = {key: [columns[name].min(), columns[name].max()] for key, name in RANGES.items() if name in columns}
        return self.digests | ranges | ({ORIGIN: speeds} if self.traits.earlier_state else {})

    def in_memory(self) -> Tables:
        return {**self.tables, **{name: HeldTable(column) for name, column in self.columns.items()}}

    def share(self, path: Path) -> Tables:
        """Move the columns out of memory into a file at `path`, and return the tables that read them from there."""
        if self.columns:
            size = sum(column.nbytes for column in self.columns.values()) + 2**16 + 2**11 * len(self.columns)
            with explained_write_errors(path), creating(path, size) as file:
                for name, column in self.columns.items():
                    file[name] = rows = np.atleast_2d(column)
                    self.tables[name] = Table(path, name, shared=len(rows) == 1)
            self.columns.clear()
        return self.tables


def refuse_input_as_output(source: object, settings: Settings, output: Path) -> None:
    for role, name in {"the run file": source, **file_names(settings)}.items():
        path = os.path.expanduser(name) if isinstance(name, str | os.PathLike) else ""
        path = str(split_variable(Path(path))[0]) if path else ""
        if os.path.exists(path) and output.exists() and output.samefile(path):
            raise InputError(f"the output {output} is {role}, which would be lost; choose another output")


def read_input_files(settings: Settings, earlier: Result | None = None) -> tuple[Settings, InputFiles]:
    """Read all inputs, and return them with the settings that they complete.

    Those settings have model.n, the keys that a table replaces, and all values by label in the order of the nodes.
    `earlier` is the result that is being resumed, if there is one.
    """
    _refuse_stand_ins(settings)
    files = InputFiles()
    if settings.oscillators or settings.network:
        settings = _take_nodes(settings, files)
    if earlier and files.traits.labels is not None:
        _check_same_nodes(files.traits.labels, earlier)
    settings = _take_frequencies(in_node_order(settings, files.traits.labels, files.traits.graph), files)
    if earlier and _has_same_origin(settings, earlier):
        _take_origin(settings, earlier, files)
    elif settings.initial.file:
        path = Path(settings.initial.file)
        (_take_result if is_hdf5(path) else _take_columns)(settings, path, files)
    elif given := settings.initial.arrays:
        state = {name: values.data for name, values in given.items()}
        _take_state(state, files)
        if origin := getattr(settings.initial.theta, "origin", None):
            _take_given_result(settings, origin, state, files)
    if (settings.initial.file or files.traits.earlier_state) and not files.lost_start:
        _warn_of_unused_file(settings, files.traits)
    if settings.events or settings.output.probes or settings.outages or settings.basin:
        _take_named_nodes(settings, files.traits)
    return settings, files


def _refuse_stand_ins(settings: Settings) -> None:
    for key, value in dotted(settings).items():
        if isinstance(value, Given) and value.held is None:
            other = ", or as initial.file if they came from a result" * (key == "initial.theta")
            raise InputError(
                f"{key} = {value} only stands for data that were given directly; give them again in its place{other}"
            )


def _take_named_nodes(settings: Settings, traits: FileTraits) -> None:
    """Resolve the labels in the events, the probes and a study."""
    from mpisync.networks.events import find_nodes, naming_labels, resolve_events, warn_of_islands
    from mpisync.networks.targets import find_targets

    n, probes = int(settings.model.n or min(values_taken(settings, "n"))), settings.output.probes or ()
    traits.events = resolve_events(settings, traits.labels, n, traits.graph)
    if traits.graph:
        warn_of_islands(traits.graph, traits.events)
    if settings.outages or settings.basin:
        traits.targets = find_targets(settings, traits.labels, n, traits.graph, traits.events)
    if probes == "all":
        traits.probes = tuple(range(n))
    else:
        labels = naming_labels(settings, traits.labels, traits.graph)
        traits.probes = tuple(find_nodes(labels, n, probes, "output.probes").tolist())


def _check_same_nodes(labels: Labels, earlier: Result) -> None:
    """Refuse to resume a result whose nodes had other labels, and name the first that differs."""
    stored = (point.read("final/id") for point in earlier.points if "final/id" in point)
    before = next(stored, labels)
    if _are_same(before, labels) or any(_are_same(other, labels) for other in stored):
        return
    if len(before) == len(labels):
        place = int((before.astype(str) != labels.astype(str)).argmax())
        change = f"node {place + 1:,} was {listed(before[[place]])} and is now {listed(labels[[place]])}"
    else:
        change = f"there were {len(before):,} and are now {len(labels):,}"
    raise InputError(
        f"cannot resume {earlier.path}: the labels of the nodes have changed; {change}. Restore them, or start again "
        "with --overwrite or another output"
    )


def _are_same(stored: Labels, labels: Labels) -> bool:
    return bool(stored.tolist() == storable(labels).tolist())


def _take_nodes(settings: Settings, files: InputFiles) -> Settings:
    from mpisync.networks.load import load_nodes

    nodes, traits = load_nodes(settings), files.traits
    traits.labels, traits.graph = nodes.labels, nodes.graph
    traits.columns = columns = dict(nodes.table.columns) if nodes.table else {}
    files.columns |= {name if name == "omega" else COLUMN + name: values for name, values in columns.items()}
    names = repr((sorted(columns), None if nodes.labels is None else hashlib.sha256(nodes.labels.tobytes()).digest()))
    files.digests["oscillators_sha256"] = _digest([columns[name] for name in sorted(columns)], names)
    if nodes.graph:
        weights = nodes.graph.weights
        parts = {"network/indptr": weights.indptr, "network/indices": weights.indices, "network/weights": weights.data}
        files.columns |= parts
        files.digests["network_sha256"] = _digest(list(parts.values()))
        if of_edges := {EDGE_COLUMN + name: values for name, values in sorted(nodes.graph.columns.items())}:
            files.columns |= of_edges
            files.digests["edge_columns_sha256"] = _digest(list(of_edges.values()), repr(list(of_edges)))
        # Scaling all weights leaves the normalised ones alone, but changes what the weight of an event means.
        if nodes.graph.facts["normalize"] != "none" and any(event.weight for event in settings.events or ()):
            files.digests["divisors_sha256"] = _digest([nodes.graph.divisors])
    settings = with_table(with_values(settings, {"model.n": nodes.n}), columns)
    if nodes.graph and DEGREE in used_nodes(settings, columns):
        files.columns[COLUMN + DEGREE.name] = nodes.graph.degrees
        files.digests["degrees_sha256"] = _digest([nodes.graph.degrees])
    return settings


def _take_frequencies(settings: Settings, files: InputFiles) -> Settings:
    frequencies = settings.frequencies
    if frequencies.file:
        from mpisync.inputs import read_frequencies

        omega = read_frequencies(Path(frequencies.file), frequencies.column, bool(frequencies.standardize))
        if settings.model.n is None:
            settings = with_values(settings, {"model.n": len(omega)})
        _check_length(settings, frequencies.file, len(omega))
        files.columns["omega"], files.digests["frequencies_sha256"] = omega, _digest([omega])
    elif frequencies.values:
        omega = frequencies.values.data
        _check_length(settings, "frequencies.values", len(omega))
        if frequencies.standardize and omega.min() == omega.max():
            raise InputError("frequencies.values are all equal, so frequencies.standardize cannot give them a spread")
        files.columns["omega"] = (omega - omega.mean()) / omega.std() if frequencies.standardize else omega
    if "omega" in files.columns:
        sample = files.columns["omega"][:: len(files.columns["omega"]) // 10**6 + 1]
        files.traits.median = float(np.median(sample))
        files.traits.reach = float(np.quantile(np.abs(sample - files.traits.median), 0.999))
    return settings


def _take_columns(settings: Settings, path: Path, files: InputFiles) -> None:
    """Take the initial state from a file with the columns theta and velocity."""
    from mpisync.inputs import read_state

    columns = zip(("theta", "velocity"), read_state(path), strict=True)
    state = {name: values for name, values in columns if values is not None}
    _check_length(settings, path, len(state["theta"]))
    _take_state(state, files)
    files.digests["initial_sha256"] = _digest(list(state.values()))


def _take_state(state: dict[str, NDArray[np.float64]], files: InputFiles) -> None:
    files.columns |= state
    _note_velocities(state.get("velocity", np.zeros(1)).reshape(-1), files.traits)


def _take_given_result(settings: Settings, origin: Origin, state: dict[str, Array], files: InputFiles) -> None:
    """Treat a `Result` or a `Point` as its file would be treated, so that both give the same run."""
    _check_origin(settings, "initial.file", origin.ids, files)
    if "velocity" in state:
        _note_velocities(state["velocity"][0], files.traits)
    elif any(values_taken(settings, "inertia")):
        raise InputError("initial.file has no velocity, which a model with inertia needs")
    variables = _inherited_variables(settings, "initial.file", origin.variables)
    _note_variables(variables, files.traits)
    files.columns |= variables
    past = _inherited_past(settings, origin.past, files.traits)
    _warn_of_other_units(settings, "initial.file", origin.units, "velocity" in state, bool(past))
    files.columns |= past
    _take_edges(settings, "initial.file", origin.edges, files)
    _note_digest(list(state.values()), origin.variables, origin.past, origin.edges, files)
    files.columns["earlier_omega"] = origin.omega


def _note_digest(
    state: list[Any],
    variables: Mapping[str, Any],
    past: StoredPast | None,
    edges: StoredEdges | None,
    files: InputFiles,
) -> None:
    """Keep the digest of an earlier result's whole state, which also enters the seed of the new run's noise.

    It covers even what this run does not take over. All variants of a scan then have the one digest that their result
    stores, and a resumed run can use that digest if the earlier result is gone.
    """
    arrays, names = [*state, *(variables[name] for name in sorted(variables))], list[str]()
    if past:
        arrays += [*past.rings.values(), past.steps, past.timing]
        names += past.rings
    if edges:
        arrays += [*edges.arrays.values(), edges.sources, edges.targets]
        names += edges.arrays
    files.digests["initial_sha256"] = files.traits.earlier_state = _digest(arrays, "".join(names))


def _inherited_variables(settings: Settings, source: str, held: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the run's variables that an earlier result holds, each with a row for each replica."""
    inherited = {}
    for name, variable in sorted((settings.variables or {}).items()):
        if name in held:
            if (held[name].ndim == 1) != bool(variable.shared):
                here, there = ("this run", source) if variable.shared else (source, "this run")
                raise InputError(f"variables.{name} is shared in {here}, but not in {there}; give it another name")
            inherited[f"variables/{name}"] = held[name][:].reshape(-1, 1) if variable.shared else held[name]
    return inherited


def _take_edges(settings: Settings, source: str, stored: StoredEdges | None, files: InputFiles) -> None:
    """Keep what an earlier result gives the edges. The default step gets a sample of each variable."""
    edges = inherited_edges(settings, source, stored, files.traits)
    files.columns |= edges
    for name in (name for name in edges if name.startswith("edges/")):
        if len(known := edges[name][0][np.isfinite(edges[name][0])]):
            files.traits.variables[name] = known[:: len(known) // PIECE + 1]


def _inherited_past(settings: Settings, past: StoredPast | None, traits: FileTraits) -> dict[str, Any]:
    """Return the tables of an earlier history, if this run has delays. A field with another formula is left out."""
    if past is None or not equations_of(settings, traits.columns).has_delays:
        return {}
    formulas = dict(settings.fields or {})
    changed = tuple(f"/fields/{name}" for name, text in past.fields.items() if text != formulas.get(name))
    tables = {name: ring for name, ring in past.rings.items() if not name.endswith(changed)}
    tables |= {name: ring[()][:, np.newaxis] for name, ring in tables.items() if ring.ndim == 2}
    tables |= {"step": past.steps[:, np.newaxis], "timing": past.timing}
    return {EARLIER + name: values for name, values in tables.items()}


def _check_origin(settings: Settings, name: str, ids: Labels | None, files: InputFiles) -> None:
    """Check the labels of the result that a run starts from."""
    if ids is not None and files.traits.labels is not None and not _are_same(ids, files.traits.labels):
        raise InputError(f"{name} has other nodes, or another order of them; see its /final/id")


def _warn_of_other_units(settings: Settings, name: str, units: str, has_velocities: bool, has_past: bool) -> None:
    """Warn if the run takes over anything that depends on the unit of time from a result in other `units`."""
    taken = ["its velocities"] * has_velocities + ["the times of its history"] * has_past
    if taken and units != settings.model.units:
        warn(f"{name} is in {units} units; {' and '.join(taken)} are taken unconverted")


def _take_result(settings: Settings, path: Path, files: InputFiles) -> None:
    """Take the initial state from a result's file. Each rank will read its own slice from that file."""
    result = open_result(path)
    if section := result.settings.trial_section:
        raise InputError(f"initial.file {path} was run with {section}, so it holds no state to start from")
    if result.settings.output.final is False:
        raise InputError(f"initial.file {path} was run with output.final = false, so it holds no state to start from")
    if result.settings.scan or "final/theta" not in result.points[0]:
        raise InputError(f"initial.file {path} is a scan or a theory's result; it must hold one simulation")
    if not result.complete:
        raise InputError(f"initial.file {path} is a partial result; finish it with --resume first")
    with reading(path) as file:
        rows, n = file["final/theta"].shape
        _check_length(settings, path, n)
        ids = result.read("final/id") if "final/id" in file else None
        _check_origin(settings, f"initial.file {path}", ids, files)
        if 1 < rows < settings.run.replicas:
            raise InputError(f"run.replicas = {settings.run.replicas}, but initial.file {path} has only {rows}")
        names = [name for name in ("theta", "velocity") if name in file["final"]]
        held, history = file["final"].get("variables", {}), stored_past(file, result.points[0].settings)
        variables = _inherited_variables(settings, f"initial.file {path}", held)
        _note_variables(variables, files.traits)
        past = _inherited_past(settings, history, files.traits)
        units = result.settings.model.units
        _warn_of_other_units(settings, f"initial.file {path}", units, "velocity" in names, bool(past))
        _take_edges(settings, f"initial.file {path}", edges := result.points[0]._edges(), files)
        _note_digest([file["final"][name] for name in names], held, history, edges, files)
        for name, values in past.items():
            if isinstance(values, np.ndarray):
                files.columns[name] = values
            else:
                files.tables[name] = Table(path, values.name, rows == 1, identity(file))
        files.columns |= {name: values for name, values in variables.items() if isinstance(values, np.ndarray)}
        names += [name for name in variables if name not in files.columns]
        files.tables |= {name: Table(path, f"final/{name}", rows == 1, identity(file)) for name in names}
        if "velocity" in names:
            _note_velocities(file["final/velocity"][0, :: n // PIECE + 1], files.traits)
    files.tables["earlier_omega"] = Table(path, "final/omega", rows == 1)


def _has_same_origin(settings: Settings, earlier: Result) -> bool:
    """Tell whether the run that is being resumed began from the result that initial.file still names."""
    name, before = settings.initial.file, earlier.settings.initial.file
    if not name or not before or os.path.realpath(name) != os.path.realpath(before):
        return False
    return ORIGIN in earlier.attributes or is_hdf5(name)


def _take_origin(settings: Settings, earlier: Result, files: InputFiles) -> None:
    """Take the initial state of a resumed run from the result that it began from.

    That result may have been lengthened or removed since. Only replicas that have yet to begin need it, so the error is
    kept in `files.lost_start` rather than raised.
    """
    path, digest = Path(settings.initial.file or ""), earlier.attributes.get("initial_sha256", "")
    try:
        _take_result(settings, path, files)
        if files.digests["initial_sha256"] != digest:
            raise InputError(f"the values from initial.file have changed since it began from {path}")
    except InputError as error:
        files.lost_start = InputError(
            f"cannot resume {earlier.path}: {error}. Restore it, or start again with --overwrite or another output"
        )
        files.digests["initial_sha256"] = files.traits.earlier_state = digest
        speeds = earlier.attributes.get(ORIGIN, (0, 0))
        files.traits.median_velocity, files.traits.velocity_spread = map(float, speeds)


def _note_velocities(velocities: NDArray[np.float64], traits: FileTraits) -> None:
    sample = velocities[:: len(velocities) // PIECE + 1]
    with np.errstate(over="ignore", invalid="ignore"):
        traits.median_velocity = float(np.median(sample))
        traits.velocity_spread = float(np.nan_to_num(sample.std(), nan=np.inf))


def _note_variables(variables: Mapping[str, Any], traits: FileTraits) -> None:
    """Keep a sample of the first replica's values of each variable, or every replica's value if it has only one."""
    for name, rows in variables.items():
        n = rows.shape[1]
        traits.variables[name] = rows[:, 0] if n == 1 else rows[0, :: n // PIECE + 1]


def _warn_of_unused_file(settings: Settings, traits: FileTraits) -> None:
    """Warn if initial.file gives only phases to oscillators whose phase is a formula, and no variable uses them."""
    if not (settings.interaction and settings.interaction.phase) or traits.variables:
        return
    starts = (start_tree(settings, variable_key(name), traits.columns) for name in settings.variables or ())
    if Theta() not in walk(*starts):
        warn(
            "initial.file has no effect: it holds none of the variables, from which the phases follow. "
            'Use theta in their starts, as in initial = "cos(theta)"'
        )


def _check_length(settings: Settings, path: str | Path, length: int) -> None:
    if length != settings.model.n:
        raise InputError(f"model.n is {settings.model.n}, but {path} has values for {length} oscillators")


def _digest(arrays: list[Any], names: str = "") -> str:
    digest = hashlib.sha256(names.encode())
    for array in arrays:
        axis = min(array.ndim - 1, 1)  # The pieces are cut along the rotors, each of which may have a whole ring.
        width = max(PIECE // math.prod(array.shape[axis + 1 :]), 1)
        for row in np.ndindex(array.shape[:axis]):
            for start in range(0, array.shape[axis], width):
                digest.update(np.ascontiguousarray(array[(*row, slice(start, start + width))], "<f8").data)
    return digest.hexdigest()
