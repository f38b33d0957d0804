"""Each step's figures as columns, and their sums by day. Both follow from the rows, and change in the same transaction.

A day is summed afresh whenever one of its steps changes, so a wild figure that is corrected leaves no rounding behind.
"""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import ColumnElement, Connection, Select, String, Table, bindparam, delete, func, insert, select, update

from tidewatt_controller.store.ledger_schema import daily_sums, step_figures
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.timing import stamp
from tidewatt_models.ledger.columns import AMOUNTS, GROUP, PEAKS, Columns, columns_of, reading_columns, saving_columns
from tidewatt_models.ledger.rows import DamagedRow, LedgerRow
from tidewatt_models.ledger.savings import Kind, Saving

DAY = timedelta(days=1)

Span = tuple[datetime | None, datetime | None]


def _summed(table: Table, first: str, last: str) -> Select[*tuple[Any, ...]]:
    group = [table.c[name] for name in GROUP]
    span = func.min(table.c[first]).label("first"), func.max(table.c[last]).label("last")
    sums = (func.sum(table.c[name]).label(name) for name in AMOUNTS)
    return select(*group, *span, *sums, *(func.max(table.c[name]).label(name) for name in PEAKS)).group_by(*group)


# Built once, since that takes longer than to run them.
_OF_STEPS, _OF_DAYS = _summed(step_figures, "time", "time"), _summed(daily_sums, "first", "last")
_UPDATE = update(step_figures).filter_by(time=bindparam("at"), site=bindparam("of"))
_DROP_DAY = delete(daily_sums).filter_by(time=bindparam("day"), site=bindparam("of"))
_SUM_DAY = insert(daily_sums).from_select(
    [*_OF_STEPS.selected_columns.keys(), "time"],
    _OF_STEPS.add_columns(bindparam("day", type_=String)).where(
        step_figures.c.site == bindparam("of"),
        step_figures.c.time >= bindparam("day"),
        step_figures.c.time < bindparam("next_day"),
    ),
)


def midnight(time: datetime) -> datetime:
    return time.replace(hour=0, minute=0, second=0, microsecond=0)


def within(table: Table, site: str | None, start: datetime | None, end: datetime | None) -> list[ColumnElement[bool]]:
    return [
        *([table.c.site == site] if site is not None else []),
        *([table.c.time >= stamp(start)] if start else []),
        *([table.c.time < stamp(end)] if end else []),
    ]


def add(connection: Connection, rows: Iterable[LedgerRow | DamagedRow]) -> None:
    connection.execute(insert(step_figures), [columns_of(row) for row in rows])


def set_readings(connection: Connection, rows: Iterable[LedgerRow]) -> None:
    connection.execute(_UPDATE, [{"at": stamp(row.time), "of": row.site} | reading_columns(row) for row in rows])


def set_saving(connection: Connection, site: str, record: StepRecord, kind: Kind, saving: Saving) -> None:
    connection.execute(_UPDATE, {"at": stamp(record.time), "of": site} | saving_columns(record, saving, kind))


def day_keys(steps: Iterable[tuple[str, datetime]]) -> list[dict[str, str]]:
    """The parameters of a statement that is run for each site and day."""
    days = sorted({(site, midnight(time)) for site, time in steps})
    return [{"of": site, "day": stamp(day), "next_day": stamp(day + DAY)} for site, day in days]


def in_days(start: datetime | None, end: datetime | None) -> tuple[list[Span], list[Span]]:
    """The parts of a period that are less than a day, and its whole days."""
    first_day, last_day = start and midnight(start + DAY - timedelta.resolution), end and midnight(end)
    if first_day and last_day and first_day >= last_day:
        return [(start, end)], []
    return [span for span in ((start, first_day), (last_day, end)) if span[0] != span[1]], [(first_day, last_day)]


def sum_days(connection: Connection, changed: Iterable[tuple[str, datetime]]) -> None:
    """Sum again the day of each changed site and time. Call it before the commit whenever figures change."""
    if keys := day_keys(changed):
        connection.execute(_DROP_DAY, keys)
        connection.execute(_SUM_DAY, keys)


def subtotals(connection: Connection, site: str | None, start: datetime | None, end: datetime | None) -> list[Columns]:
    """A period's sums in parts: whole days come from the daily sums, and its two ends from their steps."""
    edges, days = in_days(start, end)
    queries = [_OF_STEPS.where(*within(step_figures, site, *span)) for span in edges]
    queries += [_OF_DAYS.where(*within(daily_sums, site, *span)) for span in days]
    return [dict(row) for query in queries for row in connection.execute(query).mappings()]
