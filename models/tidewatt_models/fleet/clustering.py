"""K-means on operating and calendar age, within each hardware model and group."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import count

import numpy as np

from tidewatt_models.base import Floats, Ints
from tidewatt_models.errors import InputError
from tidewatt_models.fleet.groups import cluster_name, group_of, model_of, server_groups
from tidewatt_models.fleet.inventory import Inventory, Texts, rows_by_value
from tidewatt_models.fleet.settings import GROUPS, FleetSettings, Group
from tidewatt_models.formats.problem import MAX_CLUSTERS_PER_SITE

_RESTARTS = 10


def assign_clusters(
    inventory: Inventory, settings: FleetSettings, previous: Mapping[str, str] | None = None, other_kinds: int = 0
) -> dict[str, str]:
    """The cluster of each server, by name, whatever the order of the rows.

    With `previous`, a server stays where it was unless its group or model has changed. The others join the nearest
    cluster, and found new ones only where their model and group have fewer than the settings ask for. `other_kinds`
    are the site's kinds of server in other pools, which need clusters too.
    """
    groups = server_groups(inventory, settings)
    clusters = _kept(inventory, groups, previous or {})
    ages = np.column_stack([inventory.operating_age_days, inventory.calendar_age_days])
    kinds = kinds_of(inventory, groups)
    if (all_kinds := len(kinds) + other_kinds) > MAX_CLUSTERS_PER_SITE:
        raise InputError(
            f"the hardware models need {all_kinds:,} clusters, and a site may have {MAX_CLUSTERS_PER_SITE}: give "
            "models that are alike the same name"
        )
    taken = set(clusters)
    for (model, group), rows in kinds.items():
        wanted = settings.repair_clusters if group == "repair" else settings.replace_clusters
        prefix = model if len(inventory.rows_by_model) > 1 else None
        names = _free_names(prefix, group, taken)
        clusters[rows] = _place(ages[rows], clusters[rows], min(wanted, MAX_CLUSTERS_PER_SITE // all_kinds), names)
    return dict(zip(inventory.names.tolist(), clusters.tolist(), strict=True))


def kinds_of(inventory: Inventory, groups: Texts) -> dict[tuple[str, Group], Ints]:
    """The sets of servers that may share a cluster."""
    return {
        (model, group): members
        for model, rows in inventory.rows_by_model.items()
        for group in GROUPS
        if len(members := rows[groups[rows] == group])
    }


def _kept(inventory: Inventory, groups: Texts, previous: Mapping[str, str]) -> Texts:
    """Each server's previous cluster, or an empty text if it is new or its group or model has changed."""
    clusters = np.full(len(inventory), "", dtype=object)
    for cluster, rows in rows_by_value([previous.get(name, "") for name in inventory.names]).items():
        if "/" in cluster and model_of(cluster) is None:  # it was named after a pool
            continue
        models = inventory.models[rows]
        # A cluster named while the site had one model keeps its name when a second model arrives.
        model = model_of(cluster) or Counter(sorted(models)).most_common(1)[0][0]
        clusters[rows[(models == model) & (groups[rows] == group_of(cluster))]] = cluster
    return clusters


def _free_names(model: str | None, group: Group, taken: set[str]) -> Iterator[str]:
    return (name for number in count(1) if (name := cluster_name(model, group, number)) not in taken)


def _place(ages: Floats, clusters: Texts, wanted: int, free_names: Iterator[str]) -> Texts:
    """`clusters` with each "" replaced by the name of the nearest cluster."""
    homeless = clusters == ""
    if not homeless.any():
        return clusters
    centres = {name: ages[rows].mean(axis=0) for name, rows in rows_by_value(clusters.tolist()).items() if name}
    if len(centres) < wanted:
        centres |= {next(free_names): centre for centre in _centres(ages[homeless], wanted - len(centres))}
    distances = np.linalg.norm(ages[:, None, :] - np.array(list(centres.values())), axis=2)
    return np.where(homeless, np.array(list(centres), dtype=object)[distances.argmin(axis=1)], clusters)


def _centres(ages: Floats, wanted: int) -> Floats:
    """At most `wanted` centres, the least worn first."""
    points, weights = np.unique(ages, axis=0, return_counts=True)  # sorted, so the order of the rows cannot matter
    if len(points) <= wanted:
        return points
    from sklearn.cluster import KMeans  # takes a second to load, and a refresh seldom needs it

    fit = KMeans(n_clusters=wanted, n_init=_RESTARTS, random_state=0).fit(points, sample_weight=weights)
    # Rounded, because the last digits depend on the number of threads.
    return np.unique(np.asarray(fit.cluster_centers_, dtype=float).round(6), axis=0)
