"""What a rule can do to a key: fill it in, drop it or refuse it."""

from mpisync.errors import InputError, warn
from mpisync.model.settings import Settings, dotted, values_taken, with_values

PER_ROTOR = ("inertia", "friction", "temperature")
PHYSICAL = 'needs model.units = "physical"'


def fill(settings: Settings, defaults: dict[str, object]) -> Settings:
    present = dotted(settings)
    return with_values(settings, {key: value for key, value in defaults.items() if key not in present})


def drop(settings: Settings, keys: list[str], reason: str) -> Settings:
    if ignored := given(settings, keys):
        warn(f"{' and '.join(ignored)} ignored: {reason}")
    return with_values(settings, dict.fromkeys(ignored))


def refuse(settings: Settings, keys: list[str], reason: str) -> None:
    for key in given(settings, keys):
        raise InputError(f"{key} {reason}")


def given(settings: Settings, keys: list[str]) -> list[str]:
    present = dotted(settings)
    return [key for key in keys if key in present]


def by_population(settings: Settings, name: str) -> list[tuple[float, ...]]:
    """The values that a key of [model] takes in each population, or in the whole system if there are none."""
    own = [getattr(population, name) for population in (settings.populations or {}).values()] or [None]
    return [values_taken(settings, name) if value is None else (value,) for value in own]


def may_have_table(settings: Settings) -> bool:
    """Some files of networks hold values for their nodes too."""
    return bool(settings.oscillators or (settings.network and settings.network.file))


def is_varied(settings: Settings, name: str) -> bool:
    swept = settings.sweep is not None and settings.sweep.parameter == name
    scanned = settings.scan is not None and name in settings.scan.axes()
    return swept or scanned or any(name in (event.set or ()) for event in settings.events or ())
