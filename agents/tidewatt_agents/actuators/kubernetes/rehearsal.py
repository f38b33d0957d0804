"""A simulated drain, which moves one pod at a time to find out whether a node's pods fit elsewhere."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from tidewatt_agents.actuators.kubernetes.node_table import NodeTable
from tidewatt_agents.actuators.kubernetes.placement import Placement
from tidewatt_agents.actuators.kubernetes.pods import Pod
from tidewatt_agents.actuators.kubernetes.selectors import CORDON, tolerates


def largest_first(nodes: NodeTable, pods: Iterable[Pod]) -> list[Pod]:
    """The pods, sorted by the largest share that each requests of any of the cluster's resources."""

    def size(pod: Pod) -> list[float]:
        shares = (amount / max(nodes.total(name), 1) for name, amount in pod.needs.requests.items())
        return sorted(shares, reverse=True)

    return sorted(pods, key=size, reverse=True)


class Rehearsal:
    """Simulates one drain after another. Moved pods take up room, and move again if their new node is drained too."""

    def __init__(
        self, placement: Placement, pods: Iterable[Pod], waiting: Iterable[Pod], returning: Collection[str]
    ) -> None:
        """The `waiting` pods have no node yet, and go first. Pods of the `returning` owners ignore a cordon."""
        self._placement = placement
        self._returning = returning
        self._movers: dict[int | None, list[Pod]] = defaultdict(list)
        self._verdicts: dict[str, str | None] = {}
        rows = placement.nodes.index.rows
        for pod in pods:
            if pod.node and pod.needs_room:
                self._movers[rows.get(pod.node)].append(pod)
        hopeless = set()
        for pod in largest_first(placement.nodes, waiting):
            if pod.kind in hopeless:
                continue
            if (fit := placement.fit(pod)).obstacle:
                hopeless.add(pod.kind)
            else:
                placement.occupancy.move(pod, row := placement.emptiest(pod, fit.slots))
                self._movers[row].append(pod)

    def empty(self, node: str) -> str | None:
        """Why the node cannot be drained, or None. If it can, later calls see it cordoned and its pods moved."""
        if node not in self._verdicts:
            self._verdicts[node] = self._empty(self._placement.nodes.index.rows[node])
        return self._verdicts[node]

    def _empty(self, home: int) -> str | None:
        placement = self._placement
        was_closed, placement.closed[home] = placement.closed[home], True
        left, moved = largest_first(placement.nodes, self._movers[home]), dict[Pod, int]()
        while left:
            stuck = {}
            for pod in left:
                if isinstance(outcome := self._move(pod, home), int):
                    moved[pod] = outcome
                    continue
                stuck[pod] = outcome
                if not (pod.needs.affinity or pod.needs.spread):  # no other move can help it
                    left = list(stuck)
                    break
            if len(stuck) == len(left):
                for one in moved:
                    placement.occupancy.move(one, home)
                placement.closed[home] = was_closed
                return "pod {} {}".format(*stuck.popitem())
            left = list(stuck)
        for pod, row in moved.items():
            self._movers[row].append(pod)
        return None

    def _move(self, pod: Pod, home: int) -> int | str:
        """Move the pod and return the row of its new node, or else return the reason why it cannot move."""
        if tolerates(pod.needs.tolerations, CORDON) or pod.owner.uid in self._returning:
            return "would come back, since it ignores a cordon"
        placement = self._placement
        placement.occupancy.move(pod, None)
        fit = placement.fit(pod)
        row = home if fit.obstacle else placement.emptiest(pod, fit.slots)
        placement.occupancy.move(pod, row)
        return fit.obstacle or row
