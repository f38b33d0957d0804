"""Whether the gate rejects any true reading of the reference scenarios. It exits with 1 if it does.

    python benchmarks/gate.py [--days N] [SCENARIO ...]

The series are real and the sites are simulated, as tests/support/true_readings.py describes. No scenario has a load
high enough to be doubted, so the rule for surges is not exercised. The figures are in docs/results.md.
"""

import argparse
import os
import sys
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path[0] = str(ROOT / "tests")  # in place of this folder, whose names would clash

from support.true_readings import watch  # noqa: E402
from tidewatt_simulation.inputs import load_inputs  # noqa: E402


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenarios", nargs="*", type=Path, help="by default, all of the reference suite")
    parser.add_argument("--days", type=int, help="in place of each scenario's own")
    options = parser.parse_args()
    suite = Path(os.environ.get("TIDEWATT_REFERENCE", ROOT.parent / "shared")) / "cases" / "suite"
    if not (paths := options.scenarios or sorted(suite.glob("*.toml"))):
        parser.error(f"{suite} holds no scenario: name some, or set TIDEWATT_REFERENCE")
    rejected = Counter()
    print(
        "| Scenario | Days | Servers on | Highest arrivals, of the full rate | Ticks in overload | Values | Rejected |"
    )
    print("|---|---|---|---|---|---|---|")
    for path in paths:
        inputs = load_inputs(path, days=options.days)
        sites = watch(inputs)
        on, overloads, peaks = (
            [value for site in sites for value in site.extremes[name]]
            for name in ("share of servers on", "load over what ran", "arrivals over the full rate")
        )
        own = sum((site.rejected for site in sites), Counter())
        rejected += own
        print(
            f"| {path.stem} | {inputs.scenario.days} | {min(on):.0%} to {max(on):.0%} | {max(peaks):.0%} "
            f"| {sum(overloads):,} | {sum(site.judged.total() for site in sites):,} | {own.total():,} |",
            flush=True,
        )
    for place, count in rejected.items():
        print(f"Rejected {count:,} {place}")
    return bool(rejected)


if __name__ == "__main__":
    sys.exit(main())
