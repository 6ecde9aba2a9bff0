"""The locked state agrees with closed forms and with the motion under pairwise sums."""

from contextlib import suppress

import numpy as np
import pytest
from network_fixtures import GRIDS, real_grid
from pairwise import lattice_matrix
from reader_fixtures import no_unexpected_doubts  # noqa: F401
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from mpisync.driver.planning import plan_run
from mpisync.errors import InputError, MpisyncWarning
from mpisync.inputs.runfile import load_settings
from mpisync.locking import search
from mpisync.simulation.tables import locked_table

LINE = "source,target,weight\na,b,2\n"
MODEL = {"units": "physical", "inertia": 1, "friction": 1, "coupling": 1, "temperature": 0, "sigma": 1}


def locked(table, point=0):
    _, inputs = plan_run(load_settings({"seed": 1, "run": {"time": 1}, **table, "initial": {"state": "locked"}}), None)
    return [inputs.files[0].columns[locked_table(point, name)].squeeze() for name in ("theta", "velocity")]


def on_graph(weights, omega, torque=None, **model):
    table = {"model": MODEL | model, "network": {"graph": weights}, "frequencies": {"values": omega}}
    return table | ({"interaction": {"torque": torque}} if torque else {})


def pull(weights, theta, lag=0):
    return (weights * np.sin(theta - theta[:, None] - lag)).sum(axis=1)


@pytest.mark.parametrize("power", [0, 0.5, 1.999, 2 - 1e-9])
def test_two_nodes_lock_at_the_stable_angle(describe, power):
    theta, speed = locked(describe(LINE, f"id,omega\na,{power}\nb,{-power}\n"))
    assert theta[0] - theta[1] == pytest.approx(np.arcsin(power / 2), abs=1e-8)
    assert speed == pytest.approx([0, 0], abs=1e-14)


@pytest.mark.parametrize("is_listed", [False, True])
def test_a_high_common_frequency_does_not_change_the_phases(is_listed):
    omega, plane = np.random.default_rng(1).normal(0, 0.002, 900), {"model": MODEL, "lattice": {"shape": [30, 30]}}
    at_rest, _ = locked(plane | {"frequencies": {"values": omega}})
    frequencies = {"values": omega + 250} if is_listed else {"values": omega, "mean": 250}
    theta, speed = locked(plane | {"frequencies": frequencies})
    assert theta == pytest.approx(at_rest, abs=1e-8)
    assert speed == pytest.approx(250 + omega.mean(), abs=1e-9)


def test_a_state_that_is_found_without_refining_keeps_its_bits(monkeypatch):
    plane, plain = {"model": MODEL, "lattice": {"shape": [4, 4]}}, []
    with monkeypatch.context() as patch:
        patch.setattr(search, "_NEAR", 0)  # No search then counts as stalled, as in version 2.0.0.
        for seed in range(6):
            table = plane | {"frequencies": {"values": np.random.default_rng(seed).normal(0, 0.002, 16) + 3}}
            with suppress(InputError):
                plain.append((table, locked(table)[0]))
    assert plain and all((locked(table)[0] == theta).all() for table, theta in plain)


def test_a_surplus_turns_the_state_against_the_friction(describe):
    theta, speed = locked(
        describe(LINE, "id,omega,friction,inertia\na,2,1,1\nb,1,3,0\n", model={"friction": None, "inertia": None})
    )
    assert speed == pytest.approx([1.25, 1.25])
    assert np.sin(theta[0] - theta[1]) == pytest.approx(0.75 / 2)


def test_a_repelling_line_locks_near_antiphase(describe):
    theta, _ = locked(describe(LINE, "id,omega\na,1\nb,-1\n", model={"coupling": -1}))
    assert np.exp(1j * (theta[0] - theta[1])) == pytest.approx(-np.exp(1j * np.pi / 6))


def test_a_series_capacitor_that_unsettles_the_operating_point_is_named(describe):
    with pytest.warns(MpisyncWarning, match="a distant one was taken.* between '[bc]' and '[bc]'"):
        theta, _ = locked(describe(LINE + "b,c,-5\n", "id,omega\na,1\nb,0\nc,-1\n"))
    assert np.exp(1j * (theta[1] - theta[2])) == pytest.approx(-np.exp(1j * np.arcsin(0.2)))


def test_balanced_islands_and_an_idle_node_lock(describe):
    theta, speed = locked(describe(LINE + "c,d,1\n", "id,omega\na,1\nb,-1\nc,-0.5\nd,0.5\ne,0\n"))
    assert np.sin([theta[0] - theta[1], theta[2] - theta[3]]) == pytest.approx([0.5, -0.5])
    assert np.abs(speed).max() < 1e-14


def test_each_point_of_a_scan_has_its_own_state_and_events_come_later(describe):
    trip = {"time": 0, "line": ["a", "b"], "weight": 0}
    table = describe(LINE, "id,omega\na,1\nb,-1\n", model={"coupling": None}, scan={"coupling": [1, 4]}, events=[trip])
    with pytest.warns(MpisyncWarning, match="2 islands"):
        assert [np.sin(-np.diff(locked(table, point)[0])) for point in (0, 1)] == pytest.approx([0.5, 0.125])


@pytest.mark.parametrize("seed", range(8))
def test_a_random_network_locks_where_the_motion_ends(seed):
    random, lag = np.random.default_rng(seed), 0.2 * (seed % 4 > 1)
    weights = random.uniform(1, 3, (9, 9)) * (random.random((9, 9)) < 0.4) + 3 * np.roll(np.eye(9), 1, 0)
    weights[0, 4] = -0.3
    weights, omega = weights + weights.T * (seed % 2), random.normal(0.3, 0.5, 9)
    theta, speed = locked(on_graph(weights, omega, f"K*r*sin(psi - theta - {lag})", inertia=0.1))
    end = solve_ivp(lambda _, y: omega + pull(weights, y, lag), (0, 40), np.zeros(9), rtol=1e-10, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(np.exp(1j * (theta - theta[0])), np.exp(1j * (end - end[0])), atol=1e-7)
    np.testing.assert_allclose(speed, omega + pull(weights, theta, lag), atol=1e-11)


def test_a_long_chain_winds_many_times(describe):
    n = 5000
    buses = "id,omega\n" + "".join(f"{node},{0.9 * ((node == 0) - (node == n - 1))}\n" for node in range(n))
    theta, _ = locked(describe("".join(f"{node} {node + 1}\n" for node in range(n - 1)), buses))
    np.testing.assert_allclose(np.exp(-1j * np.diff(theta)), np.exp(1j * np.arcsin(0.9)), atol=1e-9)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize(("shape", "far"), [([2, 1, 7], False), ([5, 4], True), ([13, 11], True), ([3, 2, 31], True)])
def test_a_lattice_balances_the_pairwise_sum(shape, far, periodic):
    weights = lattice_matrix(shape, (lambda d: d**-1.5) if far else None, periodic=periodic)
    omega = np.random.default_rng(0).normal(0.2, 0.04, len(weights))
    lattice = {"shape": shape, "periodic": periodic} | ({"weight": "d**-1.5"} if far else {})
    theta, speed = locked({"model": MODEL, "lattice": lattice, "frequencies": {"values": omega}})
    np.testing.assert_allclose([speed, omega + pull(weights, theta)], omega.mean(), atol=1e-12)
    assert np.ptp(theta) < np.pi / 2


@pytest.mark.parametrize("name", GRIDS)
def test_the_public_grids_have_their_figures(describe, loaded, name):
    theta, _ = locked(describe(*real_grid(name)))
    rows, columns = loaded(*real_grid(name)).graph.weights.nonzero()
    found = abs(np.exp(1j * theta).mean()), np.abs(np.sin(theta[rows] - theta[columns])).max()
    assert found == pytest.approx(GRIDS[name][:2], abs=1e-6)


def test_the_mean_field_takes_the_larger_root():
    omega = np.linspace(-1, 1, 5000) * 0.78  # The system unlocks at π/4.
    theta, speed = locked({"model": MODEL, "frequencies": {"values": omega + 300}})
    r = brentq(lambda r: np.sqrt(1 - (omega / r) ** 2).mean() - r, 0.78, 1)
    np.testing.assert_allclose(np.sin(theta - theta.mean()), omega / r, atol=1e-8)
    assert speed == pytest.approx(300)


def test_replicas_lock_with_their_own_frequencies():
    theta, speed = locked(
        {"model": MODEL | {"n": 20, "sigma": 0.1}, "frequencies": {"shared": False}, "run": {"time": 1, "replicas": 3}}
    )
    assert theta.shape == (3, 20) and len(set(speed[:, 0])) == 3


def test_a_pinned_state_stands_still():
    table = {"model": MODEL, "frequencies": {"values": [0.5, 0.1]}, "interaction": {"torque": "-2*sin(theta - 1)"}}
    theta, speed = locked(table)
    assert theta == pytest.approx(1 + np.arcsin([0.25, 0.05])) and not speed.any()


def test_populations_lock_to_each_other():
    populations = {
        "a": {"n": 2, "torque": "r_b*sin(psi_b - theta)"},
        "b": {"n": 3, "torque": "3*r_a*sin(psi_a - theta)"},
    }
    theta, speed = locked({"model": MODEL, "populations": populations, "frequencies": {"values": [1, 1, 0, 0, 0]}})
    assert np.sin(theta[:2] - theta[2:4]) == pytest.approx([0.25, 0.25]) and speed == pytest.approx(0.75)


def test_a_grid_without_friction_locks_only_if_its_powers_cancel(describe):
    sections = {"model": {"friction": 0, "sigma": 0}, "interaction": {"torque": "power + K*r*sin(psi - theta)"}}
    theta, speed = locked(describe(LINE, "id,power\na,1\nb,-1\n", **sections))
    assert np.sin(theta[0] - theta[1]) == pytest.approx(0.5) and not speed.any()
    with pytest.raises(InputError, match="no friction to take up the rest"):
        locked(describe(LINE, "id,power\na,1\nb,-0.9\n", **sections))


def test_inertia_unsettles_a_directed_ring():
    ring = np.roll(np.eye(8), 1, 0)  # This ring is stable up to m = γ²/(1 + cos 2π/8) = 0.586.
    assert np.ptp(locked(on_graph(ring, np.zeros(8), inertia=0.57))[0]) == 0
    with pytest.raises(InputError, match="unstable"):
        locked(on_graph(ring, np.zeros(8), inertia=0.6))


def test_a_locked_state_past_the_limit_is_refused():
    with pytest.raises(InputError, match="limited to 10,000,000"):
        locked({"model": MODEL | {"n": 10**9}})


def test_a_state_whose_stability_is_unknown_is_announced():
    table = {"model": MODEL | {"n": 1500, "sigma": 0.05}, "interaction": {"torque": "K*r*sin(psi - theta - 0.3)"}}
    with pytest.warns(MpisyncWarning, match="stability can be checked only up to"):
        locked(table)


@pytest.mark.parametrize(
    ("lines", "powers", "sections", "reason"),
    [
        ("a,b,2", [2.5, -2.5], {}, "oscillator 'a' needs a torque of 2.5 .* at most 2$"),
        ("a,b,9 b,c,1 c,d,9", [1, 0.2, -0.6, -0.6], {}, "line between 'b' and 'c' has the largest load, 1.2 times"),
        ("a,b,2 c,d,2", [1, 0, -1, 0], {}, "islands turn at different speeds, -0.5 and 0.5"),
        ("a,c,2 b,c,2", [0.1, 0, 0], {"network": {"directed": True}}, "did not come to balance"),
        ("a,b,2", [1, -1], {"model": {"coupling": None}, "scan": {"coupling": [1, 0.25]}}, "for coupling = 0.25"),
        ("a,b,2", [1, -1], {"interaction": {"torque": "sin(t - theta)"}}, "does not depend on t"),
    ],
)
def test_a_refusal_gives_the_reason(describe, lines, powers, sections, reason):
    buses = "id,omega\n" + "".join(f"{label},{power}\n" for label, power in zip("abcd", powers, strict=False))
    with pytest.raises(InputError, match=reason):
        locked(describe("\n".join(["source,target,weight", *lines.split()]), buses, **sections))
