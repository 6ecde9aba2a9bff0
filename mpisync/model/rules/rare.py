"""The rules for [rare]: what a search cannot be combined with, and that there is noise to drive a transition."""

import re

from mpisync.errors import InputError
from mpisync.model.rules.keys import by_population, may_have_table, refuse
from mpisync.model.settings import Settings, dotted

_NOISE_KEYS = re.compile(r"interaction\.\w*noise|(\w+\.)?variables\.\w+\.noise")


def section(settings: Settings) -> Settings:
    """Refuse whatever a search for rare transitions cannot be combined with."""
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
    if not may_have_table(settings):
        refuse_noiseless(settings)
    return settings


def refuse_noiseless(settings: Settings) -> None:
    if any(map(_NOISE_KEYS.fullmatch, dotted(settings))):
        return
    baths = zip(by_population(settings, "temperature"), by_population(settings, "friction"), strict=True)
    if all(0 in temperature + friction for temperature, friction in baths):
        raise InputError("[rare] needs noise, so temperature and friction must be above 0: without it there is no rate")
