"""Small replicas that share a vector give the bits of the plain loop."""

import pytest
from hypothesis import given
from hypothesis import settings as limits
from hypothesis import strategies as st
from support import assert_same_bits, simulate

import mpisync
from mpisync.simulation import system

SWEEP = {"start": 0, "stop": 0.2, "points": 2, "settle": 2, "measure": 5}


def both_ways(folder, **changes):
    packed = []
    with pytest.MonkeyPatch.context() as patch:
        real = system.advance_in_packs
        patch.setattr(system, "advance_in_packs", lambda *given: packed.append(real(*given)) or packed[-1])
        simulate(folder, "packed.h5", **changes)
        patch.setattr(system, "is_worth_packing", lambda *_: False)
        simulate(folder, "plain.h5", **changes)
    assert packed and all(records is not None for records in packed)
    assert_same_bits(folder / "packed.h5", folder / "plain.h5")


@given(n=st.integers(1, 16), replicas=st.integers(40, 300), scheme=st.sampled_from(["gjf4", "symplectic4", "paper"]))
@limits(max_examples=15)
def test_any_size(tmp_path_factory, n, replicas, scheme):
    changes = {
        "model__n": n,
        "run": {"replicas": replicas},
        "sweep": SWEEP,
        "integrator": {"scheme": scheme, "dt": 0.1},
    }
    both_ways(tmp_path_factory.mktemp("packs"), **changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"integrator__scheme": "exponential"},
        pytest.param({"integrator__scheme": "baoab"}, marks=pytest.mark.long),
        pytest.param({"model__inertia": 0}, marks=pytest.mark.long),
        {"model__temperature": 0, "model__sigma": 0, "initial__state": "synchronized"},
    ],
    ids=str,
)
def test_other_schemes(tmp_path, changes):
    both_ways(tmp_path, model__n=5, run__replicas=70, **changes)


@pytest.mark.filterwarnings("ignore:integrator.dt")
def test_a_failure_is_found_at_its_step(tmp_path, monkeypatch):
    changes = {"model__n": 3, "run": {"replicas": 40, "time": 5000}, "integrator": {"scheme": "paper", "dt": 10}}
    with pytest.raises(mpisync.RunError, match="no longer finite") as packed:
        simulate(tmp_path, output__every=10, **changes)
    monkeypatch.setattr(system, "is_worth_packing", lambda *_: False)
    with pytest.raises(mpisync.RunError) as plain:
        simulate(tmp_path, output__every=10, **changes)
    assert str(packed.value) == str(plain.value)
