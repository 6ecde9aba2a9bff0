"""The parameters that a group of runs shares, and those that tell its runs apart."""

import os
from collections.abc import Callable, Container, Hashable, Iterable, Sequence

from mpisync.analysis.descriptions import SYMBOLS, Row, describe_model
from mpisync.analysis.runs import FREQUENCY_SEED, PARAMETERS, Run
from mpisync.model.settings import dotted

# The dotted keys that end like this hold the system's size, or data that determine it.
SIZE_ENDINGS = (".n", ".shape", ".file", ".graph")


def families(runs: Sequence[Run], *along: str) -> list[list[Run]]:
    """Group the runs that differ only in the parameters `along`, whichever files they came from.

    Along n, systems with different networks or tables count as sizes of one model. If two of them have the same size,
    they cannot be such a series, and each stays apart.
    """
    groups = grouped(runs, lambda run: _family_key(run, along))
    if "n" not in along:
        return groups
    result = []
    for group in groups:
        # The inputs may change with a scanned dotted key, so they are compared at each of its values.
        places = [(run.n, *(run.scanned.get(key) for key in along)) for run in group]
        is_one_series = len(set(zip(places, map(inputs_of, group), strict=True))) == len(set(places))
        result += [group] if is_one_series else grouped(group, inputs_of)
    return result


def inputs_of(run: Run) -> str:
    """Return the names of the run's network, table and list of frequencies, or their digests if they had no file."""
    settings = run.settings
    given = settings.network and settings.network.graph, settings.oscillators and settings.oscillators.columns
    files = [os.path.basename(each.file or "") for each in (settings.network, settings.oscillators) if each]
    columns = dict(settings.network.columns or {}) if settings.network else {}
    files += [os.path.basename(each) if isinstance(each, str) else repr(each) for each in columns.values()]
    return repr((given, files, run.parameters["frequencies"]))


def grouped(runs: Iterable[Run], key: Callable[[Run], Hashable]) -> list[list[Run]]:
    """Group the runs that have the same key, in the order in which they come."""
    groups: dict[Hashable, list[Run]] = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return list(groups.values())


def _family_key(run: Run, along: Sequence[str]) -> Hashable:
    settings, scanned = run.settings, run.point.parameters
    # A scanned dotted key may change any other setting, so only the scan's other axes tell the families apart.
    if run.scanned.keys() & along:
        free = {*along, *filter(_sets_size, scanned)} if "n" in along else along
        return run.point.name, repr([item for item in scanned.items() if item[0] not in free])
    # The default step follows the model, so dt tells runs apart only where it was scanned.
    ignored = {"file", *along} | (set() if scanned.keys() & {"dt", "integrator.dt"} else {"dt"})
    sized = "n" not in along
    if not sized:
        ignored |= set(filter(_sets_size, run.scanned)) | (
            set() if settings.frequencies.distribution else {"frequencies"}
        )
    shown = run.parameters | {"model": describe_model(settings, run.ranges, sized)}
    if not sized and shown["frequency_seed"] is not None and any(key == "n" or _sets_size(key) for key in scanned):
        # Each size of a scan derives a seed of its own for the frequencies, so only a scanned seed parts the families.
        shown["frequency_seed"] = repr([scanned.get(key) for key in ("seed", *sorted(FREQUENCY_SEED))])
    # The keys of these sections define the model too, but have no columns.
    sections = ("populations.", "events", "network.", "lattice.sums.", "lattice.variables.", "variables.", "fields.")
    details = [item for item in dotted(settings).items() if item[0].startswith(sections) and not _sets_size(item[0])]
    columns = tuple(item for item in shown.items() if item[0] not in ignored)
    return columns, run.is_theory, repr(details), sized and inputs_of(run)


def _sets_size(key: str) -> bool:
    return key.endswith(SIZE_ENDINGS) or key.startswith("network.columns.")


def shared_parameters(runs: Sequence[Run]) -> Row:
    """Return the parameters on which the runs agree, with None for the others."""
    first = runs[0].parameters
    return {
        key: value if all(run.parameters.get(key) == value for run in runs) else None for key, value in first.items()
    }


def own_parameters(runs: Sequence[Run]) -> list[str]:
    """Return the keys of [parameters], and the scanned keys that have columns of their own."""
    return list({key: None for run in runs for key in run.parameters if key not in (*PARAMETERS, "model")})


def distinguishing(runs: Sequence[Run], without: Container[str] = ()) -> list[str]:
    """Return the fewest parameters that tell the runs apart, preferring the physical ones."""
    keys: list[str] = []
    own = own_parameters(runs)
    sizes = [key for key in own if _sets_size(key)]  # Where n tells these runs apart, it is the better axis.
    for key in (
        *(key for key in own if key not in sizes),
        *SYMBOLS,
        *sizes,
        "model",
        "frequencies",
        "frequency_seed",
        "dt",
        "file",
    ):
        told_apart = len({tuple(run.parameters.get(name) for name in keys) for run in runs})
        is_telling = len({tuple(run.parameters.get(name) for name in (*keys, key)) for run in runs}) > told_apart
        keys += [key] * (is_telling and key not in without)
    return keys
