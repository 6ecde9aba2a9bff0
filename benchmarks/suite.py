"""Time the present code and the last release in turn. Nothing else may run meanwhile.

The exit status is 1 if a row is over 10% slower than the release, or misses a target, by more than the noise.
"""

import argparse
import sys
import time
import traceback
from collections.abc import Iterator
from pathlib import Path

import delays
import edges
import equations
import footprint
import gains
import geometries
import lyapunov
import stepping
import studies
from comparison import BRIAN, Comparison, Contest
from ratios import Finding, Verdict, confirm, measure_ratios
from tables import print_table
from versions import RELEASE, present_version, released_version

QUICK_LENGTH, QUICK_ROUNDS = 0.125, 2


def largest(bench: Comparison) -> Iterator[Contest]:
    """Measure 10⁸ rotors, sites and edges, which takes 12 GB of memory."""
    yield from footprint.large_system(bench, bench.size(1e8))
    yield geometries.large_plane(bench, bench.size(1e8))
    yield geometries.long_edge_list(bench, bench.size(1e8))


USUAL_GROUPS = (
    footprint.first_run,
    stepping.kernel,
    stepping.schemes,
    stepping.torques,
    stepping.replicas,
    stepping.own_replicas,
    stepping.live,
    stepping.ranks,
    equations.own_equations,
    delays.delays,
    delays.delayed_growth,
    gains.fast_paths,
    footprint.start,
    footprint.scan,
    footprint.pilot,
    footprint.rare,
    footprint.output,
    footprint.memory,
    geometries.sparse,
    geometries.observables,
    geometries.long_range,
    geometries.lattice_ranks,
    geometries.lattice_memory,
    geometries.edge_list,
    edges.network_replicas,
    edges.edge_sums,
    edges.plastic,
    studies.studies,
    lyapunov.lyapunov,
)
GROUPS = {group.__name__: group for group in (*USUAL_GROUPS, largest)}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"{', '.join(GROUPS)}; by default all but the last")
    parser.add_argument("--quick", action="store_true", help="take few and short runs, and judge none of them")
    parser.add_argument("--rounds", type=int, help="the number of samples of each cost")
    parser.add_argument("--length", type=float, help="the length of each run, as a share of the full one")
    parser.add_argument("--release", default=RELEASE, metavar="COMMIT", help="the commit to compare with")
    parser.add_argument("--brian", type=Path, default=BRIAN, metavar="PYTHON", help="an interpreter that has Brian2")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"there is no group {', '.join(sorted(unknown))}; choose from {', '.join(GROUPS)}")
    if any(number is not None and not number > 0 for number in (arguments.rounds, arguments.length)):
        parser.error("--rounds and --length must be above 0")
    arguments.length = arguments.length or (QUICK_LENGTH if arguments.quick else 1.0)
    return arguments


def measure_group(name: str, bench: Comparison, arguments: argparse.Namespace) -> Iterator[Finding]:
    bench.end_contest()
    for ratios, rounds in GROUPS[name](bench):
        rounds = arguments.rounds or (min(rounds, QUICK_ROUNDS) if arguments.quick else rounds)
        bench.warm_up()
        for finding in measure_ratios(ratios, rounds):
            yield confirm(finding, bench.start_afresh) if bench.length >= 1 else finding
        bench.end_contest()


def cells(finding: Finding) -> list[str]:
    ratio, value = finding.ratio, f"{finding.value:.2f}"
    limit = ", ".join(filter(None, [ratio.limit and f"≤ {ratio.limit:g}", finding.verdict.value]))
    if ratio.against_release:
        return [ratio.name, *finding.costs(), value, limit]
    return [ratio.name, value, " / ".join(finding.costs()), limit]


def print_tables(findings: list[Finding], release: str, keep: bool) -> None:
    guards = [cells(finding) for finding in findings if finding.ratio.against_release]
    others = [cells(finding) for finding in findings if not finding.ratio.against_release]
    print_table(["Measure", "Cost", f"Cost at {release}", "Ratio", "Limit"], guards, keep)
    print_table(["Measure", "Ratio", "Costs", "Target"], others, keep)


def main() -> int:
    arguments, began = parse_arguments(), time.monotonic()
    bench = Comparison(present_version(), released_version(arguments.release), arguments.length, arguments.brian)
    findings: list[Finding] = []
    failures, judged = [], bench.length >= 1
    try:
        for name in arguments.groups or [group.__name__ for group in USUAL_GROUPS]:
            print(f"{name}, from {time.monotonic() - began:.0f} s", flush=True)
            try:
                for finding in measure_group(name, bench, arguments):
                    findings.append(finding)
                    print("    " + "   ".join(cells(finding)), flush=True)
            except RuntimeError:  # a run has failed, which need not cost the figures of the other groups
                traceback.print_exc()
                failures.append(f"the group {name} did not finish")
    finally:  # what was measured before an interruption still counts
        print_tables(findings, bench.released.name, keep=judged)
        bench.stop()
    if judged:
        failures += [finding.ratio.name for finding in findings if finding.verdict is Verdict.MISSED]
    print(f"It took {time.monotonic() - began:.0f} s." + ("" if judged else " Runs this short are not judged."))
    for failure in failures:
        print(f"FAILED: {failure}")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
