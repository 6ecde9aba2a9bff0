"""A run that is barely long enough gets an error mostly when it happened to look quiet. That must not mislead."""

import math

import numpy as np
import pytest
from analysis.calibration import Coverage, reports
from analysis.synthetic import correlated, write_result

from mpisync import analysis, open_result
from mpisync.analysis import series
from mpisync.analysis.estimators import spectrum, survival

pytestmark = pytest.mark.filterwarnings("ignore::mpisync.MpisyncWarning")

MEMORY, RUNS = 4, 150


def single_runs(path, correlation_times):
    r = 0.75 + 0.01 * correlated(np.random.default_rng(1), MEMORY * correlation_times, RUNS, MEMORY)
    write_result(path, {"r": r}, model__inertia=1)
    return [tables["means"][0] for tables in reports(analysis.summary, open_result(path), 1, RUNS, theory=False)]


@pytest.mark.parametrize("memory", [0.01, 2, 30])
def test_times_forgotten_of_an_exponential_memory(memory):
    keep = math.exp(-1 / memory)
    found = spectrum.times_forgotten(correlated(np.random.default_rng(1), 20_000, 8, memory))
    assert found == pytest.approx(20_000 / (0.5 + keep / (1 - keep)), rel=0.06)  # three times its scatter at 30


def test_the_records_before_the_window_expose_a_lucky_one(tmp_path, monkeypatch):
    assert Coverage.of(single_runs(tmp_path / "a.h5", 30), "r", 0.75).printed <= 2
    monkeypatch.setattr(series, "FEWEST_SEEN", 1)  # the window alone lets many through
    assert Coverage.of(single_runs(tmp_path / "b.h5", 30), "r", 0.75).printed > 30


@pytest.mark.parametrize("correlation_times", [80, 200])
def test_printed_errors_hold(tmp_path, correlation_times):
    found = Coverage.of(single_runs(tmp_path / "a.h5", correlation_times), "r", 0.75)
    assert found.is_honest and found.printed >= (RUNS if correlation_times == 200 else 50)


def test_a_median_that_only_lucky_ensembles_reach(monkeypatch):
    def held():
        times = np.random.default_rng(1).exponential(1, (1000, 200))  # 55% escape by 0.8
        curves = (survival.escape_curve(np.minimum(each, 0.8), each <= 0.8) for each in times)
        value, error = np.transpose([survival.median_time(curve) for curve in curves])
        return np.mean((np.abs(value - math.log(2)) <= error)[error > 0])

    assert 0.6 <= held() <= 0.8
    monkeypatch.setattr(survival, "narrow_pass", lambda *_: 1.0)
    assert held() < 0.55


def test_a_dozen_escapes_give_values_without_errors():
    times = np.random.default_rng(1).exponential(1, 12)
    escaped = np.ones(12, bool)
    median = survival.median_time(survival.escape_curve(times, escaped))
    for value, error in (median, survival.mean_time(times, escaped), survival.late_rate(times, escaped)):
        assert value > 0 and math.isnan(error)
