"""The reports on cascades, outages and basins name the right lines and nodes, and say what they cannot know."""

import json

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from grid_results import AFTER_B_D, OVERLOAD, cascade, five_nodes, kicked, kite
from scipy import stats

from mpisync import InputError, analysis, plots
from mpisync.analysis.estimators.shares import share, share_interval
from mpisync.analysis.reports import basin
from mpisync.cli.analyze import command

pytestmark = pytest.mark.filterwarnings("ignore::mpisync.MpisyncWarning")


def names(rows):
    return [row["source"] + row["target"] for row in rows]


@pytest.mark.slow
def test_the_summary_lists_a_cascade_in_order_and_counts_its_islands():
    report = analysis.summary(cascade())
    cut, *trips = report.tables["trips"]
    assert (names([cut]), cut["time"], cut["cause"]) == (["BD"], 1, "cut")
    assert names(trips) == list(AFTER_B_D) and {row["cause"] for row in trips} == {"trip"}
    assert [row["time"] for row in trips] == pytest.approx(list(AFTER_B_D.values()), abs=5e-3)
    (row,) = report.tables["cascades"]  # Only the line CD is left.
    assert (row["trips"], row["islands"], row["largest_island"], row["last_trip"]) == (5, 4, 2, trips[-1]["time"])
    (means,) = report.tables["means"]
    assert means["energy"] > 0 and "specific_heat" not in means
    assert not any(value for name, value in means.items() if name.endswith("_theory"))
    assert "tripped" not in " ".join(report.notes)
    assert "tripped within the averaged" in " ".join(analysis.summary(cascade(), discard=2).notes)


@pytest.mark.slow
def test_a_replica_that_stopped_early_is_spared_the_later_cuts():
    cuts = [{"time": 5, "line": ["E", end], "weight": 0} for end in "AD"]
    tables = analysis.summary(five_nodes(events=cuts, **{"run.stop_above": 0.5})).tables
    assert (tables["trips"], tables["cascades"][0]["islands"]) == ([], 1)


@pytest.mark.slow
def test_lines_that_tripped_before_the_start_are_out_but_are_not_counted(tmp_path):
    cut = {"line": ["B", "D"], "weight": 0}
    five_nodes(tmp_path / "a.h5", events=[cut | {"time": 1}], **{"run.time": 2.5})
    later = five_nodes(events=[cut | {"time": 0}], **{"initial.state": None, "initial.file": str(tmp_path / "a.h5")})
    tables = analysis.summary(later).tables
    assert [row["cause"] for row in tables["trips"]] == ["earlier", "earlier", "cut", "trip", "trip", "trip"]
    assert (tables["cascades"][0]["trips"], tables["cascades"][0]["islands"]) == (3, 4)
    assert plots.plot(later).axes[0].get_legend().get_texts()[0].get_text() == "out from the start or cut"


@pytest.mark.slow
def test_a_replayed_outage_counts_as_a_cut_until_it_is_restored():
    outage = {"time": 1, "replay": ["A", "E"]}
    report = analysis.summary(five_nodes(outages=outage, **{"run.time": 1.8}))
    assert [(row["cause"], *names([row])) for row in report.tables["trips"]] == [("cut", "AE"), ("trip", "DE")]
    assert report.tables["cascades"][0]["islands"] == 2 and "may not be over" in " ".join(report.notes)
    for duration, islands in ((None, 2), (0.1, 1)):
        changes = {"outages": {"time": 1, "replay": ["D", "C"], "duration": duration}, "parameters.limit": 2}
        report = analysis.summary(kite(**changes, **{"network.trip": OVERLOAD}))
        assert report.tables["cascades"][0]["islands"] == islands


@pytest.mark.slow
def test_outages_are_ranked_by_outcome_and_then_by_harm():
    report = analysis.outages(five_nodes(outages={"time": 1}, **{"run.time": 150, "integrator.dt": 0.005}))
    trips = dict(zip(names(rows := report.tables["lines"]), (row["trips"] for row in rows), strict=True))
    assert [trips[line] for line in ("BD", "BC", "AE", "AC")] == [5, 4, 1, 0]
    assert list(trips).index("BD") < list(trips).index("AE") < list(trips).index("AC")
    assert [row["rank"] for row in rows] == list(range(1, 8)) and rows[-1]["outcome"] == "synchronized"


@pytest.mark.slow
def test_each_point_of_a_scan_has_its_ranking_and_unsettled_outages_are_not_called_lost():
    result = kite(outages={"time": 1}, scan={"run.time": [2, 60]})
    report = analysis.outages(result)
    brief, whole = report.tables["totals"]
    assert [whole[name] for name in ("lost", "unsettled", "synchronized", "splitting", "cascading")] == [1, 0, 3, 1, 0]
    assert brief["lost"] == 0 < brief["unsettled"] and "had not settled" in " ".join(report.notes)
    worst = report.tables["lines"][4]
    assert (names([worst]), worst["rank"], worst["outcome"], worst["islands"]) == (["CD"], 1, "lost", 2)
    assert worst["peak_speed"] == pytest.approx(0.5, rel=1e-3)
    assert analysis.summary(result).tables == report.tables


@pytest.mark.parametrize("trials", [1, 7, 100])
def test_the_interval_of_a_share_holds_at_every_true_share(trials):
    """The plain binomial error fails the last check, since it is 0 if all trials end alike."""
    counts, truth = np.arange(trials + 1), np.linspace(1e-4, 1 - 1e-4, 400)[:, None]
    low, high = np.transpose([share_interval(count, trials) for count in counts])
    chances = stats.binom.pmf(counts, trials, truth)
    assert (chances * ((low <= truth) & (truth <= high))).sum(axis=1).min() >= 0.95
    assert (low[-1], high[-1], low[0]) == pytest.approx((0.025 ** (1 / trials), 1, 0))
    value, error = np.transpose([share(count, trials) for count in counts])
    assert (chances * (np.abs(value - truth) <= error)).sum(axis=1)[[0, -1]].min() > 0.68


@pytest.mark.slow
def test_nodes_are_ranked_by_the_stored_shares_and_unsettled_trials_widen_the_interval(monkeypatch):
    result, report = kicked(), analysis.basin(kicked())
    rows = sorted(report.tables["nodes"], key=lambda row: row["node"])
    assert np.diff([row["stability"] for row in report.tables["nodes"]]).min() >= 0
    for name in ("stability", "survivability"):
        assert [row[name] for row in rows] == result.read(f"basin/{name}").tolist()
    assert [row["unsettled"] / 40 for row in rows] == result.read("basin/unsettled").tolist()
    (total,) = report.tables["totals"]
    assert min(total["returned"], total["lost"], total["unsettled"]) > 0
    assert f"{total['unsettled']} of 160 trials had not settled" in " ".join(report.notes)
    for row in rows:
        returned = round(40 * row["stability"])
        assert row["stability_low"] == pytest.approx(stats.binomtest(returned, 40).proportion_ci().low)
        best = stats.binomtest(returned + row["unsettled"], 40).proportion_ci().high
        assert row["stability_high"] == pytest.approx(best)
    assert len(report.to_text("nodes").splitlines()) == 8  # The table is narrow enough to stand upright.
    monkeypatch.setattr(basin, "PIECE", 16)
    assert analysis.basin(result).tables == analysis.summary(result).tables == report.tables


@pytest.mark.slow
def test_a_partial_study_counts_only_its_finished_trials(tmp_path):
    kite(path := tmp_path / "a.h5", basin={"trials": 10, "velocity": [-0.5, 0.5]})
    with h5py.File(path, "r+") as file:
        file.attrs.modify("complete", 0)
        file["finished"][...] = 0
        for name in ("finished", "returned", "settled"):
            file[f"basin/trials/{name}"][1:] = file[f"basin/trials/{name}"][0, 8:] = 0 if name == "finished" else -1
    report = json.loads(CliRunner().invoke(command, ["basin", str(path), "--json"]).stdout)
    (row,) = report["tables"]["nodes"]
    assert (report["partial"], row["node"], row["trials"], row["unsettled"]) == (True, "A", 8, 0)
    assert (row["stability"], row["stability_error"]) == (1, 1 / 9) and "survivability" not in row
    assert "only 8 of 40 trials" in " ".join(report["notes"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "make", "options", "message"),
    [
        ("outages", kicked, {}, "with .basin.: use `analyze basin`"),
        ("bistability", kicked, {}, "use `analyze basin`"),
        ("basin", cascade, {}, "without .basin., so it holds no trials"),
        ("summary", kicked, {"discard": 1}, "has none"),
        ("summary", kicked, {"pool": True}, "cannot be pooled"),
        ("summary", lambda: [cascade(), kicked()], {}, "use `analyze basin`"),
    ],
)
def test_a_result_of_another_kind_is_refused(name, make, options, message):
    with pytest.raises(InputError, match=message):
        getattr(analysis, name)(make(), **options)
