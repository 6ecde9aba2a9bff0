"""The C structure through which Python hands work to the compiled code, and the constants that both sides share."""

import numpy as np

# Rotors are handled a tile at a time. Slices begin at multiples of it, so a tile is the same on any number of ranks.
TILE = 512
# Rows are padded to a multiple of the widest vector. Padding moves like a rotor, and is left out of every sum.
PADDING = 32
# Random numbers come in blocks for this many rotors.
BLOCK = 64

# What a random number is for. Part of its counter, so changing these would change every stored run.
NOISE, FREQUENCY, PHASE, VELOCITY = range(4)

FIELD_WORDS = 4  # two limbs each for the sums of cos θ and sin θ
MOMENT_LIMBS = 5
MOMENT_WORDS = 3 * MOMENT_LIMBS + 1  # the sums of v, v² and ω v, and a count of tiles that were not finite
RECORD_WORDS = 5  # r_x, r_y, ⟨v⟩, ⟨v²⟩, ⟨ω v⟩

OK, NOT_FINITE, MPI_FAILED = range(3)

# Between steps a velocity still lacks the end of the last step, which is merged into the start of the next.
# With z a rotor's normal number, z' its partner's and a its acceleration:
HANDOVER = np.dtype(
    [
        ("keep", "f8"),  # the bath is v ← keep v + spread z
        ("spread", "f8"),
        ("kick_time", "f8"),  # the length of baoab's merged kick
        (
            "report_keep",
            "f8",
        ),  # v at the whole step is report_keep v + report_own z + report_partner z' + report_time a
        ("report_own", "f8"),
        ("report_partner", "f8"),
        ("report_time", "f8"),
    ]
)

# Addresses of MPI's functions and values of its handles: nothing about the library is compiled in.
MPI_ACCESS = np.dtype(
    [(name, "i8") for name in ("allreduce", "iallreduce", "test", "wtime", "yield_core", "comm", "int64", "sum")]
)

JOB = np.dtype(
    [
        # Addresses of replicas × row arrays. Phases are in turns; the others are in the run's units.
        *[(name, "i8") for name in ("theta", "velocity", "omega", "cos", "sin")],
        ("lean", "i8"),  # whether cos and sin have room for one tile only
        ("row", "i8"),
        ("replicas", "i8"),
        ("first_replica", "i8"),
        ("count", "i8"),  # rotors in this rank's slice
        ("first", "i8"),  # the global index of the first of them
        ("n", "i8"),
        ("seed", "i8"),
        # Addresses of arrays with one entry, or row, for each replica.
        ("steps", "i8"),  # how far it has come; behind `step` once it has stopped
        ("field", "i8"),  # r_x, r_y
        ("r_sums", "i8"),
        ("sums", "i8"),  # this rank's exact sums: all the fields, then all the moments
        ("totals", "i8"),  # the same over all ranks
        # Addresses of working space.
        *[(name, "i8") for name in ("bits", "noise", "request")],
        # The schedule.
        ("step", "i8"),
        ("stop", "i8"),
        ("stage", "i8"),
        ("stage_start", "i8"),
        ("measure_after", "i8"),
        ("record_stride", "i8"),
        ("records", "i8"),  # address of frames × replicas × RECORD_WORDS
        ("recorded", "i8"),
        ("stop_above", "f8"),
        # The equation: a rotor accelerates, or at m = 0 moves, by coupling r sin(ψ − θ) + torque ω.
        ("dt", "f8"),
        ("coupling", "f8"),
        ("torque", "f8"),
        ("noisy", "i8"),
        ("opening", HANDOVER),  # for the first step of a stage, which starts from a whole-step velocity
        ("running", HANDOVER),
        # A request for numbers: where they go, the row length there, and the part of the slice that is wanted.
        *[(name, "i8") for name in ("out", "out_row", "part_start", "part_stop", "purpose")],
        ("mpi", MPI_ACCESS),  # all zero for one rank
        ("yielding", "i8"),  # whether to give up the core while waiting; must be the same on all ranks
        ("reduce_seconds", "f8"),
    ]
)
