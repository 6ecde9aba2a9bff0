"""Which points of a scan count as sizes of one model."""

from support import settings

import mpisync
from mpisync.analysis.reports.scaling import control_of, size_families
from mpisync.analysis.runs import collect


def test_a_dotted_key_can_be_the_control_value():
    scan = {"lattice.shape": [[4, 4], [5, 5]], "frequencies.mean": [0.1, 0.2, 0.3], "temperature": [0.1, 0.2]}
    runs = collect(mpisync.run(settings(model__n=None, run__time=1, lattice={"shape": [4, 4]}, scan=scan)))
    assert control_of(runs) == "frequencies.mean"
    found = size_families(runs, "frequencies.mean")
    assert [(len(each), len({run.parameters["temperature"] for run in each})) for each in found] == [(6, 1), (6, 1)]
