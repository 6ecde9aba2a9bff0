"""Lattices and networks give the same file on any number of ranks."""

import pytest
from geometry_runs import RUNS, table
from support import assert_same_bits

import mpisync

pytestmark = pytest.mark.mpi(min_size=3)


@pytest.mark.parametrize("name", RUNS)
def test_one_two_and_three_ranks_agree(folder, last_ranks, name):
    for ranks in (1, 2, 3):
        with last_ranks(ranks) as comm:
            if comm:
                result = mpisync.run(table(name), folder / f"{ranks}.h5", comm=comm, ranks_per_system=ranks)
                assert result.attributes["ranks"] == ranks
                assert_same_bits(folder / "1.h5", folder / f"{ranks}.h5")
