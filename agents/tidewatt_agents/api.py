"""The agent's routes: health, status, metrics, and failures."""

from collections import Counter
from collections.abc import Iterator

from fastapi import FastAPI, HTTPException, Request, Response
from prometheus_client import CollectorRegistry

from tidewatt_agents.agent import Agent
from tidewatt_agents.config import AgentConfig
from tidewatt_agents.status import AgentStatus, agent_status
from tidewatt_agents.telemetry.fleet.events import Notification, PlainEvents
from tidewatt_agents.telemetry.fleet.fleet import LiveFleet
from tidewatt_agents.telemetry.fleet.outages import Outcome
from tidewatt_agents.telemetry.fleet.settings import FailureSettings
from tidewatt_models.base import Record
from tidewatt_runtime.http.body import Body
from tidewatt_runtime.http.gate import READER, SPECS, Gate
from tidewatt_runtime.http.openapi import METRICS_REPLY, takes
from tidewatt_runtime.http.server import metrics_response, new_app
from tidewatt_runtime.metrics import Reading, StateCollector

SITE_SPECS = {name: spec._replace(labels=("site", *spec.labels)) for name, spec in SPECS.items()}


class Taken(Record):
    outcomes: dict[Outcome, int]


def gate_of(config: AgentConfig) -> Gate:
    return Gate({READER: config.reader_token, "failures": config.failures.token}, config)


def build_api(
    config: AgentConfig, registry: CollectorRegistry, fleet: LiveFleet | None, agent: Agent | None = None
) -> FastAPI:
    gate = gate_of(config)
    app = new_app("tidewatt agent", gate)

    def readings() -> Iterator[Reading]:
        return ((name, (config.site.name, *labels), value) for name, labels, value in gate.readings())

    registry.register(StateCollector("tidewatt_agent_", SITE_SPECS, readings))

    @app.get("/metrics", dependencies=gate.readers(), response_class=Response, responses=METRICS_REPLY)
    def scrape(request: Request) -> Response:
        """The agent's metrics, for Prometheus."""
        return metrics_response(registry, request)

    if agent:

        @app.get("/v1/status", dependencies=gate.readers())
        def status() -> AgentStatus:
            """The site's troubles and its guard, as the agent itself knows them."""
            return agent_status(agent)

    if fleet:
        _add_failure_routes(app, fleet, config.failures, gate)
    return app


def _add_failure_routes(app: FastAPI, fleet: LiveFleet, settings: FailureSettings, gate: Gate) -> None:
    reporter = gate.guard("failures", "failures")

    def acknowledge(outcomes: list[Outcome]) -> Taken:
        if not fleet.save_failures():
            raise HTTPException(503, "the events cannot be stored; send them again")  # Alertmanager retries a 5xx
        return Taken(outcomes=Counter(outcomes))

    @app.post("/v1/alertmanager", dependencies=reporter, openapi_extra=takes(Notification, tolerant=True))
    def alertmanager(body: Body) -> Taken:
        """Alertmanager's webhook. Success means that the alerts are on disk."""
        return acknowledge(Notification.parse(body, "the notification", tolerant=True).apply(fleet, settings))

    @app.post("/v1/events", dependencies=reporter, openapi_extra=takes(PlainEvents))
    def events(body: Body) -> Taken:
        """Failures and repairs from any other source. Success means that they are on disk."""
        return acknowledge(PlainEvents.parse(body, "the events").apply(fleet))
