"""The rules for [rare]: what a search cannot be combined with, what it may aim at, and that there is noise."""

import difflib
import math
import re
from collections.abc import Container, Iterable, Sequence

from mpisync.errors import InputError
from mpisync.expressions.nodes import Node, Number, Operation, Parameter
from mpisync.model.contents import series_candidates
from mpisync.model.equations import equations_of
from mpisync.model.rules.keys import by_population, may_have_table, refuse
from mpisync.model.rules.observables import check_lattice
from mpisync.model.settings import Settings, values_taken, with_values

# These match the datasets of r and of ψ, for any population and harmonic.
MODULUS = re.compile(r"(populations/[^/]+/)?r(?P<harmonic>\d*)")
_ANGLE = re.compile(r"(populations/[^/]+/)?psi\d*|theta")
# These series are recorded only if output.observables has the name beside them.
_ON_REQUEST = {"winding": "winding", "vortices": "vortices", "helicity_cos": "helicity", "helicity_sin": "helicity"}


def section(settings: Settings) -> Settings:
    """Refuse whatever a search for rare transitions cannot be combined with, and settle its observable."""
    if settings.rare is None:
        return settings
    if settings.sweep or settings.events:
        other = "[sweep]" if settings.sweep else "[[events]]"
        raise InputError(f"[rare] cannot be combined with {other}: a rate belongs to fixed values. Use [scan]")
    refuse(settings, ["run.stop_above"], "cannot be combined with [rare], whose target says where to stop")
    series = ["output.snapshot_every", "output.probes", "output.mean_frequency_from"]
    refuse(settings, series, "cannot be combined with [rare], whose result holds no time series or states")
    if settings.run.replicas > 1:
        raise InputError("run.replicas cannot be combined with [rare]; rare.trials sets the effort")
    if not settings.run.time:
        raise InputError("[rare] needs run.time > 0, to explore the starting state")
    return _with_observable(settings)


def noise(settings: Settings) -> Settings:
    if settings.rare and not may_have_table(settings):
        refuse_noiseless(settings)
    return settings


def refuse_noiseless(settings: Settings, columns: Iterable[str] = ()) -> None:
    """Refuse a search if the bath and all of the user's own noises can vanish together, at any point of a scan."""
    equations = equations_of(settings, columns)
    laws = *equations.variables, *(equations.edges.variables if equations.edges else ())
    names = {*(settings.parameters or ()), *(settings.scan.short_axes() if settings.scan else ())}
    zeros = {name for name in names if 0 in values_taken(settings, name)}
    if not all(_vanishes(tree, zeros) for tree in (equations.noise, equations.common_noise, *(x.noise for x in laws))):
        return
    baths = zip(by_population(settings, "temperature"), by_population(settings, "friction"), strict=True)
    if all(0 in temperature + friction for temperature, friction in baths):
        raise InputError(
            "[rare] needs noise, so temperature and friction must be above 0, or a formula for a noise must not be 0: "
            "without noise there is no rate"
        )


def check_recorded(settings: Settings, recorded: Sequence[str]) -> None:
    """Refuse an observable that this model does not define. That is known only once its input files are read."""
    if settings.rare and settings.rare.observable not in recorded:
        raise InputError(
            f'rare.observable = "{settings.rare.observable}" is not recorded for this model, which has only '
            + ", ".join(name for name in recorded if not _ANGLE.fullmatch(name))
        )


def _with_observable(settings: Settings) -> Settings:
    """Name the observable by its dataset, check the target, and have the observable recorded."""
    assert settings.rare is not None
    name, target = _dataset(settings, settings.rare.observable), settings.rare.target
    changes: dict[str, object] = {"rare.observable": name}
    if modulus := MODULUS.fullmatch(name):
        if not 0 < target < 1:
            raise InputError(f"rare.target must be a number > 0 and < 1 for {name}, not {target:g}")
        if (harmonic := int(modulus["harmonic"] or 1)) > (settings.output.harmonics or 1):
            changes["output.harmonics"] = harmonic
    if name == "vortices" and not 0 <= target <= 1:
        raise InputError(f"rare.target must be from 0 to 1 for vortices, which are counted per site, not {target:g}")
    if (request := _ON_REQUEST.get(name)) and request not in settings.output.asked:
        check_lattice(settings, request, f'rare.observable = "{name}"')
        changes["output.observables"] = (*settings.output.asked, request)
    if (
        name == "winding"
        and settings.lattice
        and (sites := math.prod(settings.lattice.shape)) <= 2 * max(abs(target), 1)
    ):
        raise InputError(f"a slip to a winding of {target:g} needs more sites than the lattice's {sites}")
    return with_values(settings, changes)


def _dataset(settings: Settings, given: str) -> str:
    """Return the series that `given` names. The groups before a name may be left out, as long as it stays unique."""
    known, name = series_candidates(settings), given.strip().removeprefix("/")
    found = [each for each in known if f"/{each}".endswith(f"/{name}")]
    found = [each for each in found if each.count("/") == min(other.count("/") for other in found)]
    if len(found) > 1:
        raise InputError(f'rare.observable = "{given}" may mean {" or ".join(found)}; write one of these')
    if _ANGLE.fullmatch(found[0] if found else name):
        raise InputError(
            f'rare.observable = "{given}" is an angle, which wraps around, so no value lies beyond a target. '
            'Aim at a field of your own, such as x = "cos(theta)" in [fields]'
        )
    if not found:
        usable = [each for each in known if not _ANGLE.fullmatch(each)]
        by_last_part = {each.rpartition("/")[2]: each for each in reversed(usable)}
        close = difflib.get_close_matches(name[:80].rpartition("/")[2].lower(), by_last_part, n=1)
        plain = ", ".join(each for each in usable if not MODULUS.fullmatch(each) or each.endswith(("r", "r2")))
        advice = f'did you mean "{by_last_part[close[0]]}"?' if close else f"depending on the model, there are {plain}"
        raise InputError(f'rare.observable = "{given}" is not a recorded series; {advice}')
    return found[0]


def _vanishes(tree: Node, zeros: Container[str]) -> bool:
    """Return whether a formula is certainly 0 when the parameters in `zeros` are."""
    match tree:
        case Operation("*", operands):
            return any(_vanishes(each, zeros) for each in operands)
        case Operation("+" | "-", operands):
            return all(_vanishes(each, zeros) for each in operands)
        case Operation("/" | "neg" | "sqrt" | "abs", operands):
            return _vanishes(operands[0], zeros)
        case Operation("**", (base, Number(exponent))):
            return exponent > 0 and _vanishes(base, zeros)
    return tree == Number(0.0) or (isinstance(tree, Parameter) and tree.name in zeros)
