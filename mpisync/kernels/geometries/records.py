"""The C structures through which a geometry describes itself to its compiled code. Arrays are given by address."""

import numpy as np


def _words(*names: str) -> np.dtype[np.void]:
    return np.dtype([(name, "i8") for name in names])


RECEIVE, SEND, COPY = range(3)
# A block of bytes on its way. `other` is the peer's rank, or where a copy goes. `request` holds MPI's handle.
PARCEL = _words("action", "address", "bytes", "other", "request")
TRANSFER = _words("parcels", "count", "status")

# Rows of a network are summed this many at a time, so that one's arithmetic fills the others' latency.
GROUP = 4
# How many edges ahead a source is fetched. The list of sources is padded by as many.
AHEAD = 64
NETWORK = _words(
    "phasors",  # order × replica × pitch: cos and sin side by side, of the slice, of a zero, then of the halo
    "pitch",
    *("wanted", "wanted_count", "outbox", "halo"),  # what other ranks need, where it is collected, and its transfer
    "places",  # for each tile its rows, the longest first
    "starts",  # where each group's edges begin
    "sources",  # edge × row of the group: where in `phasors` the source is
    "weights",  # likewise
    "even",  # for each tile, whether every row has one weight for all its edges
    "factors",  # for each row that weight, or 1 in the other tiles
    "sums",  # room for a tile's
    "strengths",
    "distant",  # whether the sources lie beyond the caches
)

# One neighbour of a stencil, `offset` sites away unless an edge is in between. The fastest axis is z.
TAP = np.dtype([("x", "i8"), ("y", "i8"), ("z", "i8"), ("offset", "i8"), ("weight", "f8")])
# The same as a line of sites along z sees it, once the edges in x and y have been allowed for.
LINE_TAP = np.dtype([("z", "i8"), ("offset", "i8"), ("weight", "f8")])
STENCIL = _words(
    *("side_x", "side_y", "side_z", "periodic"),
    *("reach_x", "reach_y", "reach_z"),  # how far from an edge it is felt; the halo stands in for a periodic x edge
    *("taps", "count", "halo"),
    *("line", "line_count", "line_kind"),  # the last line's taps, and its distances from the edges
)

CONVOLUTION = _words(
    "fields",  # order × replica × (cos, sin) × the job's row
    "strengths",
    "request",  # the address of a TRANSFER, or of a TWIDDLE
)
# Rows of complex numbers, whose entry [k, j] is to be turned by k j `turn`.
TWIDDLE = np.dtype([*_words("block", "pitch", "first_row", "rows", "columns").descr, ("turn", "f8")])

# The operators of a weight that IEEE 754 does not define to the last bit, and how many operands each has.
ARRAY_FUNCTIONS = {"power": ("**", 2), "atan2": ("atan2", 2)} | {
    f: (f, 1) for f in ("sin", "cos", "exp", "log", "tanh")
}
OPERANDS = _words("first", "second", "count")
