"""The imagined site: the same steering on drivers that send nothing, with a charge and a backlog of its own."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from tidewatt_agents.ports import Observation, Work
from tidewatt_agents.reconcile.imagined import imagined_drivers
from tidewatt_agents.reconcile.journal import Journal, batch_actuator
from tidewatt_agents.reconcile.memory import ShadowMemory
from tidewatt_agents.reconcile.ports import Server
from tidewatt_agents.reconcile.reconciler import Rules, Steering
from tidewatt_agents.reconcile.setpoints import with_newest
from tidewatt_agents.settings import QueueSettings
from tidewatt_models.formats.messages import Assignment, Levers
from tidewatt_models.formats.problem import BatterySpec
from tidewatt_models.formats.timing import Timing
from tidewatt_runtime.clock import Clock

_HOUR = timedelta(hours=1)


def actuators_of(levers: Levers) -> set[str]:
    flags = {"routing": levers.routing, "drain": levers.servers, "power": levers.servers, "battery": levers.battery}
    return {name for name, present in flags.items() if present} | set(map(batch_actuator, levers.queues))


class Lived(NamedTuple):
    """What went into and out of the imagined battery (kW) and queues (requests/s) since the last look, by actuator."""

    since: datetime
    inflows: dict[str, float]
    outflows: dict[str, float]


class ImaginedSite:
    def __init__(self, rules: Rules, timing: Timing, real: Steering, memory: ShadowMemory, clock: Clock) -> None:
        self.memory = memory
        self._rules = rules
        self._timing = timing
        self._real = real.drivers.in_control
        # A site with no actuator yet is shown all that it could do.
        queues = sorted(queue.name for queue in rules.site.queues)
        everything = Levers(routing=True, servers=True, battery=rules.site.battery is not None, queues=queues)
        self.levers = real.drivers.levers or everything
        journal = Journal("shadow", actuators_of(self.levers) - actuators_of(self._real))
        drivers = imagined_drivers(real, self.levers, memory, clock)
        self.steering = Steering(rules, drivers, memory.steering, journal, lambda: True)
        self.lived = Lived(clock.now(), {}, {})

    def take(self, plan: Assignment) -> None:
        if not self.memory.plans or self.memory.plans[0].rank < plan.rank:
            self.memory.plans = with_newest(self.memory.plans, plan)

    def look(
        self, servers: Sequence[Server], real: Observation, arrivals_rps: Mapping[str, float], now: datetime
    ) -> None:
        """Live through the time since the last look. `arrivals_rps` is by queue."""
        memory, site = self.memory, self._rules.site
        hours = max(0.0, min((now - (memory.until or now)) / _HOUR, self._timing.step_hours))
        self.lived = Lived(memory.until or now, {}, {})
        memory.until = now
        if memory.soc is None or self._real.battery or not self.levers.battery:
            memory.soc = real.soc if real.soc is not None and 0 <= real.soc <= 1 else None
        elif site.battery:
            soc, battery = memory.soc, site.battery
            memory.soc = _charged(battery, soc, memory.dials.get("battery", 0.0) * hours)
            stored_kwh = (memory.soc - soc) * battery.capacity_kwh
            self._note("battery", stored_kwh / battery.efficiency, -stored_kwh * battery.efficiency, hours)
        imagined = [queue for queue in site.queues if queue.name in set(self.levers.queues) - set(self._real.queues)]
        memory.backlog = {
            queue.name: self._backlog(queue, real, arrivals_rps.get(queue.name, 0.0), hours, now)
            for queue in imagined
            if queue.name in memory.backlog or queue.name in real.backlog
        }
        self.steering.look(servers, real.clusters, now)

    def _note(self, actuator: str, came: float, went: float, hours: float) -> None:
        if hours:
            self.lived.inflows[actuator] = max(0.0, came) / hours
            self.lived.outflows[actuator] = max(0.0, went) / hours

    def _backlog(
        self, queue: QueueSettings, real: Observation, arrivals_rps: float, hours: float, now: datetime
    ) -> list[Work]:
        if queue.name not in self.memory.backlog:
            return real.backlog[queue.name]
        waiting: defaultdict[datetime, float] = defaultdict(float)
        for work in self.memory.backlog[queue.name]:
            waiting[work.deadline] += work.rps_hours
        waiting[self._timing.floor(now) + queue.deadline_hours * _HOUR] += arrivals_rps * hours
        # Just after a restart no rate is known, and nothing is taken as done.
        done_rps_hours = (self.steering.queues[queue.name].rate_rps or 0.0) * hours
        self._note(batch_actuator(queue.name), arrivals_rps * hours, min(done_rps_hours, sum(waiting.values())), hours)
        left = []
        for deadline, rps_hours in sorted(waiting.items()):
            if rps_hours > done_rps_hours and not math.isclose(rps_hours, done_rps_hours):
                left.append(Work(deadline=deadline, rps_hours=rps_hours - done_rps_hours))
            done_rps_hours = max(0.0, done_rps_hours - rps_hours)
        return left

    def observation(self, real: Observation, start: datetime) -> Observation:
        switched = self.levers.servers and not self._real.servers
        clusters = self.steering.census.for_planning(self._rules.settings, start, True) if switched else real.clusters
        return real.replace(clusters=clusters, soc=self.memory.soc, backlog=real.backlog | self.memory.backlog)


def _charged(battery: BatterySpec, soc: float, discharged_kwh: float) -> float:
    drawn_kwh = discharged_kwh / battery.efficiency if discharged_kwh > 0 else discharged_kwh * battery.efficiency
    return max(min(soc, battery.min_soc), min(soc - drawn_kwh / battery.capacity_kwh, max(soc, battery.max_soc)))
