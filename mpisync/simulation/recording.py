"""The words of a record, which the kernels write, and how they become the time series of a result."""

import math
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
from numpy.typing import NDArray

from mpisync.expressions.nodes import ALL
from mpisync.kernels.library import Recipe, load_library
from mpisync.model.contents import field_names
from mpisync.model.equation import Array, Model, Rotors
from mpisync.model.observables import OBSERVABLES, WEIGHTS, Moments, RecordedMeans
from mpisync.model.rotors import population_edges
from mpisync.model.schemes import SCHEMES
from mpisync.simulation.frame import wrapped
from mpisync.simulation.point import PointPlan

ANGLES, PAIR_PRODUCTS = Recipe("angles"), Recipe("pairs")
MOMENT_POWERS: tuple[int, ...] = (1, 2, 1, 0, 0)  # The velocity has these powers in the five `Moments`.
# A lattice or network adds these sums to a record: the first group always, and each other for the observable of its
# name. `members` is the share of the rotors that have a local order.
LOCAL_SUMS = {
    "local": ("order", "members"),
    "energy": ("misalignment",),
    "vortices": ("vortices",),
    "winding": ("winding",),
    "helicity": ("stiffness", "current"),
}


def weight_names(point: PointPlan) -> tuple[str, ...]:
    """Return the weights under which moments are taken. A rotating frame needs all five moments of the weight 1."""
    return tuple(WEIGHTS) if point.heterogeneous else ("one",) if point.frame else ()


def weight_of(name: str, rotors: Rotors) -> Array | float:
    return WEIGHTS[name](rotors) if name in WEIGHTS else 1.0


class RecordLayout:
    """The order of the words in a record: the fields, the moments, the probes, own means and shared variables."""

    def __init__(self, point: PointPlan) -> None:
        self._point = point
        self.fields = field_names(point.settings, point.schedule.contents.orders)  # Each takes two words.
        # Each group of moments is listed with the power of the velocity in each of its members.
        self._groups = {"plain": MOMENT_POWERS[:3]} | dict.fromkeys(weight_names(point), MOMENT_POWERS)
        if point.is_local:
            wanted = "local", *point.schedule.contents.series, *point.settings.output.asked
            self._groups |= {name: (0,) * len(sums) for name, sums in LOCAL_SUMS.items() if name in wanted}
        self.powers = [power for powers in self._groups.values() for power in powers]
        program, edges = point.program, population_edges(point.settings)
        variables, populations = (program.variables, program.populations) if program else ((), ())
        # Each of these arrays has a word for every probe.
        self.probed = ["theta", "velocity", *(f"variables/{each.name}" for each in variables if not each.shared)]
        # With [pairs] the kernels probe every rotor, and the run's own probes are picked from those.
        self.probes = tuple(range(point.n)) if point.settings.pairs else point.probes
        self.probe_words = len(self.probed) * len(self.probes)
        self.group_sizes = {ALL: point.n} | dict(zip(populations, np.diff(edges).tolist(), strict=False))
        self.own_means = {  # This maps each dataset to the number of rotors or edges that it is a mean over.
            each.dataset if group == ALL else f"populations/{group}/{each.dataset}": (
                point.edges if each.over_edges else self.group_sizes[group]
            )
            for each in (program.recorded if program else ())
            for group in (ALL, *(populations if each.by_population else ()))
        }
        self._own_series = [*self.own_means, *(f"variables/{each.name}" for each in variables if each.shared)]
        self.words = 2 * len(self.fields) + len(self.powers) + self.probe_words + len(self._own_series)

    def first_moment(self, group: str) -> int:
        """Return the place among the moments at which a group begins, or 0 if the record lacks it."""
        before = takewhile(lambda name: name != group, self._groups)
        return sum(len(self._groups[name]) for name in before) if group in self._groups else 0

    def series(self, records: Array, steps: NDArray[np.int64], models: Sequence[Model]) -> dict[str, Array]:
        """Return the recorded datasets for words × frames × replicas, taken at `steps` within one leg.

        There is a model for each replica, or one for all.
        """
        point, words = self._point, iter(records)
        angle, speed = point.frame.at(steps[:, np.newaxis]) if point.frame else (None, None)
        series = {}
        for index, (r, psi) in enumerate(self.fields):
            harmonic = index % point.schedule.contents.orders + 1
            series[r], series[psi] = polar(next(words), next(words), point, angle, harmonic)
        groups = {name: [next(words) for _ in powers] for name, powers in self._groups.items()}
        with np.errstate(invalid="ignore", divide="ignore"):
            means = self._means(series, groups, speed, models)
            wanted = [name for name in point.schedule.contents.series if name in OBSERVABLES]
            series |= {name: OBSERVABLES[name].formula(means) for name in wanted}
        if point.probes:
            places = np.array(point.probes) if point.settings.pairs else np.arange(len(point.probes))
            series |= {f"probes/{name}": values for name, values in self._probed(records, steps, places).items()}
        return series | self._own(records)

    def rotor_states(self, records: Array, steps: NDArray[np.int64]) -> dict[str, Array]:
        """Return the state of all `probes` as frames × replicas × probes. A shared variable has a last axis of 1."""
        shared = {name: values[..., np.newaxis] for name, values in self._own(records).items()}
        return shared | self._probed(records, steps, np.arange(len(self.probes)))

    def _own(self, records: Array) -> dict[str, Array]:
        return dict(zip(self._own_series, records[self.words - len(self._own_series) :], strict=True))

    def _probed(self, records: Array, steps: NDArray[np.int64], places: NDArray[np.int64]) -> dict[str, Array]:
        """Return the arrays of the probes at `places`, in radians and in the frame at rest."""
        first, by_word = 2 * len(self.fields) + len(self.powers), np.moveaxis(records, 0, -1)
        probes = {
            name: by_word[..., first + index * len(self.probes) + places] for index, name in enumerate(self.probed)
        }
        if self._point.frame:
            angle, speed = self._point.frame.at(steps[:, np.newaxis, np.newaxis])
            probes["theta"] = wrapped(probes["theta"] + wrapped(angle / math.tau))
            probes["velocity"] += speed
        probes["theta"] *= math.tau
        return probes

    def _means(
        self, fields: dict[str, Array], groups: dict[str, list[Array]], speed: Array | None, models: Sequence[Model]
    ) -> RecordedMeans:
        point, plain = self._point, Moments(*groups["plain"])
        if point.is_local:
            for name in LOCAL_SUMS.keys() & groups:
                fields = fields | dict(zip(LOCAL_SUMS[name], groups[name], strict=True))
            variance = plain.square - plain.velocity * plain.velocity  # This is the same in every frame.
            fields |= {"local_order": fields["order"] / fields["members"], "velocity_variance": variance}
            if "energy" in groups:
                fields["misalignment"] = fields["misalignment"] * point.weight_unit
        weighted = {name: Moments(*groups[name]) for name in weight_names(point)}
        if point.frame and speed is not None:
            weighted = {name: _at_rest(moments, speed, point.frame.offset) for name, moments in weighted.items()}
            plain = weighted.pop("one") if "one" in weighted else _at_rest(plain, speed, point.frame.offset)
        return RecordedMeans(fields, plain, weighted, models)


def _at_rest(moments: Moments, speed: Array, offset: float) -> Moments:
    """Return the moments at rest, given those in a frame that turns at `speed` and shifts ω by `offset`."""
    velocity = moments.velocity + speed * moments.weight
    square = moments.square + speed * (moments.velocity + velocity)
    mixed = moments.mixed + speed * moments.omega + offset * velocity
    return moments._replace(velocity=velocity, square=square, mixed=mixed)


def modulus(x: Array, y: Array) -> Array:
    """Return r, which rounding must not carry above 1.

    The arithmetic is done in place, which is measurably faster for small replicas.
    """
    r = x * x
    r += y * y
    return np.minimum(np.sqrt(r, out=r), 1.0, out=r)


def polar(x: Array, y: Array, point: PointPlan, frame_angle: Array | None, harmonic: int = 1) -> tuple[Array, Array]:
    """Return r and ψ, in the frame at rest, of a field with the components x and y."""
    x, y = np.ascontiguousarray(x), np.ascontiguousarray(y)  # NumPy may round differently for strided arrays.
    if SCHEMES[point.scheme].keeps_first_bits:
        psi = np.arctan2(y, x)
    else:
        load_library(ANGLES)["angles"](x, y, x.size, psi := np.empty(x.shape))
    if frame_angle is not None:
        psi = math.tau * wrapped(psi / math.tau + harmonic * wrapped(frame_angle / math.tau))
    return modulus(x, y), psi
