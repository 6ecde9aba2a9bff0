"""Random combinations of features are refused before any work, or keep their bits across ranks and across a kill."""

import json
import os
import shutil
import sys
from itertools import islice

import pytest
from combinations import Combinations
from support import ROOT, launch

SEED, FEW, MANY = 82, 4, 40  # With this seed, every feature comes up in a draw that is not refused.
REQUIRED = {
    "geometry: mean field", "geometry: network", "short-range ends: open", "short-range ends: periodic",
    "long-range ends: open", "long-range ends: periodic", "variables", "shared variable", "fields", "noises",
    "motion: phase formula", "start formulas", "delays in formulas", "delays on edges", "laws on edges",
    "variables on edges", "trips", "pairs", "lyapunov", "outages", "basin", "rare", "populations", "table", "events",
    "sweep", "scan", "probes", "snapshots", "rotating frame", "precision: single", "replicas", "stop_above",
    "vortices", "winding", "helicity", "structure_factor", "mean_frequency", "rare observable",
}  # fmt: skip


def features_that_ran(folder, first, stop):
    """Compare these draws, and return the features of those that were not refused."""
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    command = [sys.executable, ROOT / "tests/soak/compare.py", SEED, first, stop]
    done = launch(with_private_memory(command), limit=200 + 30 * (stop - first), cwd=folder, env={"PYTHONPATH": path})
    assert done.returncode == 0, done.stderr
    outcomes = [json.loads(line) for line in done.stdout.splitlines()]
    failures = [f"in {folder}/{outcome['draw']}: {outcome['failure']}" for outcome in outcomes if "failure" in outcome]
    assert not failures, "\n".join(failures)
    draws = islice(Combinations(SEED), first, stop)
    ran = [draw.features for draw, outcome in zip(draws, outcomes, strict=True) if not outcome["refusal"]]
    assert len(ran) >= 0.8 * len(outcomes), [outcome["refusal"] for outcome in outcomes]
    return set().union(*ran)


def with_private_memory(command):
    """Give the command a /dev/shm of its own if this user may, since killed ranks leave their files there."""
    private = ["unshare", "--mount", "--map-root-user", "sh", "-c", 'mount -t tmpfs tmpfs /dev/shm && exec "$@"', "sh"]
    return [*private, *command] if shutil.which("unshare") and not launch([*private, "true"]).returncode else command


def test_a_seed_always_gives_the_same_draws():
    first, again, other = (list(islice(Combinations(seed), 3)) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.ranks
@pytest.mark.slow
def test_a_few_combinations(tmp_path):
    features_that_ran(tmp_path, 0, FEW)


@pytest.mark.ranks
@pytest.mark.long
@pytest.mark.timeout(0)
def test_combinations_in_which_every_feature_runs(tmp_path):
    combinations = Combinations(SEED)
    list(islice(combinations, MANY))
    assert REQUIRED <= combinations.offered <= features_that_ran(tmp_path, 0, MANY)
