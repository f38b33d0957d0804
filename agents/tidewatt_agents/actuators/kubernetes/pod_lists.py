"""Lists pods. The list of all pods is by far the costliest call, so a large cluster is asked for it less often."""

import time
from collections.abc import Sequence

from tidewatt_agents.actuators.kubernetes.api import Api
from tidewatt_agents.actuators.kubernetes.objects import PodObject
from tidewatt_agents.actuators.kubernetes.pods import Pod, pods_of

_UNFINISHED = "status.phase!=Succeeded,status.phase!=Failed"
_PODS_PER_SECOND = 500  # on average, between one list of all pods and the next
_FEW_PODS = 1000  # so many may be listed at any time
_RETRY_FACTOR = 5  # times as long as a list took to fail


class PodLists:
    """The lists of pods that a drain needs, each without finished pods."""

    def __init__(self, api: Api) -> None:
        self._api = api
        self._next_at = 0.0
        self.latest: Sequence[Pod] | None = None  # the last list of all

    def labelled(self, selector: str) -> list[Pod]:
        return self._list(labelSelector=selector, fieldSelector=_UNFINISHED)

    def on(self, node: str) -> list[Pod]:
        return self._list(fieldSelector=f"spec.nodeName={node},{_UNFINISHED}")

    def unplaced(self) -> list[Pod]:
        return [pod for pod in self.on("") if pod.unplaced]

    def all(self) -> Sequence[Pod] | None:
        """All the cluster's pods, or None if it is too soon to ask again."""
        if (start := time.monotonic()) < self._next_at:
            return None
        try:
            self.latest = pods = self._list(fieldSelector=_UNFINISHED)
        except Exception:
            self._next_at = start + _RETRY_FACTOR * (time.monotonic() - start)
            raise
        self._next_at = time.monotonic() + max(0, len(pods) - _FEW_PODS) / _PODS_PER_SECOND
        return pods

    def _list(self, **query: str) -> list[Pod]:
        return pods_of(self._api.items("/api/v1/pods", PodObject, **query))
