"""The torques of a run."""

from mpisync.model.settings import Settings


def has_default_torque(settings: Settings) -> bool:
    return settings.interaction is None and not any(own.torque for own in (settings.populations or {}).values())
