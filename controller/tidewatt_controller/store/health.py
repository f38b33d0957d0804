"""What is wrong with the store. It can be asked at any time, since it never touches the database."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tidewatt_controller.store.errors import AwayError, NotLeaderError, StoreError

logger = logging.getLogger(__name__)

_NOTICE_SECONDS = 3600


class Health:
    """The store's faults, by kind of write. On a full disk a small write may succeed while a large one fails."""

    def __init__(self, memory_seconds: float = 20.0) -> None:
        """A failed write that is not tried again counts for `memory_seconds`."""
        self.away: str | None = None  # why calls are refused without trying
        self._memory_seconds = memory_seconds
        self._lock = threading.Lock()
        self._faults: dict[str, tuple[float, str]] = {}
        self._notices: dict[str | None, dict[str, tuple[float, str]]] = {}  # by site

    @contextmanager
    def watching(self, kind: str) -> Iterator[None]:
        try:
            yield
        except NotLeaderError:
            raise
        except StoreError as error:
            if str(error) not in self.faults():
                logger.error("%s", error)
            with self._lock:
                self._faults[kind] = time.monotonic() + self._memory_seconds, str(error)
            self.away = str(error) if isinstance(error, AwayError) else None
            raise
        with self._lock:
            if self.away:
                logger.info("the database answers again")
                self._faults.clear()
            self._faults.pop(kind, None)
            self.away = None

    def faults(self) -> list[str]:
        return self._current(self._faults) or ([self.away] if self.away else [])

    def notice(self, kind: str, text: str, site: str | None = None) -> None:
        """Show for an hour a fault that is over, but should not pass unseen. It may concern only one `site`."""
        if text not in self.notices(site):
            logger.error("%s", f"site {site!r}: {text}" if site else text)
        with self._lock:
            self._notices.setdefault(site, {})[kind] = time.monotonic() + _NOTICE_SECONDS, text

    def notices(self, site: str | None = None) -> list[str]:
        return self._current(self._notices.get(site, {}))

    def _current(self, entries: dict[str, tuple[float, str]]) -> list[str]:
        with self._lock:
            return sorted({text for until, text in entries.values() if time.monotonic() < until})
