"""Which of the inventory's servers are in which pool."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tidewatt_models.errors import InputError
from tidewatt_models.fleet import FleetSettings, Inventory
from tidewatt_models.fleet.inventory import Flags
from tidewatt_models.fleet.pools import Pool
from tidewatt_runtime.files.inventory_rows import KEPT
from tidewatt_runtime.files.messages import listed
from tidewatt_runtime.files.table import key

Wanted = Mapping[str, Sequence[str]]  # the values that a server may have, by column


class Membership(NamedTuple):
    pooled: Inventory
    pools: dict[str, Pool]  # with their rows in `pooled`
    unpooled: Inventory  # never counted or touched


def membership(inventory: Inventory, pools: Mapping[str, tuple[Wanted, FleetSettings]], file: str) -> Membership:
    """Divide the inventory among the pools. A server that matches two pools, or a pool with none, is refused."""
    members = {name: _matching(inventory, wanted, f"{file}: the pool {name!r}") for name, (wanted, _) in pools.items()}
    matches = np.sum(list(members.values()), axis=0)
    if len(shared := np.flatnonzero(matches > 1)):
        first, second, *_ = (name for name, flags in members.items() if flags[shared[0]])
        more = f", and so do {len(shared) - 1:,} more" if len(shared) > 1 else ""
        raise InputError(
            f"{file}: server {inventory.names[shared[0]]!r} matches both the pools {first!r} and {second!r}{more}; "
            "a server can be in only one"
        )
    rows = np.flatnonzero(matches)
    own = {name: Pool(np.flatnonzero(flags[rows]), pools[name][1]) for name, flags in members.items()}
    return Membership(inventory.take(rows), own, inventory.take(np.flatnonzero(matches == 0)))


def unmatched(servers: Inventory, wanted: Wanted) -> dict[str, list[str]]:
    """By column, the values that none of a pool's `servers` has."""
    columns = {key(name): cells for name, cells in _columns(servers).items()}
    spare = {column: sorted(set(values) - set(columns[key(column)].tolist())) for column, values in wanted.items()}
    return {column: values for column, values in spare.items() if values}


def _columns(inventory: Inventory) -> dict[str, NDArray[Any]]:
    known = {"name": inventory.names, "model": inventory.models}
    return known | ({} if inventory.racks is None else {"rack": inventory.racks}) | dict(inventory.labels)


def _matching(inventory: Inventory, wanted: Wanted, where: str) -> Flags:
    known = _columns(inventory)
    columns, flags = {key(name): cells for name, cells in known.items()}, np.ones(len(inventory), dtype=bool)
    for column, values in wanted.items():
        if key(column) not in columns:
            raise InputError(
                f"{where} names the column {column!r}, but those that it can use are {listed(list(known))}"
            )
        cells, chosen = columns[key(column)], set(values)
        matching = np.fromiter((cell in chosen for cell in cells.tolist()), bool, len(cells))
        if not (flags & matching).any():
            found = listed(sorted(set(cells[flags].tolist())))
            fault = f"{where} matches no server: it wants {listed(values)} in {column!r}, which has {found}"
            filters = [note for note in inventory.assumptions if note.startswith(KEPT)]
            raise InputError("; the inventory ".join([fault, *filters]))
        flags &= matching
    return flags
