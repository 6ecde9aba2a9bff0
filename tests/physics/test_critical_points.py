"""Critical points and exponents from whole runs and `analysis.scaling`, against exact and published values.

The tolerances allow for the bias of small sizes. The fit's own error must be below a third of each, so that no seed
passes by luck. Run with -s to see the fits.
"""

import math

import numpy as np
import pytest
from scipy import special

import mpisync
from mpisync import analysis

pytestmark = [pytest.mark.long, pytest.mark.timeout(1800), pytest.mark.filterwarnings("ignore::mpisync.MpisyncWarning")]


def simulated(path, seed, inertia, integrator, time, every, **sections):
    table = {
        "seed": seed,
        "model": {"inertia": inertia, "sigma": 0},
        "integrator": integrator | {"precision": "single"},
        "run": {"time": time, "replicas": 4},
        "output": {"every": every, "final": False},
    }
    return mpisync.run(table | sections, path)


def assert_within(row, name, truth, tolerance):
    assert row[f"{name}_error"] < tolerance * truth / 3
    assert row[name] == pytest.approx(truth, rel=tolerance)


def exact_cumulant(n, temperature):
    """Return the mean field's Binder cumulant at a finite N, by the Hubbard–Stratonovich transformation.

    The auxiliary field is the order parameter plus independent Gaussian noise, of variance T/N in each component.
    """
    h = np.linspace(1e-9, 1.5, 30001)
    log_weight = np.log(h) + n * (np.log(special.i0e(h / temperature)) + (h - h**2 / 2) / temperature)
    second, fourth = (np.average(h**power, weights=np.exp(log_weight - log_weight.max())) for power in (2, 4))
    noise = 2 * temperature / n
    return 1 - (fourth - 4 * noise * second + 2 * noise**2) / (3 * (second - noise) ** 2)


def test_the_mean_field_orders_at_one_half(tmp_path):
    # At this step gjf4 moves the temperature by under 0.1%, where baoab at 0.625 would move it by 0.7%.
    scan = {"n": [500, 1000, 2000, 4000, 8000], "temperature": [0.47, 0.48, 0.49, 0.5, 0.51, 0.52, 0.53]}
    report = analysis.scaling(simulated(tmp_path / "field.h5", 1, 4, {"dt": 1}, 60_000, 20, scan=scan))
    print(report.to_text("transition"))
    (row,) = report.tables["transition"]
    assert_within(row, "critical_value", 0.5, 0.01)
    assert_within(row, "nu", 2, 0.1)
    # At these N the corrections to scaling, which fall as 1/√N, move the next three by up to 2%.
    assert_within(row, "beta_over_nu", 1 / 4, 0.08)
    assert_within(row, "gamma_over_nu", 1 / 2, 0.08)
    assert_within(row, "binder", 1 - math.pi / 6, 0.04)
    points = report.tables["cumulants"]
    misses = [(each["binder"] - exact_cumulant(each["size"], each["value"])) / each["binder_error"] for each in points]
    print(f"χ² against the exact cumulants: {np.square(misses).sum():.1f} for {len(misses)} points")
    assert 0.001 < special.chdtrc(len(misses), np.square(misses).sum()) < 0.999


def test_the_cube_has_the_critical_point_and_exponent_of_campostrini_and_others(tmp_path):
    # Each size has the range of temperatures in which its cumulant changes. The step moves T_c by under 0.1%.
    sizes = {8: (0.007, 200_000), 12: (0.004, 100_000), 16: (0.0026, 75_000), 24: (0.0015, 50_000)}
    results = [
        simulated(
            tmp_path / f"{side}.h5", side, 16, {"scheme": "baoab", "dt": 0.625}, time, 20,
            lattice={"shape": [side] * 3},
            initial={"state": "synchronized"},
            scan={"temperature": (0.368 + spacing * np.arange(-3, 4)).round(6).tolist()},
        )
        for side, (spacing, time) in sizes.items()
    ]  # fmt: skip
    report = analysis.scaling(results)
    print(report.to_text("transition"), report.to_text("crossings"), sep="\n")
    (row,) = report.tables["transition"]
    assert_within(row, "critical_value", 2.2018 / 6, 0.01)
    assert_within(row, "nu", 0.672, 0.1)
