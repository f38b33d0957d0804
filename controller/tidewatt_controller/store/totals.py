"""The ledger's running sums since its first row."""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import Connection, Table, func, select, update

from tidewatt_controller.store.ledger_schema import daily_sums, saving_totals, totals
from tidewatt_models.base import Record
from tidewatt_models.ledger.possible import is_possible
from tidewatt_models.ledger.savings import KINDS, PREFIXES

_BOUNDED = {totals: ("embodied_kg",), saving_totals: ("saved_kg", "saved_embodied_kg")}


class SavingTotal(Record):
    """A site's savings so far. The sums are None until a step's saving is known."""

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


def read(connection: Connection) -> list[LedgerTotals]:
    # Savings first, so that a step booked in between cannot make more savings known than there are steps.
    saved = {
        (row["site"], row["carbon_signal"], row["kind"]): row | recounted
        for row, recounted in _checked(connection, saving_totals)
    }
    return [
        LedgerTotals(
            **row | recounted, **{kind: _total(saved.get((row["site"], row["carbon_signal"], kind))) for kind in KINDS}
        )
        for row, recounted in _checked(connection, totals)
    ]


def mend(connection: Connection) -> None:
    """Store what `read` gives in place of impossible totals. Every row must have been summed."""
    for table in _BOUNDED:
        for row, recounted in _checked(connection, table):
            if recounted:
                key = {column.name: row[column.name] for column in table.primary_key}
                connection.execute(update(table).filter_by(**key).values(recounted))


def _checked(connection: Connection, table: Table) -> Iterator[tuple[dict[str, Any], dict[str, float]]]:
    """Each row of a table of totals, with a recount of any total that an impossible step of version 0.1 has spoiled."""
    for row in connection.execute(select(table)).mappings().all():
        prefix, key = PREFIXES[row.get("kind", "real")], {name: row[name] for name in ("site", "carbon_signal")}
        recounted = {
            name: connection.scalar(select(func.sum(daily_sums.c[prefix + name])).filter_by(**key)) or 0.0
            for name in _BOUNDED[table]
            if not is_possible(row[name])
        }
        yield dict(row), recounted


def _total(row: dict[str, Any] | None) -> SavingTotal:
    if row is None or not row["known_steps"]:
        return SavingTotal(steps=row["steps"] if row else 0)
    return SavingTotal(**{name: row[name] for name in SavingTotal.model_fields})
