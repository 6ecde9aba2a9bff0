"""Searches that aim at other series than r, compared with records, exact rates and plain simulation."""

import numpy as np
import pytest
import support
from transitions import (
    counted_log_rate,
    double_well,
    double_well_log_rate,
    eyring_kramers_log_rate,
    log_odds_of_a_twist,
    log_rate,
    paper_model,
    stop_searches_every,
    twisted_ring,
)

import mpisync
from mpisync import MpisyncWarning, RunStopped, analysis
from mpisync.driver.planning import plan_run
from mpisync.model.settings import LatticeSettings
from mpisync.rare import coordinate, dealing, slips
from mpisync.rare.copies import Copies, Original
from mpisync.rare.search import RateSearch
from mpisync.rare.trials import ASTRAY

RING = twisted_ring(12, 0.07, trials=300)
# With inertia the energy needs whole-step velocities, and so noise of its own.
ENERGY = paper_model(100, trials=100, dt=0.5) | {"rare": {"observable": "energy", "target": 0.5, "trials": 200}}


def assert_agree(found, expected, most_error, allowance=0.0):
    """Compare two values of ln(rate) within three errors. `most_error` keeps the comparison from being empty."""
    error = np.hypot(found[1], expected[1])
    print(f"{np.exp(found[0]):.3g} ± {found[1]:.0%} for {np.exp(expected[0]):.3g} ± {expected[1]:.0%}")
    assert error < most_error and abs(found[0] - expected[0]) < 3 * error + allowance


def recorded(table, name, duration, replicas):
    """Return a series of the plain run that goes with a search, at intervals of 2."""
    plain = table | {"run": {"time": duration, "replicas": replicas}, "output": {"every": 2, "observables": [name]}}
    return mpisync.run(plain, overrides={"rare": None}).read(name)


@pytest.fixture(scope="module")
def slip(tmp_path_factory):
    return mpisync.run(RING, tmp_path_factory.mktemp("rare") / "slip.h5")


@pytest.mark.parametrize(("before", "after"), [(1, 0), (0, 1), (-2, -3)])
def test_the_progress_runs_smoothly_through_a_slip(before, after):
    """One bond takes up a whole turn, and the others give it up evenly."""
    share, side = np.linspace(0.2, 0.8, 600), after - before
    bonds = np.repeat((before + side * share[:, np.newaxis]) / 19, 20, axis=1)
    bonds[:, 7] = -side * share
    turns = np.cumsum(bonds, axis=1) % 1
    features = slips.of_winding(slips.Sites(LatticeSettings(shape=(1, 20)), turns, 0 * turns), after, turns[:, :0])
    assert features.shape[1] == slips.WINDING_FEATURES
    assert features[:, 0] == pytest.approx(before + side * share)
    assert np.array_equal(features[:, 1], np.where(share < 0.5, before, after))


def test_strain_that_leads_away_from_the_target_is_no_progress():
    turns = np.cumsum([[0.4, *[-0.04] * 10]], axis=1)
    sites = slips.Sites(LatticeSettings(shape=(11,)), turns, 0 * turns)
    assert [slips.of_winding(sites, target, turns[:, :0])[0, 0] for target in (-1, 1)] == pytest.approx([-0.4, 0.04])


def test_only_features_that_bear_on_the_progress_are_related():
    cause, other, slow, noise = np.random.default_rng(1).normal(size=(4, 32, 200))
    slow = np.cumsum(slow, axis=1)
    progress = np.roll(cause, 2, axis=1) + noise * 2 * (other > 0)
    series = np.dstack([progress, cause, other > 0, slow, np.full_like(slow, 0.1)])
    assert coordinate.related(series, 3).tolist() == [True, True, True, False, False]


@pytest.mark.slow
def test_a_copy_is_measured_as_a_run_records_it():
    """Without noise a copy follows the plain run. One that has stopped keeps its values."""
    table = ENERGY | {"initial": {"theta": np.linspace(0, 4, 100).tolist()}, "output": {"every": 0.5, "harmonics": 2}}
    plain = mpisync.run(table, overrides={"rare": None, "model.temperature": 0, "run.time": 10})
    plan, inputs = plan_run(mpisync.load_settings(table, {"model.temperature": 1e-20}), None)
    copies, rows = Copies(Original(plan.points[0], inputs.files[0].in_memory()), 0, range(2), None), np.arange(2)
    copies.advance(5)
    copies.features(rows)
    copies.stop(rows[:1])
    copies.advance(10)
    expected = np.column_stack([plain.read(name)[[6, 16], 0] for name in ("energy", "r2", "r")])
    assert copies.features(rows)[:, :3] == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_a_double_well_has_the_exact_rate():
    assert_agree(log_rate(mpisync.run(double_well(0.02, 2000))), (double_well_log_rate(0.02), 0), most_error=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "changes", "reason"),
    [
        (double_well(0.05, 50), {"variables.x.initial": "1"}, "copies reached variables/x = 0.9"),
        (double_well(0.05, 50, fields={"s": "step(x)"}), {"rare.observable": "s"}, "fields/s hardly ever changes"),
        (
            double_well(0.008),
            {"variables.x.rate": "-0.05*pi*sin(2*pi*x)", "variables.x.initial": "0"},
            "a lasting one that lies away from rare.target in variables/x",
        ),
        (RING | {"initial": {"state": "incoherent"}}, {}, "start with different values of winding"),
        (RING, {"rare.target": 1}, "start with winding = 1 already"),
        (twisted_ring(12, 0.4, 0, 3), {}, "reached winding = 3 or slipped the other way"),
    ],
)
def test_a_rate_that_cannot_be_vouched_for_is_not_given(table, changes, reason):
    with pytest.warns(MpisyncWarning, match=f"no rate: .*{reason}"):
        assert np.isnan(mpisync.run(table, overrides=changes).read("rare/rate"))


@pytest.mark.slow
def test_copies_that_slip_the_other_way_are_set_aside(monkeypatch):
    """On a ring this hot some do so while the flux is measured. No trial may start from them."""
    launch, astray, lowest_starts = RateSearch._launch, [], []

    def watched(search, course, states, parents):
        outcome = launch(search, course, states, parents)
        if search.record.stage == "cycle":
            astray.append((outcome.trials["fate"] == ASTRAY).sum())
        if search.record.stage == "climb":
            lowest_starts.append(states["features"][:, 1].min())
        return outcome

    table = twisted_ring(12, 0.15, 0, 1, trials=1500, time=40)
    down = log_rate(mpisync.run(table, overrides={"rare.target": -1}))
    monkeypatch.setattr(RateSearch, "_launch", watched)
    assert_agree(log_rate(mpisync.run(table)), down, most_error=0.25)
    assert sum(astray) > 3 and min(lowest_starts) == 0


@pytest.mark.slow
def test_the_result_its_report_and_its_figure_name_the_observable(slip):
    from mpisync.plots import plot

    # The formula holds as T → 0. Here the barrier is only 6 T, and the formula is about a fifth too high.
    assert_agree(log_rate(slip), (eyring_kramers_log_rate(12, 0.07), 0), most_error=0.25, allowance=0.2)
    (row,) = analysis.barrier(slip).tables["rates"]
    assert (row["observable"], row["direction"], row["start_value"]) == ("winding", "down", 1) and "start_r" not in row
    for path in slip.read("rare/path_value"):
        path = path[np.isfinite(path)]
        assert path[0] > 0.6 and path[-1] < 0.5 and np.abs(np.diff(path)).max() < 0.45
    assert plot(slip).axes[0].get_ylabel() == "smoothed winding"


@pytest.mark.slow
def test_slips_to_one_winding_share_a_barrier_which_comes_with_a_warning():
    results = [
        mpisync.run(twisted_ring(n, 0.07, trials=200, time=100, seed=n), overrides={"rare.target": target})
        for n, target in {11: 0, 12: 0.5, 13: 0.75}.items()
    ]
    with pytest.warns(MpisyncWarning, match="barrier per rotor may have no meaning"):
        (row,) = analysis.barrier(results, power=1).tables["barriers"]
    assert row["p_value"] is not None  # Two sizes alone would leave nothing to test the line by.


@pytest.mark.slow
@pytest.mark.parametrize("table", [RING, ENERGY], ids=["winding", "energy"])
def test_the_bits_depend_neither_on_the_grouping_nor_on_stops(tmp_path, monkeypatch, table):
    whole = mpisync.run(table, tmp_path / "whole.h5")
    monkeypatch.setattr(dealing, "BATCH_ROTORS", 70 * whole.settings.model.n)
    stop_searches_every(monkeypatch, 11)
    stops = 0
    while True:
        try:
            result = mpisync.run(table, tmp_path / "out.h5", resume=True)
            break
        except RunStopped:
            stops += 1
    assert stops > 3 and whole.read("rare/rate") > 0
    support.assert_same_bits(result.path, whole.path)


@pytest.mark.slow
@pytest.mark.ranks
def test_the_bits_are_the_same_on_three_ranks(tmp_path, slip):
    support.cli("run", support.run_file(tmp_path, RING), "-o", tmp_path / "three.h5", ranks=3)
    support.assert_same_bits(tmp_path / "three.h5", slip.path)


@pytest.mark.long
@pytest.mark.parametrize(("diffusion", "trials"), [(0.05, 4000), (0.01, 6000)])
def test_a_double_well_has_the_exact_rate_however_deep(diffusion, trials):
    found = log_rate(mpisync.run(double_well(diffusion, trials)))
    assert_agree(found, (double_well_log_rate(diffusion), 0), most_error=0.15)


@pytest.mark.long
def test_a_double_well_with_inertia_has_the_rate_of_kramers():
    """The formula holds for a high barrier, and for friction that is not small. A fifth is allowed for that."""
    friction, temperature = 0.5, 0.025
    variables = {"x": {"rate": "p", "initial": "-1"}, "p": {"rate": f"x - x**3 - {friction}*p", "noise": "sqrt(2*D)"}}
    table = double_well(friction * temperature, 4000, variables=variables, run={"time": 150}, integrator={"dt": 0.05})
    growth = np.roots([1, friction, -1]).max()
    expected = np.log(growth * np.sqrt(2) / (2 * np.pi)) - 0.25 / temperature
    assert_agree(log_rate(mpisync.run(table)), (expected, 0), most_error=0.15, allowance=0.2)


@pytest.mark.long
def test_slips_have_the_rates_of_plain_simulation():
    """The rate of gaining a twist follows from that of losing it, by detailed balance.

    From no twist, half of all slips go the other way, and most bonds that pass half a turn come straight back.
    """
    n, temperature = 12, 0.09
    winding = np.rint(recorded(twisted_ring(n, temperature), "winding", 500, 2000)).astype(np.int8)
    losing, error = counted_log_rate(winding[15:], 2, 1, 0, window=5)  # The ring first has to warm up.
    for start, end, expected in ((1, 0, losing), (0, 1, losing + log_odds_of_a_twist(n, temperature))):
        found = log_rate(mpisync.run(twisted_ring(n, temperature, start, end, trials=8000, time=60)))
        assert_agree(found, (expected, error), most_error=0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("n", "temperature", "twists", "inertia"), [(12, 0.015, 1, 0), (32, 0.02, 3, 0), (12, 0.025, 1, 4)]
)
def test_cold_slips_have_the_rate_of_eyring_and_kramers(n, temperature, twists, inertia):
    """The formula's own error is of the order of T/J, for which a fifth is allowed."""
    found = log_rate(mpisync.run(twisted_ring(n, temperature, twists, twists - 1, inertia, trials=6000, time=300)))
    assert_agree(found, (eyring_kramers_log_rate(n, temperature, twists, inertia), 0), most_error=0.3, allowance=0.2)


@pytest.mark.long
def test_a_pinned_vortex_leaves_at_the_rate_of_plain_simulation():
    y, x = np.indices((4, 4)) - 1.5
    table = twisted_ring(16, 0.004) | {
        "lattice": {"shape": [4, 4], "periodic": False},
        "initial": {"theta": np.arctan2(y, x).ravel().tolist()},
        "rare": {"observable": "vortices", "target": 0, "trials": 3000},
    }
    vortices = np.rint(16 * recorded(table, "vortices", 3000, 400)).astype(np.int8)
    assert_agree(log_rate(mpisync.run(table)), counted_log_rate(vortices, 2, 1, 0, window=5), most_error=0.1)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:integrator.dt = 1 cannot resolve")
def test_one_transition_has_one_rate_whichever_series_shows_it():
    table = paper_model(200, trials=2500, fields={"c": "cos(theta - psi)"})
    by_r = log_rate(mpisync.run(table))
    for name, target in {"energy": 0.5, "r2": 0.35, "c": 0.65}.items():
        found = mpisync.run(table, overrides={"rare.observable": name, "rare.target": target})
        assert_agree(log_rate(found), by_r, most_error=0.2)


@pytest.mark.long
def test_the_errors_of_slips_hold():
    """For 16 honest errors, the scatter lies between 0.55 and 1.55 of them in 99.5% of cases."""
    found, errors = np.transpose([log_rate(mpisync.run(twisted_ring(12, 0.04, seed=seed))) for seed in range(16)])
    ratio = found.std(ddof=1) / np.sqrt(np.mean(errors**2))
    print(f"the rates scatter by {ratio:.2f} errors")
    assert 0.55 < ratio < 1.55
