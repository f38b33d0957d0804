"""What goes into rounding, and what comes out of it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import SHORTFALL_UNITS, ShortfallKind

# A voluntary limit stands between the deadlines of batch that yields and those of batch that does not. So beside
# such a limit, the latter have a rank of their own. A plan names both as `batch_deadline`.
Rank = ShortfallKind | Literal["firm_deadline"]

_KINDS = tuple(reversed(SHORTFALL_UNITS))
_VOLUNTARY = _KINDS.index("voluntary_limit")
KEPT_LONGEST_FIRST: tuple[Rank, ...] = (*_KINDS[:_VOLUNTARY], "firm_deadline", *_KINDS[_VOLUNTARY:])


class Relaxation(NamedTuple):
    """Decisions that need not keep every rule: a solver's, or a simple policy's."""

    flows_rps: Floats  # [route, step]
    surge_rps: Floats  # [route, step]
    batch_rps: list[Floats]  # [queue, step] for each site
    battery_kw: Floats  # [site, step], discharge positive
    active: list[Floats] | None = None  # [cluster, step] for each site, real-valued


@dataclass(frozen=True)
class PoolCandidate:
    active: Floats
    primary: Floats
    load_rps: Floats
    firm_rps: Floats
    batch_rps: Floats
    shortfalls: dict[Rank, Floats]  # by step, or by queue and step
    weight: float  # of its unit of work, in a sum over pools


@dataclass(frozen=True)
class SiteCandidate:
    pools: list[PoolCandidate]
    active: Floats
    batch_rps: Floats
    servers_kw: Floats
    lacking_kw: Floats  # under either limit, for the servers that were wanted
    grid_kw: Floats
    pv_used_kw: Floats
    battery_kw: Floats
    operating_kg: float
    embodied_kg: float
    cost: float
    over_budget: Floats  # starts, then stops, by step
    shortfalls: dict[Rank, Floats]  # of power and charge, by step


@dataclass(frozen=True)
class Candidate:
    """A plan in arrays, with whole servers. It keeps every rule, or knows what it gives up."""

    flows_rps: Floats
    surge_rps: Floats
    sites: list[SiteCandidate]
    objective: float
    kept_rps: float  # at closed sites, although it could leave or wait; summed over the steps

    @property
    def active(self) -> Floats:
        return np.concatenate([site.active for site in self.sites])

    @property
    def pools(self) -> list[PoolCandidate]:
        return [pool for site in self.sites for pool in site.pools]

    def as_relaxation(self) -> Relaxation:
        """A copy of its decisions, to change and round again."""
        batch_rps, active = [site.batch_rps for site in self.sites], [site.active for site in self.sites]
        battery_kw = np.array([site.battery_kw for site in self.sites])
        return Relaxation(self.flows_rps.copy(), self.surge_rps.copy(), batch_rps, battery_kw, active)

    @property
    def over_budget(self) -> float:
        return sum(float(site.over_budget.sum()) for site in self.sites)

    @property
    def is_comparable(self) -> bool:
        """Whether the lower bound applies. It does not if the candidate is short, over a budget, or not drained."""
        named = [site.shortfalls for site in self.sites] + [pool.shortfalls for pool in self.pools]
        short = any(amounts.any() for shortfalls in named for amounts in shortfalls.values())
        return not (short or self.over_budget or self.kept_rps)

    def shortfall(self, kind: Rank) -> float:
        if kind in self.sites[0].shortfalls:
            return sum(float(site.shortfalls[kind].sum()) for site in self.sites)
        in_servers = kind == "min_active"
        return sum(float(pool.shortfalls[kind].sum()) * (1 if in_servers else pool.weight) for pool in self.pools)
