"""The torques' elementary functions over whole arrays. NumPy's differ in the last bit between processors."""

from collections.abc import Callable

import numpy as np

from mpisync.kernels.geometries.parts import record_reader
from mpisync.kernels.geometries.records import ARRAY_FUNCTIONS, OPERANDS
from mpisync.kernels.job import OK
from mpisync.kernels.memory import load, pointer_to, store
from mpisync.kernels.simd import Record, inlined, width
from mpisync.kernels.torques import OPERATORS

operands_at = record_reader(OPERANDS)


def entry_points(name: str) -> dict[str, Callable[[Record], int]]:
    operator, arity = ARRAY_FUNCTIONS[name]
    function = OPERATORS[operator]
    of_two = function if arity == 2 else inlined(lambda x, _: function(x))

    def apply(job: Record) -> int:
        """The result replaces the first operand."""
        operands = operands_at(job.geometry.data)
        first, second = pointer_to(operands.first, 0, np.float64), pointer_to(operands.second, 0, np.float64)
        for i in range(0, operands.count, width(first)):
            store(first, i, of_two(load(first, i), load(second, i)))
        return OK

    return {"apply": apply}
