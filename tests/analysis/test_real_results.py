"""These tests analyse what the simulator and the Kramers solver really write."""

import math
from contextlib import suppress

import numpy as np
import pytest
from support import simulate

import mpisync
from mpisync import analysis, plots, theory
from mpisync.analysis.estimators.rates import fit_growth

pytestmark = pytest.mark.filterwarnings("ignore::mpisync.MpisyncWarning")

PAPER = {"inertia": 20, "temperature": 0.25}
# These come from the series, summed in high precision.
RATES = {0.05: 0.20152664233, 0.07: 0.13508839666, 0.09: 0.05137265429}


def test_physical_run_agrees_with_the_converted_theory(tmp_path):
    """In reduced units these runs have m = 20, T = 0.25 and σ = 0.15 or 0.25, which gives one state of each kind."""
    model = {"n": 2000, "units": "physical", "coupling": 2, "friction": 0.5, "inertia": 2.5, "temperature": 0.5}
    settings = {
        "seed": 1,
        "model": model,
        "frequencies": {"sampling": "quantile"},
        "initial": {"state": "synchronized"},
        "run": {"time": 3000},
        "scan": {"sigma": [0.6, 1.0]},
    }
    synchronized, incoherent = analysis.summary(mpisync.run(settings, tmp_path / "a.h5")).tables["means"]
    assert synchronized["r"] == pytest.approx(synchronized["r_theory"], abs=4 * synchronized["r_error"])
    assert abs(synchronized["entropy_imbalance"]) < 4 * synchronized["entropy_imbalance_error"]
    assert synchronized["entropy_imbalance_error"] < 0.02 * synchronized["entropy_production"]
    for name in ("energy", "kinetic_temperature", "entropy_production", "entropy_to_bath"):
        # The corrections are of order 1/N.
        assert incoherent[name] == pytest.approx(incoherent[f"{name}_theory"], rel=0.01)


def test_kramers_solution_grows_and_settles_as_the_theory_says(tmp_path):
    settings = {"model": {"n": 10**8, "inertia": 0, "temperature": 0.25, "sigma": 0.2}, "run": {"time": 200}}
    theory.evolve(settings, tmp_path / "a.h5")
    (growth,), (means,) = (
        next(iter(each(tmp_path / "a.h5").tables.values())) for each in (analysis.growth, analysis.summary)
    )
    assert growth["growth_rate"] == pytest.approx(0.17849666896, rel=0.005)
    assert (means["settled"], means["r"]) == (True, pytest.approx(means["r_theory"], abs=2e-4))


def test_a_run_that_was_cut_short_is_analysed_and_drawn_as_partial(tmp_path):
    settings = {"seed": 1, "model": PAPER | {"n": 2000, "sigma": 0.05}, "run": {"time": 1e6}, "output": {"every": 5}}
    row = None
    while row is None or row["end"] < 2000:  # The loop gets far enough however slow the machine is.
        with pytest.raises(mpisync.MpisyncError, match="wall time"):
            mpisync.run(settings, tmp_path / "a.h5", resume=True, walltime=1 if row is None else 2)
        reached = np.isfinite(mpisync.open_result(tmp_path / "a.h5").r).sum()
        row = analysis.summary(tmp_path / "a.h5").tables["means"][0] if reached > 64 else {"end": 0}
    assert (row["partial"], row["r"]) == (True, pytest.approx(0.82705, abs=0.003))
    assert "partial" in plots.plot(tmp_path / "a.h5").get_suptitle()


def test_a_partial_run_keeps_its_records_although_it_had_no_entropy_production_at_zero_temperature(tmp_path):
    model = {"n": 200, "inertia": 1, "sigma": 0.1, "temperature": 0}
    heating = {"time": 20, "set": {"temperature": 0.2}}
    settings = {"seed": 1, "model": model, "events": [heating], "run": {"time": 1e6}, "output": {"every": 5}}
    reached = 0
    while reached < 200:
        with pytest.raises(mpisync.MpisyncError, match="wall time"):
            mpisync.run(settings, tmp_path / "a.h5", resume=True, walltime=2 if reached else 1)
        result = mpisync.open_result(tmp_path / "a.h5")
        reached = np.isfinite(result.r).sum()
    assert np.isnan(result.read("entropy_production")[0]).all()
    row = analysis.summary(tmp_path / "a.h5", theory=False).tables["means"][0]
    assert row["end"] == result.time[reached - 1] and row["entropy_production"] is not None


@pytest.mark.long
@pytest.mark.parametrize("sigma", RATES)
def test_errors_of_simulated_growth_rates_are_honest(tmp_path, sigma):
    n, groups = 20_000, 40
    run = {"time": 300, "replicas": 8 * groups, "stop_above": 0.35}
    settings = {"seed": 2, "model": PAPER | {"n": n, "sigma": sigma}, "run": run, "output": {"every": 0.5}}
    result = mpisync.run(settings, tmp_path / "a.h5")
    time, series = result.time, [z[np.isfinite(z)] for z in (result.r * np.exp(1j * result.psi)).T]
    result.path.unlink()
    rate, error = np.full((2, groups), np.nan)  # A group that is refused as too noisy counts as a miss.
    for group in range(groups):
        with suppress(mpisync.InputError):
            rate[group], error[group] = fit_growth(time, series[group::groups], n).rate
    covered = np.mean(np.abs(rate - RATES[sigma]) < error)
    deviation = np.nanmean(rate) / RATES[sigma] - 1
    print(f"σ = {sigma}: {covered:.0%} covered, {np.isnan(rate).sum()} refused, off by {deviation:+.1%} on average")
    assert covered == pytest.approx(0.68, abs=3 * math.sqrt(0.68 * 0.32 / groups))
    assert np.mean(np.abs(rate - 1.4 * RATES[sigma]) < error) < 0.45  # As a control, a wrong rate must seldom be held.


def test_runs_that_differ_only_in_seed_are_pooled(tmp_path):
    runs = [simulate(tmp_path, f"{seed}.h5", seed=seed, run={"time": 100, "replicas": 2}) for seed in (1, 2)]
    (row,) = analysis.summary(runs, pool=True, theory=False).tables["means"]
    assert row["replicas"] == 4 and row["r"] == pytest.approx(sum(run.r[50:].mean() for run in runs) / 2)
