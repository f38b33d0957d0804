"""Clusters for a site with pools. None spans two, and each is named after its pool, as in `gpu/repair-1`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tidewatt_models.base import Floats, Ints
from tidewatt_models.fleet.clustering import assign_clusters, kinds_of
from tidewatt_models.fleet.description import USUAL_FACILITY, describe_clusters
from tidewatt_models.fleet.groups import server_groups
from tidewatt_models.fleet.inventory import Inventory
from tidewatt_models.fleet.settings import FleetSettings, Group, Learned
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.physics.power import Facility


class Pool(NamedTuple):
    rows: Ints  # of its servers in an inventory, rising
    settings: FleetSettings


def assign_pools(
    inventory: Inventory, pools: Mapping[str, Pool], previous: Mapping[str, str] | None = None
) -> dict[str, str]:
    """Each server's cluster, within its pool. Names have no prefix if the only pool is the default one."""
    if list(pools) == [DEFAULT]:
        return assign_clusters(inventory, pools[DEFAULT].settings, previous)
    parts = {name: inventory.take(pool.rows) for name, pool in pools.items()}
    kinds = {name: len(kinds_of(part, server_groups(part, pools[name].settings))) for name, part in parts.items()}
    clusters: dict[str, str] = {}
    for name, part in parts.items():
        prefix = f"{name}/"
        before = {
            server: old.removeprefix(prefix) for server, old in (previous or {}).items() if old.startswith(prefix)
        }
        own = assign_clusters(part, pools[name].settings, before, sum(kinds.values()) - kinds[name])
        clusters |= {server: prefix + cluster for server, cluster in own.items()}
    return {server: clusters[server] for server in inventory.names.tolist()}


def describe_pools(
    inventory: Inventory,
    assignment: Mapping[str, str],
    pools: Mapping[str, Pool],
    step_minutes: int = 60,
    learned: Mapping[str, Mapping[Group, Learned]] | None = None,
    facility: Facility = USUAL_FACILITY,
) -> list[Cluster]:
    """As `describe_clusters`, one pool after another. `learned` is by pool."""
    return [
        cluster.replace(pool=name)
        for name, (rows, settings) in pools.items()
        for cluster in describe_clusters(
            inventory.take(rows), assignment, settings, step_minutes, (learned or {}).get(name), facility=facility
        )
    ]


def hardware_values(inventory: Inventory, pools: Mapping[str, Pool], figure: str) -> Floats:
    """One field of Hardware for every server, by its own pool's settings."""
    values = np.empty(len(inventory))
    for rows, settings in pools.values():
        values[rows] = inventory.take(rows).hardware_values(figure, settings)
    return values
