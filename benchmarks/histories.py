"""Random histories of faults, each checked against the safety rules. It exits with 1 if any breaks one.

    python benchmarks/histories.py --seeds 0:10000
    python benchmarks/histories.py --seeds 0:1500 --company
    python benchmarks/histories.py --trace 17

A history drives the real agents, coordinator and SQLite store on two or three simulated sites of a few servers. Faults
strike for four simulated hours, and then everything must converge. With --company, three sites run three services on
two pools. The faults are in tests/histories/faults.py, and the rules in tests/histories/rules.py.

The solver and the forecasts are stand-ins, and readings do not lag. A cycle is about a quarter of an hour, so races
within seconds are not seen. HTTP, PostgreSQL's lease and kills within a write are left to tests/promises. The figures
are in docs/results.md.
"""

import argparse
import gc
import sys
import time
from collections import Counter
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

sys.path[0] = str(Path(__file__).resolve().parents[1] / "tests")  # in place of this folder, whose names would clash

from histories.history import STORM_TICKS, simulation  # noqa: E402


def seed_range(text):
    first, _, end = text.partition(":")
    if not (first.isdecimal() and end.isdecimal() and int(first) < int(end)):
        raise argparse.ArgumentTypeError(f"should be FIRST:END with END above FIRST, such as 0:1000 (got {text!r})")
    return range(int(first), int(end))


def print_table(heading, counts):
    print(f"\n| {heading} | Count |\n|---|---|")
    for name, count in sorted(counts.items()):
        print(f"| {name} | {count:,} |")


def survey(run, seeds, ticks):
    faults, states, broken = Counter(), Counter(), Counter()
    gc.freeze()  # or each collection walks through all that was imported
    began = time.process_time()
    for done, seed in enumerate(seeds, start=1):
        outcome = run(seed, ticks)
        faults.update(outcome.faults)
        states.update(outcome.states)
        if outcome.violation:
            broken[outcome.violation.rule] += 1
            print(f"seed {seed}: {outcome.violation}", flush=True)
        if done % 500 == 0:
            print(f"{done:,} of {len(seeds):,}", file=sys.stderr, flush=True)
    seconds = time.process_time() - began
    print_table("Fault injected", faults)
    print_table("Histories that reached", states)
    if broken:
        print_table("Histories that broke", broken)
    print(f"\n{broken.total():,} of {len(seeds):,} histories broke a rule, in {seconds:.0f} s of CPU time.")
    return bool(broken)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--seeds", type=seed_range, default="0:200", metavar="FIRST:END", help="END is left out")
    which.add_argument("--trace", type=int, metavar="SEED", help="print all that happens in one history")
    parser.add_argument("--ticks", type=int, default=STORM_TICKS, help="how long faults go on, in quarters of an hour")
    parser.add_argument("--company", action="store_true", help="three sites, with three services on two pools")
    parser.add_argument("--grid", action="store_true", help="add voluntary grid events to the faults")
    arguments = parser.parse_args()
    with threadpool_limits(1), simulation() as history:
        run = partial(history, company=arguments.company, grid=arguments.grid)
        if arguments.trace is None:
            return survey(run, arguments.seeds, arguments.ticks)
        outcome = run(arguments.trace, arguments.ticks)
    print("\n".join(outcome.trace))
    return outcome.violation is not None


if __name__ == "__main__":
    sys.exit(int(main()))
