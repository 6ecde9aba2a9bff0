"""The rules that can be applied only after the table of oscillators has been read."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from mpisync.errors import InputError, warn
from mpisync.model.rules.edges import check_table
from mpisync.model.rules.equations import check_columns, check_equations
from mpisync.model.rules.inputs import DRAWN
from mpisync.model.rules.keys import PER_ROTOR, PHYSICAL, by_population, is_varied, refuse
from mpisync.model.rules.pairs import check_signal
from mpisync.model.rules.rare import refuse_noiseless
from mpisync.model.rules.starts import check_starts
from mpisync.model.rules.system import refuse_motionless
from mpisync.model.settings import Settings, values_taken, with_values


def with_table(settings: Settings, columns: Mapping[str, NDArray[np.float64]]) -> Settings:
    """Check the settings against the table's columns, of which there may be none.

    Where a column replaces a key of [model], that key is set to the column's largest value.
    """
    for name in PER_ROTOR:
        if name in columns:
            settings = _with_column(settings, name, columns[name])
        elif name != "friction" and not values_taken(settings, name):
            raise InputError(f"model.{name} is missing; give it, or a column {name} in [oscillators]")
    _check_motion(settings, columns)
    check_table(settings, columns)
    check_columns(settings, columns)
    check_equations(settings, columns)
    check_starts(settings, columns)
    check_signal(settings, columns)
    if settings.rare:
        refuse_noiseless(settings, columns)
    for place, event in enumerate(settings.events or (), 1):
        for name in event.columns or ():
            if name != "omega" and name not in columns:
                raise InputError(
                    f"events[{place}].{name} must be one of the columns: " + ", ".join({"omega": 0, **columns})
                )
            if name in ("inertia", "friction") and settings.model.units == "reduced":
                raise InputError(f"events[{place}].{name} {PHYSICAL}")
    return _without_draw(settings) if "omega" in columns else settings


def _with_column(settings: Settings, name: str, column: NDArray[np.float64]) -> Settings:
    least, largest = float(column.min()), float(column.max())
    if least < 0:
        raise InputError(f"the column {name} of [oscillators] must be ≥ 0, but row {column.argmin() + 1} has {least:g}")
    if is_varied(settings, name):
        raise InputError(f"varying {name} would change nothing, since [oscillators] gives each rotor its own")
    own = [f"populations.{population}.{name}" for population in settings.populations or ()]
    refuse(settings, own, "is also a column of [oscillators]; keep one")
    if settings.model.units == "reduced" and (name == "friction" or (name == "inertia" and least < largest)):
        raise InputError(f"the column {name} of [oscillators] {PHYSICAL}")
    return with_values(settings, {f"model.{name}": largest})


def _check_motion(settings: Settings, columns: Mapping[str, NDArray[np.float64]]) -> None:
    """Refuse a rotor that has neither inertia nor friction, and a scheme that cannot take the table's inertias."""
    if "inertia" not in columns and "friction" not in columns:
        return refuse_motionless(settings)
    sizes = [population.n for population in (settings.populations or {}).values()]

    def vanishes(name: str) -> NDArray[np.bool_]:
        if name in columns:
            return np.equal(columns[name], 0)
        return np.repeat([0 in values for values in by_population(settings, name)], sizes or 1)

    if (stuck := vanishes("inertia") & vanishes("friction")).any():
        raise InputError(
            f"row {stuck.argmax() + 1} of [oscillators] has neither inertia nor friction, so no equation of motion"
        )
    if settings.integrator.scheme == "heun" and not vanishes("inertia").all():
        raise InputError('integrator.scheme = "heun" is only for rotors without inertia')


def _without_draw(settings: Settings) -> Settings:
    """Remove the keys for drawing frequencies, since the table gives them."""
    rivals = ["frequencies.file", "frequencies.values", "frequencies.formula", "scan.frequency_seed"]
    refuse(settings, rivals, "cannot be combined with the column omega of [oscillators]")
    if settings.frequencies.distribution not in ("gaussian", None):
        warn("frequencies.distribution ignored: [oscillators] has a column omega")
    return with_values(settings, dict.fromkeys(DRAWN))
