"""Random faults end in no hang and no changed bit. `make soak` has a thousand of them."""

import json
import os
import shutil
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import ROOT, launch

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize(
    ("faults", "parts"),
    [
        pytest.param(8, 1, marks=pytest.mark.slow),
        pytest.param(1000, 2, marks=[pytest.mark.soak, pytest.mark.timeout(0)]),
    ],
)
def test_random_faults(tmp_path, faults, parts):
    """The parts run side by side, each on a core of its own and with draws of its own."""
    private = ["unshare", "--mount", "--ipc", "--map-root-user"]
    if not shutil.which("unshare") or launch([*private, "mount", "-t", "tmpfs", "tmpfs", tmp_path]).returncode:
        pytest.skip("this user cannot mount a file system to fill")
    cores, path = sorted(os.sched_getaffinity(0)), os.pathsep.join([str(ROOT), str(ROOT / "tests")])

    def soak(part):
        (folder := tmp_path / str(part)).mkdir()
        arguments = faults // parts, parts * int(os.environ.get("SEED", 1)) + part, cores[part % len(cores)]
        command = [*private, sys.executable, ROOT / "tests/soak/soak.py", *arguments]
        done = launch(command, limit=280 + 10 * faults, cwd=folder, env={"PYTHONPATH": path})
        assert done.returncode == 0, f"in {folder}: {done.stderr[-5000:]}"
        return Counter(json.loads(done.stdout))

    with ThreadPoolExecutor(parts) as pool:
        tally = sum(pool.map(soak, range(parts)), Counter())
    print(json.dumps(tally))
    assert tally["faults"] >= faults
    assert tally["drawn runs compared"]
