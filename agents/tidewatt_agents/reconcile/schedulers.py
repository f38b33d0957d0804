"""The drains that place pods, which must find room on other servers. If one fails, no server stops."""

from collections.abc import Collection, Iterable, Sequence
from functools import partial
from typing import TypeGuard

from tidewatt_agents.actuators.presences import Presences
from tidewatt_agents.actuators.protocols import Drain, Scheduler
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_models.fleet.inventory import Flags


def is_scheduler(drain: Drain) -> TypeGuard[Scheduler]:
    return hasattr(drain, "fits") and isinstance(drain, Scheduler)  # a protocol is slow to say no


class Schedulers:
    def __init__(self, answers: Iterable[tuple[Drain, Presences]], journal: Journal) -> None:
        self._answers = [(drain, seen) for drain, seen in answers if is_scheduler(drain) and seen]
        self._journal = journal

    def __bool__(self) -> bool:
        return bool(self._answers)

    def unschedulable(self, wakeable: Flags | bool = True) -> int | None:
        """The pods that wait for one of the servers that we closed, or None if that is unknown."""
        counts = []
        for scheduler, seen in self._answers:
            closed = seen.index.named(seen.known & ~(seen.open | seen.held) & wakeable)
            counts.append(self._journal.ask("drain", partial(scheduler.unschedulable, closed)))
        found = sum(count or 0 for count in counts)
        return found if found or (counts and None not in counts) else None

    def candidates(self, servers: Sequence[str], leaving: Collection[str]) -> Sequence[str]:
        for scheduler, _ in self._answers:
            servers = self._journal.ask("drain", partial(scheduler.candidates, servers, leaving)) or []
        return servers

    def fits(self, server: str) -> bool:
        return all(self._journal.ask("drain", partial(scheduler.fits, server)) for scheduler, _ in self._answers)

    def close(self, chosen: Flags) -> None:
        """Cordon all `chosen` servers before any is drained, so that no pod moves from one of them to another."""
        for scheduler, seen in self._answers:
            for name in seen.index.named(chosen & seen.open):
                self._journal.do("drain", f"cordon {name!r}", partial(scheduler.close, name))
