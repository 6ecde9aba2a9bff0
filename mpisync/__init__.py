"""Globally coupled oscillators with inertia and noise, simulated in parallel."""

__version__ = "1.0.0"
