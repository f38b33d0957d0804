"""An agent's configuration file."""

from dataclasses import replace
from datetime import timedelta
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from tidewatt_agents.actuators.gauge import GaugeSettings
from tidewatt_agents.actuators.settings import ActuatorSettings, Drivers
from tidewatt_agents.grid.settings import GridSettings
from tidewatt_agents.plant.remote import SimulatorSettings
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_agents.settings import SiteSettings
from tidewatt_agents.tables import PoolTable, ServiceTable
from tidewatt_agents.telemetry.feeds.settings import CarbonSettings, PriceSettings, PvSettings
from tidewatt_agents.telemetry.fleet.settings import FailureSettings, InventorySettings
from tidewatt_agents.telemetry.prometheus.presets import WorkUnit
from tidewatt_agents.telemetry.prometheus.settings import LOAD_QUERIES, PrometheusSettings, QueueQueries
from tidewatt_agents.telemetry.settings import LiveService, LiveSettings
from tidewatt_agents.wiring import Wiring
from tidewatt_models.base import Count, PlainName, Positive
from tidewatt_models.errors import InputError
from tidewatt_models.fleet import FleetSettings
from tidewatt_models.formats.messages import CarbonSignal
from tidewatt_models.formats.services import DEFAULT, MAX_POOLS_PER_SITE, MAX_SERVICES
from tidewatt_models.formats.sla import Sla
from tidewatt_runtime.config import DaemonConfig, Secret
from tidewatt_runtime.http.address import ListenAddress, host_and_port, is_loopback
from tidewatt_runtime.http.peer import Peer

_NEEDED_TABLES = ("prometheus", "inventory", "carbon")
_LIVE_TABLES = (*_NEEDED_TABLES, "fleet", "failures", "pv", "price", "actuators")
_LIVE_KEYS = {"servers", "fleet", "queries", "drain", "presets", "selector", "routing"}  # of a pool or a service


class AgentConfig(DaemonConfig):
    """One site's agent."""

    cycle_seconds: Positive = 10.0
    """The time between cycles. In each cycle the agent reads its site, reports, and applies the plan."""
    listen: ListenAddress | None = None
    """The `HOST:PORT` for health, status, metrics and failure events. Without it, the agent opens no port."""
    reader_token: Secret | None = None
    """If it is given, `/metrics` and `/v1/status` need it. It is required when `listen` is not a loopback address."""
    work_unit: WorkUnit = "requests/s"
    """What load is counted in, and so what `rps` stands for in every key. It must be the same at every site. A pool may
    have its own."""
    backfill_days: Annotated[Count, Field(ge=1, le=90)] = 28
    """How much history the agent reads at its start, so that it can forecast at once."""
    coordinator: Peer
    """How the agent reaches the coordinator."""
    site: SiteSettings
    """The site's name, overhead, battery, tariff and batch queues."""
    sla: Sla = Sla()
    """How often load may exceed capacity. Give the coordinator and every site the same."""
    pools: dict[PlainName, PoolTable] = Field(default_factory=dict, max_length=MAX_POOLS_PER_SITE)
    """The site's pools of servers. Without any, all servers form the pool `default`. A server in no pool is never
    counted or stopped, and is woken if tidewatt had switched it off. A server that matches two pools is refused, and so
    is a pool with no server or no service. The power actuator, the battery, `opt_in` and the budgets belong to the
    whole site. If a reload changes the pools' names, that step is booked without services or a saving, and the clusters
    get new names, so renew any pin."""
    services: dict[PlainName, ServiceTable] = Field(default_factory=dict, max_length=MAX_SERVICES)
    """The site's services. Without any, the site runs one service, `default`. With services, each has its own router
    and its own queries for load and the guard, so those are refused in `[actuators.routing]` and
    `[prometheus.queries]`. A reload may add or change services. One whose query `arrivals_rps` has changed reads its
    history afresh."""

    prometheus: PrometheusSettings | None = None
    """Where load, server state and power are read. A real site needs it."""
    inventory: InventorySettings | None = None
    """The table of the site's servers. A real site needs it."""
    fleet: FleetSettings = FleetSettings()
    """What each hardware model carries and draws, and how servers are grouped into clusters."""
    failures: FailureSettings = FailureSettings()
    """How the agent learns that a server has failed or been repaired."""
    carbon: CarbonSettings | None = None
    """The feed of carbon intensity. A real site needs it."""
    pv: PvSettings | None = None
    """The feed of solar power, if the site has panels."""
    price: PriceSettings | None = None
    """The feed of energy prices. Leave it out if `[site.tariff]` has `price_per_kwh`."""
    actuators: ActuatorSettings = ActuatorSettings()
    """What tidewatt may change at the site. Without any, it only plans and books."""
    control: ControlSettings = ControlSettings()
    """Which servers may stop, how quickly things may change, and the guard's limits."""
    grid: GridSettings = GridSettings()
    """Limits on the site's draw from the grid, given once, on a schedule or by OpenADR."""
    simulator: SimulatorSettings | None = None
    """A simulated site, which takes the place of the sources and actuators. The demo uses it."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_pools()
        if self.simulator is None:
            if (tariff := self.site.tariff) and (tariff.price_per_kwh is None) == (self.price is None):
                raise ValueError("give energy prices either as price_per_kwh in [site.tariff], or in [price]")
            self._check_services()
            self.live()
        elif given := self._live_keys():
            raise ValueError(f"[simulator] takes the place of [{given[0]}]: give one of them")
        if self.failures.token and self.listen is None:
            raise ValueError("a token in [failures] needs an address to listen on")
        if self.tls and self.listen is None:
            raise ValueError("[tls] needs an address to listen on; certificates for calling go in [coordinator]")
        if self.listen and self.reader_token is None and not is_loopback(host_and_port(self.listen)[0]):
            raise ValueError(f"listening on {self.listen}, beyond loopback, needs a reader_token")
        self._check_actuators()
        return self

    def _live_keys(self) -> list[str]:
        keys = [name for name in _LIVE_TABLES if getattr(self, name) != AgentConfig.model_fields[name].default]
        for kind, tables in (("pools", self.pools), ("services", self.services)):
            for name, table in tables.items():
                keys += [f"{kind}.{name}.{key}" for key in sorted(_LIVE_KEYS & table.model_fields_set)]
        return keys

    def _check_pools(self) -> None:
        pools = self.all_pools
        users = {f"[services.{name}]": service.pool for name, service in self.services.items()}
        for user, pool in (users | {f"queue {queue.name!r}": queue.pool for queue in self.site.queues}).items():
            if pool not in pools:
                raise ValueError(f"{user} runs on the pool {pool!r}, but the site has only {', '.join(pools)}")
        for name in self.pools:
            if name not in users.values():
                raise ValueError(f"[pools.{name}] has no service: add one that runs on it, or leave the pool out")

    def _check_services(self) -> None:
        """Refuse what would leave it open which service or pool a setting is about."""
        if not self.services:
            return
        for name, pool in self.pools.items():
            if len(self.pools) > 1 and not pool.servers:
                raise ValueError(f'[pools.{name}] must say which servers it has, as in servers = {{ role = ["web"] }}')
        if self.actuators.routing:
            raise ValueError("[actuators.routing] would move every service: give each its own [services.NAME.routing]")
        for query in LOAD_QUERIES:
            if self.prometheus and getattr(self.prometheus.queries, query):
                raise ValueError(f"{query} in [prometheus.queries] is of no service: put it in [services.NAME.queries]")
        counted: dict[str, str] = {}
        for name, service in self.live().services.items():
            if (first := counted.setdefault(service.queries["arrivals_rps"], name)) != name:
                raise ValueError(f"services {first!r} and {name!r} would count the same arrivals: give each a selector")

    def _check_actuators(self) -> None:
        actuators = self.actuators
        self.wiring.check()
        if actuators.power and not self.control.opt_in:
            raise ValueError("[actuators.power] needs opt_in in [control], which says what servers may stop")
        if actuators.battery and not self.site.battery:
            raise ValueError("[actuators.battery] needs a battery in [site]")
        if unknown := actuators.batch.keys() - {queue.name for queue in self.site.queues}:
            raise ValueError(f"[actuators.batch] names the queue {min(unknown)!r}, which [[site.queues]] lacks")
        if self.listen is None and any(isinstance(one, GaugeSettings) for one in actuators.each().values()):
            raise ValueError("a gauge needs an address to listen on")

    @property
    def all_pools(self) -> dict[str, PoolTable]:
        return self.pools or {DEFAULT: PoolTable()}

    @property
    def work_units(self) -> dict[str, WorkUnit]:
        """The unit of work of each pool."""
        return {name: pool.work_unit or self.work_unit for name, pool in self.all_pools.items()}

    @property
    def wiring(self) -> Wiring:
        in_cores = {queue.name for queue in self.site.queues if self.work_units[queue.pool] == "cores"}
        return Wiring(self.site.name, self.work_unit, self.actuators, self.all_pools, self.services, in_cores)

    @property
    def rules(self) -> Rules:
        services = [service.settings(name) for name, service in self.services.items()]
        units = self.work_units if services else {}
        if self.simulator:
            rules = Rules.at_ticks(self.site, self.control, self.simulator.tick, services)
            return replace(rules, work_units=units, grid=self.grid, site_unit=self.work_unit)
        boot, cycle = timedelta(minutes=self.failures.boot_minutes), timedelta(seconds=self.cycle_seconds)
        return Rules(self.site, self.control, boot, cycle, services, units, self.grid, self.work_unit)

    @property
    def has_meter(self) -> bool:
        """Whether the agent reads the site's draw from the grid, or can work it out."""
        return self.prometheus is None or bool(self.prometheus.queries.grid_kw or self.prometheus.queries.power_kw)

    def drivers(self) -> Drivers:
        return self.wiring.build()

    def vital_hosts(self) -> list[str]:
        """The machines that the agent depends on."""
        urls = [*self.coordinator.urls, *([self.prometheus.url] if self.prometheus else [])]
        hosts = [host for actuator in self.wiring.each().values() for host in actuator.hosts()]
        return hosts + [urlsplit(url).hostname or "" for url in urls]

    @property
    def carbon_signal(self) -> CarbonSignal | None:
        return self.carbon.signal if self.carbon else None

    def live(self) -> LiveSettings:
        if not (self.prometheus and self.inventory and self.carbon):
            lacking = ", ".join(f"[{name}]" for name in _NEEDED_TABLES if getattr(self, name) is None)
            raise InputError(f"a real site needs {lacking}; tidewatt init writes an example")
        pools = self.all_pools if self.services else {}
        return LiveSettings(
            site=self.site,
            timing=self.timing,
            work_unit=self.work_unit,
            backfill=timedelta(days=self.backfill_days),
            prometheus=self._with_all_queues(self.prometheus),
            inventory=self.inventory,
            fleet=self.fleet,
            failures=self.failures,
            carbon=self.carbon,
            pv=self.pv,
            price=self.price,
            pools={name: pool.live(self.work_unit, self.fleet, self.prometheus) for name, pool in pools.items()},
            services=self._live_services(self.prometheus),
        )

    def _with_all_queues(self, prometheus: PrometheusSettings) -> PrometheusSettings:
        """A queue whose actuator lists its jobs needs no query."""
        queues = {queue.name: QueueQueries() for queue in self.site.queues} | prometheus.queues
        for name in (queue.name for queue in self.site.queues):
            if queues[name].backlog_rps_hours is None and name not in self.actuators.job_queues:
                raise ValueError(
                    f"queue {name!r} needs backlog_rps_hours and deadline in [prometheus.queues.{name}], or an "
                    "actuator that lists its jobs: kubernetes or slurm"
                )
        return prometheus if queues == prometheus.queues else prometheus.replace(queues=queues)

    def _live_services(self, prometheus: PrometheusSettings) -> dict[str, LiveService]:
        return {
            name: service.live(name, self.work_units[service.pool], prometheus, self.site.movable_share)
            for name, service in self.services.items()
        }
