"""These tests run on every rank of `mpirun -n 3 pytest --with-mpi tests/mpi`."""

import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from mpi4py import MPI


def pytest_runtest_logreport(report):
    """pytest-mpi would leave the other ranks waiting."""
    if report.failed:
        print(f"rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        time.sleep(0.5)
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def folder(mpi_tmp_path):
    return Path(mpi_tmp_path)


@pytest.fixture
def last_ranks():
    """A communicator of the last ranks in reverse order, so unlike the world; None on the others, which sleep."""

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
