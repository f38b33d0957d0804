"""What a publisher's reader hands to the general one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from tidewatt_runtime.files.inventory_columns import Field
from tidewatt_runtime.files.table import Table, words

_APPLIANCES = {"console", "terminal", "serial", "device", "print", "time", "ntp"}  # as in "Console Server"
_EQUIPMENT = {
    "switch",
    "switches",
    "leaf",
    "rack",
    "racks",
    "cabinet",
    "cabinets",
    "chassis",
    "enclosure",
    "pdu",
    "ups",
}
_EQUIPMENT |= {"console", "room", "part", "parts", "accessory", "accessories", "rails", "license", "licenses"}


@dataclass(frozen=True)
class SeriesTable:
    table: Table
    options: Mapping[str, Any] = field(default_factory=dict)  # of `SeriesFile`, in place of the user's
    defaults: Mapping[str, Any] = field(default_factory=dict)  # the same, for those that the user left out
    units: Mapping[str, str] = field(default_factory=dict)  # by the `key` of a column whose name states none


@dataclass(frozen=True)
class AssetTable:
    """A register of all kinds of equipment, in which a name is optional."""

    table: Table
    usual: Mapping[Field, Callable[[list[str]], list[str]]]  # by field: which of its values to keep, unless told
    columns: Mapping[Field, str] = field(default_factory=dict)  # by field, where the general names would miss it
    spare_name: str | None = None  # the column that names a server without a name


def server_roles(roles: list[str]) -> list[str]:
    """The roles that mean a computer: `Web Server` and `Rack Server`, but not `Console Server` or `Server Rack`."""
    found = []
    for role in roles:
        said = ["server" if word == "servers" else word for word in words(role)]
        if "server" in said:
            place = said.index("server")
            if _APPLIANCES.isdisjoint(said[:place]) and _EQUIPMENT.isdisjoint(said[place:]):
                found.append(role)
    return found or ["server"]
