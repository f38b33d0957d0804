"""A simulated site in another process, as both source and actuator."""

from datetime import datetime
from urllib.parse import quote

from tidewatt_agents.ports import Observation, Signals
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.setpoint import Setpoint
from tidewatt_models.formats.timing import stamp
from tidewatt_runtime.http.peer import PeerClient


class SimulatorClient:
    def __init__(self, client: PeerClient, site: str) -> None:
        self._client = client
        self._path = f"/sites/{quote(site, safe='')}"

    def observe(self, now: datetime) -> Observation:
        return Observation.parse(self._client.fetch("GET", f"{self._path}/observation"), "the simulator")

    def history(self, start: datetime, end: datetime) -> Signals:
        span = {"start": stamp(start), "end": stamp(end)}
        return dict(self._client.fetch("GET", f"{self._path}/history", params=span))

    def forecasts(self, start: datetime, steps: int) -> Signals:
        return {}

    def records(self, start: datetime, end: datetime) -> list[StepRecord]:
        span = {"start": stamp(start), "end": stamp(end)}
        rows = self._client.fetch("GET", f"{self._path}/records", params=span)
        return [StepRecord.parse(row, "the simulator") for row in rows]

    def apply(self, setpoint: Setpoint) -> None:
        self._client.fetch("PUT", f"{self._path}/setpoint", json=setpoint.model_dump(mode="json"))
