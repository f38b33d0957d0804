"""Two ways to write a row that may not be there yet. The fence lets one writer in at a time."""

from collections.abc import Mapping
from functools import cache

from sqlalchemy import Connection, Table, Update, bindparam, insert, update


def put(connection: Connection, table: Table, key: Mapping[str, object], **values: object) -> None:
    _write(connection, table, key, values, adding=False)


def add(connection: Connection, table: Table, key: Mapping[str, object], **amounts: float) -> None:
    _write(connection, table, key, amounts, adding=True)


def _write(
    connection: Connection, table: Table, key: Mapping[str, object], values: Mapping[str, object], adding: bool
) -> None:
    row = {**key, **values}
    given = {f"given_{name}": value for name, value in row.items()}
    if not connection.execute(_update(table, tuple(key), tuple(values), adding), given).rowcount:
        connection.execute(insert(table), row)


@cache  # building a statement takes longer than running it
def _update(table: Table, key: tuple[str, ...], names: tuple[str, ...], adding: bool) -> Update:
    given = {name: bindparam(f"given_{name}", type_=table.c[name].type) for name in (*key, *names)}
    values = {name: table.c[name] + given[name] if adding else given[name] for name in names}
    return update(table).filter_by(**{name: given[name] for name in key}).values(values)
