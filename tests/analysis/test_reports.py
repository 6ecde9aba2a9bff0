"""These tests run each analysis from file to table, on results whose content is known."""

import math

import numpy as np
import pytest
from analysis import synthetic
from analysis.synthetic import correlated, planar_noise, write_result

from mpisync import InputError, MpisyncWarning, analysis, open_result
from mpisync.analysis import runs

pytestmark = pytest.mark.filterwarnings("ignore::mpisync.MpisyncWarning")

# This is m = 20 and T = 0.25 in units where K = 2 and γ = 0.5. There σ is 4 times its reduced value, and a time is
# √1.25 times its reduced value.
PHYSICAL = {
    "model__units": "physical",
    "model__coupling": 2,
    "model__friction": 0.5,
    "model__inertia": 2.5,
    "model__temperature": 0.5,
}
# These values at m = 20 and T = 0.25 come from independent computations.
SIGMA_INC, SIGMA_COH, RATE_AT_007, R_AT_015 = 0.1007688, 0.19004, 0.13508839666, 0.75789


def only(report, table):
    (row,) = report.tables[table]
    return row


def near(row, name, truth):
    return abs(row[name] - truth) < 3.5 * row[f"{name}_error"]


def noisy(mean, size=0.01, frames=8000, replicas=1, seed=1):
    return mean + size * correlated(np.random.default_rng(seed), frames, replicas, 5)


def test_summary_of_a_synchronized_state(tmp_path):
    path = write_result(tmp_path / "a.h5", {"r": noisy(0.75), "kinetic_temperature": 0.25}, output__every=0.5)
    report = analysis.summary(path)
    row = only(report, "means")
    assert near(row, "r", 0.75) and near(row, "susceptibility", 1000 * 0.01**2)
    assert row["r_error"] == pytest.approx(0.01 * math.sqrt(10 / 4000), rel=0.5)
    assert row["correlation_time"] == pytest.approx(2.5, rel=0.4)
    assert row["r_theory"] == pytest.approx(R_AT_015, abs=1e-5)
    assert (row["settled"], row["start"], report.notes) == (True, 2000, [])


def test_summary_of_the_incoherent_state_in_physical_units(tmp_path):
    # With σ = 0.6, ⟨m v²⟩ = T + mσ² = 1.4, and the entropy production is γσ²/T = 0.36.
    datasets = {
        "r": np.abs(planar_noise(np.random.default_rng(3), 8000, 1, 5)) / math.sqrt(1000),
        "kinetic_temperature": noisy(1.4),
        "entropy_production": noisy(0.36, seed=2),
    }
    row = only(analysis.summary(write_result(tmp_path / "a.h5", datasets, model__sigma=0.6, **PHYSICAL)), "means")
    names = ("r", "binder", "kinetic_temperature", "entropy_production", "energy")
    assert [row[f"{name}_theory"] for name in names] == pytest.approx([0, 1 / 3, 1.4, 0.36, 1.7])
    assert near(row, "binder", 1 / 3) and near(row, "entropy_to_bath", 0.36) and near(row, "entropy_imbalance", 0)


def test_summary_warns_of_a_run_that_has_not_settled(tmp_path):
    path = write_result(tmp_path / "a.h5", {"r": noisy(0.5) + np.linspace(0, 0.05, 8000)[:, None]})
    with pytest.warns(MpisyncWarning, match="has not settled"):
        assert not only(analysis.summary(path, theory=False), "means")["settled"]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [({"model__units": "physical", "model__friction": 0}, "friction"), ({"model__sigma": 0.3}, "near no stable")],
)
def test_a_missing_theory_value_is_explained(tmp_path, changes, reason):
    report = analysis.summary(write_result(tmp_path / "a.h5", {"r": noisy(0.75)}, **changes))
    assert only(report, "means")["r_theory"] is None
    assert any("no theory value" in note and reason in note for note in report.notes)


def test_partial_summary_uses_what_is_there_and_says_so(tmp_path):
    r = noisy(0.75, replicas=3)
    r[3000:, :2] = r[:, 2] = np.nan
    with pytest.warns(MpisyncWarning, match="is partial"):
        report = analysis.summary(write_result(tmp_path / "a.h5", {"r": r}, complete=False), theory=False)
    row = only(report, "means")
    assert (report.partial, row["partial"], row["replicas"], row["end"]) == (True, True, 2, 2999)
    assert row["r"] == pytest.approx(r[1500:3000, :2].mean())
    assert "partial result" in report.to_text()


@pytest.mark.slow
def test_reports_do_not_depend_on_the_size_of_the_pieces_read(tmp_path, monkeypatch):
    paths = {
        analysis.summary: write_result(tmp_path / "a.h5", {"r": noisy(0.75, frames=100, replicas=300)}),
        analysis.growth: synthetic.write_growth(tmp_path / "b.h5"),
        analysis.bistability: synthetic.write_switching(tmp_path / "c.h5"),
        analysis.escape: synthetic.write_escapes(tmp_path / "d.h5", stop=False),
    }
    whole = [next(iter(analyse(path).tables.values()))[0] for analyse, path in paths.items()]
    monkeypatch.setattr(runs, "PIECE", 500)
    for row, (analyse, path) in zip(whole, paths.items(), strict=True):
        assert next(iter(analyse(path).tables.values()))[0] == pytest.approx(row)


def test_a_long_series_keeps_its_short_correlation_time(tmp_path):
    path = write_result(tmp_path / "a.h5", {"r": noisy(0.75, frames=600_000)}, model__inertia=0)
    row = only(analysis.summary(path, discard=0, theory=False), "means")
    assert row["correlation_time"] == pytest.approx(5, rel=0.15)


@pytest.mark.parametrize(("start", "stop"), [(0, 0.3), (0.3, 0)])
def test_hysteresis_in_either_direction(tmp_path, start, stop):
    report = analysis.hysteresis(synthetic.write_sweep(tmp_path / "a.h5", 0.19, 0.09, start=start, stop=stop))
    loop = only(report, "loop")
    assert [loop[name] for name in ("loop", "loss", "onset")] == pytest.approx([True, 0.19, 0.09])
    assert loop["area"] == pytest.approx(0.07, abs=0.001)
    assert (loop["loss_theory"], loop["onset_theory"]) == pytest.approx((SIGMA_COH, SIGMA_INC), abs=1e-5)
    within = {row["r"] > 0.3: row["r_theory"] for row in report.tables["branches"] if row["value"] == 0.18}
    assert within == pytest.approx({True: 0.66204, False: 0}, abs=1e-5)


def test_thresholds_in_physical_units(tmp_path):
    path = synthetic.write_sweep(tmp_path / "a.h5", 0.76, 0.36, stop=1.2, **PHYSICAL)
    loop = only(analysis.hysteresis(path), "loop")
    assert (loop["loss_theory"], loop["onset_theory"]) == pytest.approx((4 * SIGMA_COH, 4 * SIGMA_INC), abs=4e-5)


def test_sweep_of_the_coupling_meets_the_lorentzian_threshold(tmp_path):
    model = {"model__units": "physical", "model__inertia": 0, "model__temperature": 0, "model__friction": 0.5}
    changes = model | {"model__sigma": 1.1, "frequencies__distribution": "lorentzian"}
    path = synthetic.write_sweep(tmp_path / "a.h5", 1.1, 1.1, parameter="coupling", stop=3, **changes)
    report = analysis.hysteresis(path)
    loop = only(report, "loop")
    assert [loop[name] for name in ("loss", "onset", "loss_theory", "onset_theory")] == pytest.approx([1.1] * 4, 1e-4)
    # The threshold is K_c = 2γσ.
    assert report.tables["branches"][15]["r_theory"] == pytest.approx(math.sqrt(1 - 1.1 / 3))
    assert loop["loop"] is False
    assert any("there is no loop" in note for note in report.notes)


def test_sweep_of_the_temperature_meets_the_equilibrium_transition(tmp_path):
    path = synthetic.write_sweep(tmp_path / "a.h5", 0.5, 0.5, parameter="temperature", stop=0.6, model__sigma=0)
    loop = only(analysis.hysteresis(path), "loop")
    assert (loop["loss_theory"], loop["onset_theory"]) == pytest.approx((0.5, 0.5), abs=1e-4)


def test_partial_sweep_gives_the_jump_it_has_reached(tmp_path):
    report = analysis.hysteresis(synthetic.write_sweep(tmp_path / "a.h5", stages=18), theory=False)
    loop = only(report, "loop")
    assert [loop[name] for name in ("partial", "loss", "onset", "area")] == [True, pytest.approx(0.19), None, None]
    assert len(report.tables["branches"]) == 18


def test_growth_in_physical_units(tmp_path):
    row = only(analysis.growth(synthetic.write_growth(tmp_path / "a.h5", model__sigma=0.28, **PHYSICAL)), "rates")
    assert near(row, "growth_rate", 0.135) and row["growth_rate_error"] < 0.003
    assert row["growth_rate_theory"] == pytest.approx(RATE_AT_007 / math.sqrt(1.25))


def test_bistability_over_several_files(tmp_path):
    paths = [synthetic.write_switching(tmp_path / f"{sigma}.h5", sigma) for sigma in (0.17, 0.183, 0.195)]
    report = analysis.bistability([*paths, open_result(paths[0])], theory=False)
    assert len(report.tables["states"]) == 3  # The file that was given twice counts once.
    middle, point = report.tables["states"][1], only(report, "coexistence")
    assert near(middle, "dwell_incoherent", 200) and near(middle, "dwell_synchronized", 200)
    assert (middle["lower_peak"], middle["upper_peak"]) == pytest.approx((0.15, 0.65), abs=0.021)
    assert near(point, "sigma_c", 0.183) and point["sigma_c_error"] < 0.002
    assert sum(row["density"] for row in report.tables["distribution"]) / 50 == pytest.approx(3)


def test_one_peak_gives_no_dwell_times(tmp_path):
    report = analysis.bistability(write_result(tmp_path / "a.h5", {"r": noisy(0.7, 0.05)}), theory=False)
    row = only(report, "states")
    assert (row["two_peaks"], row["dwell_synchronized"]) == (False, None)
    assert "two peaks" in report.notes[0]


@pytest.mark.parametrize("stop", [True, False])
def test_escape_over_several_files(tmp_path, stop):
    paths = [synthetic.write_escapes(tmp_path / f"{n}.h5", n, stop) for n in (20, 100, 200, 300)]
    report = analysis.escape(paths)
    first = report.tables["fractions"][0]
    assert first["fraction_low"] < math.exp(-0.2) < first["fraction_high"]
    assert first["fraction"] == pytest.approx(first["escaped"] / 400)
    assert near(first, "mean_time", -100 / math.log1p(-math.exp(-0.2)))
    assert near(only(report, "decay"), "exponent", 0.01)
    earlier = only(analysis.escape(paths[0], time=30), "fractions")
    assert earlier["fraction_low"] < 1 - (1 - math.exp(-0.2)) ** 0.3 < earlier["fraction_high"]


def test_replicas_that_have_not_started_do_not_count_as_staying(tmp_path):
    r = np.full((101, 40), np.nan)
    r[:, :20], r[50:, :10] = 0.05, 0.8
    row = only(analysis.escape(write_result(tmp_path / "a.h5", {"r": r}, complete=False)), "fractions")
    assert (row["replicas"], row["fraction"], row["partial"]) == (20, 0.5, True)


@pytest.mark.parametrize(
    ("analyse", "kind", "options", "message"),
    [
        ("summary", "short", {}, "32 records are needed"),
        ("bistability", "sweep", {}, "use `hysteresis`"),
        ("summary", "escapes", {}, "use `escape`"),
        ("summary", "short", {"discard": math.nan}, "discard must be"),
        ("hysteresis", "short", {}, "not a sweep"),
        ("growth", "short", {}, "incoherent"),
        ("growth", "sweep", {}, "use `hysteresis`"),
        ("bistability", "short", {}, "needs 500 records"),
        ("bistability", "short", {"bins": 1}, "bins must be"),
        ("escape", "short", {}, "run.replicas"),
        ("escape", "escapes", {"threshold": 0.6}, "ended at r = 0.4"),
        ("escape", "escapes", {"threshold": 0.01}, "starts above"),
        ("escape", "escapes", {"time": 500}, "up to 100"),
        *[(name, "empty", {}, "is partial") for name in ("summary", "growth", "bistability", "escape")],
    ],
)
def test_what_is_missing_is_named(tmp_path, analyse, kind, options, message):
    write = {
        "short": lambda path: write_result(path, {"r": noisy(0.7, frames=20)}),
        "empty": lambda path: write_result(path, {"r": np.full((100, 3), np.nan)}, complete=False),
        "sweep": synthetic.write_sweep,
        "escapes": synthetic.write_escapes,
    }[kind]
    with pytest.raises(InputError, match=message):
        getattr(analysis, analyse)(write(tmp_path / "a.h5"), **options)
