"""Setting a router's weights, and reading them back."""

from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial

from tidewatt_agents.actuators.protocols import Leg, Marked, Router
from tidewatt_agents.reconcile.flows import FlowMeter, total
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.memory import TrafficMemory
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.reconcile.traffic import SHARE_TOLERANCE

_LEAST_CHANGE = 0.002


class Routes:
    """One service's router. Shares are of all the service's arrivals.

    The router's weights are larger than the shares where they act on only a part of the arrivals.
    """

    def __init__(
        self,
        actuator: str,
        router: Router | None,
        allows: Callable[[str], bool],
        memory: TrafficMemory,
        touched: set[str],
        journal: Journal,
        save: Callable[[], bool],
    ) -> None:
        self._actuator = actuator
        self._router = router
        self._allows = allows
        self._touched = touched
        self._memory = memory
        self._journal = journal
        self._save = save
        self._drifted = False
        self._meter = FlowMeter()
        self._departs = False  # the last measure ruled out the believed reach; it takes two to change that
        self._weights: Mapping[str, Leg] | None = {}
        self.legs: Mapping[str, Leg] | None = {}  # none while the router cannot be read

    @property
    def touched(self) -> bool:
        """Whether the router has yet to be restored."""
        return self._actuator in self._touched

    @property
    def delivered(self) -> float:
        """The traffic that really leaves, as a multiple of what the weights imply."""
        return self._memory.reach / self._memory.weight_scale

    def look(self) -> None:
        if self._router is None:
            return
        self._weights = self._journal.ask(self._actuator, self._router.read)
        self._scale_legs()
        if not self.touched and isinstance(self._router, Marked) and self._router.holds_changes():
            self._touched.add(self._actuator)  # our state was lost
            self._memory.shares = {to: leg.share for to, leg in (self.legs or {}).items()}
        asked = self._memory.shares
        off = [
            to
            for to, leg in (self.legs or {}).items()
            if abs(leg.share - asked.get(to, 0.0)) > (SHARE_TOLERANCE if self._allows(to) else 0)
        ]
        self._drifted = bool(off) and self.touched
        if self._drifted and self.legs:
            to = off[0]
            self._journal.drift(
                self._actuator, f"{self.legs[to].share:.1%} goes to {to!r}, not {asked.get(to, 0.0):.1%}"
            )

    def _scale_legs(self) -> None:
        scale, self.legs = self._memory.weight_scale, self._weights
        if self._weights and scale != 1:
            self.legs = {to: leg.scaled(scale) for to, leg in self._weights.items()}

    def measure(self, load: Load, least_reach: float, now: datetime) -> None:
        """Compare the measured flows with the weights, and report a gap as a fault.

        The weights are scaled up only as far as `least_reach` allows, because a query that misses a part of the flow
        looks just like a rule that keeps traffic at home.
        """
        memory, flows = self._memory, self._meter.compare(self._weights, load, now)
        reach = total(flows).reach(memory.reach) if flows else memory.reach
        departed, self._departs = self._departs, reach != memory.reach
        if departed:
            memory.reach = reach
        if load.queries is not None and "sent_rps" not in load.queries:
            memory.reach = 1.0
        if (scale := min(1.0, max(memory.reach, least_reach)) or 1.0) != memory.weight_scale:
            memory.shares = {to: share * scale / memory.weight_scale for to, share in memory.shares.items()}
            memory.weight_scale = scale
            self._scale_legs()
        for to, flow in sorted(flows.items()):
            if flow.departs(scale):
                expected = f"the weights should send {flow.most_weight * scale:.0%}"
                self._journal.fault(
                    self._actuator, f"sends {flow.measured:.0%} of arrivals to {to!r}, where {expected}"
                )

    def steer(self, shares: dict[str, float]) -> bool:
        """Send `shares` to the router if they changed or it drifted. Returns whether they were sent."""
        legs, memory = self.legs or {}, self._memory
        before = memory.shares if self.touched else {to: leg.share for to, leg in legs.items()}
        changed = any(_differs(share, before.get(to, 0.0)) for to, share in shares.items())
        if self._router is None or not (changed or self._drifted):
            return False
        self._touched.add(self._actuator)
        memory.shares = shares
        self._save()
        parts = [f"{share:.1%} to {to!r}" for to, share in shares.items() if share > 0]
        action = f"send {' and '.join(parts)}" if parts else "keep all traffic at home"
        full = max(memory.weight_scale, sum(shares.values())) if memory.weight_scale < 1 else 1.0
        self._journal.do(
            self._actuator, action, partial(self._router.route, {to: one / full for to, one in shares.items()})
        )
        return True

    def restore(self) -> None:
        if (
            self._router
            and self.touched
            and self._journal.do(self._actuator, "restore the weights", self._router.restore)
        ):
            self._touched.discard(self._actuator)
            self._memory.shares = {}


def _differs(share: float, before: float) -> bool:
    return abs(share - before) >= _LEAST_CHANGE or (share == 0) != (before == 0)
