"""These tests compare the summary of real lattices with exact results. All use units in which a bond has J = 1."""

import math
from contextlib import suppress
from dataclasses import replace

import h5py
import numpy as np
import pytest
from analysis.synthetic import correlated, coverage, write_result, write_sweep
from scipy import special

import mpisync
from mpisync import analysis
from mpisync.analysis.equilibrium import helicity_modulus, specific_heat
from mpisync.analysis.runs import collect
from mpisync.analysis.series import Window
from mpisync.analysis.structure import read_structure

pytestmark = pytest.mark.filterwarnings("ignore::mpisync.MpisyncWarning")


def simulated(shape, observables, periodic=True, every=1, **changes):
    model = {"units": "physical", "coupling": 2 * len(shape), "friction": 1, "inertia": 1, "sigma": 0}
    settings = {"seed": 1, "model": model, "lattice": {"shape": shape, "periodic": periodic}}
    settings |= {"initial": {"state": "synchronized"}, "output": {"every": every, "observables": observables}}
    overrides = {"run.replicas": 8} | {key.replace("__", "."): value for key, value in changes.items()}
    return mpisync.run(settings, overrides=overrides)


def near(row, name, truth, share):
    """Return whether a value is within 3.5 errors of the truth, and its error below this share of the truth."""
    return abs(row[name] - truth) < 3.5 * row[f"{name}_error"] < 3.5 * share * abs(truth)


def noted(report, words):
    return any(words in note for note in report.notes)


def test_a_strip_has_no_exponent_and_an_event_spoils_the_structure_factor():
    changes = {"model__temperature": 0.1, "run__time": 40, "events": [{"time": 25, "set": {"temperature": 0.12}}]}
    report = analysis.summary(simulated([20, 3], ["helicity", "structure_factor"], every=0.1, **changes))
    assert report.tables["means"][0]["helicity_eta"] is None and noted(report, "is a strip")
    assert not report.tables.get("correlations") and noted(report, "before and after the event at 25")


def test_an_event_at_the_first_averaged_record_spoils_the_structure_factor():
    changes = {"model__temperature": 0.1, "run__time": 40, "events": [{"time": 20, "set": {"temperature": 1}}]}
    report = analysis.summary(simulated([20, 3], ["helicity", "structure_factor"], every=0.1, **changes))
    assert not report.tables.get("correlations") and noted(report, "before and after the event at 20")


def open_chain(n, temperature, inertia):
    """Return ⟨cos Δθ⟩ of a bond, the energy and the specific heat. The n − 1 bonds are independent."""
    bond, bonds, kinetic = special.i1(1 / temperature) / special.i0(1 / temperature), 1 - 1 / n, (inertia > 0) / 2
    variance = 1 - bond * temperature - bond**2
    return bond, bonds * (1 - bond) + kinetic * temperature, bonds * variance / temperature**2 + kinetic


@pytest.mark.parametrize("inertia", [1, pytest.param(0, marks=pytest.mark.slow)])
def test_an_open_chain(inertia):
    asked = ["winding", "helicity", "structure_factor"]
    changes = {"model__temperature": 0.7, "model__inertia": inertia, "run__time": 1200, "integrator__dt": 0.05}
    report = analysis.summary(simulated([100], asked, periodic=False, **changes))
    (row,), (structure,), (bond, energy, heat) = (
        *map(report.tables.get, ("means", "structure")),
        open_chain(100, 0.7, inertia),
    )
    assert near(row, "energy", energy, 0.005) and near(row, "specific_heat", heat, 0.04)
    assert all(near(each, "correlation", bond ** each["distance"], 0.05) for each in report.tables["correlations"][:4])
    assert near(structure, "correlation_length", math.sqrt(bond) / (1 - bond), 0.1)
    steps = np.linspace(-math.pi, math.pi, 1001)
    square = np.average(steps**2, weights=np.exp(np.cos(steps) / 0.7))
    assert near(row, "winding_square", 99 * square / math.tau**2, 0.1)
    assert row["helicity_modulus"] is None and noted(report, "no helicity_modulus: an open lattice")


@pytest.mark.slow
def test_rotors_that_turn_together_are_in_equilibrium():
    """Their kinetic energy fluctuates far more than at rest, by m Ω²/T = 13 in units of the specific heat."""
    changes = {"model__temperature": 0.7, "model__sigma": 1, "frequencies__formula": "3", "run__time": 1200}
    (row,) = analysis.summary(simulated([30], ["winding"], periodic=False, **changes)).tables["means"]
    assert near(row, "specific_heat", open_chain(30, 0.7, 1)[2], 0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"model__sigma": 0.1}, "frequencies differ"),
        ({"model__temperature": 0}, "one bath"),
        ({"populations": {"a": {"n": 32}, "b": {"n": 32, "temperature": 0.2}}}, "one bath"),
        ({"events": [{"time": 150, "set": {"temperature": 0.2}}]}, "an event"),
    ],
)
def test_responses_are_withheld_out_of_equilibrium(changes, reason):
    result = simulated([8, 8], ["helicity"], **{"model__temperature": 0.1, "run__time": 200} | changes)
    report = analysis.summary(result, discard=100)
    (row,) = report.tables["means"]
    assert (
        row["energy"] is not None
        and (row["specific_heat"], row["helicity_modulus"], row["helicity_eta"]) == (None,) * 3
    )
    assert any("not in thermal equilibrium" in note and reason in note for note in report.notes)


@pytest.mark.slow
def test_a_wound_ring_has_its_winding_number_and_no_modulus():
    changes = {"initial": {"theta": (np.arange(32) * math.tau / 16).tolist()}, "model__temperature": 0.02}
    report = analysis.summary(simulated([32], ["winding", "helicity"], run__time=200, **changes))
    (row,) = report.tables["means"]
    assert (row["winding"], row["winding_square"], row["helicity_modulus"]) == (
        pytest.approx(2),
        pytest.approx(4),
        None,
    )
    assert noted(report, "stay wound")


@pytest.mark.slow
def test_each_stage_of_a_sweep_has_the_spin_waves_of_its_own_temperature():
    sweep = {"parameter": "temperature", "start": 0.02, "stop": 0.06, "points": 2, "settle": 50, "measure": 300}
    result = simulated([16, 16], ["vortices", "helicity", "structure_factor", "mean_frequency"], sweep=sweep)
    tables = analysis.summary(result).tables
    stages = [(row["stage"], row["direction"], row["temperature"]) for row in tables["means"]]
    assert stages == [(0, 1, 0.02), (1, 1, 0.06), (2, -1, 0.06), (3, -1, 0.02)]
    for row, structure, speeds in zip(tables["means"], tables["structure"], tables["frequencies"], strict=True):
        temperature = row["temperature"]
        # The next order in T, and the missing wave k = 0, each change these by up to 2%.
        assert 1 - row["helicity_modulus"] == pytest.approx(temperature / 4, rel=0.04)
        assert near(row, "specific_heat", 1 + temperature / 8, 0.05) and row["vortices"] == 0
        assert near(structure, "eta", row["helicity_eta"], 0.05)
        stored = result.read("sweep/mean_frequency", row["stage"])
        assert (speeds["mean"], speeds["spread"]) == pytest.approx((stored.mean(), stored.std(axis=1).mean()))
    branches = analysis.hysteresis(result, theory=False).tables["branches"]
    assert [row["r"] for row in branches] == pytest.approx([row["r"] for row in tables["means"]])


@pytest.mark.parametrize("stages", [None, 5])
def test_short_stages_get_their_means_and_one_note(tmp_path, stages):
    path = write_sweep(tmp_path / "a.h5", replicas=8, stages=stages)
    report, r = analysis.summary(path), mpisync.open_result(path).read("sweep/r")[:stages]
    assert [row["r"] for row in report.tables["means"]] == pytest.approx(r.mean(axis=1))
    (note,) = (note for note in report.notes if "records" in note)
    assert f"in stages 0, 1, 2, and {len(r) - 3} more: 32 records are needed" in note


def mean_field(path, seed=1, **changes):
    rng = np.random.default_rng(seed)
    datasets = {name: 0.02 + 0.001 * correlated(rng, 2000, 8, 1) for name in ("r", "energy", "entropy_production")}
    return write_result(path, datasets, seed=seed, **{"model__inertia": 0, "model__temperature": 1} | changes)


def test_the_energy_without_inertia_has_no_kinetic_part(tmp_path):
    report = analysis.summary(mean_field(tmp_path / "a.h5", frequencies={"distribution": "lorentzian"}))
    (row,) = report.tables["means"]
    assert row["energy_theory"] == 0.5 and row["energy_error"] > 0
    assert "specific_heat" not in row and not noted(report, "specific_heat")


def test_a_small_energy_is_at_rest_when_r_is(tmp_path):
    r = 0.999 - 1e-3 * np.exp(-np.arange(100) / 10)[:, np.newaxis]
    path = write_result(tmp_path / "a.h5", {"r": r, "energy": (1 - r**2) / 2}, model__inertia=0, model__temperature=0)
    report = analysis.summary(path, theory=False)
    assert report.tables["means"][0]["energy_error"] < 1e-5 and not noted(report, "energy")


def test_a_result_without_the_energy_can_be_pooled_with_one_that_has_it(tmp_path):
    paths = [mean_field(tmp_path / f"{seed}.h5", seed) for seed in (1, 2)]
    with h5py.File(paths[1], "r+") as file:
        del file["energy"]
    (row,) = analysis.summary(paths, pool=True, theory=False).tables["means"]
    assert (row["replicas"], row["energy"]) == (16, None)


def test_the_total_energy_of_a_lattice_does_not_excuse_a_window_of_few_friction_times(tmp_path):
    rng = np.random.default_rng(1)
    datasets = {name: 0.8 + 0.01 * correlated(rng, 4000, 1, 1) for name in ("r", "energy")}
    for geometry, is_known in (({}, True), ({"lattice": {"shape": [1000]}}, False)):
        (run,) = collect(write_result(tmp_path / "a.h5", datasets, model__inertia=40_000, **geometry))
        assert Window(run, range(2000, 4000), np.arange(1)).noise("r").known == is_known


@pytest.mark.long
def test_eta_of_the_plane_from_the_modulus_and_from_the_correlations():
    changes = {"scan__temperature": [0.5, 0.8, 1.3], "model__friction": 0.1, "run__time": 1200}
    tables = analysis.summary(
        simulated([64, 64], ["vortices", "helicity", "structure_factor"], every=2, **changes)
    ).tables
    from_modulus, from_correlations = (
        [row["helicity_eta"] for row in tables["means"]],
        [row["eta"] for row in tables["structure"]],
    )
    print(from_modulus, from_correlations)
    for *cold, hot in (from_modulus, from_correlations):
        assert cold == pytest.approx([0.094, 0.176], rel=0.05) and hot is None


@pytest.mark.long
@pytest.mark.parametrize("inertia", [1, 0])
def test_the_errors_of_a_chain_hold(inertia):
    changes = {"model__temperature": 0.7, "model__inertia": inertia, "run__time": 600, "run__replicas": 1200}
    (run,) = collect(simulated([64], ["structure_factor"], **changes))
    window, (sums, _) = Window(run, *run.stationary_window(None, 0.5)), read_structure(run)
    bond, _, heat = open_chain(math.inf, 0.7, inertia)  # A ring of 30 correlation lengths is as good as infinite.
    lengths = [sums.correlation_length(group, 1.0) for group in window.replicas.reshape(-1, 4)]
    check_errors(f"m = {inertia}, correlation_length, 4 replicas", lengths, math.sqrt(bond) / (1 - bond))
    for size in (1, 8):
        groups = [replace(window, replicas=group) for group in window.replicas.reshape(-1, size)[:300]]
        check_errors(f"m = {inertia}, specific_heat, {size} replicas", attempted(specific_heat, groups), heat)


@pytest.mark.long
def test_the_errors_of_the_modulus_hold():
    changes = {"model__temperature": 0.8, "run__time": 1000, "run__replicas": 1200}
    (run,) = collect(simulated([8, 8], ["helicity"], **changes))
    window = Window(run, *run.stationary_window(None, 0.5))
    for size in (1, 8):
        groups = [replace(window, replicas=group) for group in window.replicas.reshape(-1, size)[:300]]
        check_errors(
            f"helicity_modulus, {size} replicas", attempted(helicity_modulus, groups), helicity_modulus(window).value
        )


def attempted(response, windows):
    for window in windows:
        with suppress(mpisync.InputError):
            yield response(window)


def check_errors(title, estimates, truth):
    """The aims are 60 to 80% and 2%. With 150 estimates, chance adds up to 10% to the first and 3% to the second."""
    given = [estimate for estimate in estimates if estimate.error > 0]
    held, missed = coverage(given, truth), 1 - coverage(given, truth, 3)
    print(f"{title}: {held:.0%}, {missed:.1%} of {len(given)}")
    assert len(given) >= 100 and 0.55 < held < 0.88 and missed < 0.05
