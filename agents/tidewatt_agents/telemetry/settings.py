"""The settings of a real site's sources, and the checks that they fit together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property

from tidewatt_agents.services import ServiceSettings
from tidewatt_agents.settings import SiteSettings
from tidewatt_agents.telemetry.feeds.settings import CarbonSettings, PriceSettings, PvHistory, PvSettings
from tidewatt_agents.telemetry.fleet.settings import FailureSettings, InventorySettings
from tidewatt_agents.telemetry.gate.limits import pv_range
from tidewatt_agents.telemetry.prometheus.presets import WorkUnit
from tidewatt_agents.telemetry.prometheus.settings import LOAD_QUERIES, PrometheusSettings, Queries
from tidewatt_agents.telemetry.steps import Bounds
from tidewatt_models.fleet import FleetSettings
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.timing import Timing
from tidewatt_runtime.config import Secret


@dataclass(frozen=True)
class LivePool:
    servers: Mapping[str, Sequence[str]]  # inventory column -> values; without any, every server
    work_unit: WorkUnit
    fleet: FleetSettings
    queries: Mapping[str, str]  # those that give a series for each server


@dataclass(frozen=True)
class LiveService:
    settings: ServiceSettings
    queries: Mapping[str, str]
    given: Queries  # those of them that come from no preset


@dataclass(frozen=True)
class LiveSettings:
    site: SiteSettings
    timing: Timing
    work_unit: WorkUnit
    backfill: timedelta
    prometheus: PrometheusSettings
    inventory: InventorySettings
    fleet: FleetSettings
    failures: FailureSettings
    carbon: CarbonSettings
    pv: PvSettings | None
    price: PriceSettings | None
    pools: Mapping[str, LivePool] = field(default_factory=dict)  # none at a site without services
    services: Mapping[str, LiveService] = field(default_factory=dict)
    only: LiveService | None = None  # in a view of one service

    def __post_init__(self) -> None:
        if self.only:
            return
        if not self.services:
            self._require("arrivals_rps", f"a site that counts {self.work_unit}")
        self._require("up", "every site")
        if self.site.battery:
            self._require("battery_soc", "a site with a battery")
        if isinstance(self.pv, PvHistory):
            self._require("pv_kw", 'PV with provider = "history"')
        if "pv_kw" in self.queries and self.pv is None:
            raise ValueError("the query pv_kw needs a table [pv], which gives the array's capacity_kw")
        if odd := self.prometheus.queues.keys() - {queue.name for queue in self.site.queues}:
            raise ValueError(f"[prometheus.queues] names the queue {min(odd)!r}, which [[site.queues]] lacks")
        busy_cores = self.work_unit == "cores" and not (self.services or self.prometheus.queries.arrivals_rps)
        if busy_cores and self.site.movable_share > 0:
            raise ValueError(
                "busy cores show where work ran, not where it arrived, so moved work would count twice: set "
                "movable_share = 0 in [site], or give your own query arrivals_rps"
            )

    def _require(self, query: str, needed_by: str) -> None:
        if query not in self.queries:
            raise ValueError(f"{needed_by} needs the query {query}: give it in [prometheus.queries], or by a preset")

    def read_secrets(self) -> None:
        """Raise if a secret is missing. Each is read again whenever it is used, so it can be rotated."""
        for table in filter(None, (self.prometheus, self.failures, self.carbon, self.pv)):
            for _, value in table:
                if isinstance(value, Secret):
                    value.read()

    @cached_property
    def queries(self) -> dict[str, str]:
        if self.only:
            return dict(self.only.queries)
        queries = self.prometheus.queries_in(self.work_unit)
        return {name: query for name, query in queries.items() if not (self.services and name in LOAD_QUERIES)}

    @cached_property
    def views(self) -> dict[str, "LiveSettings"]:
        """By service, the site's settings with only that service's queries. Without services there is one view."""
        site = self.site.replace(battery=None, queues=[])
        return {
            name: replace(self, site=site, prometheus=self.prometheus.replace(queries=one.given, queues={}), only=one)
            for name, one in self.services.items()
        } or {DEFAULT: self}

    @cached_property
    def all_services(self) -> list[ServiceSettings]:
        return [one.settings for one in self.services.values()] or [ServiceSettings(name=DEFAULT)]

    @cached_property
    def all_pools(self) -> Mapping[str, LivePool]:
        return self.pools or {DEFAULT: LivePool({}, self.work_unit, self.fleet, self.queries)}

    @property
    def pv_capacity_kw(self) -> float:
        return self.pv.capacity_kw if self.pv else 0.0

    @property
    def pv_bounds(self) -> Bounds:
        allowed = pv_range(self.pv_capacity_kw)
        return Bounds(allowed.least, allowed.most)
