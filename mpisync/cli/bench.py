"""The command `mpisync bench`."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from mpisync.model.schemes import DEFAULT_SCHEME, SCHEMES

SIZE = click.FloatRange(1, 1e12)


@click.command()
@click.option("--largest", type=SIZE, default=1e7, show_default=True, help="The largest N on one rank.")
@click.option("-n", "n", type=SIZE, default=1e6, show_default=True, help="N for strong scaling; N per rank for weak.")
@click.option(
    "--scheme", type=click.Choice(list(SCHEMES)), default=DEFAULT_SCHEME, show_default=True, help="The scheme to time."
)
@click.option(
    "--precision",
    type=click.Choice(["double", "single"]),
    default="double",
    show_default=True,
    help="The precision to time.",
)
@click.option(
    "--seconds", type=click.FloatRange(0, 3600), default=0.5, show_default=True, help="Roughly how long each run lasts."
)
@click.option(
    "--repeats", type=click.IntRange(1), default=3, show_default=True, help="Take the median of this many runs."
)
@click.option("-o", "--output", type=click.Path(path_type=Path), help="Also draw a figure: .png, .pdf or .svg.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
def command(
    largest: float,
    n: float,
    scheme: str,
    precision: str,
    seconds: float,
    repeats: int,
    output: Path | None,
    as_json: bool,
) -> None:
    """Measure throughput against N and, under mpirun, strong and weak scaling over the launched ranks.

    The rates count only the time spent stepping, which is "compute" plus "reduction". The time under "output" is mostly
    for writing the final state, and that under "other" is mostly for making the initial state. On several ranks the
    time of a reduction is measured too, and strong scaling on more ranks is predicted from it.
    """
    from mpisync.machine.joining import joined

    if not largest + n + seconds > 0:
        raise click.UsageError("--largest, -n and --seconds must be numbers")
    with joined(whole=True) as team, ExitStack() as stack:
        from msgspec.structs import asdict

        from mpisync.bench.measure import cases, latency_cases, measure
        from mpisync.bench.prediction import predict
        from mpisync.kernels.target import target

        figures = []
        if output:  # The figure is opened first, so that a bad name is refused before the work.
            from mpisync.bench.figure import draw
            from mpisync.plots.canvas import drawing

            team.from_leader(lambda: figures.append(stack.enter_context(drawing(output))))
        integrator = {"scheme": scheme, "precision": precision}
        chosen = cases(int(largest), int(n), team.size)
        chosen += latency_cases(chosen)
        measured = measure(team, chosen, integrator, seconds, repeats, lambda text: _say(text, team.leads))
        rows = [row for row in measured if row["series"] != "latency"]
        if team.leads:
            latency, predicted = predict(measured, len(SCHEMES[scheme].substeps.times))
            machine = {"processor": target().cpu, "vector_bits": target().register_bits, "mpi": team.library}
            found = {"rows": rows, "latency": asdict(latency), "predicted": predicted}
            note = f"\nThe predicted rows are not measured. In them {latency.describe()}." if predicted else ""
            click.echo(json.dumps(machine | integrator | found) if as_json else _table(rows + predicted) + note)
        for figure in figures:
            draw(figure, rows)


def _say(text: str, leads: bool) -> None:
    if leads:
        click.echo(text, err=True)


def _table(rows: list[dict[str, Any]]) -> str:
    from mpisync.bench.measure import PARTS

    lines = [
        f"{'':10}{'N':>15}{'ranks':>7}{'rotor-steps/s':>15}{'efficiency':>12}"
        + "".join(f"{f'{part}/s':>13}" for part in PARTS)
    ]
    for row in rows:
        efficiency = f"{row['efficiency']:.0%}" if "efficiency" in row else ""
        lines.append(
            f"{row['series']:10}{row['n']:15,}{row['ranks']:7}{row['rotor_steps_per_second']:15.3g}{efficiency:>12}"
            + "".join(f"{row[f'{part}_seconds']:13.3f}" for part in PARTS if "steps" in row)
        )
    return "\n".join(lines)
