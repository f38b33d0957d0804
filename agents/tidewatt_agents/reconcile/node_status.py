"""Each server as the programs that give it work see it."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from tidewatt_agents.actuators.presences import Presences
from tidewatt_agents.actuators.protocols import Drain, PartlyReadError, Presence
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.schedulers import Schedulers
from tidewatt_agents.servers import ServerIndex
from tidewatt_models.fleet.inventory import Flags


class NodeStatus:
    """What all the drains that answered say together."""

    def __init__(
        self, answers: Sequence[tuple[Drain, Presences]], size: int, complete: bool, reported: int = 0
    ) -> None:
        self.answers = answers
        self.reported = reported  # the most servers that one program knows, including those outside the index
        self.unschedulable_pods: int | None = None  # that a closed server could take; none if no drain can tell
        self.schedulers: Schedulers | None = None
        self.complete = complete  # every program answered
        self.known, self.alive, self.held, self.protected, self.awaits_opening, in_use, hindered = np.zeros(
            (7, size), dtype=bool
        )
        for _, seen in answers:
            self.known |= seen.known
            self.alive |= seen.healthy
            self.held |= seen.held
            self.protected |= seen.protected
            self.awaits_opening |= seen.healthy & ~seen.open
            in_use |= seen.open | seen.busy
            hindered |= seen.known & ~(seen.open & seen.healthy)
        self.serving = self.known & ~(hindered | self.held)
        self.empty = self.known & ~in_use

    def known_to(self, dispatchers: Sequence[Drain]) -> Flags:
        """The servers that one of these drains knows, or with none named, that any does."""
        if not dispatchers:
            return self.known
        known: Flags = np.any([seen.known for drain, seen in self.answers if drain in dispatchers], axis=0)
        return known

    def trusted(self) -> "NodeStatus":
        """This status, or an empty one if a drain did not answer. The count of unschedulable pods is kept."""
        if self.complete:
            return self
        blind = NodeStatus([], len(self.known), complete=False)
        blind.unschedulable_pods, blind.schedulers = self.unschedulable_pods, self.schedulers
        return blind


def read_status(drains: Sequence[Drain], index: ServerIndex, journal: Journal) -> NodeStatus:
    answers, complete, reported = [], True, 0
    for drain in drains:
        servers, whole = journal.ask("drain", partial(_read, drain, journal)) or ({}, False)
        answers.append((drain, Presences.of(servers, index)))
        complete &= whole
        reported = max(reported, len(servers))
    status = NodeStatus(answers, len(index), complete, reported)
    if schedulers := Schedulers(answers, journal):
        status.schedulers, status.unschedulable_pods = schedulers, schedulers.unschedulable()
    return status


def _read(drain: Drain, journal: Journal) -> tuple[Mapping[str, Presence], bool]:
    try:
        return drain.read(), True
    except PartlyReadError as error:
        journal.fault("drain", f"cannot be read: {error}")
        return error.servers, False
