"""From the kernel's records to the time series in a result."""

import numpy as np
from numpy.typing import NDArray

from mpisync.model.equation import Model


def observables(records: NDArray[np.float64], model: Model) -> dict[str, NDArray[np.float64]]:
    """`records` is frames × replicas × (r_x, r_y, ⟨v⟩, ⟨v²⟩, ⟨ω v⟩)."""
    # Contiguous, because NumPy may round differently in its loops for strided arrays.
    x, y, mean, square, mixed = np.ascontiguousarray(np.moveaxis(records, 2, 0))
    r = np.minimum(np.sqrt(x * x + y * y), 1.0)
    return {
        "r": r,
        "psi": np.arctan2(y, x),
        "energy": (model.mass * square + model.coupling * (1 - r * r)) / 2,
        "momentum": model.mass * mean,
        "kinetic_temperature": model.mass * square,
        "entropy_production": mixed * (model.torque / model.temperature if model.temperature else np.nan),
    }
