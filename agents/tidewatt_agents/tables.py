"""The tables `[pools.NAME]` and `[services.NAME]` of an agent's configuration."""

from typing import Annotated

from pydantic import Field

from tidewatt_agents.actuators.settings import DrainDriver, RoutingDriver
from tidewatt_agents.services import ServicePolicy, ServiceSettings
from tidewatt_agents.telemetry.prometheus.presets import PRESETS, PresetName, WorkUnit
from tidewatt_agents.telemetry.prometheus.settings import (
    PrometheusSettings,
    Queries,
    Selector,
    ServerQueries,
    ServiceQueries,
)
from tidewatt_agents.telemetry.settings import LivePool, LiveService
from tidewatt_models.base import Name, Record
from tidewatt_models.fleet import FleetSettings


class PoolTable(Record):
    """Servers that can stand in for each other."""

    servers: dict[Name, Annotated[list[Name], Field(min_length=1)]] = Field(default_factory=dict)
    """The pool's members, as inventory columns and their values, such as `{ role = ["web", "api"] }`. Every column must
    match, and letter case counts. `name`, `model` and `rack` go by these words, whatever the file calls them. A site's
    only pool may leave this out, and then has every server."""
    work_unit: WorkUnit | None = None
    """What this pool's load is counted in. It must be the same at every site. By default it is the file's
    `work_unit`."""
    fleet: FleetSettings = FleetSettings()
    """The pool's own figures. A key that is left out is as in `[fleet]`, except that a pool with another unit of work
    takes neither `rate_rps` nor `delay_bound_seconds` from there."""
    queries: ServerQueries = ServerQueries()
    """The pool's own queries for single servers. One that is left out is as in `[prometheus]`."""
    drain: list[DrainDriver] = Field(default_factory=list)
    """The programs that give work to only these servers. If neither the pool nor its services have one,
    `[[actuators.drain]]` applies. With no drain at all, the servers count while they are up, and never stop."""

    def live(self, site_unit: WorkUnit, fleet: FleetSettings, prometheus: PrometheusSettings) -> LivePool:
        """The pool's settings. It inherits the site's rates and load query only if it also counts in `site_unit`."""
        unit, own = self.work_unit or site_unit, self.queries
        if unit != site_unit:
            fleet, prometheus = fleet.without_rates(), _without_server_load(prometheus)
        # A preset's count of all requests would not weigh each by its service's work.
        units = [unit] if unit == "cores" else []
        queries = prometheus.expanded(prometheus.presets, units, prometheus.queries) | prometheus.expanded([], [], own)
        return LivePool(self.servers, unit, self.fleet.over(fleet), _of(ServerQueries, queries))


class ServiceTable(ServicePolicy):
    """A load with its own queries, limits and router."""

    presets: list[PresetName] = Field(default_factory=list)
    """The ready-made queries that this service uses."""
    selector: Selector = ""
    """PromQL label matchers that pick this service's series, such as `proxy="shop"`. They are added to the site's."""
    queries: ServiceQueries = ServiceQueries()
    """The service's own PromQL, which outranks the presets."""
    routing: RoutingDriver | None = None
    """The service's router. Without one, its traffic stays at this site."""
    drain: list[DrainDriver] = Field(default_factory=list)
    """The programs that give servers this service's work. A server of the pool counts only if one of them knows it.
    Several services may give the same drain."""

    def settings(self, name: str) -> ServiceSettings:
        return ServiceSettings(name=name, **{key: getattr(self, key) for key in ServicePolicy.model_fields})

    def live(self, name: str, pool_unit: WorkUnit, prometheus: PrometheusSettings, movable_share: float) -> LiveService:
        """The service with its presets expanded into queries. `movable_share` is the site's, which is the default."""
        units: set[WorkUnit] = {"requests/s", pool_unit}
        if not self.queries.arrivals_rps:
            counted = next((PRESETS[one].work_unit for one in self.presets if PRESETS[one].work_unit in units), None)
            self._check_preset(f"[services.{name}]", counted, pool_unit, movable_share)
            units &= {counted}
        queries = _of(ServiceQueries, prometheus.expanded(self.presets, units, self.queries, self.selector))
        return LiveService(self.settings(name), queries, Queries(**self.queries.model_dump()))

    def _check_preset(self, where: str, counted: WorkUnit | None, pool_unit: WorkUnit, movable_share: float) -> None:
        if counted is None:
            raise ValueError(f"{where} needs arrivals_rps in its queries, or a preset that counts its load")
        if counted != pool_unit and "work_per_request" not in self.model_fields_set:
            raise ValueError(f"{where} counts requests and its pool counts {pool_unit}, so it needs work_per_request")
        if counted == "cores" and self.work_per_request != 1:
            raise ValueError(f"{where} counts busy cores, as its pool does, so its work_per_request must be 1")
        if counted == "cores" and (movable_share if self.movable_share is None else self.movable_share) > 0:
            raise ValueError(
                f"{where}: busy cores show where work ran, not where it arrived, so moved work would count twice: "
                "set its movable_share = 0, or give your own query arrivals_rps"
            )


def _without_server_load(prometheus: PrometheusSettings) -> PrometheusSettings:
    return prometheus.replace(queries=prometheus.queries.replace(server_load_rps=None))


def _of(kind: type[Record], queries: dict[str, str]) -> dict[str, str]:
    return {name: query for name, query in queries.items() if name in kind.model_fields}
