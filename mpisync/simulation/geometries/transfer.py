"""Fixed lists of messages and copies, which compiled code delivers in every substep."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpisync.kernels.geometries.records import COPY, RECEIVE, SEND, Parcel, ParcelList
from mpisync.kernels.records import address_of
from mpisync.machine.parallel import Team

LONGEST_MESSAGE = 2**30  # MPI counts a message's bytes in a C int.

Message = tuple[int, NDArray[Any]]  # This is a peer's rank, and the contiguous array that is sent to it or received.
Copy = tuple[NDArray[Any], NDArray[Any]]  # The first array is copied to the second.


def transfer_of(receives: Iterable[Message], sends: Iterable[Message], copies: Iterable[Copy] = ()) -> ParcelList:
    """List messages and copies for the compiled code. Two ranks must list their common messages in the same order."""
    messages = [(RECEIVE, *message) for message in receives] + [(SEND, *message) for message in sends]
    copies = list(copies)
    parcels = [
        (action, address_of(array) + start, min(array.nbytes - start, LONGEST_MESSAGE), peer, 0)
        for action, peer, array in messages
        for start in range(0, array.nbytes, LONGEST_MESSAGE)
    ]
    parcels += [(COPY, address_of(old), old.nbytes, 0, address_of(new)) for old, new in copies]
    transfer = ParcelList(parcels=np.array(parcels, Parcel.dtype), count=len(parcels))
    transfer.requests = np.zeros(len(parcels), np.int64)
    transfer.keep_alive(messages, copies)
    return transfer


class SiteRun(NamedTuple):
    """Consecutive sites, and the column of a rank's arrays at which the first of them is kept."""

    sites: range
    column: int


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def wrapped_runs(sites: range, column: int, n: int, periodic: bool = True) -> Iterator[SiteRun]:
    """Yield the runs that make up some sites from `column` on. Those beyond an end wrap around, or are left out."""
    for image in (-n, 0, n) if periodic else (0,):
        if part := overlap(sites, range(image, image + n)):
            yield SiteRun(range(part.start - image, part.stop - image), column + part.start - sites.start)


def regrouping(
    team: Team,
    held: Sequence[SiteRun],
    wanted: Sequence[Sequence[SiteRun]],
    rows: Sequence[tuple[NDArray[Any], NDArray[Any]]],
) -> ParcelList:
    """Return the messages and copies that bring each rank the runs of sites that it wants from their holders.

    Each pair in `rows` is an array to copy from and an array to copy to.
    """

    def parts(holder: int, receiver: int) -> Iterator[Copy]:
        """Yield the pieces that pass between two ranks. Only this rank's end of each pair is meaningful."""
        source = held[holder]
        for run in wanted[receiver]:
            if sites := overlap(source.sites, run.sites):
                old, new = (end.column + sites.start - end.sites.start for end in (source, run))
                yield from ((first[old : old + len(sites)], second[new : new + len(sites)]) for first, second in rows)

    peers = [peer for peer in range(team.size) if peer != team.rank]
    return transfer_of(
        [(peer, new) for peer in peers for _, new in parts(peer, team.rank)],
        [(peer, old) for peer in peers for old, _ in parts(team.rank, peer)],
        parts(team.rank, team.rank),
    )
