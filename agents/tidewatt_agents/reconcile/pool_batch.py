"""One cycle's batch on one pool, in the room that interactive load and the limits on power leave."""

import math
from collections.abc import Collection
from dataclasses import replace
from datetime import datetime

from tidewatt_agents.actuators.protocols import batch_actuator
from tidewatt_agents.reconcile.batch import Room
from tidewatt_agents.reconcile.orders import Orders
from tidewatt_agents.reconcile.pool import Pool
from tidewatt_agents.reconcile.pool_traffic import PoolTraffic
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.reconcile.shedding import Supplies
from tidewatt_models.physics.power import dynamic_kw_per_rps, standing_kw


class PoolBatch:
    def __init__(self, rules: Rules, pool: Pool, orders: Orders, traffic: PoolTraffic) -> None:
        self._rules, self._pool, self._orders, self._traffic = rules, pool, orders, traffic

    def draw_kw(self) -> float:
        """What the serving servers may draw, with each queue at its present or its planned rate."""
        pool = self._pool
        rates_rps = (
            max(queue.running_rps, queue.rate_rps or 0.0, pool.planned_batch_rps(self._orders, [name]))
            for name, queue in pool.queues.items()
        )
        unloaded_kw, kw_per_rps = self._power_line()
        return unloaded_kw + kw_per_rps * min(pool.fleet.serving_rps, self._traffic.interactive_rps + sum(rates_rps))

    def _power_line(self) -> tuple[float, float]:
        """What the serving servers draw without load, and the kW per unit of work on the least efficient of them."""
        site, fleet = self._rules.site, self._pool.fleet
        serving = [(fleet.clusters[name], count) for name, count in fleet.listed.by_cluster(fleet.serving).items()]
        slopes = (dynamic_kw_per_rps(one.idle_kw, one.peak_kw, one.rate_rps, site) for one, _ in serving)
        return sum(n * standing_kw(one.idle_kw, one.peak_kw, site) for one, n in serving), max(slopes, default=0.0)

    def _room_rps(self, supply_kw: float) -> float:
        """The capacity left for batch beside interactive load and running jobs, within `supply_kw`."""
        most_rps = self._pool.fleet.serving_rps
        if supply_kw < math.inf and most_rps:
            unloaded_kw, kw_per_rps = self._power_line()
            most_rps = min(most_rps, (supply_kw - unloaded_kw) / max(kw_per_rps, 1e-12))
        return most_rps - self._traffic.interactive_rps - self._pool.running_rps

    def _yielding_room_rps(self, supplies: Supplies) -> float:
        """The room for preemptible batch. A grid event may make it miss its deadline, but defending a peak may not."""
        if supplies.aim_kw == supplies.peak_kw == math.inf:
            return math.inf
        pool, orders = self._pool, self._orders
        leeway = pool.leeway(orders.setpoint)
        due_rps = max(pool.jobs_rps, leeway.firm_batch_rps if leeway else pool.planned_batch_rps(orders))
        return min(
            max(self._room_rps(supplies.aim_kw), pool.unyielding_rps(orders) - pool.running_rps),
            max(self._room_rps(supplies.peak_kw), due_rps - pool.running_rps),
        )

    def run(self, supplies: Supplies, settled: bool, touched: Collection[str], now: datetime) -> None:
        """Set each of the pool's queues. `touched` names the actuators that have yet to be restored."""
        pool, setpoint = self._pool, self._orders.setpoint
        margin_rps = self._traffic.interactive_rps * self._rules.settings.margin
        most_rps = pool.fleet.wakeable_rps - self._traffic.interactive_rps
        whole = Room(self._room_rps(supplies.firm_kw), margin_rps, bool(pool.leeway(setpoint)), most_rps)
        spare_rps = self._yielding_room_rps(supplies)
        for name in sorted(pool.queues, key=pool.yielding.__contains__) if spare_rps < math.inf else pool.queues:
            room = replace(whole, rps=min(whole.rps, spare_rps) if name in pool.yielding else whole.rps)
            before_rps = room.rps
            self._run_queue(name, room, settled, touched, now)
            whole.rps, whole.margin_rps = whole.rps - (before_rps - room.rps), room.margin_rps
            spare_rps -= before_rps - room.rps

    def _run_queue(self, name: str, room: Room, settled: bool, touched: Collection[str], now: datetime) -> None:
        pool, orders, traffic = self._pool, self._orders, self._traffic
        setpoint, caution, queue = orders.setpoint, traffic.caution, pool.queues[name]
        controlled, limited = name in pool.controlled, orders.ceilings.tight
        held_back = self._rules.site.name in orders.drained or caution.tripped or caution.kept_share or limited
        if controlled and caution.batch_yields and not orders.paused:
            queue.steer(0.0, False, Room(-math.inf, 0.0), now)
        elif controlled and setpoint:
            before_rps, fills = queue.rate_rps, traffic.known and not held_back and setpoint.batch_fills
            queue.steer(pool.planned_batch_rps(orders, [name]), fills, room, now)
            if before_rps is not None:
                unit = self._rules.work_unit(pool.streams[0].service.pool)
                pool.last_change.batch_rose(name, before_rps, queue.rate_rps or 0.0, pool.fleet.serving_rps, unit, now)
        elif controlled and traffic.known and not (orders.paused and settled):
            queue.steer(math.inf if settled else 0.0, False, room, now)
        elif controlled and limited and (name in pool.yielding or orders.ceilings.firm_kw < math.inf):
            queue.steer(0.0, False, room, now)
        elif settled and (controlled or (orders.paused and batch_actuator(name) in touched)):
            queue.restore()
