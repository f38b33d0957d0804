"""Keeping a ceiling on the draw from the grid in one cycle: by the battery, batch, traffic, and last by servers."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from tidewatt_agents.grid.book import TOLERANCE_KW
from tidewatt_agents.reconcile.draw_model import DrawModel
from tidewatt_agents.reconcile.orders import Orders
from tidewatt_agents.reconcile.pool import Pool
from tidewatt_agents.reconcile.pool_traffic import PoolTraffic
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.reconcile.selection import ServerTarget
from tidewatt_models.physics.risk import METER_MARGIN

_PV_SHARE = 0.95  # of the last reading, which a cloud may cut before the next
_WAKE_SHARE = 0.95  # servers wake only into this much of the power, so that noise does not start and stop them
_LOAD_SHARE = 0.9  # of the power, for the traffic that stays; the rest is for its margin and reserve
_LAST_CHARGE_HOURS = 0.25  # under a firm limit, servers must begin to stop while the battery still lasts this long
_HALVINGS = 12

Counts = Mapping[str, int]


class Supplies(NamedTuple):
    """What the servers may draw under each of the `Ceilings`, with PV and the battery, and beside the base load."""

    firm_kw: float = math.inf
    aim_kw: float = math.inf
    peak_kw: float = math.inf

    def less(self, kw: float) -> "Supplies":
        return Supplies(*(supply_kw - kw for supply_kw in self))


class Shedding:
    def __init__(self, rules: Rules, orders: Orders, model: DrawModel, pools: Sequence[Pool], *, battery: bool) -> None:
        """`battery` says whether that lever is in control."""
        self._rules, self._orders, self._model, self._pools = rules, orders, model, pools
        ceilings, setpoint, spec = orders.ceilings, orders.setpoint, rules.site.battery
        self._pv_kw, soc = _PV_SHARE * model.pv_kw, model.soc
        # For one cycle the battery and batch stand in for PV that may just have gone.
        may_jump = ceilings.new_step and ceilings.limit_kw < math.inf and model.pv_is_stepwise
        self._doubted_pv_kw = self._pv_kw if may_jump else 0.0
        most_kw = stored_kwh = 0.0
        if battery and spec and soc is not None:
            stored_kwh = max(0.0, soc - spec.min_soc) * spec.capacity_kwh * spec.efficiency
            most_kw = min(spec.power_kw, stored_kwh / _LAST_CHARGE_HOURS)
        planned = setpoint if ceilings.limit_kw < math.inf else orders.coming or setpoint
        if planned and (planned.grid_kw or 0.0) <= ceilings.aim_kw + TOLERANCE_KW:
            shared_kw = max(0.0, planned.battery_kw)  # the plan has shared the charge out over the event
        else:
            shared_kw = stored_kwh / max(ceilings.aim_hours, _LAST_CHARGE_HOURS)
        usual_kw = -spec.power_kw if spec and ceilings.fill_battery else setpoint.battery_kw if setpoint else 0.0
        if spec is None or not battery or (usual_kw < 0 and (soc or 0.0) >= spec.max_soc):
            usual_kw = 0.0
        peak_kw = min(ceilings.peak_kw, ceilings.rest_kw) if setpoint else math.inf  # the fail-safe releases batch
        self._supplies = Supplies(
            firm_kw=model.servers_supply_kw(ceilings.firm_kw + self._pv_kw + most_kw),
            aim_kw=model.servers_supply_kw(ceilings.aim_kw + self._pv_kw + min(most_kw, shared_kw)),
            peak_kw=model.servers_supply_kw(peak_kw + self._pv_kw + min(most_kw, usual_kw)),
        )
        self.starves = False  # a firm limit leaves fewer servers than the load needs
        self._before_kw = [
            pool.powered_kw((pool.load_rps(orders.load) or 0.0) + pool.allowed_batch_rps) for pool in pools
        ]

    def powered_rps(self, wakeable_rps: Mapping[Pool, float]) -> dict[Pool, float]:
        """What each pool could carry on its part of the power. Traffic beyond that goes to other sites, if it may."""
        total_kw = max(sum(self._before_kw), 1e-9)
        return {
            pool: min(
                wakeable_rps[pool], pool.wakeable_rps(_LOAD_SHARE * self._supplies.aim_kw * (kw / total_kw or 1.0))
            )
            for pool, kw in zip(self._pools, self._before_kw, strict=True)
        }

    def targets(
        self, traffic: Sequence[PoolTraffic], wanted: Sequence[ServerTarget], may_stop: bool
    ) -> list[ServerTarget]:
        """`may_stop` is the other sites' last word."""
        targets = list(wanted)
        if self._supplies.aim_kw < math.inf and may_stop and self._orders.observed:
            targets = self._voluntary(traffic, targets)
        if self._supplies.firm_kw < math.inf:
            targets = self._firm(traffic, targets)
        return targets

    def _voluntary(self, traffic: Sequence[PoolTraffic], wanted: Sequence[ServerTarget]) -> list[ServerTarget]:
        """Servers give way down to those for the interactive peak, its reserve, and batch that cannot yield."""
        orders, cycles = self._orders, list(zip(self._pools, traffic, wanted, strict=True))
        leanest = [pool.lean_target(orders, own) for pool, own, _ in cycles]
        most = [pool.counts_for(target) for pool, _, target in cycles]
        kept = [_larger(counts, pool.awake) for counts, pool in zip(most, self._pools, strict=True)]
        leaving_kw = sum(pool.powered_kw(0.0) - pool.kw(pool.awake, 0.0) for pool in self._pools)
        full_rps = [own.peak_rps + pool.running_rps + pool.planned_batch_rps(orders) for pool, own, _ in cycles]
        if self._total_kw(kept, full_rps) + leaving_kw <= _WAKE_SHARE * self._supplies.aim_kw:
            return list(wanted)
        most = most if orders.informed else kept  # without the coordinator, nothing stops but for the limit
        least = [lean.counts if lean else counts for lean, counts in zip(leanest, most, strict=True)]
        loads_rps = [own.peak_rps + pool.unyielding_rps(orders) for pool, own, _ in cycles]
        batch_rps = [pool.planned_batch_rps(orders) - pool.unyielding_rps(orders) for pool in self._pools]
        fitting, waking = (
            self._fitting(least, most, loads_rps, batch_rps, share * self._supplies.aim_kw)
            for share in (1.0, _WAKE_SHARE)
        )
        targets = []
        for (pool, _, target), lean, fit, wake in zip(cycles, leanest, fitting, waking, strict=True):
            counts = {name: min(count, max(wake[name], pool.awake[name])) for name, count in fit.items()}
            targets.append(replace(lean, counts=counts) if lean else target)
        return targets

    def _firm(self, traffic: Sequence[PoolTraffic], wanted: Sequence[ServerTarget]) -> list[ServerTarget]:
        """Servers give way down to those that may never stop, even if the load then does not fit."""
        pools = self._pools
        most = [pool.counts_for(target) for pool, target in zip(pools, wanted, strict=True)]
        kept = [_larger(counts, pool.awake) for counts, pool in zip(most, pools, strict=True)]
        loads_rps = [
            (own.peak_rps if own.known else pool.fleet.wakeable_rps) + pool.running_rps
            for pool, own in zip(pools, traffic, strict=True)
        ]
        if self._total_kw(kept, loads_rps) <= self._supplies.firm_kw:
            return list(wanted)
        least = [pool.fleet.least_servers(self._rules.settings) for pool in pools]
        most = [counts if target.sheds else own for counts, own, target in zip(most, kept, wanted, strict=True)]
        needed = [
            _larger(low, _scaled(high, pool, rps * (1 + self._rules.settings.margin)))
            for pool, low, high, rps in zip(pools, least, most, loads_rps, strict=True)
        ]
        # Every pool gets what its load needs before any gets more.
        self.starves = self._total_kw(needed, loads_rps) > self._supplies.firm_kw
        least, most = (least, needed) if self.starves else (needed, most)
        fitting = self._fitting(least, most, loads_rps, [0.0] * len(pools), self._supplies.firm_kw)
        return [ServerTarget(counts, 0.0, sheds="firm") for counts in fitting]

    def _fitting(
        self,
        least: Sequence[Counts],
        most: Sequence[Counts],
        loads_rps: Sequence[float],
        batch_rps: Sequence[float],
        supply_kw: float,
    ) -> list[Counts]:
        """Every pool goes the same part of the way from `least` to `most`, and runs that part of its batch."""

        def counts(part: float) -> list[Counts]:
            return [
                {name: count + math.floor(part * max(0, high.get(name, 0) - count)) for name, count in low.items()}
                for low, high in zip(least, most, strict=True)
            ]

        def fits(part: float) -> bool:
            loaded_rps = [rps + part * max(0.0, more) for rps, more in zip(loads_rps, batch_rps, strict=True)]
            return self._total_kw(counts(part), loaded_rps) <= supply_kw

        return counts(_largest_part(fits))

    def _total_kw(self, counts: Sequence[Counts], loads_rps: Sequence[float]) -> float:
        return sum(pool.kw(own, rps) for pool, own, rps in zip(self._pools, counts, loads_rps, strict=True))

    def batch_supplies(self, traffic: Sequence[PoolTraffic]) -> Supplies:
        """For the serving servers at the present load. Those that boot or drain, and the load's peak, come first."""
        aside_kw = sum(
            pool.powered_kw(own.peak_rps)
            - pool.kw(pool.fleet.listed.by_cluster(pool.fleet.serving), own.interactive_rps)
            for pool, own in zip(self._pools, traffic, strict=True)
        )
        return self._supplies.less(aside_kw + self._doubted_pv_kw)

    def battery_kw(self, usual_kw: float, traffic: Sequence[PoolTraffic], now: datetime) -> float:
        """What to ask of the battery, before its own limits. Call it after servers and batch have been told."""
        orders, model, site = self._orders, self._model, self._rules.site
        ceilings, after_kw, surge_kw = orders.ceilings, 0.0, 0.0
        for pool, own in zip(self._pools, traffic, strict=True):
            load_rps = (pool.load_rps(orders.load) or 0.0) + pool.allowed_batch_rps
            now_kw = pool.powered_kw(load_rps)
            most_rps = max(load_rps, own.peak_rps + pool.running_rps + pool.allowed_batch_rps)
            after_kw, surge_kw = after_kw + now_kw, surge_kw + pool.powered_kw(most_rps) - now_kw
        unmetered_kw = model.scale * model.unmetered_kw(after_kw - sum(self._before_kw), now)
        modelled_kw, surge_kw = model.scale * (site.base_load_kw + after_kw), model.scale * surge_kw
        power_kw = modelled_kw if model.power_kw is None else model.power_kw + unmetered_kw
        net_kw = power_kw + model.outside_kw - self._pv_kw
        if ceilings.fill_battery:
            usual_kw = -math.inf
        elif ceilings.keep_charge:
            usual_kw = min(0.0, usual_kw)
        if ceilings.limit_kw < math.inf:
            surge_kw = max(surge_kw, METER_MARGIN * power_kw)
        static_kw = math.inf if site.grid_limit_kw is None else site.grid_limit_kw
        ceiling_kw = min(ceilings.limit_kw, ceilings.rest_kw, static_kw)
        most_kw = math.inf if self._rules.grid.battery_blocks_export else max(0.0, net_kw)
        return max(usual_kw, min(net_kw + surge_kw + self._doubted_pv_kw - ceiling_kw, most_kw))


def _larger(one: Counts, other: Counts) -> Counts:
    return {name: max(count, other.get(name, 0)) for name, count in one.items()}


def _scaled(counts: Counts, pool: Pool, rps: float) -> Counts:
    """The part of these servers that carries `rps`."""
    capacity_rps = sum(count * pool.fleet.clusters[name].capacity_rps for name, count in counts.items())
    return {name: math.ceil(count * min(1.0, rps / max(capacity_rps, 1e-9))) for name, count in counts.items()}


def _largest_part(fits: Callable[[float], bool]) -> float:
    if fits(1.0):
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low
