"""Files written by released versions open whole, and resume to the bits that their release gave."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support import contents

import mpisync
from mpisync.analysis.runs import collect
from mpisync.storage.layout import FORMAT_VERSION

HERE = Path(__file__).parent
SAMPLES = pytest.mark.parametrize(
    "sample", sorted(path.parent for path in HERE.glob("*/*/run.toml")), ids=lambda path: str(path.relative_to(HERE))
)


def test_every_format_version_has_samples():
    assert {int(path.parent.parent.name) for path in HERE.glob("*/*/finished.h5")} == set(range(1, FORMAT_VERSION + 1))


@SAMPLES
def test_a_result_opens_whole(sample):
    result, stored = mpisync.open_result(sample / "finished.h5"), contents(sample / "finished.h5")
    assert result.complete and not mpisync.open_result(sample / "partial.h5").complete
    assert result.settings.model == mpisync.load_settings(sample / "run.toml").model
    for index, point in enumerate(result.points):
        prefix = f"points/{index}/" if result.settings.scan else ""
        for name in ["time", *point.observables, "final/theta", "final/omega"]:
            assert np.array_equal(point.read(name), stored[prefix + name], equal_nan=True)
        assert 0 < np.nanmin(point.r) < np.nanmax(point.r) < 1


def resumed(run_file, folder):
    shutil.copy(run_file.with_name("partial.h5"), folder / "out.h5")
    (folder / "out.h5.work").mkdir()
    shutil.copy(next(run_file.parent.glob("checkpoint-*.h5")), folder / "out.h5.work")
    with pytest.raises(mpisync.RunStopped):
        mpisync.run(run_file, folder / "out.h5", resume=True, walltime=0)
    assert len(list(folder.glob("out.h5.work/checkpoint-*"))) == 2  # it went on from the stored one
    return mpisync.run(run_file, folder / "out.h5", resume=True)


@SAMPLES
def test_a_checkpoint_resumes(sample, tmp_path):
    assert_as_stored(resumed(sample / "run.toml", tmp_path), sample)


def test_a_search_opens_and_resumes(tmp_path):
    """Its levels are placed with NumPy, whose last bits depend on the processor."""
    stored, found = mpisync.open_result(HERE / "2/rare/finished.h5"), resumed(HERE / "2/rare/search.toml", tmp_path)
    assert contents(found.path).keys() == contents(stored.path).keys()
    assert abs(found.read("rare/log_rate") - stored.read("rare/log_rate")) < 3 * stored.read("rare/log_rate_error")


@SAMPLES
def test_the_stored_run_file_gives_the_same_result_again(sample, tmp_path):
    stored = mpisync.open_result(sample / "finished.h5").attributes["run_file"]
    (tmp_path / "run.toml").write_text(stored)
    network = tomllib.loads((sample / "run.toml").read_text()).get("network")
    given = {"network.graph": network["graph"]} if network else {}  # only its digest is stored
    assert_as_stored(mpisync.run(tmp_path / "run.toml", tmp_path / "out.h5", overrides=given), sample, {"energy"})


def assert_as_stored(result, sample, newer=frozenset()):
    """Compare every stored dataset. A run from the beginning may have some `newer` ones too."""
    found, expected = contents(result.path), contents(sample / "finished.h5")
    assert found.keys() >= expected.keys() and {Path(name).name for name in found.keys() - expected.keys()} <= newer
    for name, values in expected.items():
        if "psi" in name:  # NumPy's arctangent depends on the processor.
            np.testing.assert_allclose(found[name], values, rtol=1e-15, atol=0, err_msg=name)
        elif "structure_factor" in name:  # So do the last bits of SciPy's FFT.
            np.testing.assert_allclose(found[name], values, rtol=1e-12, atol=0, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], values, err_msg=name)


@pytest.mark.filterwarnings("ignore::mpisync.MpisyncWarning")
@pytest.mark.parametrize("changes", [{"run.time": 8}, {"run.replicas": 2}])
def test_the_analysis_ignores_an_energy_that_began_only_when_a_result_was_resized(tmp_path, changes):
    shutil.copy(HERE / "2/lattice/finished.h5", path := tmp_path / "out.h5")
    with pytest.raises(mpisync.RunStopped):
        mpisync.run(HERE / "2/lattice/run.toml", path, overrides=changes, resume=True, walltime=0)
    (run,) = collect(path)
    assert run.partial and run.reached[0] >= 6 and "energy" not in run.series


def test_a_finished_result_is_lengthened(tmp_path):
    shutil.copy(HERE / "1/escape/finished.h5", tmp_path / "out.h5")
    longer = mpisync.run(HERE / "1/escape/run.toml", tmp_path / "out.h5", overrides={"run.time": 8}, resume=True)
    fresh = mpisync.run(longer.settings.to_dict(), tmp_path / "fresh.h5")
    assert longer.settings.integrator.scheme == "symplectic4"
    assert np.array_equal(longer.r, fresh.r, equal_nan=True) and longer.time[-1] == 8
