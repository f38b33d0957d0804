"""How many servers run now, which may be more or fewer than the plan expected."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from operator import mul

from tidewatt_agents.reconcile.fleet_state import FleetState
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.formats.problem import Cluster, Reserve
from tidewatt_models.formats.setpoint import Leeway
from tidewatt_models.physics.power import loaded_kw
from tidewatt_models.physics.reserve import backups_needed

_WHOLE = 1e-9
_RESERVE_ROUNDS = 20  # each adds the backups of the backups


def sized_counts(
    planned: Mapping[str, int],
    leeway: Leeway,
    pins: Mapping[str, int],
    firm_rps: float,
    fleet: FleetState,
    site: SiteSettings,
    budget_kw: float = math.inf,
) -> dict[str, int]:
    """The servers of each cluster needed to carry `firm_rps` despite failures. Batch that yields counts as margin."""
    clusters = [fleet.clusters[name] for name in leeway.order if name in fleet.clusters and name in planned]
    most = [fleet.wakeable.get(cluster.name, 0) for cluster in clusters]
    least = [min(n, max(one.min_active, pins.get(one.name, 0))) for one, n in zip(clusters, most, strict=True)]
    mix = _Mix(clusters, [planned[cluster.name] for cluster in clusters], least, most)
    batch_rps = leeway.batch_rps + min(leeway.interactive_rps, firm_rps)
    wanted_rps = max(firm_rps, batch_rps, leeway.least_rps)
    for _ in range(_RESERVE_ROUNDS):
        counts = mix.counts(wanted_rps)
        used = [(n, one.failure_probability, one.capacity_rps) for one, n in zip(clusters, counts, strict=True)]
        failing_rps = sum(count * chance * each_rps for count, chance, each_rps in used)
        needed_rps = max(firm_rps + _reserve_rps(used, leeway.reserve), batch_rps + failing_rps)
        if needed_rps <= wanted_rps:
            break
        wanted_rps = needed_rps
    if budget_kw < math.inf:
        counts = mix.within(counts, [loaded_kw(cluster, site) for cluster in clusters], budget_kw)
    return dict(planned) | {cluster.name: count for cluster, count in zip(clusters, counts, strict=True)}


class _Mix:
    """The clusters that the plan uses in part cost the same at the margin, so they grow and shrink together.

    Beyond them, the cheapest of the others comes first, and the dearest goes first.
    """

    def __init__(self, clusters: Sequence[Cluster], planned: list[int], least: list[int], most: list[int]) -> None:
        self._each_rps = [cluster.capacity_rps for cluster in clusters]
        self._planned = [min(max(count, low), high) for count, low, high in zip(planned, least, most, strict=True)]
        self._least, self._most = least, most
        self._in_part = [place for place, count in enumerate(self._planned) if least[place] < count < most[place]]

    def counts(self, wanted_rps: float) -> list[int]:
        counts, each_rps, growing = list(self._planned), self._each_rps, self._in_part
        lacking_rps = wanted_rps - sum(map(mul, counts, each_rps))
        order = range(len(counts)) if lacking_rps > 0 else range(len(counts) - 1, -1, -1)
        while growing:
            share = lacking_rps / sum(self._planned[place] * each_rps[place] for place in growing)
            for place in growing:
                lacking_rps -= self._change(counts, place, math.trunc(share * self._planned[place]))
            free = [place for place in growing if self._least[place] < counts[place] < self._most[place]]
            growing = free if len(free) < len(growing) else []
        for place in sorted(order, key=lambda place: place not in self._in_part):
            if (change := math.ceil(lacking_rps / each_rps[place] - _WHOLE)) * order.step > 0:
                lacking_rps -= self._change(counts, place, change)
        return counts

    def within(self, counts: list[int], each_kw: list[float], budget_kw: float) -> list[int]:
        """`counts`, cut to `budget_kw`. Only servers beyond the plan are cut, as the plan counts on PV and battery."""
        counts = list(counts)
        for place in reversed(range(len(counts))):
            if (excess_kw := sum(map(mul, counts, each_kw)) - budget_kw) > 0 and each_kw[place]:
                beyond = max(0, counts[place] - self._planned[place])
                counts[place] -= min(beyond, math.ceil(excess_kw / each_kw[place] - _WHOLE))
        return counts

    def _change(self, counts: list[int], place: int, by: int) -> float:
        """Change one cluster's count within its bounds. Returns the capacity gained."""
        before, counts[place] = counts[place], min(max(counts[place] + by, self._least[place]), self._most[place])
        return (counts[place] - before) * self._each_rps[place]


def _reserve_rps(clusters: list[tuple[int, float, float]], reserve: Reserve) -> float:
    """The capacity to keep for failures, given each cluster's servers, failure probability and capacity each.

    With a reserve for the whole site, all servers count with the mean probability and the largest capacity, which errs
    on the safe side.
    """
    risky = [one for one in clusters if one[0] and one[1]]
    if risky and reserve.scope == "site":
        servers = sum(count for count, _, _ in risky)
        chance = sum(count * chance for count, chance, _ in risky) / servers
        risky = [(servers, chance, max(each_rps for _, _, each_rps in risky))]
    return sum(each_rps * _backups(count, _rounded_up(chance), reserve.confidence) for count, chance, each_rps in risky)


def _rounded_up(chance: float) -> float:
    """`chance`, rounded up by at most 1%, so that the cache of `_backups` stays small."""
    return min(1.01 ** math.ceil(math.log(chance, 1.01)), (1 + chance) / 2)


@lru_cache(maxsize=2**14)
def _backups(servers: int, chance: float, confidence: float) -> float:
    return float(backups_needed(servers, chance, confidence))
