"""Time, passed in, so that the same logic runs live, in the demo and in a backtest."""

import time
import uuid
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Protocol

from tidewatt_runtime.files.text import read_text, write_text


class Clock(Protocol):
    def now(self) -> datetime:
        """The time in UTC. It may jump either way."""

    def monotonic(self) -> float:
        """Seconds from any origin, for waits and ages. It never jumps."""

    @property
    def boot(self) -> str:
        """An id of the monotonic clock's origin. Processes with the same id may compare their monotonic times."""


class SystemClock:
    def now(self) -> datetime:
        return datetime.now(UTC)

    def monotonic(self) -> float:
        return time.clock_gettime(time.CLOCK_BOOTTIME)  # which, unlike time.monotonic, counts a suspend

    @cached_property
    def boot(self) -> str:
        try:
            return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        except OSError:
            return uuid.uuid4().hex


class FileClock(SystemClock):
    """Simulated time that several processes share through a file. Waits still take real seconds."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def now(self) -> datetime:
        return datetime.fromisoformat(read_text(self._path))

    def set(self, now: datetime) -> None:
        write_text(self._path, now.isoformat())


class ManualClock:
    def __init__(self, now: datetime) -> None:
        self._now = now
        self._seconds = 0.0
        self.boot = uuid.uuid4().hex

    def now(self) -> datetime:
        return self._now

    def monotonic(self) -> float:
        return self._seconds

    def advance(self, by: timedelta) -> None:
        self._now += by
        self._seconds += by.total_seconds()

    def jump(self, by: timedelta) -> None:
        """Move the wall clock alone, as a bad time server does."""
        self._now += by
