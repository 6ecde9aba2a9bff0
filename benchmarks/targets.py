"""Speed, accuracy and memory against their targets. Nothing else may run meanwhile. Exits with 1 on a miss."""

import sys

import accuracy
import footprint
import stepping
from contest import main

GROUPS = (
    stepping.kernel,
    stepping.torques,
    stepping.replicas,
    stepping.scan,
    stepping.ranks,
    accuracy.inertia,
    accuracy.answer,
    accuracy.tolerance,
    accuracy.pilot,
    footprint.start,
    footprint.overhead,
    footprint.size,
)

if __name__ == "__main__":
    sys.exit(main({group.__name__: group for group in GROUPS}, __doc__))
