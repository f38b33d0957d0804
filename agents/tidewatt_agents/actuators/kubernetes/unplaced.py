"""The pods that wait for a node, and which of the nodes that we closed could take them."""

from collections.abc import Iterable, Mapping
from datetime import datetime

import numpy as np

from tidewatt_agents.actuators.kubernetes.placement import Placement
from tidewatt_agents.actuators.kubernetes.pods import Pod
from tidewatt_models.fleet.inventory import Flags

_CLOCKS_DIFFER_SECONDS = 60.0


def takers(
    placement: Placement, pods: Iterable[Pod], closed_at: Mapping[str, datetime | None], whole: bool
) -> dict[Pod, Flags]:
    """For each pending pod, the closed nodes that could take it. A pod with no such node is left out.

    `whole` says that the placement has all the cluster's pods. Otherwise its nodes are taken to be empty.
    """
    index = placement.nodes.index
    ours, closed_seconds = index.flags(closed_at), np.full(len(index), -np.inf)
    for node, time in closed_at.items():
        closed_seconds[index.rows[node]] = time.timestamp() if time else -np.inf
    found, judged = {}, {}
    for pod in pods:
        if pod.kind not in judged:
            fit = placement.fit(pod, reopened=ours, alone=not whole)
            # Then something that is not known here keeps it waiting, and that may or may not be a closed node.
            puzzling = fit.doubt is not None or (whole and not fit.lacking and not placement.fit(pod).lacking)
            judged[pod.kind] = fit.slots > 0, puzzling
        flags, puzzling = judged[pod.kind]
        if puzzling and flags.any():  # a node that was still open while it waited is not what it lacks
            flags = flags & (closed_seconds < pod.waits_since.timestamp() + _CLOCKS_DIFFER_SECONDS)
        if flags.any():
            found[pod] = flags
    return found
