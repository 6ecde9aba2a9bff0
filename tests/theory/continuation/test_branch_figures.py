"""The example of a bifurcation diagram, with its simulated sweep drawn over it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mpisync
from mpisync import theory
from mpisync.plots.branches import plot_branches

EXAMPLE = Path(__file__).parents[3] / "run" / "bifurcation.toml"


@pytest.mark.slow
def test_the_simulated_sweep_follows_the_solid_lines(tmp_path):
    result = mpisync.run(
        EXAMPLE, tmp_path / "out.h5", overrides={"sweep.points": 4, "model.n": 10_000, "run.replicas": 1}
    )
    diagram = theory.branches(EXAMPLE, overrides={"model.inertia": 0})  # At σ = 0 the states are those of any m.
    lines = plot_branches(diagram, simulation=result).axes[0].lines
    incoherent, synchronized = (line.get_xydata() for line in lines if line.get_linestyle() == "-")
    assert (incoherent[:, 0].min(), synchronized[:, 0].max()) == pytest.approx((0.5, 0.690), abs=5e-4)
    out, back = (line.get_xydata() for line in lines if line.get_label().startswith("simulated"))
    assert out[:3, 1] == pytest.approx(np.interp(out[:3, 0], *synchronized[::-1].T), abs=0.015)
    assert back[:3, 1].max() < 0.06 and back[3, 1] == pytest.approx(out[0, 1], abs=0.015)

    with pytest.raises(mpisync.InputError, match="no sweep of sigma"):
        plot_branches(replace(diagram, parameter="sigma"), simulation=result)
