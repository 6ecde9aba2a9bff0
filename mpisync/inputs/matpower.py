"""A MATPOWER case file as a lossless grid. The file is read as data, never run."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mpisync.errors import InputError
from mpisync.inputs.files import line_error, quoted, read_text
from mpisync.inputs.labels import positions
from mpisync.inputs.lines import tidy
from mpisync.inputs.links import Links
from mpisync.inputs.oscillators import OscillatorTable

MAX_CASE_BYTES = 2**28
CASE_START = re.compile(r"[ \t]*(?:function\b.*=|(?:\w+\.)?(?:baseMVA|version|bus|gen|branch)[ \t]*=)")

# The columns that are used, counted from 0, under MATPOWER's names.
_COLUMNS = {
    "bus": {"BUS_I": 0, "BUS_TYPE": 1, "PD": 2},
    "gen": {"GEN_BUS": 0, "PG": 1, "GEN_STATUS": 7, "PMAX": 8},
    "branch": {"F_BUS": 0, "T_BUS": 1, "BR_X": 3, "SHIFT": 9, "BR_STATUS": 10},
}
_ISOLATED = 4
_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?(?:^[ \t]*%\}[ \t]*$|\Z)", re.MULTILINE | re.DOTALL)
_COMMENT = re.compile(r"[%#].*")
_STATEMENT = r"(?:^|;)[ \t]*(?:\w+\.)?"
_CHANGE = re.compile(rf"{_STATEMENT}(?:bus|gen|branch)[ \t]*\(.*=", re.MULTILINE)
_SAVE_AGAIN = "In MATPOWER, savecase('plain.m', loadcase(NAME)) writes the numbers out."


class _Block(NamedTuple):
    path: Path
    lines: list[int]
    columns: dict[str, NDArray[np.float64]]

    def __call__(self, name: str) -> NDArray[np.float64]:
        return self.columns[name]

    def refuse(self, faulty: NDArray[np.bool_], message: str) -> None:
        if faulty.any():
            raise line_error(self.path, self.lines[faulty.argmax()], message)

    def buses(self, name: str, ids: NDArray[np.int64]) -> NDArray[np.int32]:
        found = positions(ids.astype(np.float64), self(name))
        self.refuse(found < 0, f"{name} names a bus that is not in the table of buses.")
        return found.astype(np.int32)


def read_case(path: Path) -> Links:
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), tidy(read_text(path, MAX_CASE_BYTES)))
    text = _COMMENT.sub("", text)
    if change := _CHANGE.search(text):
        line = text.count("\n", 0, change.end()) + 1
        raise line_error(path, line, f"the case changes its tables by code, which is never run. {_SAVE_AGAIN}")
    base = _base_power(path, text)
    bus, gen, branch = (_read_block(path, text, name) for name in _COLUMNS)
    if not bus.lines:
        raise InputError(f"{path} has no buses.")
    bus.refuse((bus("BUS_I") % 1 != 0) | (np.abs(bus("BUS_I")) > 2**53), "a bus number must be a whole number.")
    ids, order = np.unique(bus("BUS_I").astype(np.int64), return_index=True)
    bus.refuse(~np.isin(np.arange(len(bus.lines)), order), "this bus number has been used before.")
    n, is_live = len(ids), bus("BUS_TYPE")[order] != _ISOLATED

    sources, targets = branch.buses("F_BUS", ids), branch.buses("T_BUS", ids)
    closed = (branch("BR_STATUS") > 0) & is_live[sources] & is_live[targets]
    branch.refuse(
        closed & (np.abs(branch("BR_X")) < 1e-300), "a branch needs a reactance. Give it one, or merge its buses."
    )
    sources, targets, weights = sources[closed], targets[closed], 1 / branch("BR_X")[closed]

    sites = gen.buses("GEN_BUS", ids)
    running = (gen("GEN_STATUS") > 0) & is_live[sites]
    output, capacity = (np.bincount(sites[running], gen(name)[running], n) for name in ("PG", "PMAX"))
    load = bus("PD")[order] * is_live
    _, islands = connected_components(coo_array((np.ones(len(sources)), (sources, targets)), (n, n)), directed=False)
    generation, balancing = _meet_load(islands, load, output, capacity)

    assumed = [
        "lines are lossless and every voltage is 1 p.u., so a weight is 1/reactance",
        "resistance, line charging, shunts and transformer taps are left out",
        f"omega and power are generation less load, in units of {base:g} MW",
        *balancing,
    ]
    omitted = {
        "phase shifts left out": np.count_nonzero(branch("SHIFT")[closed]),
        "branches out of service": np.count_nonzero(~closed),
        "generators out of service": np.count_nonzero(~running),
        "buses marked as isolated, and given no power": np.count_nonzero(~is_live),
    }
    assumed += [f"{what}: {count}" for what, count in omitted.items() if count]
    if re.search(rf"{_STATEMENT}dcline[ \t]*=\s*\[\s*[^\s\]]", text, re.MULTILINE):
        assumed.append("DC lines are left out")
    power, has_generator = (generation - load) / base, np.bincount(sites[running], minlength=n) > 0
    table = OscillatorTable(ids, {"omega": power, "power": power.copy(), "generator": has_generator.astype(np.float64)})
    return Links("MATPOWER case", n, ids, sources, targets, weights, False, assumed=tuple(assumed), table=table)


def _meet_load(
    islands: np.ndarray, load: np.ndarray, output: np.ndarray, capacity: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Without losses the generation must equal the load, in each island."""
    undispatched = (np.bincount(islands, output) <= 0) & (np.bincount(islands, capacity) > 0)
    shares = np.where(undispatched[islands], capacity, output)
    demand, supply = np.bincount(islands, load), np.bincount(islands, shares)
    factors = np.divide(demand, supply, out=np.ones(len(supply)), where=supply > 0)
    main = np.bincount(islands).argmax()
    if undispatched[main]:
        notes = ["the case dispatches no generation, so the load is shared in proportion to PMAX"]
    else:
        notes = [f"generation is scaled by {factors[main]:.6g} to meet the load"] if supply[main] > 0 else []
    if np.count_nonzero(supply > 0) > 1:
        notes.append("each island meets its own load")
    if unserved := np.count_nonzero((supply <= 0) & (demand != 0)):
        notes.append(f"islands with load and no generation, left unbalanced: {unserved}")
    return shares * factors[islands], notes


def _base_power(path: Path, text: str) -> float:
    match = re.search(rf"{_STATEMENT}baseMVA[ \t]*=([^;\n]*)", text, re.MULTILINE)
    if not match:
        raise InputError(f"{path} looks like a MATPOWER case, but does not set baseMVA.")
    line = text.count("\n", 0, match.end()) + 1
    if (base := _number(path, line, match[1].strip(), "baseMVA")) <= 0:
        raise line_error(path, line, "baseMVA must be positive.")
    return base


def _read_block(path: Path, text: str, name: str) -> _Block:
    starts = list(re.finditer(rf"{_STATEMENT}{name}[ \t]*=[ \t]*(\[)?", text, re.MULTILINE))
    if len(starts) != 1 or not starts[0][1]:
        raise InputError(f"{path} must set the table {name} once, as numbers in brackets. {_SAVE_AGAIN}")
    start, end = starts[0].end(), text.find("]", starts[0].end())
    first_line = text.count("\n", 0, start) + 1
    if end < 0 or "[" in text[start:end]:
        raise line_error(path, first_line, f"the table {name} is never closed by ']'. The file may be cut short.")
    if not re.match(r"[ \t]*(?:[;,\n]|$)", text[end + 1 : end + 100]):
        raise line_error(path, first_line, f"the table {name} is changed by code, which is never run. {_SAVE_AGAIN}")
    wanted, rows, lines, width, carried = _COLUMNS[name], [], [], 0, ""
    for line, content in enumerate(text[start:end].split("\n"), first_line):
        content, continued, _ = f"{carried} {content}".partition("...")
        carried = content if continued else ""
        for cells in () if continued else filter(None, map(str.split, content.replace(",", " ").split(";"))):
            width = width or max(len(cells), max(wanted.values()) + 1)
            if len(cells) != width:
                raise line_error(path, line, f"a row of {name} has {len(cells)} values, where {width} are expected.")
            rows.append([_number(path, line, cells[index], key) for key, index in wanted.items()])
            lines.append(line)
    return _Block(path, lines, dict(zip(wanted, np.array(rows).reshape(-1, len(wanted)).T, strict=True)))


def _number(path: Path, line: int, cell: str, name: str) -> float:
    try:
        value = float(cell.lower().replace("d", "e"))
    except ValueError:
        value = math.nan
    if name == "PMAX":  # only a last resort for sharing the load, and often Inf
        return value if math.isfinite(value) else 0.0
    if not math.isfinite(value):
        raise line_error(path, line, f"{name} is {quoted(cell)}, not a finite number. {_SAVE_AGAIN}")
    return value
