"""Several pools under one grid limit. Every server that is awake counts at its full load."""

import math
from collections.abc import Mapping, Sequence

from tidewatt_agents.reconcile.fleet_state import FleetState
from tidewatt_agents.reconcile.setpoints import server_budget_kw
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.base import Ints
from tidewatt_models.physics.power import loaded_kw


def full_kw(fleet: FleetState, counts: Mapping[str, int], site: SiteSettings) -> float:
    """What that many of the fleet's servers draw at their full load. Other clusters count for nothing."""
    return sum(counts.get(name, 0) * loaded_kw(cluster, site) for name, cluster in fleet.clusters.items())


class PowerShares:
    """One cycle's split of the power among pools. `place` is a pool's index in `fleets`."""

    def __init__(self, site: SiteSettings, fleets: Sequence[FleetState]) -> None:
        self._site, self._fleets = site, fleets
        self._budget_kw = server_budget_kw(site)
        self.contested = len(fleets) > 1 and self._budget_kw < math.inf
        self._awake_kw, self._wanted_kw = [0.0] * len(fleets), [0.0] * len(fleets)
        for place, fleet in enumerate(fleets if self.contested else ()):
            self.wake(place, (fleet.serving | fleet.booting).nonzero()[0])

    def _kw(self, place: int, counts: Mapping[str, int]) -> float:
        return full_kw(self._fleets[place], counts, self._site)

    def wake(self, place: int, rows: Ints) -> None:
        if self.contested:
            self._awake_kw[place] += self._kw(place, self._fleets[place].listed.by_cluster(rows))

    def want(self, place: int, counts: Mapping[str, int]) -> None:
        if self.contested:
            self._wanted_kw[place] = self._kw(place, counts)

    def left_kw(self, place: int, kept_kw: Sequence[float] = ()) -> float:
        """The power that the other pools neither use nor want. With `kept_kw`, each of them keeps at least that."""
        taken = zip(self._awake_kw, self._wanted_kw, kept_kw or self._awake_kw, strict=True)
        return self._budget_kw - sum(max(kws) for other, kws in enumerate(taken) if other != place)

    def left_for_counts_kw(self, place: int) -> float:
        """The power for a pool's planned counts. It may exceed the limit, since a plan counts on PV and the battery."""
        if not self.contested:
            return math.inf
        others_kw = sum(self._awake_kw) - self._awake_kw[place]
        return max(self._budget_kw, sum(self._wanted_kw)) - others_kw

    def fair_kw(self, loads_rps: Sequence[float]) -> list[float]:
        """Each pool's part of the power, in proportion to its load, so that no pool takes the others' room to grow."""
        if not self.contested:
            return []
        most_kw, loads_kw = [], []
        for place, (fleet, load_rps) in enumerate(zip(self._fleets, loads_rps, strict=True)):
            most_rps = fleet.wakeable_rps
            most_kw.append(self._kw(place, fleet.wakeable))
            loads_kw.append(most_kw[-1] * load_rps / most_rps if most_rps else 0.0)
        times = self._budget_kw / max(sum(loads_kw), 1e-9)
        return [min(most, times * kw) for most, kw in zip(most_kw, loads_kw, strict=True)]
