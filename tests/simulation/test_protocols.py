"""Tests of replicas, sweeps, scans and early stops, and of the settings that must not change a trajectory."""

import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as limits
from hypothesis import strategies as st
from support import assert_same_bits, contents, settings, simulate

import mpisync

SWEEP = {"start": 0.0, "stop": 0.3, "points": 4, "settle": 2, "measure": 3}
SCHEMES = [{"integrator__scheme": name} for name in ("symplectic4", "paper", "baoab")] + [{"model__inertia": 0}]


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_recording_and_snapshots_do_not_change_the_trajectory(tmp_path, scheme):
    often = simulate(tmp_path, "a.h5", integrator__dt=0.1, output={"every": 0.1, "snapshot_every": 0.7}, **scheme)
    seldom = simulate(tmp_path, "b.h5", integrator__dt=0.1, output__every=3, **scheme)
    assert seldom.time.tolist() == [0, 3, 6, 9, 10]
    for name in often.points[0].observables:
        assert np.array_equal(often.read(name)[[0, 30, 60, 90, 100]], seldom.read(name))
    assert np.array_equal(often.read("final/theta"), seldom.read("final/theta"))


@pytest.mark.slow
@given(n=st.integers(1, 600), few=st.integers(1, 4), more=st.integers(1, 70), seed=st.integers(0, 2**63 - 1))
@limits(max_examples=15)
def test_a_replica_does_not_depend_on_how_many_there_are(tmp_path_factory, n, few, more, seed):
    folder = tmp_path_factory.mktemp("replicas")
    some = simulate(folder, "a.h5", seed=seed, model__n=n, run__replicas=few)
    many = simulate(folder, "b.h5", seed=seed, model__n=n, run__replicas=few + more)
    assert np.array_equal(some.read("energy"), many.read("energy")[:, :few])
    assert np.array_equal(some.read("final/velocity"), many.read("final/velocity")[:few])
    assert len(np.unique(many.psi[-1])) == few + more


@pytest.mark.parametrize("shared", [True, False])
def test_replicas_share_their_frequencies_only_when_asked(tmp_path, shared):
    result = simulate(tmp_path, run__replicas=5, frequencies__shared=shared)
    assert len(np.unique(result.read("final/omega"), axis=0)) == (1 if shared else 5)
    assert len(np.unique(result.r[-1])) == 5


def test_the_frequency_seed_holds_the_draw_while_the_noise_changes(tmp_path):
    one, other = (simulate(tmp_path, f"{seed}.h5", seed=seed, frequencies__seed=9) for seed in (1, 2))
    assert np.array_equal(one.read("final/omega"), other.read("final/omega"))
    assert one.r[0] != other.r[0]


def test_a_sweep_goes_out_and_back_and_averages_every_step_of_its_windows(tmp_path):
    result = simulate(tmp_path, run={"replicas": 2}, sweep=SWEEP, integrator__dt=0.25, output__every=0.25)
    assert result.read("sweep/value").tolist() == [0, 0.1, 0.2, 0.3, 0.3, 0.2, 0.1, 0]
    assert result.read("sweep/direction").tolist() == [1] * 4 + [-1] * 4
    windows = zip(result.read("sweep/measure_start"), result.read("sweep/measure_end"), strict=True)
    means = [result.r[(result.time > start) & (result.time <= end)].mean(axis=0) for start, end in windows]
    np.testing.assert_allclose(result.read("sweep/r"), means, rtol=1e-14)


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_a_noiseless_sweep_equals_runs_that_hand_on_their_state(tmp_path, scheme):
    common = {"model__temperature": 0, "integrator__dt": 0.05, **scheme}
    swept = simulate(
        tmp_path, "sweep.h5", run__time=None, sweep=SWEEP | {"start": 0.1, "points": 2, "back": False}, **common
    )
    simulate(tmp_path, "first.h5", model__sigma=0.1, run__time=5, **common)
    second = simulate(tmp_path, model__sigma=0.3, run__time=5, initial__file=tmp_path / "first.h5", **common)
    for name in second.points[0].observables:
        np.testing.assert_allclose(swept.read(name)[5:], second.read(name), atol=1e-12)


def test_every_stage_of_a_sweep_has_fresh_noise_and_its_own_temperature(tmp_path):
    result = simulate(
        tmp_path,
        model={"n": 20_000, "units": "physical", "inertia": 1, "coupling": 0, "friction": 1, "sigma": 0},
        run={},
        sweep={"parameter": "temperature", "start": 1, "stop": 4, "points": 2, "settle": 0, "measure": 10},
        output={"snapshot_every": 5},
    )
    inside = result.read("snapshots/velocity")[1::2, 0]
    # The tolerance is five standard errors, each √(2/n).
    np.testing.assert_allclose(inside.var(axis=1), [1, 4, 4, 1], rtol=0.05)
    assert np.abs(np.corrcoef(inside) - np.eye(4)).max() < 5 / np.sqrt(20_000)


def test_a_scan_runs_every_combination_and_each_point_stands_alone(tmp_path):
    result = simulate(tmp_path, scan={"n": [50, 300], "inertia": [0, 2]}, run={"replicas": 2}, sweep=SWEEP)
    assert [tuple(point.parameters.values()) for point in result.points] == [(50, 0), (50, 2), (300, 0), (300, 2)]
    for point in result.points:
        alone = mpisync.run(tomllib.loads(point.settings.to_toml()), tmp_path / "alone.h5", overwrite=True)
        assert np.array_equal(alone.read("sweep/r"), point.read("sweep/r"))
    fewer = simulate(tmp_path, "b.h5", scan={"n": [300], "inertia": [2]}, run={"replicas": 2}, sweep=SWEEP)
    assert np.array_equal(fewer.r, result.points[3].r)
    assert len({point.settings.seed for point in result.points}) == 4


def test_an_escape_run_ends_each_replica_at_its_first_step_above_the_threshold(tmp_path):
    common = {"model__n": 100, "run__replicas": 30, "run__time": 12, "output": {"every": 0.25, "snapshot_every": 0.25}}
    free = simulate(tmp_path, "free.h5", **common)
    result = simulate(tmp_path, run__stop_above=0.4, **common)
    crossed = (free.r > 0.4).any(axis=0)
    frames = (free.r > 0.4).argmax(axis=0)
    assert 3 < crossed.sum() < 27
    assert np.array_equal(result.read("passage_time"), np.where(crossed, free.time[frames], np.nan), equal_nan=True)
    ends = np.where(crossed, frames, len(free.time))
    expected = np.where(np.arange(len(free.time))[:, np.newaxis] < ends, free.r, np.nan)
    assert np.array_equal(result.r, expected, equal_nan=True)
    assert np.array_equal(result.read("snapshots/written"), ~np.isnan(expected))
    at_the_end = free.read("snapshots/velocity")[np.where(crossed, frames, -1), np.arange(30)]
    assert np.array_equal(result.read("final/velocity"), at_the_end)


def test_a_drawn_seed_is_recorded_and_the_stored_run_file_repeats_the_run(tmp_path):
    first, second = simulate(tmp_path, "a.h5", seed=None), simulate(tmp_path, "b.h5", seed=None)
    assert first.attributes["seed"] != second.attributes["seed"]
    mpisync.run(tomllib.loads(first.attributes["run_file"]), tmp_path / "again.h5")
    assert_same_bits(tmp_path / "a.h5", tmp_path / "again.h5")


def test_a_run_of_no_length_gives_the_initial_state(tmp_path):
    mpisync.run(settings(run__time=0, initial__state="synchronized"), tmp_path / "out.h5")
    found = contents(tmp_path / "out.h5")
    assert found["time"].tolist() == [0] and not found["final/theta"].any()
    assert found["r"] == pytest.approx(1, abs=1e-15)


def test_a_stopped_replica_is_stored_alike_whichever_replicas_went_on_beside_it(tmp_path):
    changes = {"model__n": 12, "run__stop_above": 0.5, "output__mean_frequency_from": 7}
    changes["events"] = [{"time": 8, "node": 3, "omega": 1.5}]
    alone = simulate(tmp_path, "grown.h5", **changes)
    whole = simulate(tmp_path, "whole.h5", run__replicas=30, **changes)
    assert alone.read("passage_time")[0] < 7
    assert np.isnan(whole.read("passage_time")).any()
    assert_same_bits(whole.path, mpisync.run(settings(run__replicas=30, **changes), alone.path, resume=True).path)
