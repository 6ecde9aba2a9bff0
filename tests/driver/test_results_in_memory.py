"""A run without an output leaves nothing on the disk, and any result converts to xarray."""

import pickle
import sys
import tempfile

import numpy as np
import pytest
from support import launch, settings

import mpisync
from mpisync.driver import api
from mpisync.storage import conversion


@pytest.fixture
def empty(tmp_path, monkeypatch):
    """A working directory and a temporary folder, which must both be empty after the test."""
    (folder := tmp_path / "empty").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield folder
    assert not any(folder.iterdir())


def test_a_result_in_memory_reads_like_one_on_the_disk(tmp_path, empty):
    run = settings(run__replicas=2, output={"snapshot_every": 5})
    held, stored = mpisync.run(run), mpisync.run(run, tmp_path / "out.h5")
    assert held.path is held.points[0].path is None and held.complete and held.settings == stored.settings
    assert held.points[0].observables == stored.points[0].observables
    for result in (held, pickle.loads(pickle.dumps(held)), held.points[0].result()):
        for name in ("r", "final/theta", "snapshots/velocity"):
            assert np.array_equal(result.read(name), stored.read(name))
    with pytest.raises(mpisync.InputError, match=r"<memory \w+> has no dataset x"):
        held.read("x")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mpisync.MpisyncWarning")
def test_results_in_memory_can_be_analysed_pooled_and_plotted(tmp_path, empty):
    held = [mpisync.run(settings(seed=seed, run__time=100)) for seed in (1, 2)]
    stored = [mpisync.run(settings(seed=seed, run__time=100), tmp_path / f"{seed}.h5") for seed in (1, 2)]
    for pool in (False, True):
        rows, expected = (mpisync.analysis.summary(each, pool=pool).tables["means"] for each in (held, stored))
        assert [row | {"file": ""} for row in rows] == [row | {"file": ""} for row in expected]
        assert rows[0]["file"] == held[0].name
    mpisync.plots.plot(held[0], tmp_path / "r.png")
    assert (tmp_path / "r.png").stat().st_size > 10_000


def test_a_run_without_an_output_leaves_nothing_however_it_ends(empty, monkeypatch):
    with pytest.raises(mpisync.RunStopped, match=r"^stopped at the wall time\. Nothing was kept"):
        mpisync.run(settings(), walltime=0)
    with pytest.raises(mpisync.InputError, match="needs an output"):
        mpisync.run(settings(), resume=True)
    monkeypatch.setattr(api, "node_memory", lambda: ("small", 10**6))
    with pytest.raises(mpisync.InputError, match=r"keeps the result in memory.*Give the run an output"):
        mpisync.run(settings(run__time=1000, output__snapshot_every=1))


@pytest.mark.ranks
def test_every_rank_gets_the_result(empty):
    run = settings(model__n=5000)
    last = mpisync.run(run).read("final/theta")[0, -1]
    script = f"import mpisync; assert mpisync.run({run}).read('final/theta')[0, -1] == {float(last)!r}"
    done = launch([sys.executable, "-c", script], 2, env={"TMPDIR": str(empty)})
    assert (done.returncode, done.stderr) == (0, "")


def test_the_dataset_holds_the_series_and_the_probes(tmp_path):
    table = {"id": ["b", "a", "c"], "omega": [0.1, 0, -0.1]}
    result = mpisync.run(settings(model__n=None, run__replicas=2, oscillators=table, output__probes=["c", "a"]))
    data = result.to_xarray()
    assert set(data) == {*result.points[0].observables, "finished", "probes.theta", "probes.velocity"}
    assert data.r.dims == ("time", "replica") and data.r.attrs["long_name"] == "order parameter"
    assert np.array_equal(data.r, result.r) and np.array_equal(data.time, result.time)
    assert np.array_equal(data["probes.theta"].sel(probe="a"), result.read("probes/theta")[:, :, 1])
    data.to_netcdf(tmp_path / "series.nc", engine="h5netcdf")


@pytest.mark.filterwarnings("ignore::mpisync.MpisyncWarning")
def test_scanned_keys_are_dimensions_and_what_a_point_lacks_is_nan():
    scan = {"inertia": [5, 0], "dt": [0.1, 0.15]}
    result = mpisync.run(settings(model__n=20, run__time=0.9, output__every=0.1, scan=scan))
    data = result.to_xarray()
    assert data.r.dims == ("inertia", "dt", "time", "replica") and data.inertia.values.tolist() == [5, 0]
    assert np.allclose(data.time, sorted({*range(0, 91, 10), *range(0, 91, 15)}) * np.array(0.01))
    for point in result.points:
        own = data.r.sel(point.parameters).dropna("time")
        assert np.array_equal(own, point.r) and np.allclose(own.time, point.time)
    assert data.momentum.sel(inertia=0).isnull().all() and data.momentum.sel(inertia=5, time=0).notnull().all()


def test_shapes_and_text_are_coordinates():
    scan = {"lattice.shape": [[4, 4], [6, 5]], "initial.state": ["synchronized", "incoherent"]}
    result = mpisync.run(settings(model__n=None, run__time=1, lattice={"shape": [4, 4]}, scan=scan))
    chosen = result.to_xarray().r.sel({"lattice.shape": "6x5", "initial.state": "synchronized"})
    assert np.array_equal(chosen, result.points[2].r)


def test_a_sweep_has_its_stages():
    result = mpisync.run(settings(run={}, sweep={"start": 0, "stop": 0.1, "points": 2, "settle": 1, "measure": 1}))
    data = result.to_xarray()
    assert data["sweep.r"].dims == ("stage", "replica") and np.array_equal(data["sweep.r"], result.read("sweep/r"))
    assert np.array_equal(data["sweep.value"], result.read("sweep/value"))


def test_to_xarray_says_what_it_lacks(monkeypatch):
    result = mpisync.run(settings())
    monkeypatch.setattr(conversion, "node_memory", lambda: ("small", 10))
    with pytest.raises(mpisync.InputError, match="use `read`"):
        result.to_xarray()
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        result.to_xarray()
