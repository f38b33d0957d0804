"""The requests that report failures and repairs: Alertmanager's webhook, and plain events."""

from typing import Annotated, Literal

from pydantic import Field

from tidewatt_agents.telemetry.fleet.fleet import LiveFleet
from tidewatt_agents.telemetry.fleet.outages import Event, Outcome
from tidewatt_agents.telemetry.fleet.settings import FailureKind, FailureSettings
from tidewatt_models.base import Name, Record, Time

MAX_EVENTS = 20_000


class Alert(Record):
    status: Literal["firing", "resolved"]  # a firing group may hold resolved alerts
    labels: dict[str, str]
    starts_at: Time = Field(alias="startsAt")
    fingerprint: Name


class Notification(Record):
    """Alertmanager's webhook. An alert that it leaves out is not thereby resolved."""

    alerts: Annotated[list[Alert], Field(max_length=MAX_EVENTS)]

    def apply(self, fleet: LiveFleet, settings: FailureSettings) -> list[Outcome]:
        def take(alert: Alert) -> Outcome:
            server, kind = fleet.names.of_labels(alert.labels), settings.kind_of(alert.labels)
            if server is None or kind is None:
                return fleet.ignore("unknown_kind" if server else "unknown_server")
            return fleet.take(Event(server, alert.fingerprint, kind, alert.starts_at, alert.status == "resolved"))

        return [take(alert) for alert in self.alerts]


class PlainEvent(Record):
    server: Name
    """The server's name in the inventory."""
    status: Literal["failed", "repaired"]
    """What has happened. Events count in the order in which they arrive."""
    kind: FailureKind = "hardware"
    """A hardware failure makes the server unavailable until its repair. A software failure does not."""
    id: Name = "event"
    """Tells one server's faults apart. A repair must have the same id as its failure."""


class PlainEvents(Record):
    events: Annotated[list[PlainEvent], Field(max_length=MAX_EVENTS)]

    def apply(self, fleet: LiveFleet) -> list[Outcome]:
        return [
            fleet.report(fleet.names.find(event.server), event.id, event.kind, over=event.status == "repaired")
            for event in self.events
        ]
