"""The tables `[inventory]` and `[failures]`."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Field

from tidewatt_models.base import Name, NonNegative, Positive, Record
from tidewatt_runtime.config import LocalFileName, Secret
from tidewatt_runtime.files.inventory import InventoryFile

FailureKind = Literal["hardware", "software"]
Minutes = Annotated[NonNegative, Field(le=1440)]


class InventorySettings(InventoryFile):
    """The site's servers, and how series and alerts name them."""

    file: LocalFileName
    """The path of the inventory, relative to the configuration file."""
    server_labels: list[Name] = Field(default=["node", "instance"], min_length=1)
    """The labels in which a series or an alert may name its server. The first one that is present counts."""
    address_column: Name | None = None
    """The inventory's column of IP addresses. Set it if those labels hold an address instead of the server's name."""


class FailureSettings(Record):
    """How failures are reported, told apart, and checked against the query `up`.

    Repeated alerts count once, and several alerts on one server are one failure. Alerts may arrive in any order. An
    alert that matches neither kind, or no server, is ignored.
    """

    token: Secret | None = None
    """The bearer token for `/v1/alertmanager` and `/v1/events`. Without it, those routes accept nothing."""
    hardware: dict[Name, list[Name]] = Field(default={"failure": ["hardware"]})
    """The label values that mark an alert as a hardware failure. One match is enough."""
    software: dict[Name, list[Name]] = Field(default={"failure": ["software"]})
    """The label values that mark an alert as a software failure. One match is enough."""
    down_after_minutes: Minutes = 10.0
    """A server that has been down for this long is unavailable until it is up, even without an alert. One that has been
    down since the agent started is unavailable at once."""
    up_after_minutes: Minutes = 10.0
    """A server that was down and has been back for this long is repaired, even if its alert never resolves."""
    boot_minutes: Minutes = 15.0
    """How long a server that tidewatt wakes may take to boot. A hardware alert that begins in this time counts only if
    it is repeated afterwards."""
    forget_after_hours: Annotated[Positive, Field(le=24 * 7)] = 12.0
    """A server that stays up is repaired once its alert or event has not been repeated for this long. Keep it above
    Alertmanager's `repeat_interval`."""

    def kind_of(self, labels: Mapping[str, str]) -> FailureKind | None:
        def matches(wanted: dict[str, list[str]]) -> bool:
            return any(labels.get(label) in values for label, values in wanted.items())

        return "hardware" if matches(self.hardware) else "software" if matches(self.software) else None
