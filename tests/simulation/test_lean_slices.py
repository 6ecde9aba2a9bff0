"""A slice may keep its cosines and sines, compute them again, or change between the two."""

import ctypes
import itertools

import pytest
from support import assert_same_bits, cli, run_file, settings, simulate

import mpisync
from mpisync.driver.plan import make_plan
from mpisync.kernels.target import Target, runnable
from mpisync.kernels.trials import FEW, LONGEST_REST, SHORTEST_REST
from mpisync.machine.parallel import Team
from mpisync.simulation import slices, system
from mpisync.simulation.filling import fill_initial_state

SWEEP = {"start": 0.0, "stop": 0.3, "points": 4, "settle": 2, "measure": 3}
CASES = [
    *({"integrator__scheme": name} for name in ("gjf4", "symplectic4", "paper", "exponential")),
    {"model__inertia": 0},
    {"integrator__precision": "single"},
    {"interaction__torque": "r*sin(psi - theta) + 0.3*r2*sin(psi2 - 2*theta)"},
    {"output__harmonics": 3},
    {"model__n": 100},
    {"model__n": None, "populations": {"a": {"n": 700, "temperature": 0.1}, "b": {"n": 500, "sigma": 0.3}}},
    {"sweep": None, "run__time": 9, "events": [{"time": 2, "node": 600, "omega": 3}], "output__mean_frequency_from": 4},
    {"sweep": None, "run__time": 9, "run__replicas": 6, "run__stop_above": 0.06},
    {"model__n": 1000},  # small enough for both replicas to be in one system
    {  # the last speed of a massless rotor is its torque, also where its replica stopped before the others
        "sweep": None,
        "run": {"time": 9, "replicas": 6, "stop_above": 0.12},
        "model": {"units": "physical", "coupling": 1, "friction": 1, "inertia": 1, "temperature": 0.25, "sigma": 0.1},
        "integrator__scheme": "exponential",
        "populations": {"a": {"n": 200, "inertia": 0}, "b": {"n": 100}},
    },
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
    assert set(ways.values()) == {False, True}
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


@pytest.mark.parametrize(("running", "tries"), [(1, False), (2, True)])
def test_the_last_few_replicas_keep_their_cosines_and_try_nothing(monkeypatch, running, tries):
    ways = with_clock(monkeypatch, lambda step, lean: 10 if lean else 13)
    (point,) = make_plan(mpisync.load_settings(settings(model__n=100, integrator__dt=0.1, run__time=100))).points
    replicas = system.System(point, range(FEW), Team())
    fill_initial_state(replicas, {})
    replicas.begin(0)
    replicas.advance(5)
    assert replicas.job["lean"]
    replicas.steps[running:] = ~replicas.steps[running:]
    replicas.advance(500)
    assert any(ways[step] for step in range(2 * SHORTEST_REST, 500)) == tries


@pytest.mark.parametrize(
    ("bits", "n", "scheme", "lean", "tries"),
    [
        (256, 10**5, "gjf4", False, False),
        (256, 10**6, "gjf4", False, True),
        (256, 10**7, "gjf4", True, False),
        (256, 10**6, "baoab", False, False),
        (512, 10**4, "gjf4", False, False),
        (512, 10**5, "gjf4", False, True),
        (512, 10**6, "gjf4", True, False),
    ],
)
def test_only_a_slice_with_room_for_both_ways_tries_them(monkeypatch, bits, n, scheme, lean, tries):
    monkeypatch.setattr(slices, "target", lambda: Target("", "", "", bits))
    (point,) = make_plan(mpisync.load_settings(settings(integrator__scheme=scheme))).points
    assert (slices.is_lean(point, n), slices.tries_lean(point, n)) == (lean, tries)


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.skipif("haswell" not in runnable(), reason="needs AVX2")
def test_ranks_that_each_try_both_ways_with_avx2_give_the_same_bits(tmp_path):
    file = run_file(tmp_path, settings(model__n=500_000, integrator__dt=0.1, run__time=5))
    cli("run", file, "-o", tmp_path / "native.h5")
    cli("run", file, "-o", tmp_path / "trying.h5", ranks=2, env={"MPISYNC_CPU": "haswell"})
    assert_same_bits(tmp_path / "native.h5", tmp_path / "trying.h5")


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
