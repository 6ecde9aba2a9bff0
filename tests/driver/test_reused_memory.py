"""Arrays that come and go in a run do not take their pages from the system each time."""

import platform
import sys

import pytest
from support import launch

FAULTS = """
import resource, sys
import numpy as np
from mpisync.machine.memory import reuse_freed_memory

reuse_freed_memory(int(sys.argv[1]))
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
for _ in range(20):
    [np.ones(2**17) for _ in range(8)]
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="about glibc's allocator")
def test_freed_memory_is_kept_however_much_is_asked_for():
    without, *others = (int(launch([sys.executable, "-c", FAULTS, str(size)]).stdout) for size in (0, 2**24, 2**25))
    assert max(others) < without / 5
