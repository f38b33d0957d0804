"""One site's part of rounding: the power and the budgets that its pools share, and what the site then draws."""

from collections.abc import Sequence
from itertools import count

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.physics.queue import pour
from tidewatt_models.rules.candidate import PoolCandidate, Relaxation, SiteCandidate
from tidewatt_models.rules.clipping import clip_battery
from tidewatt_models.rules.pool import PoolRounding, above
from tidewatt_models.rules.ramping import Ramp, over_budget
from tidewatt_models.rules.shedding import yielding_rooms_rps
from tidewatt_models.window import Window

_TOLERANCE_KW = 1e-3  # or kWh
_SHARING_ROUNDS = 4
_SHEDDING_ROUNDS = 3


class SiteRounding:
    """The rounding of one site, once the routing is settled."""

    def __init__(self, window: Window, index: int, interactive: Floats, surge: Floats, relaxation: Relaxation) -> None:
        """`interactive` and `surge` are what lands at each of its pools."""
        self._site = site = window.sites[index]
        self._own, self._weights = window.pools[window.site_pools[index]], window.pool_weight[window.site_pools[index]]
        most_charge_kw = np.maximum(site.supply_kw, 0)
        self._battery_kw, _ = clip_battery(site, np.maximum(relaxation.battery_kw[index], -most_charge_kw))
        self._supply_kw = np.maximum(site.supply_kw + self._battery_kw, 0)
        self._lean_kw = site.voluntary_limit_kw + site.pv_kw - site.spec.base_load_kw + self._battery_kw
        self._unheld_excess_kw = np.zeros_like(self._lean_kw)  # above the voluntary limit, before any batch is held
        active = None if relaxation.active is None else relaxation.active[index]
        self.pools = [
            PoolRounding(pool, interactive[row], surge[row], relaxation.batch_rps[index], active)
            for row, pool in enumerate(self._own)
        ]
        self._shares_power = len(self.pools) > 1 and site.spec.grid_limit_kw is not None
        self.size()

    @property
    def _active(self) -> Floats:
        return np.concatenate([pool.counts.active for pool in self.pools])

    def size(self) -> None:
        """Size every pool, and hold back preemptible batch as far as a voluntary limit asks."""
        if not self._site.has_voluntary_limit:
            self._size_pools()
            return
        rooms: Sequence[Floats | None] = [None] * len(self.pools)
        held_back_kw = np.zeros_like(self._lean_kw)
        for attempt in count():
            for pool, room_rps in zip(self.pools, rooms, strict=True):
                pool.hold_batch(room_rps)
            self._size_pools()
            excess_kw = above(sum(map(_used_kw, self.pools)) - self._lean_kw, _TOLERANCE_KW / 2)
            self._unheld_excess_kw = self._unheld_excess_kw if attempt else excess_kw
            yields = sum(pool.yielding_rps for pool in self.pools) > 0
            if not (mendable := (excess_kw > 0) & yields & np.isfinite(held_back_kw)).any():
                return
            if attempt:  # other batch has caught up in those steps, or the servers are of another mix
                held_back_kw[mendable] += excess_kw[mendable] if attempt < _SHEDDING_ROUNDS else np.inf
            rooms = yielding_rooms_rps(self.pools, [pool.arrays for pool in self._own], self._lean_kw - held_back_kw)

    def _size_pools(self) -> None:
        """Size every pool. Under a grid limit they take turns, and each may use what is not held for the others."""
        if not self._shares_power:
            for pool in self.pools:
                pool.size(self._supply_kw)
            return
        held_kw = self._shares_kw()
        for attempt in range(_SHARING_ROUNDS):
            for row, pool in enumerate(self.pools):
                unused = self._supply_kw - held_kw.sum(axis=0) > self._own[row].arrays.full_kw.min()
                if attempt == 0 or (unused & ~pool.is_full & ((pool.lacking_kw > 0) | pool.batch_waits)).any():
                    pool.size(_left_kw(self._supply_kw, held_kw, row))
                    held_kw[row] = _used_kw(pool)

    def _shares_kw(self) -> Floats:
        """Each pool's share of the power. A need is met in all pools before the next need in any.

        Where a need cannot be met, all pools get the same part of it.
        """
        rises_kw = np.diff([pool.needs_kw() for pool in self.pools], axis=1, prepend=0.0)  # [pool, need, step]
        asked_kw = rises_kw.sum(axis=0)
        met = np.divide(pour(self._supply_kw, asked_kw), asked_kw, out=np.ones_like(asked_kw), where=asked_kw > 0)
        return np.asarray((rises_kw * met).sum(axis=1))

    def ramp(self, cover_rps: Floats) -> None:
        """Keep to the stop and wake budgets, without taking back what the other sites rely on."""
        site = self._site
        for last in (False, False, True):
            if not over_budget(site, self._active).any():
                return
            for pool, rps in zip(self.pools, cover_rps, strict=True):
                pool.begin_ramp(rps)
            pairs = zip(self.pools, self._weights, strict=True)
            order = np.argsort(
                np.concatenate([pool.sizer.cost_per_rps / w for pool, w in pairs]), axis=0, kind="stable"
            )
            self._take(Ramp(site, order, self._top_up, self._spare_kw).counts(self._active))
            if last or site.spec.grid_limit_kw is None or not self._leaves_power_unused():
                return
            # The servers that stay on are more frugal, so more of the waiting batch fits under the grid limit.
            for pool in self.pools:
                pool.sizer.start_from(pool.counts.active)
            self.size()

    def _top_up(self, step: int, active: Floats, ceilings: list[Floats]) -> Floats:
        return np.concatenate([pool.top_up(step, active, ceilings) for pool in self.pools])

    def _spare_kw(self, step: int, active: Floats) -> float:
        if (supply_kw := min(self._supply_kw[step], self._lean_kw[step])) == np.inf:
            return np.inf
        if any(pool.counts.lacking_kw[step] for pool in self.pools):
            return -np.inf
        return float(supply_kw + 1e-5 - sum(pool.step_kw(step, active) for pool in self.pools))

    def _take(self, active: Floats) -> None:
        held_kw = np.zeros((len(self.pools), len(self._supply_kw)))
        if self._shares_power:
            held_kw[:] = [pool.sizer.power_kw(active[pool.rows], pool.served_rps) for pool in self.pools]
        for row, pool in enumerate(self.pools):
            pool.take(pool.ramped(active), _left_kw(self._supply_kw, held_kw, row))
            held_kw[row] = _used_kw(pool) if self._shares_power else 0

    def _leaves_power_unused(self) -> bool:
        """Whether power is left unused in a step in which batch waits and more servers could run."""
        used_kw = sum(pool.sizer.power_kw(pool.counts.active, pool.asked_rps) for pool in self.pools)
        unused = self._supply_kw - used_kw > 2 * self._site.full_kw.sum()
        return any((unused & pool.batch_waits & ~pool.is_full).any() for pool in self.pools)

    def _earning_limit_kw(self) -> Floats | None:
        """The most to draw at a negative price, under a voluntary limit or a demand charge. Otherwise None."""
        site = self._site
        if not (site.has_voluntary_limit or site.peak_cost_per_kw) or site.grid_cost_per_kw.min() >= 0:
            return None
        least_kw = sum(map(_used_kw, self.pools)) + site.spec.base_load_kw - self._battery_kw - site.pv_kw
        return site.free_grid_kw(least_kw)

    def _finished_pools(self, uncovered: Floats, limit_kw: Floats | None) -> list[PoolCandidate]:
        """The pools' candidates. At a negative price, each pool in turn draws as much as is left for it."""
        site, parts = self._site, []
        earns, held_kw = site.grid_cost_per_kw < 0, np.zeros((len(self.pools), len(self._supply_kw)))
        supply_kw, shares_power = self._supply_kw, self._shares_power
        if limit_kw is not None:
            supply_kw, shares_power = limit_kw + site.pv_kw - site.spec.base_load_kw + self._battery_kw, True
        if shares_power:
            held_kw[:] = [_used_kw(pool) for pool in self.pools]
        for row, pool in enumerate(self.pools):
            dynamic_kw = np.where(earns, _left_kw(supply_kw, held_kw, row) - site.pv_kw - pool.standing_kw, 0)
            parts.append(part := pool.finish(dynamic_kw, uncovered[row], float(self._weights[row, 0])))
            if shares_power:
                held_kw[row] = self._own[row].arrays.servers_kw(part.active, part.load_rps)
        return parts

    def finish(self, uncovered: Floats) -> SiteCandidate:
        site, active, limit_kw = self._site, self._active, self._earning_limit_kw()
        pools = self._finished_pools(uncovered, limit_kw)
        batch_rps = np.concatenate([pool.batch_rps for pool in pools])
        servers_kw = site.servers_kw(active, np.concatenate([pool.load_rps for pool in pools]))
        battery_kw, gained_kwh = clip_battery(site, np.minimum(self._battery_kw, servers_kw + site.spec.base_load_kw))
        drawn_kw = np.maximum(servers_kw + site.spec.base_load_kw - battery_kw, 0)
        earns, limit_kw = site.grid_cost_per_kw < 0, site.grid_limit_kw if limit_kw is None else limit_kw
        pv_used_kw = np.minimum(np.where(earns, np.maximum(drawn_kw - limit_kw, 0), drawn_kw), site.pv_kw)
        grid_kw = drawn_kw - pv_used_kw

        worn_kg = site.embodied_kg(active)
        backlog = site.released[:, -1] - batch_rps.sum(axis=1) * site.hours
        cost = site.grid_cost_per_kw @ grid_kw + site.embodied_cost_per_kg * worn_kg + site.backlog_cost @ backlog
        cost += site.cost_of_boots(active) + site.cost_of_peaks(grid_kw) + site.cost_of_wear(battery_kw)
        uncharged_kwh = np.zeros_like(grid_kw)
        if battery := site.spec.battery:
            cost -= battery.stored_value_per_kwh * gained_kwh
            uncharged_kwh[-1] = (battery.target_soc - battery.soc) * battery.capacity_kwh - gained_kwh
        return SiteCandidate(
            pools=pools,
            active=active,
            batch_rps=batch_rps,
            servers_kw=servers_kw,
            lacking_kw=np.sum([pool.lacking_kw for pool in self.pools], axis=0) + self._unheld_excess_kw,
            grid_kw=grid_kw,
            pv_used_kw=pv_used_kw,
            battery_kw=battery_kw,
            operating_kg=float(site.operating_kg_per_kw @ grid_kw),
            embodied_kg=worn_kg,
            cost=float(cost),
            over_budget=over_budget(site, active),
            shortfalls={
                "final_charge": above(uncharged_kwh, _TOLERANCE_KW),
                "voluntary_limit": above(grid_kw - site.voluntary_limit_kw, _TOLERANCE_KW),
                "grid_limit": above(grid_kw - site.grid_limit_kw, _TOLERANCE_KW),
            },
        )


def _left_kw(supply_kw: Floats, held_kw: Floats, row: int) -> Floats:
    return np.asarray(np.maximum(supply_kw - np.delete(held_kw, row, axis=0).sum(axis=0), 0))


def _used_kw(pool: PoolRounding) -> Floats:
    return pool.sizer.power_kw(pool.counts.active, pool.served_rps)
