"""The command `mpisync run`, which simulates a run file or estimates what that would take."""

import json
import os
import sys
import time
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import psutil

from mpisync.activity import supervised
from mpisync.cli.durations import parse_stall_timeout, parse_walltime
from mpisync.errors import RunStopped
from mpisync.machine.launcher import ROLE_VARIABLE, Role, is_wrapped, launch, launch_role, launched_rank
from mpisync.machine.screen import forgiving, launcher_is_watched, say
from mpisync.machine.signals import catching_signals

if TYPE_CHECKING:
    from mpisync.driver.request import Request
    from mpisync.driver.rounds import Progress
    from mpisync.machine.parallel import Team
    from mpisync.model.settings import Settings


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    help="The result. Default: FILE's name with .h5, in the working directory.",
)
@click.option("--set", "overrides", metavar="KEY=VALUE", multiple=True, help="Change a key, as in model.sigma=0.1.")
@click.option("--overwrite", is_flag=True, help="Replace an existing result.")
@click.option("--resume", is_flag=True, help="Continue or lengthen the result, or start it if it does not exist.")
@click.option(
    "--walltime",
    callback=parse_walltime,
    metavar="HH:MM:SS",
    help="After this long, write a checkpoint and exit with status 75.",
)
@click.option(
    "--stall-timeout",
    callback=parse_stall_timeout,
    metavar="TIME",
    help="End the job with status 1 when a rank has been silent this long; 'never' waits for ever. Default: 10m.",
)
@click.option("--serial-write", is_flag=True, help="Write through rank 0 even with parallel HDF5.")
@click.option("--ranks-per-system", type=click.IntRange(1), help="Split each system over this many ranks.")
@click.option("--dry-run", is_flag=True, help="Check the input and estimate memory, output size and time.")
@click.option("--ranks", type=click.IntRange(1, 10**7), help="With --dry-run: estimate for this many ranks.")
@click.option("--latency", type=click.Path(path_type=Path), help="With --dry-run: a file of `mpisync bench --json`.")
@click.option(
    "--progress",
    type=click.Choice(["bar", "lines", "none"]),
    help="How to show progress. Default: a bar on a terminal, else lines.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
def command(
    file: Path,
    output: Path | None,
    overrides: tuple[str, ...],
    overwrite: bool,
    resume: bool,
    walltime: float | None,
    stall_timeout: float | None,
    serial_write: bool,
    ranks_per_system: int | None,
    dry_run: bool,
    ranks: int | None,
    latency: Path | None,
    progress: str | None,
    as_json: bool,
) -> int:
    """Simulate the run file FILE, on as many ranks as were launched."""
    if ranks and not dry_run:
        raise click.UsageError("--ranks is only for --dry-run; start a run with mpirun -n RANKS mpisync run ...")
    if latency and not dry_run:
        raise click.UsageError("--latency is only for --dry-run")

    def request() -> "Request":
        from mpisync.driver.request import Request

        left = walltime  # The scheduler's clock has been running since the process began.
        if left:  # What is left stays above 0, because a wall time of 0 lets the preparation finish.
            left = max(left - (time.time() - psutil.Process().create_time()), 1e-9)
        return Request(file, output, overrides, overwrite, resume, left, ranks_per_system, serial_write)

    if dry_run:
        with supervised(speaks=progress != "none"):
            _estimate(request, ranks, latency, as_json)
        return 0
    sys.stdout = forgiving(sys.stdout)
    # Signals are caught first, so that an early one is not fatal. MPI is started next, because importing a parallel
    # h5py would start it without our checks.
    with catching_signals(then_ignore=True):
        from mpisync.machine.joining import joined

        with joined(stall_timeout=stall_timeout, whole=True) as team:
            return _run(request(), team, progress, as_json)


def _estimate(request: Callable[[], "Request"], ranks: int | None, latency: Path | None, as_json: bool) -> None:
    """Print the estimate of a dry run.

    This uses no MPI, so it waits for no other rank. Inside a script, this rank may be the only one that asks.
    """
    if launched_rank() == 0 or is_wrapped():
        started = launch() if launch_role() is Role.RANK else None
        from mpisync.driver.costs import Latency, read_latency
        from mpisync.driver.estimate import estimate

        waits = read_latency(latency) if latency else Latency()
        summary = estimate(request(), ranks or (started and started.size) or 1, waits)
        click.echo(json.dumps(summary) if as_json else _describe_estimate(summary))


def _run(request: "Request", team: "Team", progress: str | None, as_json: bool) -> int:
    from mpisync.driver.api import execute
    from mpisync.driver.display import progress_display

    if team.leads and launch_role() is Role.SUBPROCESS:
        say(f"note: running as one process, inside a task of a parallel job. If it is a rank, set {ROLE_VARIABLE}=yes")
    output = team.from_leader(request.named_output)
    bar = progress == "bar" or (progress is None and team.leads and (os.isatty(2) or launcher_is_watched()))
    try:
        with progress_display(team.leads and progress != "none", bar) as show:
            path, account = execute(request, team, show, quiet=progress == "none")
    except RunStopped as stop:
        if team.leads:
            say(f"{output}: {stop}")
            if as_json:
                click.echo(json.dumps({"output": str(output), "complete": False}))
        return stop.exit_status
    summary = team.from_leader(lambda: {"output": str(output)} | _summarize(path, account, team.size))
    if team.leads:
        click.echo(json.dumps(summary) if as_json else _describe_run(summary))
    return 0


def _summarize(path: Path, account: "Progress", ranks: int) -> dict[str, Any]:
    import numpy as np

    from mpisync.storage.result import reading, stored_settings

    with reading(path) as file:  # `open_result` would visit every point of a scan.
        settings, complete = stored_settings(file), bool(file.attrs["complete"])
        single, rare = settings.scan is None, settings.rare
        last = file["r"][-1] if single and not settings.trial_section else np.array([np.nan])
        rate = {name: float(file[f"rare/{name}"][()]) for name in ("rate", "rate_error") if single and rare}
        counts = _count_trials(file, settings) if settings.study else {}
    return (
        {name: None if np.isnan(value) else value for name, value in rate.items()}
        | counts
        | {
            "complete": complete,
            "seed": settings.seed,
            "dt": settings.integrator.dt,
            "ranks": ranks,
            "final_r": None if np.isnan(last).any() else float(last.mean()),
            "rotor_steps": account.done - account.skipped,
            "seconds": account.seconds,
            "compute_seconds": account.compute_seconds,
            "reduction_seconds": account.reduce_seconds,
            "output_seconds": account.output_seconds,
        }
    )


def _count_trials(file: Any, settings: "Settings") -> dict[str, int]:
    from mpisync.storage.studies import tally

    points = file["points"].values() if settings.scan else [file]
    trials, good, unsettled = map(sum, zip(*(tally(point, settings) for point in points), strict=True))
    return {"trials": trials, "good": good, "lost": trials - good - unsettled, "unsettled": unsettled}


def _describe_run(summary: dict[str, Any]) -> str:
    facts = [f"seed {summary['seed']}"]
    facts += [f"dt = {summary['dt']:g}"] if summary["dt"] else []
    facts += [f"final r = {summary['final_r']:.4f}"] if summary["final_r"] is not None else []
    if "rate" in summary:
        known = summary["rate"] is not None
        facts += [f"rate = {summary['rate']:.3g} ± {summary['rate_error']:.2g}" if known else "no rate"]
    if "trials" in summary:
        facts += ["{trials:,} trials: {good:,} in synchrony, {lost:,} lost, {unsettled:,} unsettled".format(**summary)]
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
        "predicted from trial steps on this core, without start-up and output",
    }
    if "longest_delay" in summary:
        rows["delays"] = f"up to {summary['longest_delay']:g}, in the run's unit of time"
    return "\n".join(f"{name:8}{text}" for name, text in rows.items())
