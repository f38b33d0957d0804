"""An agent's configuration file."""

from datetime import timedelta
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from tidewatt_agents.actuators.gauge import GaugeSettings
from tidewatt_agents.actuators.settings import ActuatorSettings, Drivers
from tidewatt_agents.plant.remote import SimulatorSettings
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_agents.settings import SiteSettings
from tidewatt_agents.telemetry.feeds.settings import CarbonSettings, PriceSettings, PvSettings
from tidewatt_agents.telemetry.fleet.settings import FailureSettings, InventorySettings
from tidewatt_agents.telemetry.prometheus.presets import WorkUnit
from tidewatt_agents.telemetry.prometheus.settings import PrometheusSettings
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_models.base import Count, Positive
from tidewatt_models.errors import InputError
from tidewatt_models.fleet import FleetSettings
from tidewatt_models.formats.messages import CarbonSignal
from tidewatt_models.formats.sla import Sla
from tidewatt_runtime.config import DaemonConfig, Secret
from tidewatt_runtime.http.address import ListenAddress, host_and_port, is_loopback
from tidewatt_runtime.http.peer import Peer

_NEEDED_TABLES = ("prometheus", "inventory", "carbon")
_LIVE_TABLES = (*_NEEDED_TABLES, "fleet", "failures", "pv", "price", "actuators")


class AgentConfig(DaemonConfig):
    """One site's agent."""

    cycle_seconds: Positive = 10.0
    listen: ListenAddress | None = None  # for health, metrics and failures
    reader_token: Secret | None = None  # if given, needed for metrics
    work_unit: WorkUnit = "requests/s"  # what `rps` stands for, at every site
    backfill_days: Annotated[Count, Field(ge=1, le=90)] = 28
    coordinator: Peer
    site: SiteSettings
    sla: Sla = Sla()

    prometheus: PrometheusSettings | None = None
    inventory: InventorySettings | None = None
    fleet: FleetSettings = FleetSettings()
    failures: FailureSettings = FailureSettings()
    carbon: CarbonSettings | None = None
    pv: PvSettings | None = None
    price: PriceSettings | None = None
    actuators: ActuatorSettings = ActuatorSettings()
    control: ControlSettings = ControlSettings()
    simulator: SimulatorSettings | None = None  # a simulated site, in place of the sources and actuators

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.simulator is None:
            self.live()
        elif given := [name for name in _LIVE_TABLES if getattr(self, name) != AgentConfig.model_fields[name].default]:
            raise ValueError(f"[simulator] takes the place of [{given[0]}]: give one of them")
        if self.failures.token and self.listen is None:
            raise ValueError("a token in [failures] needs an address to listen on")
        if self.tls and self.listen is None:
            raise ValueError("[tls] needs an address to listen on; certificates for calling go in [coordinator]")
        if self.listen and self.reader_token is None and not is_loopback(host_and_port(self.listen)[0]):
            raise ValueError(f"listening on {self.listen}, beyond loopback, needs a reader_token")
        self._check_actuators()
        return self

    def _check_actuators(self) -> None:
        actuators = self.actuators
        if actuators.power and not self.control.opt_in:
            raise ValueError("[actuators.power] needs opt_in in [control], which says what servers may stop")
        if actuators.battery and not self.site.battery:
            raise ValueError("[actuators.battery] needs a battery in [site]")
        if unknown := actuators.batch.keys() - {queue.name for queue in self.site.queues}:
            raise ValueError(f"[actuators.batch] names the queue {min(unknown)!r}, which [[site.queues]] lacks")
        if self.listen is None and any(isinstance(one, GaugeSettings) for one in actuators.each().values()):
            raise ValueError("a gauge needs an address to listen on")

    @property
    def rules(self) -> Rules:
        if self.simulator:
            return Rules.at_ticks(self.site, self.control, self.simulator.tick)
        boot, cycle = timedelta(minutes=self.failures.boot_minutes), timedelta(seconds=self.cycle_seconds)
        return Rules(self.site, self.control, boot, cycle)

    def drivers(self) -> Drivers:
        return self.actuators.build(self.site.name, counts_requests=self.work_unit != "cores")

    def vital_hosts(self) -> list[str]:
        """The machines that the agent depends on."""
        urls = [*self.coordinator.urls, *([self.prometheus.url] if self.prometheus else [])]
        hosts = [host for actuator in self.actuators.each().values() for host in actuator.hosts()]
        return hosts + [urlsplit(url).hostname or "" for url in urls]

    @property
    def carbon_signal(self) -> CarbonSignal | None:
        return self.carbon.signal if self.carbon else None

    def live(self) -> LiveSettings:
        if not (self.prometheus and self.inventory and self.carbon):
            lacking = ", ".join(f"[{name}]" for name in _NEEDED_TABLES if getattr(self, name) is None)
            raise InputError(f"a real site needs {lacking}; tidewatt init writes an example")
        return LiveSettings(
            site=self.site,
            timing=self.timing,
            work_unit=self.work_unit,
            backfill=timedelta(days=self.backfill_days),
            prometheus=self.prometheus,
            inventory=self.inventory,
            fleet=self.fleet,
            failures=self.failures,
            carbon=self.carbon,
            pv=self.pv,
            price=self.price,
        )
