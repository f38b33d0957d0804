"""The simulated sites' routes, which stand in for telemetry and actuators."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from fastapi import FastAPI, HTTPException
from pydantic import SecretStr

from tidewatt_agents.forecast import HISTORY_DAYS
from tidewatt_agents.ports import Observation
from tidewatt_models.base import Count, Name, Record, Time
from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.setpoint import Setpoint
from tidewatt_runtime.config import Limits, ServerConfig
from tidewatt_runtime.http.body import Body
from tidewatt_runtime.http.gate import Gate
from tidewatt_runtime.http.server import new_app
from tidewatt_simulation.world import SimulatedSite, World


class Sabotage(Record):
    cluster: Name
    servers: Count


def build_world_api(world: World, lock: threading.Lock, token: SecretStr) -> FastAPI:
    """`lock` is held by whoever advances the world."""
    # Every agent has the same token, and a simulated hour may pass in under a second.
    gate = Gate({"simulator": token}, ServerConfig(limits=Limits(requests_per_second=1e6, connections=10_000)))
    app = new_app("tidewatt simulator", gate)
    app.router.dependencies += gate.guard("simulator", "simulator")

    @contextmanager
    def locked(name: str) -> Iterator[SimulatedSite]:
        if name not in world.sites:
            raise HTTPException(404, f"there is no site {name!r}, only {', '.join(world.sites)}")
        with lock:
            yield world.sites[name]

    @app.get("/sites/{name}/observation")
    def observation(name: str) -> Observation:
        with locked(name) as site:
            return site.observe(site.now)

    @app.get("/sites/{name}/history")
    def history(name: str, start: Time, end: Time) -> dict[str, list[float | None]]:
        if end - start > timedelta(days=HISTORY_DAYS):
            raise InputError(f"a site keeps {HISTORY_DAYS} days of history")
        with locked(name) as site:
            signals = site.history(start, end)
        return {key: [None if v is None or math.isnan(v) else v for v in values] for key, values in signals.items()}

    @app.get("/sites/{name}/records")
    def records(name: str, start: Time, end: Time) -> list[StepRecord]:
        with locked(name) as site:
            return site.records(start, end)

    @app.put("/sites/{name}/setpoint")
    def setpoint(name: str, body: Body) -> None:
        with locked(name) as site:
            site.apply(Setpoint.parse(body, "the setpoint"))

    @app.put("/sites/{name}/broken")
    def broken(name: str, body: Body) -> None:
        order = Sabotage.parse(body, "the request")
        with locked(name) as site:
            site.sabotage(order.cluster, order.servers)

    return app
