"""Statistics of results, each with its error and with the theory at N = ∞ beside it.

Every function takes a path, a `Result` or a `Point`, or a list of them as one collection, and returns a `Report`.
"""

from mpisync.analysis.report import Report
from mpisync.analysis.reports.barrier import barrier
from mpisync.analysis.reports.basin import basin
from mpisync.analysis.reports.bistability import bistability
from mpisync.analysis.reports.escape import escape
from mpisync.analysis.reports.growth import growth
from mpisync.analysis.reports.hysteresis import hysteresis
from mpisync.analysis.reports.lyapunov import lyapunov
from mpisync.analysis.reports.outages import outages
from mpisync.analysis.reports.scaling import scaling
from mpisync.analysis.reports.summary import summary

__all__ = [
    "Report",
    "barrier",
    "basin",
    "bistability",
    "escape",
    "growth",
    "hysteresis",
    "lyapunov",
    "outages",
    "scaling",
    "summary",
]
