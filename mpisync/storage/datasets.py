"""The list of datasets that a run fills in. Laying a result out, sizing it and resizing it are loops over this list."""

from typing import Any, NamedTuple

import numpy as np

from mpisync.model.contents import OTHER_OSCILLATOR, PAIR_RESULTS, TRIP_TIMES, StateArray, description, has_trips
from mpisync.model.lyapunov import LYAPUNOV_RESULTS, block_ends
from mpisync.model.schedule import Schedule
from mpisync.model.settings import Settings

TIME, REPLICA, OSCILLATOR, PROBE, SNAPSHOT, STAGE = "time", "replica", "oscillator", "probe", "snapshot_time", "stage"
EXPONENT, BLOCK = "exponent", "block"


class Declared(NamedTuple):
    """One dataset, named relative to its point."""

    name: str
    axes: tuple[str, ...]
    dtype: Any = "f8"
    fill: float | None = None  # Without this it holds meaningless numbers until it is written.
    description: str | None = None


def state_dtype(settings: Settings) -> np.dtype[Any]:
    return np.dtype("f4" if settings.integrator.precision == "single" else "f8")


def has_restart(settings: Settings, schedule: Schedule) -> bool:
    """Return whether the result keeps the saved arrays at the end, from which a longer run.time continues exactly.

    A sweep cannot be lengthened, but it keeps them if it has a history to pass on.
    """
    return (settings.sweep is None or bool(schedule.contents.pasts)) and settings.output.final is not False


def saved_datasets(settings: Settings, schedule: Schedule) -> list[Declared]:
    """Return the datasets from which a run continues exactly, as a checkpoint holds them."""
    return [
        Declared(
            array.name,
            axes_of(array),
            array.dtype or state_dtype(settings),
            None if array.per_rotor or array.per_edge else 0,
        )
        for array in schedule.contents.saved
    ]


def axes_of(array: StateArray) -> tuple[str, ...]:
    further = [array.axis.name] if array.axis else []
    return (REPLICA, *[EXPONENT] * bool(array.vectors), *[OSCILLATOR] * array.per_rotor, *further)


def result_datasets(settings: Settings, schedule: Schedule) -> list[Declared]:
    contents = schedule.contents
    of_state = dict.fromkeys(contents.finals, (REPLICA, OSCILLATOR)) | {
        array.name: axes_of(array) for array in contents.arrays
    }
    datasets = [Declared(name, (TIME, REPLICA), "f8", np.nan, description(name)) for name in contents.series]
    if contents.probes:
        axes: tuple[str, ...] = TIME, REPLICA, PROBE
        datasets += [Declared(f"probes/{name}", axes, "f8", np.nan, description(name)) for name in contents.probed]
    datasets.append(Declared("finished", (REPLICA,), "i1", 0))
    if settings.run.stop_above is not None:
        datasets.append(Declared("passage_time", (REPLICA,), "f8", np.nan))
    datasets += [Declared(f"final/{name}", of_state[name]) for name in contents.finals]
    if has_trips(settings):
        datasets.append(Declared(TRIP_TIMES, of_state[TRIP_TIMES], "f8", np.nan, "time at which the line tripped"))
    if settings.pairs:
        matrix = REPLICA, OSCILLATOR, OTHER_OSCILLATOR
        datasets += [Declared(name, matrix, description=meaning) for name, meaning in PAIR_RESULTS.items()]
    if settings.sweep:
        datasets.append(Declared("sweep/r", (STAGE, REPLICA), "f8", np.nan))
    stages = (STAGE,) if settings.sweep else ()
    if waves := wave_axes(settings):
        name = "sweep/structure_factor" if settings.sweep else "structure_factor"
        datasets.append(Declared(name, (*stages, REPLICA, *waves), "f8", np.nan, "structure factor"))
    if schedule.counts_each_stage:
        datasets.append(Declared("sweep/mean_frequency", (STAGE, REPLICA, OSCILLATOR), "f8", np.nan, "mean frequency"))
    if settings.lyapunov:
        for name, meaning in LYAPUNOV_RESULTS.items():
            axes = (*stages, *[BLOCK] * name.endswith("running"), REPLICA, EXPONENT)
            datasets.append(Declared(name, axes, "f8", np.nan, meaning))
    if has_restart(settings, schedule):
        datasets += [each._replace(name=f"restart/{each.name}") for each in saved_datasets(settings, schedule)]
    if schedule.snapshot_stride:
        datasets.append(Declared("snapshots/written", (SNAPSHOT, REPLICA), "i1", 0))
        datasets += [Declared(f"snapshots/{name}", (SNAPSHOT, *of_state[name])) for name in contents.states]
    return datasets


def wave_axes(settings: Settings) -> dict[str, int]:
    """Return the lengths of the structure factor's axes, which are those of the lattice, if the run has one."""
    shape = settings.lattice.shape if settings.lattice and "structure_factor" in settings.output.asked else ()
    return {f"wave_{axis}": side for axis, side in zip("xyz", shape, strict=False)}


def axis_lengths(settings: Settings, schedule: Schedule) -> dict[str, int]:
    spectrum = schedule.contents.spectrum
    return {
        TIME: schedule.frames,
        REPLICA: settings.run.replicas,
        OSCILLATOR: settings.model.n or 0,
        PROBE: schedule.contents.probes,
        SNAPSHOT: schedule.snapshots,
        STAGE: len(schedule.models),
        **schedule.contents.axes,
        **wave_axes(settings),
        **({EXPONENT: spectrum.exponents, BLOCK: len(block_ends(schedule))} if spectrum else {}),
    }


def saved_bytes(settings: Settings, schedule: Schedule) -> int:
    """Return the size of one replica's saved state."""
    real, n = state_dtype(settings), settings.model.n or 0
    return sum(np.dtype(array.dtype or real).itemsize * array.size(n) for array in schedule.contents.saved)
