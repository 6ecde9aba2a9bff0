"""The means and fluctuations in a row of the summary, which is about a run or about a stage of a sweep."""

import math
from collections.abc import Callable

import numpy as np

from mpisync.analysis.equilibrium import MODULUS, helicity_modulus, specific_heat, why_not_in_equilibrium
from mpisync.analysis.estimators.common import MANY_REPLICAS, Array, Measurement, TooLittleData
from mpisync.analysis.estimators.spatial import LARGEST_ETA
from mpisync.analysis.fluctuations import fluctuations
from mpisync.analysis.mean_phase import phase_speed
from mpisync.analysis.report import Draft
from mpisync.analysis.runs import HARMONICS, SPEED, Run
from mpisync.analysis.series import Window
from mpisync.analysis.states import Judgement, State
from mpisync.model.delays import edge_delay_key
from mpisync.model.lattice import lattice_of

RECORDED = ("energy", "momentum", "kinetic_temperature", "entropy_production")
# These series get a column only where they were recorded, and so does what is derived from them.
OPTIONAL = (*HARMONICS, "local_r", "frequency_spread", "vortices", "winding")
RESPONSES = ("specific_heat", MODULUS, "helicity_eta")
DERIVED = ("winding_square", *RESPONSES)
FLUCTUATIONS = ("susceptibility", "binder", *RESPONSES)
WIDEST_ASPECT = 4  # A plane whose sides differ by more than this factor is a strip.


def measure(draft: Draft, found: Judgement) -> dict[str, Measurement]:
    """Return the means and fluctuations of a window, without those errors that its state does not support."""
    window, run = found.window, found.window.run
    if found.state == State.DEAD:
        return {}
    names = [name for name in ("r", *RECORDED, *OPTIONAL) if name in run.series]
    if found.state == State.SPLIT:  # A mean over both groups describes neither, so it gets no error.
        return {name: Measurement(float(window.blocks(name).mean())) for name in names}
    measured = {name: window.mean(name) for name in names}
    if "winding" in measured:
        measured["winding_square"] = window.with_series("winding_square", np.square, "winding").mean("winding_square")
    measured |= responses(draft, window)
    if window.is_brief:
        return measured
    if window.swept is None:  # The whole turns of ψ between records are known only at the end of a sweep.
        speed, notes = phase_speed(window)
        measured |= {} if math.isnan(speed.value) else {SPEED: speed}
        for note in notes:
            draft.note(run, note)
    # The slow mode of r affects every other series too, so if r gets no error, none of them does.
    if not window.noise("r").known and len(window.replicas) < MANY_REPLICAS:
        measured = {name: Measurement(estimate.value) for name, estimate in measured.items()}
    if {"entropy_production", "kinetic_temperature"} <= measured.keys() and _has_one_bath(run) and window.swept is None:
        measured |= _entropy_balance(window, measured)
    if not run.is_theory and window.noise("r").known:
        measured |= fluctuations(window)
    if found.state == State.DRIFTING:  # A drift would pass for a fluctuation.
        measured |= {name: Measurement(measured[name].value) for name in FLUCTUATIONS if name in measured}
    return measured


def _has_one_bath(run: Run) -> bool:
    """Return whether all rotors share one bath and only σω does work on them.

    Only then do the two entropies balance. A delayed coupling has no potential, so it does work too.
    """
    settings = run.settings
    varied = settings.populations or settings.oscillators or settings.network or settings.events
    return not (varied or edge_delay_key(settings)) and (settings.is_classic or settings.interaction is None)


def _entropy_balance(window: Window, measured: dict[str, Measurement]) -> dict[str, Measurement]:
    """Measure the heat given to the bath over T, and its difference from the entropy produced.

    The difference is 0 in a stationary state.
    """
    model, kinetic = window.run.model(), measured["kinetic_temperature"]
    rate = model.friction / (model.mass * model.temperature)

    def imbalance(part: Window) -> Array:
        return part.blocks("entropy_production") - rate * (part.blocks("kinetic_temperature") - model.temperature)

    difference = window.mean_of(imbalance)
    if math.isnan(kinetic.error + measured["entropy_production"].error):
        difference = Measurement(difference.value)
    to_bath = Measurement(rate * (kinetic.value - model.temperature), rate * kinetic.error)
    return {"entropy_to_bath": to_bath, "entropy_imbalance": difference}


def responses(draft: Draft, window: Window) -> dict[str, Measurement]:
    """Return the specific heat, the helicity modulus and the η that follows from it, as far as they are defined.

    Most runs are driven, and their users look for none of these. So only a run that records observables of its lattice
    is told why one is missing.
    """
    run = window.run
    wanted: dict[str, Callable[[Window], Measurement]] = {} if run.is_theory else {"specific_heat": specific_heat}
    wanted |= {MODULUS: helicity_modulus} if "helicity_cos" in run.series else {}
    measured: dict[str, Measurement] = {}
    reasons = {}
    if reason := wanted and why_not_in_equilibrium(window):
        reasons[" or ".join(wanted)] = f"the model is not in thermal equilibrium, since {reason}"
        wanted = {}
    for name, response in wanted.items():
        try:
            measured[name] = response(window)
        except TooLittleData as error:
            reasons[name] = str(error)
    if MODULUS in measured and len(sides := lattice_of(run.settings).sides) == 2:
        (modulus, spread), temperature = measured[MODULUS], window.rotors[0].temperature
        if max(sides) > WIDEST_ASPECT * min(sides):
            reasons["helicity_eta"] = "the plane is a strip, along which C(d) falls exponentially"
        elif math.tau * modulus * LARGEST_ETA >= temperature:
            eta = temperature / (math.tau * modulus)
            measured["helicity_eta"] = Measurement(eta, eta * spread / modulus)
        else:
            reasons["helicity_eta"] = "the modulus is below 2T/π, where free vortices destroy the power law"
    for names, reason in reasons.items() if _observes_lattice(run) else ():
        draft.note(run, f"no {names}: {reason}")
    return measured


def optional_columns(run: Run, measured: dict[str, Measurement]) -> dict[str, Measurement]:
    """Return the columns that only some runs have. Those that a run has asked for are there even if they are empty."""
    asked = {"specific_heat"} if _observes_lattice(run) else set()
    if "helicity_cos" in run.series:
        asked |= {MODULUS, "helicity_eta"} if len(lattice_of(run.settings).sides) == 2 else {MODULUS}
    return {name: measured.get(name, Measurement()) for name in (*OPTIONAL, *DERIVED) if name in {*measured, *asked}}


def _observes_lattice(run: Run) -> bool:
    return any(name != "mean_frequency" for name in run.settings.output.asked)
