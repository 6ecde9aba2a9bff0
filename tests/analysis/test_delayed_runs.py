"""The analysis says nothing of a run with delays that holds only without them."""

import numpy as np
import pytest
from analysis.synthetic import correlated, write_result

from mpisync import analysis, plots
from mpisync.analysis.families import families
from mpisync.analysis.runs import collect

pytestmark = pytest.mark.filterwarnings("ignore::mpisync.MpisyncWarning")

TIME = np.arange(2001.0)[:, None]
STEADY = 0.9 + 0 * TIME
COLD = {"n": 1000, "inertia": 0, "temperature": 0, "sigma": 0}
DELAYED = "r(t - tau)*sin(psi(t - tau) - theta)"


def summarized(folder, datasets=None, **changes):
    path = write_result(folder / "a.h5", {"r": STEADY} | (datasets or {}), **changes)
    report = analysis.summary(path)
    return report.tables["means"][0], " ".join(report.notes)


def test_a_delayed_field_gets_no_theory_of_equilibrium(tmp_path):
    r = 0.83 + 0.01 * correlated(np.random.default_rng(1), 2001, 1, 2)
    own = {"interaction__torque": DELAYED, "parameters": {"tau": 1}, "model__sigma": 0, "model__inertia": 1}
    row, notes = summarized(tmp_path, {"r": r}, **own)
    assert all(value is None for name, value in row.items() if name.endswith("_theory"))
    assert row["entropy_imbalance"] is None and "`mpisync theory evolve` gives this model" in notes
    assert not collect(tmp_path / "a.h5")[0].is_equilibrium


@pytest.mark.parametrize("delay", [{}, {"delay": "0.5"}])
def test_the_entropies_of_a_lattice_balance_only_without_delays(tmp_path, delay):
    row, _ = summarized(tmp_path, lattice={"shape": [1000]} | delay)
    assert (row["entropy_imbalance"] is None) == bool(delay)


def test_the_delay_and_the_history_describe_the_model_and_tell_runs_apart(tmp_path):
    ring = {"shape": [1000]}
    changes = [{"lattice": ring}, {"lattice": ring | {"delay": "d/2"}}]
    changes.append(changes[1] | {"initial__history": "free"})
    paths = [write_result(tmp_path / f"{i}.h5", {"r": STEADY}, **own) for i, own in enumerate(changes)]
    runs = collect(paths)
    names = ["ring of 1000", "ring of 1000, delay d/2", "ring of 1000, delay d/2, free history"]
    assert [run.parameters["model"] for run in runs] == names and len(families(runs, "sigma")) == 3
    assert names[2] in plots.plot(paths[2], kind="series").get_suptitle()


@pytest.mark.parametrize(
    ("changes", "is_doubted"),
    [
        ({"lattice": {"shape": [1000]}}, False),
        ({"lattice": {"shape": [1000], "delay": "1"}}, True),
        ({"interaction__torque": DELAYED, "parameters": {"tau": 1}}, False),
        ({"interaction__torque": f"5*{DELAYED}", "parameters": {"tau": 1}}, True),
    ],
)
def test_the_frequencies_do_not_give_the_whole_turns_of_a_delayed_run(tmp_path, changes, is_doubted):
    _, notes = summarized(tmp_path, model=COLD, integrator__dt=0.01, **changes)
    assert ("delays move the rotors' speed" in notes) == is_doubted


@pytest.mark.parametrize(("tau", "state"), [(100, "stationary"), (3000, "undecided")])
@pytest.mark.parametrize(
    "changes", [{"interaction__torque": DELAYED}, {"lattice": {"shape": [1000], "radius": 10, "delay": "tau*d/10"}}]
)
def test_rest_within_one_delay_is_not_yet_stationary(tmp_path, changes, tau, state):
    row, notes = summarized(tmp_path, model=COLD, parameters={"tau": tau}, **changes)
    assert row["state"] == state and ("too few delays of 3000" in notes) == (state == "undecided")


def test_a_variable_that_acts_only_through_its_past_must_settle(tmp_path):
    own = {"variables": {"gain": {"rate": "r", "shared": True}}, "interaction__torque": "gain(t - 1)*sin(theta)"}
    row, notes = summarized(tmp_path, {"variables/gain": TIME}, model=COLD, **own)
    assert row["state"] == "drifting" and "the system has not settled" in notes


def test_a_stronger_delayed_coupling_may_destroy_synchrony(tmp_path):
    own = {"model__units": "physical", "interaction__torque": f"K*{DELAYED}", "parameters": {"tau": 1}}
    falling = 0.7 * np.concatenate([np.arange(16) < 10, np.arange(16)[::-1] < 5])[:, None] + np.full((32, 4), 0.01)
    sweep = {"parameter": "coupling", "start": 0, "stop": 0.3, "points": 16, "settle": 5, "measure": 5}
    path = write_result(tmp_path / "a.h5", {"sweep/r": falling}, sweep=sweep, **own)
    (row,) = analysis.hysteresis(path).tables["loop"]
    assert (row["loss"], row["onset"]) == pytest.approx((0.19, 0.09), abs=0.011)
