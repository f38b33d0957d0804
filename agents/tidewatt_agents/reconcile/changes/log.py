"""What tidewatt changed in each step, and what it would have changed in shadow. The ledger's savings rest on it."""

from collections import Counter
from collections.abc import Mapping
from datetime import datetime, timedelta

import numpy as np

from tidewatt_agents.actuators.protocols import batch_actuator
from tidewatt_agents.reconcile.changes.tallies import Activity, ChangeMemory, flow_key, of_service
from tidewatt_agents.reconcile.reconciler import Reconciler
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.reconcile.shadow import ShadowSite
from tidewatt_agents.reconcile.stream import Stream
from tidewatt_agents.servers import ServerList, no_servers
from tidewatt_models.fleet.inventory import Flags
from tidewatt_models.formats.messages import BatteryRating, Changes, QueueUse, ServiceUse, ShadowStep, StepRecord
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.timing import Timing
from tidewatt_models.physics.power import with_overhead_kw

_LONGEST_LOOK = timedelta(minutes=15)  # one look says nothing of a longer gap before it
_MOSTLY = 0.5


class ChangeLog:
    def __init__(
        self, rules: Rules, timing: Timing, real: Reconciler, shadow: ShadowSite, memory: ChangeMemory
    ) -> None:
        self._site = rules.site
        self._longest_look = max(_LONGEST_LOOK, rules.cycle)
        self._timing = timing
        self._real = real
        self._shadow = shadow
        self._memory = memory
        self._off, self._off_in_shadow = _OffServers(), _OffServers()

    def look(
        self, paused: bool, shadow_runs: bool, latency_ms: Mapping[str, float], since: datetime, now: datetime
    ) -> None:
        """Tally the present changes as if they had held from `since`. Call it just after both sites are read back."""
        hours, up = (now - since) / timedelta(hours=1), self._real.fleet.servers.up
        off = _off(self._real) if up is None else _off(self._real) & ~up
        self._off.look(self._real.fleet.listed, off)
        if shadow_runs:
            off_in_shadow = _off(self._shadow.reconciler)
            self._off_in_shadow.look(
                self._real.fleet.listed, off_in_shadow if up is None else off_in_shadow & (up | off)
            )
        if not hours:
            return
        real, shadow = self._off.activity(hours), self._off_in_shadow.activity(hours)
        if not timedelta(0) < now - since <= self._longest_look:
            return
        links = {"latency_ms": dict(latency_ms), "latency_known": dict.fromkeys(latency_ms, 1.0)}
        done = Activity(**links) if paused else Activity(**links, **real, **_routing_and_dials(self._real))
        self._memory.real.add(done, since, now, self._timing)
        # A site that is wholly in control still takes part in the other sites' shadow.
        if shadow_runs and (self._shadow.differs or self._shadow.has_plan(now)):
            reconciler, (inflows, outflows) = self._shadow.reconciler, self._shadow.throughput
            activity = Activity(
                **shadow,
                shares=_routing_and_dials(reconciler)["shares"],
                steered=dict.fromkeys(inflows, 1.0),
                guests_rps={
                    flow_key(service, site): claim.sent_rps
                    for service, stream in reconciler.streams.items()
                    for site, claim in stream.memory.peers.claims.items()
                },
                inflows=inflows,
                outflows=outflows,
            )
            self._memory.imagined.add(activity, since, now, self._timing)

    def completed(self, record: StepRecord) -> StepRecord:
        """`record`, with what only control knows of its step."""
        real, shadow = (tallies.of(record.time, self._timing) for tallies in (self._memory.real, self._memory.imagined))
        if real is None and not (self._real.drivers.in_control or self._real.unrestored()):
            real = Activity()  # unwatched, but nothing can have been changed
        record = record.replace(changes=self._changes(real, record, measured=True) if real else None)
        if real and real.latency_known:
            known = real.latency_known.items()
            record = record.replace(link_latency_ms={to: real.latency_ms.get(to, 0.0) / share for to, share in known})
        if real and shadow:
            return record.replace(imagined=self._shadow_step(real, shadow, record))
        return record.replace(imagined=ShadowStep()) if self._shadow.differs else record

    def _measured_rps(self, service: ServiceUse, time: datetime) -> dict[str, float]:
        """The measured flows to sites that tidewatt sent traffic in this step or the last, since readings lag."""
        steps = (self._memory.real.of(time - back * self._timing.step, self._timing) for back in (0, 1))
        steered = {to for activity in steps if activity for to in of_service(activity.shares, service.name)}
        return {to: rps for to, rps in (service.sent_rps or {}).items() if to in steered}

    def _sent_rps(self, activity: Activity, service: ServiceUse, time: datetime, measured: bool) -> dict[str, float]:
        arrived_rps, shares = service.arrived_rps, of_service(activity.shares, service.name)
        sent_rps = {to: share * (arrived_rps or 0.0) for to, share in shares.items()}
        sent_rps |= self._measured_rps(service, time) if measured else {}
        total_rps = sum(sent_rps.values())
        if arrived_rps is not None and total_rps > arrived_rps:  # two queries never quite agree
            sent_rps = {to: rps * arrived_rps / total_rps for to, rps in sent_rps.items()}
        return {to: rps for to, rps in sent_rps.items() if rps}

    def _changes(self, activity: Activity, record: StepRecord, measured: bool) -> Changes | None:
        battery, steered, services = self._site.battery, _steered(activity), _services(record)
        counted = [of_service(activity.shares, one.name) for one in services if one.arrived_rps is not None]
        if sum(map(len, counted)) < len(activity.shares):  # a share of unknown arrivals went away
            return None
        sent_rps = {one.name: self._sent_rps(activity, one, record.time, measured) for one in services}
        boots_kw = self._site.boot_kwh * sum(activity.starts_per_hour.values())
        standby_kw = self._site.standby_kw * sum(activity.off.values())
        return Changes(
            off=activity.off,
            switching_kw=with_overhead_kw(boots_kw + standby_kw, 0.0, record.power_model or self._site),
            starts={name: rate * self._timing.step_hours for name, rate in activity.starts_per_hour.items()},
            sent_rps=sent_rps.get(DEFAULT, {}),
            services={name: flows for name, flows in sent_rps.items() if flows and name != DEFAULT},
            queues=[queue.name for queue in self._site.queues if batch_actuator(queue.name) in steered],
            battery=BatteryRating(capacity_kwh=battery.capacity_kwh, efficiency=battery.efficiency)
            if battery and "battery" in steered
            else None,
        )

    def _shadow_step(self, real: Activity, shadow: Activity, record: StepRecord) -> ShadowStep:
        """The step as the shadow ran it. A battery or queue that it does not simulate counts as it really ran."""
        own = _steered(shadow)

        def queue(use: QueueUse) -> QueueUse:
            if (name := batch_actuator(use.name)) not in own or use.arrived_rps is None:
                return use
            return use.replace(arrived_rps=shadow.inflows.get(name, 0.0), served_rps=shadow.outflows.get(name, 0.0))

        def service(use: ServiceUse) -> ServiceUse:
            served_rps = None
            if use.arrived_rps is not None:
                home_rps = use.arrived_rps * max(0.0, 1 - sum(of_service(shadow.shares, use.name).values()))
                served_rps = home_rps + sum(of_service(shadow.guests_rps, use.name).values())
            return use.replace(served_rps=served_rps, dropped_rps=None, sent_rps=None)

        services = list(map(service, _services(record)))
        known_rps = [one.served_rps for one in services if one.served_rps is not None]
        return ShadowStep(
            changes=self._changes(shadow.replace(steered=dict.fromkeys(own | _steered(real), 1.0)), record, False),
            interactive_served_rps=sum(known_rps) if len(known_rps) == len(services) else None,
            services=services if record.services else [],
            queues=[queue(use) for use in record.queues],
            charge_kw=shadow.inflows.get("battery", 0.0) if "battery" in own else record.charge_kw,
            discharge_kw=shadow.outflows.get("battery", 0.0) if "battery" in own else record.discharge_kw,
        )


class _OffServers:
    """The servers that tidewatt keeps off, and those that it has started since they were last counted."""

    def __init__(self) -> None:
        self._listed = no_servers().listed
        self._off = np.zeros(0, dtype=bool)
        self._started: Counter[str] = Counter()

    def look(self, listed: ServerList, off: Flags) -> None:
        were_off = self._off
        if not listed.index.matches(self._listed.index):
            were_off = listed.index.flags(self._listed.index.named(were_off))
        if (started := were_off & ~off).any():
            self._started += listed.by_cluster(started)
        self._listed, self._off = listed, off

    def activity(self, hours: float) -> dict[str, dict[str, float]]:
        started, self._started = self._started, Counter()
        return {"off": _scaled(self._listed.by_cluster(self._off), 1), "starts_per_hour": _scaled(started, 1 / hours)}


def _services(record: StepRecord) -> list[ServiceUse]:
    own = {"arrived_rps": record.interactive_arrived_rps, "sent_rps": record.sent_rps}
    return record.services or [ServiceUse(name=DEFAULT).replace(**own)]


def _off(reconciler: Reconciler) -> Flags:
    """Flags the servers that tidewatt keeps off. Those that have failed, are held, stop or boot are left out."""
    return np.asarray(reconciler.fleet.off & reconciler.drivers.in_control.servers)


def _routing_and_dials(reconciler: Reconciler) -> dict[str, dict[str, float]]:
    """The shares that the reconciler sends away, and the queues and battery that it runs."""
    levers, memory = reconciler.drivers.in_control, reconciler.memory
    steered = [batch_actuator(name) for name in levers.queues if reconciler.queues[name].rate_rps is not None]
    steered += ["battery"] if levers.battery and "battery" in memory.touched else []
    routed = [stream for stream in reconciler.streams.values() if stream.in_control and stream.routes.touched]
    shares = {flow_key(stream.name, to): share for stream in routed for to, share in _shares(stream).items()}
    return {"shares": shares, "steered": dict.fromkeys(steered, 1.0)}


def _shares(stream: Stream) -> Mapping[str, float]:
    """The shares that were set, as far as the router is seen to send them."""
    asked, legs = stream.memory.shares, stream.routes.legs
    if legs is None:
        return asked
    leaves = min(1.0, stream.routes.delivered)
    return {to: min(asked.get(to, 0.0), leg.share) * leaves for to, leg in legs.items() if leg.up}


def _scaled(counts: Counter[str], factor: float) -> dict[str, float]:
    return {name: count * factor for name, count in counts.items()}


def _steered(activity: Activity) -> set[str]:
    return {actuator for actuator, share in activity.steered.items() if share >= _MOSTLY}
