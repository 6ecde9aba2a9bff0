"""Tests of `analyze scaling` and its figure, on series whose exponents are known exactly."""

import csv
import io
import itertools
import json

import numpy as np
import pytest
from analysis import critical
from analysis.critical import CRITICAL, NU, SIDES, TRUTH, VALUES, invented, scaling_r, write_point
from analysis.synthetic import correlated, coverage, covers, write_result, write_sweep
from support import cli

import mpisync
from mpisync import analysis
from mpisync.errors import InputError
from mpisync.plots import plot

pytestmark = pytest.mark.filterwarnings("ignore::mpisync.MpisyncWarning")
slow = pytest.mark.slow


def outcome(results, **options):
    report = analysis.scaling(results, **options)
    (row,) = report.tables["transition"]
    return row, "\n".join(report.notes)


def assert_true_exponents(row):
    assert row["verdict"] == "fitted"
    for name, truth in TRUTH.items():
        assert abs(row[name] - truth) < 3.5 * row[f"{name}_error"] < 0.2 * truth, name


def test_known_exponents_are_recovered_and_the_cumulants_are_numpys():
    runs = invented(1)
    report = analysis.scaling(runs)
    (row,) = report.tables["transition"]
    assert_true_exponents(row)
    assert (row["length"], row["model"], row["eta"]) == ("L", "L × L × L lattice", 2 - row["gamma_over_nu"])
    assert row["binder"] == pytest.approx(critical.binder_of(critical.HEIGHT), abs=3.5 * row["binder_error"])
    for each in report.tables["crossings"]:
        assert abs(each["value"] - CRITICAL) < 3.5 * each["value_error"] < 0.015
    for run, each in zip(runs, report.tables["cumulants"], strict=True):
        r = run.r[800:]
        direct = 1 - (r**4).mean() / (3 * (r**2).mean() ** 2), r.mean(), run.n * r.var()
        # The analysis removes a bias of order 1/records, which the plain formulas have.
        assert (each["binder"], each["r"], each["susceptibility"]) == pytest.approx(direct, rel=0.003)
    assert report.to_json() == analysis.scaling(runs[::-1]).to_json()


def drifting(side, value):
    return critical.critical_mean(side, value - 0.015 * (8 / side) ** 4)


def bent(side, value):
    """The curves cross at one point, but the middle size is as steep as the largest."""
    return critical.critical_mean(18 if side == 12 else side, value)


def critical_phase(side, value):
    """Below the critical value no size differs from another, as below a Kosterlitz–Thouless transition."""
    return 4 * np.exp(-max(value - CRITICAL, 0) * side * 3) + 20 * max(CRITICAL - value, 0)


def coexisting(rng, side, value):
    """Switch between two states, whose odds change on the scale 1/N."""
    is_ordered = correlated(rng, 4000, 4, 3) < (CRITICAL - value) * side**3 / 40
    return np.abs(np.where(is_ordered, 0.6, 0.03) + side**-1.5 * rng.standard_normal(is_ordered.shape))


def stuck(rng, side, value):
    return scaling_r(rng, side, value) * [1, 1.1, 1.2, 1.3]


def relaxing(rng, side, value):
    return scaling_r(rng, side, value) * np.linspace(1.6, 1, 4000)[:, None]


@pytest.mark.parametrize(
    ("options", "verdict", "advice"),
    [
        ({"sides": SIDES[::2]}, "too few sizes", "at least 3 sizes"),
        ({"values": VALUES[:3]}, "no crossing", "do not clearly cross"),
        ({"values": VALUES[::4]}, "too few values", "closer together"),
        pytest.param({"memory": 300}, "points lack errors", "correlation times", marks=slow),
        pytest.param({"make": stuck}, "points lack errors", "needs 16 replicas", marks=slow),
        pytest.param({"make": relaxing}, "points lack errors", "still drifts", marks=slow),
        pytest.param({"mean": drifting}, "crossings drift", "add larger ones", marks=slow),
        pytest.param({"mean": bent}, "poor collapse", "do not collapse", marks=slow),
        pytest.param({"mean": critical_phase}, "curves merge", "Kosterlitz", marks=slow),
        pytest.param({"make": coexisting}, "first order", "bistability", marks=slow),
    ],
)
def test_what_does_not_support_a_fit_is_said_and_gets_no_numbers(options, verdict, advice):
    row, notes = outcome(invented(2, **options))
    assert row["verdict"] == verdict and advice in notes
    assert [row[name] for name in (*TRUTH, "eta", "binder")] == [None] * 6


@slow
def test_a_size_that_does_not_scale_is_left_out():
    runs = invented(
        3, sides=(6, *SIDES), mean=lambda side, value: critical.critical_mean(side, value - 0.02 * (side == 6))
    )
    row, notes = outcome(runs)
    assert_true_exponents(row)
    assert row["smallest_size"] == 8 and "leaves out the sizes below L = 8" in notes
    assert "leaves out" not in outcome(runs, smallest=8)[1]


@slow
def test_an_exponent_whose_quantity_does_not_collapse_is_withheld():
    row, notes = outcome(invented(4, lambda rng, side, value: scaling_r(rng, side, value) * (1.2 if side == 12 else 1)))
    assert row["nu"] == pytest.approx(NU, abs=3.5 * row["nu_error"])
    assert row["beta_over_nu"] is row["gamma_over_nu"] is row["eta"] is None and "r does not collapse" in notes


@slow
@pytest.mark.parametrize(
    ("torque", "verdict"),
    [
        ("r*sin(psi - theta)", "no long-range order"),
        ("r*sin(psi - theta) - sin(2*theta)", "fitted"),
        ("r*sin(psi - theta) + r_all*sin(psi_all - theta)", "fitted"),
    ],
)
def test_a_plane_has_exponents_only_with_preferred_phases_or_a_global_field(tmp_path, torque, verdict):
    rng = np.random.default_rng(10)
    paths = [
        write_point(
            tmp_path / f"{seed}.h5", scaling_r(rng, side, value), side, value, seed, 2, interaction__torque=torque
        )
        for seed, (side, value) in enumerate(itertools.product(SIDES, VALUES))
    ]
    assert outcome(paths)[0]["verdict"] == verdict


@slow
@pytest.mark.parametrize(("dimensions", "verdict"), [(1, "no long-range order"), (2, "first order")])
def test_two_states_are_a_first_order_transition_in_a_plane_but_not_in_a_ring(tmp_path, dimensions, verdict):
    rng = np.random.default_rng(10)
    paths = [
        write_point(tmp_path / f"{seed}.h5", coexisting(rng, side, value), side, value, seed, dimensions)
        for seed, (side, value) in enumerate(itertools.product(SIDES, VALUES))
    ]
    assert outcome(paths)[0]["verdict"] == verdict


def test_bad_options_are_refused():
    runs = invented(1, values=VALUES[:2])
    for given, options, message in [
        (runs[::2], {}, "no control value varies"),
        (runs, {"parameter": "sigma"}, "choose from temperature"),
        (runs, {"smallest": 100}, "leaves out every size"),
        (runs, {"discard": -1}, "at least 0"),
    ]:
        with pytest.raises(InputError, match=message):
            analysis.scaling(given, **options)


@slow
@pytest.mark.parametrize(
    ("change", "told"),
    [({"model__inertia": 2}, "differ in inertia"), ({"lattice__shape": (9, 18, 36)}, "ratios of their sides")],
)
def test_files_that_differ_in_something_else_are_kept_apart(change, told):
    runs = invented(5, sides=SIDES[:2]) + invented(6, sides=SIDES[2:], changes=tuple(change.items()))
    report = analysis.scaling(runs)
    assert [row["verdict"] for row in report.tables["transition"]] == ["too few sizes"] * 2
    assert told in report.notes[0]
    with pytest.raises(InputError, match="one set of sizes"):
        plot(runs, kind="scaling")


@slow
def test_one_draw_of_the_frequencies_gets_no_errors():
    row, notes = outcome(invented(7, changes=(("model__sigma", 0.1), ("frequencies__shared", True))))
    assert row["critical_value"] is None and "one random draw" in notes


@slow
def test_unfinished_files_copies_and_further_seeds(tmp_path):
    rng, runs = np.random.default_rng(8), invented(8)
    r = scaling_r(rng, 18, VALUES[3])
    more = write_point(tmp_path / "more.h5", r, 18, VALUES[3], 1000)
    r[2000:] = np.nan
    copy = write_point(tmp_path / "copy.h5", r, 18, VALUES[3], 1000, complete=False)
    alone, joined, both = (analysis.scaling([*runs, *others]) for others in ([], [more], [more, copy]))
    errors = [report.tables["cumulants"][21]["r_error"] for report in (alone, joined, both)]
    assert errors[1] == pytest.approx(errors[0] / np.sqrt(2), rel=0.2)
    assert errors[2] == pytest.approx(errors[1])
    assert both.partial and "is partial" in both.notes[0] and "same seed" in "".join(both.notes)


def write_sweeps(folder, lag=0.0, settle=200):
    """Write a sweep there and back for each N. On the way back the transition comes later by `lag`."""
    rng, values, paths = np.random.default_rng(9), [*VALUES, *VALUES[::-1]], []
    for side in SIDES:
        stages = [scaling_r(rng, side, value + lag * (k >= len(VALUES)), 1500) for k, value in enumerate(values)]
        sweep = {"parameter": "temperature", "start": VALUES[0], "stop": VALUES[-1], "points": len(VALUES)}
        paths.append(
            write_result(
                folder / f"{side}.h5",
                {"r": np.concatenate([*stages, stages[-1][:1]]), "sweep/r": np.mean(stages, axis=1)},
                seed=side, model__n=side**3, model__inertia=1, model__sigma=0,
                sweep=sweep | {"settle": settle, "measure": 1500 - settle},
            )
        )  # fmt: skip
    return paths


@slow
def test_sweeps_of_the_mean_field_from_the_command_line(tmp_path):
    paths = write_sweeps(tmp_path)
    content = json.loads(cli("analyze", "scaling", *paths, "--json", cwd=tmp_path).stdout)
    (row,) = content["tables"]["transition"]
    assert (row["length"], row["eta"]) == ("N", None) and "ν̄" in "".join(content["notes"])
    for name, factor in (("critical_value", 1), ("nu", 3), ("beta_over_nu", 1 / 3), ("gamma_over_nu", 1 / 3)):
        assert row[name] == pytest.approx(TRUTH[name] * factor, abs=3.5 * row[f"{name}_error"])
    (line,) = csv.DictReader(io.StringIO(analysis.scaling(paths).to_csv()))
    assert float(line["nu"]) == row["nu"] and len(content["tables"]["cumulants"]) == 27


@slow
@pytest.mark.parametrize(("options", "told"), [({"lag": 0.02}, "first order"), ({"settle": 3}, "raise sweep.settle")])
def test_sweeps_that_remember_their_past_get_no_fit(tmp_path, options, told):
    row, notes = outcome(write_sweeps(tmp_path, **options))
    assert row["nu"] is None and told in notes


@slow
def test_the_figure_is_the_default_only_if_the_curves_collapse():
    crossing, *collapses = plot(invented(1)).axes
    assert [axes.get_title().split(" = ")[0] for axes in collapses] == [r"$\nu$", r"$\beta/\nu$", r"$\gamma/\nu$"]
    assert crossing.lines[-1].get_xdata()[0] == pytest.approx(CRITICAL, abs=0.003)
    # Taken in order along the axis, the points of all sizes form one falling curve.
    x, y = np.concatenate([bars[0].get_xydata() for bars in collapses[1].containers]).T
    assert np.diff(y[x.argsort()]).max() < 0.03 * np.ptp(y)
    beside = invented(1, values=VALUES[:3])
    assert [axes.get_title() for axes in plot(beside, kind="scaling").axes] == ["no fit: no crossing"]
    assert plot(beside, theory=False).axes[0].get_ylabel() != crossing.get_ylabel()


@slow
def test_sweeps_of_different_values_are_refused_but_keep_their_figure(tmp_path):
    paths = [
        write_sweep(tmp_path / f"{n}.h5", parameter=name, start=0.05, model__n=n)
        for n, name in ((100, "sigma"), (200, "sigma"), (400, "temperature"))
    ]
    with pytest.raises(InputError, match="only one control value"):
        analysis.scaling(paths)
    assert [axes.get_ylabel() for axes in plot(paths, theory=False).axes] == ["order parameter r"] * 3


@slow
def test_a_real_scan_of_the_coupling_and_of_n():
    # In physical units the mean field orders at K = 2T. The ordered side is then that of the larger values.
    table = {
        "seed": 1,
        "model": {"units": "physical", "inertia": 1, "friction": 0.5, "temperature": 0.5, "sigma": 0},
        "scan": {"n": [64, 192, 576], "coupling": [0.85, 0.9, 0.95, 1.0, 1.05, 1.1, 1.15]},
        "integrator": {"dt": 0.8},
        "run": {"time": 8000, "replicas": 4},
        "output": {"every": 8},
    }
    row, _ = outcome(mpisync.run(table))
    # At these sizes the corrections to scaling move the critical value by up to 1%.
    assert row["critical_value"] == pytest.approx(1, abs=0.01 + 3 * row["critical_value_error"])
    assert row["nu"] == pytest.approx(2, abs=0.2 + 3 * row["nu_error"])


@pytest.mark.long
@pytest.mark.timeout(900)
def test_the_errors_hold_the_truth_as_often_as_they_should():
    verdicts, found = critical.trials(120)
    assert verdicts["fitted"] >= 112  # Each of the two tests of a fit rejects 1% of true ones.
    for name, each in found.items():
        assert covers(each, 0, up_to=0.8) and coverage(each, 0, 3) > 0.96, name
    assert not covers([(miss, error / 2) for miss, error in found["nu"]], 0)
