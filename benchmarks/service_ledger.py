"""A quarter's sums by service, of 50 sites with 10 services in 3 pools. Exit status 1 means that a target was missed.

    python benchmarks/service_ledger.py

The store books one day in hours, and the database copies that day's shares. The figures are in docs/results.md.
"""

import sys
import tempfile
import time
import tracemalloc
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import ledger_data as data
from ledger_data import DAY, FIRST_DAY, SITES

from tidewatt_controller.store import Store, open_database
from tidewatt_controller.store.ledger_schema import daily_shares, step_shares
from tidewatt_models.formats.messages import ServiceUse
from tidewatt_models.ledger.services import ShareSubtotals, service_summary_from, service_summary_of

DAYS, SERVICES, POOLS = 91, 10, 3
QUARTER_SECONDS, EXTRA_MB = 2, 100
HOUR = timedelta(hours=1)


def record(site, time):
    plain = data.record(site, time, clusters=POOLS, minutes=60)
    loads = {"arrived_rps": 70, "served_rps": 70}
    return plain.replace(
        clusters=[one.replace(pool=one.name) for one in plain.clusters],
        services=[ServiceUse(name=f"service-{one}", pool=f"rack-{one % POOLS}", **loads) for one in range(SERVICES)],
        queues=[one.replace(pool="rack-0") for one in plain.queues],
        changes=plain.changes.replace(sent_rps={}),
        imagined=None,
    )


def summed(store, start, end):
    subtotals = ShareSubtotals()
    for part in store.ledger.shares(None, start, end):
        subtotals.add(part)
    return service_summary_from(subtotals)


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def main():
    with tempfile.TemporaryDirectory() as folder:
        engine = open_database(Path(folder) / "db", durable=False)
        with closing(Store(engine)) as store:
            for site in SITES:
                store.save_report(site, data.report(record(site, FIRST_DAY + DAY + hour * HOUR) for hour in range(24)))
            with engine.begin() as connection:
                for day in range(2, DAYS + 2):
                    for table in (step_shares, daily_shares):
                        connection.execute(data.copy(table, FIRST_DAY + day * DAY))
            start = FIRST_DAY + DAY + 12 * HOUR  # so both ends lie within a day
            summary, seconds = timed(lambda: summed(store, start, start + DAYS * DAY))
            _, day_seconds = timed(lambda: service_summary_of(store.ledger.rows()))
            tracemalloc.start()
            summed(store, start, start + DAYS * DAY)
            peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    total_kg = sum(one.operating_kg for one in summary.signals[0].total)
    print(
        f"{total_kg:,.0f} kg of {DAYS * data.OPERATING_KG_A_DAY:,.0f}, in {seconds:.2f} s of CPU and {peak_mb:.1f} MB"
    )
    print(f"Reading the rows would take {DAYS * day_seconds / seconds:,.0f} times as long")
    right = abs(total_kg - DAYS * data.OPERATING_KG_A_DAY) < 1e-3
    return 0 if right and seconds <= QUARTER_SECONDS and peak_mb <= EXTRA_MB else 1


if __name__ == "__main__":
    sys.exit(main())
