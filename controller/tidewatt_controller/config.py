"""The coordinator's configuration file."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tidewatt_controller.planning.solver import MEMORY_LIMIT_MIB
from tidewatt_controller.store.settings import DatabaseSettings, Retention
from tidewatt_models.base import Count, NonNegative, PlainName, Positive, Record, Share
from tidewatt_models.formats.problem import (
    DEFAULT_SERVICE,
    MAX_LINKS,
    MAX_SITES,
    Costs,
    Link,
    Reserve,
    Service,
    check_links,
)
from tidewatt_models.formats.services import DEFAULT, MAX_SERVICES, check_configured_services
from tidewatt_models.formats.sla import Sla
from tidewatt_models.server_losses import DEGRADED_FAILED_SHARE
from tidewatt_runtime.config import DaemonConfig, Secret
from tidewatt_runtime.http.address import ListenAddress, host_and_port, is_loopback


class Schedule(Record):
    """When plans are made and how long they hold."""

    tick_seconds: Positive = 1.0
    """How often the coordinator looks whether a plan is due."""
    report_wait_seconds: NonNegative = 45.0
    """How long the coordinator waits for the other sites, once the first has reported on a step."""
    silent_after_seconds: Positive = 300.0
    """A site that has not reported for this long counts as silent."""
    debounce_seconds: NonNegative = 15.0
    """The least time between two plans for one step."""
    burst_share: Share = 0.01
    """A new plan is made when this share of a site's servers has failed, returned or become free to stop since the last
    plan."""
    burst_servers: Annotated[Count, Field(ge=1)] = 1
    """The fewest servers that count as such a burst, whatever `burst_share` says."""
    retries: Count = 2
    """How often a failed solve is tried again within one step."""
    grace_hours: Annotated[Positive, Field(ge=1.5, le=72)] = 4.0
    """How long agents follow a plan without a newer one. After that, they go to the fail-safe."""


class Replan(Record):
    """When a step that has begun is planned again, because load, intensity or PV has departed from its plan."""

    share: Annotated[Positive, Field(ge=0.05, le=10)] = 0.2
    """How far a site must have departed from the plan. For load, it is a share of the lower of the two loads, and the
    site's hourly headroom takes its place if that is larger. For intensity, it is a share of the planned value, or of
    100 g/kWh if that is larger. For PV, it is a share of the site's planned power. Only a site whose routing, batch or
    battery is a lever of the plan counts."""
    gap_minutes: Annotated[Positive, Field(ge=1, le=60)] = 15.0
    """The least time between the last plan and such a new one."""
    per_step: Annotated[Count, Field(le=12)] = 2
    """The most such plans in a step, for all sites together. 0 turns them off."""


class Planning(Record):
    """All that the coordinator's logic needs to know. A scenario and a configuration file both become this."""

    links: list[Link] = Field(default_factory=list, max_length=MAX_LINKS)
    """The links along which traffic may move. A link's latency is the larger of its `latency_ms` and what the agent at
    its source measures. With neither, the link carries no service that has a latency limit. A measurement that rises
    past a limit brings a new plan at once. So that traffic does not flap, plans go by that peak until readings have
    been a tenth lower for 15 minutes, or for four hours at most."""
    services: list[Service] = Field(default_factory=list, max_length=MAX_SERVICES)
    """The services, and where each may go. A site's report is refused if one of its services is missing here, or has
    another `pool` or `work_per_request`. A service goes only to sites that report it and give its pool the same unit.
    List the service `default` only to give it limits."""
    costs: Costs = Costs()
    """How a plan weighs carbon, money and moved traffic against each other."""
    reserve: Reserve = Reserve()
    """The spare servers that run in case of failures. No real server stops until `site_loss_share` is given, even as
    0."""
    sla: Sla = Sla()
    """How often load may exceed capacity. Give every site the same."""
    schedule: Schedule = Schedule()
    """When plans are made, and how long they hold."""
    replan: Replan = Replan()
    """When a step that has begun is planned again."""
    carbon_signal: Literal["average", "marginal", "mixed"] = "average"
    """The kind of carbon intensity that sites must report. A site that reports the other kind is refused. `mixed`
    allows both, although they are not comparable."""
    degraded_failed_share: Share = DEGRADED_FAILED_SHARE
    """The status page and `tidewatt status` say Degraded once this share of a pool's servers has failed, if that is at
    least two servers."""

    @property
    def services_by_name(self) -> dict[str, Service]:
        """Every service, including the default one, which need not be listed."""
        return {DEFAULT: DEFAULT_SERVICE} | {service.name: service for service in self.services}

    @property
    def may_stop_servers(self) -> bool:
        """Real servers stop only once the operator has said how much of a lost site the others must carry."""
        return "site_loss_share" in self.reserve.model_fields_set


class SiteAccess(Record):
    """A site whose agent may report."""

    name: PlainName
    """The site's name, as in its agent's `[site]`."""
    token: Secret
    """The token that this site's agent presents. All tokens must differ."""


class CoordinatorConfig(DaemonConfig, Planning):
    listen: ListenAddress = "127.0.0.1:9470"
    """The `HOST:PORT` for agents, commands, metrics and the status page."""
    reader_token: Secret | None = None
    """If it is given, metrics, status, plans and the ledger need it. It is required when `listen` is not a loopback
    address."""
    operator_token: Secret | None = None
    """The token for overrides, curtailments and corrections. Without it, none can be made."""
    time_limit_seconds: Annotated[Positive, Field(ge=5, le=3600)] = 60.0
    """The time allowed for one solve. The solver, the verifier and the fallback are each killed after 1.8 times
    this."""
    memory_limit_mib: Annotated[Count, Field(ge=512)] = MEMORY_LIMIT_MIB
    """The memory that the solver, the verifier or the fallback may add to its process. In a container, set it 1 GiB
    below the container's limit."""
    database: DatabaseSettings = DatabaseSettings()
    """Where plans, overrides and the ledger are stored. By default that is SQLite, in `state_dir`."""
    retention: Retention = Retention()
    """How long the store keeps its records."""
    sites: list[SiteAccess] = Field(min_length=1, max_length=MAX_SITES)
    """The sites that the coordinator plans for."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [site.name for site in self.sites]
        check_links(self.links, names)
        check_configured_services(self.services, set(names), len(self.links), self.timing.steps)
        if self.reader_token is None and not is_loopback(host_and_port(self.listen)[0]):
            raise ValueError(f"listening on {self.listen}, beyond loopback, needs a reader_token")
        return self
