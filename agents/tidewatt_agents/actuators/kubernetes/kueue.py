"""A ClusterQueue's quota. It is lowered so that less is admitted, and none of the queue's running work is preempted."""

import json
import math
from typing import Any, Literal

from tidewatt_agents.actuators.kubernetes.api import PREFIX, Api, ApiSettings, part
from tidewatt_agents.actuators.kubernetes.quantities import number
from tidewatt_agents.actuators.protocols import DriverError
from tidewatt_models.base import Name, Positive

# Kept on the object, so that it can be restored without our state.
_ORIGINAL, _ORIGINAL_PREEMPTION = PREFIX + "original-quota", PREFIX + "original-preemption"
_HELD, _RPS = PREFIX + "held", PREFIX + "rps"


class KueueSettings(ApiSettings):
    """Lowers a ClusterQueue's quota in Kueue, and never raises it above yours.

    While the quota is lowered, `withinClusterQueue` is `Never`, so work of higher priority waits for room. A queue in a
    cohort cannot borrow, and its quota never falls below what its running work holds. Until enough work has finished,
    its `stopPolicy` is `Hold`, which admits nothing in any flavor. A `stopPolicy` of your own is left alone. Your
    settings are kept in annotations that begin with `tidewatt/original-`.
    """

    driver: Literal["kueue"]
    """Selects this driver."""
    cluster_queue: Name
    """The ClusterQueue whose nominal quota is lowered."""
    flavor: Name
    """The flavor whose quota is lowered."""
    resource: Name = "cpu"
    """The resource whose quota is lowered."""
    rps_per_unit: Positive = 1.0
    """The work, in the pool's unit, that one unit of the resource stands for."""
    api_version: Literal["v1beta1", "v1beta2"] = "v1beta2"
    """The version of Kueue's API that the cluster serves."""


class KueueQuota:
    def __init__(self, settings: KueueSettings) -> None:
        self._api = Api(settings)
        self._settings = settings
        self._path = f"/apis/kueue.x-k8s.io/{settings.api_version}/clusterqueues/{part(settings.cluster_queue)}"

    def read(self) -> float | None:
        queue = self._api.get(self._path)
        _, quota = self._quota(queue)
        notes = queue["metadata"].get("annotations", {})
        if _ORIGINAL not in notes:
            return None
        if _HELD in notes and _stop_policy(queue) != "None":
            return float(notes[_RPS])
        # At the operator's own quota, a higher rate is as much in effect as it can be.
        units = _number(quota["nominalQuota"])
        capped = units >= _number(json.loads(notes[_ORIGINAL])["nominalQuota"])
        rps = units * self._settings.rps_per_unit
        return max(rps, float(notes.get(_RPS, 0))) if capped else rps

    def set(self, value: float) -> None:
        queue = self._api.get(self._path)
        place, quota = self._quota(queue)
        notes = {_ORIGINAL: json.dumps(quota)} | queue["metadata"].get("annotations", {})
        original = json.loads(notes[_ORIGINAL])
        most = _number(original["nominalQuota"])
        units = min(value / self._settings.rps_per_unit, most)
        limited, in_cohort = units < most, bool(queue["spec"].get("cohortName") or queue["spec"].get("cohort"))
        # Use above the quota counts as borrowed, and the cohort may reclaim it. So the quota follows the use down,
        # and the queue is on hold meanwhile, or it would fill each place that comes free.
        reserved = self._reserved(queue)
        above = limited and in_cohort and reserved > units
        milli = math.ceil(round(min(reserved, most) * 1000, 6)) if above else round(units * 1000)
        lowered = original | {"nominalQuota": f"{milli}m"}
        if "lendingLimit" in original and _number(original["lendingLimit"]) > milli / 1000:
            lowered["lendingLimit"] = lowered["nominalQuota"]  # Kueue refuses a larger one
        if in_cohort:
            lowered["borrowingLimit"] = "0"  # or it would borrow what we took away
        changes = _hold(queue, notes, above) | _spare_lower_priorities(queue, notes, limited)
        self._write(queue, notes | {_RPS: repr(value)}, changes | {place: lowered})

    def restore(self) -> None:
        queue = self._api.get(self._path)
        notes = queue["metadata"].get("annotations", {})
        if _ORIGINAL in notes:
            others = {key: text for key, text in notes.items() if not key.startswith(PREFIX)}
            changes = _hold(queue, others, False) | _spare_lower_priorities(queue, others, False)
            self._write(queue, others, changes | {self._quota(queue)[0]: json.loads(notes[_ORIGINAL])})

    def _reserved(self, queue: Any) -> float:
        """The units that running work holds, or that are promised to work about to start."""
        status = queue.get("status", {})
        totals = [
            _number(resource.get("total", 0))
            for flavor in (*status.get("flavorsReservation", []), *status.get("flavorsUsage", []))
            for resource in flavor["resources"]
            if (flavor["name"], resource["name"]) == (self._settings.flavor, self._settings.resource)
        ]
        return max(totals, default=0.0)

    def _quota(self, queue: Any) -> tuple[str, Any]:
        wanted = self._settings.flavor, self._settings.resource
        for g, group in enumerate(queue["spec"].get("resourceGroups", [])):
            for f, flavor in enumerate(group["flavors"]):
                for r, resource in enumerate(flavor["resources"]):
                    if (flavor["name"], resource["name"]) == wanted:
                        return f"/spec/resourceGroups/{g}/flavors/{f}/resources/{r}", resource
        raise DriverError("the ClusterQueue has no flavor {!r} with the resource {!r}".format(*wanted))

    def _write(self, queue: Any, notes: dict[str, str], changes: dict[str, Any]) -> None:
        """Patch the queue, with `changes` by path. A list's item is replaced, since adding would insert it."""
        patch = [
            {"op": "test", "path": "/metadata/resourceVersion", "value": queue["metadata"]["resourceVersion"]},
            {"op": "add", "path": "/metadata/annotations", "value": notes},
        ]
        for path, value in changes.items():
            patch.append({"op": "replace" if path[-1].isdecimal() else "add", "path": path, "value": value})
        self._api.patch(self._path, patch)


def _stop_policy(queue: Any) -> str:
    return str(queue["spec"].get("stopPolicy", "None"))


def _hold(queue: Any, notes: dict[str, str], wanted: bool) -> dict[str, str]:
    """The changes that begin or end our hold, which is marked in `notes`. The operator's own is left alone."""
    policy = _stop_policy(queue)
    ours = policy == "Hold" and _HELD in queue["metadata"].get("annotations", {})
    notes.pop(_HELD, None)
    if wanted and (ours or policy == "None"):
        notes[_HELD] = "true"
        return {"/spec/stopPolicy": "Hold"}
    return {"/spec/stopPolicy": "None"} if ours else {}


def _spare_lower_priorities(queue: Any, notes: dict[str, str], wanted: bool) -> dict[str, str]:
    """The changes that turn `withinClusterQueue` off or back on. Under a lower quota it would preempt work."""
    policy = queue["spec"].get("preemption", {}).get("withinClusterQueue", "Never")
    if policy == "Never":
        policy = queue["metadata"].get("annotations", {}).get(_ORIGINAL_PREEMPTION, policy)
    notes.pop(_ORIGINAL_PREEMPTION, None)
    if policy == "Never":
        return {}
    if wanted:
        notes[_ORIGINAL_PREEMPTION] = policy
    return {"/spec/preemption/withinClusterQueue": "Never" if wanted else policy}


def _number(quantity: object) -> float:
    return float(number(quantity))
