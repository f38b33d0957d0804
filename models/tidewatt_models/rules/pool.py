"""One pool's part of rounding: its servers, and the batch and load that follow from them, on the power that it gets."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from tidewatt_models.base import Floats
from tidewatt_models.physics.dispatch import load_drawing_rps, most_load_rps
from tidewatt_models.rules.candidate import PoolCandidate, Rank
from tidewatt_models.rules.clipping import clip_to_queues, clip_to_room
from tidewatt_models.rules.sizing import SiteLoad, Sizer, Sizing
from tidewatt_models.window import Pool

_CATCH_UP_ROUNDS = 4


class PoolRounding:
    """The rounding of one pool, once the routing is settled. It has no counts until `size` is called."""

    def __init__(self, pool: Pool, interactive: Floats, surge: Floats, batch: Floats, active: Floats | None) -> None:
        """`batch` and `active` are the relaxation's, for the whole site."""
        self.rows, self._arrays, self._tolerance_rps = pool.clusters, pool.arrays, pool.tolerance_rps
        self._interactive_rps, self._surge_rps = interactive, surge
        self._wanted_rps = self._unheld_rps = clip_to_queues(pool.arrays, batch[pool.queues])
        self._yielding_room_rps: Floats | None = None
        self.cover_rps: Floats = np.zeros_like(interactive)  # that the other sites rely on
        self.sizer = Sizer(pool.arrays, pool.tolerance_rps, None if active is None else active[self.rows])

    @property
    def running_rps(self) -> Floats:
        return np.asarray(self._arrays.expected_rps[:, 0] @ self.counts.active)

    @property
    def served_rps(self) -> Floats:
        return np.asarray(np.minimum(self._interactive_rps, self._most_rps) + self._batch_rps.sum(axis=0))

    @property
    def asked_rps(self) -> Floats:
        """All of its interactive load, and the batch that runs."""
        return np.asarray(self._interactive_rps + self._batch_rps.sum(axis=0))

    @property
    def batch_waits(self) -> NDArray[np.bool_]:
        return np.asarray(np.cumsum((self._wanted_rps - self._batch_rps).sum(axis=0)) > self._tolerance_rps)

    @property
    def is_full(self) -> NDArray[np.bool_]:
        return np.asarray((self.counts.active >= self._arrays.available).all(axis=0))

    @property
    def yielding_rps(self) -> Floats:
        return np.asarray(self._arrays.preemptible @ self._batch_rps)

    def yielding_kw(self) -> Callable[[Floats], Floats]:
        """A function that gives the pool's power for a rate of preemptible batch, with its other batch unchanged."""
        return self.sizer.yielding_kw(self._demand(self._batch_rps))

    def hold_batch(self, room_rps: Floats | None) -> None:
        """Limit preemptible batch to `room_rps` from the next `size` on. The rest of that batch waits."""
        self._wanted_rps, self._yielding_room_rps = self._unheld_rps, room_rps
        if room_rps is not None:
            endless = np.full(len(room_rps), np.inf)
            self._wanted_rps = self._fitted_rps(endless, endless)

    def _fitted_rps(self, room_rps: Floats, firm_room_rps: Floats) -> Floats:
        tolerance_rps, own_rps = 2 * self._tolerance_rps, self._yielding_room_rps
        return clip_to_room(self._arrays, self._wanted_rps, room_rps, firm_room_rps, tolerance_rps, own_rps)

    def needs_kw(self) -> Floats:
        return self.sizer.needs_kw(self._demand(self._wanted_rps))

    def size(self, supply_kw: Floats) -> None:
        self._size_for(self._wanted_rps, supply_kw)
        self.lacking_kw = self.counts.lacking_kw
        # What did not fit needs servers in later steps. The first round offers it every step until it is done, and
        # the next takes back the servers that it turns out not to need.
        offered = self._wanted_rps
        for _ in range(_CATCH_UP_ROUNDS):
            waiting = np.maximum(np.cumsum(self._wanted_rps - self._batch_rps, axis=1), 0)
            runnable = np.minimum(self._batch_rps + waiting, self._arrays.most_batch_rps)
            if np.abs(runnable - offered).max(initial=0) <= self._tolerance_rps:
                break
            offered = runnable
            self._size_for(offered, supply_kw)

    def _size_for(self, batch_rps: Floats, supply_kw: Floats) -> None:
        """Size the servers for `batch_rps`, then fit the batch that was asked for onto them."""
        self.take(self.sizer.size(self._demand(batch_rps), supply_kw), supply_kw)
        room_rps = np.maximum(np.minimum(self._most_rps, self._dependable_rps) - self._interactive_rps, 0)
        firm_room_rps = np.maximum(self.counts.firm_rps - self._surge_rps - self._interactive_rps, 0)
        self._batch_rps = self._fitted_rps(room_rps, firm_room_rps)

    def _demand(self, batch_rps: Floats) -> SiteLoad:
        yields = self._arrays.preemptible
        yielding_rps = yields @ batch_rps
        if self._yielding_room_rps is not None:
            yielding_rps = np.minimum(yielding_rps, self._yielding_room_rps)
        return SiteLoad(self._interactive_rps, self._surge_rps, ~yields @ batch_rps, yielding_rps, self.cover_rps)

    def take(self, counts: Sizing, supply_kw: Floats) -> None:
        pool, active = self._arrays, counts.active
        self.counts: Sizing = counts
        self._room_rps = pool.room_rps(active)
        self.standing_kw = pool.standing_kw[:, 0] @ active
        self._most_rps = most_load_rps(supply_kw + 2e-5 - self.standing_kw, pool.dynamic_kw_per_rps, *self._room_rps)
        self._dependable_rps = self.running_rps if pool.pooled else counts.firm_rps

    def begin_ramp(self, cover_rps: Floats) -> None:
        """Fix what a ramp must still carry: the batch that runs, and as much of `cover_rps` as is covered now."""
        full = self.batch_waits & self.is_full  # and so it must stay
        self.cover_rps = np.minimum(self.running_rps, np.where(full, np.inf, cover_rps))
        self._kept = self._demand(self._batch_rps)
        self._topped, self._topped_rps = self.counts.active.copy(), self.counts.firm_rps.copy()

    def top_up(self, step: int, active: Floats, ceilings: list[Floats]) -> Floats:
        """This pool's rows of a site's counts, raised towards each ceiling in turn until they suffice."""
        own = [ceiling[self.rows] for ceiling in ceilings]
        self._topped[:, [step]], self._topped_rps[[step]] = self.sizer.topped_up(
            self._kept, step, active[self.rows], own
        )
        return self._topped[:, step]

    def step_kw(self, step: int, active: Floats) -> float:
        """The pool's power in one step of a ramp, where `active` has the counts of the whole site."""
        kept = self._kept
        served_rps = kept.interactive_rps[[step]] + kept.firm_batch_rps[step] + kept.yielding_batch_rps[step]
        return float(self.sizer.power_kw(active[self.rows, None], served_rps)[0])

    def ramped(self, active: Floats) -> Sizing:
        """The pool's sizing after a ramp, where `active` has the counts of the whole site."""
        active, sized, firm_rps = active[self.rows], self.counts, self.counts.firm_rps.copy()
        if (changed := (active != sized.active).any(axis=0)).any():
            firm_rps[changed] = self._arrays.firm_rps(active[:, changed])
        # Firm capacity is rounded down, and not alike each time. What fewer servers assured still holds.
        for fewer, assured_rps in ((sized.active, sized.firm_rps), (self._topped, self._topped_rps)):
            firm_rps = np.where((active >= fewer).all(axis=0), np.maximum(firm_rps, assured_rps), firm_rps)
        return Sizing(active, firm_rps, sized.lacking_kw)

    def finish(self, dynamic_kw: Floats, uncovered: Floats, weight: float) -> PoolCandidate:
        """The pool's candidate, with the load spread so that it draws as near to `dynamic_kw` as it can."""
        pool, active, served_rps = self._arrays, self.counts.active, self.served_rps
        load_rps = load_drawing_rps(dynamic_kw, served_rps, pool.dynamic_kw_per_rps, *self._room_rps)
        carrying = np.minimum(np.ceil((load_rps - 3 * self._tolerance_rps) / pool.capacity_rps), active)
        return PoolCandidate(
            active=active,
            primary=np.maximum(carrying, 0 if pool.pooled else np.round(self._room_rps[0] / pool.capacity_rps)),
            load_rps=load_rps,
            firm_rps=self.counts.firm_rps,
            batch_rps=self._batch_rps,
            shortfalls=self._shortfalls(served_rps, uncovered),
            weight=weight,
        )

    def _shortfalls(self, served_rps: Floats, uncovered: Floats) -> dict[Rank, Floats]:
        pool, least_rps = self._arrays, 4 * self._tolerance_rps
        need_rps = served_rps - pool.preemptible @ self._batch_rps + self._surge_rps
        unassured_rps = np.maximum(need_rps - self.counts.firm_rps, served_rps - self._dependable_rps)
        late = above(pool.due - np.cumsum(self._batch_rps, axis=1) * pool.hours, least_rps)
        return {
            "batch_deadline": late,
            "firm_deadline": late[~pool.preemptible],
            "site_loss": above(uncovered, least_rps),
            "reserve": above(unassured_rps, least_rps),
            "interactive": above(self._interactive_rps - self._most_rps, least_rps),
            "min_active": np.maximum(pool.min_active - self.counts.active, 0).sum(axis=0),
        }


def above(amounts: Floats, least: float) -> Floats:
    return np.where(amounts > least, amounts, 0.0)
