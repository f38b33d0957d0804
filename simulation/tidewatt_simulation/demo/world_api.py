"""The simulated sites' routes, which stand in for telemetry and actuators."""

import math
import threading
from collections.abc import Iterator, Set
from contextlib import contextmanager
from datetime import datetime, timedelta

from fastapi import FastAPI, HTTPException
from pydantic import SecretStr

from tidewatt_agents.forecast import HISTORY_DAYS
from tidewatt_agents.forecast.peak.terms import KEPT_DAYS
from tidewatt_agents.plant.messages import (
    SERVER_COLUMNS,
    PlantCommands,
    PlantServerList,
    PlantSnapshot,
    as_flags,
    as_text,
)
from tidewatt_agents.plant.servers import PlantDrain, PlantPower
from tidewatt_agents.ports import Observation
from tidewatt_models.base import Count, Name, Record, Time
from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.services import DEFAULT
from tidewatt_runtime.config import Limits, ServerConfig
from tidewatt_runtime.http.body import Body
from tidewatt_runtime.http.gate import Gate
from tidewatt_runtime.http.server import new_app
from tidewatt_simulation.world import SiteTelemetry, World

_HOLD_SECONDS = 0.5  # the longest that an agent waits for something to act on


class Sabotage(Record):
    cluster: Name
    servers: Count


class SharedWorld:
    """The world, for the routes' threads and for whoever moves it. Hold `changed` to touch it."""

    def __init__(self, world: World) -> None:
        self.world = world
        self.changed = threading.Condition()
        self.acted: dict[str, tuple[datetime, int]] = {}  # by site: the tick and the plan of its agent's last cycle
        self.newest_plan_id = 0  # as far as it is known here

    def due(self, site: str) -> bool:
        """Whether a site's agent has yet to act on this tick and the newest plan."""
        time, plan_id = self.acted.get(site, (None, 0))
        return time != self.world.now or plan_id < self.newest_plan_id


def build_world_api(shared: SharedWorld, token: SecretStr) -> FastAPI:
    # Every agent has the same token, and a simulated hour may pass in a second.
    gate = Gate({"simulator": token}, ServerConfig(limits=Limits(requests_per_second=1e6, connections=10_000)))
    app, world = new_app("tidewatt simulator", gate), shared.world
    app.router.dependencies += gate.guard("simulator", "simulator")

    @contextmanager
    def locked(name: str) -> Iterator[SiteTelemetry]:
        if name not in world.sites:
            raise HTTPException(404, f"there is no site {name!r}, only {', '.join(world.sites)}")
        with shared.changed:
            yield world.telemetry[name]

    @app.get("/sites/{name}/observation")
    def observation(name: str) -> Observation:
        with locked(name) as seen:
            return seen.observe(world.now)

    @app.get("/sites/{name}/snapshot")
    def snapshot(name: str) -> PlantSnapshot:
        with locked(name) as seen:
            return _snapshot(seen)

    @app.get("/sites/{name}/servers")
    def servers(name: str) -> PlantServerList:
        with locked(name) as seen:
            listed = seen.servers().listed
        return PlantServerList(
            names=listed.index.names,
            clusters=[listed.cluster_names[number] for number in listed.cluster.tolist()],
            racks=list(map(str, listed.rack.tolist())),
            wear_days=listed.wear_days.tolist(),
            stoppable=as_text(listed.stoppable),
        )

    @app.get("/sites/{name}/history")
    def history(name: str, start: Time, end: Time) -> dict[str, list[float | None]]:
        if not timedelta(0) <= end - start <= timedelta(days=HISTORY_DAYS):
            raise InputError(f"a site keeps {HISTORY_DAYS} days of history")
        with locked(name) as seen:
            signals = seen.history(start, end)
        return {key: [None if v is None or math.isnan(v) else v for v in values] for key, values in signals.items()}

    @app.get("/sites/{name}/reading-minutes")
    def reading_minutes(name: str) -> float:
        with locked(name) as seen:
            return seen.reading_window / timedelta(minutes=1)

    @app.get("/sites/{name}/readings")
    def readings(name: str, start: Time, count: int, minutes: int, service: str = DEFAULT) -> list[float | None]:
        if not (count >= 0 and 0 < minutes <= 60 and count * minutes <= KEPT_DAYS * 1440):
            raise InputError(f"a site keeps {KEPT_DAYS} days of readings, 1 to 60 minutes apart")
        with locked(name) as seen:
            _check_services(seen, {service})
            values = seen.past_readings(start, count, timedelta(minutes=minutes), service)
        return [None if math.isnan(value) else value for value in values.tolist()]

    @app.get("/sites/{name}/records")
    def records(name: str, start: Time, end: Time) -> list[StepRecord]:
        with locked(name) as seen:
            return seen.records(start, end)

    @app.put("/sites/{name}/commands")
    def commands(name: str, body: Body) -> None:
        """The answer is held back for a moment, so that an agent cycles at once when the world has moved."""
        given = PlantCommands.parse(body, "the commands")
        with locked(name) as seen:
            _obey(seen, given)
            repeated, shared.acted[name] = shared.acted.get(name), (given.time, given.plan_id)
            shared.changed.notify_all()
            if repeated == shared.acted[name] and shared.due(name):  # it cannot get the plan, so asking again is futile
                shared.changed.wait_for(lambda: world.now != given.time, _HOLD_SECONDS)
            shared.changed.wait_for(lambda: shared.due(name), _HOLD_SECONDS)

    @app.put("/sites/{name}/broken")
    def broken(name: str, body: Body) -> None:
        order = Sabotage.parse(body, "the request")
        with locked(name) as seen:
            seen.site.sabotage(order.cluster, order.servers)

    return app


def _snapshot(seen: SiteTelemetry) -> PlantSnapshot:
    site, now = seen.site, seen.site.now
    start = seen.timing.window_start(now)
    return PlantSnapshot(
        time=now,
        listed_at=now.replace(hour=0, minute=0),
        observation=seen.observe(now),
        load=seen.load(),
        servers={column: as_text(getattr(site.servers, column)) for column in SERVER_COLUMNS},
        failed=as_text(seen.servers().failed),
        legs=site.legs,
        shares=site.plant.shares,
        service_shares=site.plant.service_shares,
        dials=site.plant.dials,
        forecasts_start=start,
        forecasts={name: list(values) for name, values in seen.forecasts(start, seen.timing.steps).items()},
    )


def _check_services(seen: SiteTelemetry, names: Set[str]) -> None:
    if unknown := names - {service.name for service in seen.site.services}:
        raise InputError(f"the site has no service {min(unknown)!r}")


def _obey(seen: SiteTelemetry, given: PlantCommands) -> None:
    site, servers = seen.site, seen.site.servers
    powered, opened, named = as_flags(given.powered), as_flags(given.open), servers.index.named
    if not len(powered) == len(opened) == len(servers.index):
        raise InputError(f"the commands: the site has {len(servers.index)} servers")
    _check_services(seen, given.service_shares.keys())
    destinations = set(given.shares).union(*given.service_shares.values())
    if unknown := (destinations - site.legs.keys()) | (given.unbooted.keys() - servers.index.rows.keys()):
        raise InputError(f"the commands: {min(unknown)!r} is unknown")
    drain, power = PlantDrain(servers), PlantPower(servers)
    for name in named(opened != servers.open):
        (drain.restore if opened[servers.index.rows[name]] else drain.drain)(name)
    for name in named(powered != servers.powered):
        power.switch(name, bool(powered[servers.index.rows[name]]))
    for name, failed in given.unbooted.items():
        seen.boot_failed(name, over=not failed)
    site.plant.shares, site.plant.dials = given.shares, given.dials
    site.plant.service_shares = given.service_shares
