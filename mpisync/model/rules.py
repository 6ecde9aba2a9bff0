"""Rules that span several keys of a run file, and the defaults that depend on other keys."""

import math

from mpisync.errors import InputError, warn
from mpisync.model.settings import MAX_POINTS, Settings, dotted, with_values

# The key that each axis of a scan sets.
SCANNED_KEYS = {
    "n": "model.n",
    "inertia": "model.inertia",
    "temperature": "model.temperature",
    "sigma": "model.sigma",
    "coupling": "model.coupling",
    "friction": "model.friction",
    "dt": "integrator.dt",
    "frequency_seed": "frequencies.seed",
}


def with_defaults(settings: Settings) -> Settings:
    """Refuse contradictions, and fill in every default that needs neither a file nor a random draw."""
    for rule in (_protocol, _model, _frequencies, _initial):
        settings = rule(settings)
    return settings


def _values(settings: Settings, axis: str) -> tuple[float, ...]:
    """Every value that a model key takes in the run."""
    if settings.sweep and settings.sweep.parameter == axis:
        return settings.sweep.start, settings.sweep.stop
    scanned = getattr(settings.scan, axis, None)
    given = getattr(settings.model, axis)
    return scanned or (() if given is None else (given,))


def _fill(settings: Settings, defaults: dict[str, object]) -> Settings:
    return with_values(settings, {key: value for key, value in defaults.items() if key not in dotted(settings)})


def _drop(settings: Settings, keys: list[str], reason: str) -> Settings:
    if ignored := [key for key in keys if key in dotted(settings)]:
        warn(f"{' and '.join(ignored)} ignored: {reason}")
    return with_values(settings, dict.fromkeys(ignored))


def _refuse(settings: Settings, keys: list[str], reason: str) -> None:
    for key in keys:
        if key in dotted(settings):
            raise InputError(f"{key} {reason}")


def _protocol(settings: Settings) -> Settings:
    if settings.scan:
        axes = settings.scan.axes()
        if not axes:
            raise InputError("[scan] is empty; list values, such as inertia = [1, 10, 100], or remove it")
        for axis, values in axes.items():
            if not values or len(set(values)) < len(values):
                raise InputError(f"scan.{axis} must list at least one value, and each only once")
        if (points := math.prod(map(len, axes.values()))) > MAX_POINTS:
            raise InputError(f"[scan] has {points:,} combinations; the limit is {MAX_POINTS:,}")
    if settings.sweep is None:
        if settings.run.time is None:
            raise InputError("run.time is missing; give it, or a [sweep]")
        return settings
    _refuse(settings, [f"scan.{settings.sweep.parameter}"], "is also sweep.parameter; vary it in one of the two")
    _refuse(settings, ["run.stop_above"], "cannot be combined with [sweep]")
    return _drop(settings, ["run.time"], "the [sweep] sets the length of the run")


def _model(settings: Settings) -> Settings:
    if settings.model.units == "reduced":
        needs = 'needs model.units = "physical"'
        _refuse(settings, ["model.coupling", "model.friction", "scan.coupling", "scan.friction"], needs)
        if settings.sweep and settings.sweep.parameter == "coupling":
            raise InputError(f'sweep.parameter = "coupling" {needs}')
    else:
        settings = _fill(settings, {"model.coupling": 1.0, "model.friction": 1.0})
        if not any(_values(settings, "friction")):
            settings = _fill(settings, {"model.sigma": 0.0})  # the torque γσω vanishes anyway
    for axis in ("inertia", "temperature", "sigma"):
        if not _values(settings, axis):
            raise InputError(f"model.{axis} is missing")
    if not _values(settings, "n") and settings.frequencies.file is None:
        raise InputError("model.n is missing; it may be left out only when frequencies.file is given")
    if 0 in _values(settings, "inertia") and 0 in _values(settings, "friction"):
        raise InputError("model.inertia and model.friction cannot both be 0: there would be no equation of motion")
    if settings.integrator.scheme == "heun" and any(_values(settings, "inertia")):
        raise InputError('integrator.scheme = "heun" is only for model.inertia = 0')
    return settings


def _frequencies(settings: Settings) -> Settings:
    if settings.frequencies.file is not None:
        _refuse(settings, ["scan.n", "scan.frequency_seed"], "cannot be combined with frequencies.file")
        drawn = [f"frequencies.{key}" for key in ("distribution", "sampling", "width", "shared", "seed")]
        return _fill(_drop(settings, drawn, "frequencies.file is given"), {"frequencies.standardize": False})
    _refuse(settings, ["frequencies.column", "frequencies.standardize"], "needs frequencies.file")
    settings = _fill(settings, {"frequencies.distribution": "gaussian", "frequencies.sampling": "random"})
    if settings.frequencies.sampling == "random":
        settings = _fill(settings, {"frequencies.shared": False})
    else:
        _refuse(settings, ["scan.frequency_seed"], 'needs frequencies.sampling = "random"')
    if settings.frequencies.distribution == "bimodal":
        return _fill(settings, {"frequencies.width": 0.0})
    _refuse(settings, ["frequencies.width"], 'is only for frequencies.distribution = "bimodal"')
    return settings


def _initial(settings: Settings) -> Settings:
    if settings.initial.file is None:
        return _fill(settings, {"initial.state": "incoherent"})
    _refuse(settings, ["scan.n"], "cannot be combined with initial.file")
    return _drop(settings, ["initial.state"], "initial.file is given")
