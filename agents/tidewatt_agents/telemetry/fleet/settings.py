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
    server_labels: list[Name] = Field(default=["node", "instance"], min_length=1)  # the first that is there counts
    address_column: Name | None = None  # for when those labels hold an address, and not the server's name


class FailureSettings(Record):
    """How failures are reported, told apart, and reconciled with the query `up`."""

    token: Secret | None = None  # without one, the routes accept nothing
    hardware: dict[Name, list[Name]] = Field(default={"failure": ["hardware"]})  # any label with any value
    software: dict[Name, list[Name]] = Field(default={"failure": ["software"]})
    down_after_minutes: Minutes = 10.0  # down for this long, a server has failed, even without an alert
    up_after_minutes: Minutes = 10.0  # back for this long, it is repaired, even if its alert never resolves
    boot_minutes: Minutes = 15.0  # allowed to a server that tidewatt wakes
    forget_after_hours: Annotated[Positive, Field(le=24 * 7)] = 12.0  # an unrepeated alert on a server that is up

    def kind_of(self, labels: Mapping[str, str]) -> FailureKind | None:
        def matches(wanted: dict[str, list[str]]) -> bool:
            return any(labels.get(label) in values for label, values in wanted.items())

        return "hardware" if matches(self.hardware) else "software" if matches(self.software) else None
