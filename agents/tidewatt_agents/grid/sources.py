"""Where grid events come from."""

from collections.abc import Sequence
from datetime import datetime
from typing import Protocol

from tidewatt_models.formats.grid import GridEvent

OPERATOR = "operator"  # the source of the events that come through the coordinator


class EventSource(Protocol):
    """It is asked in every cycle, so it must answer at once."""

    @property
    def name(self) -> str:
        """The `source` of its events."""

    @property
    def degraded(self) -> Sequence[str]: ...

    def events(self, now: datetime) -> Sequence[GridEvent] | None:
        """All that hold or are to come. One that is left out has been called off.

        None means that it does not know. The events that the agent has stored then still hold.
        """
