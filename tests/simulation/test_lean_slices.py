"""A slice may keep its cosines and sines, compute them again, or change between the two."""

import ctypes
import itertools

import pytest
from support import assert_same_bits, simulate

from mpisync.kernels.trials import LONGEST_REST, SHORTEST_REST
from mpisync.simulation import system

SWEEP = {"start": 0.0, "stop": 0.3, "points": 4, "settle": 2, "measure": 3}
CASES = [
    *({"integrator__scheme": name} for name in ("gjf4", "symplectic4", "paper", "baoab", "exponential")),
    {"model__inertia": 0},
    {"integrator__precision": "single"},
    {"interaction__torque": "r*sin(psi - theta) + 0.3*r2*sin(psi2 - 2*theta)"},
    {"output__harmonics": 3},
    {"model__n": 100},
]


def with_clock(monkeypatch, cost):
    """Let every slice try both ways, by a clock on which a substep takes `cost(step, lean)`. Returns the ways taken."""
    allocate, clocks, ways = system.System._allocate, [], {}

    def allocate_with_clock(self):
        readings, job = itertools.count(), self.job

        @ctypes.CFUNCTYPE(ctypes.c_int64)
        def clock():
            ways[int(job["step"])] = bool(job["lean"])
            return next(readings) * cost(int(job["step"]), bool(job["lean"]))

        allocate(self)
        clocks.append(clock)
        job["trials"]["clock"] = ctypes.cast(clock, ctypes.c_void_p).value

    monkeypatch.setattr(system.System, "_allocate", allocate_with_clock)
    return ways


@pytest.mark.parametrize("case", CASES, ids=str)
def test_every_way_gives_the_same_bits(tmp_path, case, monkeypatch):
    common = {"model__n": 1200, "integrator__dt": 0.1, "run__replicas": 2, "run__time": None, "sweep": SWEEP, **case}
    simulate(tmp_path, "kept.h5", **common)
    with monkeypatch.context() as patch:
        patch.setattr(system, "is_lean", lambda *_: True)
        simulate(tmp_path, "lean.h5", **common)
    ways = with_clock(monkeypatch, lambda step, lean: 1000 - step)  # every trial wins
    simulate(tmp_path, "changing.h5", **common)
    assert set(ways.values()) == {False, True} or case.get("integrator__scheme") == "baoab"
    assert_same_bits(tmp_path / "kept.h5", tmp_path / "lean.h5")
    assert_same_bits(tmp_path / "kept.h5", tmp_path / "changing.h5")


@pytest.mark.parametrize("lean_at_first", [False, True])
def test_a_slice_follows_the_faster_way_and_seldom_tries_the_other(tmp_path, monkeypatch, lean_at_first):
    turn = 1000
    ways = with_clock(monkeypatch, lambda step, lean: 10 if lean == (lean_at_first == (step < turn)) else 13)
    simulate(tmp_path, integrator__dt=0.1, run__time=0.2 * turn)
    before = [step for step in range(turn) if ways[step] != lean_at_first]
    after = [step for step in range(turn + LONGEST_REST + 1, 2 * turn) if ways[step] == lean_at_first]
    assert max(len(before), len(after)) <= 4 + turn / LONGEST_REST
    assert min(b - a for a, b in itertools.pairwise(before)) > SHORTEST_REST


def test_the_real_clock_leads_to_trials(tmp_path, monkeypatch):
    simulate(tmp_path, "kept.h5")
    advance, ticks = system.System.advance, []

    def watched(self, stop):
        records = advance(self, stop)
        ticks.append(int(self.job["trials"]["usual_ticks"]))
        return records

    monkeypatch.setattr(system, "tries_lean", lambda *_: True)
    simulate(tmp_path, "trying.h5")
    assert_same_bits(tmp_path / "kept.h5", tmp_path / "trying.h5")
    monkeypatch.setattr(system.System, "advance", watched)
    simulate(tmp_path, "large.h5", model__n=50_000, run__time=1)
    assert ticks[-1] > 0
