"""The last thing that a reconciler did which could hurt the service, for the guard to name."""

from collections.abc import Mapping, Sequence
from datetime import datetime

from tidewatt_agents.reconcile.guard.memory import Change, Lever
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.stream import Stream
from tidewatt_agents.reconcile.traffic import SHARE_TOLERANCE
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.wording import counted, number

_NOTICEABLE = 0.05  # of the serving capacity


class LastChange:
    """It watches one pool. Waking servers is not noted, as that would hide the stop that came before."""

    def __init__(self, streams: Sequence[Stream], journal: Journal) -> None:
        self._streams = streams
        self._would = "would have " if journal.mode == "shadow" else ""

    def stopped(self, servers: list[str], now: datetime) -> None:
        if servers:
            self._note("servers", f"drained {counted(len(servers), 'server')} to stop, such as {min(servers)!r}", now)

    def routed(self, stream: Stream, before: Mapping[str, float], now: datetime) -> None:
        for to, share in stream.memory.shares.items():
            if abs(share - (old := before.get(to, 0.0))) > SHARE_TOLERANCE:
                words = f"changed the share{_of(stream)} that goes to {to!r} from {old:.0%} to {share:.0%}"
                self._note("routing", words, now)

    def granted(self, stream: Stream, serving_rps: float, now: datetime) -> None:
        for site, claim in stream.memory.peers.claims.items():
            rps = min(claim.wanted_rps, stream.memory.grants[site].rps)
            if stream.work * (rps - claim.sent_rps) > _NOTICEABLE * serving_rps:
                self._note("routing", f"agreed to take {number(rps)} requests/s{_of(stream)} from {site!r}", now)

    def batch_rose(
        self, queue: str, before_rps: float, rps: float, serving_rps: float, unit: str, now: datetime
    ) -> None:
        if rps - before_rps > _NOTICEABLE * serving_rps:
            self._note("batch", f"let queue {queue!r} run at {number(rps)} {unit}", now)

    def _note(self, lever: Lever, words: str, now: datetime) -> None:
        for stream in self._streams:
            stream.memory.last_change = Change(time=now, lever=lever, words=self._would + words)


def _of(stream: Stream) -> str:
    return "" if stream.name == DEFAULT else f" of {stream.name!r}"
