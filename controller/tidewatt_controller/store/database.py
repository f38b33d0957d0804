"""What SQLite and PostgreSQL have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, Engine, event
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.exc import DBAPIError

from tidewatt_controller.store.errors import DamagedError, StoreError
from tidewatt_models.errors import InputError
from tidewatt_runtime.files.text import write_text

_MARKER = "database.seen"


class NewerSchemaError(DamagedError, InputError):
    """The database was written by a newer tidewatt, so only an upgrade helps."""


class Database(ABC):
    """A database whose engine raises every failure as a StoreError."""

    shared: bool  # whether other coordinators can use it at the same time

    def __init__(self, engine: Engine, name: str) -> None:
        self.engine = engine
        self.name = name  # for messages

        @event.listens_for(engine, "handle_error", retval=True)
        def translate(context: ExceptionContext) -> StoreError | None:
            failed = isinstance(context.sqlalchemy_exception, DBAPIError)
            return self._error(context.original_exception) if failed else None

    @abstractmethod
    def _error(self, error: BaseException) -> StoreError: ...

    @abstractmethod
    @contextmanager
    def alone(self) -> Iterator[Connection]:
        """A transaction that excludes all others from this method, even on a database without tables."""

    @abstractmethod
    def snapshot(self) -> Connection:
        """A connection whose reads all see one instant."""

    @abstractmethod
    def now_seconds(self, connection: Connection) -> float:
        """The database's own clock."""

    @abstractmethod
    def tend(self) -> None:
        """Routine upkeep, which both a leader and a standby do every few seconds."""

    def prepare(self, state_dir: Path) -> None:
        """Bring the tables up to date. They are made only if no database was ever seen from `state_dir`."""
        marker = state_dir / _MARKER
        if marker.exists() and self.is_blank():
            raise DamagedError(
                f"{self.name} is gone or empty, though this coordinator has had a database; bring it back, "
                f"use `tidewatt restore`, or remove {marker} to start with nothing"
            )
        self.upgrade()
        if not marker.exists():
            try:
                write_text(marker, "While this file is here, tidewatt takes an empty database for a lost one.\n")
            except OSError as error:
                raise StoreError(f"{marker} cannot be written: {error.strerror}") from None

    def is_blank(self) -> bool:
        with self.engine.connect() as connection:
            return self.revision(connection) is None

    def revision(self, connection: Connection) -> str | None:
        found = max(MigrationContext.configure(connection).get_current_heads(), default=None)
        if found is not None and found not in revisions():
            raise NewerSchemaError(f"{self.name}: was written by a newer tidewatt, and was left as it is")
        return found

    def upgrade(self) -> None:
        with self.alone() as connection:
            self.migrate(connection)

    def migrate(self, connection: Connection, to: str | None = None) -> None:
        to = to or revisions()[-1]
        if self.revision(connection) != to:
            config = _alembic()
            config.attributes["connection"] = connection
            command.upgrade(config, to)

    def close(self) -> None:
        self.engine.dispose()


@cache
def revisions() -> list[str]:
    """The ids of the migrations, oldest first."""
    return [script.revision for script in ScriptDirectory.from_config(_alembic()).walk_revisions()][::-1]


def _alembic() -> Config:
    config = Config()
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
    return config
