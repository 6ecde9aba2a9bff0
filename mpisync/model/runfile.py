"""Read a run file, or a mapping of the same shape, into validated settings."""

import difflib
import math
import numbers
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from mpisync.errors import InputError
from mpisync.model.rules import with_defaults
from mpisync.model.settings import MAX_POINTS, Settings, dotted, with_values

MAX_RUN_FILE_BYTES = 2**22

_FILE_KEYS = ("frequencies.file", "initial.file")
_SYMBOLS = {"m": "inertia", "mass": "inertia", "t": "temperature", "σ": "sigma", "k": "coupling", "gamma": "friction"}
_EXACT_FLOATS = 2**53  # from here on, a float may have lost digits of the whole number that was written

Source = Settings | Mapping[str, Any] | str | os.PathLike[str]
Overrides = Mapping[str, Any] | Iterable[str]

# Strings and comments are matched too, so that what they contain is left alone.
_LOOSE_SPELLING = re.compile(
    r"""(?P<text>"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\#.*)|(?P<boolean>\b(?:true|false)\b)"""
    r"|(?P<minus>[−–])|(?P<space>[^\S\n])",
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
    files = {key: name for key, name in dotted(settings).items() if key in _FILE_KEYS}
    located = {key: _locate(key, name, Path() if key in overridden else folder) for key, name in files.items()}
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
    changes = dict(_flattened(pairs))
    for key, value in changes.items():
        *sections, name = key.split(".")
        target = table
        for section in sections:
            target = target.setdefault(section, {})
            if not isinstance(target, dict):
                raise InputError(f"cannot set {key}: {section} is not a section")
        target[name] = value
    return set(changes)


def _flattened(pairs: Iterable[tuple[str, Any]], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """{"model": {"n": 5}} changes one key, like "model.n", and leaves the rest of the section."""
    for key, value in pairs:
        name = prefix + str(key).strip().lower()
        if isinstance(value, Mapping):
            yield from _flattened(value.items(), f"{name}.")
        else:
            yield name, value


def _split_override(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set takes KEY=VALUE, such as model.sigma=0.1, not {text!r}")
    value = value.strip()
    if key.strip().lower() in _FILE_KEYS and not value.startswith(("'", '"')):
        return key, value  # even if it looks like a number or a date
    strict = _LOOSE_SPELLING.sub(_strict_spelling, value)
    with suppress(ValueError, RecursionError):
        (parsed,) = tomllib.loads(f"value = {strict}").values()
        return key, parsed
    for number in (int, float):  # these also take 007 and .5, which TOML does not
        with suppress(ValueError):
            return key, number(strict)
    return key, value  # the shell has removed the quotes around a word


def _locate(key: str, name: str, folder: Path) -> str:
    if not name.strip() or re.search(r"[\x00-\x1f]", name):
        raise InputError(f"{key} = {name!r} is not a file name; put a path with backslashes in single quotes")
    return _recordable(key, os.path.abspath(folder / os.path.expanduser(name)))


def _recordable(key: str, text: str) -> str:
    """Undecodable bytes in arguments and paths arrive as surrogates, which a result file cannot hold."""
    if re.search(r"[\ud800-\udfff]", text):
        raise InputError(f"{key} = {text!r} holds bytes that are not UTF-8; retype it, or rename the file or folder")
    return text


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
    except (msgspec.ValidationError, OverflowError, UnicodeError):
        wanted = " or ".join(_describe(other) for other in kinds if not isinstance(other, inspect.NoneType))
        raise InputError(f"{key} must be {wanted}, not {_shown(value)}") from None


def _shown(value: Any) -> str:
    try:
        return repr(value)[:80]
    except ValueError:  # Python does not print integers of thousands of digits
        return "so long a number"


def _convert_section(table: Any, kind: inspect.StructType, key: str) -> Any:
    if not isinstance(table, Mapping):
        raise InputError(f"{key} must be a section, written [{key}], not a value")
    prefix = f"{key}." if key else ""
    infos = {field.name: field.type for field in kind.fields}
    for name in table:
        if name not in infos:
            shown = name if name.isidentifier() else _shown(name)
            raise InputError(f"unknown key {prefix}{shown}; {_suggestion(prefix, name, list(infos))}")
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
        value = os.fspath(value)
    if isinstance(value, str):
        _recordable(key, value)
    if isinstance(kind, inspect.VarTupleType) and isinstance(value, list | tuple | range):
        if value[MAX_POINTS:]:
            raise InputError(f"{key} lists too many values; the limit is {MAX_POINTS:,}")
        return [_loosened(item, kind.item_type, key) for item in value]
    if isinstance(kind, inspect.LiteralType) and isinstance(value, str):
        return value.strip().lower()
    if isinstance(value, numbers.Real) and not isinstance(value, int):
        if not math.isfinite(value):
            raise InputError(f"{key} must be finite, not {value}")
        number = float(value) or 0.0  # -0.0 must not count as another value than 0
        if not (isinstance(kind, inspect.IntType) and number.is_integer()):
            return number
        if _EXACT_FLOATS <= number <= (kind.le or math.inf):
            raise InputError(f"{key} = {number:g} is too large to be exact in that form; write all its digits")
        return int(number)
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
    name = _SYMBOLS.get(name, name)
    # Where sections share a name, the one at hand wins, and then the first.
    keys = {key.rpartition(".")[2]: key for key in reversed(_all_keys())} | {key: prefix + key for key in siblings}
    if name in _all_keys() and "." in name:
        return "write it as {1} in the section [{0}]".format(*name.split("."))
    for candidates, cutoff in ((keys, 1.0), (siblings, 0.6), (keys, 0.8)):
        for close in difflib.get_close_matches(name[:80], candidates, n=1, cutoff=cutoff):
            above = ", above the first section" if prefix and "." not in keys[close] else ""
            return f"did you mean {keys[close]}{above}?"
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
