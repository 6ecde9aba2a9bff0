"""A run file at N = ∞."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mpisync.errors import InputError, warn
from mpisync.model.runfile import Overrides, Source, load_settings
from mpisync.model.schedule import default_interval
from mpisync.model.settings import Settings, dotted, with_values
from mpisync.theory.arguments import Array, TheoryError, single
from mpisync.theory.distributions import Bimodal, Distribution, resolve
from mpisync.theory.dynamics.quench import Quench
from mpisync.theory.dynamics.refinement import refine

MOST_FRAMES = 10**7
WORST_ERROR = 0.1  # of r, relative to its largest value


@dataclass(frozen=True, eq=False)
class Evolution:
    """r and ψ against time in the run's own units. `error` is the estimated largest error of r."""

    time: Array = field(repr=False)
    r: Array = field(repr=False)
    psi: Array = field(repr=False)
    error: float


def evolve(
    settings: Source,
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Overrides = (),
    overwrite: bool = False,
    perturbation: float | None = None,
    tolerance: float = 1e-3,
    progress: bool = False,
) -> Evolution:
    """Solve the Kramers equation for a run file, or its dictionary, and write the result to `output` if one is given.

    An incoherent state would last for ever, so it starts at r = `perturbation`, by default 1/√n. The resolution rises
    until r changes by less than `tolerance` × its largest value; a warning says if it never does.
    """
    run = at_infinite_n(load_settings(settings, overrides))
    if not 1e-8 <= single("the tolerance", tolerance) <= WORST_ERROR:
        raise InputError(f"the tolerance must lie between 1e-08 and {WORST_ERROR:g}, not {tolerance:g}")
    if output is not None:
        from mpisync.storage.layout import check_output  # h5py is slow to import, and only this needs it

        if os.path.isfile(output) and not overwrite:
            raise InputError(f"{output} exists; replace it with --overwrite, or choose another output")
        check_output(Path(output), overwrite)
    run, g = with_distribution(run)
    time, quench = record_times(run), as_quench(run, g, perturbation)
    reduced_time = time / run.model.equation().time_unit
    order, error = refine(quench, reduced_time, tolerance, progress)

    r = np.abs(order)
    if not error <= tolerance * r.max():
        problem = f"r(t) still changes by {error:.1e} at the finest resolution that is affordable"
        if not error <= WORST_ERROR * r.max():
            raise TheoryError(f"{problem}; use a shorter time, a higher T or a simulation")
        warn(f"{problem}; expect errors of that size")
    result = Evolution(time, r, np.angle(order * np.exp(1j * g.centre * quench.free_turn(reduced_time))), error)
    if output is not None:
        from mpisync.storage.layout import write_series

        attributes = {"r_error": error} | ({"perturbation": quench.perturbation} if quench.starts_uniform else {})
        write_series(Path(output), run, time, {"r": result.r, "psi": result.psi}, attributes)
    return result


def at_infinite_n(run: Settings) -> Settings:
    """Refuse what has no counterpart here, and drop what means nothing."""
    if run.sweep:
        raise TheoryError(
            "evolve takes no [sweep], because without fluctuations the incoherent state never synchronizes again; "
            "use `mpisync theory branch` and `threshold` for the loop, or replace the sweep by run.time"
        )
    if run.scan:
        raise TheoryError("evolve takes no [scan]; remove it, and choose each point with --set")
    if run.initial.file:
        raise TheoryError("evolve cannot start from initial.file, which holds N rotors; use initial.state")
    model = run.model.equation()
    for name in ("temperature", "friction", "coupling"):
        if getattr(model, name) == 0:
            reason = "it sets the units" if name == "coupling" else "without noise the density folds up without limit"
            raise TheoryError(f"evolve needs model.{name} > 0, because {reason}; use a large simulation")
    if ignored := [key for key in ("run.stop_above", "output.snapshot_every") if key in dotted(run)]:
        warn(f"{' and '.join(ignored)} ignored: evolve records only r and ψ, up to run.time")
    every = run.output.every or default_interval(run)
    return with_values(run, {"run.replicas": 1, "output.every": every} | dict.fromkeys(ignored))


def with_distribution(run: Settings) -> tuple[Settings, Distribution]:
    given = run.frequencies
    if given.file is None:
        assert given.distribution is not None
        return run, resolve(Bimodal(given.width) if given.width else given.distribution)
    from mpisync.inputs import read_frequencies

    values = read_frequencies(Path(given.file), given.column, bool(given.standardize))
    if run.model.n not in (None, len(values)):
        raise InputError(f"model.n is {run.model.n}, but {given.file} has {len(values)} frequencies; leave n out")
    return with_values(run, {"model.n": len(values)}), resolve(values)


def record_times(run: Settings) -> Array:
    """Every multiple of output.every, and the end."""
    end, every = run.run.time, run.output.every
    assert end is not None and every is not None
    if end / every > MOST_FRAMES:
        raise InputError(f"output.every gives {end / every:.3g} records; evolve takes at most {MOST_FRAMES:.0e}")
    multiples = every * np.arange(math.ceil(end / every * (1 - 1e-12)))
    return np.array([*(float(f"{value:.15g}") for value in multiples), end])


def as_quench(run: Settings, g: Distribution, perturbation: float | None) -> Quench:
    assert run.model.n is not None and run.initial.state is not None and run.run.time is not None
    seed = min(run.model.n**-0.5, 0.5) if perturbation is None else single("the perturbation", perturbation)
    if not 1e-12 <= seed <= 0.5:
        raise InputError(f"the perturbation must lie between 1e-12 and 0.5, where the density touches 0, not {seed:g}")
    model = run.model.equation()
    quench = Quench(
        inertia=single("the reduced inertia", model.reduced_inertia),
        temperature=single("the reduced temperature", model.reduced_temperature),
        sigma=single("the reduced sigma", model.reduced_sigma),
        distribution=g,
        state=run.initial.state,
        perturbation=seed,
        duration=run.run.time / model.time_unit,
    )
    if perturbation is not None and not quench.starts_uniform:
        warn(f'the perturbation is ignored: the "{quench.state}" state already has r > 0')
    return quench
