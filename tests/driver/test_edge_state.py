"""The edges' variables and trips go wherever a state goes: into a longer run, a new run, a Simulation and a search."""

import numpy as np
import pytest
from edge_runs import table
from live_cases import assert_same_edges_as_run
from support import assert_same_bits

import mpisync
from mpisync import InputError, MpisyncWarning
from mpisync.driver.planning import plan_run
from mpisync.rare.copies import Copies, Original

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:integrator.dt = 0.05 cannot resolve")]
CASCADE = table("cascade", 30)
GRAPH = CASCADE["network"]["graph"].toarray()
QUIET = {"model.temperature": 0, "network.variables.k.noise": "0*limit", "events": None, "parameters.limit": 0.9}


def run(changes, *output, **options):
    return mpisync.run(CASCADE, *output, overrides=changes, **options)


def as_matrix(result, name):
    """Return the values of the entries as replicas × targets × sources, with infinity where there is no edge."""
    matrix = np.full((result.settings.run.replicas, 30, 30), np.inf)
    matrix[:, result.read("network/target"), result.read("network/source")] = result.read(name)
    return matrix


@pytest.mark.parametrize("graph", [GRAPH, np.zeros((4, 4))], ids=["cascade", "no edges"])
def test_more_replicas_and_a_longer_time_give_the_bits_of_one_run(tmp_path, graph):
    for sizes in ({"run.time": 0.35, "run.replicas": 1}, {"run.time": 0.35}, {}):
        grown = run({"network.graph": graph} | sizes, tmp_path / "grown.h5", resume=True)
    assert_same_bits(grown.path, run({"network.graph": graph}, tmp_path / "whole.h5").path)
    assert np.isnan(grown.read("edges/k")).all() == (not graph.any())
    assert run({"network.graph": graph, "initial.file": grown}).complete


def test_an_unfinished_replica_does_not_seem_to_have_had_no_trips(tmp_path):
    with pytest.raises(mpisync.RunStopped):
        run({}, tmp_path / "out.h5", walltime=0)
    for name in ("trips/time", "final/edges/k", "snapshots/edges/k"):
        with pytest.raises(InputError, match="does not hold"):
            mpisync.open_result(tmp_path / "out.h5").read(name)
    result = run({}, tmp_path / "out.h5", resume=True)
    np.testing.assert_allclose(result.to_xarray()["edges.k"], result.read("snapshots/edges/k").mean(axis=2), atol=1e-14)


@pytest.mark.long
def test_the_series_leave_out_the_lines_that_have_tripped():
    changes = {"interaction": None, "network.sums": None, "network.variables": None, "events": None, "parameters": None}
    result = run(changes | {"network.trip": "abs(sin(theta_j - theta)) - 0.95", "run.replicas": 1})
    weights = GRAPH * ~np.isfinite(as_matrix(result, "trips/time")[0])
    (theta,), (omega,), strengths = result.read("final/theta"), result.read("final/omega"), np.abs(weights).sum(axis=1)
    field, is_joined = weights @ np.exp(1j * theta), strengths > 0
    assert 10 < np.count_nonzero(weights) < np.count_nonzero(GRAPH) - 10
    assert result.read("local_r")[-1, 0] == pytest.approx(np.mean(abs(field[is_joined]) / strengths[is_joined]))
    speeds = omega + (field * np.exp(-1j * theta)).imag
    assert result.read("entropy_production")[-1, 0] == pytest.approx(np.mean(omega * speeds) / 0.1)


def test_two_runs_end_to_end_equal_one(tmp_path):
    whole, first = run(QUIET | {"run.time": 2.1}), run(QUIET, tmp_path / "first.h5")
    second = run(QUIET | {"initial.file": first})
    times = whole.read("trips/time")
    assert (times < 1).sum() > 10 and (times > 1.1).sum() > 10
    np.testing.assert_allclose(second.read("trips/time") + 1.05, times, atol=1e-12)
    np.testing.assert_allclose(second.read("final/edges/k"), whole.read("final/edges/k"), atol=1e-12)
    np.testing.assert_allclose(second.read("final/theta"), whole.read("final/theta"), atol=1e-12)


@pytest.mark.filterwarnings("ignore:the frequencies differ")
def test_a_result_and_its_file_give_the_same_run(tmp_path):
    first = run({"run.replicas": 1}, tmp_path / "first.h5")
    given, read = (run({"initial.file": start}) for start in (first, first.path))
    np.testing.assert_array_equal(given.read("final/edges/k"), read.read("final/edges/k"))
    np.testing.assert_array_equal(read.read("snapshots/edges/k")[0], first.read("final/edges/k")[[0, 0]])


def test_another_network_takes_what_it_shares_with_the_earlier_one():
    first, graph = run({}), GRAPH.copy()
    graph[:10, :10] = 0.2 * (graph[:10, :10] == 0)
    with pytest.warns(MpisyncWarning, match="edges are not in initial.file|their trips are left out") as caught:
        second = run({"initial.file": first, "network.graph": graph, "run.time": 0.35})
    assert sum("initial.file" in str(each.message) for each in caught) == 2
    is_shared, starts = (graph != 0) & (GRAPH != 0), second.read("snapshots/edges/k")[0]
    is_kept = is_shared[second.read("network/target"), second.read("network/source")]
    np.testing.assert_array_equal(starts[:, is_kept], as_matrix(first, "final/edges/k")[:, is_shared])
    assert np.isfinite(starts).all() and starts[:, ~is_kept].all()
    np.testing.assert_array_equal(
        as_matrix(second, "trips/time") <= 0, is_shared & (as_matrix(first, "trips/time") < 9)
    )


@pytest.mark.filterwarnings("ignore:.*are not in", "ignore:.*no longer holds")
@pytest.mark.parametrize("is_removed", [False, True])
def test_a_scan_resumes_if_its_points_took_different_edges_from_a_result(tmp_path, is_removed):
    lattice = table("lattice") | {"lattice": table("lattice")["lattice"] | {"shape": [5, 6]}, "events": []}
    lattice |= {"output": {"every": 0.35}}
    earlier = mpisync.run(lattice, tmp_path / "earlier.h5").path
    scan = lattice | {"initial": {"file": str(earlier)}, "scan": {"lattice.periodic": [True, False]}}
    mpisync.run(scan, tmp_path / "whole.h5")
    mpisync.run(scan, tmp_path / "grown.h5", overrides={"run.time": 0.35})
    if is_removed:
        earlier.unlink()
    assert_same_bits(tmp_path / "whole.h5", mpisync.run(scan, tmp_path / "grown.h5", resume=True).path)


def test_a_tripped_direction_takes_an_undirected_line_with_it():
    first = run({"network.graph": GRAPH * (1 + 0.1 * np.tri(30))})
    before, after = (as_matrix(each, "trips/time") for each in (first, run({"initial.file": first})))
    was_out = np.isfinite(before)
    assert (was_out != was_out.swapaxes(1, 2)).any()
    np.testing.assert_array_equal(after <= 0, was_out | was_out.swapaxes(1, 2))


def test_a_run_whose_lines_cannot_trip_says_that_it_restores_them():
    with pytest.warns(MpisyncWarning, match="all in service here"):
        plan_run(mpisync.load_settings(CASCADE, overrides={"initial.file": run({}), "network.trip": None}), None)


@pytest.mark.filterwarnings("error:the line .* was cut")
@pytest.mark.parametrize("cause", ["events", "outages"])
def test_a_cascade_that_goes_on_without_its_first_cut_gets_a_warning(cause):
    ends = np.argwhere(np.triu(GRAPH, 1))[0].tolist()
    cuts = {"events": [{"time": 0.5, "line": ends, "weight": 0}], "outages": {"time": 0.5, "replay": ends}}
    start = {"initial.file": run({cause: cuts[cause], "run.replicas": 1})}
    run(start | {"events": [{"time": 0, "line": ends[::-1], "weight": 0}]})
    with pytest.warns(MpisyncWarning, match="weight = 0 in an event with time = 0"):
        run(start)


def test_parallel_lines_keep_their_own_values(tmp_path):
    def with_lines(lines, changes):
        (tmp_path / "lines.csv").write_text("source,target,weight,c\n" + "\n".join(lines))
        network = {"network.graph": None, "network.file": tmp_path / "lines.csv", "network.variables.k.initial": "c"}
        return run(network | {"run.replicas": 1, "parameters.limit": 9, "events": None} | changes)

    first = with_lines(["a,b,1,1", "a,b,1,2", "b,c,1,3", "b,c,1,4"], {})
    with pytest.warns(MpisyncWarning, match="4 of the 8 edges"):
        second = with_lines(["a,b,1,5", "a,b,1,6", "b,c,1,7", "a,c,1,8"], {"initial.file": first})
    k = first.read("final/edges/k")[0]
    assert second.read("snapshots/edges/k")[0, 0].tolist() == [k[0], k[1], 8, k[2], k[3], 7, 8, 7]


def test_a_simulation_has_the_edges_of_a_run():
    assert_same_edges_as_run(CASCADE)


@pytest.mark.long
def test_a_simulation_keeps_its_trips_when_its_rotors_come_to_differ():
    changes = {"populations": {"a": {"n": 10, "sigma": 1}, "b": {"n": 20}}, "parameters.limit": 0.9}
    result = run(changes | {"events": [{"time": 0.5, "set": {"sigma": 0.5}}]})
    with mpisync.Simulation(CASCADE, overrides=changes | {"events": None}) as sim:
        sim.advance(0.5)
        sim.set(sigma=0.5)
        sim.advance(0.55)
        np.testing.assert_array_equal(sim.trip_times, result.read("trips/time"))
        np.testing.assert_allclose(sim.variables["k"], result.read("final/edges/k"), atol=1e-12)


def test_a_simulation_refuses_what_its_edges_cannot_do():
    with mpisync.Simulation(CASCADE) as sim:
        for values, reason in (
            (np.ones(30), "must have the shape"),
            ({0: 1}, "not joined by label"),
            (np.nan, "finite"),
        ):
            with pytest.raises(InputError, match=reason):
                sim.variables["k"] = values
    with mpisync.Simulation({"model": CASCADE["model"] | {"n": 3}}) as sim:
        for name, reason in (("edges", "has a list of edges"), ("trip_times", "no network.trip")):
            with pytest.raises(InputError, match=reason):
                getattr(sim, name)


def test_the_copies_of_a_rare_search_share_their_first_edges_and_pass_them_on():
    search = {
        "events": None,
        "output.snapshot_every": None,
        "run.replicas": 1,
        "rare.target": 0.9,
        "network.variables.k.initial": "normal",
    }
    plan, inputs = plan_run(mpisync.load_settings(table("plastic", 30), overrides=search), None)
    original, rows = Original(plan.points[0], inputs.files[0].in_memory()), np.arange(3)
    states = Copies(original, 0, range(3), None).states(rows)
    # One step of 0.05 moves a variable by about 0.1, where the starts differ between the edges by 1.
    assert states["edges.k"].std(axis=0).max() < 0.3 < states["edges.k"].std(axis=1).min()
    np.testing.assert_array_equal(Copies(original, 1, range(3), states).states(rows)["edges.k"], states["edges.k"])
