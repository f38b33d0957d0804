"""Which of the server's signals holds when."""

import heapq
import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from dateutil.relativedelta import relativedelta

from tidewatt_agents.grid.openadr.settings import OpenAdrSettings
from tidewatt_agents.grid.openadr.signals import EMERGENCY, LIMIT, SIMPLE, SUBSCRIPTION, TYPES, Signal
from tidewatt_models.formats.grid import GridEvent
from tidewatt_models.formats.timing import stamp

SOURCE = "openadr"
_LONGEST_UNCUT = timedelta(days=31)
# Only signals of one group conflict. Across groups, the agent keeps the lowest limit.
_GROUPS = ((LIMIT, SUBSCRIPTION), (SIMPLE,), (EMERGENCY,))


class _Claim(NamedTuple):
    """The least wins."""

    is_fallback: bool  # the subscription holds only where no limit does
    priority: float
    limit_kw: float  # infinite if it asks for none, as level 0 does
    key: str
    start: datetime
    end: datetime
    reason: str


def grid_events(
    signals: Mapping[str, Signal],
    before: Sequence[GridEvent],
    settings: OpenAdrSettings,
    now: datetime,
    ahead: timedelta,
) -> list[GridEvent]:
    """`before` are the events as last given. One that runs keeps its id and start, whatever changes around it."""
    running = {(_key(one), one.limit_kw): one for one in before if one.holds(now)}
    claims = list(_claims(signals, settings, now, now + ahead))
    events = []
    for types in _GROUPS:
        for claim in _winners([claim for kind, claim in claims if kind in types], now):
            start = claim.start
            if start <= now and (same := running.get((claim.key, claim.limit_kw))):
                start = same.start
            elif signals[claim.key.rpartition("/")[0]].seen_at < now:  # it has changed, and the past has not
                start = max(start, now)
            fields = {"source": SOURCE, "kind": settings.kind, "limit_kw": claim.limit_kw, "reason": claim.reason}
            events += [
                GridEvent.parse(fields | {"id": f"{claim.key}@{stamp(first)}", "start": first, "end": last}, SOURCE)
                for first, last in _settled_parts(start, claim.end, now, now + ahead)
            ]
    return events


def _key(event: GridEvent) -> str:
    return event.id.rpartition("@")[0]


def _claims(
    signals: Mapping[str, Signal], settings: OpenAdrSettings, first: datetime, last: datetime
) -> Iterator[tuple[str, _Claim]]:
    for id_, signal in signals.items():
        priority = math.inf if signal.priority is None else signal.priority
        for span in signal.between(first, last):
            limit_kw, key = span.limit_kw(settings), f"{id_}/{TYPES[span.type]}"
            terms = priority, math.inf if limit_kw is None else limit_kw
            yield span.type, _Claim(span.type == SUBSCRIPTION, *terms, key, span.start, span.end, signal.name)


def _winners(claims: list[_Claim], now: datetime) -> list[_Claim]:
    """Each limit for as long as it wins without a break, if that is not over."""
    waiting = sorted(claims, key=lambda claim: claim.start, reverse=True)
    begun: list[_Claim] = []
    won: list[_Claim] = []
    for start, end in pairwise(sorted({time for claim in claims for time in (claim.start, claim.end)})):
        while waiting and waiting[-1].start <= start:
            heapq.heappush(begun, waiting.pop())
        while begun and begun[0].end <= start:
            heapq.heappop(begun)
        if not begun:
            continue
        if won and (won[-1].key, won[-1].limit_kw, won[-1].end) == (begun[0].key, begun[0].limit_kw, start):
            won[-1] = won[-1]._replace(end=end)
        else:
            won.append(begun[0]._replace(start=start, end=end))
    return [claim for claim in won if claim.end > now and claim.limit_kw < math.inf]


def _settled_parts(
    start: datetime, end: datetime, now: datetime, until: datetime
) -> Iterator[tuple[datetime, datetime]]:
    """A long limit, such as one for ever, is an event for each calendar month."""
    if end - start <= _LONGEST_UNCUT:
        yield start, end
        return
    month = max(start, now).replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    while max(start, month) < min(end, until):
        yield max(start, month), min(end, month + relativedelta(months=1))
        month += relativedelta(months=1)
