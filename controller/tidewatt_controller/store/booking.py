"""Booking finished steps. A step is booked once, at a cost that does not grow with the rows before it."""

from collections.abc import Iterable
from datetime import datetime
from typing import Self

from pydantic import Field
from sqlalchemy import Connection, insert, select

from tidewatt_controller.store import figures, rows, shares
from tidewatt_controller.store.errors import readable
from tidewatt_controller.store.ledger_schema import daily_use, ledger, totals
from tidewatt_controller.store.savings import OnDamage, book_saving
from tidewatt_models.base import Record
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.timing import stamp
from tidewatt_models.ledger import booking
from tidewatt_models.ledger.possible import if_possible
from tidewatt_models.ledger.rows import LedgerRow
from tidewatt_models.ledger.savings import KINDS


class _Day(Record):
    """A site's booked steps and server-days in one UTC day, which booking its next step needs."""

    steps: dict[int, int] = Field(default_factory=dict)  # their minutes, by the minute of the day when each begins
    server_days: dict[str, float] = Field(default_factory=dict)

    def overlaps(self, record: StepRecord) -> bool:
        start = _minute(record.time)
        return any(other < start + record.step_minutes and start < other + size for other, size in self.steps.items())

    def with_step(self, record: StepRecord) -> Self:
        steps = self.steps | {_minute(record.time): record.step_minutes}
        return self.replace(steps=steps, server_days=booking.server_days(record, self.server_days))


def book(connection: Connection, site: str, records: Iterable[StepRecord], on_damage: OnDamage) -> None:
    """Book a site's steps, skipping any that overlaps a booked one. A damaged row does not stop it."""
    days: dict[datetime, _Day] = {}
    changed: set[tuple[str, datetime]] = set()
    booked = []
    for record in records:
        midnight = figures.midnight(record.time)
        day = days[midnight] = days.get(midnight) or _day(connection, site, midnight)
        if day.overlaps(record):
            continue
        booked.append(_book_row(connection, site, record, day, on_damage))
        days[midnight] = day.with_step(record)
        changed.add((site, midnight))
        for kind in KINDS:
            changed |= {(one.site, midnight) for one in book_saving(connection, site, record, kind, on_damage)}
    for midnight, day in days.items():
        if (site, midnight) in changed:
            rows.put(connection, daily_use, {"time": stamp(midnight), "site": site}, body=day.model_dump_json())
    figures.sum_days(connection, changed)
    if booked:
        shares.add(connection, booked)


def _book_row(connection: Connection, site: str, record: StepRecord, day: _Day, on_damage: OnDamage) -> LedgerRow:
    operating_kg, embodied_kg = booking.operating_kg(record), if_possible(booking.embodied_kg(record, day.server_days))
    if record.clusters and embodied_kg is None:
        on_damage(f"the embodied carbon of its step at {stamp(record.time)} is impossible, and was booked as unknown")
    carbon = {"operating_kg": operating_kg, "embodied_kg": embodied_kg}
    by_pool = booking.pool_embodied_kg(record, day.server_days) if record.services and embodied_kg is not None else None
    row = LedgerRow(**dict(record), site=site, **carbon, pool_embodied_kg=by_pool or {})
    connection.execute(insert(ledger), {"site": site, "time": stamp(record.time), "body": row.stored(), **carbon})
    figures.add(connection, [row])
    rows.add(
        connection,
        totals,
        {"site": site, "carbon_signal": record.carbon_signal},
        steps=1,
        unmeasured_steps=int(operating_kg is None),
        operating_kg=operating_kg or 0.0,
        embodied_kg=embodied_kg or 0.0,
    )
    return row


def _day(connection: Connection, site: str, midnight: datetime) -> _Day:
    """A site's day so far. It is rebuilt from the rows if it is damaged, or if an earlier version booked them."""
    stored = connection.scalar(select(daily_use.c.body).filter_by(time=stamp(midnight), site=site))
    if stored and (known := readable(_Day, stored)):
        return known
    day = _Day()
    query = select(ledger.c.time, ledger.c.body).where(*figures.within(ledger, site, midnight, midnight + figures.DAY))
    for time, body in connection.execute(query.order_by(ledger.c.time)).all():
        if record := readable(StepRecord, body):
            day = day.with_step(record)
        else:
            day = day.replace(steps=day.steps | {_minute(datetime.fromisoformat(time)): 1})
    return day


def _minute(time: datetime) -> int:
    return 60 * time.hour + time.minute
