"""The table of [oscillators]: one row each, with an optional id and any numeric columns."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from mpisync.inputs.labels import Labels


@dataclass(frozen=True)
class OscillatorTable:
    """Columns are finite. omega, inertia, friction and temperature are in lower case; others as the file has them."""

    ids: Labels | None
    columns: dict[str, NDArray[np.float64]]
    unusable: dict[str, str] = field(default_factory=dict)  # why each of the other columns is no name for a torque

    @property
    def n(self) -> int:
        return len(next(iter(self.columns.values())) if self.ids is None else self.ids)
