"""The command `mpisync theory` and its subcommands."""

import functools
import json
import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np

from mpisync import theory
from mpisync.errors import MpisyncWarning, warn

Command = Callable[..., None]
MOST_GRID_VALUES = 1000

inertia_option = click.option("-m", "--inertia", type=float, required=True, help="The inertia m; 0 is overdamped.")
temperature_option = click.option("-T", "--temperature", type=float, required=True, help="The temperature T.")
sigma_option = click.option("--sigma", type=float, required=True, help="σ, the width of the frequencies.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def distribution_options(function: Command) -> Command:
    """Add the options that describe the frequencies to a command, and pass them on as one argument `distribution`."""

    @click.option(
        "--distribution",
        type=click.Choice(["gaussian", "lorentzian", "uniform", "bimodal"], case_sensitive=False),
        help="The distribution of the frequencies. Default: gaussian.",
    )
    @click.option("--peak-width", type=float, help="The standard deviation of each bimodal peak. Default: 0.")
    @click.option("--frequencies", type=click.Path(path_type=Path), help="Take the distribution from this file.")
    @click.option("--column", help="The file's column, by name or by number from 1.")
    @click.option("--standardize", is_flag=True, help="Subtract the file's mean and divide by its standard deviation.")
    @click.option("--smooth", is_flag=True, help="Read the file as a sample of a density, and give the uncertainty.")
    @click.option("--bandwidth", type=float, help="The width of --smooth's kernel. Default: chosen from the values.")
    @functools.wraps(function)
    def with_distribution(
        distribution: str | None,
        peak_width: float | None,
        frequencies: Path | None,
        column: str | None,
        standardize: bool,
        smooth: bool,
        bandwidth: float | None,
        **arguments: Any,
    ) -> None:
        if peak_width is not None and distribution != "bimodal":
            raise click.UsageError("--peak-width needs --distribution bimodal")
        if bandwidth is not None and not smooth:
            raise click.UsageError("--bandwidth needs --smooth")
        if frequencies is None:
            if column is not None or standardize:
                raise click.UsageError("--column and --standardize need --frequencies")
            if smooth:
                raise click.UsageError("--smooth needs --frequencies")
            named = theory.Bimodal(peak_width) if peak_width is not None else distribution or "gaussian"
            return function(distribution=named, **arguments)
        if distribution:
            raise click.UsageError("give either --distribution or --frequencies, not both")
        from mpisync.inputs import read_frequencies

        chosen = int(column) if column and column.isdecimal() else column
        values = read_frequencies(frequencies, chosen, standardize)
        if not smooth:
            return function(distribution=values, **arguments)
        if not (density := theory.smooth(values, bandwidth)).bandwidth:
            warn(f"{frequencies} has too few distinct values to smooth, so they are read as exact")
        return function(distribution=density, **arguments)

    return with_distribution


def parse_values(_: click.Context, __: click.Parameter, text: str) -> list[float]:
    """Return the numbers in a comma-separated list, whose items are single numbers or START:STOP:COUNT."""
    values: list[float] = []
    for item in text.split(","):
        try:
            if ":" not in item:
                values.append(float(item))
                continue
            start, stop, count = item.split(":")
            if not (2 <= int(count) <= MOST_GRID_VALUES and math.isfinite(float(stop) - float(start))):
                raise ValueError
            values += [float(f"{value:.15g}") for value in np.linspace(float(start), float(stop), int(count))]
        except ValueError:
            raise click.BadParameter(
                f"{item!r} is neither a number nor START:STOP:COUNT with a COUNT from 2 to {MOST_GRID_VALUES}"
            ) from None
    return values


def json_safe(value: Any) -> Any:
    """Return the value with arrays as lists, and with None for NaN and infinity, which JSON cannot hold."""
    if isinstance(value, np.ndarray):
        return json_safe(value.tolist())
    if isinstance(value, list | tuple):
        return [json_safe(item) for item in value]
    if isinstance(value, dict):
        return {key: json_safe(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(values: dict[str, Any]) -> None:
    click.echo(json.dumps(json_safe(values), allow_nan=False))


def estimates(names: list[str], function: Callable[[Any], Any], distribution: Any) -> dict[str, Any]:
    """Return the values of `function` under their `names`. For a smoothed list, add each error as NAME_error."""
    values, errors = theory.with_uncertainty(function, distribution)
    found = dict(zip(names, np.ravel(values).tolist(), strict=True))
    if isinstance(distribution, theory.Smoothed) and distribution.bandwidth:
        found |= {f"{name}_error": error for name, error in zip(names, np.ravel(errors).tolist(), strict=True)}
    return found


def print_values(values: dict[str, Any], as_json: bool, digits: Mapping[str, int]) -> None:
    """Print the values as JSON or as text.

    In text, a value with an error is rounded to match that error. Any other value gets the number of significant
    `digits` that its method can vouch for, which is 10 by default.
    """
    if as_json:
        return print_json(values)
    for name, value in values.items():
        error = values.get(f"{name}_error", math.nan)
        if isinstance(value, list):
            click.echo(f"{name} = " + ", ".join(f"{low:.6g} to {high:.6g}" for low, high in value))
        elif math.isinf(error):
            click.echo(f"{name} = {value:.3g}, but other samples like this one have no finite value")
        elif error > 0:
            places = max(1 - math.floor(math.log10(error)), 0)
            click.echo(f"{name} = {value:.{places}f} ± {error:.{places}f}")
        elif not name.endswith("_error"):
            click.echo(f"{name} = {value:.{digits.get(name, 10)}g}")


def is_listed(distribution: Any) -> bool:
    return not isinstance(distribution, str | theory.Bimodal)


def print_csv(columns: Mapping[str, Any]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if math.isnan(value) else f"{value:.8g}"
        return str(value).lower()

    rows = (",".join(map(cell, row)) for row in zip(*columns.values(), strict=True))
    click.echo("\n".join([",".join(columns), *rows]))


@click.group()
def command() -> None:
    """Compute predictions at N = ∞.

    The units are reduced, except that evolve and branches keep those of their run file.
    """


@command.command()
@inertia_option
@temperature_option
@click.option("--coherent", is_flag=True, help="Also compute σ_coh, which takes seconds or more.")
@distribution_options
@json_option
def threshold(inertia: float, temperature: float, coherent: bool, distribution: Any, as_json: bool) -> None:
    """Print the thresholds σ_inc and σ_coh.

    The incoherent state is stable above σ_inc, and the synchronized state exists below σ_coh. If incoherence is also
    stable in gaps below σ_inc, the ranges in which it is unstable are given as unstable_windows.
    """
    values = estimates(["sigma_inc"], lambda g: theory.sigma_inc(inertia, temperature, g), distribution)
    try:
        # The call above has already given the same warnings.
        with warnings.catch_warnings(action="ignore", category=MpisyncWarning):
            windows = theory.unstable_windows(inertia, temperature, distribution)
        if len(windows) > 1:
            values["unstable_windows"] = windows
    except theory.TheoryError as error:
        warn(f"there may be stable gaps below sigma_inc: {error}")
    if coherent:
        values |= estimates(["sigma_coh"], lambda g: theory.sigma_coh(inertia, temperature, g), distribution)
    for name in ("sigma_inc", "sigma_coh"):
        if values.get(name) == math.inf:
            warn(f"{name} is infinite: a share of the rotors above 2T has one frequency, and synchronizes at every σ")
    print_values(values, as_json, {"sigma_coh": 5})


@command.command()
@inertia_option
@temperature_option
@sigma_option
@distribution_options
@json_option
def growth(inertia: float, temperature: float, sigma: float, distribution: Any, as_json: bool) -> None:
    """Print the growth rate of r near incoherence.

    The growth rate and the frequency are the real and imaginary parts of the leading root λ. The rate is negative above
    σ_inc.
    """

    def parts(g: Any) -> tuple[float, float]:
        root = theory.leading_root(inertia, temperature, sigma, g)
        return root.real, root.imag

    print_values(estimates(["growth_rate", "frequency"], parts, distribution), as_json, {})


@command.command()
@inertia_option
@temperature_option
@sigma_option
@distribution_options
@json_option
def stationary(inertia: float, temperature: float, sigma: float, distribution: Any, as_json: bool) -> None:
    """Print r of the synchronized state, or 0 if there is none.

    With frequencies from a file the state may turn, so its speed dψ/dt is printed too.
    """
    values = estimates(["r", "speed"], lambda g: theory.stationary_state(inertia, temperature, sigma, g), distribution)
    if not (values["r"] and is_listed(distribution)):
        values = {name: value for name, value in values.items() if not name.startswith("speed")}
    print_values(values, as_json, {"r": 5, "speed": 5})


@command.command()
@inertia_option
@temperature_option
@distribution_options
@json_option
def branch(inertia: float, temperature: float, distribution: Any, as_json: bool) -> None:
    """Print the whole curve r(σ) as CSV.

    At T = 0 there are two curves. On can_lock, every rotor that can lock is locked. On must_lock, only the rotors that
    cannot run are locked.
    """
    names = ["sigma", "r", "stable", *["speed"] * is_listed(distribution)]
    if temperature:
        curve = theory.synchronized_branch(inertia, temperature, distribution)
        if as_json:
            return print_json(vars(curve))
        return print_csv({name: getattr(curve, name) for name in names})
    curves = theory.noiseless_branches(inertia, distribution)._asdict()
    if as_json:
        return print_json({name: vars(each) for name, each in curves.items()})
    print_csv(
        {"branch": [name for name, each in curves.items() for _ in each.r]}
        | {name: np.concatenate([getattr(each, name) for each in curves.values()]) for name in names}
    )


@command.command()
@inertia_option
@temperature_option
@sigma_option
@distribution_options
@json_option
def profiles(inertia: float, temperature: float, sigma: float, distribution: Any, as_json: bool) -> None:
    """Print the density and local temperature against θ as CSV."""
    found = theory.profiles(inertia, temperature, sigma, distribution)
    if as_json:
        return print_json(vars(found))
    print_csv({name: values for name, values in vars(found).items() if isinstance(values, np.ndarray)})


@command.command("phase-diagram")
@click.option("-m", "--inertia", callback=parse_values, required=True, metavar="VALUES", help="Such as 0,1,10,100.")
@click.option("-T", "--temperature", callback=parse_values, required=True, metavar="VALUES", help="Such as 0.1:0.5:9.")
@click.option("--coherent/--no-coherent", default=True, help="Whether to compute σ_coh, which takes most of the time.")
@distribution_options
@json_option
def phase_diagram(
    inertia: list[float], temperature: list[float], coherent: bool, distribution: Any, as_json: bool
) -> None:
    """Print both thresholds over a grid as CSV.

    VALUES are numbers or evenly spaced ranges START:STOP:COUNT, separated by commas. A threshold that is not available
    leaves an empty cell and gives a warning.
    """
    diagram = theory.phase_diagram(inertia, temperature, distribution, coherent=coherent)
    if as_json:
        return print_json(vars(diagram))
    click.echo(diagram.to_csv(), nl=False)


set_option = click.option(
    "--set", "overrides", metavar="KEY=VALUE", multiple=True, help="Change a key, as in model.sigma=0.1."
)


@command.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--parameter", help="sigma, temperature, coupling or a key of [parameters]. Default: that of [sweep].")
@click.option("--start", type=float, help="The parameter's first value. Default: that of [sweep].")
@click.option("--stop", type=float, help="The parameter's last value. Default: that of [sweep].")
@click.option("-o", "--output", type=click.Path(path_type=Path), help="Draw the diagram in this .png, .pdf or .svg.")
@click.option("--simulation", type=click.Path(path_type=Path), help="Draw this result of a sweep over the diagram.")
@set_option
@click.option(
    "--tolerance",
    type=float,
    default=1e-4,
    show_default=True,
    help="The error allowed in r, and in the parameter as a share of its range.",
)
@json_option
def branches(file: Path, output: Path | None, simulation: Path | None, as_json: bool, **options: Any) -> None:
    """Follow the steady states of FILE, and their stability.

    The states are those that are at rest or turn uniformly. The text names the bifurcations and the parts of each
    branch, and the JSON has every point.
    """
    if simulation and not output:
        raise click.UsageError("--simulation needs -o, the figure that it is drawn in")
    if output:
        from mpisync.plots.branches import plot_branches, simulated_sweeps
        from mpisync.plots.canvas import METADATA, checked

        checked(output, METADATA)
        if simulation:
            simulated_sweeps(simulation)
    diagram = theory.branches(file, **options)
    if output:
        plot_branches(diagram, output, simulation=simulation)
    return print_json(diagram.to_dict()) if as_json else click.echo(diagram.to_text())


@command.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    help="The result. Default: FILE's name with -theory.h5, in the working directory.",
)
@set_option
@click.option("--overwrite", is_flag=True, help="Replace an existing result.")
@click.option("--perturbation", type=float, help="The initial r of an incoherent state. Default: 1/√n.")
@click.option(
    "--tolerance",
    type=float,
    default=1e-3,
    show_default=True,
    help="The error allowed in r, as a share of its largest value.",
)
@json_option
def evolve(file: Path, output: Path | None, as_json: bool, **options: Any) -> None:
    """Compute r(t) for the run file FILE.

    This solves the Kramers equation for the density of the rotors.
    """
    output = output or Path(f"{file.stem}-theory.h5")
    result = theory.evolve(file, output, **options)
    if isinstance(result, list):
        error = max(point.error for point in result)
        if as_json:
            rows = [point.parameters | {"final_r": float(point.r[-1]), "error": point.error} for point in result]
            return print_json({"output": str(output), "points": rows, "error": error})
        return click.echo(f"{output} is complete: {len(result)} points, with errors up to {error:.0e}")
    if as_json:
        return print_json({"output": str(output), "final_r": float(result.r[-1]), "error": result.error})
    click.echo(f"{output} is complete: final r = {result.r[-1]:.5g}, with errors up to {result.error:.0e}")
