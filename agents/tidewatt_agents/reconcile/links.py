"""A link's capacity bounds the requests of all services together."""

from collections.abc import Callable, Mapping

from tidewatt_agents.reconcile.expected import Expected
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.reconcile.stream import Stream
from tidewatt_agents.reconcile.traffic import Neighbours


class SharedLinks:
    """One cycle's account of what each service sends. Room that one frees is offered to the others in the next."""

    def __init__(self, expected: Mapping[Stream, Expected], load: Load) -> None:
        self._expected, self._load = expected, load
        self._most_shares = {stream: stream.sent_shares for stream in expected} if len(expected) > 1 else {}

    def neighbours(self, own: Stream) -> Neighbours:
        """What the services other than `own` send on each link. Call it before any router is set in this cycle."""
        others = [stream for stream in self._most_shares if stream is not own]
        most, asked = {one: self._most_shares[one] for one in others}, {one: one.memory.shares for one in others}
        return Neighbours(
            sure_rps=_flows_rps(asked, lambda one: self._load.of(one.name).arrivals_rps or 0.0),
            most_rps=_flows_rps(most, lambda one: self._expected[one].arrivals_rps),
            peak_rps=_flows_rps(most, lambda one: self._expected[one].peak_rps or self._expected[one].arrivals_rps),
        )

    def risen_rps(self) -> dict[str, float]:
        """The traffic that all services have added to each link in this cycle."""
        rises = {
            stream: {to: max(0.0, share - before.get(to, 0.0)) for to, share in stream.memory.shares.items()}
            for stream, before in self._most_shares.items()
        }
        return _flows_rps(rises, lambda one: self._expected[one].arrivals_rps)


def _flows_rps(shares: Mapping[Stream, Mapping[str, float]], rps: Callable[[Stream], float]) -> dict[str, float]:
    flows_rps: dict[str, float] = {}
    for stream, own in shares.items():
        for to, share in own.items():
            flows_rps[to] = flows_rps.get(to, 0.0) + share * rps(stream)
    return flows_rps
