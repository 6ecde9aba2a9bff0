"""Forward flux sampling (Allen, Warren and ten Wolde 2005), which finds its own coordinate and levels.

rate = (flux through the first level) × (probability of each next level before home) × (probability of staying)

A *check* is one look at a running copy of the system, which gives its *features*: the *progress* towards the target,
which is r by default, and the others that `aim` lists. The *coordinate* is a weighted sum of the features, and a
*level* is a threshold on it. *Home* is the core of the starting state. The *pool* holds the states from which the next
copies start. Copies are named for their job: *explorers* sample the starting state, *walkers* measure the flux,
*scouts* place the next level, and *trials* measure the probability of reaching it. docs/rare.md describes the method.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mpisync.model.rotors import Array
from mpisync.rare import coordinate, genealogy
from mpisync.rare.aim import aim_of
from mpisync.rare.coordinate import PROGRESS, Surface, at_or_beyond, beyond
from mpisync.rare.copies import stream_seed, time_unit
from mpisync.rare.record import SearchRecord
from mpisync.rare.rows import Rows, continued, count, joined, take
from mpisync.rare.trials import ASTRAY, FATES, HOME, LEVEL, SPARED, TARGET, UNDECIDED, Course, Margins, Order, Outcome
from mpisync.simulation.point import PointPlan

EXPLORERS = 32
SHORTEST_LEG, LONGEST_LEG = 32, 1024  # the checks in one leg of the exploration
KEPT_CHECKS = 4096  # only so many of the explorers' latest checks are analysed
FEWEST_CHECKS = 512  # the checks in the exploration of another observable than r, if there are so many steps
CHECKS_PER_RELAXATION = 8
FIRST_LEVEL = 0.85  # the share of its time that the starting state spends below the first level
UNCOUNTED_CYCLES, CYCLES = 2, 8  # a walker's round trips before and during the measurement of the flux
SCOUTING_TIME = 1.5  # the relaxation times for which every scout runs, whatever it reaches
LEAP = 0.25  # the lag, in relaxation times, at which the features' motion is fitted
LEVEL_PROBABILITY = 0.22  # a level is placed at the height that this share of the scouts reaches
MARGIN = 2  # the width of the margins, in typical changes of the coordinate between two checks
EARLIER_WEIGHT = 0.85  # the weight of the earlier levels in the fit of the coordinate
PATIENCE = 100  # a trial runs for at most so many relaxation times, or for run.time if that is longer
LARGEST_LOG_ERROR, FEWEST_FAMILIES = 0.5, 4  # beyond these no rate is given
LONGEST_TRANSIT = 0.5  # as a share of the starting state's lifetime


class NoRate(Exception):
    """The search cannot vouch for a rate. The message tells the user why, and what to do."""


class RateSearch:
    """The search at one point of a scan. It decides which copies to simulate, and the function `run` simulates them."""

    def __init__(self, point: PointPlan, record: SearchRecord, run: Callable[[Order], Outcome]) -> None:
        assert point.settings.rare is not None
        self.point, self.record, self._run = point, record, run
        self.aim, self.trials = aim_of(point), point.settings.rare.trials

    def step(self) -> None:
        """Do the next piece of the search, which `record.stage` names. Checkpoints store these names."""
        stages = {
            "explore": self._explore,
            "chart": self._define_home,
            "gather": self._start_walkers,
            "cycle": self._walk_round_trip,
            "climb": self._climb,
            "wait": self._wait,
        }
        try:
            stages[self.record.stage]()
        except NoRate as refusal:
            self.record.stage, self.record.refusal = "done", str(refusal)

    @property
    def exploring_stride(self) -> int:
        stride = round(time_unit(self.point) / 2 / self.point.schedule.dt)
        # Another observable than r may move much faster than the coupling does, and then only run.time tells its pace.
        return max(1, stride if self.aim.is_r else min(stride, self.point.schedule.steps // FEWEST_CHECKS))

    @property
    def exploring_checks(self) -> int:
        return self.point.schedule.steps // self.exploring_stride

    @property
    def check_time(self) -> float:
        return self.record.stride * self.point.schedule.dt

    @property
    def flux(self) -> float:
        return len(self.record.parents[0]) / (self.record.walked.sum() * self.check_time)

    @property
    def log_rate(self) -> float:
        chances = [self.flux, *self.record.levels.get("probability", ()), self.record.staying]
        return math.fsum(map(math.log, chances))

    @property
    def scatter(self) -> genealogy.Scatter:
        return genealogy.scatter(self.record.parents, self.record.walked / self.record.walked.sum())

    @property
    def expected_steps(self) -> float:
        """Forecast the time steps of the whole search, assuming that the barrier lies half-way to the target."""
        record = self.record
        if record.stage == "wait":
            return record.steps + 3 * self.trials * record.relaxation * record.stride
        heights = record.levels.get("r", np.zeros(0))
        if len(heights) < 2:
            relaxation = record.relaxation * record.stride or 16 * self.exploring_stride
            return EXPLORERS * self.point.schedule.steps + 60 * self.trials * relaxation
        pace = max(abs(heights[-1] - heights[0]) / (len(heights) - 1), 2e-3 * abs(self.aim.target - record.start_r))
        remaining = max(record.direction * ((record.start_r + self.aim.target) / 2 - heights[-1]), 0) / pace
        return record.steps + (remaining + 3) * record.level_steps

    def _explore(self) -> None:
        """Run the explorers for one more leg of run.time.

        An explorer that reaches the target or goes astray is dropped. The exploration ends early once half of the
        explorers have been dropped.
        """
        record, stride, aim = self.record, self.exploring_stride, self.aim
        if self.point.n == 1 and aim.is_r:
            raise NoRate("with one rotor r is always 1, so it cannot reach rare.target. [rare] needs n of 2 or more")
        if not record.pool:
            first = self._launch(Course(stride, 0, kept=(UNDECIDED,), watched=True), None, np.arange(EXPLORERS))
            record.pool, record.series = _states(first.ends), first.trials["series"]
            record.explorers, record.start_r = np.arange(EXPLORERS), float(record.series[..., aim.value].mean())
            record.direction = 1 if aim.target > record.start_r else -1
            if aim.is_whole and np.ptp(record.series[..., aim.value]):
                raise NoRate(f"the copies start with different values of {aim.name}. Give them one, with initial.theta")
            if aim.is_whole and record.start_r == aim.target:
                raise NoRate(f"the copies start with {self._goal} already. Give rare.target another value")
        leg = min(max(record.explored // 4, SHORTEST_LEG), LONGEST_LEG, self.exploring_checks - record.explored)
        course = Course(stride, leg, target=self._arrival, kept=(UNDECIDED,), watched=True, astray=self._astray)
        outcome = self._launch(course, record.pool, np.arange(count(record.pool)))
        series = np.full((EXPLORERS, leg, aim.features), np.nan)
        series[record.explorers, : outcome.trials["series"].shape[1] - 1] = outcome.trials["series"][:, 1:]
        record.series = np.concatenate([record.series, series], axis=1)[:, -KEPT_CHECKS:]
        record.pool, record.explorers = _states(outcome.ends), record.explorers[outcome.trials["fate"] == UNDECIDED]
        record.explored += leg
        if record.explored == self.exploring_checks or len(record.explorers) <= EXPLORERS // 2:
            record.stage = "chart"

    def _define_home(self) -> None:
        """Derive the relaxation time, the first coordinate, home and the first level from the explorers' series."""
        record = self.record
        series = record.series[record.explorers, -(3 * record.explored // 4 + 1) :]
        if len(series) < EXPLORERS // 8:
            raise NoRate(self._why_unsettled())
        if self.aim.doubtful:
            record.unrelated = self._unrelated_features(series)
        lag = coordinate.relaxation_checks(self._related(series))
        if lag is None or series.shape[1] < 4 * lag:
            raise NoRate(self._why_unsettled())
        thinning = max(1, round(lag / CHECKS_PER_RELAXATION))
        record.stride, record.relaxation = thinning * self.exploring_stride, max(2, round(lag / thinning))
        series = series[:, ::thinning]
        record.covariance = coordinate.covariance(self._related(series), self._leap)
        record.basin_weights = coordinate.forecast_weights(record.covariance, self.aim.leaps_ahead, record.direction)
        heights = Surface(record.basin_weights, 0.0).coordinate(series)
        record.home_height, record.first_height = np.quantile(heights, [0.5, FIRST_LEVEL]).tolist()
        record.start_r = float(np.median(series[..., self.aim.value]))
        record.home_r, record.home_value = (
            record.direction * float(np.quantile(record.direction * series[..., feature], FIRST_LEVEL))
            for feature in (PROGRESS, self.aim.value)
        )
        if record.first_height <= record.home_height or not (self._course().fates(series) == HOME).any():
            raise NoRate(self._why_blind())
        record.series, record.stage = np.zeros(0), "gather"

    def _unrelated_features(self, series: Array) -> NDArray[np.intp]:
        """Return the features that say nothing of the progress. A slow one among them would take over the forecast."""
        if not np.ptp(series[..., PROGRESS], axis=1).any():
            raise NoRate(self._why_blind())
        if (lag := coordinate.relaxation_checks(series[..., : PROGRESS + 1])) is None:
            raise NoRate(self._why_unsettled())
        return np.flatnonzero(~coordinate.related(series[..., : self.aim.doubtful], lag))

    def _related(self, series: Array) -> Array:
        """Return the series with zeros for the unrelated features, which then get no weight in the coordinate."""
        series = series.copy()
        series[..., self.record.unrelated.astype(np.intp)] = 0
        return series

    def _start_walkers(self) -> None:
        """Run copies of the explorers until they are at home, where they become the walkers."""
        record, walkers = self.record, max(-(-self.trials // CYCLES), EXPLORERS)
        outcome = self._launch(self._course(kept=(HOME,)), record.pool, self._choose_parents(walkers))
        record.pool = _states(outcome.ends)
        if not count(record.pool):
            raise NoRate(self._why_unsettled())
        record.pool, record.walked = take(record.pool, self._choose_parents(walkers)), np.zeros(walkers)
        record.stage = "cycle"

    def _walk_round_trip(self) -> None:
        """Run every walker to the first level and home again.

        One that reaches the target or goes astray returns to where it began.
        """
        record, walkers = self.record, np.arange(count(self.record.pool))
        level = Surface(record.basin_weights, record.first_height)
        out = self._launch(self._course(level=level, kept=tuple(FATES))._replace(away=()), record.pool, walkers)
        back = self._launch(self._course(kept=(HOME,)), _states(out.ends), walkers)
        for outcome in (out, back):
            self._check_decided(outcome, len(walkers))
        if not self.aim.is_r and (out.trials["fate"] == UNDECIDED).any():
            raise NoRate(
                f"some copies leave the starting state for a lasting one that lies away from rare.target in "
                f"{self.aim.name}. Aim at a field of your own that grows on both ways out, for the rate of either"
            )
        home = back.trials["fate"] == HOME
        latest = np.where(home, len(walkers) + np.cumsum(home) - 1, walkers)
        record.pool = take(joined([record.pool, _states(back.ends)]), latest)
        record.cycles += 1
        if record.cycles > UNCOUNTED_CYCLES:
            record.walked = record.walked + out.trials["checks"] + back.trials["checks"]
            record.crossings = joined([record.crossings, out.ends]) if record.crossings else out.ends
        if record.cycles == UNCOUNTED_CYCLES + CYCLES:
            crossed = self._course().fates(record.crossings["features"]) != ASTRAY
            crossings = take(record.crossings, crossed)
            record.pool, record.paths = _states(crossings), crossings["path"]
            record.parents, record.way = [np.tile(walkers, CYCLES)[crossed]], np.zeros(len(record.paths))
            record.crossings, record.stage = {}, "climb"

    def _climb(self) -> None:
        """Place the next level, and measure the probability of reaching it from the pool.

        The trials have other noise than the scouts that placed the level, so its placement does not bias the rate.
        """
        record, steps = self.record, self.record.steps
        level, margins = self._next_level()
        parents = self._choose_parents(self.trials)
        outcome = self._launch(self._course(level, (LEVEL, TARGET))._replace(margins=margins), record.pool, parents)
        fates, checks = outcome.trials["fate"], outcome.trials["checks"]
        reached = int(outcome.trials["weight"][np.isin(fates, (LEVEL, TARGET))].sum())
        self._check_decided(outcome, reached)
        if not reached:
            raise NoRate(f"no trial arrives: all fall back from {self._place}. Raise rare.trials")
        if (fates == HOME).any():
            record.fall = max(record.fall, int(np.quantile(checks[fates == HOME], 0.9)))
        self._replace_pool(outcome, parents, np.isin(fates, (LEVEL, TARGET)))
        row = {"r": self.pool_progress, "probability": reached / self.trials}
        added = {name: np.array([value]) for name, value in row.items()}
        record.levels = joined([record.levels, added]) if record.levels else added
        record.level_steps = record.steps - steps
        if self._arrival.reached(record.pool["features"]).all():
            record.transit, record.stage = float(record.way.mean()), "wait"

    def _wait(self) -> None:
        """Run the arrivals on for as long as a return home takes, and drop those that get home.

        This is repeated until the losses are small or steady. Steady losses are the new state's own decay, and do not
        lower the rate.
        """
        record, parents = self.record, self._choose_parents(self.trials)
        course = self._course(kept=(UNDECIDED,))._replace(most=max(record.fall, 3 * record.relaxation), target=None)
        outcome = self._launch(course, record.pool, parents)
        stayed = outcome.trials["fate"] == UNDECIDED
        if self.aim.is_whole:  # A trial that has slipped back is lost, however long its strain takes to spread out.
            is_there = self._arrival.reached(outcome.ends["features"])
            stayed[stayed.copy()], outcome = is_there, outcome._replace(ends=take(outcome.ends, is_there))
        loss = 1 - stayed.mean()
        steady = len(record.losses) > 0 and not 0.1 < loss < 0.7 * record.losses[-1]
        if loss == 1 or (steady and loss > 0.5):
            raise NoRate(
                f"the trials that reach {self._goal} fall back, so no lasting state was found there. "
                "If there is one further on, move rare.target to it"
            )
        record.losses = np.append(record.losses, loss)
        if not steady:
            record.staying *= 1 - loss
            self._replace_pool(outcome, parents, stayed)
        if steady or loss < 0.05:
            self._check_lifetime()
            record.stage = "done"

    def _next_level(self) -> tuple[Surface, Margins]:
        """Run scouts from the pool, refit the coordinate to them, and return the next level with its margins.

        The lower margin, below which most trials are dropped, lies under the deepest dip of any successful scout.
        """
        record = self.record
        window = round(SCOUTING_TIME * record.relaxation)
        course = self._course(least=window, watched=True)
        scouts = self._launch(course, record.pool, self._choose_parents(max(self.trials // 10, EXPLORERS)))
        series = scouts.trials["series"]
        latest = coordinate.covariance(self._related(series[:, : window + 1]), self._leap)
        record.covariance = EARLIER_WEIGHT * record.covariance + (1 - EARLIER_WEIGHT) * latest
        weights = coordinate.forecast_weights(record.covariance, self.aim.leaps_ahead, record.direction)
        fates, heights = course.fates(np.nan_to_num(series)), Surface(weights, 0.0).coordinate(series)
        pace = math.sqrt(np.nanmean(np.diff(heights[:, : window + 1]) ** 2))
        heights[fates == TARGET] = np.inf
        heights[
            np.logical_or.accumulate(np.isin(fates, (HOME, ASTRAY)) | np.isnan(series[..., PROGRESS]), axis=1)
        ] = -np.inf
        height = float(np.quantile(heights.max(axis=1), 1 - LEVEL_PROBABILITY, method="higher"))
        # Where the coordinate moves in steps, the quantile may be a height that the whole pool has reached already.
        lowest_start = Surface(weights, 0.0).coordinate(record.pool["features"]).min()
        height = max(height, math.nextafter(lowest_start, math.inf))
        before_success = np.logical_or.accumulate((heights >= height)[:, ::-1], axis=1)[:, ::-1]
        before_success &= ~np.logical_or.accumulate(heights >= height, axis=1)
        lowest = min(heights[before_success].min(initial=height), np.median(heights[:, 0]))
        lot = stream_seed(self.point.noise_seed, ~record.streams) // 2**32 % SPARED
        return Surface(weights, height), Margins(height - MARGIN * pace, float(lowest) - MARGIN * pace, lot)

    def _replace_pool(self, outcome: Outcome, parents: NDArray[np.intp], chosen: NDArray[np.bool_]) -> None:
        """Make the final states of the `chosen` trials the new pool.

        A trial that stands in for others that were dropped has a weight above 1, and enters the pool that many times.
        """
        record, weights = self.record, outcome.trials["weight"][chosen]
        ends, trials = (
            take(outcome.ends, np.repeat(np.arange(len(weights)), weights)),
            np.flatnonzero(chosen).repeat(weights),
        )
        parents = parents[trials]
        record.pool, record.paths = _states(ends), continued(record.paths[parents], ends["path"])
        record.way = record.way[parents] + outcome.trials["checks"][trials]
        record.parents = [*record.parents, parents]
        scatter = self.scatter
        if scatter.log_error > LARGEST_LOG_ERROR or scatter.families < FEWEST_FAMILIES:
            raise NoRate(
                f"a few ancestors dominate the trials at {self._place}, on the way from {record.start_r:.3g} "
                f"to {self.aim.target:g}. Raise rare.trials, and check that a state lies at rare.target"
            )

    def _check_decided(self, outcome: Outcome, successes: int) -> None:
        if outcome.trials["weight"][outcome.trials["fate"] == UNDECIDED].sum() > 0.02 * successes:
            raise NoRate(
                f"trials do not arrive: from {self._place} some neither get on nor fall back within "
                f"t = {self._course().most * self.check_time:g}. A state may lie short of rare.target: move the "
                "target there, or give them longer with run.time"
            )

    def _check_lifetime(self) -> None:
        lifetime, transit = math.exp(min(-self.log_rate, 700)), self.record.transit * self.check_time
        if transit > LONGEST_TRANSIT * lifetime:
            raise NoRate(
                f"the starting state is not metastable: it lasts about t = {lifetime:.3g}, and leaving it takes "
                f"{transit:.3g}. Simulate it without [rare]"
            )

    def _why_unsettled(self) -> str:
        record = self.record
        time = record.explored * self.exploring_stride * self.point.schedule.dt
        if len(record.explorers) <= EXPLORERS // 2:
            left = f"reached {self._goal}" + " or slipped the other way" * self.aim.is_whole
            return (
                f"the starting state is not metastable, or rare.target lies within its fluctuations: "
                f"{EXPLORERS - len(record.explorers)} of {EXPLORERS} copies {left} by t = {time:g}"
            )
        return f"the starting state has not settled by t = {time:g}: it is not metastable, or run.time is too short"

    def _why_blind(self) -> str:
        return (
            f"{self.aim.name} hardly ever changes in the starting state, so it does not show how near a transition is. "
            "Aim at a series that varies smoothly on the way"
        )

    def _launch(self, course: Course, states: Rows | None, parents: NDArray[np.intp]) -> Outcome:
        outcome = self._run(Order(self.record.streams, course, states, parents))
        self.record.streams += 1
        self.record.steps += int(outcome.trials["checks"].sum()) * course.stride
        return outcome

    def _choose_parents(self, trials: int) -> NDArray[np.intp]:
        """Give each trial a parent in the pool, as evenly as possible. Chance decides which states get one more."""
        size = count(self.record.pool)
        offset = stream_seed(self.point.noise_seed, ~self.record.streams) % size
        return (np.arange(trials) * size + offset) // trials

    def _course(
        self, level: Surface | None = None, kept: tuple[int, ...] = (), least: int = 0, watched: bool = False
    ) -> Course:
        record = self.record
        most = max(PATIENCE * record.relaxation, self.point.schedule.steps // record.stride)
        away = [
            Surface(record.basin_weights, record.home_height),
            at_or_beyond(PROGRESS, record.direction, record.home_r),
        ]
        if self.aim.value != PROGRESS:
            away.append(beyond(self.aim.value, record.direction, record.home_value))
        return Course(record.stride, most, least, tuple(away), level, self._arrival, kept, watched, astray=self._astray)

    @property
    def _arrival(self) -> Surface:
        return at_or_beyond(self.aim.value, self.record.direction, self.aim.target)

    @property
    def _astray(self) -> Surface | None:
        """The states that have slipped away from the target. They neither count as home nor return to it soon."""
        return beyond(self.aim.value, -self.record.direction, self.record.start_r) if self.aim.is_whole else None

    @property
    def _goal(self) -> str:
        return f"{self.aim.name} = {self.aim.target:g}"

    @property
    def _place(self) -> str:
        return f"{self.aim.name} = {self.pool_progress:.3g}"

    @property
    def _leap(self) -> int:
        return max(1, round(LEAP * self.record.relaxation))

    @property
    def pool_progress(self) -> float:
        return float(self.record.pool["features"][:, PROGRESS].mean())


def _states(ends: Rows) -> Rows:
    return {name: values for name, values in ends.items() if name != "path"}
