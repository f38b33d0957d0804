"""An entry in the status page's list of what happened."""

from typing import Literal

from tidewatt_models.base import Record, Time

EventKind = Literal["servers", "plan", "guard", "sla", "agent", "pause", "override", "grid"]


class Event(Record):
    time: Time
    site: str | None = None  # none if it concerns all
    service: str | None = None
    kind: EventKind
    text: str
    harmful: bool = False
    minor: bool = False  # such as a few servers failing; these never crowd out other events

    @property
    def words(self) -> str:
        return f"{self.site}: {self.text}" if self.site else self.text[:1].upper() + self.text[1:]


class Events(Record):
    events: list[Event]
