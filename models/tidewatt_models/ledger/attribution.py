"""Sharing out a step's carbon among a site's services. The ledger and the backtest both use this.

Operating carbon goes to the pools by their modelled power, so base load, PV and the battery are shared in the same
proportion. Embodied carbon goes to the pool of its cluster. Within a pool, both go by work done, idle power included.
"""

from collections.abc import Mapping
from math import fsum, isfinite
from typing import Literal, NamedTuple

from tidewatt_models.formats.messages import ServiceUse, StepRecord
from tidewatt_models.ledger.booking import operating_kg, split
from tidewatt_models.ledger.modelled_power import (
    batch_rps,
    clusters_by_pool,
    pool_loads,
    services_of,
    step_curves,
    total,
)

NO_WORK_RPS = 1e-6  # less is the rounding that is left when all traffic is away

# `idle` is a pool that did no work. `unattributed` is carbon that a missing reading keeps from being shared out.
ShareKind = Literal["service", "batch", "idle", "unattributed"]


class CarbonShare(NamedTuple):
    """One user's part of a step. What is unknown is None."""

    kind: ShareKind
    service: str = ""  # empty for the other kinds
    pool: str = ""  # empty for `unattributed`
    operating_kg: float | None = None
    embodied_kg: float | None = None
    requests: float | None = None  # served here; for batch, the pool's unit x seconds
    arrived_requests: float | None = None  # at this site, wherever they were served
    sent_requests: float | None = None  # of those, to other sites
    untimed_requests: float | None = None  # of those sent, over links whose latency is unknown
    timed_request_ms: float | None = None  # the rest of those sent, each times its link's latency

    @property
    def added_request_ms(self) -> float | None:
        """The added latency summed over requests, or None if some took a link whose latency is unknown."""
        return None if self.untimed_requests else self.timed_request_ms


def attribute(record: StepRecord, pool_embodied_kg: Mapping[str, float] | None) -> list[CarbonShare]:
    """The step's carbon, shared among services, batch and idle pools. Known shares add up exactly to the row's.

    `booking.pool_embodied_kg` gives the second argument.
    """
    shares: list[CarbonShare] = []
    of_pool: list[float | None] = []  # each one's part of its pool's work
    for pool in clusters_by_pool(record):
        for share, part in _users(record, pool):
            shares.append(share)
            of_pool.append(part)
    whole_kg = None if pool_embodied_kg is None else fsum(pool_embodied_kg.values())
    *operating, operating_left = _shared(operating_kg(record), _pool_weights(record), shares, of_pool)
    *embodied, embodied_left = _shared(whole_kg, pool_embodied_kg, shares, of_pool)
    shares = [
        share._replace(operating_kg=one, embodied_kg=other)
        for share, one, other in zip(shares, operating, embodied, strict=True)
    ]
    if operating_left or embodied_left:
        shares.append(CarbonShare("unattributed", operating_kg=operating_left, embodied_kg=embodied_left))
    return shares


def _users(record: StepRecord, pool: str) -> list[tuple[CarbonShare, float | None]]:
    """The services and batch that used `pool`, each with its part of the pool's work."""
    seconds = 60 * record.step_minutes
    users = [
        (_of_service(record, one), _times(one.served_rps, one.work_per_request))
        for one in services_of(record)
        if one.pool == pool
    ]
    if (rps := batch_rps(record, pool)) != 0 or any(queue.pool == pool for queue in record.queues):
        users.append((CarbonShare("batch", pool=pool, requests=_times(rps, seconds)), rps))
    if (work_rps := total([rps for _, rps in users])) is not None and work_rps < NO_WORK_RPS:
        return [*((share, 0.0) for share, _ in users), (CarbonShare("idle", pool=pool), 1.0)]
    return [(share, None if work_rps is None or rps is None else rps / work_rps) for share, rps in users]


def _of_service(record: StepRecord, use: ServiceUse) -> CarbonShare:
    seconds, latency_ms = 60 * record.step_minutes, record.link_latency_ms
    requests, arrived = _times(use.served_rps, seconds), _times(use.arrived_rps, seconds)
    share = CarbonShare("service", use.name, use.pool, requests=requests, arrived_requests=arrived)
    sent_rps = record.changes.sent_by_service.get(use.name, {}) if record.changes else use.sent_rps
    if sent_rps is None:
        return share
    return share._replace(
        sent_requests=seconds * fsum(sent_rps.values()),
        untimed_requests=seconds * fsum(rps for to, rps in sent_rps.items() if to not in latency_ms),
        timed_request_ms=seconds * fsum(rps * latency_ms[to] for to, rps in sent_rps.items() if to in latency_ms),
    )


def _pool_weights(record: StepRecord) -> dict[str, float] | None:
    """Each pool's power without the base load. One pool needs no model."""
    if len(pools := clusters_by_pool(record)) == 1:
        return dict.fromkeys(pools, 1.0)
    curves, loads_rps = step_curves(record, base_load=False), pool_loads(record)
    if curves is None or loads_rps is None:
        return None
    power_kw = {pool: curve.kw(loads_rps[pool]) for pool, curve in curves.items()}
    return power_kw if isfinite(sum(power_kw.values())) else None


def _shared(
    whole_kg: float | None, weights: Mapping[str, float] | None, shares: list[CarbonShare], of_pool: list[float | None]
) -> list[float | None]:
    """The part of `whole_kg` that goes to each share, and then what is left over."""
    if whole_kg is None or weights is None:
        return [*(None for _ in shares), whole_kg]
    if not any(weights.values()):  # with every server off, there is still the base load
        weights = dict.fromkeys(weights, 1.0)
    parts = [_times(part, weights.get(share.pool, 0.0)) for share, part in zip(shares, of_pool, strict=True)]
    known = {share.pool for share, part in zip(shares, parts, strict=True) if part is not None}
    parts.append(fsum(weight for pool, weight in weights.items() if pool not in known))
    parts_kg = split(whole_kg, [part or 0.0 for part in parts])
    return [None if part is None else kg for part, kg in zip(parts, parts_kg, strict=True)]


def _times(figure: float | None, factor: float) -> float | None:
    return None if figure is None else figure * factor
