"""Start `mpisync run` through the fork server, with or without a fault."""

import importlib
import json
import os
import pkgutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import fork_server
import psutil
from faults import Fault
from support import is_alive, started, wait_until

import mpisync

HANG_SECONDS = 120
# The server loads these, so that no rank has to, and so that a fault can be aimed at any of their functions.
PACKAGES = ("driver", "inputs", "locking", "networks", "rare", "simulation", "storage", "studies")


class Jobs:
    def __init__(self, server, address):
        self._server, self._address = server, address

    def run(self, file, output, *options, ranks=1, fault=None):
        """Run a job in the working directory, and return its status and its log."""
        Path("struck").unlink(missing_ok=True)
        command = [sys.executable, "-IS", fork_server.__file__, self._address, "run", file, "-o", output, *options]
        deadline, variables = time.monotonic() + HANG_SECONDS, {"FAULT": json.dumps(fault)}
        with started(command, ranks if ranks > 1 else None, variables, stderr=subprocess.STDOUT) as job:
            while job.returncode is None:
                assert time.monotonic() < deadline, "a hang"
                with suppress(subprocess.TimeoutExpired):
                    log = job.communicate(timeout=2)[0]
                self._continue_the_last_rank(output)
        wait_until(lambda: not any(map(is_alive, self._server.children(recursive=True))), HANG_SECONDS, 0.02)
        assert not any(sign in log for sign in ("Traceback", "damaged", "Segmentation")), log
        return job.returncode, log

    def finish(self, *arguments, **options):
        """Run a job that must succeed."""
        status, log = self.run(*arguments, **options)
        assert status == 0, log

    def make_unbroken(self, draw):
        """Write a draw's files, and run it on one rank as unbroken.h5. Return the message if it is refused."""
        draw.write(Path())
        for name in ("earlier", "unbroken") if draw.earlier else ("unbroken",):
            before = set(os.listdir())
            status, log = self.run("earlier.toml" if name == "earlier" else "run.toml", f"{name}.h5")
            assert status in (0, 2), log
            if status:
                assert set(os.listdir()) == before, f"the refusal has left files behind: {log}"
                (message,) = (line for line in log.splitlines() if line.startswith("error: "))
                return message
        return None

    def _continue_the_last_rank(self, output):
        """Wake a rank that was suspended after MPI had ended. It keeps no rank waiting, so none would notice it."""
        with suppress(psutil.Error, OSError, ValueError):
            if len(self._server.children()) == 1 and mpisync.open_result(output).complete:
                os.kill(int(Path("struck").read_text()), signal.SIGCONT)


@contextmanager
def served_jobs():
    """Start a fork server, and yield its `Jobs`. They must be run in folders directly below the present one."""
    for package in (importlib.import_module(f"mpisync.{name}") for name in PACKAGES):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    importlib.import_module("mpisync.cli.run")
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind("socket")
        listener.listen()
        if not (server := os.fork()):
            fork_server.serve(listener, _fault_for_this_rank)
    try:
        yield Jobs(psutil.Process(server), "../socket")  # A socket's whole path may be too long for an address.
    finally:
        os.kill(server, signal.SIGKILL)


def _fault_for_this_rank():
    fault = json.loads(os.environ["FAULT"])
    rank = int(os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK", 0)))
    return Fault(*fault) if fault and Fault(*fault).rank == rank else None
