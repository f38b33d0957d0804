"""Realised carbon for each site and step. A step is booked once, and only an operator can correct it."""

from collections.abc import Iterable
from datetime import datetime, timedelta

from sqlalchemy import Connection, Engine, Row, bindparam, insert, select

from tidewatt_controller.store import rows
from tidewatt_controller.store.errors import parsed
from tidewatt_controller.store.ledger_schema import ledger, saving_totals, savings, totals
from tidewatt_controller.store.savings import book_saving
from tidewatt_models.base import Record
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.timing import stamp
from tidewatt_models.ledger import booking
from tidewatt_models.ledger.rows import LedgerRow
from tidewatt_models.ledger.savings import KINDS, Saving

_ROWS_OF_A_DAY = select(ledger.c.time, ledger.c.body).where(
    ledger.c.site == bindparam("site"), ledger.c.time >= bindparam("start"), ledger.c.time < bindparam("end")
)


class SavingTotal(Record):
    """The sums are None until a step's saving is known."""

    steps: int = 0
    known_steps: int = 0
    saved_kg: float | None = None
    saved_embodied_kg: float | None = None


class LedgerTotals(Record):
    """One site's sums on one signal, since average and marginal carbon do not add."""

    site: str
    carbon_signal: str
    steps: int
    unmeasured_steps: int
    operating_kg: float
    embodied_kg: float
    real: SavingTotal = SavingTotal()
    estimate: SavingTotal = SavingTotal()


def book(connection: Connection, site: str, records: Iterable[StepRecord]) -> None:
    for record in records:
        midnight = record.time.replace(hour=0, minute=0)
        day = {"site": site, "start": stamp(midnight), "end": stamp(midnight + timedelta(days=1))}
        others = [_booked(site, *row) for row in connection.execute(_ROWS_OF_A_DAY, day)]
        if any(other.time < record.end and record.time < other.end for other in others):
            continue
        server_days: dict[str, float] = {}
        for other in others:
            server_days = booking.server_days(other, server_days)
        operating_kg, embodied_kg = booking.operating_kg(record), booking.embodied_kg(record, server_days)
        carbon = {"operating_kg": operating_kg, "embodied_kg": embodied_kg}
        body = LedgerRow(**dict(record), site=site, **carbon).stored()
        connection.execute(insert(ledger), {"site": site, "time": stamp(record.time), "body": body, **carbon})
        rows.add(
            connection,
            totals,
            {"site": site, "carbon_signal": record.carbon_signal},
            steps=1,
            unmeasured_steps=int(operating_kg is None),
            operating_kg=operating_kg or 0.0,
            embodied_kg=embodied_kg or 0.0,
        )
        for kind in KINDS:
            book_saving(connection, site, record, kind)


def _booked(site: str, time: str, body: str, real: str | None = None, estimate: str | None = None) -> LedgerRow:
    place = f"the ledger's row of site {site!r} at {time}"
    bodies = {"saving": real, "estimate": estimate}
    saved = {name: parsed(Saving, text, place) for name, text in bodies.items() if text}
    row = parsed(LedgerRow, body, place)
    return row.replace(**saved) if saved else row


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
        """Oldest first. With a `limit`, the newest that many."""
        of_row = select(savings.c.body).where(savings.c.site == ledger.c.site, savings.c.time == ledger.c.time)
        saved = (of_row.where(savings.c.kind == kind).scalar_subquery() for kind in KINDS)
        query = select(ledger.c.site, ledger.c.time, ledger.c.body, *saved)
        if site is not None:
            query = query.where(ledger.c.site == site)
        if start is not None:
            query = query.where(ledger.c.time >= stamp(start))
        if end is not None:
            query = query.where(ledger.c.time < stamp(end))
        with self._engine.connect() as connection:
            found = connection.execute(query.order_by(ledger.c.time.desc(), ledger.c.site.desc()).limit(limit)).all()
        return [_booked(*row) for row in reversed(found)]

    def totals(self) -> list[LedgerTotals]:
        with self._engine.connect() as connection:
            # Savings first, so that a step booked in between cannot make more savings known than there are steps.
            saved = {(row.site, row.carbon_signal, row.kind): row for row in connection.execute(select(saving_totals))}
            booked = connection.execute(select(totals)).mappings().all()
        return [
            LedgerTotals(
                **row, **{kind: _total(saved.get((row["site"], row["carbon_signal"], kind))) for kind in KINDS}
            )
            for row in booked
        ]


def _total(row: Row[*tuple[object, ...]] | None) -> SavingTotal:
    if row is None or not row.known_steps:
        return SavingTotal(steps=row.steps if row else 0)
    return SavingTotal(**{name: getattr(row, name) for name in SavingTotal.model_fields})
