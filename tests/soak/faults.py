"""The faults that can strike a rank, and the moments at which they do."""

import itertools
import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

DISK = "../disk"  # This is the file system that a fault may fill, as seen from a job's working directory.
# The numbers are the weights of the random choice.
KINDS = {"SIGKILL": 8, "SIGSTOP": 2, "pause": 1, "SIGTERM": 1, "SIGINT": 1, "SIGUSR1": 1, "full disk": 3}
# A fault may be timed to the call or the return of these functions. Fewer calls than the number pass first.
TARGETS = {
    "load_mpi": 1, "start_heartbeat": 1, "acquire": 1, "check_visible": 1, "is_intact": 1, "resize": 1,
    "create": 1, "reserve": 4, "sync": 8, "publish": 3, "put_in_place": 3, "_create": 3, "checksum": 3, "unlink": 4,
    "write_through_leader": 8, "_write": 30, "copy_block": 8, "advance": 6, "complete": 1, "mark_complete": 1,
    "remove_all": 2, "tidy": 1, "release": 1, "end_heartbeat": 1, "finalize": 1, "_copy_history": 1,
    "save_tree": 3, "_write_vouched": 3, "add_trials": 1,
}  # fmt: skip


class Fault(NamedTuple):
    kind: str
    rank: int
    delay: float | None  # This is counted from the rank's start. It is None if the fault has a target.
    target: tuple[str, str, int] | None

    @classmethod
    def drawn(cls, random, ranks):
        kind = random.choices(list(KINDS), list(KINDS.values()))[0]
        kind = "pause" if kind == "SIGSTOP" and ranks == 1 else kind  # No other rank would notice.
        if random.random() < 0.4:
            return cls(kind, random.randrange(ranks), 10 ** random.uniform(-2, -0.2), None)
        name = random.choice(list(TARGETS))
        target = name, random.choice(["call", "return"]), random.randrange(TARGETS[name])
        return cls(kind, random.choice([0, 0, random.randrange(ranks)]), None, target)

    def aim(self):
        name, wanted, to_pass = self.target
        calls = itertools.count()

        def watched(function):
            def call(*arguments, **options):
                due = next(calls) == to_pass
                if due and wanted == "call":
                    self.strike(os.getpid())
                result = function(*arguments, **options)
                if due and wanted == "return":
                    self.strike(os.getpid())
                return result

            return call

        modules = [module for title, module in sys.modules.items() if title.startswith("mpisync.")]
        classes = {item for module in modules for item in vars(module).values() if isinstance(item, type)}
        for owner in (*modules, *classes):
            if name in vars(owner) and callable(function := vars(owner)[name]) and not isinstance(function, type):
                setattr(owner, name, watched(function))

    def strike(self, process):
        Path("struck").write_text(str(process))
        if self.kind == "full disk":
            with suppress(OSError), open(f"{DISK}/filler", "wb", buffering=0) as filler:
                while filler.write(bytes(2**20)):
                    pass
        elif self.kind != "pause":
            os.kill(process, signal.Signals[self.kind])
        elif not os.fork():
            os.kill(process, signal.SIGSTOP)
            time.sleep(0.1)
            os.kill(process, signal.SIGCONT)
            os._exit(0)
