"""The weights of one rule of an HTTPRoute. Each backendRef gets its weight's part of their sum."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from tidewatt_models.base import Record

MAX_WEIGHT = 1_000_000  # the Gateway API's
LEAST_HOME_WEIGHT = 100  # with this much at home, a share is met to within 1%
_MOST_AWAY_PER_HOME = 255  # home keeps 1/256, so its proportions survive and the weights are never all zero

Weights = dict[str, int]  # by backendRef, in the rule's order


class Change(Record):
    """What tidewatt did to a rule."""

    matches: str  # a digest of the rule's
    original: Weights
    written: Weights


class Rule(NamedTuple):
    position: int  # in `spec.rules`
    matches: str
    weights: Weights
    away: Mapping[str, str]  # each other site's backendRef

    @property
    def home(self) -> Weights:
        return {ref: weight for ref, weight in self.weights.items() if ref not in self.away.values()}

    def share(self, site: str) -> float:
        return self.weights[self.away[site]] / (sum(self.weights.values()) or 1)

    def for_shares(self, shares: Mapping[str, float]) -> Weights:
        """Weights that give no site more than its share. Local ones are kept if possible, for canary tools."""
        asked = {ref: shares.get(site, 0.0) for site, ref in self.away.items()}
        if not (away := sum(asked.values())):
            return self.weights | dict.fromkeys(asked, 0)
        fit = min(1.0, _MOST_AWAY_PER_HOME / (_MOST_AWAY_PER_HOME + 1) / away)
        per_home = away * fit / (1 - away * fit)
        home = _rescaled(self.home, MAX_WEIGHT / max(1.0, per_home))
        total = math.ceil(sum(home.values()) * (1 + per_home))
        # Rounding one site down raises the others' parts, so it is repeated until the sum holds.
        while True:
            weights = home | {ref: min(MAX_WEIGHT, int(share * fit * total + 1e-9)) for ref, share in asked.items()}
            if sum(weights.values()) >= total:
                return self.weights | weights
            total = sum(weights.values())

    def without(self, changes: Sequence[Change]) -> Weights:
        """The weights as if tidewatt had written none. What somebody else has set since then stays."""
        change = max(changes, key=self._likeness, default=None)  # since rules may have been moved, edited or copied
        if change is None:
            return self.weights
        if change.written == self.weights:
            return self.weights | change.original
        if not (home := sum(self.home.values())):  # taking ours back could leave no weight at all
            return self.weights
        scale = home / (sum(weight for ref, weight in change.original.items() if ref not in self.away.values()) or 1)
        ours = [ref for ref in self.away.values() if change.written.get(ref) == self.weights[ref]]
        return self.weights | {ref: min(MAX_WEIGHT, round(change.original.get(ref, 0) * scale)) for ref in ours}

    def _likeness(self, change: Change) -> tuple[int, bool, bool]:
        same_away = sum(change.written.get(ref) == self.weights[ref] for ref in self.away.values())
        return same_away, change.written == self.weights, change.matches == self.matches


def _rescaled(home: Weights, most: float) -> Weights:
    """The same proportions, with a sum from `LEAST_HOME_WEIGHT` to `most`. They are rounded only if they must be."""
    total = sum(home.values())
    if total > most:
        divisor = math.gcd(*home.values())
        home, total = {ref: weight // divisor for ref, weight in home.items()}, total // divisor
    if total > most:
        return {ref: math.ceil(weight * (most - len(home)) / total) for ref, weight in home.items()}
    return {ref: weight * math.ceil(LEAST_HOME_WEIGHT / total) for ref, weight in home.items()}
