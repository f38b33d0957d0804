"""Reads the current value of each of a site's queries."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

from tidewatt_agents.ports import Work
from tidewatt_agents.telemetry.poll import Poll
from tidewatt_agents.telemetry.prometheus.client import (
    Prometheus,
    QueryError,
    ServerSamples,
    TimeSeries,
    by_destination,
    single,
)
from tidewatt_agents.telemetry.prometheus.quantities import Quantity, queue_quantity, site_quantities
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_agents.telemetry.steps import SIGNED, Bounds
from tidewatt_runtime.clock import Clock

_UTILIZATION_EVERY_SECONDS = 300  # the dearest query, and wear is slow
_FARTHEST_DEADLINE = timedelta(days=3650)
_GUARD_BOUNDS = {"error_share": Bounds(0, 1), "latency_ms": Bounds(), "unschedulable_pods": Bounds()}
_SENT_BOUNDS = {"sent_rps": Bounds(), "sent_error_share": Bounds(0, 1), "sent_latency_ms": Bounds()}
_LINKS, _LINK_BOUNDS = "link_latency_ms", Bounds(1e-6, 1e6)  # a probe that fails may give zero
_NO_MATCH = "matches no series; check its metric names, its labels and the selector"


@dataclass(frozen=True)
class Readings:
    """The latest value of each query. One that is unknown or too old is None, or has no entry."""

    arrivals_rps: float | None = None
    served_rps: float | None = None
    power_kw: float | None = None
    grid_kw: float | None = None
    pv_kw: float | None = None
    battery_kw: float | None = None  # discharge is positive
    battery_soc: float | None = None  # as read, even if impossible
    error_share: float | None = None
    latency_ms: float | None = None
    unschedulable_pods: float | None = None
    sent_rps: dict[str, float] | None = None  # by destination
    sent_error_share: dict[str, float] | None = None
    sent_latency_ms: dict[str, float] | None = None
    link_latency_ms: dict[str, float] | None = None
    backlog: dict[str, list[Work]] = field(default_factory=dict)
    up: ServerSamples | None = None
    faults: dict[str, str] = field(default_factory=dict)  # by query
    asked_at: float = 0.0  # on the monotonic clock


class Gauges:
    def __init__(self, live: LiveSettings, clock: Clock) -> None:
        self._live = live
        self._clock = clock
        self._prometheus = Prometheus(live.prometheus)
        self._quantities = site_quantities(live)
        if "battery_soc" in live.queries:
            self._quantities["battery_soc"] = Quantity(live.queries["battery_soc"], SIGNED)
        for name in _GUARD_BOUNDS.keys() & live.queries.keys():
            self._quantities[name] = Quantity(live.queries[name], _GUARD_BOUNDS[name])
        given = live.prometheus.queries.model_dump(exclude_none=True)
        self._never_read = _GUARD_BOUNDS.keys() - given.keys()
        self._latest: tuple[float, Readings] | None = None  # with when it was asked for
        self.utilization: dict[str, ServerSamples] = {}  # by pool
        self.poll = Poll(self._read, 0, live.timing, clock)
        self.utilization_poll = Poll(self._read_utilization, _UTILIZATION_EVERY_SECONDS, live.timing, clock)

    def age_seconds(self) -> float | None:
        return self._clock.monotonic() - self._latest[0] if self._latest else None

    def readings(self) -> Readings:
        latest = self._latest
        fresh = latest and self._clock.monotonic() - latest[0] <= self._live.prometheus.max_age_seconds
        return latest[1] if latest and fresh else Readings()

    def faults(self, readings: Readings) -> dict[str, str]:
        """The fault of each query, except a preset's guard query that has never matched a series.

        The preset may have been chosen only for its other queries.
        """
        faults = readings.faults.items()
        return {name: fault for name, fault in faults if not (name in self._never_read and fault == _NO_MATCH)}

    def _read(self, now: datetime) -> None:
        asked_at = self._clock.monotonic()
        faults: dict[str, str] = {}
        values: dict[str, Any] = {}
        backlog, up = {}, None

        @contextmanager
        def query(name: str) -> Iterator[None]:
            try:
                yield
            except QueryError as error:
                faults[name] = str(error)

        if "up" in self._live.queries:  # which one service's view lacks
            with query("up"):
                if not (samples := self._by_server(self._live.queries["up"], now)).labels:
                    raise QueryError(_NO_MATCH)
                up = samples
        if _LINKS in self._live.queries:
            with query(_LINKS):
                values[_LINKS] = {}
                self._read_links(values[_LINKS], now)
        for name, quantity in self._quantities.items():
            with query(name):
                values[name] = _checked(single(self._some(quantity.query, now)).popitem()[1], quantity.bounds)
        for name in _SENT_BOUNDS.keys() & self._live.queries.keys():
            with query(name):
                values[name] = self._by_destination(self._live.queries[name], _SENT_BOUNDS[name], now)
        for queue, queries in self._live.prometheus.queues.items():
            if not (queries.backlog_rps_hours and queries.deadline):
                continue  # its actuator lists its jobs
            with query(queue_quantity(queue, "backlog_rps_hours")):
                backlog[queue], undated = self._backlog(queries.backlog_rps_hours, queries.deadline, now)
                if undated:
                    faults[queue_quantity(queue, "deadline")] = (
                        f"gives no Unix time for {undated} series, now due at once"
                    )
        self._never_read -= values.keys()
        if "pv_kw" in values:
            values["pv_kw"] = max(0.0, values["pv_kw"])
        self._latest = asked_at, Readings(**values, backlog=backlog, up=up, faults=faults, asked_at=asked_at)

    def _read_links(self, latency_ms: dict[str, float], now: datetime) -> None:
        """Fill in each link's latency. One link's bad reading leaves the others known."""
        found = by_destination(self._some(self._live.queries[_LINKS], now))
        read = {to: samples.popitem()[1] for to, samples in found.items()}
        latency_ms |= {to: ms for to, ms in read.items() if _LINK_BOUNDS.hold(ms)}
        if odd := sorted(read.keys() - latency_ms.keys()):
            raise QueryError(f"gives {read[odd[0]]:,.7g} for {odd[0]!r}, which is impossible and counts as unknown")

    def _read_utilization(self, now: datetime) -> None:
        pools = self._live.all_pools.items()
        queries = {name: query for name, pool in pools if (query := pool.queries.get("server_utilization"))}
        replies, failure = {}, None
        for query in set(queries.values()):
            try:
                replies[query] = self._by_server(query, now)
            except Exception as error:
                failure = error
        self.utilization = {name: replies[query] for name, query in queries.items() if query in replies}
        if failure:
            raise failure

    def _by_server(self, query: str, now: datetime) -> ServerSamples:
        return self._prometheus.by_server(query, now, self._live.inventory.server_labels)

    def _by_destination(self, query: str, bounds: Bounds, now: datetime) -> dict[str, float]:
        found = by_destination(self._prometheus.at(query, now))
        return {name: _checked(samples.popitem()[1], bounds) for name, samples in found.items()}

    def _some(self, query: str, now: datetime) -> list[TimeSeries]:
        if series := self._prometheus.at(query, now):
            return series
        raise QueryError(_NO_MATCH)

    def _backlog(self, amount_query: str, deadline_query: str, now: datetime) -> tuple[list[Work], int]:
        """The queue's work by deadline, and how many of its series have no deadline."""
        amounts = self._prometheus.at(amount_query, now)
        if not amounts:
            raise QueryError('matches no series; if that means an empty queue, end it with "or vector(0)"')
        deadlines = {_identity(series): series.value for series in self._prometheus.at(deadline_query, now)}
        rps_hours: dict[datetime, float] = {}
        undated = 0
        for series in amounts:
            if _checked(series.value, Bounds()) > 0:
                seconds = deadlines.get(_identity(series), deadlines.get(frozenset(), math.nan))
                dated = abs(seconds - now.timestamp()) <= _FARTHEST_DEADLINE.total_seconds()
                undated += not dated
                deadline = datetime.fromtimestamp(seconds, UTC) if dated else now
                rps_hours[deadline] = rps_hours.get(deadline, 0.0) + series.value
        return [Work(deadline=deadline, rps_hours=rps_hours[deadline]) for deadline in sorted(rps_hours)], undated


def _identity(series: TimeSeries) -> frozenset[tuple[str, str]]:
    return frozenset(label for label in series.labels.items() if label[0] != "__name__")


def _checked(value: float, bounds: Bounds) -> float:
    if not bounds.hold(value):
        raise QueryError(f"gives {value:,.7g}, which is impossible; check the query and its unit")
    return value
