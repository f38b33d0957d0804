"""The default database: one file, for one coordinator."""

import itertools
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from sqlalchemy import URL, Connection, Engine, create_engine, event, inspect

from tidewatt_controller.store import schema
from tidewatt_controller.store.database import Database
from tidewatt_controller.store.errors import DamagedError, StoreError
from tidewatt_models.errors import InputError

MAX_WAL_BYTES = 8 * 2**20
MAX_CHECKED_BYTES = 256 * 2**20  # reading years of ledger would delay each start by minutes
_CONTROL = (
    schema.plans,
    schema.reports,
    schema.assignments,
    schema.overrides,
    schema.problems,
    schema.lease,
    schema.marks,
)


class Sqlite(Database):
    shared = False

    def __init__(self, path: Path, timeout_seconds: float = 5.0, *, durable: bool = True) -> None:
        """Without `durable`, writes are quicker but may not survive a power cut."""
        url = URL.create("sqlite", database=str(path))
        engine = create_engine(url, hide_parameters=True, max_overflow=-1, connect_args={"timeout": timeout_seconds})
        super().__init__(engine, str(path))
        self._path = path
        self._seen: os.stat_result | None = None

        @event.listens_for(engine, "do_connect")
        def watch(*_: object) -> None:
            self._watch()  # or SQLite would make a new file

        @event.listens_for(engine, "connect")
        def configure(connection: sqlite3.Connection, _: object) -> None:
            connection.isolation_level = None  # the driver's own BEGIN would leave out reads and schema changes
            connection.text_factory = _as_text
            connection.execute("PRAGMA journal_mode=WAL")
            connection.execute(f"PRAGMA journal_size_limit={MAX_WAL_BYTES}")
            connection.execute(f"PRAGMA synchronous={'FULL' if durable else 'OFF'}")

        @event.listens_for(engine, "begin")
        def begin(connection: Connection) -> None:
            self._watch()
            writing = connection.get_execution_options().get("writing")
            connection.exec_driver_sql("BEGIN IMMEDIATE" if writing else "BEGIN")

    def _error(self, error: BaseException) -> StoreError:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            return self._damaged(str(error))
        hint = "; is its disk full?" if code == sqlite3.SQLITE_IOERR else ""
        return StoreError(f"{self.name}: {error}{hint}")

    def _damaged(self, cause: str) -> DamagedError:
        return DamagedError(f"{self.name}: cannot be opened, and was left as it is: {cause}")

    def _stat(self, suffix: str = "") -> os.stat_result | None:
        try:
            return self._beside(suffix).stat()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise StoreError(f"{self.name}: {error.strerror}") from None

    def _watch(self) -> None:
        """Raise if the file was removed, replaced or cut short. SQLite would go on accepting writes, and lose them."""
        if seen := self._seen:  # read first, since a checkpoint on another thread may grow the file
            now = self._stat()
            if now is None or now.st_ino != seen.st_ino or now.st_size < seen.st_size:
                raise DamagedError(f"{self.name} was removed, replaced or cut short while in use")
            self._seen = now

    @contextmanager
    def alone(self) -> Iterator[Connection]:
        with self.engine.execution_options(writing=True).begin() as connection:
            yield connection

    def snapshot(self) -> Connection:
        return self.engine.connect()

    def now_seconds(self, connection: Connection) -> float:
        return time.time()

    def tend(self) -> None:
        """Truncate a large write-ahead log.

        Overlapping readers keep SQLite from doing so, so wait a moment for them.
        """
        with suppress(sqlite3.Error, StoreError):  # a fault shows at the next write
            self._watch()
            if self._seen and (log := self._stat("-wal")) and log.st_size > MAX_WAL_BYTES:
                with closing(sqlite3.connect(f"{self._path.absolute().as_uri()}?mode=rw", 0.5, uri=True)) as connection:
                    connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def prepare(self, state_dir: Path) -> None:
        self.close()  # cached pages would hide what has happened to the file
        super().prepare(state_dir)
        self._seen = self._stat()

    def is_blank(self) -> bool:
        return self._no_file() or super().is_blank()

    def _no_file(self) -> bool:
        found = self._stat()
        return found is None or found.st_size == 0

    def upgrade(self) -> None:
        found = self._stat()
        self.check(with_ledger=found is None or found.st_size <= MAX_CHECKED_BYTES)
        super().upgrade()

    def check(self, *, with_ledger: bool = True) -> None:
        """Raise DamagedError if a page is damaged. Without `with_ledger`, check only the tables that control needs."""
        if self._no_file() and (log := self._stat("-wal")) and log.st_size:  # opening it would delete the log
            raise self._damaged("only its write-ahead log is left")
        with self.engine.connect() as connection:
            self.revision(connection)
            tables = [table.name for table in _CONTROL if inspect(connection).has_table(table.name)]
            for scope in ["1"] if with_ledger else tables:  # 1 is every table, as far as the first fault
                if (verdict := connection.exec_driver_sql(f"PRAGMA quick_check({scope})").scalar()) != "ok":
                    raise self._damaged(str(verdict).splitlines()[-1])

    def set_aside(self) -> Path:
        """Move the file and its log out of the way, and give the new name."""
        self.close()
        names = (self._beside(f".damaged-{number}") for number in itertools.count(1))
        aside = next(name for name in names if not name.exists() and not Path(f"{name}-wal").exists())
        for suffix in ("-wal", "-shm", ""):
            with suppress(FileNotFoundError):
                self._beside(suffix).rename(f"{aside}{suffix}")
        return aside

    def close(self) -> None:
        super().close()
        self._seen = None

    def _beside(self, suffix: str) -> Path:
        return Path(f"{self._path}{suffix}")


def _as_text(stored: bytes) -> str:
    """Decode a cell. Bytes that are not UTF-8 become invalid JSON, so they spoil their row and not the whole query."""
    return stored.decode(errors="backslashreplace")


def open_database(path: Path, *, durable: bool = True) -> Engine:
    """A file at the newest schema, for a simulation that has it to itself."""
    database = Sqlite(path, durable=durable)
    try:
        database.upgrade()
    except StoreError as error:
        database.close()
        raise InputError(str(error)) from None
    return database.engine
