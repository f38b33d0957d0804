"""PostgreSQL, which several coordinators can share. Only this module needs psycopg."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import psycopg
from psycopg.abc import PQGen
from psycopg.conninfo import conninfo_to_dict
from pydantic import SecretStr
from sqlalchemy import Connection, create_engine, text

from tidewatt_controller.store.database import Database
from tidewatt_controller.store.errors import AwayError, StoreError
from tidewatt_models.errors import InputError

Result = TypeVar("Result")

COORDINATOR = "tidewatt coordinator"
_ADVISORY_LOCK = int.from_bytes(b"tidewatt")
_TIMEOUTS = ("statement_timeout", "lock_timeout", "idle_in_transaction_session_timeout")
# The server's own timeouts miss a client that froze in mid-statement.
_END_STUCK_SESSIONS = text("""
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE datname = current_database() AND usename = current_user AND application_name = :name
      AND clock_timestamp() - state_change > make_interval(secs => :seconds)
      AND pid IN (SELECT pid FROM pg_locks WHERE granted AND (locktype = 'advisory' OR mode <> 'AccessShareLock')
                                             AND locktype <> 'virtualxid')
""")


class _Session(psycopg.Connection[Any]):
    """A connection with its own deadline for each call, since a frozen or unreachable server enforces no timeout."""

    database: "Postgres"

    def wait(self, gen: PQGen[Result], *args: Any, **options: Any) -> Result:
        try:
            return super().wait(self._with_deadline(gen), *args, **options)
        except TimeoutError:
            self.pgconn.finish()
            raise psycopg.OperationalError(f"no answer within {self.database.timeout_seconds:g} s") from None

    def _with_deadline(self, gen: PQGen[Result]) -> PQGen[Result]:
        deadline = time.monotonic() + self.database.timeout_seconds + 1  # the server's own error says more
        try:
            wanted = next(gen)
            while True:
                ready = yield wanted  # psycopg comes back ten times a second, ready or not
                wanted = gen.send(ready)
                if self.database.closed or time.monotonic() > deadline:
                    raise TimeoutError
        except StopIteration as done:
            result: Result = done.value
            return result


class Postgres(Database):
    shared = True

    def __init__(
        self, url: SecretStr, password: SecretStr | None, timeout_seconds: float, application: str = COORDINATOR
    ) -> None:
        self.timeout_seconds = timeout_seconds
        self.closed = False
        self._parameters: dict[str, Any] = _parameters(url) | {
            "application_name": application,
            "client_encoding": "utf8",
            "connect_timeout": math.ceil(timeout_seconds),
        }
        if password:
            self._parameters["password"] = password.get_secret_value()
        engine = create_engine(
            "postgresql+psycopg://",
            creator=self._connect,
            isolation_level="READ COMMITTED",  # the fence must see a takeover that it has waited for
            hide_parameters=True,
            max_overflow=-1,
            use_native_hstore=False,
        )
        super().__init__(engine, "the PostgreSQL database")

    def _connect(self) -> _Session:
        session = _Session.connect(**self._parameters, prepare_threshold=None)
        session.database = self
        try:
            for name in _TIMEOUTS:
                session.execute("SELECT set_config(%s, %s, false)", [name, f"{self.timeout_seconds * 1000:.0f}"])
            session.commit()
        except psycopg.Error:
            session.close()
            raise
        return session

    def _error(self, error: BaseException) -> StoreError:
        cause = (str(error).splitlines() or [type(error).__name__])[0]  # later lines quote the statement and its values
        if password := self._parameters.get("password"):
            cause = cause.replace(password, "***")
        state = getattr(error, "sqlstate", None)
        if isinstance(error, psycopg.OperationalError) and (state is None or state.startswith(("08", "57P"))):
            return AwayError(f"{self.name} cannot be reached: {cause}")
        return StoreError(f"{self.name} failed: {cause}")

    @contextmanager
    def alone(self) -> Iterator[Connection]:
        with self.engine.begin() as connection:
            connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": _ADVISORY_LOCK})
            yield connection

    def snapshot(self) -> Connection:
        return self.engine.connect().execution_options(isolation_level="REPEATABLE READ")

    def now_seconds(self, connection: Connection) -> float:
        return float(connection.execute(text("SELECT extract(epoch FROM clock_timestamp())")).scalar_one())

    def tend(self) -> None:
        """End the sessions of any coordinator that has stood still with locks for longer than the timeout."""
        with self.engine.connect() as connection:
            connection.execute(_END_STUCK_SESSIONS, {"name": COORDINATOR, "seconds": self.timeout_seconds + 1})

    def close(self) -> None:
        """Close the connections. Calls that are under way fail at once."""
        self.closed = True
        super().close()


def _parameters(url: SecretStr) -> dict[str, Any]:
    """The URL as connection parameters, with an error that holds no secret.

    libpq's own errors would quote the URL, and it takes the tail of a password with @ or / in it for the host.
    """
    unusable = InputError(
        "database, url: should be like postgresql://user@host:5432/name, with any @ or / in a password as %40 or %2F"
    )
    if not url.get_secret_value().startswith(("postgresql://", "postgres://")):
        raise unusable
    try:
        parameters: dict[str, Any] = conninfo_to_dict(url.get_secret_value())
    except (psycopg.Error, UnicodeError):
        raise unusable from None
    ports = parameters.get("port", "").replace(",", "")
    if "@" in parameters.get("host", "") + parameters.get("dbname", "") or (ports and not ports.isdecimal()):
        raise unusable
    return parameters
