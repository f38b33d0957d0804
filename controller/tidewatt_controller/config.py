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

    tick_seconds: Positive = 1.0  # how often to look whether a plan is due
    report_wait_seconds: NonNegative = 45.0  # for the last site, once the first has reported on a step
    silent_after_seconds: Positive = 300.0
    debounce_seconds: NonNegative = 15.0  # the least time between two plans for one step
    burst_share: Share = 0.01  # of a site's servers failing or returning since the last plan ...
    burst_servers: Annotated[Count, Field(ge=1)] = 1  # ... and at least this many, cause a new plan
    retries: Count = 2  # per step, after the solver has failed
    grace_hours: Annotated[Positive, Field(ge=1.5, le=72)] = 4.0  # how long agents follow a plan


class Replan(Record):
    """When a step under way is planned again, because load, intensity or PV has left its plan."""

    share: Annotated[Positive, Field(ge=0.05, le=10)] = 0.2  # how far a value must have moved
    gap_minutes: Annotated[Positive, Field(ge=1, le=60)] = 15.0  # the least time since the last plan
    per_step: Annotated[Count, Field(le=12)] = 2  # the most such plans in a step; 0 turns them off


class Planning(Record):
    """All that the coordinator's logic needs to know. A scenario and a configuration file both become this."""

    links: list[Link] = Field(default_factory=list, max_length=MAX_LINKS)
    services: list[Service] = Field(default_factory=list, max_length=MAX_SERVICES)
    costs: Costs = Costs()
    reserve: Reserve = Reserve()
    sla: Sla = Sla()
    schedule: Schedule = Schedule()
    replan: Replan = Replan()
    carbon_signal: Literal["average", "marginal", "mixed"] = "average"
    degraded_failed_share: Share = DEGRADED_FAILED_SHARE
    """The status page and `tidewatt status` say Degraded once this share of a pool's servers, and two, have failed."""

    @property
    def services_by_name(self) -> dict[str, Service]:
        """With the default service, which is there even if it is not listed."""
        return {DEFAULT: DEFAULT_SERVICE} | {service.name: service for service in self.services}

    @property
    def may_stop_servers(self) -> bool:
        """Real servers stop only once the operator has said how much of a lost site the others must carry."""
        return "site_loss_share" in self.reserve.model_fields_set


class SiteAccess(Record):
    name: PlainName
    token: Secret


class CoordinatorConfig(DaemonConfig, Planning):
    listen: ListenAddress = "127.0.0.1:9470"
    reader_token: Secret | None = None  # if given, needed for metrics, plan, status and ledger
    operator_token: Secret | None = None  # without one, no override can be made
    time_limit_seconds: Annotated[Positive, Field(ge=5, le=3600)] = 60.0  # of one solve, with its imports
    memory_limit_mib: Annotated[Count, Field(ge=512)] = MEMORY_LIMIT_MIB  # of one solve
    database: DatabaseSettings = DatabaseSettings()
    retention: Retention = Retention()
    sites: list[SiteAccess] = Field(min_length=1, max_length=MAX_SITES)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [site.name for site in self.sites]
        check_links(self.links, names)
        check_configured_services(self.services, set(names), len(self.links), self.timing.steps)
        if self.reader_token is None and not is_loopback(host_and_port(self.listen)[0]):
            raise ValueError(f"listening on {self.listen}, beyond loopback, needs a reader_token")
        return self
