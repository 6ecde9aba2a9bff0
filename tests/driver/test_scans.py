"""The points of a large scan are copies of one, and must read as if each had been laid out by itself."""

import h5py
import numpy as np
import pytest
import xarray
from support import settings

import mpisync
from mpisync.storage import scans

SCAN = {"inertia": [0, 5], "sigma": np.linspace(0, 0.2, 21).tolist()}
RUNS = {
    "plain": settings(
        model__n=20, scan=SCAN, run={"time": 3, "replicas": 2}, output={"snapshot_every": 1, "probes": [3]}
    ),
    "chunked": settings(model__n=2, scan={"sigma": SCAN["sigma"]}, run={"time": 1, "replicas": 70, "stop_above": 0.9}),
    "sweep": settings(
        model__n=20,
        scan={"temperature": np.linspace(0.2, 0.3, 21).tolist()},
        run={},
        sweep={"start": 0, "stop": 0.1, "points": 2, "settle": 1, "measure": 1},
    ),
}


def described(item):
    if isinstance(item, h5py.Group):
        return item.attrs.get("run_file"), {name: described(inner) for name, inner in item.items()}
    scales = [[(name, scale[()].tobytes()) for name, scale in axis.items()] for axis in item.dims if not item.is_scale]
    return item.dtype, item.shape, item.chunks, item[()].tobytes(), item.attrs.get("long_name"), scales


@pytest.mark.parametrize("name", RUNS)
def test_copied_points_hold_what_separate_ones_do(tmp_path, monkeypatch, name):
    copied = mpisync.run(RUNS[name], tmp_path / "copied.h5").path
    monkeypatch.setattr(scans, "FEWEST_COPIES", 10**9)
    separate = mpisync.run(RUNS[name], tmp_path / "separate.h5").path
    with h5py.File(copied) as one, h5py.File(separate) as other:
        assert one["points/20/time"] == one["points/0/time"] and other["points/20/time"] != other["points/0/time"]
        assert described(one) == described(other)
    trees = [xarray.open_datatree(path, engine="h5netcdf", group="points/20") for path in (copied, separate)]
    with trees[0], trees[1]:
        assert trees[0]["r"].dims == ("time", "replica") and trees[0].identical(trees[1])
