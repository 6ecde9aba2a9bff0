"""The command line: parse, call the Python interface, print."""

import importlib
import os
import sys
import warnings
from typing import Any, NoReturn

import click

from mpisync import __version__
from mpisync.errors import MpisyncError, MpisyncWarning
from mpisync.machine.launcher import launched_rank

# Each is `command` in the module of that name, imported only when used so that a run starts quickly.
COMMANDS = ("run", "analyze", "plot", "theory", "bench", "doctor")
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "NUMBA_NUM_THREADS")


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return importlib.import_module(f"mpisync.cli.{cmd_name}").command if cmd_name in COMMANDS else None


@click.group(cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="mpisync")
def program() -> None:
    """Simulate globally coupled oscillators with inertia and noise, and compare with the theory at N = ∞."""


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if launched_rank() == 0:
        click.echo(f"warning: {message}", err=True)


def fail(message: str, status: int) -> NoReturn:
    if launched_rank() == 0:
        click.echo(f"error: {message}", err=True)
    sys.exit(status)


def main() -> None:
    for name in THREAD_LIMITS:  # read when NumPy loads; a thread per core on every rank would swamp a node
        os.environ.setdefault(name, "1")
    warnings.showwarning = show_warning
    warnings.simplefilter("default", MpisyncWarning)
    try:
        sys.exit(program(prog_name="mpisync", standalone_mode=False))
    except MpisyncError as error:
        fail(str(error), error.exit_status)
    except click.ClickException as error:
        if launched_rank() == 0:
            error.show()
        sys.exit(error.exit_code)
    except click.Abort:
        fail("interrupted", 1)
