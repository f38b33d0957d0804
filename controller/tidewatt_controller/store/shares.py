"""Each service's share of each step, with its daily sums and running totals. All follow from the rows.

A ledger keeps none until its first row with services. Earlier rows then get theirs in the background, newest first.
"""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from math import inf
from typing import Any

from sqlalchemy import Connection, Select, String, Table, bindparam, delete, func, insert, select, update

from tidewatt_controller.store import figures, rows
from tidewatt_controller.store.errors import readable
from tidewatt_controller.store.ledger_schema import daily_shares, ledger, share_totals, step_shares
from tidewatt_controller.store.schema import marks
from tidewatt_models.formats.timing import stamp
from tidewatt_models.ledger.columns import Columns
from tidewatt_models.ledger.rows import LedgerRow
from tidewatt_models.ledger.services import SHARE_AMOUNTS, SHARE_GROUP, ShareSubtotals, share_columns

ALWAYS = datetime(1970, 1, 1, tzinfo=UTC)  # no step is older
_AT_ONCE_ROWS = 100  # that are shared out with the first row that has services, so that a short ledger is whole


def _summed(table: Table) -> Select[*tuple[Any, ...]]:
    group = [table.c[name] for name in SHARE_GROUP]
    return select(*group, *(func.sum(table.c[name]).label(name) for name in SHARE_AMOUNTS)).group_by(*group)


_OF_STEPS, _OF_DAYS = _summed(step_shares), _summed(daily_shares)
_KEPT_FROM = select(marks.c.shares_from)
_DROP_DAY = delete(daily_shares).filter_by(time=bindparam("day"), site=bindparam("of"))
_SUM_DAY = insert(daily_shares).from_select(
    [*SHARE_GROUP, *SHARE_AMOUNTS, "time"],
    _OF_STEPS.add_columns(bindparam("day", type_=String)).where(
        step_shares.c.site == bindparam("of"),
        step_shares.c.time >= bindparam("day"),
        step_shares.c.time < bindparam("next_day"),
    ),
)


def kept_from(connection: Connection) -> datetime | None:
    """The time from which rows have their shares stored, or None if no row has had services."""
    start = connection.scalar(_KEPT_FROM)
    return None if start is None else datetime.fromisoformat(start)


def add(connection: Connection, booked: Sequence[LedgerRow]) -> None:
    """Store the shares of rows that have just been booked."""
    if (start := kept_from(connection)) is not None:
        _store(connection, [row for row in booked if row.time >= start], ShareSubtotals())
    elif any(row.services for row in booked):
        newest = datetime.fromisoformat(connection.execute(select(func.max(ledger.c.time))).scalar_one())
        connection.execute(update(marks).values(shares_from=stamp(newest + timedelta(seconds=1))))
        advance(connection, lambda: False, _AT_ONCE_ROWS)


def rewrite(connection: Connection, corrected: Sequence[LedgerRow]) -> None:
    """Store again the shares of one site's rows, whose readings have changed."""
    start = kept_from(connection)
    if not (kept := [row for row in corrected if start and row.time >= start]):
        return
    where = step_shares.c.site == kept[0].site, step_shares.c.time.in_([stamp(row.time) for row in kept])
    change = ShareSubtotals()
    change.add(map(dict, connection.execute(_OF_STEPS.where(*where)).mappings()), -1)
    connection.execute(delete(step_shares).where(*where))
    _store(connection, kept, change)


def advance(connection: Connection, time_is_up: Callable[[], bool], most_rows: float = inf) -> None:
    """Share out older rows, and at least one step of all sites. A damaged row has no shares."""
    start = connection.execute(_KEPT_FROM).scalar_one()
    while (time := _step_before(connection, start)) is not None:
        bodies = connection.scalars(select(ledger.c.body).where(ledger.c.time == (start := time)))
        booked = [row for body in bodies.all() if (row := readable(LedgerRow, body))]
        _store(connection, booked, ShareSubtotals())
        most_rows -= len(booked)
        if most_rows <= 0 or time_is_up():
            break
    connection.execute(update(marks).values(shares_from=start if _step_before(connection, start) else stamp(ALWAYS)))


def subtotals(connection: Connection, site: str | None, start: datetime | None, end: datetime | None) -> list[Columns]:
    """A period's stored shares, in parts. One service may appear in several."""
    edges, days = figures.in_days(start, end)
    queries = [_OF_STEPS.where(*figures.within(step_shares, site, *span)) for span in edges]
    queries += [_OF_DAYS.where(*figures.within(daily_shares, site, *span)) for span in days]
    return [dict(row) for query in queries for row in connection.execute(query).mappings()]


def totals(connection: Connection) -> list[Columns]:
    return [dict(row) for row in connection.execute(select(share_totals)).mappings()]


def _step_before(connection: Connection, time: str) -> str | None:
    before: str | None = connection.scalar(select(func.max(ledger.c.time)).where(ledger.c.time < time))
    return before


def _store(connection: Connection, booked: Sequence[LedgerRow], change: ShareSubtotals) -> None:
    """Store the rows' shares and update the sums. `change` holds what must first come off the running totals."""
    if not (shares := [share for row in booked for share in share_columns(row)]):
        return
    connection.execute(insert(step_shares), shares)
    days = figures.day_keys((row.site, row.time) for row in booked)
    connection.execute(_DROP_DAY, days)
    connection.execute(_SUM_DAY, days)
    change.add(shares)
    for group in change:
        key = {name: group[name] for name in SHARE_GROUP}
        rows.add(connection, share_totals, key, **{name: group[name] for name in SHARE_AMOUNTS})
