"""The right to write. It is one row, which every write locks and checks first, in its own transaction."""

import secrets
import time
from typing import Self

from sqlalchemy import Connection, select, update

from tidewatt_controller.store.database import Database
from tidewatt_controller.store.errors import DamagedError, NotLeaderError
from tidewatt_controller.store.schema import lease

_TRUSTED_SHARE = 0.9  # a leader stops answering before another may start, even if the clocks run at different rates


class Lease:
    """One term as the leader. Once it has ended it never holds again."""

    def __init__(self, database: Database, seconds: float) -> None:
        self.seconds = seconds
        self._database = database
        self._holder = secrets.token_hex(16)
        self._writes = 0
        self._trusted_until = 0.0
        self._ended = False

    @classmethod
    def take(cls, database: Database, seconds: float) -> Self | None:
        """Take the lease, or return None while another coordinator leads."""
        term, began = cls(database, seconds), uptime_seconds()
        with database.engine.connect() as connection:  # without a lock, so that a standby never delays the leader
            if seconds_left(database, connection):
                return None
        with database.engine.execution_options(writing=True).begin() as connection:
            if seconds_left(database, connection, lock=True):
                return None
            connection.execute(update(lease).values(holder=term._holder, seconds=seconds))
            writes = term.fence(connection)
        term.renewed(began, writes)
        return term

    def held(self) -> bool:
        """Whether the lease surely still holds.

        It reads only the local clock, so it is right at once after a freeze.
        """
        if self._database.shared and uptime_seconds() >= self._trusted_until:
            self._ended = True
        return not self._ended

    def fence(self, connection: Connection) -> int:
        """Renew the lease, or raise. The row stays locked, so a takeover falls wholly before or after this write."""
        renewal = update(lease).values(renewed_at=self._database.now_seconds(connection), writes=lease.c.writes + 1)
        writes: int | None = connection.scalar(renewal.where(lease.c.holder == self._holder).returning(lease.c.writes))
        if writes is None:
            self.end()
            raise NotLeaderError
        return writes

    def renewed(self, began: float, writes: int) -> bool:
        """Note that a fenced transaction was committed. True if the database has forgotten an earlier one."""
        forgot, self._writes = writes <= self._writes, writes
        self._trusted_until = began + _TRUSTED_SHARE * self.seconds
        return forgot

    def end(self) -> None:
        self._ended = True

    def give_up(self) -> None:
        """Let a standby take over now."""
        self.end()
        with self._database.engine.execution_options(writing=True).begin() as connection:
            connection.execute(update(lease).where(lease.c.holder == self._holder).values(holder=None))


def seconds_left(database: Database, connection: Connection, *, lock: bool = False) -> float:
    """The time left on the lease, whoever holds it.

    It is 0 on SQLite, where the state folder's lock is used instead.
    """
    row = connection.execute(select(lease).with_for_update() if lock else select(lease)).first()
    if row is None:
        raise DamagedError(f"{database.name} has lost the row of its table lease; use `tidewatt restore --replace`")
    if row.holder is None or not database.shared:
        return 0.0
    # The absolute age, so that a database clock that was set back does not prolong a dead leader's lease.
    return max(0.0, float(row.seconds - abs(database.now_seconds(connection) - row.renewed_at)))


def uptime_seconds() -> float:
    """Linux's boot clock. Unlike the monotonic clock, it runs on while the machine is suspended."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
