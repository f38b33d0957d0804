"""Where the pods are, or would be. Each total is counted when it is first asked for, and then follows every move."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property

import numpy as np

from tidewatt_agents.actuators.kubernetes.catalog import Catalog
from tidewatt_agents.actuators.kubernetes.needs import Needs, Peers, Term, clash
from tidewatt_agents.actuators.kubernetes.node_table import NodeTable
from tidewatt_agents.actuators.kubernetes.objects import Port
from tidewatt_agents.actuators.kubernetes.pods import Pod
from tidewatt_models.base import Floats


class Occupancy:
    """Totals over the pods on each node, as arrays with a row for each node."""

    def __init__(self, nodes: NodeTable, pods: Iterable[Pod], catalog: Catalog) -> None:
        self._size, self._catalog = len(nodes), catalog
        self._rows: dict[Needs, dict[Pod, int]] = defaultdict(dict)
        self._totals: dict[Hashable, tuple[Callable[[Pod], float], Floats]] = {}
        self._claimed: Counter[tuple[str, str]] = Counter()
        rows = nodes.index.rows
        for pod in pods:  # the unplaced too, so that the indexes below have every pod that may come
            placed = self._rows[pod.needs]
            if pod.node in rows:
                placed[pod] = rows[pod.node]
                if pod.claims and not pod.terminating:
                    self._claimed.update((pod.needs.namespace, claim) for claim in pod.claims)

    def move(self, pod: Pod, row: int | None) -> int | None:
        """Move the pod to the node in `row`, or off its node if that is None. Return its former row."""
        before = self._rows[pod.needs].pop(pod, None)
        if row is not None:
            self._rows[pod.needs][pod] = row
        for weigh, total in self._totals.values():
            if weight := weigh(pod):
                for place, sign in ((before, -1), (row, 1)):
                    if place is not None:
                        total[place] += sign * weight
        return before

    def requested(self, resource: str) -> Floats:
        return self._total(("requested", resource), lambda pod: pod.needs.requests.get(resource, 0), self._rows)

    def using(self, port: Port) -> Floats:
        return self._total(
            port, lambda pod: any(clash(port, own) for own in pod.needs.ports), (one for one in self._rows if one.ports)
        )

    def attached(self, driver: str) -> Floats:
        def volumes(pod: Pod) -> int:
            bound = (self._catalog.volume(pod.needs.namespace, claim) for claim in pod.claims)
            return sum(1 for one in bound if one and one.spec.csi and one.spec.csi.driver == driver)

        return self._total(("attached", driver), volumes, self._rows)

    def sharing(self, namespace: str, claim: str) -> int:
        """How many pods really use the claim, and are not about to end."""
        return self._claimed[namespace, claim]

    def among(self, *peers: Peers, ending_too: bool = False) -> Floats:
        """For each node, the number of its pods that match all of `peers`."""
        key = peers, ending_too
        if key in self._totals:
            return self._totals[key][1]
        chosen = {one for one in self._labelled(peers[0]) if all(self._catalog.among(each, one) for each in peers)}
        return self._total(key, lambda pod: pod.needs in chosen and (ending_too or not pod.terminating), chosen)

    def repelling(self, pod: Needs) -> list[tuple[str, Floats]]:
        """The pods whose anti-affinity keeps this one away, each with the label of the domain that they hold."""
        found = []
        for label in (None, *pod.labels.items()):
            for term, owners in self._repellers.get(label, {}).items():
                if self._catalog.among(term[1], pod):
                    found.append((term[0], self._of(term, owners)))
        return found

    def _of(self, key: Hashable, kinds: set[Needs]) -> Floats:
        return self._total(key, lambda pod: pod.needs in kinds, kinds)

    def _total(self, key: Hashable, weigh: Callable[[Pod], float], kinds: Iterable[Needs]) -> Floats:
        """The sum of `weigh` over each node's pods. It must be zero for a pod that is not of one of the `kinds`."""
        if key not in self._totals:
            placed = [self._rows[needs] for needs in kinds]
            rows = np.fromiter((row for pods in placed for row in pods.values()), np.int64)
            weights = np.fromiter((weigh(pod) for pods in placed for pod in pods), float)
            self._totals[key] = weigh, np.bincount(rows, weights, self._size).astype(float)
        return self._totals[key][1]

    def _labelled(self, peers: Peers) -> Iterable[Needs]:
        """The pods that may match the selector, from an index of labels. The caller must still test each."""
        labels = _one_of(peers)
        return self._rows if labels == [None] else (one for label in labels for one in self._by_label.get(label, ()))

    @cached_property
    def _by_label(self) -> dict[tuple[str, str] | None, list[Needs]]:
        found: dict[tuple[str, str] | None, list[Needs]] = defaultdict(list)
        for needs in self._rows:
            for label in needs.labels.items():
                found[label].append(needs)
        return found

    @cached_property
    def _repellers(self) -> dict[tuple[str, str] | None, dict[Term, set[Needs]]]:
        """The anti-affinity terms and the pods that have them, by a label that the term selects."""
        found: dict[tuple[str, str] | None, dict[Term, set[Needs]]] = defaultdict(lambda: defaultdict(set))
        for needs in self._rows:
            for term in needs.anti_affinity:
                for label in _one_of(term[1]):
                    found[label][term].add(needs)
        return found


def _one_of(peers: Peers) -> list[tuple[str, str] | None]:
    """Labels such that every matching pod has one of them, or [None] if the selector names no such label."""
    if peers.selector is None:
        return []
    listed = next((one for one in peers.selector if one.operator == "In"), None)
    return [(listed.key, value) for value in listed.values] if listed else [None]
