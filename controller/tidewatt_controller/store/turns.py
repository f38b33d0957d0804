"""The order in which writers get the database."""

import threading
import time
from collections import deque
from collections.abc import Callable

SHORTEST_SECONDS = 0.05  # of a turn at long work, so that commits do not take all its time
LONGEST_SECONDS = 0.5


class Turns:
    """A lock that is granted in the order of asking. With a plain one, a writer that asks again at once may keep it."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: deque[object] = deque()
        self._taken = False

    def take(self, timeout_seconds: float, *, first: bool = False) -> bool:
        """Wait for the lock, and return whether it was granted in time. With `first`, go ahead of all who wait."""
        ticket = object()
        with self._changed:
            self._waiting.insert(0 if first else len(self._waiting), ticket)
            try:
                granted = self._changed.wait_for(
                    lambda: not self._taken and self._waiting[0] is ticket, timeout_seconds
                )
                self._taken |= granted
                return granted
            finally:
                self._waiting.remove(ticket)
                if not self._taken:
                    self._changed.notify_all()

    def release(self) -> None:
        with self._changed:
            self._taken = False
            self._changed.notify_all()

    def timer(self, longest_seconds: float | None = None) -> Callable[[], bool]:
        """A function that says when long work should commit and queue again: sooner if another writer waits."""
        began, longest = time.monotonic(), LONGEST_SECONDS if longest_seconds is None else longest_seconds
        return lambda: time.monotonic() - began >= (min(SHORTEST_SECONDS, longest) if self._waiting else longest)
