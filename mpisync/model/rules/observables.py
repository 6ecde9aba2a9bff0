"""The rules for output.observables: which runs can measure each of them."""

from mpisync.errors import InputError
from mpisync.model.lattice import MOST_STENCIL_NEIGHBOURS, lattice_of
from mpisync.model.rules.keys import refuse
from mpisync.model.settings import Settings

_DIMENSIONS = {"vortices": (2, "a plane"), "winding": (1, "a ring or a chain")}


def asked(settings: Settings) -> Settings:
    names = settings.output.asked
    if len(set(names)) < len(names):
        raise InputError("output.observables must list each observable only once")
    for name in names:
        if name == "mean_frequency":
            _check_mean_frequency(settings)
        else:
            check_lattice(settings, name, f'output.observables has "{name}", which')
    return settings


def _check_mean_frequency(settings: Settings) -> None:
    if settings.sweep is None:
        raise InputError(
            'output.observables has "mean_frequency", which is for the stages of a [sweep]. Without a sweep, set '
            "output.mean_frequency_from"
        )
    reason = 'cannot be combined with "mean_frequency" in output.observables, which counts anew in each stage'
    refuse(settings, ["output.mean_frequency_from"], reason)


def check_lattice(settings: Settings, name: str, subject: str) -> None:
    if settings.lattice is None:
        raise InputError(f"{subject} needs a [lattice]")
    lattice = lattice_of(settings)
    if name in _DIMENSIONS and len(lattice.sides) != _DIMENSIONS[name][0]:
        raise InputError(f"{subject} needs {_DIMENSIONS[name][1]}, but lattice.shape is {list(lattice.shape)}")
    if name == "helicity" and not lattice.short_range:
        raise InputError(
            f"{subject} is summed bond by bond, for up to {MOST_STENCIL_NEIGHBOURS} neighbours of a site. Set a "
            "smaller lattice.radius"
        )
    if name == "structure_factor" and settings.rare:
        raise InputError(f"{subject} is a mean over a run's records, and [rare] keeps none")
