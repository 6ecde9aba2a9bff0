"""The default step, and the warning about a given one."""

import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import settings

import mpisync
from mpisync.driver.plan import make_plan


def step(**changes):
    return make_plan(mpisync.load_settings(settings(**changes))).points[0].schedule.dt


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model__inertia": 1e-3, "integrator__dt": 0.1}, "friction time"),
        ({"model__inertia": 1000, "model__sigma": 0.5, "integrator__dt": 0.25}, "fastest rotors"),
        ({"integrator__dt": 1.25}, "oscillation"),
        ({"integrator__dt": 1, "integrator__scheme": "symplectic4"}, "oscillation"),
        ({"model__temperature": 1e4, "integrator__dt": 0.1}, "thermal"),
        ({"model__inertia": 0, "integrator__dt": 0.5}, "pull"),
    ],
)
def test_a_step_that_is_too_long_is_pointed_out(changes, cause):
    with pytest.warns(mpisync.MpisyncWarning, match=f"cannot resolve .*{cause}"):
        step(**changes)


@given(inertia=st.just(0) | st.floats(1e-6, 1e6), temperature=st.floats(0, 100), sigma=st.floats(0, 100))
def test_the_default_resolves_the_model_and_divides_round_times(inertia, temperature, sigma):
    model = {"n": 10, "inertia": inertia, "temperature": temperature, "sigma": sigma}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "the inertia is so small")
        dt = step(model=model)
    assert dt <= (0.25 * min(1, inertia**0.5) if inertia else 0.05) * 1.000001
    assert dt * sigma * (inertia**0.5 or 1) < 0.31
    assert dt == step(model=model, run__time=1000, output__every=100)


def test_a_sweep_takes_the_step_of_its_hardest_stage():
    sweep = {"start": 0, "stop": 3, "points": 2, "settle": 1, "measure": 1}
    assert step(run={}, sweep=sweep) == step(model__sigma=3) < step(model__sigma=0)


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"run__time": 1e300}, "run.time"),
        ({"run__time": 1e13}, "output.every"),
        ({"model__sigma": 1e300}, "[model]"),
        ({"model__inertia": 1e-300}, "[model]"),
    ],
)
def test_runs_beyond_the_limits_are_refused(changes, key):
    with pytest.raises(mpisync.InputError) as refusal:
        step(**changes)
    assert key in str(refusal.value)


def test_a_time_between_steps_is_rounded_with_a_warning():
    with pytest.warns(mpisync.MpisyncWarning, match=r"run\.time = 10\.1 .* 10 is used"):
        step(run__time=10.1)
