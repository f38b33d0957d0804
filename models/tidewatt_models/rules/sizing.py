"""Whole numbers of servers for one pool's load, by the exact reserve and within its power."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tidewatt_models.base import Floats, Ints
from tidewatt_models.physics.dispatch import frugal_load_rps
from tidewatt_models.window import SiteArrays

_WHOLE = 1e-5  # a count this near a whole number is that number
_CAREFUL_ROUNDS = 12  # of adding servers as if none of them failed, which never overshoots
_PATIENT_ROUNDS = 40  # then each adds twice as many, or servers that nearly always fail would come one at a time

Tiers = list[tuple[Floats, Ints]]  # ceilings to fill one after another, each with its order of clusters


class SiteLoad(NamedTuple):
    """What one pool's servers are to carry in each step."""

    interactive_rps: Floats
    surge_rps: Floats
    firm_batch_rps: Floats
    yielding_batch_rps: Floats
    cover_rps: Floats  # expected capacity that the other sites rely on


class Sizing(NamedTuple):
    active: Floats
    firm_rps: Floats
    lacking_kw: Floats  # for the servers that were wanted


def cost_per_rps(site: SiteArrays, mean_active: Floats) -> Floats:
    """The cost of each request/s on one more full server, by cluster and step."""
    cost = site.full_kw * (np.maximum(site.grid_cost_per_kw, 0) + 1e-12)  # where power is free, still use little
    cost += site.embodied_cost_per_kg * site.marginal_kg_per_day(mean_active) * site.hours / 24
    return np.asarray(cost / site.expected_rps)


class Sizer:
    """Adds servers in merit order. From a solver's real-valued counts, it first rounds up the largest fractions."""

    def __init__(self, site: SiteArrays, tolerance_rps: float, relaxed: Floats | None) -> None:
        self._site = site
        self._tolerance_rps = tolerance_rps
        self._steps = np.arange(site.spec.steps)
        self._least = site.min_active + np.zeros(site.spec.steps)
        self._tiers: Tiers = []
        if relaxed is None:
            self._start = self._least
            mean_active = site.available / 2
        else:
            relaxed = np.clip(relaxed, 0, site.available)
            self._start = np.floor(relaxed + _WHOLE)
            self._least = np.minimum(self._least, self._start)
            self._tiers.append((np.ceil(relaxed - _WHOLE), np.argsort(self._start - relaxed, axis=0, kind="stable")))
            mean_active = relaxed.mean(axis=1, keepdims=True)
        self.cost_per_rps = cost_per_rps(site, mean_active)
        self._tiers.append((site.available, np.argsort(self.cost_per_rps, axis=0, kind="stable")))

    def start_from(self, active: Floats) -> None:
        self._start = np.maximum(active, self._least)

    def size(self, demand: SiteLoad, supply_kw: Floats) -> Sizing:
        """Enough servers for `demand`, or as many as there are, or as many as `supply_kw` can power."""
        batch_rps = demand.firm_batch_rps + demand.yielding_batch_rps
        need_rps = demand.interactive_rps + demand.surge_rps
        served_rps = demand.interactive_rps + batch_rps
        active, firm_rps = self._enough(self._start, served_rps, need_rps + demand.firm_batch_rps, demand.cover_rps)
        lacking_kw = np.zeros(len(self._steps))
        if self._site.spec.grid_limit_kw is not None:
            lacking_kw = np.maximum(self.power_kw(active, served_rps) - supply_kw - 1e-5, 0)
        if lacking_kw.any():
            active = np.where(lacking_kw > 0, self._affordable(demand, active, firm_rps, supply_kw), active)
            firm_rps = np.where(lacking_kw > 0, self._site.firm_rps(active), firm_rps)
        return Sizing(active, firm_rps, lacking_kw)

    def needs_kw(self, demand: SiteLoad) -> Floats:
        """The power that each successive need in `demand` adds up to, the most important first: [need, step]."""
        site, interactive_rps, no_rps = self._site, demand.interactive_rps, np.zeros(len(self._steps))
        firm_rps = interactive_rps + demand.surge_rps
        serving = self._add(self._start, interactive_rps - site.capacity_rps[:, 0] @ self._start, site.capacity_rps)
        assured, _ = self._enough(serving, interactive_rps, firm_rps, no_rps)
        covering, _ = self._enough(assured, interactive_rps, firm_rps, demand.cover_rps)
        served_rps = interactive_rps + demand.firm_batch_rps + demand.yielding_batch_rps
        wanted, _ = self._enough(self._start, served_rps, firm_rps + demand.firm_batch_rps, demand.cover_rps)
        stops = [self.power_kw(active, interactive_rps) for active in (self._start, serving, assured, covering)]
        return np.maximum.accumulate([self.power_kw(self._least, no_rps), *stops, self.power_kw(wanted, served_rps)])

    def yielding_kw(self, demand: SiteLoad) -> Callable[[Floats], Floats]:
        """A function that gives the power for `demand` with another rate of preemptible batch."""
        site, firm_rps = self._site, demand.interactive_rps + demand.firm_batch_rps
        need_rps = firm_rps + demand.surge_rps
        fewest, _ = self._enough(self._start, firm_rps, need_rps, demand.cover_rps)

        def power_kw(yielding_rps: Floats) -> Floats:
            served_rps = firm_rps + yielding_rps
            if site.pooled:  # the reserve holds already
                active = self._add(fewest, served_rps - site.expected_rps[:, 0] @ fewest, site.expected_rps)
            else:
                active, _ = self._enough(fewest, served_rps, need_rps, demand.cover_rps)
            return self.power_kw(active, served_rps)

        return power_kw

    def topped_up(self, demand: SiteLoad, step: int, active: Floats, ceilings: list[Floats]) -> tuple[Floats, Floats]:
        """One step's counts, raised towards each ceiling in turn until they carry `demand`, and their firm capacity."""
        tiers = [(ceiling[:, None], self._tiers[-1][1][:, [step]]) for ceiling in ceilings]
        interactive, surge, firm_batch, yielding_batch, cover = (rps[step : step + 1] for rps in demand)
        served_rps, need_rps = interactive + firm_batch + yielding_batch, interactive + surge + firm_batch
        return self._enough(active[:, None], served_rps, need_rps, cover, tiers)

    def _enough(
        self, active: Floats, served_rps: Floats, need_rps: Floats, cover_rps: Floats, tiers: Tiers | None = None
    ) -> tuple[Floats, Floats]:
        site = self._site
        if site.pooled:
            cover_rps = np.maximum(cover_rps, served_rps)
        else:
            need_rps = np.maximum(need_rps, served_rps)
        active = self._add(active, cover_rps - site.expected_rps[:, 0] @ active, site.expected_rps, tiers)
        active = self._add(active, need_rps - site.capacity_rps[:, 0] @ active, site.capacity_rps, tiers)
        firm_rps = site.firm_rps(active)
        rounds = 0
        while True:
            gain_rps = site.capacity_rps if rounds < _CAREFUL_ROUNDS else site.expected_rps
            haste = 2.0 ** min(max(rounds - _PATIENT_ROUNDS, 0), 60)
            more = self._add(active, need_rps - firm_rps, gain_rps / haste, tiers)
            changed = (more != active).any(axis=0)
            if not changed.any():
                return active, firm_rps
            active, rounds = more, rounds + 1
            firm_rps[changed] = site.firm_rps(active[:, changed])

    def _add(self, active: Floats, deficit_rps: Floats, gain_rps: Floats, tiers: Tiers | None = None) -> Floats:
        """The fewest further servers, in order, whose `gain_rps` make up each step's deficit."""
        deficit_rps, steps = deficit_rps - self._tolerance_rps, self._steps[: len(deficit_rps)]
        for ceiling, order in tiers or self._tiers:
            if deficit_rps.max() <= 0:
                break
            room, gain = np.maximum(ceiling - active, 0)[order, steps], gain_rps[order, 0]
            offered = room * gain
            left = deficit_rps - (np.cumsum(offered, axis=0) - offered)
            added = np.minimum(np.maximum(np.ceil(left / gain), 0), room)
            active = active.copy()
            active[order, steps] += added
            deficit_rps = deficit_rps - (added * gain).sum(axis=0)
        return active

    def power_kw(self, active: Floats, served_rps: Floats) -> Floats:
        site = self._site
        return site.servers_kw(active, frugal_load_rps(served_rps, site.dynamic_kw_per_rps, *site.room_rps(active)))

    def _affordable(self, demand: SiteLoad, wanted: Floats, firm_rps: Floats, supply_kw: Floats) -> Floats:
        """Bisect along a path from no servers to those `wanted`, which meets the most important needs first."""
        site, interactive_rps = self._site, demand.interactive_rps
        serving = self._add(self._start, interactive_rps - site.capacity_rps[:, 0] @ self._start, site.capacity_rps)
        assured, _ = self._enough(serving, interactive_rps, interactive_rps + demand.surge_rps, demand.cover_rps)
        stops = np.array([0 * wanted, self._least, self._start, serving, assured, np.maximum(wanted, assured)])
        most_rps = self._taken_rps(demand, wanted, firm_rps)
        loads = np.array([0 * most_rps] * 2 + [interactive_rps] * 3 + [most_rps])

        def at(position: Floats, exact: bool) -> tuple[Floats, Floats]:
            leg = np.minimum(position.astype(int), len(stops) - 2)
            share = position - leg
            before, after = stops[leg, :, self._steps].T, stops[leg + 1, :, self._steps].T
            load = (1 - share) * loads[leg, self._steps] + share * loads[leg + 1, self._steps]
            active = np.abs(np.ceil(before + share * (after - before) - _WHOLE))
            return active, np.minimum(load, self._taken_rps(demand, active, site.firm_rps(active))) if exact else load

        def furthest(exact: bool) -> Floats:
            position = np.zeros(len(self._steps))
            for halving in range(-2, int(wanted.max()).bit_length() + 3):
                further = np.minimum(position + 0.5**halving, len(stops) - 1)
                position = np.where(self.power_kw(*at(further, exact)) <= supply_kw + 1e-5, further, position)
            return position

        # Fewer servers need a larger share of spares, so they may take less batch than a straight line says.
        position = furthest(exact=False)
        on_last_leg = (len(stops) - 2 <= position) & (position < len(stops) - 1)
        if on_last_leg.any():
            unused_kw = supply_kw - self.power_kw(*at(position, exact=True))
            if (wasteful := on_last_leg & (unused_kw > 2 * site.full_kw.sum())).any():
                position = np.where(wasteful, furthest(exact=True), position)
        return at(position, exact=False)[0]

    def _taken_rps(self, demand: SiteLoad, active: Floats, firm_rps: Floats) -> Floats:
        """The interactive load, and as much of the batch as these servers may run beside it."""
        site, interactive_rps = self._site, demand.interactive_rps
        dependable_rps = site.expected_rps[:, 0] @ active if site.pooled else firm_rps
        batch_rps = np.clip(firm_rps - interactive_rps - demand.surge_rps, 0, demand.firm_batch_rps)
        return interactive_rps + np.clip(dependable_rps - interactive_rps, 0, batch_rps + demand.yielding_batch_rps)
