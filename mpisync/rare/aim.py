"""What a search aims at, and which features of a state it therefore measures.

The first feature is always the *progress*, which the reaction coordinate forecasts. For most observables it is the
observable itself. One that counts, such as a winding number, says nothing of how near its next jump is. Its progress
comes from `slips`, and its own value is the second feature.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpisync.kernels.rare import PROFILE_WORDS
from mpisync.model.contents import own_series
from mpisync.model.rotors import Array
from mpisync.model.rules.rare import MODULUS
from mpisync.rare import slips
from mpisync.simulation.point import PointPlan


class Aim(NamedTuple):
    """The observable of a search, its target, and the features that are measured in each state.

    The features are those of `slip`, then the `series`. Without a `slip`, r and the profile follow.
    """

    name: str
    target: float
    series: tuple[str, ...] = ()  # These are read from a record. The first is the observable, unless `slip` gives it.
    slip: Callable[[slips.Sites, float, Array], Array] | None = None
    slip_features: int = 0
    is_whole: bool = False  # Whether each whole number is a state of its own, as the winding numbers of a ring are.
    is_own: bool = False  # Whether the observable is a variable or a field of the user's.

    @property
    def is_r(self) -> bool:
        return self.name == "r"

    @property
    def features(self) -> int:
        return len(self.series) + (self.slip_features if self.slip else 1 + PROFILE_WORDS)

    @property
    def doubtful(self) -> int:
        """The number of features, counted from the first, that are used only if they correlate with the observable.

        The other features are r and the profile. They describe the rotors, so they are always used for a built-in
        observable, even if they begin to matter only on the way to the target.
        """
        return self.features if self.slip or self.is_own else len(self.series)

    @property
    def leaps_ahead(self) -> range:
        """The coordinate forecasts the mean progress after these numbers of leaps.

        A slip's progress belongs to whichever bond is strained most, which soon changes, so a far forecast loses it.
        A variable of the user's may swing with nothing slower beneath, and a far forecast then points the wrong way.
        """
        return range(1, 4) if self.slip else range(1, 2) if self.is_own else range(4, 9)

    @property
    def value(self) -> int:
        """The position of the observable's own value among the features."""
        return 1 if self.slip else 0


def aim_of(point: PointPlan) -> Aim:
    rare, lattice = point.settings.rare, point.settings.lattice
    if rare is None or rare.observable == "r":
        return Aim("r", rare.target if rare else 0.0)
    if rare.observable == "winding":
        assert lattice is not None
        return Aim("winding", rare.target, (), slips.of_winding, slips.WINDING_FEATURES, lattice.periodic)
    # These may tell where the observable is heading, as a velocity tells of a position.
    helpers = (
        name
        for name in point.schedule.contents.series
        if name == "energy" or name.startswith(("variables/", "edges/")) or (name != "r" and MODULUS.fullmatch(name))
    )
    series = tuple(dict.fromkeys([rare.observable, *helpers]))
    if rare.observable == "vortices":
        return Aim("vortices", rare.target, series, slips.of_vortices, 1)
    return Aim(rare.observable, rare.target, series, is_own=rare.observable in own_series(point.settings))
