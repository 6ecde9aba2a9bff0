"""These tests run on every rank of `mpirun -n 3 pytest --with-mpi tests/mpi`."""

import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from mpi4py import MPI


def pytest_runtest_logreport(report):
    """Abort all ranks when a test fails on one, since pytest-mpi would leave the others waiting."""
    if report.failed:
        print(f"rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        time.sleep(0.5)
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def folder(mpi_tmp_path):
    yield Path(mpi_tmp_path)
    MPI.COMM_WORLD.Barrier()  # Rank 0's pytest may remove the folder when it exits, while others still read from it.


@pytest.fixture
def last_ranks():
    """Return a context manager that gives the last `count` ranks a communicator of their own.

    Their order is reversed, so that their numbers differ from those in COMM_WORLD. The other ranks get None, and sleep
    until the block ends.
    """

    @contextmanager
    def split(count):
        world = MPI.COMM_WORLD
        inside = world.rank >= world.size - count
        comm = world.Split(inside, -world.rank)
        yield comm if inside else None
        everyone = world.Ibarrier()
        while not everyone.Test():
            time.sleep(0.002)
        comm.Free()

    return split
