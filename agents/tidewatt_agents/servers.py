"""A site's servers as columns, so that a cycle does no work in Python for a server that stays as it is."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tidewatt_models.base import Floats, Ints
from tidewatt_models.fleet.inventory import Flags


class ServerIndex:
    """The row of each name. Columns over the same index can be combined as they are."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = list(names)
        self.rows = {name: row for row, name in enumerate(self.names)}
        self._array = np.array(self.names, dtype=object)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def name_rank(self) -> Ints:
        rank = np.empty(len(self), dtype=np.int64)
        rank[sorted(range(len(rank)), key=self.names.__getitem__)] = np.arange(len(rank))
        return rank

    def matches(self, other: "ServerIndex") -> bool:
        return self is other or self.names == other.names

    def named(self, chosen: Flags | Ints) -> list[str]:
        rows = rows_of(chosen)
        names: list[str] = self._array[rows].tolist() if len(rows) else []
        return names

    def flags(self, names: Iterable[str]) -> Flags:
        """Flags the rows of these names. Unknown names are skipped."""
        flags = np.zeros(len(self), dtype=bool)
        flags[[self.rows[name] for name in names if name in self.rows]] = True
        return flags


class ServerList:
    """What changes slowly about each server. Keep one for as long as it holds, since it remembers its sort orders."""

    def __init__(
        self, index: ServerIndex, clusters: Sequence[str], racks: Sequence[str], wear_days: Floats, stoppable: Flags
    ) -> None:
        """A server is `stoppable` if it has opted in and is not protected by name."""
        self.index = index
        self.cluster_names, self.cluster = _numbered(clusters)
        rack_names, self.rack = _numbered(racks)
        self.racks = len(rack_names)
        self.wear_days = wear_days
        self.stoppable = stoppable

    def worn(self, wear_days: Floats) -> "ServerList":
        """The same servers with other wear."""
        other = copy(self)
        other.wear_days = wear_days
        for order in ("least_worn_first", "most_worn_first"):
            vars(other).pop(order, None)
        return other

    @cached_property
    def least_worn_first(self) -> Ints:
        return np.lexsort((self.index.name_rank, self.wear_days))

    @cached_property
    def most_worn_first(self) -> Ints:
        return np.lexsort((self.index.name_rank, -self.wear_days))

    def by_cluster(self, chosen: Flags | Ints) -> Counter[str]:
        counts = count_by_group(self.cluster, len(self.cluster_names), chosen).tolist()
        return Counter({name: count for name, count in zip(self.cluster_names, counts, strict=True) if count})

    def in_clusters(self, names: Collection[str]) -> Flags:
        return np.array([name in names for name in self.cluster_names], dtype=bool)[self.cluster]

    def by_rack(self, chosen: Flags | Ints) -> Ints:
        return count_by_group(self.rack, self.racks, chosen)


class Servers(NamedTuple):
    """The list, and what the monitoring says of each server now."""

    listed: ServerList
    up: Flags | None  # none while it is unknown
    failed: Flags
    unpooled: frozenset[str] = frozenset()  # in the inventory, but in no pool and so not in the list


def count_by_group(groups: Ints, size: int, chosen: Flags | Ints) -> Ints:
    """How many `chosen` servers each of `size` groups has. `groups` has one entry for each server."""
    if size == 1:
        return np.array([np.count_nonzero(chosen) if chosen.dtype == bool else len(chosen)], dtype=np.int64)
    return np.bincount(groups[chosen], minlength=size)


def rows_of(chosen: Flags | Ints) -> Ints:
    return chosen.nonzero()[0] if chosen.dtype == bool else chosen.astype(np.int64, copy=False)


def no_servers() -> Servers:
    nothing = np.zeros(0, dtype=bool)
    return Servers(ServerList(ServerIndex([]), [], [], np.zeros(0), nothing), None, nothing)


def first_of_each(rows: Ints, groups: Ints, wanted: Ints) -> Flags:
    """Which of `rows` are among the first `wanted[group]` of their group. `groups` has one entry for each server."""
    if len(wanted) == 1:
        return np.asarray(np.arange(len(rows)) < wanted[0])
    own = groups[rows]
    order = np.argsort(own, kind="stable")
    sizes = np.bincount(own, minlength=len(wanted))
    place = np.empty(len(rows), dtype=np.int64)
    place[order] = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return np.asarray(place < wanted[own])


def _numbered(labels: Sequence[str]) -> tuple[list[str], Ints]:
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return list(numbers), np.fromiter(map(numbers.__getitem__, labels), np.int64, len(labels))
