"""What really leaves the site, against what the router's weights should send."""

from collections import deque
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

from tidewatt_agents.actuators.protocols import Leg
from tidewatt_agents.reconcile.ports import Load

_READING_LAG = timedelta(minutes=6)  # a reading may be the mean over any part of it
_TOLERANCE = 0.02  # of the site's arrivals
_LEAST_ARRIVALS_RPS = 1.0  # below it, a few requests move a share by more than that
_LEAST_WEIGHT = 0.05


class Flow(NamedTuple):
    """The measured flow to one site and the weights meanwhile, as shares of this site's arrivals."""

    measured: float
    least_weight: float  # while it was measured
    most_weight: float

    def departs(self, reach: float) -> bool:
        return not reach * self.least_weight - _TOLERANCE <= self.measured <= reach * self.most_weight + _TOLERANCE

    def reach(self, believed: float) -> float:
        """The share of arrivals that the weights act on: as `believed`, unless the measure rules that out."""
        if self.most_weight < _LEAST_WEIGHT or not self.departs(believed):
            return believed
        weight = self.most_weight if self.measured > believed * self.most_weight else self.least_weight
        return self.measured / weight if self.departs(1.0) else 1.0


class FlowMeter:
    def __init__(self) -> None:
        self._weights: deque[tuple[datetime, dict[str, float]]] = deque()

    def compare(self, legs: Mapping[str, Leg] | None, load: Load, now: datetime) -> dict[str, Flow]:
        """The flow to each destination. Empty until the weights have been watched for as long as a reading lags."""
        past = self._weights
        if legs is None or (past and past[-1][0] > now):
            past.clear()
        if not legs or load.sent_rps is None:
            return {}
        live = max(1e-9, 1 - sum(leg.share for leg in legs.values() if not leg.up))
        past.append((now, {to: leg.share / live if leg.up else 0.0 for to, leg in legs.items()}))
        while len(past) > 1 and now - past[1][0] >= _READING_LAG:
            past.popleft()
        if now - past[0][0] < _READING_LAG or not load.arrivals_rps or load.arrivals_rps < _LEAST_ARRIVALS_RPS:
            return {}
        flows = {}
        for to in legs.keys() & load.sent_rps.keys():
            weights = [then.get(to, 0.0) for _, then in past]
            flows[to] = Flow(load.sent_rps[to] / load.arrivals_rps, min(weights), max(weights))
        return flows


def total(flows: Mapping[str, Flow]) -> Flow:
    return Flow(*map(sum, zip(*flows.values(), strict=True)))
