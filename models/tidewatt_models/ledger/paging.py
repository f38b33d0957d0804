"""Reading a period of the ledger through `/v1/ledger`, which every version has, in pages of a bounded size."""

from collections.abc import Callable, Iterator
from datetime import datetime, timedelta

from tidewatt_models.formats.timing import stamp
from tidewatt_models.ledger.rows import DamagedRow, LedgerPage, LedgerRow

FIRST_PAGE_ROWS = 50
PAGE_ROWS = 500  # unless one step has more
PAGE_BYTES = 4 * 2**20


def period_query(site: str | None, start: datetime | None, end: datetime | None) -> dict[str, str | int]:
    query: dict[str, str | int] = {name: stamp(time) for name, time in (("start", start), ("end", end)) if time}
    return query if site is None else query | {"site": site}


def pages(
    get: Callable[[dict[str, str | int]], object], site: str | None, start: datetime | None, end: datetime | None
) -> Iterator[list[LedgerRow | DamagedRow]]:
    """The period's rows in pages, with the newest page first and the oldest row first within each.

    `get` takes a query, and returns the reply's JSON.
    """
    limit = FIRST_PAGE_ROWS
    while True:
        reply = get(period_query(site, start, end) | {"opening": "false", "limit": limit})
        page = LedgerPage.parse(reply, "the coordinator's ledger", tolerant=True)
        found: list[LedgerRow | DamagedRow] = [*page.steps, *page.damaged]
        rows = sorted(found, key=lambda row: row.time)
        if not page.truncated:
            yield rows
            return
        oldest = rows[0].time  # the page may begin within this step, which the next one then gives whole
        if whole := [row for row in rows if row.time > oldest]:
            yield whole
            end = oldest + timedelta(minutes=1)
            limit = max(2, min(PAGE_ROWS, len(rows) * PAGE_BYTES // len(repr(reply))))
        else:
            limit *= 2
