"""Which pods may be evicted together. The scheduler chooses for itself, and may give one the room meant for another."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable

import numpy as np

from tidewatt_agents.actuators.kubernetes.placement import Placement
from tidewatt_agents.actuators.kubernetes.pods import Pod
from tidewatt_models.base import Floats


class _Kind:
    """Pods that fit on the same nodes."""

    def __init__(self, pod: Pod, demands: dict[str, int], slots: Floats) -> None:
        self.pod, self.demands = pod, demands
        self.nodes = int.from_bytes(np.packbits(slots > 0).tobytes())  # a bit for each that could take one
        self.slots, self.most_on_one = int(slots.sum()), int(slots.max())
        self.spare = 0  # the slots that are left to one of them, if all other pods are placed as badly as can be


class Departures:
    """Allows an eviction only if every evicted pod will find a node, wherever the scheduler puts the others."""

    def __init__(self, placement: Placement, waiting: Iterable[Pod]) -> None:
        self._placement = placement
        self._kinds: dict[Hashable, _Kind | None] = {}
        self._moving: Counter[_Kind] = Counter()
        for kind, count in Counter(map(self._kind, waiting)).items():
            if kind:
                self._send(kind, count)

    def may_go(self, pod: Pod) -> bool:
        """Whether the pod may be evicted now. If it may, room is reserved for it."""
        if (kind := self._kind(pod)) is None or self._spare(kind) < 1:
            return False
        if any((lost := self._lost(other, kind)) and other.spare - lost < 1 for other in self._moving):
            return False
        self._send(kind, 1)
        return True

    def stays(self, pod: Pod) -> None:
        """Release the room of a pod whose eviction was refused."""
        if kind := self._kind(pod):
            self._send(kind, -1)

    def _kind(self, pod: Pod) -> _Kind | None:
        """The pod's kind, or None if no node can take it. The answer depends on the node that it leaves."""
        if (key := (pod.kind, pod.node)) not in self._kinds:
            placement = self._placement
            home = placement.occupancy.move(pod, None)
            fit = placement.fit(pod)
            placement.occupancy.move(pod, home)
            self._kinds[key] = None if fit.obstacle else _Kind(pod, placement.demands(pod), fit.slots)
        return self._kinds[key]

    def _spare(self, kind: _Kind) -> int:
        """How many more pods of this kind are sure of a slot, wherever the evicted pods land."""
        return kind.slots - sum(count * self._lost(kind, other) for other, count in self._moving.items())

    def _send(self, kind: _Kind, count: int) -> None:
        for other in self._moving:
            other.spare -= count * self._lost(other, kind)
        self._moving[kind] += count
        kind.spare = self._spare(kind) + self._lost(kind, kind)
        if not self._moving[kind]:
            del self._moving[kind]

    def _lost(self, kind: _Kind, other: _Kind) -> int:
        """The most slots that a pod of the `other` kind can take from those of `kind`."""
        if nodes := self._placement.reach(kind.pod, other.pod):
            return nodes * kind.most_on_one
        if not kind.nodes & other.nodes:
            return 0
        return min(
            kind.most_on_one, max(math.ceil(other.demands.get(key, 0) / own) for key, own in kind.demands.items())
        )
