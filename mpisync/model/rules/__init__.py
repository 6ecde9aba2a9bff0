"""Rules that span several keys of a run file, and the defaults that depend on other keys."""

import warnings
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from mpisync.errors import InputError, MpisyncWarning
from mpisync.model.edge_columns import warn_of_unused_columns
from mpisync.model.rules import (
    delays,
    edges,
    equations,
    inputs,
    lyapunov,
    names,
    observables,
    pairs,
    protocol,
    rare,
    starts,
    studies,
    system,
)
from mpisync.model.rules.table import with_table
from mpisync.model.scan import described, variant_settings, variant_values, with_shared_changes
from mpisync.model.settings import SCANNED_KEYS, Settings, dotted

__all__ = ["SCANNED_KEYS", "check_varied", "scan_variants", "with_defaults", "with_table"]

_RULES = (
    names.parameters,
    equations.names,
    edges.keys,
    protocol.sweep,
    studies.section,
    inputs.natural_frequencies,
    equations.phase,
    system.geometry,
    inputs.starts,
    system.size,
    system.model,
    system.integrator,
    protocol.events,
    protocol.output,
    rare.section,
    observables.asked,
    inputs.frequencies,
    inputs.initial,
    names.expressions,
    edges.formulas,
    equations.formulas,
    rare.noise,
    delays.history,
    starts.formulas,
    pairs.section,
    lyapunov.section,
)


def with_defaults(settings: Settings) -> Settings:
    """Refuse contradictions, and fill in every default that needs neither a file nor a random draw.

    Each variant of a scan is checked by itself. A default that differs between the variants is left out.
    """
    settings = protocol.scan(names.scanned_parameters(settings))
    studies.refuse_scanned_replay(settings)
    values = variant_values(settings)
    variants = [_checked_variant(settings, own) for own in values]
    names.warn_of_unused(variants)
    warn_of_unused_columns(variants)
    edges.warn_of_unused_sums(variants)
    return with_shared_changes(settings, [variant_settings(settings, own) for own in values], variants)


def scan_variants(settings: Settings) -> list[Settings]:
    """Return each variant of validated settings with all its defaults. Warnings are not repeated."""
    if not (settings.scan and settings.scan.keys):
        return [settings]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MpisyncWarning)
        return [_checked_variant(replace(settings, chosen=None), values) for values in variant_values(settings)]


def check_varied(settings: Settings, columns: Mapping[str, Any]) -> None:
    """Refuse an event that was added to valid settings, if it sets a value which the model cannot take or ignores."""
    system.model(equations.phase(settings))
    if columns:
        with_table(settings, columns)


def _checked_variant(settings: Settings, values: dict[str, Any]) -> Settings:
    variant = variant_settings(settings, values)
    try:
        for rule in _RULES:
            variant = rule(variant)
    except InputError as error:
        raise (InputError(f"in the scan at {described(values)}: {error}") if values else error) from None
    for key in values:
        if not key.startswith("events[") and key not in dotted(variant):
            raise InputError(f'scan."{key}" would change nothing, since this run ignores {key}')
    return variant
