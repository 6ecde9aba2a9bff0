"""Fixed lists of messages and copies, which compiled code carries out in every substep."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpisync.kernels.geometries.records import COPY, PARCEL, RECEIVE, SEND, TRANSFER
from mpisync.machine.parallel import Team

LONGEST_MESSAGE = 2**30  # bytes; MPI counts them in a C int
STATUS_WORDS = 16  # a flag and any library's MPI_Status

Message = tuple[int, NDArray[Any]]  # a peer's rank, and the contiguous array that goes there or comes from there
Copy = tuple[NDArray[Any], NDArray[Any]]  # from, to


class Transfer:
    """Two ranks must list the messages between them in the same order."""

    def __init__(self, receives: Iterable[Message], sends: Iterable[Message], copies: Iterable[Copy] = ()) -> None:
        self._arrays: list[NDArray[Any]] = []
        parcels = [
            (action, self._address(array) + start, min(array.nbytes - start, LONGEST_MESSAGE), peer, 0)
            for action, messages in ((RECEIVE, receives), (SEND, sends))
            for peer, array in messages
            for start in range(0, array.nbytes, LONGEST_MESSAGE)
        ]
        parcels += [(COPY, self._address(old), old.nbytes, self._address(new), 0) for old, new in copies]
        self._record = np.zeros((), TRANSFER)
        fields = {"parcels": self._address(np.array(parcels, PARCEL)), "count": len(parcels)}
        fields |= {"status": self._address(np.zeros(STATUS_WORDS, np.int64))}
        for name, value in fields.items():
            self._record[name] = value
        self.address: int = self._record.ctypes.data

    def _address(self, array: NDArray[Any]) -> int:
        assert array.flags.c_contiguous
        self._arrays.append(array)
        return array.ctypes.data


class Run(NamedTuple):
    """Consecutive sites, and the column of a rank's arrays at which the first of them is kept."""

    sites: range
    column: int


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def regrouping(
    team: Team, held: Sequence[Run], wanted: Sequence[Sequence[Run]], rows: Sequence[tuple[NDArray[Any], NDArray[Any]]]
) -> Transfer:
    """Bring each rank the runs that it wants from those that hold them, for each pair of rows (from, to)."""

    def parts(holder: int, receiver: int) -> Iterator[Copy]:
        """Only this rank's end of a pair means anything."""
        source = held[holder]
        for run in wanted[receiver]:
            if sites := overlap(source.sites, run.sites):
                old, new = (end.column + sites.start - end.sites.start for end in (source, run))
                yield from ((first[old : old + len(sites)], second[new : new + len(sites)]) for first, second in rows)

    peers = [peer for peer in range(team.size) if peer != team.rank]
    return Transfer(
        [(peer, new) for peer in peers for _, new in parts(peer, team.rank)],
        [(peer, old) for peer in peers for old, _ in parts(team.rank, peer)],
        parts(team.rank, team.rank),
    )
