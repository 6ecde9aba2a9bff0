"""Tests of whole searches: their rates, their reasons for giving none, and that their results are reproducible."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import support
from transitions import LOW, counted_rates, exact_model, log_rate, paper_model, stop_searches_every

import mpisync
from mpisync import InputError, MpisyncWarning, RunStopped
from mpisync.driver.planning import plan_run
from mpisync.machine.parallel import Team
from mpisync.model.settings import with_values
from mpisync.rare import dealing
from mpisync.simulation.starts import start_values

BALANCED = 0.655  # a temperature at which both states last
SMALL = exact_model(200, "down", trials=200, temperature=BALANCED, run={"time": 150})


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return mpisync.run(SMALL, tmp_path_factory.mktemp("rare") / "reference.h5")


@pytest.mark.slow
def test_rates_agree_with_plain_simulation(tmp_path):
    plain = exact_model(200, temperature=BALANCED, run={"time": 12_000, "replicas": 16})
    del plain["rare"]
    counted = counted_rates(mpisync.run(plain, tmp_path / "plain.h5"), LOW, 0.75, 10)
    for direction, (expected, error) in counted.items():
        table = exact_model(200, direction, temperature=BALANCED)
        found, own_error = log_rate(mpisync.run(table, tmp_path / f"{direction}.h5"))
        # Losing a level would change the rate by a factor of 3 or more, so this tolerance would show it.
        assert abs(found - expected) < 3 * np.hypot(error, own_error) < np.log(2)


def test_the_result_accounts_for_its_rate(reference):
    rate, chances = reference.read("rare/rate"), reference.read("rare/level_probability")
    assert rate == pytest.approx(reference.read("rare/flux") * np.nanprod(chances) * reference.read("rare/staying"))
    assert reference.read("rare/rate_error") == pytest.approx(rate * reference.read("rare/log_rate_error"))
    assert reference.complete and reference.read("rare/no_rate") == ""


def test_paths_lead_all_the_way_without_a_jump(reference):
    paths = [path[np.isfinite(path)] for path in reference.read("rare/path_r")]
    assert len({path.tobytes() for path in paths}) == 8
    for path in paths:
        assert path[0] > 0.6 and path.min() <= 0.1 and np.abs(np.diff(path)).max() < 0.3


def changed(table, **sections):
    return table | {name: table[name] | values for name, values in sections.items()}


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (changed(exact_model(200, trials=100), model={"temperature": 0.3}), "not metastable"),
        (changed(exact_model(200, trials=100), rare={"target": 0.12}), "within its fluctuations"),
        (changed(exact_model(400, trials=100), run={"time": 5}), "run.time is too short"),
        (changed(exact_model(600, "down", trials=30), run={"time": 60}), "a few ancestors dominate"),
        (changed(exact_model(100, "down", trials=2), run={"time": 60}), "no trial arrives|a few ancestors"),
        (
            changed(exact_model(50, trials=400), model={"temperature": 2}, rare={"target": 0.5}, run={"time": 50}),
            "fall back",
        ),
    ],
)
def test_a_rate_that_cannot_be_vouched_for_is_not_given(tmp_path, table, reason):
    with pytest.warns(MpisyncWarning, match=f"no rate: .*({reason})"):
        result = mpisync.run(table, tmp_path / "out.h5")
    assert result.complete and str(result.read("rare/no_rate"))
    assert all(np.isnan(result.read(f"rare/{name}")) for name in ("rate", "rate_error", "log_rate"))


def test_one_rotor_is_told_that_its_r_cannot_change(tmp_path, reference):
    """The other points of the scan still get their rates."""
    table = SMALL | {"scan": {"n": [1, 200]}, "model": {k: v for k, v in SMALL["model"].items() if k != "n"}}
    with pytest.warns(MpisyncWarning, match="no rate at n = 1: with one rotor r is always 1"):
        one, many = mpisync.run(table, tmp_path / "out.h5").points
    assert np.isnan(one.read("rare/rate")) and one.read("rare/simulated_time") == 0
    assert "run.time" not in str(one.read("rare/no_rate"))
    (found, error), (expected, its_error) = log_rate(many), log_rate(reference)
    assert abs(found - expected) < 3 * np.hypot(error, its_error)


def test_without_noise_it_is_refused(tmp_path):
    with pytest.raises(InputError, match="needs noise"):
        mpisync.run(changed(paper_model(50), model={"temperature": 0}), tmp_path / "out.h5")
    table = {
        "oscillators": {"file": str(tmp_path / "cold.csv")},
        "model": {"inertia": 1, "sigma": 1},
        "run": {"time": 50},
    }
    (tmp_path / "cold.csv").write_text("omega,temperature\n1,0\n-1,0\n")
    with pytest.raises(InputError, match="needs noise"):
        mpisync.run(table | {"rare": {"target": 0.5}}, tmp_path / "out.h5")
    assert not (tmp_path / "out.h5").exists()


def test_the_bits_do_not_depend_on_how_trials_are_grouped(tmp_path, reference, monkeypatch):
    monkeypatch.setattr(dealing, "BATCH_ROTORS", 7000)
    support.assert_same_bits(mpisync.run(SMALL, tmp_path / "out.h5").path, reference.path)


@pytest.mark.slow
def test_no_message_passes_the_cap_and_the_bits_stay(tmp_path, reference, monkeypatch):
    sizes, gather, scatter = [], Team.gather, Team.scatter
    monkeypatch.setattr(Team, "gather", lambda team, item: sizes.append(len(pickle.dumps(item))) or gather(team, item))
    monkeypatch.setattr(
        Team, "scatter", lambda team, each: sizes.append(len(pickle.dumps(each))) or scatter(team, each)
    )
    mpisync.run(SMALL, tmp_path / "whole.h5")
    cap = max(sizes) // 2
    sizes.clear()
    monkeypatch.setattr(dealing, "ROUND_BYTES", cap)
    support.assert_same_bits(mpisync.run(SMALL, tmp_path / "capped.h5").path, reference.path)
    assert max(sizes) < cap + 2000  # pickling adds a fixed amount


@pytest.mark.slow
def test_a_search_stopped_again_and_again_keeps_its_bits(tmp_path, reference, monkeypatch):
    monkeypatch.setattr(dealing, "BATCH_ROTORS", 7000)
    stop_searches_every(monkeypatch, 7)
    stops = 0
    while True:
        try:
            result = mpisync.run(SMALL, tmp_path / "out.h5", resume=True)
            break
        except RunStopped:
            stops += 1
            if stops == 4:
                support.checkpoints(tmp_path / "out.h5")[-1].write_bytes(b"damaged")
                with pytest.warns(MpisyncWarning, match="damaged"), pytest.raises(RunStopped):
                    mpisync.run(SMALL, tmp_path / "out.h5", resume=True)
    assert stops > 5
    support.assert_same_bits(result.path, reference.path)


def test_the_wall_time_stops_it_and_nothing_may_change_meanwhile(tmp_path):
    with pytest.raises(RunStopped):
        mpisync.run(SMALL, tmp_path / "out.h5", walltime=0)
    for key, value in {"run.time": 200, "rare.trials": 300}.items():
        with pytest.raises(InputError, match=f"{key} was"):
            mpisync.run(SMALL, tmp_path / "out.h5", resume=True, overrides={key: value})


@pytest.mark.parametrize("fate", ["removed", "lengthened"])
def test_no_point_begins_once_the_result_that_it_starts_from_has_changed(tmp_path, fate):
    plain = {name: section for name, section in SMALL.items() if name != "rare"}
    origin = mpisync.run(changed(plain, run={"time": 1}), tmp_path / "a.h5").path
    table = SMALL | {"initial": {"file": str(origin)}, "scan": {"temperature": [BALANCED, 0.65]}}
    with pytest.raises(RunStopped):
        mpisync.run(table, tmp_path / "out.h5", walltime=0)
    origin.unlink() if fate == "removed" else mpisync.run(changed(plain, run={"time": 2}), origin, resume=True)
    with pytest.warns(MpisyncWarning, match="no longer holds"), pytest.raises(InputError, match="cannot resume"):
        mpisync.run(table, tmp_path / "out.h5", resume=True)
    begun, waiting = (point.read("rare/rate") for point in mpisync.open_result(tmp_path / "out.h5").points)
    assert begun > 0 and np.isnan(waiting)


@pytest.mark.slow
@pytest.mark.ranks
def test_the_bits_are_the_same_on_any_ranks_and_across_a_kill(tmp_path, reference):
    file = support.run_file(tmp_path, SMALL)
    summary = json.loads(support.cli("run", file, "-o", tmp_path / "two.h5", "--json", ranks=2).stdout)
    assert summary["rate"] == reference.read("rare/rate")
    support.assert_same_bits(tmp_path / "two.h5", reference.path)

    output = tmp_path / "killed.h5"
    command = [*support.PROGRAM, "run", file, "-o", output, "--set", "output.checkpoint_seconds=0.001"]
    with support.started(command, ranks=2) as process:
        support.wait_until(lambda: any(int(path.name.split("-")[1]) > 15 for path in support.checkpoints(output)))
        support.kill_all(process)
    assert not mpisync.open_result(output).complete
    support.cli("run", file, "-o", output, "--resume", ranks=3)
    support.assert_same_bits(output, reference.path)


@pytest.mark.slow
def test_populations_that_are_alike_have_the_rate_of_the_whole(tmp_path, reference):
    table = changed(SMALL, rare={"trials": 500}) | {"seed": 2, "populations": {"a": {"n": 50}, "b": {"n": 150}}}
    (found, error), (whole, its_error) = log_rate(mpisync.run(table, tmp_path / "out.h5")), log_rate(reference)
    assert abs(found - whole) < 3 * np.hypot(error, its_error)


def test_oscillators_may_have_labels(tmp_path):
    table = changed(exact_model(50, trials=20), run={"time": 1}) | {
        "oscillators": {"id": np.arange(50) + 7, "omega": np.zeros(50)}
    }
    del table["frequencies"]
    with pytest.warns(MpisyncWarning, match="no rate"):
        assert mpisync.run(table, tmp_path / "out.h5").read("final/id")[0] == 7


@pytest.mark.slow
def test_variables_that_restate_the_model_have_its_rate(tmp_path, reference):
    """A brief coloured noise stands for the bath. A copy that lost `gain` or `weight` would fall apart at once."""
    variables = {
        "eta": {"rate": "-eta/tau", "noise": f"sqrt(2*{BALANCED})/tau"},
        "gain": {"shared": True, "rate": "0", "initial": "2"},
        "weight": {"rate": "0", "initial": "1"},
    }
    restated = SMALL | {"variables": variables, "parameters": {"tau": 1e-3}}
    changes = {"model.temperature": 0, "interaction.torque": "eta + (weight + gain*r**2)*r*sin(psi - theta)"}
    (found, error), (expected, other) = log_rate(mpisync.run(restated, overrides=changes)), log_rate(reference)
    assert abs(found - expected) < 3 * np.hypot(error, other) < np.log(4)


def test_all_copies_have_the_random_variables_of_the_first_replica():
    """The variable never changes, so copies that drew their own would be different systems."""
    run = SMALL | {"variables": {"k": {"rate": "0", "initial": "normal"}}}
    point = plan_run(mpisync.load_settings(run), None)[0].points[0]
    plain = replace(point, settings=with_values(point.settings, {"rare": None}))
    copies, replicas = (
        start_values("variables.k.initial", each, {}, range(3, 5), range(200)) for each in (point, plain)
    )
    assert np.array_equal(copies, start_values("variables.k.initial", plain, {}, range(1), range(200)))
    assert not np.array_equal(*replicas)
