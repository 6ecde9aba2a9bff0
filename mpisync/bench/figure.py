"""The figure of `mpisync bench`."""

from typing import Any

import numpy as np

from mpisync.bench.measure import PARTS
from mpisync.plots.canvas import PALETTE, Figure, panels


def draw(figure: Figure, rows: list[dict[str, Any]]) -> None:
    names = list(dict.fromkeys(row["series"] for row in rows))
    for name, axes in zip(names, panels(figure, len(names)), strict=True):
        series = [row for row in rows if row["series"] == name]
        if name == "throughput":
            rates = [row["rotor_steps_per_second"] for row in series]
            axes.semilogx([row["n"] for row in series], rates, "o-", color=PALETTE[0])
            axes.set(title="One rank", xlabel="$N$", ylabel="rotor-steps per second", ylim=(0, 1.1 * max(rates)))
            continue
        labels, bottom = [f"{row['ranks']}\n{row['efficiency']:.0%}" for row in series], np.zeros(len(series))
        for part, colour in zip(PARTS, PALETTE, strict=False):
            heights = [row[f"{part}_seconds"] for row in series]
            axes.bar(labels, heights, bottom=bottom, color=colour, label=part)
            bottom = bottom + heights
        title = f"{name.capitalize()} scaling, $N$ = {series[0]['n']:,}{' a rank' if name == 'weak' else ''}"
        axes.set(
            title=title, xlabel="ranks, and efficiency of the stepping", ylabel="seconds", ylim=(0, 1.3 * max(bottom))
        )
        axes.legend(ncols=2)
