"""Lattices, networks, own equations, delays and edge laws keep their bits across a kill, and between two hosts."""

import edge_runs
import numpy as np
import pytest
from delay_runs import delayed_network
from equation_runs import ROTORS, without_size
from geometry_runs import long_range, random_graph
from scipy import sparse
from support import (
    PROGRAM,
    assert_same_bits,
    checkpoints,
    cli,
    kill_all,
    launch,
    run_file,
    settings,
    started,
    wait_until,
)

import mpisync
from mpisync.kernels.target import runnable

pytestmark = pytest.mark.ranks
# Each time takes a fast machine about a second, so that a run is still going after its first few checkpoints.
KINDS = {"stencil": 1000, "fft": 60, "network": 250, "own equations": 600, "delays": 100, "edge laws": 120}


def described(folder, kind, time):
    """Return the run for one geometry. It has an event near the start, which a resumed run must replay."""
    if kind == "network":
        sparse.save_npz(folder / "graph.npz", random_graph(30_000, 5))
        sections = {"network": {"file": str(folder / "graph.npz")}}
        sections["events"] = [{"time": 0.25, "line": [3, 29_000], "weight": 2}]
    elif kind == "own equations":
        sections = without_size(ROTORS) | {"lattice": {"shape": [150, 200]}}
        sections["events"] = [{"time": 0.5, "set": {"tau": 1}}]
    elif kind == "delays":
        sections = delayed_network(30_000)
        network = sections["network"] | {"delay": "5*tau*length"}
        sparse.save_npz(folder / "graph.npz", network.pop("graph"))
        sparse.save_npz(folder / "lengths.npz", network["columns"]["length"])
        files = {"file": str(folder / "graph.npz"), "columns": {"length": str(folder / "lengths.npz")}}
        sections |= {"network": network | files, "events": [{"time": 0.25, "set": {"tau": 0.61}}]}
        sections["model"] = sections["model"] | {"coupling": 0.5}
    elif kind == "edge laws":
        sections = edge_runs.sections("cascade", 30_000)
        sparse.save_npz(folder / "graph.npz", sections["network"].pop("graph"))
        sections["network"]["file"] = str(folder / "graph.npz")
        sections["events"] = [{"time": 0.25, "set": {"limit": 1.0}}]
    else:
        sections = long_range([150, 200], radius=2) if kind == "stencil" else long_range([36_000])
    return run_file(folder, settings(model__n=None, run__time=time, integrator__dt=0.25, **sections))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_killed_run_resumes_on_other_ranks(tmp_path, kind):
    file, output = described(tmp_path, kind, KINDS[kind]), tmp_path / "out.h5"
    command = ["run", file, "-o", output, "--resume"]
    with started([*PROGRAM, *command, "--set", "output.checkpoint_seconds=0.01"], 2) as job:
        seen = set()
        wait_until(lambda: seen.update(checkpoints(output)) or len(seen) > 4 or job.poll() is not None)
        assert job.poll() is None, job.communicate()
        kill_all(job)
    assert not mpisync.open_result(output).complete
    cli(*command)
    assert_same_bits(output, mpisync.run(file, tmp_path / "unbroken.h5").path)


@pytest.mark.hosts
@pytest.mark.parametrize("kind", KINDS)
def test_two_hosts_give_the_bits_of_one_rank(two_hosts, tmp_path, kind):
    file = described(tmp_path, kind, 2)
    done = launch([*two_hosts.mpirun(), *PROGRAM, "run", file, "-o", tmp_path / "two.h5", "--ranks-per-system", 2])
    assert done.returncode == 0, done.stderr
    assert mpisync.open_result(tmp_path / "two.h5").attributes["ranks"] == 2
    assert_same_bits(tmp_path / "two.h5", mpisync.run(file, tmp_path / "one.h5").path)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_other_processors_give_the_same_bits(tmp_path, kind):
    file = described(tmp_path, kind, 2)
    expected = mpisync.run(file, tmp_path / "here.h5").read("final/theta")
    for name in {"x86-64-v2", "x86-64-v4"} & set(runnable()):
        cli("run", file, "-o", tmp_path / f"{name}.h5", env={"MPISYNC_CPU": name})
        assert np.array_equal(mpisync.open_result(tmp_path / f"{name}.h5").read("final/theta"), expected)
