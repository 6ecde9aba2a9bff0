"""Each drawn run file is refused, or gives the same bits on one rank, on three, and across a kill.

Start this as `compare.py SEED FIRST STOP` in an empty folder. It prints a line of JSON for each of these draws. A draw
that fails leaves its files in a folder that is named by its number.
"""

import json
import os
import random
import shutil
import sys
import time
import traceback
from contextlib import chdir
from itertools import islice
from pathlib import Path

from combinations import Combinations
from faults import Fault
from launches import served_jobs
from support import assert_same_bits, checkpoints

EVERY_STEP = ("--set", "output.checkpoint_seconds=1e-6")


def compare(jobs, draw, choices):
    """Return the message with which the draw is refused, or None once all its results have proved equal."""
    if refusal := jobs.make_unbroken(draw):
        return refusal
    jobs.finish("run.toml", "split.h5", *draw.sharing(3), ranks=3)
    assert_same_bits("unbroken.h5", "split.h5")
    before, after = choices.sample([1, 2, 3], 2)
    # Checkpoints of pairs are large, so those runs are killed early.
    kill(jobs, draw, before, choices.randint(1, 4 if "pairs" in draw.features else 45))
    if choices.random() < 0.5 and draw.shorter != draw.table:  # Otherwise the run is enlarged while it is partial.
        jobs.finish("shorter.toml", "killed.h5", "--resume", *draw.sharing(after), ranks=after)
    jobs.finish("run.toml", "killed.h5", "--resume", *draw.sharing(after), ranks=after)
    assert_same_bits("unbroken.h5", "killed.h5")
    return None


def kill(jobs, draw, ranks, count):
    """Kill a run after `count` checkpoints, or fewer if it ends sooner. Its result is then ahead of its checkpoint."""
    while True:
        fault = Fault("SIGKILL", 0, None, ("put_in_place", "call", count) if count else ("put_in_place", "return", 0))
        options = *EVERY_STEP, "--overwrite", *draw.sharing(ranks)
        status, log = jobs.run("shorter.toml", "killed.h5", *options, ranks=ranks, fault=fault)
        if Path("struck").exists():
            assert status and checkpoints("killed.h5"), log
            return
        assert status == 0, log
        if not count:  # Every replica has stopped in its first step.
            return
        count //= 3


def main(seed, first, stop):
    with served_jobs() as jobs:
        for number, draw in islice(enumerate(Combinations(seed)), first, stop):
            os.mkdir(folder := str(number))
            began, outcome = time.monotonic(), {"draw": number}
            try:
                with chdir(folder):
                    outcome["refusal"] = compare(jobs, draw, random.Random(f"{seed} {number}"))
                shutil.rmtree(folder)
            except AssertionError:
                outcome["failure"] = traceback.format_exc()
            print(json.dumps(outcome | {"seconds": round(time.monotonic() - began, 1)}), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
