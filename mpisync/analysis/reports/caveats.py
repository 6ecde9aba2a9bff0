"""Notes on the errors of a summary that are missing, doubtful or withheld, with advice on what to run instead."""

import math

from mpisync.analysis.estimators.common import MANY_REPLICAS, Measurement
from mpisync.analysis.fluctuations import evidence_of_fluctuations
from mpisync.analysis.report import Draft
from mpisync.analysis.series import Window
from mpisync.model.frequencies import frequency_scale
from mpisync.model.timestep import frequency_reach

NARROW = 1.25  # An error gets a note if it has less than this many times the evidence that it needs.
DRAWS_FOR_HEAT = 24
GROW_AS_OMEGA_SQUARED = ("energy", "kinetic_temperature", "entropy_production", "entropy_to_bath", "frequency_spread")


def note_missing_errors(draft: Draft, window: Window, measured: dict[str, Measurement]) -> None:
    slow = [name for name, estimate in measured.items() if math.isnan(estimate.error)]
    if slow and window.lacks_noise_and_replicas:
        draft.note(
            window.run,
            f"without noise the records give no error for {', '.join(slow)}; "
            f"use {MANY_REPLICAS} replicas that differ in their initial phases or their frequencies",
        )
    elif slow:
        more = f", or {'with' if window.swept is None else 'use'} {MANY_REPLICAS} replicas"
        remedy = _longer(window) + more * (len(window.replicas) < MANY_REPLICAS)
        draft.note(window.run, f"the window is too short to give an error for {', '.join(slow)}; {remedy}")


def _longer(window: Window) -> str:
    return "run longer" if window.swept is None else "lengthen sweep.measure"


def note_narrow_errors(draft: Draft, window: Window, measured: dict[str, Measurement]) -> None:
    """Note the errors that only just qualify. No test can tell them from the lucky records of a far too short run."""
    if window.is_at_rest("r"):
        return
    evidence = dict.fromkeys(("susceptibility", "binder"), evidence_of_fluctuations(window))
    if len(window.replicas) < MANY_REPLICAS:
        evidence = {"r": window.hindsight("r").evidence} | evidence
    printed = [name for name in evidence if measured.get(name, Measurement()).error > 0]
    if narrow := [name for name in printed if evidence[name] < NARROW]:
        draft.note(
            window.run,
            f"the window is only just long enough to give an error for {', '.join(narrow)}, "
            f"which is too small if it happens to be a quiet one; {_longer(window)} before relying on it",
        )


def without_errors_of_rare_rotors(
    draft: Draft, window: Window, measured: dict[str, Measurement]
) -> dict[str, Measurement]:
    """Drop the errors of the means that depend on rare fast rotors, which most draws of the frequencies lack.

    With few replicas, or with one draw, the errors refer to the draws at hand, and so they stay.
    """
    run, replicas = window.run, len(window.replicas)
    if run.alike or replicas < MANY_REPLICAS or run.equations.phase:
        return {}
    if run.settings.frequencies.distribution == "lorentzian":
        bounded = () if "kinetic_temperature" in measured else ("energy",)  # Without inertia it has no kinetic part.
        names = [name for name in GROW_AS_OMEGA_SQUARED if name in measured and name not in bounded]
        reason, remedy = "over draws of Lorentzian frequencies the mean is infinite", ""
    elif replicas < DRAWS_FOR_HEAT and measured["r"].value > min(3 / math.sqrt(run.n), 0.5):
        model = run.model(window.swept)
        reach = frequency_scale(run.settings) * frequency_reach(run.settings)
        are_some_loose = model.torque * reach > model.coupling * measured["r"].value
        heat = ("kinetic_temperature", "entropy_to_bath") if are_some_loose else ()
        names = [name for name in ("entropy_production", *heat) if name in measured]
        reason, remedy = "the few rotors that are not locked dominate the mean", f"use {DRAWS_FOR_HEAT} replicas, or "
    else:
        return {}
    if names:
        draft.note(run, f"no error for {', '.join(names)}: {reason}; {remedy}set frequencies.shared = true")
    return {name: Measurement(measured[name].value) for name in names}
