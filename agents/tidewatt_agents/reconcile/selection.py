"""Choosing which servers wake and stop. Waking is fast and staggered; stopping is slow and budgeted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from tidewatt_agents.reconcile.fleet_state import FleetState
from tidewatt_agents.reconcile.memory import ReconcilerMemory, Spent
from tidewatt_agents.reconcile.phases import BOOTING, DRAINING, OFF, Phases
from tidewatt_agents.reconcile.power_shares import PowerShares
from tidewatt_agents.reconcile.setpoints import server_budget_kw
from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_agents.servers import first_of_each
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.base import Ints
from tidewatt_models.formats.grid import LimitKind
from tidewatt_models.physics.power import loaded_kw

TOLERANCE_RPS = 1e-6
_TOLERANCE_KW = 1e-6
_NO_ROWS = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class ServerTarget:
    counts: Mapping[str, int]  # by cluster, from the plan and the pins
    need_rps: float  # from the live load
    everything: bool = False  # that the grid limit allows
    sheds: LimitKind | None = None  # for a grid event, which outranks `min_on`, and if firm also the stop budget

    def planned_rps(self, fleet: FleetState) -> float:
        return sum(cluster.capacity_rps * self.counts.get(name, 0) for name, cluster in fleet.clusters.items())

    def floor_rps(self, fleet: FleetState) -> float:
        """The least capacity to keep. Where one cluster cannot meet its count, others make it up."""
        return max(self.need_rps, self.planned_rps(fleet)) - TOLERANCE_RPS


class _Budget(NamedTuple):
    """The power that a pool's servers may have."""

    kw: float
    counts_kw: float = math.inf  # for those of the target's counts


class ServerSelection:
    """It only chooses servers and sets their phases. `Lifecycle` sends the commands."""

    def __init__(self, site: SiteSettings, settings: ControlSettings, memory: ReconcilerMemory, phases: Phases) -> None:
        self._site = site
        self._settings = settings
        self._memory = memory
        self._phases = phases

    def to_wake_in_pools(
        self, pools: Sequence[tuple[FleetState, ServerTarget, float]], power: PowerShares, now: datetime
    ) -> Ints:
        """The rows to wake, given each pool's fleet, target and load.

        Every pool gets the servers for its load first. A pool that wants all its servers then gets its part of the
        remaining power.
        """
        if len(pools) == 1:
            return self.to_wake(*pools[0][:2], now)
        chosen, headroom = _NO_ROWS, 1 + self._settings.margin
        needs = [
            target if target.sheds == "firm" else ServerTarget(target.counts, max(target.need_rps, rps * headroom))
            for _, target, rps in pools
        ]
        wishes = [(place, target) for place, (_, target, _) in enumerate(pools) if target.everything]
        fair_kw = power.fair_kw([need.need_rps for need in needs]) if wishes else []
        for place, target in [*enumerate(needs), *wishes]:
            left_kw = power.left_kw(place, fair_kw if target.everything else ())
            rows = self.to_wake(pools[place][0], target, now, _Budget(left_kw, power.left_for_counts_kw(place)), chosen)
            power.wake(place, rows)
            chosen = np.concatenate([chosen, rows])
        return chosen

    def to_wake(
        self,
        fleet: FleetState,
        target: ServerTarget,
        now: datetime,
        budget: _Budget | None = None,
        chosen: Ints = _NO_ROWS,
    ) -> Ints:
        """The rows to wake, in order: for the plan's counts, for its capacity and the rack floors, for live load."""
        budget = budget or _Budget(server_budget_kw(self._site))
        listed, waking = fleet.listed, _Waking(fleet, self._site, budget.kw, chosen)
        lacking = np.array([target.counts.get(name, 0) for name in listed.cluster_names], dtype=int) - waking.counts
        rack_floor = self._settings.rack_floor
        short = target.everything or (lacking > 0).any() or fleet.each_rps @ waking.counts < target.floor_rps(fleet)
        if not (short or (fleet.asleep & ~listed.stoppable).any() or (waking.racks() < rack_floor).any()):
            return _NO_ROWS

        # One that is still draining is back at once. Otherwise the least worn goes first.
        asleep = listed.least_worn_first[(fleet.asleep & ~waking.awake)[listed.least_worn_first]]
        off = fleet.off[asleep]
        asleep = np.concatenate([asleep[~off], asleep[off]])
        rests_until = fleet.since[asleep] + self._settings.min_off.total_seconds()
        rested = asleep[~fleet.off[asleep] | (rests_until <= now.timestamp())]

        planned = first_of_each(rested, listed.cluster, lacking) if (lacking > 0).any() else False
        waking.take(waking.within(rested[planned | ~listed.stoppable[rested]], budget.counts_kw))
        waking.fill(rested, target.floor_rps(fleet), rack_floor)
        waking.fill(asleep, np.inf if target.everything else target.need_rps - TOLERANCE_RPS, 0)
        return np.array(waking.rows, dtype=np.int64)

    def wake(self, rows: Ints, now: datetime) -> None:
        """Mark servers as booting, up to `wakes_per_minute`. One that is still draining does not count against that."""
        memory = self._memory
        memory.wakes, woken = _recent(memory.wakes, now, timedelta(minutes=1))
        off = self._phases.phase[rows] == OFF
        starting = rows[off][: max(0, self._settings.wakes_per_minute - woken)]
        memory.wakes += [(now, len(starting))] if len(starting) else []
        self._phases.enter(np.concatenate([rows[~off], starting]), BOOTING, now)

    def stop_surplus(self, fleet: FleetState, target: ServerTarget, now: datetime) -> None:
        """Begin to drain surplus servers, the most worn first, while the rest carry the plan, load and pods."""
        memory, settings, listed = self._memory, self._settings, fleet.listed
        memory.stops, stopped = _recent(memory.stops, now, timedelta(hours=1))
        draining = int(np.count_nonzero(self._phases.phase == DRAINING))
        allowed = settings.drains_at_once - draining
        allowed = allowed if target.sheds == "firm" else min(allowed, settings.stops_per_hour - stopped)
        # A cluster that the plan does not know is left as it is.
        serving = zip(listed.cluster_names, fleet.serving_counts.tolist(), strict=True)
        surplus = np.array([count - target.counts.get(name, count) for name, count in serving], dtype=int)
        spare_rps = fleet.serving_rps - target.floor_rps(fleet)
        if allowed <= 0 or not ((surplus > 0) & (fleet.each_rps <= spare_rps)).any():
            return
        kept = fleet.kept(settings, None if target.sheds else now)
        free = listed.most_worn_first[(fleet.serving & ~kept)[listed.most_worn_first]]
        free = free[((surplus > 0) & (fleet.each_rps <= spare_rps))[listed.cluster[free]]]
        index, schedulers = self._phases.index, fleet.status.schedulers
        if schedulers and len(free):
            leaving = index.named((self._phases.phase == DRAINING) | self._phases.switched_off())
            rows = [index.rows[name] for name in schedulers.candidates(index.named(free), leaving)]
        else:
            rows = free[first_of_each(free, listed.cluster, np.minimum(surplus, allowed))].tolist()
        chosen: list[int] = []
        for row, cluster in zip(rows, listed.cluster[rows].tolist(), strict=True):
            wanted = len(chosen) < allowed and surplus[cluster] > 0 and fleet.each_rps[cluster] <= spare_rps
            if wanted and (not schedulers or schedulers.fits(index.names[row])):
                chosen.append(row)
                surplus[cluster] -= 1
                spare_rps -= fleet.each_rps[cluster]
        memory.stops += [(now, len(chosen))] if chosen else []
        self._phases.enter(np.array(chosen, dtype=np.int64), DRAINING, now)


def recent_stops(memory: ReconcilerMemory, now: datetime) -> int:
    return _recent(memory.stops, now, timedelta(hours=1))[1]


class _Waking:
    """The servers that are awake, and those chosen to join them."""

    def __init__(self, fleet: FleetState, site: SiteSettings, budget_kw: float, chosen: Ints) -> None:
        self._fleet = fleet
        self._site = site
        self._budget_kw = budget_kw
        self.awake = fleet.serving | fleet.booting
        self.awake[chosen] = fleet.asleep[chosen]  # those of other pools are not
        self.counts = fleet.counts(self.awake)
        self.rows: list[int] = []

    def racks(self) -> Ints:
        """How many servers are awake in each rack."""
        return self._fleet.listed.by_rack(self.awake)

    def within(self, rows: Ints, budget_kw: float) -> Ints:
        """The first of `rows`, as far as that much power is enough for them and those that are awake."""
        if budget_kw == math.inf:
            return rows
        each_kw = np.array(_each_kw(self._fleet, self._site))
        total_kw = self.counts @ each_kw + each_kw[self._fleet.listed.cluster[rows]].cumsum()
        return np.asarray(rows[total_kw <= budget_kw + _TOLERANCE_KW])

    def take(self, rows: Ints) -> None:
        self.awake[rows] = True
        self.counts += self._fleet.counts(rows)
        self.rows += rows.tolist()

    def fill(self, candidates: Ints, wanted_rps: float, rack_floor: int) -> None:
        """Take `candidates` in turn while capacity or their rack's floor is lacking, within the grid limit."""
        fleet, listed = self._fleet, self._fleet.listed
        lacking_rps = wanted_rps - float(fleet.each_rps @ self.counts)
        candidates = candidates[~self.awake[candidates]]
        racks = self.racks()
        if lacking_rps <= 0:
            candidates = candidates[racks[listed.rack[candidates]] < rack_floor]
        if not len(candidates):
            return
        each_kw = _each_kw(fleet, self._site)
        left_kw, least_kw = self._budget_kw - float(self.counts @ each_kw), min(each_kw)
        short_racks, chosen = int(np.count_nonzero(racks < rack_floor)), []
        for row in candidates:
            if left_kw < least_kw or (lacking_rps <= 0 and not short_racks):
                break
            cluster, rack = listed.cluster[row], listed.rack[row]
            if (lacking_rps > 0 or racks[rack] < rack_floor) and each_kw[cluster] <= left_kw:
                chosen.append(row)
                racks[rack] += 1
                short_racks -= racks[rack] == rack_floor
                lacking_rps -= fleet.each_rps[cluster]
                left_kw -= each_kw[cluster]
        self.take(np.array(chosen, dtype=np.int64))


def _each_kw(fleet: FleetState, site: SiteSettings) -> list[float]:
    """What one fully loaded server of each listed cluster draws; zero for a cluster outside this fleet."""
    clusters = [fleet.clusters.get(name) for name in fleet.listed.cluster_names]
    return [loaded_kw(cluster, site) if cluster else 0.0 for cluster in clusters]


def _recent(spent: Spent, now: datetime, span: timedelta) -> tuple[Spent, int]:
    """What was spent of a budget within `span`, and its sum."""
    recent = [(min(time, now), count) for time, count in spent if now - time < span]
    return recent, sum(count for _, count in recent)
