"""Copying the whole store to a file, and back into either kind of database."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from sqlalchemy import Column, Connection, MetaData, Table, delete, func, insert, select, text

from tidewatt_controller.store import schema
from tidewatt_controller.store.backup_file import Cells, Header, Heading, read_entries, read_header, write_backup
from tidewatt_controller.store.database import Database, revisions
from tidewatt_controller.store.errors import DamagedError, StoreError
from tidewatt_controller.store.lease import seconds_left
from tidewatt_controller.store.sqlite import Sqlite
from tidewatt_controller.store.store import raise_epoch
from tidewatt_models.errors import InputError

_BATCH_ROWS = 50


@dataclass(frozen=True)
class Restored:
    made_at: datetime
    rows: int
    epoch: int
    kept: Path | None  # what was there before


def back_up(database: Database, path: Path, now: datetime) -> int:
    """Write a backup, and return its number of rows. It migrates nothing, so it is safe beside an older coordinator."""
    if not _may_replace(path):
        raise InputError(f"{path}: exists and is not a backup, so it was left as it is")
    if database.is_blank():
        raise InputError(f"{database.name} holds no store, so there is nothing to back up")
    with database.snapshot() as connection:
        return _dump(database, connection, path, now)


def restore(database: Database, path: Path, state_dir: Path, now: datetime, *, replace: bool = False) -> Restored:
    """Replace the store by a backup, completely or not at all. On SQLite the caller must have `state_dir` to itself."""
    header = read_header(path)
    if header.revision not in revisions():
        raise InputError(f"{path}: was made by a newer tidewatt")
    rows = sum(not isinstance(entry, Heading) for entry in read_entries(path))  # before anything is touched
    kept = _clear_damaged_file(database, replace) if isinstance(database, Sqlite) else None
    # Agents may hold plans made after the backup. Epochs rise by ones, so the time in seconds is past them all.
    epoch = int(now.timestamp())
    with database.alone() as connection:
        if database.revision(connection):
            tables = _tables(connection)
            _refuse_a_leader(database, connection, tables)
            if any(_has_rows(connection, table) for name, table in tables.items() if name not in ("lease", "marks")):
                kept = _keep(database, connection, state_dir, now, replace)
            known = [table.c.epoch for table in tables.values() if "epoch" in table.c]
            epoch = max([epoch, *((connection.scalar(select(func.max(column))) or 0) + 1 for column in known)])
            for table in reversed(tables.values()):
                table.drop(connection)
            connection.execute(text("DROP TABLE alembic_version"))
        database.migrate(connection, header.revision)
        _load(connection, path)
        database.migrate(connection)
        return Restored(header.made_at, rows, raise_epoch(connection, at_least=epoch), kept)


def _may_replace(path: Path) -> bool:
    """Whether `path` is free, empty or a backup. A mistyped path must not overwrite the database."""
    try:
        return not path.exists() or (path.is_file() and bool(path.stat().st_size == 0 or read_header(path)))
    except InputError:
        return False
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _tables(connection: Connection) -> dict[str, Table]:
    """tidewatt's tables, with the columns that they have at the database's own revision."""
    found = MetaData()
    found.reflect(connection, only=lambda name, _: name in schema.metadata.tables)
    return {table.name: table for table in found.sorted_tables}


def _has_rows(connection: Connection, table: Table) -> bool:
    return connection.execute(select(table).limit(1)).first() is not None


def _dump(database: Database, connection: Connection, path: Path, now: datetime) -> int:
    def entries() -> Iterator[Heading | Cells]:
        for table in _tables(connection).values():
            if table.name != schema.lease.name:
                yield Heading(table=table.name, columns=table.c.keys())
                query = select(table).order_by(*table.primary_key).execution_options(yield_per=_BATCH_ROWS)
                yield from map(list, connection.execute(query))

    header = Header(revision=database.revision(connection) or "", made_at=now)
    try:
        return write_backup(path, header, entries())
    except OSError as error:
        raise StoreError(f"{path}: cannot be written: {error.strerror}") from None


def _clear_damaged_file(database: Sqlite, replace: bool) -> Path | None:
    try:
        database.check()
    except DamagedError as error:
        if not replace:
            raise InputError(f"{error}; with --replace it is set aside") from None
        return database.set_aside()
    return None


def _refuse_a_leader(database: Database, connection: Connection, tables: dict[str, Table]) -> None:
    with suppress(DamagedError):  # without the lease's row nobody can lead
        if schema.lease.name in tables and (seconds := seconds_left(database, connection, lock=True)):
            raise InputError(
                f"a coordinator leads on {database.name}; stop them all, or wait {math.ceil(seconds)} s if it has died"
            )


def _keep(database: Database, connection: Connection, state_dir: Path, now: datetime, replace: bool) -> Path:
    if not replace:
        raise InputError(f"{database.name} is not empty; with --replace it is first backed up to {state_dir}")
    names = (state_dir / f"before-restore-{number}.backup" for number in itertools.count(1))
    path = next(name for name in names if not name.exists())
    _dump(database, connection, path, now)
    return path


def _load(connection: Connection, path: Path) -> None:
    waiting = {name: table for name, table in _tables(connection).items() if name != schema.lease.name}
    columns: list[Column[object]] = []
    batch: list[dict[str, object]] = []

    def flush() -> None:
        if batch:
            connection.execute(insert(columns[0].table), batch)
            batch.clear()

    for number, entry in enumerate(read_entries(path), start=2):
        if isinstance(entry, Heading):
            flush()
            table = waiting.pop(entry.table, None)
            if table is None or sorted(entry.columns) != sorted(table.c.keys()):
                raise InputError(f"{path}: line {number}: the table {entry.table!r} does not fit the backup's revision")
            columns = [table.c[name] for name in entry.columns]
            connection.execute(delete(table))  # a migration may have put a first row in
        elif all(map(_fits, entry, columns)):
            batch.append({column.name: _storable(cell) for column, cell in zip(columns, entry, strict=True)})
            if len(batch) == _BATCH_ROWS:
                flush()
        else:
            raise InputError(f"{path}: is damaged at line {number}")
    flush()
    if waiting:
        raise InputError(f"{path}: lacks the table {next(iter(waiting))!r}")


def _storable(cell: object) -> object:
    """The cell with NaN as infinity. Version 0.1 could leave NaN in PostgreSQL's totals, and SQLite cannot hold it.

    `totals.mend` later recounts either.
    """
    return math.inf if isinstance(cell, float) and math.isnan(cell) else cell


def _fits(cell: object, column: Column[object]) -> bool:
    """Whether a cell has its column's type. SQLite itself would take anything."""
    if cell is None:
        return bool(column.nullable)
    return type(cell) is column.type.python_type and not (isinstance(cell, int) and abs(cell) >= 2**63)
