"""integrator.tolerance chooses the scheme and the step."""

import h5py
import numpy as np
import pytest
from support import assert_same_bits, settings, simulate

import mpisync

SYNCHRONIZED = {"initial__state": "synchronized", "frequencies__sampling": "quantile"}


def chosen(result):
    return [(point.settings.integrator.scheme, point.settings.integrator.dt) for point in result.points]


def test_the_choice_is_recorded_repeated_and_kept(tmp_path):
    changes = SYNCHRONIZED | {"integrator__tolerance": 5e-3}
    first = simulate(tmp_path, **changes)
    assert first.attributes["tolerance"] == 5e-3 and 0 < first.attributes["estimated_bias"] <= 5e-3
    assert chosen(first)[0][1] > 0.25
    assert_same_bits(first.path, mpisync.run(first.settings.to_dict(), tmp_path / "again.h5").path)
    longer = mpisync.run(settings(run__time=20, **changes), first.path, resume=True)
    assert chosen(longer) == chosen(first) and longer.attributes["estimated_bias"] == first.attributes["estimated_bias"]
    with pytest.raises(mpisync.InputError, match=r"tolerance was 0\.005 and is now 0\.001"):
        mpisync.run(settings(**changes | {"integrator__tolerance": 1e-3}), first.path, resume=True)


def test_each_point_of_a_scan_gets_its_own_scheme(tmp_path):
    changes = SYNCHRONIZED | {"integrator__tolerance": 5e-3, "scan__inertia": [0, 0.01, 20], "run__time": 20}
    result = simulate(tmp_path, **changes)
    assert [scheme for scheme, _ in chosen(result)] == ["heun", "exponential", "gjf4"]
    with h5py.File(result.path) as file:
        assert all(file[f"points/{index}"].attrs["estimated_bias"] <= 5e-3 for index in range(3))
    assert chosen(mpisync.run(settings(**changes), result.path, resume=True)) == chosen(result)


def test_a_tighter_tolerance_shortens_the_steps_of_a_sweep(tmp_path):
    sweep = {"start": 0, "stop": 0.1, "points": 5, "settle": 2, "measure": 2, "back": False}
    changes = SYNCHRONIZED | {"sweep": sweep, "run__time": None, "model__inertia": 20}
    loose, tight = (simulate(tmp_path, f"{each}.h5", integrator__tolerance=each, **changes) for each in (1e-2, 2e-4))
    assert chosen(tight)[0][1] < chosen(loose)[0][1] / 2


def test_the_pilot_sees_what_events_change(tmp_path):
    """At rest there is no bias. Once it is warm, the longest step lowers r by over 0.001."""
    changes = SYNCHRONIZED | {"integrator__tolerance": 3e-3, "run__time": 20}
    changes |= {"model": {"n": 4096, "inertia": 0, "temperature": 0, "sigma": 0}}
    events = [{"time": 10, "set": {"temperature": 0.3}}, {"time": 20, "set": {"temperature": 0.2}}]
    assert 1e-4 < simulate(tmp_path, events=events, **changes).attributes["estimated_bias"] <= 3e-3


def test_a_pilot_that_cannot_be_afforded_says_so(tmp_path):
    with pytest.warns(mpisync.MpisyncWarning, match="could not be confirmed"):
        result = simulate(
            tmp_path, model__n=None, initial__theta=np.zeros(50_000), run__time=1, integrator__tolerance=1e-3
        )
    assert np.isnan(result.attributes["estimated_bias"]) and chosen(result)[0][1] < 0.25


@pytest.mark.long
@pytest.mark.parametrize(
    "model", [(20, 0.25, 0.05), (20, 0.25, 0.18), (10, 0.35, 0.12), (1, 0.25, 0.25), (0.01, 0.25, 0.3)], ids=str
)
def test_the_true_bias_is_under_the_tolerance(tmp_path, model):
    values = dict(zip(("inertia", "temperature", "sigma"), model, strict=True))
    changes = {"model": values | {"n": 100_000}, "run__time": 4000, "integrator__tolerance": 1e-3}
    result = simulate(tmp_path, **SYNCHRONIZED, **changes)
    assert abs(result.r[result.time > 400].mean() - mpisync.theory.stationary_r(*model)) < 1e-3
