"""Random faults end in no hang and no changed bit. `make soak` has a thousand of them."""

import json
import os
import shutil
import sys

import pytest
from support import ROOT, launch

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize(
    "faults",
    [pytest.param(8, marks=pytest.mark.slow), pytest.param(1000, marks=[pytest.mark.soak, pytest.mark.timeout(0)])],
)
def test_random_faults(tmp_path, faults):
    private = ["unshare", "--mount", "--ipc", "--map-root-user"]
    if not shutil.which("unshare") or launch([*private, "mount", "-t", "tmpfs", "tmpfs", tmp_path]).returncode:
        pytest.skip("this user cannot mount a file system to fill")
    command = [*private, sys.executable, ROOT / "tests/soak/soak.py", faults, os.environ.get("SEED", 1)]
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    done = launch(command, limit=280 + 10 * faults, cwd=tmp_path, env={"PYTHONPATH": path})
    assert done.returncode == 0, done.stderr[-5000:]
    print(done.stdout)
    assert json.loads(done.stdout)["faults"] >= faults
