"""A window on a recorded series, which gives its stationary mean and error however long the series is."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mpisync.analysis.estimators import means, spectrum
from mpisync.analysis.estimators.common import MANY_REPLICAS, Array, Measurement, Piece, mean_of_many
from mpisync.analysis.estimators.hindsight import Hindsight, Stretch, look_back
from mpisync.analysis.estimators.spectrum import Noise
from mpisync.analysis.own_equations import has_own_noise
from mpisync.analysis.runs import HARMONICS, SPEED, Run
from mpisync.model.equation import Model
from mpisync.model.rotors import population_models
from mpisync.model.settings import Settings

# Correlations are measured on at most MOST_RECORDS records of at most MOST_REPLICAS replicas.
MOST_RECORDS = 2**16
MOST_REPLICAS = 32
BLOCKS = 512
MOST_NUMBERS = 2**22  # The blocks of all replicas hold at most this many numbers.
FEWEST_FRICTION_TIMES, FOR_ONE_REPLICA = 20, 30
FEWEST_IF_SEEN = 8  # The window needs only this many correlation times if the earlier records show more.
LEADS = (0.4, 0.75)  # The earlier records reach back by these shares of the window's length.
ORDER_PARAMETERS = ("r", "local_r", *HARMONICS)
RELAXED = 1e-4  # Without noise, a series that changes by less than this has come to rest.


@dataclass(frozen=True)
class Window:
    """Some consecutive records of some replicas of a run. If they oscillate, `period` is the period in records."""

    run: Run
    frames: range
    replicas: NDArray[np.int64]
    period: float | None = None
    swept: float | None = None  # In a stage of a sweep, this is the value of the swept parameter.
    # Each of these series is not stored, but is a formula of the stored ones that are named beside it.
    derived: Mapping[str, tuple[Callable[..., Array], tuple[str, ...]]] = field(default_factory=dict, compare=False)
    _blocks: dict[tuple[str, int], Array] = field(default_factory=dict, init=False, repr=False, compare=False)
    _drifting: dict[str, bool] = field(default_factory=dict, init=False, repr=False, compare=False)
    _noises: dict[str, Noise] = field(default_factory=dict, init=False, repr=False, compare=False)
    _hindsights: dict[str, Hindsight] = field(default_factory=dict, init=False, repr=False, compare=False)

    @cached_property
    def few(self) -> "Window":
        """The same records of the first replicas, which are enough to measure correlations."""
        if len(self.replicas) <= MOST_REPLICAS:
            return self
        return replace(self, replicas=self.replicas[:MOST_REPLICAS])

    @property
    def is_brief(self) -> bool:
        """Whether there are too few records to judge. Only the scatter of many replicas then gives an error."""
        return len(self.frames) < means.FEWEST_RECORDS

    def with_series(self, name: str, formula: Callable[..., Array], *stored: str) -> "Window":
        """Return the window with a further series, whose every record is a formula of those of the `stored` series."""
        return replace(self, derived={**self.derived, name: (formula, stored)})

    def _pieces(self, name: str) -> Iterator[Piece]:
        formula, stored = self.derived.get(name, (np.asarray, (name,)))
        for pieces in zip(*(self.run.pieces(each, self.frames, self.replicas) for each in stored), strict=True):
            yield *pieces[0][:2], formula(*(values for _, _, values in pieces))

    def batches(self, name: str, count: int, power: int = 1) -> Array:
        batches = means.batch_means(self._pieces(name), len(self.frames), len(self.replicas), count, power)
        # Batches differ in length by a record. They are shifted so that they average to exactly the window's mean.
        lengths = means.batch_lengths(len(self.frames), count)
        return batches + (np.average(batches, axis=0, weights=lengths) - batches.mean(axis=0))

    def blocks(self, name: str, power: int = 1) -> Array:
        """Return the series averaged in blocks that all fit in memory, as blocks × replicas."""
        if (name, power) not in self._blocks:
            count = len(self.frames) if len(self.frames) <= 4 * BLOCKS else BLOCKS
            count = min(count, max(means.FEWEST_RECORDS, MOST_NUMBERS // len(self.replicas)))
            self._blocks[name, power] = self.batches(name, count, power)
        return self._blocks[name, power]

    def sample(self, name: str) -> Array:
        """Return single records of a few replicas, spread evenly over the window."""
        stride = -(-len(self.frames) // MOST_RECORDS)
        sample = np.empty((len(self.frames[::stride]), len(self.few.replicas)))
        for frame, first, values in self.few._pieces(name):
            kept, row = values[-frame % stride :: stride], -(-frame // stride)
            sample[row : row + len(kept), first : first + kept.shape[1]] = kept
        return sample

    def correlation_time(self, name: str) -> float:
        """Return the integrated autocorrelation time, in records."""
        sample = self.sample(name)
        sampled = means.correlation_time(sample)
        if len(sample) < len(self.frames) and sampled < 4:  # The thinned sample cannot resolve so short a time.
            return replace(self, frames=self.frames[-MOST_RECORDS:]).correlation_time(name)
        return sampled * len(self.frames) / len(sample)

    def variances(self, name: str) -> Array:
        """Return the variance in time of each replica."""
        return np.maximum(self.blocks(name, 2).mean(axis=0) - self.blocks(name).mean(axis=0) ** 2, 0)

    def ranges(self, name: str) -> tuple[Array, Array]:
        """Return the lowest and the highest record of each replica. They are NaN if any record is."""
        lowest, highest = np.full(len(self.replicas), np.inf), np.full(len(self.replicas), -np.inf)
        for _, first, values in self._pieces(name):
            part = slice(first, first + values.shape[1])
            lowest[part] = np.minimum(lowest[part], values.min(axis=0))
            highest[part] = np.maximum(highest[part], values.max(axis=0))
        return lowest, highest

    def distinct(self) -> "Window":
        """Return the window of a single replica if all are identical, because nothing random entered the run.

        The scatter of identical replicas is zero, and must not be taken for an error.
        """
        if len(self.replicas) > 1 and len(self.frames) > 1 and self.is_noiseless and not self.is_at_rest("r"):
            blocks = self.blocks("r")
            if (blocks == blocks[:, :1]).all():
                return replace(self, replicas=self.replicas[:1])
        return self

    def is_at_rest(self, name: str) -> bool:
        blocks = self.blocks(name)
        is_order = name.rpartition("/")[2] in ORDER_PARAMETERS and name not in self.run.own_series
        scale = 1.0 if is_order else float(np.abs(blocks).max())
        if (
            name == "energy" and self.is_noiseless
        ):  # It is small in synchrony, but changes by about K times what r does.
            scale = max(scale, abs(self.rotors[0].coupling))
        swing = max(np.ptp(blocks, axis=0).max(), math.sqrt(self.variances(name).max()))
        return bool(swing <= (RELAXED if self.is_noiseless else 1e-7) * max(scale, 1e-3 if self.is_noiseless else 1e-5))

    def noise(self, name: str) -> Noise:
        """Return the error of one replica's mean, and the number of correlation times in the window."""
        if name not in self._noises:
            self._noises[name] = self._noise(name)
        return self._noises[name]

    def _noise(self, name: str) -> Noise:
        blocks = self.few.blocks(name)
        if self.is_at_rest(name):  # The only uncertainty is what remains of the relaxation.
            left = float(np.ptp(blocks, axis=0).max()) / 2
            return Noise(left if left > 1e-12 * np.abs(blocks).max() else 0.0, math.inf)
        # With few replicas the earlier records decide whether the run is long enough, so one long dip does not spoil
        # it.
        uses_earlier_records = not self.period and len(self.replicas) < MANY_REPLICAS
        fewest = FEWEST_IF_SEEN if uses_earlier_records else spectrum.FEWEST_CORRELATION_TIMES
        noise = self._fitted(blocks, float(self.few.variances(name).mean()), fewest)
        if not noise.known or self._hides_slow_energy(name):
            return noise._replace(error=math.nan)
        return noise._replace(error=self.hindsight(name).revised(noise, len(self.frames), len(self.replicas)))

    def hindsight(self, name: str) -> Hindsight:
        if name not in self._hindsights:
            stretches = (
                Stretch(each.blocks(name), float(each.variances(name).mean()), len(each.frames))
                for each in self._stretches
            )
            self._hindsights[name] = Hindsight() if self.period else look_back(stretches)
        return self._hindsights[name]

    @cached_property
    def _stretches(self) -> list["Window"]:
        """The window for a few replicas, followed by longer windows that include some of the records before it."""
        starts = {max(self.frames.start - int(lead * len(self.frames)), self._last_change) for lead in LEADS}
        earlier = sorted(starts - {self.frames.start}, reverse=True)
        return [self.few, *(replace(self.few, frames=range(start, self.frames.stop)) for start in earlier)]

    def drifts(self, name: str) -> bool:
        if name not in self._drifting:
            spanned = self.noise(name).correlation_times
            self._drifting[name] = not self.is_at_rest(name) and means.drifts(self.blocks(name), spanned)
        return self._drifting[name]

    def mean(self, name: str) -> Measurement:
        blocks = self.blocks(name)
        if self.is_brief:
            return mean_of_many(blocks.mean(axis=0))
        if self.run.is_theory and self.period is None:
            return Measurement(float(blocks.mean()), float(np.ptp(blocks)) / 2 if self.is_at_rest(name) else math.nan)
        if self.lacks_noise_and_replicas and not self.is_at_rest(name):
            return Measurement(float(blocks.mean()))
        if len(self.replicas) > 1 and self.drifts(name):
            return means.drifting_mean(blocks, self.noise(name))
        return means.stationary_mean(blocks, self.noise(name), self.run.alike)

    def mean_of(self, combine: Callable[["Window"], Array]) -> Measurement:
        """Return the mean of blocks that `combine` makes from several series. The caller must check their length."""
        if self.lacks_noise_and_replicas:
            return Measurement(float(combine(self).mean()))
        noise = self._fitted(combine(self.few), math.inf)
        return means.stationary_mean(combine(self), noise, self.run.alike)

    @property
    def duration(self) -> float:
        return float(self.run.time[self.frames[-1]] - self.run.time[self.frames[0]])

    @cached_property
    def friction_times(self) -> float:
        """The length of the window in units of m/γ, for the slowest rotors with inertia.

        It is infinite without noise.
        """
        if self.has_no_noise or not self._damping_rates:
            return math.inf
        return self.duration * min(self._damping_rates)

    @cached_property
    def _last_change(self) -> int:
        """The first record after the last event or stage that precedes the window."""
        settings, start = self.run.settings, self.run.time[self.frames.start]
        times = [event.time for event in settings.events or ()]
        times += self.run.point.read("sweep/measure_end").tolist() if settings.sweep else []
        return int(np.searchsorted(self.run.time, max((time for time in times if time <= start), default=0)))

    @cached_property
    def _settings(self) -> Settings:
        return self.run.settings_at(float(self.run.time[self.frames[-1]]), self.swept)

    @cached_property
    def rotors(self) -> list[Model]:
        """The equation of each population at the end of the window."""
        return population_models(self._settings)

    @property
    def _damping_rates(self) -> list[float]:
        return [each.friction / each.mass for each in self.rotors if each.mass and each.friction]

    @cached_property
    def has_no_noise(self) -> bool:
        """Whether the model has neither a bath nor a noise of its own."""
        return not (self._has_bath or has_own_noise(self._settings))

    @cached_property
    def has_white_noise(self) -> bool:
        """Whether a noise acts directly on the rotors' motion, and is not first smoothed by a variable."""
        return self._has_bath or has_own_noise(self._settings, on_variables=False)

    @property
    def _has_bath(self) -> bool:
        return any(each.temperature and each.friction for each in self.rotors)

    @property
    def lacks_noise_and_replicas(self) -> bool:
        """Whether the run has neither noise nor many replicas.

        Motion without noise may creep or never forget its start, so only the scatter of many replicas gives it an
        error.
        """
        return self.has_no_noise and not self.run.is_theory and len(self.replicas) < MANY_REPLICAS

    @cached_property
    def is_noiseless(self) -> bool:
        return self.run.is_theory or self.has_no_noise

    def _fitted(self, blocks: Array, variance: float, fewest: float = spectrum.FEWEST_CORRELATION_TIMES) -> Noise:
        # An oscillation averages out, so only the frequencies below its own count.
        slower_cosines = math.inf if self.period is None else max(4, len(self.frames) // self.period)
        return spectrum.noise_of_mean(blocks, variance, int(min(spectrum.COSINES, slower_cosines)), fewest)

    def _hides_slow_energy(self, name: str) -> bool:
        """Return whether the series follows the energy, and the window is too short to show the energy's slow changes.

        The bath takes the time m/γ to change the energy. A window of a few such times would wrongly pass for one of
        many correlation times.
        """
        if self.period or self.friction_times >= max(FEWEST_FRICTION_TIMES, FOR_ONE_REPLICA / len(self.replicas)):
            return False
        # The momentum and the speed of ψ are as slow as the energy. Any other series is compared with the energy, which
        # must be recorded and must have a single time scale. On a lattice or a network each mode keeps an energy of its
        # own, and a series may follow a few of those while it hardly correlates with their total.
        has_one_energy = "energy" in self.run.series and not (self.run.settings.lattice or self.run.settings.network)
        if name in ("momentum", SPEED) or not has_one_energy or len(set(self._damping_rates)) > 1:
            return True
        # A series that shares part of its variance with the energy has at least that part of m/γ as its correlation
        # time. The window alone may hide the share by luck, so the earlier records are tested too.
        longest = self._stretches[-1]
        stretches = (self.few,) if means.drifts(longest.blocks("energy"), 0) else (self.few, longest)
        return any(self.friction_times < 100 * _shared_variance(each, name, "energy") for each in stretches)


def _shared_variance(window: Window, first: str, second: str) -> float:
    x, y = (each - each.mean(axis=0) for each in (window.blocks(first), window.blocks(second)))
    return float((x * y).sum() ** 2 / ((x**2).sum() * (y**2).sum() or math.inf))
