"""The last day's measured steps, from the ledger."""

import threading
import time
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

from tidewatt_controller.coordinator import Coordinator
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.ledger.modelled_power import batch_rps, clusters_by_pool, services_of, total
from tidewatt_models.ledger.rows import LedgerRow

BEHIND = timedelta(hours=24)
_TRUSTED_SECONDS = 300  # then a site's rows are read again, in case one was corrected

Key = tuple[str, ...]  # a figure's name, and then the pool, the service or the destination that it is of


class Step(NamedTuple):
    time: datetime
    end: datetime
    figures: dict[Key, float]  # only those that are known


@dataclass
class _Cached:
    read_at: float
    newest: datetime | None = None  # the step that the site had sent last
    steps: dict[datetime, Step] = field(default_factory=dict)


class Past:
    """A cache of each site's last day. Pages refresh often and rows are slow to parse, so only new rows are read."""

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._lock = threading.Lock()
        self._sites: dict[str, _Cached] = {}

    def steps(self, site: str, newest: datetime | None, start: datetime) -> list[Step]:
        """A site's steps from `start`. `newest` is the step that the site sent last. It may raise StoreError."""
        with self._lock:
            cached, since = self._sites.get(site), start
            if cached is None or time.monotonic() - cached.read_at > _TRUSTED_SECONDS:
                cached = _Cached(time.monotonic())
            elif cached.newest == newest:
                return list(cached.steps.values())
            elif newest and newest > (last := max(cached.steps, default=start)):
                since = max(start, last)
            fresh = {row.time: Step(row.time, row.end, _figures(row)) for row in self._rows(site, since)}
            steps = {at: step for at, step in cached.steps.items() if at >= start} | fresh
            self._sites[site] = _Cached(cached.read_at, newest, steps)
            return list(steps.values())

    def _rows(self, site: str, since: datetime) -> list[LedgerRow]:
        return self._coordinator.store.ledger.rows(site, since, self._coordinator.clock.now())


def _figures(row: LedgerRow) -> dict[Key, float]:
    figures: dict[Key, float | None] = {
        ("on",): sum(cluster.active for cluster in row.clusters) if row.clusters else None,
        ("intensity",): row.carbon_g_per_kwh,
        ("emitted",): None if row.operating_kg is None else row.operating_kg * 60 / row.step_minutes,
        ("grid",): row.grid_kw,
        ("pv",): row.pv_used_kw,
        ("discharge",): row.discharge_kw,
        ("charge",): row.charge_kw,
        ("short",): float(bool(row.sla_violated)),
    }
    work: defaultdict[Key, list[float | None]] = defaultdict(list)
    for use in services_of(row):
        flows = use.sent_rps
        if row.changes:  # these are measured where they can be, and else follow from the router's weights
            flows = row.changes.sent_by_service.get(use.name, {}) | (flows or {})
        sent_rps = None if flows is None else sum(flows.values())
        figures |= {("flow", use.name, to): rps for to, rps in (flows or {}).items() if rps}
        for name, rps in {"arrived": use.arrived_rps, "served": use.served_rps, "sent": sent_rps}.items():
            figures[f"service {name}", use.name] = rps
            work[name, use.pool].append(None if rps is None else rps * use.work_per_request)
    figures |= {key: total(parts) for key, parts in work.items()}
    figures |= {("batch", pool): batch_rps(row, pool) for pool in clusters_by_pool(row) or [DEFAULT]}
    return {key: value for key, value in figures.items() if value is not None}
