"""A lattice's observables have the same bits on 1, 2 and 3 ranks, and after stops on changing ranks."""

from contextlib import suppress

import pytest
from lattice_observables import lattice_run, possible
from support import assert_same_bits

import mpisync

pytestmark = pytest.mark.mpi(min_size=3)

SWEEP = {"parameter": "alpha", "start": 0.5, "stop": 2, "points": 2, "settle": 0.05, "measure": 0.1, "back": False}
SHORT = {"output__every": 0.05, "run": {"time": 0.15, "replicas": 2}}
LATTICES = {
    "plane": {"shape": [150, 131]},
    "open plane": {"shape": [41, 37], "periodic": False},
    "swept cube": {"shape": [11, 13, 12], "radius": 2.3, "weight": "d**-alpha"},
    "halo beyond the next rank": {"shape": [2, 900]},
    "a rank without sites": {"shape": [600]},
    "folded ring": {"shape": [51_000]},
}


@pytest.mark.parametrize("name", LATTICES)
def test_one_two_and_three_ranks_agree_and_continue_each_other(folder, last_ranks, name):
    table = lattice_run(LATTICES[name], possible(LATTICES[name]["shape"]), **SHORT)
    if "swept" in name:
        table |= {"sweep": SWEEP, "run": {"replicas": 2}, "parameters": {"alpha": 1}}
        table["output"]["observables"].append("mean_frequency")
    for ranks in (1, 3, 2):
        with last_ranks(ranks) as comm:
            if comm:
                sharing = {"comm": comm, "ranks_per_system": ranks}
                mpisync.run(table, folder / f"{ranks}.h5", **sharing)
                assert_same_bits(folder / "1.h5", folder / f"{ranks}.h5")
                with suppress(mpisync.RunStopped):
                    mpisync.run(table, folder / "stopped.h5", resume=True, walltime=0, **sharing)
    assert not mpisync.open_result(folder / "stopped.h5").complete
    assert_same_bits(folder / "1.h5", mpisync.run(table, folder / "stopped.h5", resume=True).path)
