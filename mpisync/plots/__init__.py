"""Figures of results and of the theory. They need no display, and are returned as Matplotlib figures."""

from mpisync.plots import backend  # noqa: F401  (before anything imports Matplotlib)
from mpisync.plots.results import plot
from mpisync.plots.theory import plot_theory

__all__ = ["plot", "plot_theory"]
