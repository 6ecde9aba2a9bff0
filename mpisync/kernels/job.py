"""The C structure through which Python hands work to the compiled code, and the constants that both sides share."""

import numpy as np
from numpy.typing import NDArray

# Rotors are handled a tile at a time. Slices begin at multiples of it, so a tile is the same on any number of ranks.
TILE = 512
# Rows are padded to a multiple of the widest vector. Padding moves like a rotor, and is left out of every sum.
PADDING = 32
# A tile's buffer has room for a vector that starts at its last rotor.
TILE_ROOM = TILE + PADDING
# Random numbers come in blocks for this many rotors.
BLOCK = 64

# What a random number is for. Part of its counter, so changing these would change every stored run.
NOISE, FREQUENCY, PHASE, VELOCITY, SECOND_NOISE = range(5)

OK, NOT_FINITE, MPI_FAILED, TORQUE_NOT_FINITE = range(4)

# A replica's exact sums begin with a word that counts the tiles that were not finite.
FIELD_LIMBS = 4  # two each for the sums of cos kθ and sin kθ
MOMENT_LIMBS = 5
BAD_TORQUE = 2**32  # what a tile adds to that word if the torque was to blame, and not the state

MAILBOX_WORDS = 256  # see `kernels.reduction`
# See `kernels.trays`. The head is a page, and a tile has room for two normal numbers a rotor.
TRAY_TILES, TRAY_HEAD_WORDS, TRAY_TILE_WORDS = 256, 512, 2 * TILE
TRAY_WORDS = TRAY_HEAD_WORDS + TRAY_TILES * TRAY_TILE_WORDS

# A record: r_x, r_y; the moments; θ and v of each probe; the other fields.
PLAIN_MOMENTS = 3  # ⟨v⟩, ⟨v²⟩, ⟨ω v⟩
LOCAL_MOMENTS = 2  # with a geometry: the local order, and the share of rotors that have one
WEIGHTED_MOMENTS = 5  # for each weight w: ⟨w v⟩, ⟨w v²⟩, ⟨w ω v⟩, ⟨w⟩, ⟨w ω⟩; these v are per step

# A rotor's terms. It accelerates, or without inertia moves, by a = MOBILITY × torque + DRIVE × ω.
# Between steps its velocity still lacks the end of the last step, which is merged into the start of the next. With z
# its normal number and z' its partner's, v at the whole step is REPORT · (v, z, z', a). The rest are the scheme's.
MOBILITY, DRIVE, REPORT, SCHEME_TERMS = 0, 1, 2, 6
TERMS = SCHEME_TERMS + 9

# A replica's own values: seed, first_replica, opening, running and torque.parameters; coupling, mobility and drive.
OWN_WORDS, OWN_FACTORS = 5, 3


def _words(*names: str) -> list[tuple[str, str]]:
    return [(name, "i8") for name in names]


# Addresses of MPI's functions and values of its handles: nothing about the library is compiled in.
MPI_ACCESS = np.dtype(
    _words("allreduce", "iallreduce", "isend", "irecv", "iprobe", "test", "wtime", "yield_core")
    + _words("comm", "int64", "byte", "sum", "rank", "ranks", "mailboxes", "turn", "trays")
)

# The parts of a simulation are compiled apart, and meet through the addresses of their entry points.
TORQUE = np.dtype(
    [
        ("prepare", "i8"),  # once a substep and replica; zero for the paper's torque
        ("evaluate", "i8"),  # writes a tile's torques to `values`; zero where `pull` says it all
        *_words("parameters", "columns", "constants", "values"),  # columns: addresses of rows for the slice
        ("time", "f8"),
        ("pull", "f8", 3),  # the factors of cos θ, sin θ and 1
    ]
)
# All zero in the mean field. See `simulation.geometries`.
GEOMETRY = np.dtype(_words("exchange", "gather", "strength", "data", "lag"))
# Zero where the run needs no more than the paper's field and moments.
EXTRAS = np.dtype(
    [
        *_words("sum_fields", "observe"),
        ("weights", "i8"),  # address of weight_count × row doubles
        ("weight_count", "i8"),
        ("probes", "i8"),  # address of global indices
        ("probe_count", "i8"),
        ("scratch", "i8"),  # address of two tile buffers
    ]
)
# See `kernels.trials`. `clock` is the address of C's, or zero for a slice that has no choice.
TRIALS = np.dtype(_words("clock", "ticks", "usual_ticks", "trying", "rest", "due"))

JOB = np.dtype(
    [
        # Addresses of replicas × row arrays. Phases are in turns; the others are in the run's units.
        *_words("theta", "velocity", "omega"),
        ("memory", "i8"),  # what a scheme keeps between its substeps
        ("laps", "i8"),  # the whole turns taken off the phases; zero while they are not counted
        # cos kθ and sin kθ begin at (k − 1) phasor_plane + replica phasor_row, for k up to local_orders or 1.
        *_words("cos", "sin", "phasor_row", "phasor_plane"),
        ("lean", "i8"),  # whether all tiles share the first one's room for cos and sin
        *_words("row", "replicas", "first_replica"),
        ("count", "i8"),  # rotors in this rank's slice
        ("first", "i8"),  # the global index of the first of them
        *_words("next_count", "next_first"),  # the same for the next rank, in a ring
        *_words("n", "seed"),
        # Fields: `orders` harmonics of all rotors, then of each population, as (r_x, r_y).
        ("orders", "i8"),
        ("stepping_orders", "i8"),  # those that the torque needs; the rest are summed only for a record
        ("local_orders", "i8"),
        ("populations", "i8"),
        ("edges", "i8"),  # address of populations + 1 global indices
        ("fields", "i8"),
        *_words("moments", "field_words", "moment_words", "record_words"),  # for one replica
        # Addresses of arrays with one entry, or row, for each replica.
        ("steps", "i8"),  # how far it has come; the complement of that once it has stopped
        ("clock_offsets", "i8"),  # steps by which the torque's time is ahead
        *_words("field", "r_sums"),
        ("sums", "i8"),  # this rank's exact sums: all the fields, then all the moments
        ("totals", "i8"),  # the same over all ranks
        # Addresses of working space.
        *_words("bits", "noise", "lane_sums", "request", "reply"),
        ("local", "i8"),  # local_orders × (cos, sin) × TILE_ROOM: a tile's local fields
        ("address", "i8"),  # of this job
        ("tile", np.dtype(_words("replica", "start", "count", "orders"))),  # what a part is asked to work on
        # The schedule. A leg is a stretch of steps under constant parameters.
        *_words("step", "stop", "leg", "leg_start", "measure_after", "record_stride"),
        ("records", "i8"),  # address of frames × replicas × record_words
        ("recorded", "i8"),
        ("stop_above", "f8"),
        ("dt", "f8"),
        # Factors of the paper's r sin(ψ − θ), of another torque and of ω, so far as all rotors share them.
        *[(name, "f8") for name in ("coupling", "mobility", "drive")],
        *_words("noisy", "quick_noise", "reports_torque"),
        # Addresses of TERMS doubles or, where rotors differ, of TERMS addresses of rows.
        ("opening", "i8"),  # for the first step of a leg, which starts from a whole-step velocity
        ("running", "i8"),
        ("own", "i8"),  # address of what each replica has of its own, if they are of different points; or zero
        # A request for numbers: where they go, the row length there, and the part of the slice that is wanted.
        *_words("out", "out_row", "part_start", "part_stop", "purpose"),
        ("torque", TORQUE),
        ("geometry", GEOMETRY),
        ("extras", EXTRAS),
        ("trials", TRIALS),
        ("mpi", MPI_ACCESS),  # all zero for one rank
        ("yielding", "i8"),  # whether to give up the core while waiting; MPI needs it the same on all ranks
        ("reduce_seconds", "f8"),
        ("drawn", "i8", (2, 2)),  # tiles on this rank's trays, by whom they are for and the parity of the step
        ("tiles_served", "i8"),  # of this rank, whose noise another has drawn
    ]
)


def new_job(like: NDArray[np.void] | None = None) -> NDArray[np.void]:
    """A copy, or all zero. NumPy's own ways take ten times as long over so many fields."""
    return np.ndarray((), JOB, bytearray(JOB.itemsize if like is None else like.tobytes()))
