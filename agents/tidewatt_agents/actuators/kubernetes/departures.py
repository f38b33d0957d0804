"""Which pods may be evicted together. The scheduler chooses for itself, and may give one the room meant for another."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from tidewatt_agents.actuators.kubernetes.placement import Fit, Placement
from tidewatt_agents.actuators.kubernetes.pods import Pod


@dataclass
class _Flock:
    """Pods that are alike, and are between nodes."""

    pod: Pod
    demands: dict[str, int]
    nodes: int  # a bit for each that could take one
    most_on_one: float
    spare: float  # the slots that are left to one of them, if all other pods are placed as badly as can be
    size: int = 0

    def spoilt_by(self, other: "_Flock") -> float:
        """The most slots that one of the `other` pods can take away."""
        if not self.nodes & other.nodes:
            return 0
        return min(
            self.most_on_one, max(math.ceil(other.demands.get(key, 0) / own) for key, own in self.demands.items())
        )


class Departures:
    """A pod goes only if it, and each that is on its way, has a place wherever the scheduler puts the others."""

    def __init__(self, placement: Placement, waiting: Iterable[Pod]) -> None:
        self._placement = placement
        self._flocks: dict[Hashable, _Flock] = {}
        fits: dict[Hashable, Fit] = {}
        for pod in waiting:
            if (key := pod.kind) not in fits:
                fits[key] = placement.fit(pod)
            if not fits[key].obstacle:
                self._join(self._flock(pod, fits[key]))

    def may_go(self, pod: Pod) -> bool:
        """If so, it counts as on its way from now on."""
        placement, flocks = self._placement, self._flocks.values()
        if any(placement.entangled(pod, other.pod) for other in flocks):
            return False
        home = placement.occupancy.move(pod, None)
        fit = placement.fit(pod)
        placement.occupancy.move(pod, home)
        if fit.obstacle:
            return False
        own = self._flock(pod, fit)
        if own.spare < 1 or any((lost := other.spoilt_by(own)) and other.spare - lost < 1 for other in flocks):
            return False
        self._join(own)
        return True

    def stays(self, pod: Pod) -> None:
        """It was allowed to go, but did not."""
        flock = self._flocks[pod.kind]
        flock.size -= 1
        for other in self._flocks.values():
            other.spare += other.spoilt_by(flock)
        if not flock.size:
            del self._flocks[pod.kind]

    def _flock(self, pod: Pod, fit: Fit) -> _Flock:
        if known := self._flocks.get(pod.kind):
            return known
        nodes = int.from_bytes(np.packbits(fit.slots > 0).tobytes())
        new = _Flock(pod, self._placement.demands(pod), nodes, float(fit.slots.max()), float(fit.slots.sum()))
        new.spare -= sum(other.size * new.spoilt_by(other) for other in self._flocks.values())
        return new

    def _join(self, flock: _Flock) -> None:
        for other in self._flocks.values():
            other.spare -= other.spoilt_by(flock)
        flock.size += 1
        self._flocks[flock.pod.kind] = flock
