"""Telling the router, and reading it back."""

from collections.abc import Callable, Mapping
from functools import partial

from tidewatt_agents.actuators.protocols import Leg, Router
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.memory import ReconcilerMemory
from tidewatt_agents.reconcile.traffic import SHARE_TOLERANCE

_LEAST_CHANGE = 0.002
ROUTING = "routing"


class Routes:
    def __init__(
        self, router: Router | None, memory: ReconcilerMemory, journal: Journal, save: Callable[[], bool]
    ) -> None:
        self._router = router
        self._memory = memory
        self._journal = journal
        self._save = save
        self._drifted = False
        self.legs: Mapping[str, Leg] | None = {}  # none while the router cannot be read

    def look(self) -> None:
        if self._router is None:
            return
        self.legs = self._journal.ask(ROUTING, self._router.read)
        asked = self._memory.shares
        off = [to for to, leg in (self.legs or {}).items() if abs(leg.share - asked.get(to, 0.0)) > SHARE_TOLERANCE]
        self._drifted = bool(off) and ROUTING in self._memory.touched
        if self._drifted and self.legs:
            to = off[0]
            self._journal.drift(ROUTING, f"{self.legs[to].share:.1%} goes to {to!r}, not {asked.get(to, 0.0):.1%}")

    def steer(self, shares: dict[str, float]) -> bool:
        """Whether anything had to be sent."""
        legs, memory = self.legs or {}, self._memory
        before = memory.shares if ROUTING in memory.touched else {to: leg.share for to, leg in legs.items()}
        changed = any(_differs(share, before.get(to, 0.0)) for to, share in shares.items())
        if self._router is None or not (changed or self._drifted):
            return False
        memory.touched.add(ROUTING)
        memory.shares = shares
        self._save()
        parts = [f"{share:.1%} to {to!r}" for to, share in shares.items() if share > 0]
        action = f"send {' and '.join(parts)}" if parts else "keep all traffic at home"
        self._journal.do(ROUTING, action, partial(self._router.route, shares))
        return True

    def restore(self) -> None:
        touched = ROUTING in self._memory.touched
        if self._router and touched and self._journal.do(ROUTING, "restore the weights", self._router.restore):
            self._memory.touched.discard(ROUTING)
            self._memory.shares = {}


def _differs(share: float, before: float) -> bool:
    return abs(share - before) >= _LEAST_CHANGE or (share == 0) != (before == 0)
