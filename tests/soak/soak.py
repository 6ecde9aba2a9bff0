"""Runs are struck by faults, resumed, and compared bit for bit with unbroken runs.

Start this as `soak.py FAULTS SEED CORE`, in an empty folder and in a mount namespace of its own.
"""

import json
import os
import random
import subprocess
import sys
import time
from collections import Counter
from contextlib import chdir
from itertools import islice
from pathlib import Path

from combinations import Combinations, Draw
from faults import DISK, Fault
from launches import served_jobs
from support import assert_same_bits, settings

STALL_SECONDS = 1
FAULTS_PER_DRAW = 16  # A draw has to be compiled, so it is used several times.
LARGEST_RESULT = 3 * 2**20  # The disk has room for a larger copy of such a result, and for its checkpoints.
OUTPUT = {"snapshot_every": 10}
SWEEP = {"start": 0, "stop": 0.13, "points": 3, "settle": 2, "measure": 2}
# These runs are larger than the drawn ones, and mpisync decides how their ranks are shared. Each is given as a shorter
# run and the whole one, so that faults also strike while a run is lengthened or gains replicas.
PLAIN_RUNS = {
    "split": [settings(model__n=30_000, run__time=time, output=OUTPUT) for time in (7, 15)],
    "sweep": [settings(model__n=10_000, run={"replicas": count}, sweep=SWEEP, output=OUTPUT) for count in (1, 3)],
    "ensemble": [
        settings(model__n=100, run={"time": time, "replicas": count, "stop_above": 0.4}, output=OUTPUT)
        for time, count in ((10, 40), (25, 80))
    ],
    "scan": [
        settings(scan={"n": [50, 900, 8000]}, run={"time": time, "replicas": 2}, output=OUTPUT) for time in (5, 12)
    ],
}


def check_ending(fault, struck, status, log):
    if status and "stalled" not in log:  # On a busy machine, so short a timeout can also end a healthy attempt.
        assert struck and fault.kind not in ("pause", "SIGSTOP"), log
        assert fault.kind != "full disk" or "disk is" in log, log


def is_usable(jobs, draw):
    """Make a draw's unbroken result, unless that has been tried. Return whether it has one that fits on the disk."""
    if not Path("run.toml").exists():
        jobs.make_unbroken(draw)
    return Path("unbroken.h5").exists() and Path("unbroken.h5").stat().st_size < LARGEST_RESULT


def strike_until_complete(jobs, name, draw, choices, tally):
    """Bring a run to its end, with a fault in every attempt and another number of ranks in the next."""
    ranks, output = 1, f"{DISK}/out.h5"
    # Most drawn runs are so short that they need a checkpoint every few steps.
    is_longer = name in PLAIN_RUNS or not draw.features.isdisjoint({"rare", "default step"})
    interval = f"output.checkpoint_seconds={0.03 if is_longer else 0.005}"
    # On one core it is slow to split many small systems, or a long-range lattice, whose ranks wait inside MPI.
    is_split = "size: large" in draw.features and "geometry: long range" not in draw.features
    for file in ["shorter.toml"] * (draw.shorter != draw.table) + ["run.toml"]:
        status = None
        while status != 0:
            ranks = choices.choice([count for count in (1, 2, 3) if count != ranks])
            fault = Fault.drawn(choices, ranks)
            print(time.strftime("%T"), tally["faults"], name, file, ranks, fault, file=sys.stderr, flush=True)
            sharing = draw.sharing(ranks) if is_split else ()
            options = "--resume", "--stall-timeout", STALL_SECONDS, "--set", interval, *sharing
            status, log = jobs.run(file, output, *options, ranks=ranks, fault=fault)
            for leftover in (Path(DISK, "filler"), *Path("/dev/shm").iterdir()):
                leftover.unlink(missing_ok=True)
            check_ending(fault, struck := Path("struck").exists(), status, log)
            tally.update(["faults", fault.kind, "aimed" if fault.target else "at random"] * struck)
    assert_same_bits("unbroken.h5", output)
    assert os.listdir(DISK) == ["out.h5"]
    os.unlink(output)


def soak(jobs, faults, seed):
    plain = {name: Draw(whole, shorter, None, {}, frozenset()) for name, (shorter, whole) in PLAIN_RUNS.items()}
    first_draws = islice(Combinations(seed), 1 + faults // FAULTS_PER_DRAW)
    drawn = {f"draw-{number}": draw for number, draw in enumerate(first_draws)}
    tally, choices = Counter(), random.Random(seed)
    while tally["faults"] < faults:
        runs = choices.choice([plain, drawn, drawn, drawn])
        name = choices.choice(list(runs))
        os.makedirs(name, exist_ok=True)
        with chdir(name):
            if is_usable(jobs, runs[name]):
                strike_until_complete(jobs, name, runs[name], choices, tally)
                tally["plain runs compared" if runs is plain else "drawn runs compared"] += 1
            else:
                assert runs is drawn, name
    return tally


def main(faults, seed, core):
    os.sched_setaffinity(0, [core])  # Ranks that share a core sleep while they wait.
    Path("disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=24m", "tmpfs", "disk"], check=True)
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/dev/shm"], check=True)  # Killed ranks leave files there.
    with served_jobs() as jobs:
        print(json.dumps(soak(jobs, faults, seed)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
