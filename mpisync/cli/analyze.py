"""The command `mpisync analyze`, which prints statistics of results as a table, JSON or CSV."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from mpisync.activity import working
from mpisync.errors import InputError

Decorator = Callable[[Any], Any]

POOL = click.option("--pool", is_flag=True, help="Join the replicas of results that differ only in seed.")
WITHOUT_REPLICAS = ("barrier", "outages", "basin")  # Their results have nothing to pool.
THEORY_SECONDS = click.option(
    "--theory-seconds",
    type=float,
    metavar="S",
    help="The processor time for the theory of own torques and populations; inf sets no limit. [default: 20]",
)
SMALLEST = click.option(
    "--smallest", type=float, metavar="SIZE", help="For scaling, leave out the sizes below this L of a lattice, or N."
)
WITH_THEORY = click.option("--theory/--no-theory", default=True, help="Compute the values at N = ∞ (the default).")


def _theory(function: Any) -> Any:
    return WITH_THEORY(THEORY_SECONDS(function))


def theory_choice(wanted: bool, seconds: float | None) -> bool | float:
    """Return the option `theory` of an analysis or a figure."""
    if seconds is not None and not wanted:
        raise InputError("choose one of --no-theory and --theory-seconds")
    return wanted if seconds is None else seconds


@click.group(name="analyze")
def command() -> None:
    """Measure results, with uncertainties and the theory beside them. Several files act as one collection."""


def _discard(default: str) -> Decorator:
    return click.option(
        "--discard", type=float, metavar="TIME", help=f"Leave out earlier records. [default: {default}]"
    )


def _threshold(default: str) -> Decorator:
    return click.option("--threshold", type=float, metavar="R", help=f"The r between the states. [default: {default}]")


def _add_analysis(name: str, description: str, *options: Decorator) -> None:
    def analyze(results: tuple[Path, ...], as_json: bool, as_csv: bool, table: str | None, **choices: Any) -> None:
        if as_json and as_csv:
            raise InputError("choose one of --json and --csv")
        from mpisync import analysis

        if "theory" in choices:
            choices["theory"] = theory_choice(choices["theory"], choices.pop("theory_seconds"))
        hint = "; --no-theory skips the slow values at N = ∞" if choices.get("theory") else ""
        with working(f"analysing{hint}"):
            report = getattr(analysis, name)(results, **choices)
        form = report.to_json if as_json else report.to_csv if as_csv else report.to_text
        click.echo(form(table), nl=not as_csv)

    common = (
        *([] if name in WITHOUT_REPLICAS else [POOL]),
        click.option("--table", metavar="NAME", help="Print only this table."),
        click.option("--json", "as_json", is_flag=True, help="Print JSON."),
        click.option("--csv", "as_csv", is_flag=True, help="Print one table as CSV, by default the first."),
        click.argument("results", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="OUT.h5..."),
    )
    for decorate in reversed((*options, *common)):
        analyze = decorate(analyze)
    command.command(name, help=description)(analyze)


_add_analysis(
    "summary",
    "Judge the state, and measure means and fluctuations.\n\n"
    "Tables: means, groups, populations, frequencies, series, probes, cascades, trips, structure, correlations, "
    "and those of lyapunov.",
    _discard("the first half"),
    _theory,
)
_add_analysis(
    "hysteresis",
    "Measure the branches, jumps and area of a sweep's loop.\n\nTables: loop, branches, bifurcations.",
    _theory,
)
_add_analysis("growth", "Fit the growth rate of r out of the incoherent state.\n\nTable: rates.", _theory)
_add_analysis(
    "bistability",
    "Measure P(r), dwell times and the point of coexistence.\n\nTables: states, coexistence, distribution.",
    _discard("the first tenth"),
    _threshold("the valley of P(r)"),
    click.option("--bins", type=int, default=50, show_default=True, help="The number of bins of P(r)."),
    _theory,
)
_add_analysis(
    "escape",
    "Measure escaped fractions, their times and their decay with N.\n\nTables: fractions, decay, curves.",
    _threshold("run.stop_above, or the lowest from 0.4 on that few fall back from"),
    click.option("--time", type=float, metavar="TIME", help="Count escapes up to this time. [default: run.time]"),
)
_add_analysis(
    "scaling",
    "Find a critical point and its exponents from several sizes.\n\nTables: transition, crossings, cumulants.",
    click.option("--parameter", metavar="NAME", help="The control value. [default: the one that takes most values]"),
    _discard("the first fifth"),
    SMALLEST,
)
_add_analysis(
    "barrier",
    "Fit barriers to the rates from [rare], and find σ_c.\n\nTables: rates, barriers, crossing.",
    click.option("--power", type=float, metavar="P", help="The prefactor is N^P. [default: from the symmetry]"),
)
_add_analysis(
    "lyapunov",
    "Give the Lyapunov exponents, their convergence and the dimension.\n\nTables: chaos, exponents, replica_chaos.",
    click.option(
        "--resolution", type=float, metavar="RATE", help="An error below this counts as converged. [default: 0.005]"
    ),
)
_add_analysis("outages", "Rank the lines of [outages] by the harm that their loss does.\n\nTables: lines, totals.")
_add_analysis("basin", "Rank the nodes of [basin] by their basin stability.\n\nTables: nodes, totals.")
