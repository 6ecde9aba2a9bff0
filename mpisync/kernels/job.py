"""The records through which Python hands a system to the compiled code, and the constants that both sides share.

A `Job` points to one small record for each part. The parts are compiled apart, and call each other through the
functions in these records, so any scheme combines with any torque and any geometry.
"""

from collections.abc import Callable

from mpisync.kernels.records import Bytes, CInt, DoubleRows, Doubles, Integers, RealRows, Reals, Record

# This is the number of values in a tile. A row is handled one tile at a time. Slices begin at multiples of this number,
# so a tile of rotors is the same on any number of ranks.
TILE = 512
# Rows are padded to a multiple of the widest vector. The padding moves like a rotor, but is left out of every sum.
PADDING = 32
# A buffer for one tile has room for a vector that starts at the tile's last value.
TILE_ROOM = TILE + PADDING
# Random numbers come in blocks for this many rotors.
BLOCK = 64
# Two rotors this far apart within a block are partners: they get the two normal numbers of one Box–Muller pair.
PAIRS = BLOCK // 2
# The edges into a tile are handled this many at a time. Their random numbers then fit a tile, wherever a block starts.
EDGE_CHUNK = TILE - BLOCK
# With replicas in the lanes, the partners' numbers lie here within `NoiseSource.normals`.
PARTNERS = 2 * TILE

# These say what a random number is for. They are part of its counter, so changing them would change every stored run.
NOISE, FREQUENCY, PHASE, VELOCITY, SECOND_NOISE, OWN_NOISE, KICK = range(7)

# An entry point returns one of these.
OK, NOT_FINITE, MPI_FAILED, TORQUE_NOT_FINITE = range(4)

# The exact sums begin with three words that count the tiles whose phases, torques or moments were not finite.
BAD_PHASES, BAD_TORQUES, BAD_MOMENTS = range(3)
FLAG_WORDS = 3
FIELD_LIMBS = 4  # The sums of cos kθ and of sin kθ take two limbs each.
MOMENT_LIMBS = 5
WIDE_LIMBS = 69  # The sum of one of the user's fields takes this many limbs. See `wide_sums`.

MAILBOX_WORDS = 1024

# This stands for the substep where the equations are evaluated between two steps, and nothing moves.
AT_REST = -1

# These are the positions among a rotor's terms. It accelerates, or without inertia moves, by
# MOBILITY × torque + DRIVE × ω. The four closing terms and the terms of the move are those of `model.schemes.Terms`.
MOBILITY, DRIVE, CLOSING, MOVE_TERMS = 0, 1, 2, 6
TERMS = MOVE_TERMS + 9


class SliceLayout(Record):
    """The rotors and replicas that this rank steps, and how they lie in its arrays.

    With rotors in the lanes, a row is a replica and a column is a rotor. With replicas in the lanes it is the reverse.
    """

    n: int  # This counts the rotors of the whole system.
    first: int  # This is the index of the slice's first rotor in the whole system.
    replicas: int
    rows: int
    columns: int
    pitch: int  # This is the distance between two rows, padding included.
    replica_pitch: int  # This is the length, padding included, of any row that holds a value for each replica.
    populations: int
    population_bounds: Integers  # These are the first rotor of each population, and then n.


class StateRows(Record):
    """The arrays that the stepping loop moves, as rows × pitch. Phases are in turns, the rest in the run's units."""

    theta: Reals
    velocity: Reals
    omega: Reals
    memory: Reals  # A scheme keeps a number here between its substeps.
    laps: Reals  # This counts the whole turns that were taken off the phases. It is None while they are not counted.
    variables: RealRows  # These are the rotors' variables and then their memories, as `Program.arrays` lists them.
    variable_rows: int  # This is the length of `variables`.
    shared_variables: DoubleRows  # These are the shared variables and their memories, each as a row of replicas.


class Phasors(Record):
    """The cosine and sine of every phase, which a substep computes for the fields and the next one uses again."""

    cos: Reals
    sin: Reals
    pitch: int
    plane: int  # This is the distance between two harmonics.
    orders: int  # This counts the harmonics that are stored for the local fields.
    planes: int  # This counts the harmonics and the further planes, which hold the user's local fields.
    recomputed: bool  # Whether there is room for only one tile's phasors, so that each substep computes them twice.
    are_reused: bool  # Whether other sums read a tile's phasors right after the first harmonic has been summed.


class Clock(Record):
    """How far the system has come. A leg is a stretch of steps under constant parameters."""

    step: int
    dt: float
    leg: int
    leg_start: int
    measure_from: int  # After this step and each later one, r is added to `r_sums`.
    stop_above: float
    r_sums: Doubles
    stop_steps: Doubles  # This is the step at which each replica stopped, and is infinite while it runs.
    offsets: Doubles  # This is the number of steps by which the time in each replica's torque is ahead of the clock.


class NoiseSource(Record):
    """The normal numbers of the bath."""

    draw: Callable[["Job", int, int, int, int, bool], int]  # It takes the row, step, start, count and `with_partners`.
    active: bool
    count: int  # This counts the normal numbers that each rotor needs in a step.
    seeds: Integers  # This is the seed of each replica.
    replica_numbers: Integers  # This is the index of each replica within its point.
    bits: Integers
    # This has room for three tiles: the rotors' first normal numbers, their second ones, and their partners' first.
    normals: Reals
    # These draw the user's own noises. Each takes a salt, the row, the start, the count and the place for the numbers.
    draw_own: Callable[["Job", int, int, int, int, Reals], int]
    draw_shared: Callable[["Job", int, int, int, int, Doubles], int]
    salts: Integers  # Each noise mixes a digest of its name into the seed, so it does not depend on the others.
    own_normals: Reals  # This has room for one tile of each noise that differs between rotors.
    shared_normals: Doubles  # This has a row of replicas for each noise that the rotors share.


class LegValues(Record):
    """The numbers that are constant through a leg."""

    # Each of these three has a value for every replica. `coupling` multiplies r sin(ψ − θ), `mobility` multiplies any
    # other torque, and `drive` multiplies ω.
    coupling: Doubles
    mobility: Doubles
    drive: Doubles
    parameters: Doubles  # This is a row of replicas for each parameter of the torque.
    columns: RealRows  # This is a row of rotors for each column that the torque uses.
    # Identical rotors share TERMS numbers for the leg's first step, which are followed by those for its other steps.
    terms: Doubles
    terms_pitch: int  # This is the distance between two replicas' terms, and is zero if they share them.
    term_rows: RealRows  # Heterogeneous rotors have a row in place of each of those numbers.
    closes_with_torque: bool  # Whether the whole-step velocity depends on the acceleration.


class TorquePart(Record):
    """The torque, as linear coefficients times cos θ, sin θ and 1, or else as a value for every rotor."""

    prepare: Callable[["Job", int, float], int]  # It fills `linear` and `shared`, for a substep at its time.
    evaluate: Callable[["Job", int, int, int, int], int] | None  # It fills a tile's `values`, and moves its variables.
    is_linear: bool  # If the torque is not linear, its `values` take the place of cos θ in the stepping loop.
    moves_rotors: bool  # This is false where the phases are a formula of the variables.
    linear: Doubles  # These are three rows of replicas, multiplied by the mobility.
    shared: Doubles  # This is a row of replicas for each part of the formula that does not vary by rotor.
    times: Doubles
    shared_check: Doubles
    values: Reals
    scratch: Reals  # This has a tile's room for each formula that is summed.


class MeanFields(Record):
    """The means of e^{ikθ} over all rotors, and then over each population, for `orders` harmonics."""

    add_tile: Callable[["Job", int, int, int], int]  # It takes the row, the start and the harmonics that are wanted.
    add_extras: Callable[["Job", int, int, int, int], int] | None  # It adds higher harmonics and populations.
    store_phasors: Callable[["Job", int, int, int], int]
    finish_substep: Callable[["Job", int, bool], int]  # It turns the sums into fields, and perhaps into a record.
    # These three functions are needed only for the user's own equations. `prepare` takes the fraction of the step for
    # which the sums are wanted.
    prepare: Callable[["Job", float], int] | None
    take_phases: Callable[["Job", int, int, int], int] | None
    add_own: Callable[["Job", int, int, int], int] | None
    own_values: Doubles  # Each own field that is a mean has a row of replicas.
    own_sizes: Integers  # This counts the rotors over which each of those means is taken.
    own_count: int
    values: Doubles  # Each field has two rows of replicas, for r cos ψ and r sin ψ.
    count: int
    orders: int
    stepping_orders: int  # This counts the harmonics in the torque. Others are summed only before a record.
    scratch: Reals


class ExactSums(Record):
    """Integers that add exactly over the ranks: the flags, every replica's fields, then every replica's moments."""

    own: Integers
    totals: Integers
    field_words: int  # This counts the words that one replica's fields take.
    moment_words: int  # This counts the words of one replica's moments, probes and own recorded means.


class Recorder(Record):
    """The records that one call of the stepping loop takes. `simulation.recording` lists the words of a record."""

    add_moments: Callable[["Job", int, int, int], int]  # It adds the moments of the tile in `velocities`.
    add_extras: Callable[["Job", int, int, int], int] | None  # It adds weighted moments, probes and the local order.
    add_own: Callable[["Job", int, int, int], int] | None  # It adds the means of the variables and of the own fields.
    add_bonds: Callable[[Bytes, "Job"], int] | None  # It adds the sums over a lattice's bonds, for the whole slice.
    bonds: Bytes
    finish_record: Callable[["Job"], int]
    needs_own_pass: bool  # Whether a record must be taken before the step, because its first substep moves variables.
    stride: int
    records: Doubles  # This is words × frames × replicas, without padding.
    words: int
    frames: int
    taken: int
    velocities: Reals  # These are the whole-step velocities of one tile.
    moments: int
    powers: Integers  # This is the power of the velocity in each moment.
    weights: Doubles  # This is a row of rotors for each weight under which moments are taken.
    weight_count: int
    weight_unit: float  # The coupling's energy is summed in this unit of the edges' weights, or not at all if it is 0.
    probes: Integers
    probe_count: int
    probed_variables: int  # This counts the variables that a probe records after its phase and its velocity.
    own_sizes: Integers  # This counts the rotors over which each own mean is taken.
    own_count: int
    scratch: Doubles


class GeometryPart(Record):
    """The local fields of a lattice or network. Each function takes `data` first. See `simulation.geometries.base`."""

    data: Bytes
    exchange: Callable[[Bytes, "Job"], int]
    gather: Callable[[Bytes, "Job", int, int, int, int], int]  # It takes the row, the start, the count and the substep.
    strength: Callable[[Bytes, "Job", int, int, int, Reals], int]  # It takes the start, the count and `signed`.
    keep: Callable[[Bytes, "Job"], int] | None  # Edges with delays keep the sample of the step that was reached.
    trip: Callable[[Bytes, "Job"], int] | None  # It takes out the lines that are over their limit after a step.
    lag: int  # A tile keeps its old phasors until the tile `lag` rotors further on has computed its local fields.
    local: Reals  # This is one tile's local fields, as planes × (cos, sin) × TILE_ROOM.


class EdgeRows(Record):
    """What the formulas of the edges read and write, for one chunk of a rank's edges at a time."""

    # It runs a pass of the `EdgeProgram`, and takes the replica, the chunk's first edge, its length and the pass.
    evaluate: Callable[["Job", int, int, int, int], int]
    first_entry: int  # This is the place of the rank's first edge among all edges.
    pitch: int  # This is the distance between two replicas in `variables` and in `intact`.
    coefficients: RealRows
    variables: RealRows  # These are the edges' variables and then their memories.
    intact: Reals  # This is None unless lines can fail.
    ends: Reals  # This is (target, source) × planes × (cos, sin) × TILE_ROOM, with the rotors' values for the chunk.
    terms: Reals  # This has a tile's room for the terms of each sum.


class History(Record):
    """The past of a run with delays. Each list has an entry for each delayed term of `Program.delayed`."""

    keep: Callable[["Job"], int] | None  # It keeps the formulas' signals as the samples of the step `reached`.
    reached: int
    substep: int  # This is AT_REST between two steps.
    rings: RealRows  # A rotor's signal has samples × rows × pitch. For a shared signal this is None.
    shared_rings: DoubleRows  # A shared signal has a row of replicas for each sample.
    lengths: Integers  # This counts the samples of the ring.
    lags: Integers  # This counts the whole steps in the delay.
    fetched: Doubles  # These are two rows of replicas, for the samples of a shared signal that are being read.


class TangentPart(Record):
    """The tangent vectors of [lyapunov]. They are the rows of a job's `twin`, which is replicas × vectors.

    The first four functions are the tangent equations. They take the twin, and do what their like in `TorquePart` and
    `MeanFields` do. The other four take the trajectory's job, and handle all vectors of a replica.
    """

    prepare: Callable[["Job", int, float], int]
    evaluate: Callable[["Job", int, int, int, int], int]
    prepare_sums: Callable[["Job", float], int]
    add_fields: Callable[["Job", int, int, int], int]
    move_tile: Callable[["Job", int, int, int, int], int]  # It takes the row, the start, the count and the substep.
    add_tile: Callable[["Job", int, int], int]
    finish_substep: Callable[["Job"], int]
    finish_step: Callable[["Job"], int]
    vectors: int  # This counts the vectors of each replica.
    lacks_coupling: bool  # Whether the torque is the default one, whose formula lacks the factor K.
    mean_words: int  # This counts the words in the sum of one field.
    repeated: Doubles  # This has a row of the twin's for each leaf of the trajectory that all rotors share.
    local: Reals  # With variables on the edges, this has a tile's local fields for each vector, `local_pitch` apart.
    local_pitch: int


class RankAccess(Record):
    """MPI's functions and handles, so that nothing about the library is compiled in."""

    allreduce: Callable[..., CInt]
    iallreduce: Callable[..., CInt]
    isend: Callable[..., CInt]
    irecv: Callable[..., CInt]
    iprobe: Callable[..., CInt]
    test: Callable[..., CInt]
    wtime: Callable[[], float]
    yield_core: Callable[[], CInt]
    comm: int
    int64: int
    byte: int
    sum: int
    rank: int
    ranks: int
    mailboxes: Integers  # This is None unless all ranks share memory.
    turn: Integers  # Its one word counts the reductions that have gone through the mailboxes.
    scratch: Integers  # This has room for a request, a flag and any library's MPI_Status.
    yielding: bool  # Whether to give up the core while waiting. MPI needs this to be the same on all ranks.
    waiting_seconds: float


class Job(Record):
    layout: SliceLayout
    state: StateRows
    phasors: Phasors
    clock: Clock
    noise: NoiseSource
    leg: LegValues
    torque: TorquePart
    fields: MeanFields
    sums: ExactSums
    recorder: Recorder
    geometry: GeometryPart  # This is None in the mean field.
    edges: EdgeRows  # This is None without laws on the edges.
    history: History  # This is None without delays.
    mpi: RankAccess  # This is None on one rank.
    tangents: TangentPart  # This is None without [lyapunov].
    twin: "Job"  # The trajectory's job and that of its tangent vectors point to each other here.


class Extremes(Record):
    """The speeds of a job's rotors, and the lowest and highest of each so far, all laid out as the velocities are."""

    advance: Callable[[Job, int], int]
    write_velocities: Callable[[Job, int, int, Reals, int], int]
    speeds: Reals
    lowest: Reals
    highest: Reals


class RandomBlock(Record):
    """A request for random numbers, for consecutive replicas and rotors. The rotors start at a multiple of the tile."""

    seed: int
    purpose: int
    draw: int  # This takes the place of the step in the counter.
    first_replica: int
    replicas: int
    first: int
    count: int
    out: Doubles  # Each row needs room for whole blocks of rotors.
    pitch: int
    bits: Integers
