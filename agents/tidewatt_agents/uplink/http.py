"""The way to a coordinator over HTTP, whatever its version."""

from urllib.parse import quote

from tidewatt_models.errors import InputError
from tidewatt_models.formats.features import FEATURES, FeatureRefusal, needed_features, translated
from tidewatt_models.formats.heartbeat import Heartbeat, HeartbeatReply
from tidewatt_models.formats.late_intensities import LateIntensities, LateIntensitiesReply
from tidewatt_models.formats.messages import Assignment, Report
from tidewatt_runtime.http.client import CallError, Reply
from tidewatt_runtime.http.peer import PeerClient


class HttpUplink:
    def __init__(self, client: PeerClient, site: str) -> None:
        self._client = client
        self._path = f"sites/{quote(site, safe='')}"
        self.degraded: list[str] = []  # what the last stored report lost, because the coordinator is older

    def send(self, report: Report) -> None:
        """Send a report, without any feature that the coordinator lacks. InputError means that it was refused.

        Nothing is assumed from earlier replies. A booked step is final, and after a takeover or a rollback the very
        next answer may come from an older coordinator.
        """
        losses: list[str] = []
        for _ in range(len(FEATURES) + 1):  # each refusal takes away at least one
            needs = needed_features(report)
            reply = self._post(report, needs)
            if not (lacking := _lacking(reply, needs)):
                break
            report, lost = translated(report, lacking)
            losses += lost
        if reply.status in (413, 422):
            raise InputError(reply.refusal())
        reply.content()
        self.degraded = losses

    def _post(self, report: Report, needs: list[str]) -> Reply:
        """Post the report. One that `needs` features goes to /v2, since version 0.1 would ignore them on /v1."""
        path, params = (f"/v2/{self._path}/report", {"needs": needs}) if needs else (f"/v1/{self._path}/report", None)
        return self._client.call("POST", path, params=params, json=report.model_dump(mode="json"))

    def send_intensities(self, late: LateIntensities) -> bool:
        reply = self._client.call("POST", f"/v1/{self._path}/intensities", json=late.model_dump(mode="json"))
        if reply.status == 404:
            raise CallError("the coordinator is too old to take them, so they wait until it is upgraded")
        return LateIntensitiesReply.parse(reply.content(), "the reply to the intensities", tolerant=True).stored

    def fetch(self) -> Assignment | None:
        data = self._client.fetch("GET", f"/v1/{self._path}/plan")
        return None if data is None else Assignment.parse(data, "the plan", tolerant=True)

    def exchange(self, heartbeat: Heartbeat) -> HeartbeatReply:
        data = self._client.fetch("POST", f"/v1/{self._path}/standing", json=heartbeat.model_dump(mode="json"))
        return HeartbeatReply.parse(data, "the reply to the heartbeat", tolerant=True)


def _lacking(reply: Reply, needs: list[str]) -> set[str]:
    """The features among `needs` that the coordinator lacks, according to its reply."""
    if reply.status == 409:
        return set(needs) & set(FeatureRefusal.parse(reply.json(), "the refusal", tolerant=True).lacking)
    return set(needs) if reply.status == 404 else set()
