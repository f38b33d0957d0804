"""A ClusterQueue's quota. Lowering it admits less, and evicts nothing."""

import json
from typing import Any, Literal

from tidewatt_agents.actuators.kubernetes.api import PREFIX, Api, ApiSettings, part
from tidewatt_agents.actuators.kubernetes.quantities import number
from tidewatt_agents.actuators.protocols import DriverError
from tidewatt_models.base import Name, Positive

_ORIGINAL = PREFIX + "original-quota"  # kept on the object, so that it can be restored without our state


class KueueSettings(ApiSettings):
    driver: Literal["kueue"]
    cluster_queue: Name
    flavor: Name
    resource: Name = "cpu"
    rps_per_unit: Positive = 1.0  # the work that one unit of the resource does
    api_version: Literal["v1beta1", "v1beta2"] = "v1beta2"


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
        # At the operator's own quota, a higher rate is as much in effect as it can be.
        units = _number(quota["nominalQuota"])
        capped = units >= _number(json.loads(notes[_ORIGINAL])["nominalQuota"])
        rps = units * self._settings.rps_per_unit
        return max(rps, float(notes.get(PREFIX + "rps", 0))) if capped else rps

    def set(self, value: float) -> None:
        queue = self._api.get(self._path)
        place, quota = self._quota(queue)
        notes = {_ORIGINAL: json.dumps(quota)} | queue["metadata"].get("annotations", {})
        original = json.loads(notes[_ORIGINAL])
        units = min(value / self._settings.rps_per_unit, _number(original["nominalQuota"]))
        lowered = original | {"nominalQuota": f"{round(units * 1000)}m"}
        if "lendingLimit" in original and _number(original["lendingLimit"]) > units:
            lowered["lendingLimit"] = lowered["nominalQuota"]  # Kueue refuses a larger one
        if queue["spec"].get("cohortName") or queue["spec"].get("cohort"):
            lowered["borrowingLimit"] = "0"  # or it would borrow what we took away
        self._write(queue, place, lowered, notes | {PREFIX + "rps": repr(value)})

    def restore(self) -> None:
        queue = self._api.get(self._path)
        notes = queue["metadata"].get("annotations", {})
        if _ORIGINAL in notes:
            others = {key: text for key, text in notes.items() if not key.startswith(PREFIX)}
            self._write(queue, self._quota(queue)[0], json.loads(notes[_ORIGINAL]), others)

    def _quota(self, queue: Any) -> tuple[str, Any]:
        wanted = self._settings.flavor, self._settings.resource
        for g, group in enumerate(queue["spec"].get("resourceGroups", [])):
            for f, flavor in enumerate(group["flavors"]):
                for r, resource in enumerate(flavor["resources"]):
                    if (flavor["name"], resource["name"]) == wanted:
                        return f"/spec/resourceGroups/{g}/flavors/{f}/resources/{r}", resource
        raise DriverError("the ClusterQueue has no flavor {!r} with the resource {!r}".format(*wanted))

    def _write(self, queue: Any, place: str, quota: Any, notes: dict[str, str]) -> None:
        change = [
            {"op": "test", "path": "/metadata/resourceVersion", "value": queue["metadata"]["resourceVersion"]},
            {"op": "add", "path": "/metadata/annotations", "value": notes},
            {"op": "replace", "path": place, "value": quota},
        ]
        self._api.patch(self._path, change)


def _number(quantity: object) -> float:
    return float(number(quantity))
