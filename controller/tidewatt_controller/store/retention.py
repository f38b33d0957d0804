"""Removing old rows. The ledger's totals still count them, so the record of corrections stays too."""

from datetime import datetime, timedelta

from sqlalchemy import Connection, delete, func, select, update

from tidewatt_controller.store.ledger_schema import (
    daily_shares,
    daily_sums,
    daily_use,
    first_rows,
    ledger,
    replays,
    savings,
    step_figures,
    step_shares,
)
from tidewatt_controller.store.schema import marks
from tidewatt_models.formats.timing import stamp


def trusted_now(connection: Connection, now: datetime) -> datetime | None:
    """`now`, but no later than the newest ledger row, so that a clock which jumps ahead deletes nothing."""
    newest = connection.scalar(select(func.max(ledger.c.time)))
    return None if newest is None else min(now, datetime.fromisoformat(newest))


def drop_oldest_day(connection: Connection, before: datetime) -> bool:
    """Remove the oldest UTC day if it ended by `before`, and return whether it did.

    Days go whole, because embodied carbon is booked by day.
    """
    oldest = connection.scalar(select(func.min(ledger.c.time)))
    if oldest is None or connection.scalar(select(replays.c.site).limit(1)):  # a correction still needs its rows
        return False
    end = datetime.fromisoformat(oldest).replace(hour=0, minute=0) + timedelta(days=1)
    if end > before:
        return False
    for table in (ledger, savings, first_rows, step_figures, daily_sums, daily_use, step_shares, daily_shares):
        connection.execute(delete(table).where(table.c.time < stamp(end)))
    connection.execute(update(marks).values(ledger_from=stamp(end)))
    return True


def ledger_from(connection: Connection) -> datetime | None:
    """The time before which rows were removed, if any. An older step may be in the totals, so it cannot be booked."""
    start = connection.scalar(select(marks.c.ledger_from))
    return None if start is None else datetime.fromisoformat(start)
