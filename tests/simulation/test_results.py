"""A result's series and other datasets agree with the states that it stores."""

import numpy as np
import pytest
import xarray
from support import assert_same_bits, settings, simulate

import mpisync
from mpisync.driver import worker
from mpisync.driver.files import read_input_files
from mpisync.simulation import system, trajectory
from mpisync.storage import slabs

PHYSICAL = {
    "n": 1000,
    "units": "physical",
    "inertia": 3,
    "friction": 0.5,
    "coupling": 2,
    "temperature": 0.4,
    "sigma": 0.6,
}


@pytest.mark.parametrize("scheme", ["symplectic4", "paper", "baoab"])
def test_the_observables_are_those_of_the_snapshots(tmp_path, scheme):
    integrator = {"scheme": scheme, "dt": 0.1}
    result = simulate(tmp_path, model=PHYSICAL, run__replicas=3, integrator=integrator, output__snapshot_every=1)
    theta, v, omega = result.read("snapshots/theta"), result.read("snapshots/velocity"), result.read("final/omega")
    field = np.exp(1j * theta).mean(axis=2)
    expected = {
        "r": abs(field),
        "psi": np.angle(field),
        "energy": (3 * v**2 / 2).mean(axis=2) + 2 * (1 - abs(field) ** 2) / 2,
        "momentum": (3 * v).mean(axis=2),
        "kinetic_temperature": (3 * v**2).mean(axis=2),
        "entropy_production": (0.5 * 0.6 * omega * v).mean(axis=2) / 0.4,
    }
    assert result.points[0].observables == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(result.read(name), values, atol=1e-12)
    assert np.array_equal(theta[-1], result.read("final/theta")) and np.abs(theta).max() <= np.pi
    assert np.array_equal(v[-1], result.read("final/velocity"))


@pytest.mark.parametrize(
    ("model", "names"),
    [
        ({"inertia": 0}, ["r", "psi", "energy", "entropy_production"]),
        ({"inertia": 0, "temperature": 0}, ["r", "psi", "energy"]),
        ({"friction": 0}, ["r", "psi", "energy", "momentum", "kinetic_temperature"]),
    ],
)
def test_only_what_is_defined_is_recorded(tmp_path, model, names):
    point = simulate(tmp_path, model=PHYSICAL | model).points[0]
    assert point.observables == names
    assert ("final/velocity" in point) == ("momentum" in names)


def test_xarray_opens_a_result(tmp_path):
    result = simulate(tmp_path, run__replicas=2, output__snapshot_every=5)
    with xarray.open_datatree(result.path, engine="h5netcdf") as tree:
        assert tree["r"].dims == ("time", "replica")
        assert tree["r"].sel(time=4.0).values.tolist() == result.r[4].tolist()
        assert tree["snapshots/theta"].dims == ("snapshot_time", "replica", "oscillator")
        assert tree.attrs["seed"] == 1


def test_the_file_says_how_it_was_made_and_nothing_is_left_beside_it(tmp_path):
    result = simulate(tmp_path)
    assert result.complete and result.attributes["version"] == mpisync.__version__
    assert {"format_version", "created", "command", "ranks", "mpi", "libraries"} <= result.attributes.keys()
    assert (result.settings.integrator.dt, result.settings.frequencies.distribution) == (0.25, "gaussian")
    assert [path.name for path in tmp_path.iterdir()] == ["out.h5"]


def test_small_pieces_give_the_same_file(tmp_path, monkeypatch):
    common = {"model__n": 1500, "run__replicas": 2, "run__time": 100, "output": {"every": 0.25, "snapshot_every": 50}}
    simulate(tmp_path, "whole.h5", **common)
    for module in (system, trajectory, slabs, worker):
        monkeypatch.setattr(module, "PIECE", 300)
    simulate(tmp_path, "pieces.h5", **common)
    assert_same_bits(tmp_path / "whole.h5", tmp_path / "pieces.h5")


def test_an_existing_result_is_kept(tmp_path):
    before = simulate(tmp_path).path.read_bytes()
    with pytest.raises(mpisync.InputError, match="--overwrite"):
        mpisync.run(settings(seed=2), tmp_path / "out.h5")
    with pytest.raises(mpisync.InputError, match=r"model\.sigma"):
        mpisync.run(settings(model__sigma=-1), tmp_path / "out.h5", overwrite=True)
    assert (tmp_path / "out.h5").read_bytes() == before
    assert simulate(tmp_path, seed=2).attributes["seed"] == 2


def test_frequencies_and_states_come_from_files_in_their_order(tmp_path):
    omega, theta, v = np.random.default_rng(1).normal(size=(3, 300))
    np.savetxt(tmp_path / "omega.txt", omega)
    np.savetxt(
        tmp_path / "start.csv", np.c_[v, theta + 20 * np.pi], delimiter=",", header="velocity,theta", comments=""
    )
    files = {"frequencies__file": tmp_path / "omega.txt", "initial__file": tmp_path / "start.csv"}
    result = simulate(tmp_path, model__n=None, run={"time": 0, "replicas": 2}, **files)
    assert np.array_equal(result.read("final/omega"), [omega, omega])
    assert np.array_equal(result.read("final/velocity"), [v, v])
    np.testing.assert_allclose(np.exp(1j * result.read("final/theta")[1]), np.exp(1j * theta), atol=1e-13)
    with pytest.raises(mpisync.InputError, match=r"model\.n is 700.*300"):
        simulate(tmp_path, **files)


def test_an_earlier_result_starts_a_run_and_a_change_of_frequencies_is_pointed_out(tmp_path):
    earlier = simulate(tmp_path, "earlier.h5", run__replicas=3)
    with pytest.warns(mpisync.MpisyncWarning, match="frequencies differ"):
        result = simulate(tmp_path, seed=2, run__replicas=2, initial__file=earlier.path)
    np.testing.assert_allclose(result.read("energy")[0], earlier.read("energy")[-1, :2], rtol=1e-13)
    with pytest.raises(mpisync.InputError, match="has only 3"):
        simulate(tmp_path, run__replicas=4, initial__file=earlier.path)
    with pytest.raises(mpisync.InputError, match="would be lost"):
        simulate(tmp_path, "earlier.h5", initial__file=earlier.path)
    with pytest.raises(mpisync.InputError, match="no velocity"):
        simulate(tmp_path, initial__file=simulate(tmp_path, "overdamped.h5", model__inertia=0).path)


def test_a_run_that_starts_from_a_result_has_fresh_noise_under_the_same_seed(tmp_path):
    """If the noise were repeated, the second run would converge to the first, and their correlation would be 1."""
    common = {"model__n": 500, "model__inertia": 1, "run__time": 1000}
    first = simulate(tmp_path, "first.h5", **common)
    second = simulate(tmp_path, initial__file=first.path, **common)
    assert abs(np.corrcoef(first.r[200:, 0], second.r[200:, 0])[0, 1]) < 0.3


def test_a_result_never_reads_the_run_that_overwrote_it(tmp_path):
    older, newer = simulate(tmp_path), simulate(tmp_path, model__sigma=0.2)
    assert newer.r.shape == (11, 1)
    with pytest.raises(mpisync.InputError, match="another run"):
        older.read("r")


def test_an_initial_result_that_changes_during_the_run_is_noticed(tmp_path):
    earlier = simulate(tmp_path, "earlier.h5")
    _, files = read_input_files(mpisync.load_settings(settings(initial__file=earlier.path)))
    assert np.array_equal(files.tables["theta"].read(range(1), range(700)), earlier.read("final/theta"))
    with pytest.raises(mpisync.RunStopped):
        mpisync.run(settings(run__time=20), earlier.path, resume=True, walltime=0)
    with pytest.raises(mpisync.RunError, match="changed during the run"):
        files.tables["theta"].read(range(1), range(700))


def test_an_initial_result_in_other_units_is_pointed_out(tmp_path):
    earlier = simulate(tmp_path, "earlier.h5", model__units="physical")
    with pytest.warns(mpisync.MpisyncWarning, match="unconverted"):
        simulate(tmp_path, initial__file=earlier.path)


def test_fast_rotors_from_a_file_shorten_the_default_step(tmp_path):
    np.save(tmp_path / "start.npy", np.random.default_rng(1).normal(size=(200, 2)) * [1, 30])
    model = {"n": 200, "units": "physical", "inertia": 1, "friction": 0, "temperature": 0}
    assert np.ptp(simulate(tmp_path, model=model, initial__file=tmp_path / "start.npy").read("energy")) < 1e-6


def test_a_result_can_be_made_of_some_points(tmp_path):
    scan = simulate(tmp_path, scan={"sigma": [0.1, 0.2]})
    part = mpisync.Result(path=scan.path, complete=True, settings=scan.settings, attributes={}, points=scan.points[1:])
    assert part.path == scan.path and np.array_equal(part.r, scan.points[1].r)
