import pytest
from support import run_file, settings

import mpisync

# Never finishes within a test, and checkpoints at once.
ENDLESS = settings(model__n=20_000, run__time=1e7, output={"every": 100, "checkpoint_seconds": 0.1})


@pytest.fixture
def endless(tmp_path):
    return ["run", run_file(tmp_path, ENDLESS), "-o", tmp_path / "out.h5", "--resume"]


@pytest.fixture(scope="session", autouse=True)
def warm_cache(tmp_path_factory):
    """So that the time limits are not spent on compiling."""
    mpisync.run(settings(), tmp_path_factory.mktemp("warm") / "out.h5")
