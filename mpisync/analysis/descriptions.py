"""The words and symbols that describe a run in tables, notes and figures."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mpisync.analysis.own_equations import feels_delays
from mpisync.expressions.nodes import Parameter, walk
from mpisync.model.equations import equations_of
from mpisync.model.rotors import OWN_COLUMNS
from mpisync.model.rules.equations import mentions_sigma
from mpisync.model.settings import SCANNED_KEYS, Settings

Row = dict[str, Any]
Ranges = dict[str, tuple[float, float]]

SYMBOLS = {"n": "N", "inertia": "m", "temperature": "T", "sigma": "σ", "coupling": "K", "friction": "γ"}
POPULATION_KEYS = ("inertia", "temperature", "sigma", "friction")
_SELF_EXPLAINING = ("file", "model", "frequencies")  # The text in these columns is shown without the column's name.


def describe(parameters: Row, keys: Iterable[str]) -> str:
    """Return the values of some keys as text, such as "m = 20, T = 0.25". Unknown values are left out."""
    parts = []
    for key in keys:
        if (value := parameters.get(key)) is None:
            continue
        name = SYMBOLS.get(key, "frequency seed" if key == "frequency_seed" else key)
        text = f"{value:g}" if isinstance(value, float) else str(_as_cell(key, value))
        text = text.lower() if isinstance(value, bool) else text
        parts.append(text if key in _SELF_EXPLAINING and isinstance(value, str) else f"{name} = {text}")
    return printable(", ".join(parts))


def model_columns(settings: Settings, scanned: Row) -> Row:
    """Return the values of [model] that the rotors really have.

    A value that every population overrides is replaced by their common value, or by None if they differ. A scanned
    value always stays, because it tells the points apart.
    """
    row = {key: getattr(settings.model, key) for key in SYMBOLS}
    for key in POPULATION_KEYS if settings.populations else ():
        own = {getattr(population, key) for population in (settings.populations or {}).values()}
        if None not in own and {key, SCANNED_KEYS[key]}.isdisjoint(scanned):
            row[key] = own.pop() if len(own) == 1 else None
    if "oscillators.file" in scanned:  # [model] then holds each table's largest values, and no ranges are stored.
        row |= {key: None for key in OWN_COLUMNS if {key, SCANNED_KEYS[key]}.isdisjoint(scanned)}
    if settings.interaction and settings.interaction.phase:  # [model] then acts only where a formula names it.
        used = set(walk(*equations_of(settings, None).trees))
        idle = ["inertia", "temperature", "friction", *(["coupling"] * (Parameter("K") not in used))]
        row |= dict.fromkeys(idle + ["sigma"] * (not (mentions_sigma(settings) or settings.frequencies.include_sigma)))
    return row


def scanned_columns(settings: Settings, scanned: Row) -> Row:
    """Return the scanned values that have no column among those of [model] and [parameters]."""
    parameters = [form.format(name) for name in settings.parameters or () for form in ("{}", "parameters.{}")]
    known = {*SCANNED_KEYS, *SCANNED_KEYS.values(), *parameters}
    return {key: _as_cell(key, value) for key, value in scanned.items() if key not in known}


def _as_cell(key: str, value: Any) -> Any:
    separator = " to " if key in ("basin.theta", "basin.velocity") else " × "
    return separator.join(map(str, value)) if isinstance(value, tuple | list) else value


def describe_model(settings: Settings, ranges: Ranges, sized: bool = True) -> str:
    """Return what sets the model apart from the paper's. Unless `sized`, leave out what depends on its size."""
    parts = []
    if lattice := settings.lattice:
        sides = lattice.shape if sized else ["L" for side in lattice.shape if side > 1]
        forms = ("ring of {}", "chain of {}") if len(sides) == 1 else ("{} lattice", "{} open lattice")
        parts.append(forms[not lattice.periodic].format(" × ".join(map(str, sides))))
        parts += [f"{key} {value}" for key in ("weight", "radius") if (value := getattr(lattice, key))]
    if settings.network:
        parts.append(f"network {Path(settings.network.file or '').name * sized}".strip())
    if (edges := settings.network or settings.lattice) and edges.delay is not None:
        parts.append(" ".join(["delay", *edges.delay.split()]))
    if settings.oscillators:
        parts.append(f"oscillators {Path(settings.oscillators.file or 'as given').name * sized}".strip())
    parts += [f"{SYMBOLS[key]} = {least:g} to {largest:g}" for key, (least, largest) in ranges.items() if sized]
    if settings.populations:
        parts.append(_describe_populations(settings))
    for key in ("torque", "phase", "noise", "common_noise") if not settings.is_classic else ():
        if formula := getattr(settings.interaction, key, None):
            parts.append(" ".join([*key.split("_"), *formula.split()]))
    if variables := settings.variables:
        parts.append(f"variable{'s' * (len(variables) > 1)} {' and '.join(variables)}")
    if edges and edges.variables:
        parts.append(f"edge variable{'s' * (len(edges.variables) > 1)} {' and '.join(edges.variables)}")
    if settings.network and settings.network.trip:
        parts.append("lines that trip")
    if settings.initial.history == "free" and feels_delays(settings):
        parts.append("free history")
    if events := settings.events:  # The other columns hold the values before the events.
        changed = ", ".join(dict.fromkeys(name for event in events for name in event.set or ()))
        parts.append(f"{changed} changed by events" if changed else "events")
    return ", ".join(parts)


def _describe_populations(settings: Settings) -> str:
    """Name the populations, each with those of its own values that the others do not share."""
    populations, parts = dict(settings.populations or {}), []
    varied = [key for key in POPULATION_KEYS if len({getattr(each, key) for each in populations.values()}) > 1]
    for name, population in populations.items():
        text = describe({key: getattr(population, key) for key in varied}, varied)
        parts.append(f"{name} ({text})" if text else name)
    return "populations " + " and ".join(parts)


def printable(text: str) -> str:
    """Escape the characters that cannot be printed, because a file name may hold line ends or terminal commands."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def describe_frequencies(settings: Settings) -> str | None:
    mean, is_hertz = settings.frequencies.mean, settings.frequencies.unit == "hertz"
    about = "in Hz" * is_hertz if mean is None else f"about {mean:g}" + " Hz" * is_hertz
    return " ".join(filter(None, [_source_of_frequencies(settings), about])) or None


def _source_of_frequencies(settings: Settings) -> str | None:
    frequencies = settings.frequencies
    if frequencies.values is not None:
        return f"given frequencies {frequencies.values.digest[:6]}"
    if frequencies.formula is not None:
        return f"omega = {frequencies.formula}" + (" at quantiles" if frequencies.sampling == "quantile" else "")
    if frequencies.distribution is None and frequencies.file is None:  # A table gives them.
        return None
    if frequencies.file is not None:
        column = "" if frequencies.column is None else f" column {frequencies.column}"
        return Path(frequencies.file).name + column + (" standardized" if frequencies.standardize else "")
    width = f" of width {frequencies.width:g}" if frequencies.width else ""
    return f"{frequencies.distribution}{width}" + (" quantiles" if frequencies.sampling == "quantile" else "")
