"""Which series a search may aim at, how they are named, and what counts as noise."""

import re

import pytest
from transitions import double_well, exact_model, twisted_ring

import mpisync
from mpisync import InputError, load_settings

MEAN_FIELD = exact_model(20) | {"populations": {"a": {"n": 10}, "b": {"n": 10}}, "fields": {"c": "cos(theta)"}}
RING, WELL = twisted_ring(12, 0.1), double_well(0.1)


def aimed(table, observable, target=0.5):
    return table | {"rare": {"observable": observable, "target": target}}


@pytest.mark.parametrize(
    ("table", "given", "dataset"),
    [
        (MEAN_FIELD, "r", "r"),
        (MEAN_FIELD, "a/r", "populations/a/r"),
        (MEAN_FIELD, "c", "fields/c"),
        (MEAN_FIELD, "/populations/b/fields/c", "populations/b/fields/c"),
        (WELL, "x", "variables/x"),
    ],
)
def test_an_observable_is_named_by_its_dataset_or_by_the_end_of_that(table, given, dataset):
    settings = load_settings(aimed(table, given))
    assert settings.rare.observable == dataset and load_settings(settings.to_dict()) == settings


def test_naming_an_observable_has_it_recorded():
    assert load_settings(RING).output.observables == ("winding",)
    assert load_settings(RING | {"output": {"observables": ["winding"]}}).output.observables == ("winding",)
    assert load_settings(aimed(RING, "helicity_sin", -3)).output.observables == ("helicity",)
    assert load_settings(aimed(MEAN_FIELD, "r3")).output.harmonics == 3


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (aimed(MEAN_FIELD, "psi"), "is an angle"),
        (aimed(MEAN_FIELD, "a/psi2"), "is an angle"),
        (aimed(RING, "theta"), "is an angle"),
        (aimed(RING, "windings"), 'not a recorded series; did you mean "winding"?'),
        (aimed(WELL, "q"), "not a recorded series; depending on the model, there are r, energy"),
        (aimed(WELL, ""), "not a recorded series"),
        (aimed(MEAN_FIELD, "r", 1), "> 0 and < 1 for r, not 1"),
        (aimed(MEAN_FIELD, "b/r2", -0.5), "> 0 and < 1 for populations/b/r2"),
        (aimed(MEAN_FIELD, "winding"), 'rare.observable = "winding" needs a [lattice]'),
        (aimed(RING, "vortices"), 'rare.observable = "vortices" needs a plane'),
        (aimed(RING, "winding", -6), "needs more sites than the lattice's 12"),
        (twisted_ring(1, 0.1), "needs more sites"),
        (aimed(RING, "vortices", 2), "counted per site"),
        (aimed(MEAN_FIELD, "energy"), '"energy" is not recorded for this model, which has only r, '),
    ],
)
def test_refusals_come_before_any_work(tmp_path, table, message):
    with pytest.raises(InputError, match=re.escape(message)):
        mpisync.run(table, tmp_path / "out.h5")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "changes",
    [
        {"variables.x.noise": 0},
        {"parameters.D": 0},
        {"scan.D": [0.1, 0]},
        {"variables.x.noise": "D*x/2", "parameters.D": 0, "interaction.noise": 0, "interaction.common_noise": "0"},
    ],
)
def test_a_noise_that_is_zero_is_no_noise(changes):
    with pytest.raises(InputError, match="needs noise"):
        load_settings(WELL | {"variables": {"x": WELL["variables"]["x"] | {"rate": "D - x"}}}, changes)


@pytest.mark.parametrize(
    "changes", [{"variables.x.noise": "D + 1"}, {"interaction.noise": 1}, {"model.temperature": 1}]
)
def test_one_noise_is_enough(changes):
    load_settings(WELL, {"parameters.D": 0} | changes)
