"""The records through which a geometry describes itself to its compiled code."""

from typing import Annotated, Any

from mpisync.kernels.job import GeometryPart
from mpisync.kernels.records import ArrayOf, Bytes, Doubles, Integers, Reals, Record
from mpisync.model.delays import STEPS_AT_ONCE

RECEIVE, SEND, COPY = range(3)

# This many rows of a network are summed at a time, so that the arithmetic of one fills the latency of the others.
GROUP = 4
# A neighbour's phasor is prefetched this many edges ahead. The list of sources is padded by the same number.
AHEAD = 64
DELAYED_AHEAD = 12  # This takes the place of AHEAD for an edge with a delay, which reads three lines of the cache.
SUMS_PITCH = 4 * STEPS_AT_ONCE  # A row keeps the cosine and sine parts of its field for twice that many steps.

# These are the operators of formulas that IEEE 754 does not define to the last bit, with their arities.
ARRAY_FUNCTIONS = {"**": 2, "atan2": 2} | dict.fromkeys(
    ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log"), 1
)


class Parcel(Record):
    """A block of bytes that is received, sent or copied."""

    action: int
    start: Bytes
    size: int
    peer: int  # This is the rank that a message goes to or comes from.
    destination: Bytes  # This is where a copy goes.


class ParcelList(Record):
    parcels: Annotated[Any, ArrayOf(Parcel)]
    count: int
    requests: Integers  # This has room for MPI's handle of each parcel.


class HaloData(Record):
    """The present values of all sources of a rank's edges."""

    # This is planes × replicas × pitch. It holds cos and sin side by side: the slice's, a zero, then the halo's.
    phasors: Reals
    pitch: int
    count: int  # This counts the places of one plane that are in use.
    wanted: Annotated[Any, ArrayOf("u4")]  # Other ranks need the phasors at these places.
    wanted_count: int
    outbox: Reals  # The wanted phasors are collected here before they are sent.
    messages: ParcelList  # These send the outbox and receive the halo.


class ReplicaBlock(Record):
    """Some replicas whose local fields are summed together. There are as many as a register has lanes."""

    members: Integers  # These are the replicas, in ascending order.
    count: int  # This counts the members. It is 0 once their fields are out of date.
    rows: Integers  # This is where each lane's replica begins among the slice's cosines.
    phasors: Reals  # This is planes × nodes × (cos, sin) × lanes. The last node is a zero, as in `HaloData.phasors`.
    plane: int  # This is the distance between two planes of `phasors`.
    sums: Reals  # This has room for one tile's sums, in the same layout.
    fields: Reals  # This is planes × (cos, sin) × lanes × the slice's pitch.


class NetworkData(Record):
    """A rank's rows of a network. Within a tile, the rows are sorted by length and interleaved in groups."""

    halo: HaloData
    places: Annotated[Any, ArrayOf("u2")]  # These are each tile's rows, the longest first.
    starts: Integers  # Each group's edges begin here.
    sources: Annotated[Any, ArrayOf("u4")]  # This is edges × the rows of a group: where in `phasors` each source is.
    weights: Reals  # This is laid out as `sources` is.
    uniform: Bytes  # This says for each tile whether every row has one weight for all its edges.
    factors: Reals  # This is that weight for each row, and is 1 in the other tiles.
    sums: Reals  # This has room for one tile's sums.
    strengths: Reals
    net_weights: Reals
    distant: bool  # Whether the sources lie beyond the caches.
    block: ReplicaBlock  # This is None if each replica is summed by itself.


class EdgeList(Record):
    """Some of the delayed edges into a rank's rotors, row by row."""

    starts: Integers  # Each row's edges begin here.
    sources: Annotated[Any, ArrayOf("u4")]  # This is the source's place in the halo.
    lags: Annotated[Any, ArrayOf("i4")]  # This counts the whole steps in the delay.
    weights: Reals  # These multiply the newer and the older sample, or in the list `instant` the present value.
    imaginary: Reals  # In a rotating frame the weights are complex. Otherwise this is None.


class SourcePast(Record):
    """The past values of all sources of a rank's edges."""

    rings: Reals  # This is planes × replicas × sources × samples × (cos, sin).
    length: int  # This counts a ring's samples, without the STEPS_AT_ONCE that repeat its start.
    ring_pitch: int
    plane_pitch: int


class DelayedData(Record):
    """A rank's rows of a network or lattice whose edges have delays."""

    halo: HaloData
    past: SourcePast
    long: EdgeList  # These edges are at least STEPS_AT_ONCE steps long.
    short: EdgeList
    instant: EdgeList  # These edges are shorter than a step, and take a part of the present value.
    sums: Reals  # This is planes × replicas × rows × SUMS_PITCH, and holds the fields of recent and coming steps.
    strengths: Reals
    scratch: Reals
    distant: bool  # Whether the rings lie beyond the caches.


class PassPlan(Record):
    """What one pass over the edges fetches, and where its sums go."""

    fetches: Integers  # Each of these is a plane, plus the number of planes if it is wanted at the source.
    fetch_count: int
    words: Integers  # This is the place of each sum among a tile's local fields.
    word_count: int


class LineEnds(Record):
    """How the two entries of an undirected line learn of each other's trip."""

    reverse: Integers  # This is the other entry of the line, or the entry itself if this rank has no other.
    cut: Integers  # The other entries of these lie on other ranks.
    cut_count: int
    outbox: Reals  # This and the inbox are cut entries × replicas, and say whether each is intact.
    inbox: Reals
    messages: ParcelList
    times: Doubles  # This is replicas × `EdgeRows.pitch`, with the time at which each entry tripped.


class LawData(Record):
    """A rank's edges as plain lists, for formulas that are evaluated edge by edge."""

    halo: HaloData
    starts: Integers  # Each row's edges begin here.
    sources: Annotated[Any, ArrayOf("u4")]  # This and `targets` are places in the halo.
    targets: Annotated[Any, ArrayOf("u4")]
    passes: Annotated[Any, ArrayOf(PassPlan)]
    stages: int  # This counts the passes that the substeps of one step take in turn, and is 1 or 2.
    variables: int  # This counts the rows of `EdgeRows.variables`.
    spare: Reals  # This has room for one vector of each of those rows.
    strength_word: int
    net_weight_word: int
    past: SourcePast  # This is None without delays, as are the next two.
    lags: Annotated[Any, ArrayOf("i4")]  # This counts the whole steps in the delay.
    fractions: Reals  # This is the rest of the delay, in steps.
    trajectory: "LawData"  # The edges of tangent vectors also read the ends of these.
    lines: LineEnds  # This is None without trips.
    # The others serve only where lines can fail but have no other law. See `kernels.geometries.failing`.
    whole: GeometryPart  # This is the network with all its lines.
    block: ReplicaBlock  # This is that network's block of replicas, if it has one.
    damage: Annotated[Any, ArrayOf("i4")]  # This lists the rows with a failed line, for each replica and tile.
    damage_pitch: int
    gathered: int  # This is the replica whose local fields were gathered last.


class Tap(Record):
    """One neighbour in a stencil, which is `offset` sites away unless an edge lies between. The fastest axis is z."""

    x: int
    y: int
    z: int
    offset: int
    weight: float


class StencilData(Record):
    side_x: int
    side_y: int
    side_z: int
    periodic: bool
    # An edge affects the sites within these distances of it. The halo stands in for a periodic edge in x.
    reach_x: int
    reach_y: int
    reach_z: int
    taps: Annotated[Any, ArrayOf(Tap)]
    count: int
    halo: ParcelList
    # These are the taps as the latest line of sites along z sees them, once the edges in x and y are allowed for.
    line: Annotated[Any, ArrayOf(Tap)]
    line_count: int
    line_kind: int  # This encodes that line's distances from the edges.


class ConvolutionData(Record):
    fields: Reals  # This is harmonics × replicas × (cos, sin) × the slice's pitch.
    strengths: Reals
    net_weights: Reals


class Bond(Record):
    """The move from a site to one neighbour, and the factors of the cosine and the sine of their phase difference."""

    x: int
    y: int
    z: int
    of_cos: float
    of_sin: float


class BondData(Record):
    """A lattice as `kernels.bonds` sees it. The fastest axis is z, and a plane has the axes y and z."""

    side_x: int
    side_y: int
    side_z: int
    periodic: bool
    # Each of these three is the place of an observable among a record's moments, or 0 if it is not wanted.
    vortices: int
    winding: int
    helicity: int
    bonds: Annotated[Any, ArrayOf(Bond)]  # These enter the helicity modulus.
    bond_count: int
    halo: Reals  # For each replica, this has the phases of `reach` sites before the slice, then of as many behind it.
    reach: int
    messages: ParcelList
    neighbours: Doubles  # This has room for three tiles.


class Twiddle(Record):
    """A block of complex numbers, whose entry [k, j] is to be rotated by the angle k × j × `turn`."""

    block: Reals
    pitch: int
    first_row: int
    rows: int
    columns: int
    turn: float
