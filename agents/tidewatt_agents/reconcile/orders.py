"""What a reconciler is given in each cycle."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from tidewatt_agents.grid.ceilings import Ceilings
from tidewatt_agents.reconcile.guard.vitals import Caution
from tidewatt_agents.reconcile.ports import Load
from tidewatt_models.formats.messages import ServiceShare
from tidewatt_models.formats.setpoint import Setpoint


@dataclass(frozen=True)
class Orders:
    """What the site is asked to do now."""

    setpoint: Setpoint | None = None  # none in the fail-safe and in a pause
    coming: Setpoint | None = None  # of the step that servers are booting for
    load: Load = field(default_factory=Load)
    peaks_rps: Mapping[str, float] = field(default_factory=dict)  # within one boot time, by service, if forecast
    soc: float | None = None
    ceilings: Ceilings = field(default_factory=Ceilings)  # none in a pause
    observed: bool = False  # in this cycle
    informed: bool = False  # the site was observed, and the coordinator answered, in this cycle
    paused: bool = False
    pins: Mapping[str, int] = field(default_factory=dict)
    drained: frozenset[str] = frozenset()  # the sites that are out for maintenance
    cautions: Mapping[str, Caution] = field(default_factory=dict)  # by service
    limits: Mapping[str, ServiceShare] = field(default_factory=dict)  # the coordinator's, as of its newest plan
    link_latency_ms: Mapping[str, float] = field(default_factory=dict)  # by destination, where it is known
