"""The table `[actuators]`, and the drivers that it describes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import Field

from tidewatt_agents.actuators.gauge import Gauge, GaugeSettings
from tidewatt_agents.actuators.haproxy import HaproxyDrain, HaproxyRouter, HaproxySettings
from tidewatt_agents.actuators.ipmi import IpmiPower, IpmiSettings
from tidewatt_agents.actuators.kubernetes.httproute import HttpRouter, HttpRouteSettings
from tidewatt_agents.actuators.kubernetes.jobs import JobSettings, KubernetesJobs
from tidewatt_agents.actuators.kubernetes.kueue import KueueQuota, KueueSettings
from tidewatt_agents.actuators.kubernetes.nodes import NodeDrain, NodeSettings
from tidewatt_agents.actuators.plugin import PluginSettings
from tidewatt_agents.actuators.protocols import Dial, Drain, DriverSettings, JobGate, Power, Role, Router
from tidewatt_agents.actuators.redfish import RedfishPower, RedfishSettings
from tidewatt_agents.actuators.slurm import SlurmDrain, SlurmJobs, SlurmJobSettings, SlurmPower, SlurmSettings
from tidewatt_agents.actuators.webhook import (
    Receiver,
    WebhookDial,
    WebhookDrain,
    WebhookPower,
    WebhookRouter,
    WebhookSettings,
)
from tidewatt_models.base import PlainName, Record
from tidewatt_models.formats.messages import Levers
from tidewatt_models.formats.services import DEFAULT

_BY_DRIVER = Field(discriminator="driver")
_Anything = WebhookSettings | PluginSettings
RoutingDriver = Annotated[HaproxySettings | HttpRouteSettings | _Anything, _BY_DRIVER]
BatchDriver = Annotated[JobSettings | KueueSettings | SlurmJobSettings | GaugeSettings | _Anything, _BY_DRIVER]
DrainDriver = Annotated[HaproxySettings | NodeSettings | SlurmSettings | _Anything, _BY_DRIVER]
PowerDriver = Annotated[RedfishSettings | IpmiSettings | SlurmSettings | _Anything, _BY_DRIVER]
BatteryDriver = Annotated[GaugeSettings | _Anything, _BY_DRIVER]


@dataclass(frozen=True)
class Drivers:
    router: Router | None = None
    gates: Mapping[str, JobGate | Dial] = field(default_factory=dict)  # by queue
    drains: Sequence[Drain] = ()
    power: Power | None = None
    battery: Dial | None = None
    in_control: Levers = field(default_factory=Levers)
    dispatchers: Sequence[Drain] = ()  # the drains that hand out the site's interactive work, if not all do
    routers: Mapping[str, Router] = field(default_factory=dict)  # by service, in place of `router`
    # By pool, in place of `dispatchers`. A server counts only if, in every group, one of the drains knows it.
    pool_dispatchers: Mapping[str, Sequence[Sequence[Drain]]] = field(default_factory=dict)

    def router_of(self, service: str) -> Router | None:
        return self.routers.get(service, self.router if service == DEFAULT else None)

    @property
    def levers(self) -> Levers:
        """The levers that have a driver, whether in control or in shadow."""
        return Levers(
            routing=self.router is not None or bool(self.routers),
            routed=sorted(self.routers),
            servers=bool(self.drains) and self.power is not None,
            battery=self.battery is not None,
            queues=sorted(self.gates),
        )


class ActuatorSettings(Record):
    """The programs that carry out the plan. Each actuator is in shadow until its `mode` is `control`."""

    routing: RoutingDriver | None = None
    """The load balancer that sends traffic to other sites. At a site with services, each service has its own
    instead."""
    batch: dict[PlainName, BatchDriver] = Field(default_factory=dict)
    """The actuator that holds back each batch queue's work, by the queue's name."""
    drain: list[DrainDriver] = Field(default_factory=list)
    """One actuator for every program that gives the servers work, in the order in which to drain them. A Kubernetes
    node counts as serving once it is Ready and uncordoned, so list a load balancer's drain first."""
    power: PowerDriver | None = None
    """The actuator that shuts drained servers down and starts them again. It needs `opt_in` in `[control]`."""
    battery: BatteryDriver | None = None
    """The actuator that sets the battery's power."""

    @property
    def in_control(self) -> Levers:
        return Levers(
            routing=_controls(self.routing),
            servers=_controls(self.power),
            battery=_controls(self.battery),
            queues=sorted(queue for queue, gate in self.batch.items() if _controls(gate)),
        )

    @property
    def job_queues(self) -> frozenset[str]:
        """The queues whose driver lists their jobs, so that no query need give their backlog."""
        return frozenset(name for name, gate in self.batch.items() if isinstance(gate, JobSettings | SlurmJobSettings))

    def each(self) -> dict[str, DriverSettings]:
        """Every driver's settings, by its place in the table."""
        single = {"routing": self.routing, "power": self.power, "battery": self.battery}
        return (
            {place: settings for place, settings in single.items() if settings}
            | {f"drain {number}": settings for number, settings in enumerate(self.drain, start=1)}
            | {f"batch.{queue}": settings for queue, settings in self.batch.items()}
        )

    def build(self, site: str, counts_requests: bool = True, queues_in_cores: Collection[str] = ()) -> Drivers:
        """The drivers. Building them reads secrets and certificates, and calls no program."""
        queues = {
            queue: gate.namespace if isinstance(gate, JobSettings) else None for queue, gate in self.batch.items()
        }
        drains = [_build(drain, "drain", site) for drain in self.drain]
        return Drivers(
            router=_build(self.routing, "routing", site),
            gates={
                queue: _build(gate, "batch", site, queue, queues, queue in queues_in_cores)
                for queue, gate in self.batch.items()
            },
            drains=drains,
            power=_build(self.power, "power", site),
            battery=_build(self.battery, "battery", site),
            in_control=self.in_control,
            dispatchers=[drain for drain in drains if counts_requests and isinstance(drain, HaproxyDrain)],
        )


def build_router(settings: DriverSettings, site: str, service: str, shares_url: bool = False) -> Router:
    if isinstance(settings, WebhookSettings):
        return WebhookRouter(Receiver(settings, site, "routing", service=service, shared=shares_url))
    router: Router = _build(settings, "routing", site)
    return router


def _controls(settings: DriverSettings | None) -> bool:
    return settings is not None and settings.mode == "control"


def _build(
    settings: DriverSettings | None,
    role: Role,
    site: str,
    queue: str = "",
    queues: Mapping[str, str | None] | None = None,
    counts_cores: bool = False,
) -> Any:
    match settings:
        case HaproxySettings():
            return HaproxyRouter(settings, site) if role == "routing" else HaproxyDrain(settings)
        case HttpRouteSettings():
            return HttpRouter(settings, site)
        case JobSettings():
            return KubernetesJobs(settings, queue, queues, counts_cores)
        case KueueSettings():
            return KueueQuota(settings)
        case NodeSettings():
            return NodeDrain(settings)
        case SlurmJobSettings():
            return SlurmJobs(settings, queue, queues or ())
        case SlurmSettings():
            return SlurmDrain(settings) if role == "drain" else SlurmPower(settings)
        case RedfishSettings():
            return RedfishPower(settings)
        case IpmiSettings():
            return IpmiPower(settings)
        case GaugeSettings():
            return Gauge()
        case WebhookSettings():
            kinds = {"routing": WebhookRouter, "drain": WebhookDrain, "power": WebhookPower}
            return kinds.get(role, WebhookDial)(Receiver(settings, site, role, queue))
        case PluginSettings():
            return settings.build(role)
    return None
