"""`mpisync run`."""

import json
import os
import re
import time
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import psutil

from mpisync.errors import RunStopped
from mpisync.machine.launcher import launch
from mpisync.machine.signals import catching_signals

if TYPE_CHECKING:
    from mpisync.driver.rounds import Progress

_CLOCK = re.compile(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)")


def parse_walltime(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
    """Seconds, from [[DAYS-]HOURS:]MINUTES:SECONDS or a number with an optional unit."""
    if text is None:
        return None
    if clock := _CLOCK.fullmatch(text):
        return sum(int(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
    if number := re.fullmatch(r"(\d+\.?\d*|\.\d+)([smhd]?)", text):
        return float(number[1]) * {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}[number[2]]
    raise click.BadParameter(f"{text!r} is not a length of time; write 11:50:00, 2-00:00:00, 90m or 45s")


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), help="The result. Default: FILE's name with .h5, here."
)
@click.option("--set", "overrides", metavar="KEY=VALUE", multiple=True, help="Change a key, as in model.sigma=0.1.")
@click.option("--overwrite", is_flag=True, help="Replace an existing result.")
@click.option("--resume", is_flag=True, help="Continue or lengthen an existing result; with none, start it.")
@click.option("--walltime", callback=parse_walltime, metavar="HH:MM:SS", help="Then checkpoint and exit with 75.")
@click.option("--ranks-per-system", type=click.IntRange(1), help="Split each system over this many ranks.")
@click.option("--dry-run", is_flag=True, help="Check the input and estimate memory, output size and time.")
@click.option("--ranks", type=click.IntRange(1, 10**7), help="With --dry-run: estimate for this many ranks.")
@click.option(
    "--progress", type=click.Choice(["bar", "lines", "none"]), help="Default: a bar on a terminal, else lines."
)
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
def command(
    file: Path,
    output: Path | None,
    overrides: tuple[str, ...],
    overwrite: bool,
    resume: bool,
    walltime: float | None,
    ranks_per_system: int | None,
    dry_run: bool,
    ranks: int | None,
    progress: str | None,
    as_json: bool,
) -> int:
    """Simulate the run file FILE, on as many ranks as were launched."""
    if ranks and not dry_run:
        raise click.UsageError("--ranks is only for --dry-run; start a run with mpirun -n RANKS mpisync run ...")
    output = output or Path(f"{file.stem}.h5")
    # Signals first, so that an early one is not fatal; then MPI, before an h5py with MPI starts it unchecked.
    with catching_signals(then_ignore=True):
        from mpisync.machine.parallel import joined

        with joined() as team:
            from mpisync.driver.api import Request, execute
            from mpisync.driver.display import progress_display

            if walltime is not None:  # the scheduler's clock has been running since the process began
                walltime = max(walltime - (time.time() - psutil.Process().create_time()), 0)
            request = Request(file, output, overrides, overwrite, resume, walltime, ranks_per_system)
            if dry_run:
                from mpisync.driver.estimate import estimate

                summary = team.from_leader(lambda: estimate(request, ranks or team.size))
                text = _describe_estimate(summary)
            else:
                try:
                    bar = _on_terminal() if progress is None else progress == "bar"
                    with progress_display(team.leads and progress != "none", bar) as show:
                        path, account = execute(request, team, show)
                except RunStopped as stop:
                    if team.leads:
                        click.echo(f"{output}: {stop}", err=True)
                        if as_json:
                            click.echo(json.dumps({"output": str(output), "complete": False}))
                    return stop.exit_status
                summary = team.from_leader(lambda: {"output": str(output)} | _summarize(path, account, team.size))
                text = _describe_run(summary)
            if team.leads:
                click.echo(json.dumps(summary) if as_json else text)
    return 0


def _on_terminal() -> bool:
    """A launcher gives its ranks pipes, so under one it is the launcher's own standard error that counts."""
    if launch() is None:
        return os.isatty(2)
    for parent in psutil.Process().parents()[:3]:
        try:
            if parent.name().startswith(("mpirun", "mpiexec", "orterun", "prterun")):
                return os.readlink(f"/proc/{parent.pid}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
        except (OSError, psutil.Error):
            break
    return False


def _summarize(path: Path, account: "Progress", ranks: int) -> dict[str, Any]:
    import numpy as np

    from mpisync.storage.result import open_result

    result = open_result(path)
    last = result.read("r", -1) if result.settings.scan is None else np.array([np.nan])
    return {
        "complete": result.complete,
        "seed": result.settings.seed,
        "dt": result.settings.integrator.dt,
        "ranks": ranks,
        "final_r": None if np.isnan(last).any() else float(last.mean()),
        "rotor_steps": account.done - account.skipped,
        "seconds": account.seconds,
        "compute_seconds": account.compute_seconds,
        "reduction_seconds": account.reduce_seconds,
        "output_seconds": account.output_seconds,
    }


def _describe_run(summary: dict[str, Any]) -> str:
    facts = [f"seed {summary['seed']}"]
    facts += [f"dt = {summary['dt']:g}"] if summary["dt"] else []
    facts += [f"final r = {summary['final_r']:.4f}"] if summary["final_r"] is not None else []
    if not summary["seconds"]:
        return f"{summary['output']} was already complete: {', '.join(facts)}"
    return (
        f"{summary['output']} is complete: {', '.join(facts)}\n"
        f"{summary['rotor_steps']:.3g} rotor-steps in {summary['seconds']:.1f} s on {summary['ranks']} "
        f"rank{'s' * (summary['ranks'] > 1)}, {summary['rotor_steps'] / summary['seconds']:.3g} per second"
    )


def _describe_estimate(summary: dict[str, Any]) -> str:
    from mpisync.machine.memory import in_units

    rows = {
        "work": f"{summary['rotor_steps']:.3g} rotor-steps, dt = {', '.join(f'{dt:g}' for dt in summary['dt'])}",
        "memory": f"{in_units(summary['memory_bytes_per_rank'])} on each rank, beyond the interpreter's own",
        "output": f"{in_units(summary['output_bytes'])}, and up to three checkpoints of "
        f"{in_units(summary['checkpoint_bytes'])}",
        "time": f"about {timedelta(seconds=round(min(summary['seconds'], 1e13)))} with --ranks {summary['ranks']}, "
        "from trial steps on this core, without start-up and output",
    }
    return "\n".join(f"{name:8}{text}" for name, text in rows.items())
