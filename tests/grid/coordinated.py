"""A coordinator's routes, and the commands that call them, in the test's own process."""

from contextlib import ExitStack
from datetime import UTC, datetime

from fastapi.testclient import TestClient
from pydantic import SecretStr
from typer.testing import CliRunner

from tidewatt.cli import app
from tidewatt_controller.api.access import Access
from tidewatt_controller.api.routes import build_api
from tidewatt_controller.config import Planning
from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.metrics.collector import Metrics
from tidewatt_controller.store import Store
from tidewatt_controller.store.sqlite import open_database
from tidewatt_models.formats.grid import GridReport
from tidewatt_models.formats.messages import Levers, Report
from tidewatt_models.formats.timing import Timing
from tidewatt_runtime.clock import ManualClock
from tidewatt_runtime.http.client import Reply
from tidewatt_runtime.http.peer import PeerClient

NOW = datetime(2026, 1, 5, 12, tzinfo=UTC)


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def serve_commands(coordinator, monkeypatch):
    tokens = {name: SecretStr(name) for name in coordinator.sites()}
    api = build_api(coordinator, Metrics(coordinator), Access(tokens, None, SecretStr("operator")))
    http = TestClient(api, headers={"Authorization": "Bearer operator"})

    def call(_, method, path, **options):
        reply = http.request(method, path, **options)
        return Reply(reply.status_code, reply.headers, reply.content)

    monkeypatch.setattr(PeerClient, "call", call)
    monkeypatch.setenv("TIDEWATT_OPERATOR_TOKEN", "operator")
    monkeypatch.setenv("USER", "kim")
    return http


class Coordinated(ExitStack):
    def __init__(self, folder, monkeypatch):
        super().__init__()
        self._folder, self._monkeypatch, self.clock = folder, monkeypatch, ManualClock(NOW)
        self.store = Store(open_database(folder / "tidewatt.db", durable=False))
        self.callback(self.store.close)
        self.restart()

    def restart(self):
        self.coordinator = Coordinator(
            ["east", "west"], Planning(), Timing(), None, self.store, self.clock, self._folder / "failed"
        )
        self.http = serve_commands(self.coordinator, self._monkeypatch)

    def report(self, site="east", **changes):
        fields = {"levers": Levers(servers=True), "grid": GridReport(grid_kw=50, firm_floor_kw=0)} | changes
        self.coordinator.receive(site, Report(sent_at=self.clock.now(), start=NOW, step_minutes=60, **fields))
