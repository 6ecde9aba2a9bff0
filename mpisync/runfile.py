"""Read a run file, or a mapping of the same shape, into validated settings."""

import difflib
import math
import numbers
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from mpisync.errors import InputError
from mpisync.rules import with_defaults
from mpisync.settings import Settings, with_values

MAX_RUN_FILE_BYTES = 2**22

Source = Settings | Mapping[str, Any] | str | os.PathLike[str]
Overrides = Mapping[str, Any] | Iterable[str]

# Strings and comments are matched too, so that what they contain is left alone.
_LOOSE_SPELLING = re.compile(
    r"""(?P<text>"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\#.*)|(?P<boolean>\b(?:true|false)\b)|(?P<minus>−)|(?P<space>[^\S\n])""",
    re.IGNORECASE,
)


def load_settings(source: Source, overrides: Overrides = ()) -> Settings:
    """Validate a run file, given as a path or as nested dictionaries.

    `overrides` is {"model.sigma": 0.1} or, as on the command line, ["model.sigma=0.1"]. Files named in a run file
    are relative to it; those in a dictionary or an override, to the working directory.
    """
    if isinstance(source, Settings):
        source = source.to_dict()
    if isinstance(source, Mapping):
        table, folder = _lowercase_keys(source), Path()
    else:
        from mpisync.inputs import read_text

        path = Path(source)
        table, folder = _parse(read_text(path, MAX_RUN_FILE_BYTES), path), path.parent
    overridden = _apply(overrides, table)
    settings: Settings = _convert(table, inspect.type_info(Settings), Settings, "")
    files = {"frequencies.file": settings.frequencies.file, "initial.file": settings.initial.file}
    located = {
        key: _locate(key, name, Path() if key in overridden else folder)
        for key, name in files.items()
        if name is not None
    }
    return with_defaults(with_values(settings, located))


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return _lowercase_keys(tomllib.loads(_LOOSE_SPELLING.sub(_strict_spelling, text)))
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a run file") from None
    except InputError:
        raise
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = f": {text.split(chr(10))[int(place[1]) - 1].strip()[:80]!r}" if place else ""
        raise InputError(
            f"{path} is not valid TOML: {error}{line}. Write numbers as 0.5 or 1e6, and put words and "
            "paths in straight quotes (single ones around a path with backslashes)"
        ) from None


def _strict_spelling(match: re.Match[str]) -> str:
    return {"text": match[0], "boolean": match[0].lower(), "minus": "-", "space": " "}[match.lastgroup or "text"]


def _lowercase_keys(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        name = str(key).lower()
        if name in lowered:
            raise InputError(f"{prefix}{name} is given twice, in different letter case; keep one")
        lowered[name] = _lowercase_keys(value, f"{prefix}{name}.") if isinstance(value, Mapping) else value
    return lowered


def _apply(overrides: Overrides, table: dict[str, Any]) -> set[str]:
    if isinstance(overrides, str):
        overrides = [overrides]
    pairs = overrides.items() if isinstance(overrides, Mapping) else map(_split_override, overrides)
    changes = {key.strip().lower(): value for key, value in pairs}
    for key, value in changes.items():
        *sections, name = key.split(".")
        target = table
        for section in sections:
            target = target.setdefault(section, {})
            if not isinstance(target, dict):
                raise InputError(f"cannot set {key}: {section} is not a section")
        target[name] = value
    return set(changes)


def _split_override(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set takes KEY=VALUE, such as model.sigma=0.1, not {text!r}")
    try:
        return key, tomllib.loads("value = " + _LOOSE_SPELLING.sub(_strict_spelling, value))["value"]
    except (ValueError, RecursionError):
        pass
    try:
        return key, float(value)
    except ValueError:  # the shell has removed the quotes around a word
        return key, value.strip()


def _locate(key: str, name: str, folder: Path) -> str:
    if not name.strip() or not name.isprintable():
        raise InputError(f"{key} = {name!r} is not a file name; put a path with backslashes in single quotes")
    return os.path.abspath(folder / os.path.expanduser(name))


def _convert(value: Any, info: inspect.Type, annotation: Any, key: str) -> Any:
    """Check one value against its type. msgspec judges; this walk only adds leniency and names the key."""
    kinds = info.types if isinstance(info, inspect.UnionType) else (info,)
    kind = kinds[0]
    if value is None and any(isinstance(other, inspect.NoneType) for other in kinds):
        return None
    if isinstance(kind, inspect.StructType):
        return _convert_section(value, kind, key)
    try:
        return msgspec.convert(_loosened(value, kind, key), annotation)
    except (msgspec.ValidationError, OverflowError):
        wanted = " or ".join(_describe(other) for other in kinds if not isinstance(other, inspect.NoneType))
        raise InputError(f"{key} must be {wanted}, not {repr(value)[:80]}") from None


def _convert_section(table: Any, kind: inspect.StructType, key: str) -> Any:
    if not isinstance(table, Mapping):
        raise InputError(f"{key} must be a section, written [{key}], not a value")
    prefix = f"{key}." if key else ""
    infos = {field.name: field.type for field in kind.fields}
    for name in table.keys() - infos.keys():
        raise InputError(f"unknown key {prefix}{name}; {_suggestion(prefix, name, list(infos))}")
    values = {}
    for field in msgspec.structs.fields(kind.cls):
        if field.name in table:
            values[field.name] = _convert(table[field.name], infos[field.name], field.type, prefix + field.name)
        elif field.required:
            raise InputError(f"{prefix}{field.name} is missing")
    return kind.cls(**values)


def _loosened(value: Any, kind: inspect.Type, key: str) -> Any:
    if hasattr(value, "tolist"):  # NumPy's scalars and arrays
        value = value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(kind, inspect.VarTupleType) and isinstance(value, list | tuple | range):
        return [_loosened(item, kind.item_type, key) for item in value]
    if isinstance(kind, inspect.LiteralType) and isinstance(value, str):
        return value.strip().lower()
    if isinstance(value, numbers.Real) and not isinstance(value, int):
        if not math.isfinite(value):
            raise InputError(f"{key} must be finite, not {value}")
        if isinstance(kind, inspect.IntType) and float(value).is_integer() and abs(float(value)) <= 2**53:
            return int(float(value))
    return value


def _describe(kind: inspect.Type) -> str:
    match kind:
        case inspect.LiteralType():
            return "one of " + ", ".join(f'"{choice}"' for choice in kind.values)
        case inspect.VarTupleType():
            return f"a list in [brackets], each entry {_describe(kind.item_type)}"
        case inspect.IntType() | inspect.FloatType():
            bounds = {"≥": kind.ge, ">": kind.gt, "≤": kind.le, "<": kind.lt}
            limits = " and ".join(f"{sign} {bound:_}" for sign, bound in bounds.items() if bound is not None)
            return f"a {'whole ' if isinstance(kind, inspect.IntType) else ''}number {limits}"
        case inspect.BoolType():
            return "true or false"
    return "text in quotes"


def _suggestion(prefix: str, name: str, siblings: list[str]) -> str:
    symbols = {"m": "inertia", "t": "temperature", "k": "coupling", "gamma": "friction", "mass": "inertia"}
    name = symbols.get(name, name)
    elsewhere = [key for key in _all_keys() if key.rpartition(".")[2] == name]
    if name not in siblings and elsewhere:
        return f"did you mean {elsewhere[0]}?"
    if close := difflib.get_close_matches(name, siblings, n=1):
        return f"did you mean {prefix}{close[0]}?"
    return "the keys here are " + ", ".join(siblings)


def _all_keys() -> list[str]:
    root = inspect.type_info(Settings)
    assert isinstance(root, inspect.StructType)
    keys = []
    for section in root.fields:
        kind = section.type.types[0] if isinstance(section.type, inspect.UnionType) else section.type
        inner = kind.fields if isinstance(kind, inspect.StructType) else ()
        keys += [f"{section.name}.{field.name}" for field in inner] or [section.name]
    return keys
