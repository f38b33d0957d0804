"""Becoming the leader, staying it, and stepping down."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from tidewatt_controller.store import Store
from tidewatt_controller.store.database import Database, NewerSchemaError
from tidewatt_controller.store.errors import DamagedError, StoreError
from tidewatt_controller.store.health import Health
from tidewatt_controller.store.lease import Lease
from tidewatt_controller.store.settings import DatabaseSettings

logger = logging.getLogger(__name__)

_RENEWALS_PER_LEASE = 5
_STANDBY_POLL_SECONDS = 1.0


class Leadership:
    """Takes and renews the lease. Each term as leader has its own Store, so that an earlier term cannot write."""

    def __init__(self, database: Database, settings: DatabaseSettings, state_dir: Path) -> None:
        self.health = Health(max(settings.lease_seconds, 2 * _STANDBY_POLL_SECONDS))
        self._database = database
        self._settings = settings
        self._state_dir = state_dir
        self._term: tuple[Lease, Store] | None = None

    def leads(self) -> bool:
        """Whether this coordinator leads. On SQLite it always does, even while it cannot use its file."""
        term = self._term
        return not self._database.shared or (term is not None and term[0].held())

    def start(self, serve: Callable[[Store | None], None]) -> None:
        """Try once to take the lead. `serve` is called with a Store when a term begins, and with None when it ends."""
        try:
            self._step(serve)
        except NewerSchemaError:
            raise
        except StoreError:
            return
        if self._term is None:
            logger.info("standing by, since another coordinator leads")

    def keep(self, serve: Callable[[Store | None], None], stop: threading.Event) -> None:
        """Renew the lease or try to take it, until `stop` is set.

        Then give it up, so that a standby can lead at once.
        """
        renew_seconds = self._settings.lease_seconds / _RENEWALS_PER_LEASE
        while not stop.wait(renew_seconds if self._term else min(renew_seconds, _STANDBY_POLL_SECONDS)):
            try:
                with suppress(StoreError):  # `health` has logged it, and shows it
                    self._step(serve)
            except Exception:
                logger.exception("the lease could not be seen to")
        if self._term:
            with suppress(StoreError):  # it then runs out by itself
                self._term[0].give_up()

    def _step(self, serve: Callable[[Store | None], None]) -> None:
        if self._term is None:
            self._try_to_lead(serve)
            return
        lease, store = self._term
        try:
            store.heartbeat()
            self._database.tend()
        except DamagedError:
            lease.end()  # what is in memory may no longer be what is stored
            raise
        finally:
            if not lease.held():
                self._term = None
                serve(None)
                logger.warning("stepped down, since the lease is lost")

    def _try_to_lead(self, serve: Callable[[Store | None], None]) -> None:
        with self.health.watching("lease"):
            self._database.tend()
            self._database.prepare(self._state_dir)
            lease = Lease.take(self._database, self._settings.lease_seconds)
        if lease is None:
            return
        store = Store(self._database.engine, lease, self.health, self._settings.timeout_seconds, self._state_dir)
        try:
            with self.health.watching("state"):
                store.continue_summing()  # a short ledger is then whole from the first answer on
                serve(store)
        except Exception:
            lease.give_up()
            raise
        self._term = lease, store
