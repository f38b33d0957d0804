"""The whole chain over two real 15-minute steps: the saving that the ledger books, against the meters'.

    python benchmarks/chain.py

A coordinator, two agents, Prometheus and HAProxy are real; servers, meters and users are stand-ins. The cleaner site
changes between the steps, so traffic moves out and back. A twin of both sites gets the same load without tidewatt. The
meters' saving is the twin's energy less the controlled sites', at each step's intensity.

It takes up to 52 minutes on a core that is not overloaded, and exits with 1 if the two savings differ by more than 10%
or a request fails. The figures are in docs/results.md.
"""

import argparse
import shutil
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

sys.path[0] = str(Path(__file__).resolve().parents[1] / "tests")  # in place of this folder, whose names would clash

from chain.deployment import STEP, Deployment, Pace, step_start  # noqa: E402
from chain.estate import Estate  # noqa: E402
from support.processes import wait_for  # noqa: E402

PACE = Pace(cycle_seconds=10, scrape_seconds=5, rate_window_seconds=300, lead_minutes=3, shift_per_minute=0.2)
BOOT_SECONDS = 120
WARM_UP = timedelta(minutes=4)
CARBON = {"east": (300, 600, 150), "west": (300, 100, 500)}  # g/kWh before the first step, in it, and from then on
TOLERANCE = 0.1
LONGEST_SECONDS = 3600


def program(name):
    return shutil.which(name) or sys.exit(f"this needs the program {name}")


def run(folder, local_tenths):
    """Each row of the ledger, with the kWh that the site's meter and its twin's counted. And the two estates."""
    first = step_start(datetime.now(UTC) + WARM_UP) + STEP
    marks = [first + number * STEP for number in range(3)]
    print(f"The steps run from {first:%H:%M} to {marks[-1]:%H:%M} UTC.", file=sys.stderr)
    time.sleep(max(0, (first - WARM_UP).timestamp() - time.time()))

    def carbon(site, step):
        return CARBON[site][sum(step >= mark for mark in marks[:2])]

    with (
        Estate(program("haproxy"), BOOT_SECONDS, LONGEST_SECONDS, local_tenths) as estate,
        Estate(program("haproxy"), BOOT_SECONDS, LONGEST_SECONDS, local_tenths) as twin,
        Deployment(program, folder, estate, PACE, carbon) as deployment,
    ):
        meters = {}
        for mark in marks:
            time.sleep(mark.timestamp() - time.time())
            meters[mark] = estate.joules(), twin.joules()

        def booked():
            reply = deployment.get("coordinator", "/v1/ledger", start=first.isoformat())
            (folder / "ledger.json").write_text(reply.text)
            rows = reply.json()["steps"]
            return len(rows) == 4 and all(row["saving"] and not row["saving"]["unknown"] for row in rows) and rows

        rows = wait_for(booked, 180)
    for row in rows:
        start, site = datetime.fromisoformat(row["time"]), row["site"]
        ends = zip(meters[start], meters[start + STEP], strict=True)
        row["meter_kwh"], row["twin_kwh"] = ((after[site] - before[site]) / 3.6e6 for before, after in ends)
        row["meters_kg"] = (row["twin_kwh"] - row["meter_kwh"]) * carbon(site, start) / 1000
    return rows, estate, twin


def report(rows, estate, twin):
    print("| Step | Site | Meter, kWh | Booked, kWh | Twin's meter, kWh | Meters' saving, g | Booked saving, g |")
    print("|---|---|---|---|---|---|---|")
    for row in rows:
        energy = f"{row['meter_kwh']:.3f} | {row['power_kw'] / 4:.3f} | {row['twin_kwh']:.3f}"
        saved = f"{1000 * row['meters_kg']:.1f} | {1000 * row['saving']['saved_kg']:.1f}"
        print(f"| {row['time'][11:16]} | {row['site']} | {energy} | {saved} |")
    booked_kg, meters_kg = sum(row["saving"]["saved_kg"] for row in rows), sum(row["meters_kg"] for row in rows)
    ratio = booked_kg / meters_kg
    print(f"\nIt booked {1000 * booked_kg:.1f} g, which is {ratio:.3f} of the meters' {1000 * meters_kg:.1f} g.")
    stops = sum(machine.stops for site in estate.sites.values() for machine in site.machines.values())
    print(f"Servers stopped {stops} times. Of {len(estate.requests):,} requests, {len(estate.failures())} failed.")
    print(f"At the twin, {len(twin.failures())} of {len(twin.requests):,} failed.")
    return abs(ratio - 1) <= TOLERANCE and not estate.failures()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder for the configuration, logs and ledger")
    parser.add_argument("--rule", action="store_true", help="HAProxy keeps 40%% of requests at home by a rule")
    options = parser.parse_args()
    keep = options.keep
    if keep and keep.exists():
        parser.error(f"{keep} exists already")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(keep or temporary).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        sys.exit(0 if report(*run(folder, 4 if options.rule else 0)) else 1)


if __name__ == "__main__":
    main()
