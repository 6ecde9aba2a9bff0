"""What the environment says about the launcher that started this process. Needs no MPI library."""

import os
from typing import NamedTuple


class Launch(NamedTuple):
    launcher: str
    rank: int
    size: int


# srun comes last, because mpirun inside a Slurm job inherits Slurm's variables.
OPEN_MPI = "Open MPI's mpirun"
VARIABLES = (
    (OPEN_MPI, "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("a PMI launcher (MPICH's or Intel's mpirun, or srun)", "PMI_RANK", "PMI_SIZE"),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


def launch() -> Launch | None:
    interactive = "SLURM_PTY_PORT" in os.environ  # a shell from `srun --pty`, whose other tasks are not ours
    for launcher, rank_name, size_name in VARIABLES:
        rank, size = os.environ.get(rank_name, ""), os.environ.get(size_name, "")
        if rank.isdecimal() and size.isdecimal() and not (interactive and launcher == "srun"):
            return Launch(launcher, int(rank), int(size))
    return None


def launched_rank() -> int:
    found = launch()
    return found.rank if found else 0
