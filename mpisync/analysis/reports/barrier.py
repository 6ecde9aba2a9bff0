"""Rates of rare transitions, their barriers per rotor, and the transition point at N = ∞."""

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mpisync.analysis.descriptions import Row, describe
from mpisync.analysis.estimators.barriers import find_crossing, fit_barrier
from mpisync.analysis.estimators.common import POOR_FIT, Measurement, TooLittleData
from mpisync.analysis.families import families, grouped, shared_parameters
from mpisync.analysis.report import Draft, Report
from mpisync.analysis.runs import Run, Sources, collect
from mpisync.errors import InputError
from mpisync.storage.rates import dataset

DIRECTIONS = ("up", "down")
NAMED_BY = ("file", "inertia", "temperature", "sigma")


class Rate(NamedTuple):
    run: Run
    direction: str
    start: float  # This is the observable in the starting state.
    log_rate: Measurement


class Barrier(NamedTuple):
    whole: Measurement
    without_smallest: Measurement


def barrier(results: Sources, *, power: float | None = None) -> Report:
    """Fit ln(rate) = a + power ln N − barrier N in each direction, and find σ_c, where the two barriers are equal.

    The `power` is by default what the symmetry of the mean field gives, and is fitted for a lattice or a network,
    or if the searches aimed at another observable than r.
    """
    if power is not None and not math.isfinite(power):
        raise InputError(f"power must be a finite number, not {power}")
    runs = collect(results, kinds=["rare"])
    draft, rates = Draft("barrier", runs, "rates", "barriers", "crossing"), {}
    for run in runs:
        with draft.attempt(run):
            rates[run] = _add_rate(draft, run)
    for line in (line for alike in grouped(rates, _kind) for line in families(alike, "n", "sigma", "frequency_seed")):
        for same_step in _by_step(line):
            barriers: dict[float, dict[str, Barrier]] = {}
            for family in families(same_step, "n", "frequency_seed"):
                for direction in DIRECTIONS:
                    chosen = [rates[run] for run in family if rates[run].direction == direction]
                    if len({run.n for run in runs}) > 1 and chosen:
                        with draft.attempt(_name([rate.run for rate in chosen])):
                            found = _add_barrier(draft, chosen, power)
                            barriers.setdefault(family[0].parameters["sigma"], {})[direction] = found
            both = {sigma: pair for sigma, pair in barriers.items() if len(pair) == len(DIRECTIONS)}
            if len(both) > 1:
                with draft.attempt(_name(same_step)):
                    _add_crossing(draft, same_step, both)
    return draft.finish()


def _by_step(runs: list[Run]) -> list[list[Run]]:
    """Separate the runs by dt if any point was repeated with another dt, because that is a check of the step.

    Otherwise the runs stay together, since the default dt differs with the model.
    """
    steps: dict[tuple[float, float, bool], set[float]] = {}
    for run in runs:
        key = run.n, run.parameters["sigma"], _goes_up(run)
        steps.setdefault(key, set()).add(run.parameters["dt"])
    if all(len(each) == 1 for each in steps.values()):
        return [runs]
    return [[run for run in runs if run.parameters["dt"] == dt] for dt in sorted(set.union(*steps.values()))[::-1]]


def _observable(run: Run) -> str:
    assert run.settings.rare is not None
    return run.settings.rare.observable


def _read(run: Run, name: str) -> float:
    return float(run.point.read(f"rare/{dataset(name, _observable(run))}"))


def _kind(run: Run) -> Hashable:
    """Return a key for the transition that a search measured. Only rates with the same key are fitted together.

    The key is the name of the observable, or for a phase slip the two winding numbers between which it leads.
    """
    assert run.settings.rare is not None
    if _observable(run) != "winding":
        return _observable(run)
    assert run.settings.lattice is not None
    # A ring has only whole windings, so its search ends at the first one at or beyond the target.
    whole = (math.ceil if _goes_up(run) else math.floor) if run.settings.lattice.periodic else round
    return frozenset([round(_read(run, "start_r")), whole(run.settings.rare.target)])


def _named(run: Run) -> Row:
    """Return the column that names the observable. A search for r has none."""
    return {} if _observable(run) == "r" else {"observable": _observable(run)}


def _goes_up(run: Run) -> bool:
    assert run.settings.rare is not None
    return run.settings.rare.target > _read(run, "start_r")


def _add_rate(draft: Draft, run: Run) -> Rate:
    assert run.settings.rare is not None
    if not run.point.read("finished").all():
        raise TooLittleData("its search has not finished")
    if reason := str(run.point.read("rare/no_rate")):
        raise TooLittleData(f"no rate: {reason}")
    log_rate = Measurement(_read(run, "log_rate"), _read(run, "log_rate_error"))
    rate = Rate(run, "up" if _goes_up(run) else "down", _read(run, "start_r"), log_rate)
    # Plain simulation gives the same relative error after 1/error² transitions.
    log_gain = -log_rate.value - math.log(log_rate.error**2 * _read(run, "simulated_time"))
    start = {dataset("start_r", _observable(run)): rate.start}
    draft.add(
        "rates",
        run.parameters,
        run.partial,
        **_named(run),
        direction=rate.direction,
        **start,
        target=run.settings.rare.target,
        rate=Measurement(_read(run, "rate"), _read(run, "rate_error")),
        log_rate=log_rate,
        transit_time=_read(run, "transit_time"),
        gain=math.exp(log_gain) if log_gain < 700 else math.inf,
    )
    return rate


def _power_by_symmetry(rates: Sequence[Rate]) -> float | None:
    """Return the power of N in the rate's prefactor, or None if it must be fitted.

    A ring of saddles, one for each ψ, multiplies the rate by √N unless the starting state is a ring too.
    """
    settings = rates[0].run.settings
    if settings.lattice or settings.network or _observable(rates[0].run) != "r":
        return None
    smallest, largest = min(rates, key=lambda rate: rate.run.n), max(rates, key=lambda rate: rate.run.n)
    incoherent = largest.start < smallest.start * (smallest.run.n / largest.run.n) ** 0.25
    return 0.5 if rates[0].direction == "up" and incoherent and smallest.run.equations.turns_with_frame else 0.0


def _add_barrier(draft: Draft, rates: Sequence[Rate], power: float | None) -> Barrier:
    runs = [rate.run for rate in rates]
    if len({(run.n, run.settings.seed) for run in runs}) < len(runs):
        raise TooLittleData("two rates have the same N and seed, so they are not independent; leave one out")
    n, log_rate, error = np.transpose([(rate.run.n, *rate.log_rate) for rate in rates])
    larger = n > n.min()
    power = _power_by_symmetry(rates) if power is None else power
    fit, without_smallest, free_power = fit_barrier(n, log_rate, error, power), Measurement(), Measurement()
    with suppress(TooLittleData):
        without_smallest = fit_barrier(n[larger], log_rate[larger], error[larger], power).barrier
    with suppress(TooLittleData):
        free_power = fit_barrier(n, log_rate, error, None).power
    if fit.p_value < POOR_FIT:
        draft.note(_name(runs), f"ln(rate) bends away from the fit (p = {fit.p_value:.1g}); leave out the smallest N")
    if _observable(runs[0]) in ("winding", "vortices"):
        draft.note(
            _name(runs),
            "a slip is local, so its rate need not fall exponentially with N, and the barrier per rotor may have no "
            "meaning; compare the rates themselves",
        )
    if runs[0].settings.network:
        draft.note(_name(runs), "the fit takes these networks as sizes of one kind; check that they are built alike")
    if runs[0].draws_frequencies:
        draft.note(_name(runs), "each draw of frequencies has its own barrier; for the limit, sample by quantile")
    draft.add(
        "barriers",
        shared_parameters(runs) | {"n": None},
        any(run.partial for run in runs),
        **_named(runs[0]),
        direction=rates[0].direction,
        **({"start_value": rates[0].start} if _observable(runs[0]) == "winding" else {}),
        barrier=fit.barrier,
        without_smallest_n=without_smallest,
        power=fit.power.value,
        fitted_power=free_power,
        log_prefactor=fit.log_prefactor,
        p_value=fit.p_value,
    )
    return Barrier(fit.barrier, without_smallest)


def _add_crossing(draft: Draft, runs: list[Run], barriers: dict[float, dict[str, Barrier]]) -> None:
    def crossing(which: int) -> tuple[Measurement, Measurement]:
        up, down = (np.array([pair[direction][which] for pair in barriers.values()]) for direction in DIRECTIONS)
        return find_crossing(np.array(list(barriers)), up[:, 0] - down[:, 0], np.hypot(up[:, 1], down[:, 1]))

    (sigma_c, slope), without_smallest = crossing(0), Measurement()
    with suppress(TooLittleData):
        without_smallest = crossing(1)[0]
    sigmas = sorted(barriers)
    heights = [(barriers[sigma]["up"].whole.value + barriers[sigma]["down"].whole.value) / 2 for sigma in sigmas]
    draft.add(
        "crossing",
        shared_parameters(runs),
        any(run.partial for run in runs),
        **_named(runs[0]),
        sigma_c=sigma_c,
        without_smallest_n=without_smallest,
        barrier=np.interp(sigma_c.value, sigmas, heights),
        gap_slope=slope,
    )


def _name(runs: Sequence[Run]) -> str:
    shared: Row = shared_parameters(runs)
    return describe(shared, NAMED_BY) or "these results"
