"""Each service's share of the ledger, as plain columns and summed for a period."""

from collections.abc import Iterable, Iterator
from math import fsum
from operator import itemgetter
from typing import Any

from tidewatt_models.base import Record
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.timing import stamp
from tidewatt_models.ledger.attribution import CarbonShare, ShareKind
from tidewatt_models.ledger.columns import Columns, ratio
from tidewatt_models.ledger.modelled_power import services_of
from tidewatt_models.ledger.rows import DamagedRow, LedgerRow
from tidewatt_models.wording import load_unit

# Shares that agree in these are summed together.
SHARE_GROUP = ("site", "carbon_signal", "kind", "service", "pool", "work_unit")
# These add up over steps. What is unknown adds nothing, and the count before it says in how many steps it was known.
SHARE_AMOUNTS = (
    "steps",
    *("operating_steps", "operating_kg"),
    *("embodied_steps", "embodied_kg"),
    *("request_steps", "requests"),
    *("rated_requests", "rated_kg"),  # of the steps that have both requests and operating carbon
    *("traffic_steps", "arrived_requests", "sent_requests", "untimed_steps", "untimed_requests", "timed_request_ms"),
)
_KINDS = ("service", "batch", "idle", "unattributed")  # in the order in which they are listed
_TRAFFIC = ("arrived_requests", "sent_requests", "untimed_requests", "timed_request_ms")


class ShareSums(Record):
    """One service's sums. Each is over the steps in which it is known, and is None if there are none."""

    site: str | None  # none for all sites
    kind: ShareKind
    service: str  # empty for the other kinds
    pool: str
    work_unit: str  # what is counted as a request; empty where no work was done
    steps: int
    unmeasured_steps: int  # in which its operating carbon is unknown
    operating_kg: float | None
    embodied_kg: float | None
    requests: float | None  # served, wherever they arrived
    operating_g_per_request: float | None
    unknown_traffic_steps: int  # of a service, without its arrivals or what was sent away
    arrived_requests: float | None
    sent_requests: float | None
    untimed_requests: float | None  # sent over links whose latency is unknown
    added_latency_ms: float | None  # the mean over all arrivals; none if any request is untimed
    least_added_latency_ms: float | None  # the same, had the untimed ones lost no time

    @property
    def label(self) -> str:
        return {"batch": f"(batch on {self.pool})", "idle": f"(idle {self.pool})"}.get(self.kind) or (
            self.service or "(unattributed)"
        )


class SignalShares(Record):
    """The services' sums on one carbon signal, since average and marginal carbon do not add up."""

    carbon_signal: str
    total: list[ShareSums]
    sites: list[ShareSums]


class ServiceSummary(Record):
    signals: list[SignalShares]


def share_figures(row: LedgerRow | DamagedRow) -> Iterator[Columns]:
    """The lines of the table, in which what is unknown is None. A damaged row has none."""
    if isinstance(row, DamagedRow):
        return
    key = {"time": stamp(row.time), "site": row.site, "step_minutes": row.step_minutes}
    for share in row.shares:
        yield (
            key
            | share._asdict()
            | {
                "carbon_signal": row.carbon_signal,
                "work_unit": _work_unit(row, share),
                "operating_g_per_request": g_per_request(share.operating_kg, share.requests),
                "added_latency_ms": ratio(share.added_request_ms, share.arrived_requests),
            }
        )


def share_columns(row: LedgerRow | DamagedRow) -> Iterator[Columns]:
    """Each share's time, group and amounts."""
    for one in share_figures(row):
        amounts = dict.fromkeys(SHARE_AMOUNTS, 0.0) | {"steps": 1.0}
        for count, name in (("operating", "operating_kg"), ("embodied", "embodied_kg"), ("request", "requests")):
            if one[name] is not None:
                amounts |= {f"{count}_steps": 1.0, name: one[name]}
        if amounts["operating_steps"] and amounts["request_steps"]:
            amounts |= {"rated_requests": one["requests"], "rated_kg": one["operating_kg"]}
        if None not in (traffic := {name: one[name] for name in _TRAFFIC}).values():
            amounts |= traffic | {"traffic_steps": 1.0, "untimed_steps": float(one["untimed_requests"] > 0)}
        yield {name: one[name] for name in ("time", *SHARE_GROUP)} | amounts


class ShareSubtotals:
    """Shares summed by their group. The store makes the same in SQL."""

    def __init__(self) -> None:
        self._groups: dict[tuple[str, ...], Columns] = {}

    def __iter__(self) -> Iterator[Columns]:
        return iter(self._groups.values())

    def add(self, shares: Iterable[Columns], sign: float = 1.0) -> None:
        for share in shares:
            if (key := tuple(share[name] for name in SHARE_GROUP)) not in self._groups:
                self._groups[key] = dict(zip(SHARE_GROUP, key, strict=True)) | dict.fromkeys(SHARE_AMOUNTS, 0.0)
            group = self._groups[key]
            for name in SHARE_AMOUNTS:
                group[name] += sign * share[name]


def service_summary_of(rows: Iterable[LedgerRow | DamagedRow]) -> ServiceSummary:
    subtotals = ShareSubtotals()
    for row in rows:
        subtotals.add(share_columns(row))
    return service_summary_from(subtotals)


def service_summary_from(subtotals: Iterable[Columns]) -> ServiceSummary:
    """The summary of these subtotals, in which each group must appear only once."""
    signals: dict[str, dict[tuple[Any, ...], list[Columns]]] = {}
    for group in sorted(subtotals, key=itemgetter("carbon_signal", "site")):
        if round(group["steps"]):
            user = (_KINDS.index(group["kind"]), group["service"], group["pool"], group["work_unit"])
            signals.setdefault(group["carbon_signal"], {}).setdefault(user, []).append(group)
    return ServiceSummary(
        signals=[
            SignalShares(
                carbon_signal=signal,
                total=[_sums(None, users[user]) for user in sorted(users)],
                sites=[_sums(group["site"], [group]) for user in sorted(users) for group in users[user]],
            )
            for signal, users in signals.items()
        ]
    )


def _work_unit(record: StepRecord, share: CarbonShare) -> str:
    if share.kind not in ("service", "batch"):
        return ""
    if not record.services:
        return record.work_unit or "requests/s"
    pool_unit = next((pool.work_unit for pool in record.pools if pool.name == share.pool), None)
    if share.kind == "batch":
        return pool_unit or "units/s"
    return load_unit(pool_unit, next(one.work_per_request for one in services_of(record) if one.name == share.service))


def g_per_request(operating_kg: float | None, requests: float | None) -> float | None:
    """The operating carbon of one request, or None for less than one request."""
    return None if operating_kg is None or (requests or 0.0) < 1 else ratio(1000 * operating_kg, requests)


def _sums(site: str | None, groups: list[Columns]) -> ShareSums:
    # A running total can be left a little below zero when a correction takes a wild figure off it.
    sums = {name: max(0.0, fsum(group[name] for group in groups)) for name in SHARE_AMOUNTS}

    def known(name: str, count: str) -> float | None:
        return sums[name] if round(sums[f"{count}_steps"]) else None

    least_ms = ratio(known("timed_request_ms", "traffic"), sums["arrived_requests"])
    return ShareSums(
        site=site,
        **{name: groups[0][name] for name in ("kind", "service", "pool", "work_unit")},
        steps=round(sums["steps"]),
        unmeasured_steps=round(sums["steps"] - sums["operating_steps"]),
        operating_kg=known("operating_kg", "operating"),
        embodied_kg=known("embodied_kg", "embodied"),
        requests=known("requests", "request"),
        operating_g_per_request=g_per_request(known("rated_kg", "operating"), sums["rated_requests"]),
        unknown_traffic_steps=round(sums["steps"] - sums["traffic_steps"]) if groups[0]["kind"] == "service" else 0,
        **{name: known(name, "traffic") for name in ("arrived_requests", "sent_requests", "untimed_requests")},
        added_latency_ms=None if round(sums["untimed_steps"]) else least_ms,
        least_added_latency_ms=least_ms,
    )
