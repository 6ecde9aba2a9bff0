"""The command `mpisync plot`, which draws results or the theory."""

from pathlib import Path
from typing import Any

import click

from mpisync.activity import working
from mpisync.cli.analyze import SMALLEST, THEORY_SECONDS, theory_choice
from mpisync.errors import InputError

RESULT_KINDS = (
    *("series", "means", "map", "hysteresis", "phase-diagram", "growth", "bistability", "escape", "scaling"),
    *("phase-space", "phase-map", "network", "space-time", "probes", "frequencies", "pairs"),
    *("cascade", "weights", "outages", "basin", "kicks", "spectrum", "chaos", "chaos-map"),
    *("barrier", "paths", "transition-line"),
)
THEORY_KINDS = ("branch", "growth-rate", "noiseless-threshold", "nyquist", "phase-diagram")
DISTRIBUTIONS = ("gaussian", "lorentzian", "uniform", "bimodal")
MODEL_OPTIONS = ("inertia", "temperature", "sigma", "distribution", "width")


@click.command(name="plot")
@click.argument("results", nargs=-1, type=click.Path(path_type=Path), metavar="[OUT.h5]...")
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    help="A .png, .pdf or .svg file, or a .gif for an animation.",
)
@click.option("--kind", type=click.Choice(RESULT_KINDS), help="The figure. By default it follows from the results.")
@click.option("--no-theory", is_flag=True, default=None, help="Leave out the curves at N = ∞.")
@THEORY_SECONDS
@click.option("--time", type=float, help="Draw the state nearest to this time, or escapes or a cascade up to it.")
@click.option("--replica", type=int, help="Draw the rotors of this replica, counted from 0.")
@click.option(
    "--colour-by",
    "--color-by",
    type=click.Choice(["phase", "frequency"]),
    help="Colour a phase-map or a network by this quantity.",
)
@click.option(
    "--phase", type=click.Choice(["absolute", "relative"]), help="Draw the probes' θ (absolute) or θ − ψ (relative)."
)
@click.option(
    "--quantity",
    help="What the colours show: a column of the analysis for map, outages and basin, or an edge variable for weights.",
)
@click.option("--node", metavar="LABEL", help="Draw the kicks to this node. By default it is the least stable one.")
@click.option("--pool", is_flag=True, default=None, help="Join the replicas of results that differ only in seed.")
@click.option("--threshold", type=float, help="The r between the states, for bistability and escape.")
@click.option("--discard", type=float, help="Leave out earlier records, for bistability, means, map and scaling.")
@SMALLEST
@click.option("--theory", "theory_kind", type=click.Choice(THEORY_KINDS), help="Draw the theory, without results.")
@click.option("-m", "--inertia", type=float, multiple=True, help="The inertia for --theory. It may be repeated.")
@click.option(
    "-T", "--temperature", type=float, multiple=True, help="The temperature for --theory. It may be repeated."
)
@click.option("--sigma", type=float, multiple=True, help="The σ for --theory nyquist. It may be repeated.")
@click.option(
    "--distribution",
    type=click.Choice(DISTRIBUTIONS, case_sensitive=False),
    help="The distribution of frequencies for --theory.",
)
@click.option("--width", type=float, help="The width of each bimodal peak, for --theory.")
def command(results: tuple[Path, ...], output: Path, theory_kind: str | None, **options: Any) -> None:
    """Draw results with the theory over them, or the theory alone. Several files act as one collection."""
    if bool(results) == bool(theory_kind):
        raise InputError("give either result files or --theory")
    given = {name: value for name, value in options.items() if value not in (None, ())}
    for name in given:
        if (name in MODEL_OPTIONS) != bool(theory_kind):
            raise InputError(f"--{name.replace('_', '-')} is for {'result files' if theory_kind else '--theory'} only")
    if "width" in given and given.get("distribution") != "bimodal":
        raise InputError("--width is for --distribution bimodal only")
    from mpisync import plots, theory

    if theory_kind is None:
        with_theory = theory_choice(not given.pop("no_theory", False), given.pop("theory_seconds", None))
        with working("drawing" + "; --no-theory skips the slow curves at N = ∞" * bool(with_theory)):
            plots.plot(results, output, theory=with_theory, **given)
        return
    if "width" in given:
        given["distribution"] = theory.Bimodal(given.pop("width"))
    with working("drawing the theory"):
        plots.plot_theory(theory_kind, output, **given)
