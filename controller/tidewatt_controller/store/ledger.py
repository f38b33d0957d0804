"""Reading the ledger. Rows come in small pages, each from a transaction of its own, so a slow reader holds nothing."""

from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Engine, Row, Select, Table, func, select

from tidewatt_controller.store import figures, scope2, shares, totals
from tidewatt_controller.store.errors import readable
from tidewatt_controller.store.ledger_schema import ledger, savings, step_figures
from tidewatt_controller.store.schema import marks
from tidewatt_controller.store.totals import LedgerTotals
from tidewatt_models.ledger.columns import DAMAGED, Columns, columns_of
from tidewatt_models.ledger.possible import if_possible
from tidewatt_models.ledger.rows import DamagedRow, LedgerRow
from tidewatt_models.ledger.savings import KINDS, Figures, Saving
from tidewatt_models.ledger.scope2 import Scope2Report
from tidewatt_models.ledger.services import ServiceSummary, service_summary_from, share_columns
from tidewatt_models.ledger.summary import LedgerSummary, summary_from

PAGE_ROWS = 500
PAGE_BYTES = 2**19
_FETCHED_ROWS = 25
_SECOND = timedelta(seconds=1)

_OF_ROW = select(savings.c.body).where(savings.c.site == ledger.c.site, savings.c.time == ledger.c.time)
STORED_ROWS = select(
    ledger.c.time,
    ledger.c.site,
    ledger.c.body,
    *(_OF_ROW.where(savings.c.kind == kind).scalar_subquery() for kind in KINDS),
)


class Window(NamedTuple):
    """A selection of rows that are yet to be read."""

    conditions: list[ColumnElement[bool]]
    truncated: bool  # older rows lie outside it


class Ledger:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def rows(
        self,
        site: str | None = None,
        start: datetime | None = None,
        end: datetime | None = None,
        limit: int | None = None,
    ) -> list[LedgerRow]:
        """A period's readable rows, oldest first. With a `limit`, only the newest that many are read."""
        pages = self.pages(self.window(site, start, end, limit))
        return [row for page in pages for row in page if isinstance(row, LedgerRow)]

    def window(self, site: str | None, start: datetime | None, end: datetime | None, limit: int | None) -> Window:
        """The newest `limit` rows of a period."""
        conditions = figures.within(ledger, site, start, end)
        if limit is None:
            return Window(conditions, truncated=False)
        with self._engine.connect() as connection:
            if newest := connection.scalar(select(func.max(ledger.c.time)).where(*conditions)):
                conditions.append(ledger.c.time <= newest)  # or steps that come meanwhile would pass the limit
            left_out = _newest_past(connection, conditions, limit)
        return Window([*conditions, *_after(ledger, left_out)], truncated=left_out is not None)

    def pages(self, window: Window) -> Iterator[list[LedgerRow | DamagedRow]]:
        """The window's rows in pages, oldest first."""
        for page in self._pages(ledger, STORED_ROWS, window.conditions):
            yield [row_of(*stored) for stored in page]

    def columns(self, site: str | None, start: datetime | None, end: datetime | None) -> Iterator[list[Columns]]:
        """A period's figures in pages. This is several times quicker than `pages`, since no row is parsed."""
        with self._engine.connect() as connection:
            until = unsummed_until(connection)
        if until:
            for page in self.pages(self.window(site, start, min(end or until + _SECOND, until + _SECOND), None)):
                yield [columns_of(row) for row in page]
            start = max(start or until, until + _SECOND)
        names = step_figures.c.keys()
        for rows in self._pages(step_figures, select(step_figures), figures.within(step_figures, site, start, end)):
            yield [dict(zip(names, row, strict=True)) for row in rows]

    def summary(self, site: str | None, start: datetime | None, end: datetime | None) -> LedgerSummary | None:
        """A period's sums, or None while rows in it from an earlier version are yet to be summed."""
        with self._engine.connect() as connection:
            if _still_summing(connection, start):
                return None
            subtotals = figures.subtotals(connection, site, start, end)
        return summary_from(subtotals)

    def scope2(
        self, site: str | None, period: figures.Span, configured: Collection[str], now: datetime
    ) -> Scope2Report | None:
        """The Scope 2 report, or None while rows in the period are yet to be summed."""
        with self._engine.connect() as connection:
            if _still_summing(connection, period[0]):
                return None
            return scope2.report(connection, site, period, configured, now)

    def totals(self) -> list[LedgerTotals]:
        with self._engine.connect() as connection:
            return totals.read(connection)

    def shares(self, site: str | None, start: datetime | None, end: datetime | None) -> Iterator[list[Columns]]:
        """Parts that add up to each service's sums. Rows whose shares are not stored are read, a page for each part."""
        with self._engine.connect() as connection:
            kept_from = shares.kept_from(connection)
            stored = shares.subtotals(connection, site, max(start or kept_from, kept_from), end) if kept_from else []
        yield stored
        before = min(filter(None, (end, kept_from)), default=None)
        for page in self.pages(self.window(site, start, before, None)):
            yield [share for row in page for share in share_columns(row)]

    def service_totals(self) -> ServiceSummary:
        """Each service's running totals. They are empty until a row has had services."""
        with self._engine.connect() as connection:
            return service_summary_from(shares.totals(connection))

    def _pages(
        self, table: Table, query: Select[*tuple[Any, ...]], conditions: list[ColumnElement[bool]]
    ) -> Iterator[Sequence[Row[*tuple[Any, ...]]]]:
        query, last = query.order_by(table.c.time, table.c.site).limit(PAGE_ROWS), None
        while True:
            # Of two lower bounds on the time, SQLite seeks to the first.
            rest = query.where(*_after(table, last), *conditions)
            with self._engine.connect() as connection:
                page = _bounded(connection, rest) if table is ledger else connection.execute(rest).all()
            if not page:
                return
            yield page
            last = page[-1]


def unsummed_until(connection: Connection) -> datetime | None:
    """The newest step that may lack its figures."""
    until = connection.scalar(select(marks.c.unsummed_until))
    return None if until is None else datetime.fromisoformat(until)


def _still_summing(connection: Connection, start: datetime | None) -> bool:
    until = unsummed_until(connection)
    return until is not None and (start is None or start < until + _SECOND)


def row_of(time: str, site: str, body: str, real: str | None, estimate: str | None) -> LedgerRow | DamagedRow:
    """Parse a result of `STORED_ROWS`. An impossible figure or a damaged saving becomes unknown."""
    if (row := readable(LedgerRow, body)) is None:
        return DamagedRow(site=site, time=datetime.fromisoformat(time))
    return row.replace(embodied_kg=if_possible(row.embodied_kg), saving=_saving(real), estimate=_saving(estimate))


def _saving(body: str | None) -> Saving | None:
    if body is None:
        return None
    saving = readable(Saving, body) or Saving(unknown=DAMAGED)
    return saving.replace(**{name: if_possible(getattr(saving, name)) for name in Figures.model_fields})


def _newest_past(
    connection: Connection, conditions: list[ColumnElement[bool]], limit: int
) -> Row[*tuple[Any, ...]] | None:
    """The key of the newest row that a `limit` leaves out. Rows are counted by time alone, which an index holds."""
    times = select(ledger.c.time).where(*conditions).order_by(ledger.c.time.desc())
    if (time := connection.scalar(times.offset(limit).limit(1))) is None:
        return None
    newer = connection.execute(select(func.count()).where(ledger.c.time > time, *conditions)).scalar_one()
    of_step = select(ledger.c.time, ledger.c.site).where(ledger.c.time == time, *conditions)
    return connection.execute(of_step.order_by(ledger.c.site.desc()).offset(max(0, limit - newer)).limit(1)).first()


def _after(table: Table, row: Row[*tuple[Any, ...]] | None) -> list[ColumnElement[bool]]:
    return [] if row is None else [table.c.time >= row.time, (table.c.time > row.time) | (table.c.site > row.site)]


def _bounded(connection: Connection, query: Select[*tuple[Any, ...]]) -> list[Row[*tuple[Any, ...]]]:
    """The query's first rows, up to about PAGE_BYTES. One row may be a thousand times the size of another."""
    page: list[Row[*tuple[Any, ...]]] = []
    size = 0
    with connection.execute(query.execution_options(yield_per=_FETCHED_ROWS)) as found:
        for rows in found.partitions():
            page += rows
            size += sum(len(cell or "") for row in rows for cell in row)
            if size >= PAGE_BYTES:
                break
    return page
