"""Noise that a waiting rank draws ahead, for itself or the next rank, is the noise that would have been drawn anyway.

Runs do not draw ahead when ranks outnumber cores, so these tests step systems directly. Slices are unequal, so that
some rank always waits.
"""

import ctypes

import numpy as np
import pytest
from mpi4py import MPI
from support import settings

import mpisync
from mpisync.driver.plan import make_plan
from mpisync.kernels.job import MAILBOX_WORDS, TILE, TRAY_HEAD_WORDS, TRAY_TILE_WORDS, TRAY_TILES, TRAY_WORDS
from mpisync.machine.parallel import Team
from mpisync.simulation.filling import fill_initial_state
from mpisync.simulation.system import System

pytestmark = pytest.mark.mpi(min_size=3)

LOPSIDED = 3 * TILE - 5  # one tile for the first of two ranks, and nearly two for the other
RUNS = {
    "gjf4": {},
    "noise in double precision": {"integrator__scheme": "symplectic4"},
    "single": {"integrator__precision": "single"},
    "two numbers a rotor": {"integrator__scheme": "exponential"},
    "one reduction a step": {"integrator__scheme": "baoab"},
    "replicas": {"run__replicas": 3},
    "an empty slice": {"model__n": 400, "run__replicas": 4},
    "ring": {"lattice": {"shape": [LOPSIDED]}, "model__n": None},
}


def started(team, **changes):
    table = settings(**{"model__n": LOPSIDED, "integrator__dt": 0.125, "run__time": 1000} | changes)
    point = make_plan(mpisync.load_settings(table)).points[0]
    system = System(point, range(point.replicas), team)
    fill_initial_state(system, {})
    system.begin(0)
    return system


def assert_alike(split, whole, stop):
    np.testing.assert_array_equal(split.advance(stop), whole.advance(stop))
    rotors = split.rotors
    for name in ("theta", "velocity"):
        np.testing.assert_array_equal(
            split.arrays[name][:, : len(rotors)], whole.arrays[name][:, rotors.start : rotors.stop]
        )


def assert_served_alike(split, whole, comm, stop):
    """The last rank draws nothing ahead, so that it must be served however the ranks are scheduled."""
    split.job["yielding"], split.job["tiles_served"] = comm.rank == comm.size - 1, 0
    assert_alike(split, whole, stop)
    assert comm.allgather(int(split.job["tiles_served"]))[-1] > 0


@pytest.mark.parametrize("name", RUNS)
def test_two_ranks_step_as_one_does(last_ranks, name):
    with last_ranks(2) as comm:
        if comm:
            split, whole = started(Team(comm), **RUNS[name]), started(Team(), **RUNS[name])
            for stop in (1, 2, 5, 9, 100):
                assert_alike(split, whole, stop)
            assert_served_alike(split, whole, comm, 200)


def test_replicas_may_stop_one_after_another(last_ranks):
    changes = {"run__replicas": 4, "run__stop_above": 0.2, "initial": {"state": "incoherent"}, "model__sigma": 0.01}
    with last_ranks(2) as comm:
        if comm:
            split, whole = started(Team(comm), **changes), started(Team(), **changes)
            assert_served_alike(split, whole, comm, 2000)
            assert split.steps.tolist() == whole.steps.tolist() and len(set(split.steps[split.steps < 0])) > 1


def test_a_rank_without_noise_may_lie_beside_one_with_it(last_ranks):
    populations = {"cold": {"n": TILE, "temperature": 0}, "warm": {"n": LOPSIDED - TILE}}
    with last_ranks(2) as comm:
        if comm:
            pair = [started(team, populations=populations, model__n=None) for team in (Team(comm), Team())]
            assert_alike(*pair, 100)


def test_what_lies_beyond_a_short_tile_stays_on_the_tray(last_ranks):
    """Once the noise is switched off, the last tile's numbers are multiplied by zero, so they must be finite."""
    with last_ranks(2) as comm:
        if comm:
            team = Team(comm)
            split, whole = started(team, model__n=2 * TILE + 5), started(Team(), model__n=2 * TILE + 5)
            trays = team._shared_words[2 * team.size * MAILBOX_WORDS :].reshape(-1, TRAY_WORDS)
            trays[:, TRAY_HEAD_WORDS : TRAY_HEAD_WORDS + 2 * TRAY_TILE_WORDS] = -1  # NaN in both precisions
            comm.Barrier()
            assert_served_alike(split, whole, comm, 50)
            assert np.isfinite(
                np.ctypeslib.as_array((ctypes.c_double * TILE).from_address(int(split.job["noise"])))
            ).all()


def test_records_may_be_too_long_for_a_mailbox(last_ranks):
    with last_ranks(2) as comm:
        if comm:
            assert_alike(started(Team(comm), run__replicas=20), started(Team(), run__replicas=20), 50)


def test_a_full_tray_leaves_the_rest_to_its_owner(last_ranks):
    """A rank without rotors has time for more tiles than fit."""
    with last_ranks(2) as comm:
        if comm:
            team, n = Team(comm), 2 * TRAY_TILES * TILE
            whole = started(Team(), model__n=n)
            split = System(whole.point, range(1), team, range(n if team.rank else 0))
            split.job["next_first"], split.job["next_count"] = 0, 0 if team.rank else n
            fill_initial_state(split, {})
            split.begin(0)
            assert_served_alike(split, whole, comm, 6)
            assert split.job["tiles_served"] <= 5 * TRAY_TILES


def test_three_ranks_serve_each_other_in_a_ring():
    team = Team(MPI.COMM_WORLD)
    split, whole = started(team, model__n=4 * TILE), started(Team(), model__n=4 * TILE)
    assert_served_alike(split, whole, team.comm, 12)


def test_nothing_is_taken_from_what_another_system_or_leg_has_left(last_ranks):
    events = [{"time": time, "set": {"temperature": 0.1 * time}} for time in (1, 2, 3)]
    with last_ranks(2) as comm:
        if comm:
            team = Team(comm)
            pairs = [(started(team, seed=k, events=events), started(Team(), seed=k, events=events)) for k in (1, 2)]
            for stop in range(2, 33, 2):
                for split, whole in pairs:
                    assert_alike(split, whole, stop)
                    if stop in (8, 16, 24):
                        split.next_leg(), whole.next_leg()


def test_a_rank_that_shares_its_core_draws_nothing_ahead(last_ranks):
    with last_ranks(2) as comm:
        if comm:
            split = started(Team(comm, crowded=True))
            assert_alike(split, started(Team()), 50)
            assert split.job["tiles_served"] == 0 and not split.job["drawn"].any()
