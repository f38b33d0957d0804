"""Which server of the inventory a series or an alert speaks of."""

import math
import re
from collections.abc import Iterable, Mapping

from tidewatt_agents.telemetry.fleet.settings import InventorySettings
from tidewatt_agents.telemetry.prometheus.client import TimeSeries
from tidewatt_models.errors import InputError
from tidewatt_models.fleet import Inventory
from tidewatt_runtime.files.table import key

_WITH_PORT = re.compile(r"(?:\[(?P<v6>.+)\]|(?P<host>[^:]+)):\d+")


class ServerNames:
    """Letter case, a port, and a domain that only one side has do not count. An ambiguous name matches nothing."""

    def __init__(self, inventory: Inventory, settings: InventorySettings) -> None:
        self._labels = settings.server_labels
        names: list[str] = inventory.names.tolist()
        self._exact = set(names)
        hosts = [(name.casefold(), name) for name in names]
        self._by_host = _unambiguous(hosts + _addresses(inventory, settings))
        self._by_first_part = _unambiguous((host.partition(".")[0], name) for host, name in hosts)

    def label_of(self, labels: Mapping[str, str]) -> str | None:
        return next((labels[label] for label in self._labels if labels.get(label)), None)

    def of_labels(self, labels: Mapping[str, str]) -> str | None:
        return self.find(self.label_of(labels) or "")

    def find(self, text: str) -> str | None:
        if text in self._exact:
            return text
        ported = _WITH_PORT.fullmatch(text)
        host = (ported["v6"] or ported["host"] if ported else text).casefold()
        first_part, dot, _ = host.partition(".")
        if host in self._by_host or first_part.isdecimal():
            return self._by_host.get(host)
        return self._by_host.get(first_part) if dot else self._by_first_part.get(host)

    def values(self, series: Iterable[TimeSeries]) -> dict[str, float]:
        """Each server's value in an instant query; the highest, if it has several series."""
        values: dict[str, float] = {}
        for one in series:
            if (server := self.of_labels(one.labels)) and math.isfinite(one.value):
                values[server] = max(one.value, values.get(server, -math.inf))
        return values


def _unambiguous(pairs: Iterable[tuple[str, str]]) -> dict[str, str | None]:
    found: dict[str, str | None] = {}
    for alias, name in pairs:
        found[alias] = name if found.get(alias, name) == name else None
    return found


def _addresses(inventory: Inventory, settings: InventorySettings) -> list[tuple[str, str]]:
    if settings.address_column is None:
        return []
    for column, cells in inventory.labels.items():
        if key(column) == key(settings.address_column):
            # NetBox writes 10.0.0.7/24.
            pairs = zip(cells.tolist(), inventory.names.tolist(), strict=True)
            return [(cell.partition("/")[0].casefold(), name) for cell, name in pairs if cell]
    raise InputError(f"{settings.file}: has no column {settings.address_column!r}, which address_column names")
