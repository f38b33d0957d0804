"""What must be running where, so that any one site can be lost.

A region is the set of pools that may serve some load. A case is one region after the loss of one site. What is left of
the region must hold its own load, and that of every region that overlaps it and is no larger. That is exact where
regions nest or lie apart. Where they cross it asks for more than is needed, and never for less.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tidewatt_models.base import Floats, Ints
from tidewatt_models.formats.problem import Problem
from tidewatt_models.formats.services import DEFAULT, regions_of
from tidewatt_models.topology import Topology


class _Credit(NamedTuple):
    """What the `smaller` cases leave uncovered takes no room in `case`."""

    case: int
    smaller: Ints


class SiteLoss:
    """The regions and cases of a problem, and the cover that each case needs.

    Load is in each pool's unit of work, and capacity is expected capacity. Both are [pool or case, step].
    """

    def __init__(self, problem: Problem, topology: Topology, arrivals_rps: Floats, pinned_rps: Floats) -> None:
        """`arrivals_rps` is by stream, and `pinned_rps` by pool."""
        self._share, self._steps = problem.reserve.site_loss_share, problem.steps
        self.regions: list[Ints] = []
        self.sole_regions: list[int] = []  # of pools whose load may all go anywhere
        self.stranded_rps = np.zeros_like(arrivals_rps)  # by stream, in requests/s: it may go to no other site
        self.total_rps = np.zeros_like(pinned_rps)  # by pool: the load to cover on all pools of its name
        self._cases: list[tuple[int, int, bool]] = []  # the region, the lost pool, and whether it is in the region
        self._credits: list[_Credit] = []
        loads, needs = [np.zeros((0, self._steps))], [np.zeros((0, self._steps))]
        for name, by_region in self._loads(problem, topology, arrivals_rps, pinned_rps).items() if self._share else ():
            pools = np.array([row for row, (_, own) in enumerate(topology.pools) if own == name])
            load_rps = self._share * np.array([np.sum(list(parts.values()), axis=0) for parts in by_region.values()])
            self.total_rps[pools] = load_rps.sum(axis=0)
            first = len(self.regions)
            self.regions += [np.array(sorted(region)) for region in by_region]
            members = np.array([np.isin(pools, region) for region in self.regions[first:]])
            self.sole_regions += [first] if members.all() else []
            for place, lost in enumerate(pools.tolist()):
                counted_rps = load_rps.copy()
                if problem.services and (alone := frozenset([lost])) in by_region:
                    # That load is stranded. Pinned load is not, and is in this region only if there is no other pool.
                    counted_rps[list(by_region).index(alone)] = self._share * pinned_rps[lost] * (len(pools) == 1)
                load, need = self._add_cases(first, members, place, lost, counted_rps)
                loads.append(load)
                needs.append(need)
        self._load_rps, self.need_rps = np.concatenate(loads), np.concatenate(needs)
        table: Ints = np.array(self._cases, dtype=np.int64).reshape(-1, 3)
        self.case_region, self.case_lost, self.case_inside = table[:, 0], table[:, 1], table[:, 2]

    def _loads(
        self, problem: Problem, topology: Topology, arrivals_rps: Floats, pinned_rps: Floats
    ) -> dict[str, dict[frozenset[int], dict[int, Floats]]]:
        """The load to cover, by pool name, region, and the pool at which it arrives. It also finds stranded load."""
        loads: dict[str, dict[frozenset[int], dict[int, Floats]]] = defaultdict(lambda: defaultdict(dict))
        pool_at = {(problem.sites[site].name, name): row for row, (site, name) in enumerate(topology.pools)}
        stream_at = {(problem.sites[one.site].name, one.service.name): row for row, one in enumerate(topology.streams)}
        numbered: dict[tuple[str, frozenset[str]], frozenset[int]] = {}
        for site, service, names in regions_of(problem):
            if (service.pool, names) not in numbered:
                numbered[service.pool, names] = frozenset(pool_at[name, service.pool] for name in names)
            row, pool = stream_at[site.name, service.name], pool_at[site.name, service.pool]
            parts = loads[service.pool][numbered[service.pool, names]]
            parts[pool] = parts.get(pool, 0.0) + arrivals_rps[row] * service.work_per_request
            if problem.services and len(names) == 1:
                self.stranded_rps[row] = self._share * arrivals_rps[row]
        pinned = [DEFAULT, *(name for site in problem.sites for name in site.pool_pinned_rps)]
        for name in dict.fromkeys(pinned):  # pinned load is of no service, so no limit holds it
            anywhere = frozenset(row for (_, own), row in pool_at.items() if own == name)
            for pool in sorted(anywhere):
                parts = loads[name][anywhere]
                parts[pool] = parts.get(pool, 0.0) + pinned_rps[pool]
        return loads

    def _add_cases(
        self, first: int, members: NDArray[np.bool_], place: int, lost: int, load_rps: Floats
    ) -> tuple[Floats, Floats]:
        """The load and the need of each case of one lost pool, smallest first. `members` is [region, pool]."""
        left = members.copy()
        left[:, place] = False
        alike: defaultdict[bytes, list[int]] = defaultdict(list)
        for region in np.argsort(left.sum(axis=1), kind="stable").tolist():
            alike[left[region].tobytes()].append(region)
        chosen = [regions[0] for regions in alike.values()]
        own_rps = np.array([load_rps[regions].sum(axis=0) for regions in alike.values()])
        sets = left[chosen].astype(float)
        sizes, overlaps = sets.sum(axis=1), (sets @ sets.T > 0) | np.eye(len(chosen), dtype=bool)
        for case, smaller in enumerate(overlaps & (sizes < sizes[:, None]), start=len(self._cases)):
            if smaller.any():
                self._credits.append(_Credit(case, len(self._cases) + np.flatnonzero(smaller)))
        self._cases += [(first + region, lost, members[region, place]) for region in chosen]
        return own_rps, np.where(own_rps > 0, (overlaps & (sizes <= sizes[:, None])) @ own_rps, 0)

    def survivors(self, case: int) -> Ints:
        region = self.regions[self.case_region[case]]
        return np.asarray(region[region != self.case_lost[case]])

    def _surviving_rps(self, running_rps: Floats) -> Floats:
        totals = np.array([running_rps[region].sum(axis=0) for region in self.regions]).reshape(-1, self._steps)
        return np.asarray(totals[self.case_region] - self.case_inside[:, None] * running_rps[self.case_lost])

    def needed_share(self, running_rps: Floats) -> Floats:
        """The share of `running_rps` that each pool must keep, so that whatever is covered stays covered."""
        by_case = np.minimum(1.0, self.need_rps / np.maximum(self._surviving_rps(running_rps), 1e-9))
        shares = np.zeros_like(running_rps)
        for case in np.flatnonzero(by_case.any(axis=1)).tolist():
            pools = self.survivors(case)
            shares[pools] = np.maximum(shares[pools], by_case[case])
        return shares

    def lacking_rps(self, running_rps: Floats) -> Floats:
        """The load of each case that the pools, running this much, leave uncovered."""
        short = self.need_rps - self._surviving_rps(running_rps)
        lacking = np.clip(short, 0, self._load_rps)
        for case, smaller in self._credits if lacking.any() else ():
            lacking[case] = np.clip(short[case] - lacking[smaller].sum(axis=0), 0, self._load_rps[case])
        return np.asarray(lacking)

    def uncovered_rps(self, running_rps: Floats) -> Floats:
        """What the others lack if each pool's site is lost. Stranded load is not in it."""
        uncovered = np.zeros_like(running_rps)
        if self.regions:
            np.add.at(uncovered, self.case_lost, self.lacking_rps(running_rps))
        return uncovered
