"""Finds the inventory's server that a series or an alert names."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tidewatt_agents.telemetry.fleet.settings import InventorySettings
from tidewatt_agents.telemetry.prometheus.client import ServerSamples
from tidewatt_models.base import Floats, Ints
from tidewatt_models.errors import InputError
from tidewatt_models.fleet import Inventory
from tidewatt_runtime.files.table import key

_WITH_PORT = re.compile(r"(?:\[(?P<v6>.+)\]|(?P<host>[^:]+)):\d+")
_MOST_LABELS = 500_000  # that are remembered


class ServerNames:
    """Matches labels to the inventory's servers.

    Letter case, a port, and a domain that only one side has are ignored. An ambiguous name matches nothing.
    """

    def __init__(self, inventory: Inventory, settings: InventorySettings, unpooled: Inventory | None = None) -> None:
        """The `unpooled` are never found, but a label that names one of them is not taken for another server's."""
        self._labels = settings.server_labels
        names: list[str] = inventory.names.tolist()
        self.rows = {name: row for row, name in enumerate(names)}
        hosts = [(name.casefold(), name) for name in (*names, *(unpooled.names.tolist() if unpooled else ()))]
        addresses = _addresses(inventory, settings)
        self._by_host = _unambiguous(hosts + addresses + (_addresses(unpooled, settings) if unpooled else []))
        self.addresses = {name: address for address, name in addresses if self._by_host[address]}  # none that is shared
        self._by_first_part = _unambiguous((host.partition(".")[0], name) for host, name in hosts)
        self._row_of_label: dict[str, int] = {}  # -1 if it names no server
        self._last: tuple[list[str], Ints] = [], np.zeros(0, dtype=np.int64)  # a repeated reply has the same list

    def of_labels(self, labels: Mapping[str, str]) -> str | None:
        return self.find(next((labels[label] for label in self._labels if labels.get(label)), ""))

    def find(self, text: str) -> str | None:
        name = text if text in self.rows else self._resembling(text)
        return name if name in self.rows else None

    def _resembling(self, text: str) -> str | None:
        host = without_port(text).casefold()
        first_part, dot, _ = host.partition(".")
        if host in self._by_host or first_part.isdecimal():
            return self._by_host.get(host)
        return self._by_host.get(first_part) if dot else self._by_first_part.get(host)

    def values(self, samples: ServerSamples) -> Floats:
        """Each server's value, in the inventory's order: the highest if it has several series, NaN if it has none."""
        labels, rows = self._last
        if labels is not samples.labels:
            try:
                rows = self._rows_of(samples.labels)
            except KeyError:
                self._learn(samples.labels)
                rows = self._rows_of(samples.labels)
            self._last = samples.labels, rows
        usable = (rows >= 0) & np.isfinite(samples.values)
        values = np.full(len(self.rows), -np.inf)
        np.maximum.at(values, rows[usable], samples.values[usable])
        return np.where(np.isfinite(values), values, np.nan)

    def _rows_of(self, labels: list[str]) -> Ints:
        return np.fromiter(map(self._row_of_label.__getitem__, labels), np.int64, len(labels))

    def _learn(self, labels: list[str]) -> None:
        if len(self._row_of_label) > _MOST_LABELS:
            self._row_of_label.clear()
        for label in labels:
            if label not in self._row_of_label:
                self._row_of_label[label] = self.rows.get(self.find(label) or "", -1)


def without_port(text: str) -> str:
    ported = _WITH_PORT.fullmatch(text)
    return ported["v6"] or ported["host"] if ported else text


def carried_over(values: NDArray[Any], old: Mapping[str, int], new: Mapping[str, int], default: object) -> NDArray[Any]:
    """`values`, which follow the rows `old`, in the order of the rows `new`. A new server gets `default`."""
    padded = np.append(values, np.array(default, dtype=values.dtype))
    return padded[[old.get(name, -1) for name in new]]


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
