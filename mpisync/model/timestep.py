"""The default step, and the warning when a given one cannot resolve the model. See docs/model.md."""

import math

from mpisync.errors import InputError, warn
from mpisync.model.equation import Model
from mpisync.model.schedule import stage_models
from mpisync.model.settings import Settings

# dt times the fastest rate: what keeps the bias in ⟨r⟩ near 0.001 or below, and what no longer resolves the model.
ACCURATE = {"symplectic4": 0.25, "baoab": 0.25, "paper": 0.0025, "heun": 0.05}
FRICTIONLESS = {"symplectic4": 0.1, "baoab": 0.05, "paper": 0.1}  # no bath hides the error in the energy
COARSE = 0.75
COARSE_OVERDAMPED = 0.4
SMALLEST_SINGLE_DECAY = 1e-4  # e^{−γ dt/m} is rounded by 3·10⁻⁸

# The |ω| that must be resolved: all but a thousandth. The Lorentzian's far tail averages out, resolved or not.
REACH = {"gaussian": 3.3, "lorentzian": 20.0, "uniform": math.sqrt(3), "bimodal": 1.0}


def frequency_reach(settings: Settings) -> float:
    frequencies = settings.frequencies
    return REACH[frequencies.distribution or "gaussian"] + REACH["gaussian"] * (frequencies.width or 0.0)


def rates(model: Model, reach: float, velocity_spread: float) -> dict[str, float]:
    """The rates that a step must follow, weighted by how much an error in each matters."""
    drift = {"the turning of the fastest rotors": model.sigma * reach / 4 if model.friction else 0.0}
    if model.overdamped:
        pull, diffusion = model.coupling / model.friction, model.temperature / model.friction
        return drift | {"the pull of the mean field": pull, "the diffusion of the phases": diffusion}
    return drift | {
        "the oscillation in the mean field": math.sqrt(model.coupling / model.mass),
        "the friction time": model.friction / model.mass,
        "the thermal motion": math.sqrt(model.temperature / model.mass) / 2,
        "the velocities in initial.file": velocity_spread / 2,
    }


def choose_dt(settings: Settings, reach: float, velocity_spread: float) -> float:
    """The step of one point: the given one, with a warning if it is too long, or else the default."""
    models, scheme, dt = stage_models(settings), settings.integrator.scheme, settings.integrator.dt
    rate, cause = max((rate, cause) for model in models for cause, rate in rates(model, reach, velocity_spread).items())
    if not rate < 1e100 or 0 < rate < 1e-100:
        raise InputError(
            f"the values in [model] and the input files give {cause} a rate of {rate:g}, "
            "which is out of range; rescale them"
        )
    default = _round_down((ACCURATE if models[0].friction else FRICTIONLESS)[scheme] / (rate or 1.0))
    if dt is not None and dt * rate > (COARSE_OVERDAMPED if scheme == "heun" else COARSE):
        warn(
            f"integrator.dt = {dt:g} cannot resolve {cause}, so the results may be wrong; "
            f"the default would be {default:g}"
        )
    decays = [model.friction / model.mass * (dt or default) for model in models if model.mass and model.friction]
    if settings.integrator.precision == "single" and min(decays, default=1) < SMALLEST_SINGLE_DECAY:
        warn('friction changes v so little in a step that single precision misstates it; use precision = "double"')
    return dt or default


def _round_down(dt: float) -> float:
    """To 1, 2.5 or 5 times a power of ten, which divide round lengths of time."""
    exponent = math.floor(math.log10(dt))
    ladder = (float(f"{digits}e{power}") for power in (exponent - 1, exponent, exponent + 1) for digits in (1, 2.5, 5))
    return max(step for step in ladder if step <= dt * (1 + 1e-9))
