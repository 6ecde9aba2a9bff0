"""Rules for what happens during a run: scans, sweeps, events and records."""

import math

from mpisync.errors import InputError, warn
from mpisync.model.conversion import unknown_key
from mpisync.model.rules.keys import PER_ROTOR, PHYSICAL, drop, may_have_table, refuse
from mpisync.model.rules.starts import refuse_change
from mpisync.model.settings import MAX_POINTS, SWEPT, Event, Settings

_NEVER_NEGATIVE = ("sigma", *PER_ROTOR)


def scan(settings: Settings) -> Settings:
    """Refuse a scan that is empty or too large, or that repeats a value or a key."""
    if settings.scan:
        axes = settings.scan.axes()
        if not axes:
            raise InputError("[scan] is empty; list values, such as inertia = [1, 10, 100], or remove it")
        for axis, values in axes.items():
            if not values or len(set(values)) < len(values):
                raise InputError(f"scan.{axis} must list at least one value, and each only once")
        for axis in settings.scan.keys or ():
            if (short := settings.scan.short_name(axis)) in axes.keys() - set(settings.scan.keys or ()):
                raise InputError(f'scan.{short} and scan."{axis}" vary the same key; keep one')
        if (points := math.prod(map(len, axes.values()))) > MAX_POINTS:
            raise InputError(f"[scan] has {points:,} combinations; the limit is {MAX_POINTS:,}")
    return settings


def sweep(settings: Settings) -> Settings:
    """Check that either run.time or a sweep gives the run's length, and refuse what a sweep excludes."""
    if settings.sweep is None:
        if settings.run.time is None:
            raise InputError("run.time is missing; give it, or a [sweep]")
        return settings
    for end in ("start", "stop"):
        _check_sign(f"sweep.{end}", settings.sweep.parameter, getattr(settings.sweep, end))
    refuse(settings, [f"scan.{settings.sweep.parameter}"], "is also sweep.parameter; vary it in one of the two")
    refuse(settings, ["run.stop_above"], "cannot be combined with [sweep]")
    return drop(settings, ["run.time"], "the [sweep] sets the length of the run")


def events(settings: Settings) -> Settings:
    for place, event in enumerate(settings.events or (), 1):
        key = f"events[{place}]"
        if event.line is None and event.node is None and event.set is None:
            raise InputError(f"{key} changes nothing; give line and weight, node and a new value, or set")
        _check_line(settings, event, key)
        _check_node(settings, event, key)
        check_set(settings, event, key)
        if event.time > settings.duration:
            warn(f"{key} at time {event.time:g} comes after the end of the run, at {settings.duration:g}")
    return settings


def output(settings: Settings) -> Settings:
    start, probes = settings.output.mean_frequency_from, settings.output.probes
    if start is not None and start >= settings.duration:
        raise InputError(f"output.mean_frequency_from must be before the end of the run, at {settings.duration:g}")
    if probes == "all":
        refuse(settings, ["scan.n"], 'cannot be combined with output.probes = "all"')
    elif probes is not None and (not probes or len(set(map(str, probes))) < len(probes)):
        raise InputError("output.probes must list at least one oscillator, and each only once")
    return settings


def _check_sign(key: str, name: str, value: float) -> None:
    if name in _NEVER_NEGATIVE and value < 0:
        raise InputError(f"{key} must be a number ≥ 0 for {name}, not {value:g}")


def _check_line(settings: Settings, event: Event, key: str) -> None:
    if (event.line is None) != (event.weight is None):
        raise InputError(f"{key} needs both line and weight, such as line = [12, 47] and weight = 0")
    if event.line is not None and len(event.line) != 2:
        raise InputError(f"{key}.line must list the two ends, such as [12, 47]")
    if event.line is not None and settings.network is None:
        raise InputError(f"{key}.line needs a [network]")


def _check_node(settings: Settings, event: Event, key: str) -> None:
    if event.node is not None and event.columns is None:
        raise InputError(f"{key}.node needs a new value, such as omega = 1.5")
    for name, value in (event.columns or {}).items():
        if event.node is None:
            raise InputError(f"{key}.{name} needs a node; to change it for all, write set = {{ {name} = {value:g} }}")
        if name != "omega" and not may_have_table(settings):
            raise InputError(f"{key}.{name} must be omega or a column of [oscillators]")
        _check_sign(f"{key}.{name}", name, value)


def check_set(settings: Settings, event: Event, key: str) -> None:
    for name, value in (event.set or {}).items():
        if name not in (known := [*SWEPT, *(settings.parameters or ())]):
            if name in ("n", "dt", "inertia", "friction", "frequency_seed"):
                raise InputError(f"{key}.set cannot change {name}, only " + ", ".join(known))
            raise unknown_key(f"{key}.set.", name, known)
        if name == "coupling" and settings.model.units == "reduced":
            raise InputError(f"{key}.set.coupling {PHYSICAL}")
        if settings.sweep and settings.sweep.parameter == name:
            raise InputError(f"{key}.set.{name} is also sweep.parameter; vary it in one of the two")
        _check_sign(f"{key}.set.{name}", name, value)
        refuse_change(settings, f"{key}.set", name)
