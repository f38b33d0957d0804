"""Years of ledger for benchmarks/ledger.py. The store books two days, and the database copies the second."""

from datetime import UTC, datetime, timedelta

from sqlalchemy import func, insert, literal, select

from tidewatt_controller.store import Store
from tidewatt_controller.store.ledger_schema import daily_sums, daily_use, ledger, savings, step_figures
from tidewatt_models.formats.messages import Changes, ClusterUse, PowerModel, QueueUse, Report, ShadowStep, StepRecord

FIRST_DAY = datetime(2016, 1, 1, tzinfo=UTC)
DAY = timedelta(days=1)
SITES = [f"site-{number:02}" for number in range(50)]
WAITING_SITE = SITES[0]  # in 15-minute steps, with three queues whose work all waits until 22:00
ROWS_A_DAY = 96 + 24 * (len(SITES) - 1)
OPERATING_KG_A_DAY = 24 * len(SITES) * 20 * 0.4  # each site draws 20 kW at 400 g/kWh
_HARDWARE = {"servers": 200, "embodied_kg": 400, "calendar_age_days": 1000, "remaining_life_days": 500}
_HARDWARE |= {"idle_kw": 0.1, "peak_kw": 0.3, "rate_rps": 20, "utilization": 0.8}


def step_minutes(site):
    return 15 if site == WAITING_SITE else 60


def record(site, time, clusters=2, minutes=None):
    """Every second site sends traffic to the one before it, and every fifth has a lever in shadow."""
    number, served_rps = SITES.index(site), 30.0 * 24 * (time.hour == 22)
    names = ["a", "b", "c"] if site == WAITING_SITE else []
    sent_rps = {SITES[number - 1]: 40.0} if number % 2 and number > 1 else {}
    changes = Changes(off={"rack-0": 37.5}, sent_rps=sent_rps, queues=names)
    shadow = ShadowStep(changes=changes, interactive_served_rps=700, charge_kw=0, discharge_kw=0)
    return StepRecord(
        time=time,
        step_minutes=minutes or step_minutes(site),
        carbon_g_per_kwh=400,
        interactive_served_rps=700 + 100 / (1 + time.hour),
        batch_served_rps=served_rps * len(names),
        **dict.fromkeys(("power_kw", "grid_kw"), 20),
        **dict.fromkeys(("pv_kw", "pv_used_kw", "charge_kw", "discharge_kw"), 0),
        metered=True,
        clusters=[ClusterUse(name=f"rack-{one}", active=60 + time.hour / 7, **_HARDWARE) for one in range(clusters)],
        queues=[QueueUse(name=name, deadline_hours=24, arrived_rps=30, served_rps=served_rps) for name in names],
        power_model=PowerModel(pue=1.2, overhead="it"),
        changes=changes,
        imagined=shadow if number % 5 == 4 else None,
    )


def report(steps=()):
    now = datetime.now(UTC)
    return Report(sent_at=now, start=now.replace(minute=0, second=0, microsecond=0), step_minutes=60, steps=list(steps))


def newest(engine, site):
    with engine.connect() as connection:
        time = connection.scalar(select(func.max(ledger.c.time)).filter_by(site=site))
    return time and datetime.fromisoformat(time)


def fill(database, days):
    """It goes on from where an earlier run stopped. The running totals, which no part of it reads, are not copied."""
    database.upgrade()
    if newest(database.engine, SITES[-1]) is None:
        for site in SITES:
            step = timedelta(minutes=step_minutes(site))
            steps = [record(site, FIRST_DAY + number * step) for number in range(2 * DAY // step)]
            Store(database.engine).save_report(site, report(steps))
    for number in range((newest(database.engine, SITES[-1]) - FIRST_DAY).days + 1, days):
        with database.engine.begin() as connection:
            for table in (ledger, savings, step_figures, daily_sums, daily_use):
                connection.execute(copy(table, FIRST_DAY + number * DAY))
        if number % 100 == 0:
            print(f"  filled {number} of {days} days", flush=True)


def copy(table, day):
    model, dated = FIRST_DAY + DAY, ("time", "first", "last", "body")

    def moved(column):
        for old, new in ((model, day), (FIRST_DAY, day - DAY)):  # the day before is in the times of waiting work
            column = func.replace(column, literal(f"{old:%Y-%m-%d}T"), literal(f"{new:%Y-%m-%d}T"))
        return column

    cells = {column.name: moved(column) if column.name in dated else column for column in table.c}
    rows = select(*(literal(f"{day:%Y-%m}") if name == "month" else cell for name, cell in cells.items()))
    of_the_day = table.c.time.between(f"{model:%Y-%m-%d}T00:00:00Z", f"{model:%Y-%m-%d}T23:59:59Z")
    return insert(table).from_select(table.c.keys(), rows.where(of_the_day))
