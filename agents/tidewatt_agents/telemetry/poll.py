"""Reads a source on a background thread, so that a slow service does not delay the agent's cycle."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterable
from datetime import datetime

from tidewatt_agents.telemetry.service import StatusError
from tidewatt_models.errors import InputError
from tidewatt_models.formats.timing import Timing
from tidewatt_runtime.clock import Clock
from tidewatt_runtime.http.client import CallError

logger = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS = 10.0
_LEAST_BACKOFF_CAP_SECONDS = 30.0


class Poll:
    """Runs `read` on a thread, every so often and as each step begins. After a failure it backs off."""

    def __init__(self, read: Callable[[datetime], None], every_seconds: float, timing: Timing, clock: Clock) -> None:
        self._read = read
        self._every_seconds = every_seconds
        self._timing = timing
        self._clock = clock
        self._thread: threading.Thread | None = None
        self._step: datetime | None = None
        self._due_at = -math.inf
        self._backoff_seconds = 0.0
        self.fault: str | None = None  # of the last read
        self.took_seconds = 0.0
        self.tried = False  # whether any read has ended

    def start_if_due(self, now: datetime) -> threading.Thread | None:
        if self._thread and self._thread.is_alive():
            return None
        new_step = self._timing.floor(now) != self._step and self.fault is None
        if self._clock.monotonic() < self._due_at and not new_step:
            return None
        self._step = self._timing.floor(now)
        self._thread = threading.Thread(target=self._run, args=(now,), name="poll", daemon=True)
        self._thread.start()
        return self._thread

    def _run(self, now: datetime) -> None:
        began = time.monotonic()
        try:
            self._read(now)
        except Exception as error:
            expected = isinstance(error, CallError | InputError)
            logger.debug("a read failed", exc_info=True)
            self.fault = str(error).split("\n")[0] if expected else f"unexpected {type(error).__name__}"
            cap_seconds = max(self._every_seconds, _LEAST_BACKOFF_CAP_SECONDS)
            self._backoff_seconds = min(2 * self._backoff_seconds or _FIRST_RETRY_SECONDS, cap_seconds)
            wait_seconds = max(self._backoff_seconds, error.wait_seconds if isinstance(error, StatusError) else 0)
        else:
            self.fault, self._backoff_seconds, wait_seconds = None, 0.0, self._every_seconds
        self._due_at = self._clock.monotonic() + wait_seconds
        self.took_seconds, self.tried = time.monotonic() - began, True


def refresh(polls: Iterable[Poll], now: datetime, patience_seconds: float) -> None:
    """Start the polls that are due, and wait up to `patience_seconds` for those that were quick last time."""
    ends_at = time.monotonic() + patience_seconds
    started = [(poll.took_seconds <= patience_seconds, poll.start_if_due(now)) for poll in polls]
    for quick, thread in started:
        if quick and thread:
            thread.join(max(0.0, ends_at - time.monotonic()))
