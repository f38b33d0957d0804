"""Giving figures and daily sums to the rows that an earlier version booked. The newest come first."""

from collections.abc import Callable

from sqlalchemy import Connection, delete, func, select, update

from tidewatt_controller.store import figures, totals
from tidewatt_controller.store.ledger import STORED_ROWS, row_of
from tidewatt_controller.store.ledger_schema import ledger, step_figures
from tidewatt_controller.store.schema import marks


def advance(connection: Connection, time_is_up: Callable[[], bool]) -> None:
    """Sum old rows until the time is up, and at least one step of all sites."""
    until, changed = connection.scalar(select(marks.c.unsummed_until)), set()
    while until is not None:
        if rows := [row_of(*stored) for stored in connection.execute(STORED_ROWS.where(ledger.c.time == until))]:
            connection.execute(delete(step_figures).filter_by(time=until))  # of steps that came late
            figures.add(connection, rows)
            changed |= {(row.site, row.time) for row in rows}
        until = connection.scalar(select(func.max(ledger.c.time)).where(ledger.c.time < until))
        if time_is_up():
            break
    figures.sum_days(connection, changed)
    connection.execute(update(marks).values(unsummed_until=until))
    if until is None:
        totals.mend(connection)
