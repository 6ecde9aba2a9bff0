"""Rules for the names that users choose, and for the expressions that use them."""

import re

from mpisync.errors import InputError
from mpisync.model.conversion import unknown_key
from mpisync.model.rules.keys import fill
from mpisync.model.settings import SCANNED_KEYS, SWEPT, Settings, dotted, with_values


def parameters(settings: Settings) -> Settings:
    """A parameter that is swept or scanned may be left out of [parameters], as a key of [model] may."""
    if settings.interaction and settings.interaction.torque is None:
        settings = with_values(settings, {"interaction": None})
    texts = [text for key, text in dotted(settings).items() if key.endswith((".torque", "lattice.weight"))]
    given = list(settings.parameters or ())
    known = {*given, *re.findall(r"\w+", " ".join(map(str, texts)))}
    for name, values in ((settings.scan.parameters if settings.scan else None) or {}).items():
        if name not in known:
            raise unknown_key("scan.", name, [*SCANNED_KEYS, *given])
        settings = fill(settings, {f"parameters.{name}": values[0]} if values else {})
    if settings.sweep:
        name = settings.sweep.parameter.strip().removeprefix("parameters.")
        if name.lower() in SWEPT:
            name = name.lower()
        elif name in known and name not in SCANNED_KEYS:
            settings = fill(settings, {f"parameters.{name}": settings.sweep.start})
        else:
            choices = ", ".join(f'"{choice}"' for choice in (*SWEPT, *given))
            raise InputError(f"sweep.parameter must be one of {choices}, or a key of [parameters], not {name[:80]!r}")
        settings = with_values(settings, {"sweep.parameter": name})
    for name in settings.parameters or ():
        if name.lower() in SCANNED_KEYS:
            raise InputError(
                f"parameters.{name} needs another name: it would be taken for {SCANNED_KEYS[name.lower()]}"
            )
    return settings


def expressions(settings: Settings) -> Settings:
    return settings
