"""What lattices and networks record, against NumPy on their snapshots."""

import math
from contextlib import suppress

import lattice_observables as numpy_way
import numpy as np
import pytest
from lattice_observables import lattice_run, random_lattice
from pairwise import lattice_matrix
from support import assert_same_bits, settings

import mpisync
from mpisync.driver import resize
from mpisync.storage.slabs import boxes

PLANE = {"shape": [9, 14]}


def check_against_numpy(result, matrix, tolerance=1e-12):
    given, theta = result.settings, result.read("snapshots/theta")
    shape, periodic, coupling = given.lattice.shape, given.lattice.periodic, given.model.coupling
    planes = theta.reshape(-1, *(side for side in shape if side > 1))
    formulas = {
        "energy": lambda phases: coupling * numpy_way.coupling_energy(matrix, phases.ravel()),
        "vortices": lambda phases: numpy_way.vortices(phases, periodic),
        "winding": lambda phases: numpy_way.winding(phases, periodic),
        "helicity_cos": lambda phases: coupling * numpy_way.helicity_sums(matrix, phases, periodic)[0],
        "helicity_sin": lambda phases: coupling * numpy_way.helicity_sums(matrix, phases, periodic)[1],
    }
    for name, formula in formulas.items():
        if name.partition("_")[0] in given.output.observables or (name == "energy" and matrix is not None):
            expected = np.reshape([formula(each) for each in planes], theta.shape[:2])
            if name == "energy" and given.model.inertia:
                expected += given.model.inertia * (result.read("snapshots/velocity") ** 2).mean(axis=-1) / 2
            is_exact = name == "vortices" or (name == "winding" and periodic)
            np.testing.assert_allclose(result.read(name), expected, 0, 0 if is_exact else tolerance, err_msg=name)
    if "structure_factor" in given.output.observables:
        expected = numpy_way.structure_factor(theta[result.time >= given.run.time / 2], shape)
        np.testing.assert_allclose(result.read("structure_factor"), expected, 100 * tolerance, 100 * tolerance)


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 36))])
def test_random_lattices_match_numpy(seed):
    table, matrix = random_lattice(seed)
    check_against_numpy(mpisync.run(table), matrix)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"integrator__precision": "single"},
        {"frequencies": {"mean": 3.0}},
        {"lattice__variables": {"k": {"rate": "-k + cos(theta_j - theta)"}}},
        {"lyapunov": {"count": 2}},
    ],
    ids=["single precision", "rotating frame", "variables on the edges", "tangent vectors"],
)
def test_other_ways_of_stepping_match_numpy(changes):
    lattice = PLANE | {"weight": "1/d - 0.6", "radius": 2.3, "periodic": False}
    result = mpisync.run(lattice_run(lattice, numpy_way.possible(PLANE["shape"]), **changes))
    tolerance = 1e-6 if "integrator__precision" in changes else 1e-12
    check_against_numpy(result, lattice_matrix(PLANE["shape"], lambda d: 1 / d - 0.6, 2.3, False), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"lattice__delay": 0.3},
        {"interaction": {"phase": "atan2(b, a)"}, "model": {}}
        | {"variables": {"a": {"rate": "-b*index", "initial": "normal"}, "b": {"rate": "a", "initial": "normal"}}},
    ],
    ids=["delays", "amplitudes"],
)
def test_vortices_and_waves_need_no_energy(changes):
    result = mpisync.run(lattice_run(PLANE, ["vortices", "structure_factor"], **changes))
    check_against_numpy(result, None)
    assert "energy" not in result.points[0].observables


@pytest.mark.slow
@pytest.mark.parametrize("n", [17_000, 2 * 8209, 16_411], ids=["folded", "folded once", "prime"])
def test_a_long_ring_has_its_waves_in_order(n):
    check_against_numpy(mpisync.run(lattice_run({"shape": [n]}, ["structure_factor", "winding"])), None)


def test_a_twisted_ring_has_its_winding_and_one_wave():
    start = {"theta": (-3 * math.tau * np.arange(40) / 40).tolist()}
    table = lattice_run({"shape": [40]}, numpy_way.possible([40]), initial=start, model__temperature=0, model__sigma=0)
    result = mpisync.run(table)
    assert (result.read("winding") == -3).all()
    np.testing.assert_allclose(result.read("structure_factor"), [40 * np.eye(40)[-3]] * 2, atol=1e-12)
    np.testing.assert_allclose(result.read("helicity_sin"), 1.7 / 2 * math.sin(-3 * math.tau / 40))


@pytest.mark.parametrize(
    ("unit", "trip"),
    [
        (1, None),
        (1e25, None),
        (1e-40, None),
        pytest.param(1, "abs(sin(theta_j - theta)) - 0.9", marks=pytest.mark.slow),
    ],
)
def test_a_network_has_the_energy_of_its_present_lines(unit, trip):
    random = np.random.default_rng(1)
    matrix = np.triu(random.normal(size=(30, 30)) * (random.random((30, 30)) < 0.3))
    matrix[0, 1] = 1
    matrix += matrix.T
    table = lattice_run(None, [], model__coupling=1.7 / unit, model__inertia=0, integrator__dt=0.01)
    table["network"] = {"graph": matrix * unit} | ({"trip": trip} if trip else {})
    result = mpisync.run(table | {"events": [{"time": 0.6, "line": [0, 1], "weight": -2 * unit}]})
    for frame, time in enumerate(result.time):
        for replica, theta in enumerate(result.read("snapshots/theta")[frame]):
            present = matrix.copy()
            present[[0, 1], [1, 0]] = -2 if time > 0.6 else 1
            if trip:
                is_out = result.read("trips/time")[replica] <= time + 1e-9
                present[result.read("network/target")[is_out], result.read("network/source")[is_out]] = 0
                assert is_out.any() == (time > 0)
            expected = 1.7 * numpy_way.coupling_energy(present, theta)
            assert result.read("energy")[frame, replica] == pytest.approx(expected, abs=1e-12)


def test_the_mean_field_has_an_energy_without_inertia():
    result = mpisync.run(settings(model__inertia=0, model__n=50))
    expected = numpy_way.coupling_energy(np.full((50, 50), 1 / 50), result.read("final/theta")[0])
    assert result.read("energy")[-1, 0] == pytest.approx(expected, abs=1e-13)


def test_asking_changes_no_trajectory():
    plain, asking = (mpisync.run(lattice_run(PLANE, names)) for names in ([], numpy_way.possible(PLANE["shape"])))
    for name in ("final/theta", "final/velocity", "energy", "local_r"):
        np.testing.assert_array_equal(plain.read(name), asking.read(name))


@pytest.mark.parametrize("settle", [0, 0.3])
def test_each_stage_of_a_sweep_has_its_own_means(settle):
    sweep = {"parameter": "coupling", "start": 0.5, "stop": 2, "points": 2, "settle": settle, "measure": 0.7}
    changes = {"sweep": sweep, "run": {"replicas": 2}, "output__every": 0.1, "output__snapshot_every": 0.1}
    table = lattice_run(PLANE, ["structure_factor", "mean_frequency"], model__sigma=3, model__inertia=0.1, **changes)
    del table["model"]["coupling"]
    result = mpisync.run(table)
    theta = result.read("snapshots/theta")
    unwrapped = np.unwrap(theta, axis=0)
    assert np.abs(unwrapped - theta).max() > math.pi > 2 * np.abs(np.diff(unwrapped, axis=0)).max()
    for stage, times in enumerate(
        zip(result.read("sweep/measure_start"), result.read("sweep/measure_end"), strict=True)
    ):
        first, last = np.searchsorted(result.time, times)
        expected = numpy_way.structure_factor(theta[first:last], PLANE["shape"])
        np.testing.assert_allclose(result.read("sweep/structure_factor")[stage], expected, atol=1e-11)
        expected = (unwrapped[last] - unwrapped[first]) / 0.7
        np.testing.assert_allclose(result.read("sweep/mean_frequency")[stage], expected, atol=1e-11)


def test_a_replica_that_stops_averages_the_records_that_it_has():
    changes = {"run": {"time": 10, "replicas": 12, "stop_above": 0.8}, "model__temperature": 0.05}
    result = mpisync.run(lattice_run({"shape": [3, 4]}, ["structure_factor"], output__probes="all", **changes))
    stops, theta = np.nan_to_num(result.read("passage_time"), nan=np.inf), result.read("probes/theta")
    assert set(np.digitize(stops, [5, 11])) == {0, 1, 2}
    for replica, found in enumerate(result.read("structure_factor")):
        frames = (result.time >= 5) & (result.time < stops[replica])
        expected = numpy_way.structure_factor(theta[frames, replica, np.newaxis], [3, 4])[0] if frames.any() else np.nan
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_run_with_a_structure_factor_can_be_stopped_doubled_and_widened(tmp_path):
    def table(time, replicas=2):
        return lattice_run(PLANE, numpy_way.possible(PLANE["shape"]), run={"time": time, "replicas": replicas})

    path = tmp_path / "grown.h5"
    for _ in range(40):
        with suppress(mpisync.RunStopped):
            mpisync.run(table(0.6), path, resume=True, walltime=0)
    assert_same_bits(path, mpisync.run(table(0.6), tmp_path / "short.h5").path)
    with pytest.raises(mpisync.InputError, match=r"t = 0\.6, so run.time must be at least twice that"):
        mpisync.run(table(1), path, resume=True)
    mpisync.run(table(1.2), path, resume=True)
    mpisync.run(table(1.2, 3), path, resume=True)
    assert_same_bits(path, mpisync.run(table(1.2, 3), tmp_path / "long.h5").path)


def test_a_lengthening_that_fails_leaves_the_structure_factor_as_it_was(tmp_path, monkeypatch):
    """The failure leaves a checkpoint of the first point at its very end, which the old length then goes on from."""

    def table(time):
        return lattice_run(PLANE, ["structure_factor"], run={"time": time}, scan={"friction": [1, 2]})

    def fail(*_):
        raise mpisync.RunError("the disk is full")

    path = tmp_path / "out.h5"
    while not (path.exists() and mpisync.open_result(path).points[0].read("finished").all()):
        with pytest.raises(mpisync.RunStopped):
            mpisync.run(table(0.6), path, resume=True, walltime=0)
    monkeypatch.setattr(resize, "_copy_history", fail)
    with pytest.raises(mpisync.RunError, match="the disk is full"):
        mpisync.run(table(1.2), path, resume=True)
    mpisync.run(table(0.6), path, resume=True)
    assert_same_bits(path, mpisync.run(table(0.6), tmp_path / "unbroken.h5").path)


def test_a_run_of_no_steps_has_the_structure_factor_of_its_start():
    check_against_numpy(mpisync.run(lattice_run(PLANE, ["structure_factor"], run={"time": 0})), None)


@pytest.mark.parametrize(
    ("lattice", "names", "changes", "message"),
    [
        ({"shape": [8]}, ["vortices"], {}, r"needs a plane, but lattice.shape is \[8\]"),
        (PLANE, ["winding"], {}, "needs a ring or a chain"),
        (PLANE, ["vortices", "vortices"], {}, "only once"),
        (PLANE, ["vortex"], {}, "vortices"),
        ({"shape": [200], "weight": "1/d"}, ["helicity"], {}, "smaller lattice.radius"),
        (PLANE, ["helicity"], {"interaction": {"torque": "r*sin(psi - theta - 1)"}}, "needs the default torque"),
        (PLANE, ["mean_frequency"], {}, "set output.mean_frequency_from"),
        (None, ["structure_factor"], {"model__n": 9}, r"needs a \[lattice\]"),
    ],
)
def test_what_cannot_be_measured_is_refused(tmp_path, lattice, names, changes, message):
    table = lattice_run(lattice, names, **changes)
    with pytest.raises(mpisync.InputError, match=message):
        mpisync.run(table, tmp_path / "out.h5")
    assert not (tmp_path / "out.h5").exists()


def test_boxes_cover_any_range_in_order():
    random = np.random.default_rng(0)
    for _ in range(300):
        shape = tuple(random.integers(1, 6, random.integers(1, 4)).tolist())
        numbers = np.arange(math.prod(shape)).reshape(shape)
        places = range(*sorted(random.integers(numbers.size + 1, size=2).tolist()))
        found = [numbers[box].ravel().tolist() for box in boxes(places, shape)]
        assert [number for box in found for number in box] == list(places) and len(found) < 2 * len(shape)
