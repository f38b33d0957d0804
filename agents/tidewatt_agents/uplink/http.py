"""The way to a coordinator over HTTP."""

from urllib.parse import quote

from tidewatt_models.errors import InputError
from tidewatt_models.formats.heartbeat import Heartbeat, HeartbeatReply
from tidewatt_models.formats.messages import Assignment, Report
from tidewatt_runtime.http.peer import PeerClient


class HttpUplink:
    def __init__(self, client: PeerClient, site: str) -> None:
        self._client = client
        self._path = f"/v1/sites/{quote(site, safe='')}"

    def send(self, report: Report) -> None:
        """InputError means that the report itself is refused, so that sending it again will not help."""
        reply = self._client.call("POST", f"{self._path}/report", json=report.model_dump(mode="json"))
        if reply.status in (413, 422):
            raise InputError(reply.refusal())
        reply.content()

    def fetch(self) -> Assignment | None:
        data = self._client.fetch("GET", f"{self._path}/plan")
        return None if data is None else Assignment.parse(data, "the plan", tolerant=True)

    def exchange(self, standing: Heartbeat) -> HeartbeatReply:
        data = self._client.fetch("POST", f"{self._path}/standing", json=standing.model_dump(mode="json"))
        return HeartbeatReply.parse(data, "the coordinator's guidance", tolerant=True)
