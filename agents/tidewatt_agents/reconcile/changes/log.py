"""What tidewatt changed in each step, and what it would have changed in shadow. The ledger's savings rest on it."""

from collections import Counter
from collections.abc import Mapping
from datetime import datetime, timedelta

from tidewatt_agents.reconcile.changes.tallies import ChangeMemory, Doings
from tidewatt_agents.reconcile.fleet_state import by_cluster
from tidewatt_agents.reconcile.journal import batch_actuator
from tidewatt_agents.reconcile.ports import Server
from tidewatt_agents.reconcile.reconciler import Steering
from tidewatt_agents.reconcile.routing import ROUTING
from tidewatt_agents.reconcile.shadow import ImaginedSite
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.formats.messages import BatteryRating, Changes, QueueUse, ShadowStep, StepRecord
from tidewatt_models.formats.timing import Timing

_LONGEST_LOOK = timedelta(minutes=15)  # one look says nothing of a longer gap before it
_MOSTLY = 0.5


class ChangeLog:
    def __init__(
        self, site: SiteSettings, timing: Timing, real: Steering, imagined: ImaginedSite, memory: ChangeMemory
    ) -> None:
        self._site = site
        self._timing = timing
        self._real = real
        self._imagined = imagined
        self._memory = memory
        self._were_off: tuple[set[Server], set[Server]] = set(), set()  # really, and in the shadow

    def look(self, paused: bool, now: datetime) -> None:
        """Call it just after the imagined site has looked. What holds now is taken to have held since the last look."""
        lived, (were_off, were_off_in_shadow) = self._imagined.lived, self._were_off
        off = {server for server in _off(self._real) if not server.up}
        off_in_shadow = {server for server in _off(self._imagined.steering) if server.up is not False or server in off}
        self._were_off = off, off_in_shadow
        if not timedelta(0) < now - lived.since <= _LONGEST_LOOK:
            return
        hours = (now - lived.since) / timedelta(hours=1)
        real = Doings() if paused else _doings(self._real, off, were_off, hours)
        self._memory.real.add(real, lived.since, now, self._timing)
        # A site that is wholly in control still takes part in the other sites' shadow.
        if self._in_shadow or any(plan.step_at(now) is not None for plan in self._imagined.memory.plans):
            steering = self._imagined.steering
            imagined = _doings(steering, off_in_shadow, were_off_in_shadow, hours).replace(
                steered=dict.fromkeys(lived.inflows, 1.0),
                guests_rps={site: claim.sent_rps for site, claim in steering.memory.peers.claims.items()},
                inflows=lived.inflows,
                outflows=lived.outflows,
            )
            self._memory.imagined.add(imagined, lived.since, now, self._timing)

    @property
    def _in_shadow(self) -> bool:
        return self._imagined.levers != self._real.drivers.in_control

    def completed(self, record: StepRecord) -> StepRecord:
        """`record`, with what only control knows of its step."""
        real, imagined = (
            tallies.of(record.time, self._timing) for tallies in (self._memory.real, self._memory.imagined)
        )
        if real is None and not (self._real.drivers.in_control or self._real.unrestored()):
            real = Doings()  # unwatched, but nothing can have been changed
        record = record.replace(changes=self._changes(real, record) if real else None)
        if real and imagined:
            return record.replace(imagined=self._imagine(real, imagined, record))
        return record.replace(imagined=ShadowStep()) if self._in_shadow else record

    def _changes(self, doings: Doings, record: StepRecord) -> Changes | None:
        arrived_rps, battery, steered = record.interactive_arrived_rps, self._site.battery, _steered(doings)
        if doings.shares and arrived_rps is None:
            return None
        return Changes(
            off=doings.off,
            starts={name: rate * self._timing.step_hours for name, rate in doings.starts_per_hour.items()},
            sent_rps={to: share * arrived_rps for to, share in doings.shares.items() if arrived_rps},
            queues=[queue.name for queue in self._site.queues if batch_actuator(queue.name) in steered],
            battery=BatteryRating(capacity_kwh=battery.capacity_kwh, efficiency=battery.efficiency)
            if battery and "battery" in steered
            else None,
        )

    def _imagine(self, real: Doings, imagined: Doings, record: StepRecord) -> ShadowStep:
        """A battery or queue that the shadow does not imagine runs in it as it really did."""
        own = _steered(imagined)

        def queue(use: QueueUse) -> QueueUse:
            if (name := batch_actuator(use.name)) not in own or use.arrived_rps is None:
                return use
            return use.replace(arrived_rps=imagined.inflows.get(name, 0.0), served_rps=imagined.outflows.get(name, 0.0))

        served_rps = None
        if record.interactive_arrived_rps is not None:
            home_rps = record.interactive_arrived_rps * max(0.0, 1 - sum(imagined.shares.values()))
            served_rps = home_rps + sum(imagined.guests_rps.values())
        return ShadowStep(
            changes=self._changes(imagined.replace(steered=dict.fromkeys(own | _steered(real), 1.0)), record),
            interactive_served_rps=served_rps,
            queues=[queue(use) for use in record.queues],
            charge_kw=imagined.inflows.get("battery", 0.0) if "battery" in own else record.charge_kw,
            discharge_kw=imagined.outflows.get("battery", 0.0) if "battery" in own else record.discharge_kw,
        )


def _off(steering: Steering) -> list[Server]:
    """Not those that have failed or are held by somebody else, nor those that draw power to stop or to boot."""
    stints = steering.memory.servers
    asleep = steering.census.asleep if steering.drivers.in_control.servers else []
    return [server for server in asleep if stints[server.name].phase == "off"]


def _doings(steering: Steering, off: set[Server], were_off: set[Server], hours: float) -> Doings:
    levers, memory = steering.drivers.in_control, steering.memory
    steered = [batch_actuator(name) for name in levers.queues if steering.queues[name].rate_rps is not None]
    steered += ["battery"] if levers.battery and "battery" in memory.touched else []
    still_off = {server.name for server in off}
    started = by_cluster(server for server in were_off if server.name not in still_off)
    return Doings(
        off=_scaled(by_cluster(off), 1),
        starts_per_hour=_scaled(started, 1 / hours),
        shares=_shares(steering) if levers.routing and ROUTING in memory.touched else {},
        steered=dict.fromkeys(steered, 1.0),
    )


def _shares(steering: Steering) -> Mapping[str, float]:
    """What was asked, as far as the router is seen to do it."""
    asked, legs = steering.memory.shares, steering.routes.legs
    if legs is None:
        return asked
    return {to: min(asked.get(to, 0.0), leg.share) for to, leg in legs.items() if leg.up}


def _scaled(counts: Counter[str], factor: float) -> dict[str, float]:
    return {name: count * factor for name, count in counts.items()}


def _steered(doings: Doings) -> set[str]:
    return {actuator for actuator, share in doings.steered.items() if share >= _MOSTLY}
