"""Each service's carbon, added latency and SLA over a run, and its requests that went where they must not."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from tidewatt_models.base import Record
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.ledger.attribution import CarbonShare, attribute
from tidewatt_simulation.scenario import Scenario
from tidewatt_simulation.world.services import TOLERANCE_RPS, Breakdown, ServiceFlows, pool_uses, service_uses

_ROUNDING_SHARE = 1e-6
_SUMMED = (
    *("operating_kg", "embodied_kg", "requests", "arrived_requests", "sent_requests", "added_request_ms"),
    *("crossed_requests", "sla_violation_ticks"),
)


class ServiceRow(NamedTuple):
    """A row of services.csv: one user of a pool, at one site and in one step. What does not apply is None."""

    kind: str  # a service, batch, or a pool that was idle
    service: str
    pool: str
    operating_kg: float | None
    embodied_kg: float | None
    load_rps: float  # served, in the pool's unit
    pool_capacity_rps: float | None
    pool_firm_rps: float | None
    requests: float | None = None  # served here
    arrived_requests: float | None = None  # here; the next four are of those
    sent_requests: float | None = None
    added_request_ms: float | None = None  # the sum over the requests; none if a link's latency is not given
    highest_added_ms: float | None = None
    crossed_requests: float | None = None
    sla_violation_ticks: int | None = None


class ServiceTotals(Record):
    """One service's figures over a run, with nothing settled. A figure that would divide by zero is null."""

    operating_kg: float
    """The service's share of the operating carbon."""
    embodied_kg: float
    """The service's share of the embodied carbon."""
    requests: float
    """The number of requests served."""
    operating_g_per_request: float | None
    """The operating carbon of a request."""
    total_g_per_request: float | None
    """The operating and embodied carbon of a request."""
    served_away_share: float | None
    """The share of its arrivals that another site served."""
    mean_added_latency_ms: float | None
    """The round trip that links added, as a mean over all arrivals. It is null if a link that was used has no latency.
    """
    highest_added_latency_ms: float | None
    """The highest round trip of a link that the service used."""
    crossed_requests: float
    """The requests that moved against a latency limit, the allowed sites or the movable share. The simulated sites do
    not enforce these, and there should be none.
    """
    sla_violation_tick_share: float
    """The share of ticks, at the sites that run the service, in which its pool violated the SLA while serving it."""
    allowed_violation_share: float
    """The share that the service's SLA allows."""

    @property
    def misses_sla(self) -> bool:
        return self.sla_violation_tick_share > self.allowed_violation_share


class OtherCarbon(Record):
    """Carbon that belongs to no service."""

    operating_kg: float
    """The operating carbon."""
    embodied_kg: float
    """The embodied carbon."""


class ServiceTally:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._sites = {site.name: site for site in scenario.sites}
        self._settings = {site.name: scenario.services_at(site) for site in scenario.sites}
        self._services = {service.name: service for service in scenario.all_services}
        self._latency_ms: defaultdict[str, dict[str, float]] = defaultdict(dict)
        for link in scenario.links:
            if (ms := link.stated_latency_ms) is not None:
                self._latency_ms[link.source][link.to] = ms
        self._ticks: defaultdict[str, list[Breakdown]] = defaultdict(list)  # by site, of the step under way
        self._sums: defaultdict[tuple[str, str], defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))
        self._highest_ms: defaultdict[str, float] = defaultdict(float)
        self._untimed: set[str] = set()
        self._site_ticks: Counter[str] = Counter()

    def add_tick(self, site: str, breakdown: Breakdown) -> None:
        self._ticks[site].append(breakdown)
        self._site_ticks.update(breakdown.services.keys())

    def book(self, site: str, record: StepRecord, pool_embodied_kg: Mapping[str, float] | None) -> list[ServiceRow]:
        """End the site's step, and return its rows of services.csv."""
        rows = list(self._rows(site, record, self._ticks.pop(site), pool_embodied_kg))
        for row in rows:
            for name in _SUMMED:
                self._sums[row.kind, row.service][name] += getattr(row, name) or 0.0
            if row.highest_added_ms is None:
                self._untimed.add(row.service)
            else:
                self._highest_ms[row.service] = max(self._highest_ms[row.service], row.highest_added_ms)
        return rows

    def _rows(
        self, site: str, record: StepRecord, ticks: Sequence[Breakdown], pool_embodied_kg: Mapping[str, float] | None
    ) -> Iterator[ServiceRow]:
        record = record.replace(link_latency_ms=self._latency_ms[site])
        if not record.services:  # a site that gives `demand_rps`
            units = self._scenario.work_units_at(self._sites[site])
            record = record.replace(services=service_uses(self._settings[site], ticks), pools=pool_uses(units, ticks))
        pools = {pool.name: pool for pool in record.pools}
        for share in attribute(record, pool_embodied_kg):
            work = self._services[share.service].work_per_request if share.service else 1.0
            load_rps, pool = (share.requests or 0.0) * work / (60 * record.step_minutes), pools[share.pool]
            carbon_kg = share.operating_kg, share.embodied_kg
            row = ServiceRow(
                share.kind, share.service, share.pool, *carbon_kg, load_rps, pool.capacity_rps, pool.firm_rps
            )
            yield self._with_traffic(row, site, share, ticks) if share.service else row

    def _with_traffic(self, row: ServiceRow, site: str, share: CarbonShare, ticks: Sequence[Breakdown]) -> ServiceRow:
        flows, latency = [tick.services[row.service] for tick in ticks], self._latency_ms[site]
        used = {to for one in flows for to, rps in one.sent_rps.items() if rps > TOLERANCE_RPS}
        crossed_rps = sum(self._crossed_rps(site, row.service, one) for one in flows)
        return row._replace(
            requests=share.requests,
            arrived_requests=share.arrived_requests,
            sent_requests=share.sent_requests,
            added_request_ms=share.added_request_ms,
            highest_added_ms=max((latency[to] for to in used), default=0.0) if used <= latency.keys() else None,
            crossed_requests=crossed_rps * self._scenario.tick.total_seconds(),
            sla_violation_ticks=sum(
                tick.pools[row.pool].sla_violated and one.served_rps + one.dropped_rps > TOLERANCE_RPS
                for tick, one in zip(ticks, flows, strict=True)
            ),
        )

    def _crossed_rps(self, site: str, name: str, flows: ServiceFlows) -> float:
        """The requests/s that moved against a limit. It shares no code with what should have kept the limits."""
        service, spec = self._services[name], self._sites[site]
        forbidden_rps = sum(
            rps
            for to, rps in flows.sent_rps.items()
            if (service.allowed_sites is not None and to not in service.allowed_sites)
            or (service.max_latency_ms is not None and self._latency_ms[site][to] > service.max_latency_ms)
        )
        own_share = spec.demand[name].movable_share if spec.demand else None
        movable_rps = flows.arrived_rps * (spec.movable_share if own_share is None else own_share)
        unmovable_rps = sum(flows.sent_rps.values()) - movable_rps
        return max(forbidden_rps, unmovable_rps if unmovable_rps > _ROUNDING_SHARE * movable_rps else 0.0)

    def totals(self) -> dict[str, ServiceTotals]:
        return {name: self._totals_of(name) for name in self._services}

    def _totals_of(self, name: str) -> ServiceTotals:
        sums, timed = self._sums["service", name], name not in self._untimed
        return ServiceTotals(
            operating_kg=sums["operating_kg"],
            embodied_kg=sums["embodied_kg"],
            requests=sums["requests"],
            operating_g_per_request=_per(1000 * sums["operating_kg"], sums["requests"]),
            total_g_per_request=_per(1000 * (sums["operating_kg"] + sums["embodied_kg"]), sums["requests"]),
            served_away_share=_per(sums["sent_requests"], sums["arrived_requests"]),
            mean_added_latency_ms=_per(sums["added_request_ms"], sums["arrived_requests"]) if timed else None,
            highest_added_latency_ms=self._highest_ms[name] if timed else None,
            crossed_requests=sums["crossed_requests"],
            sla_violation_tick_share=sums["sla_violation_ticks"] / self._site_ticks[name],
            allowed_violation_share=(self._services[name].sla or self._scenario.sla).violation_share,
        )

    def other_carbon(self) -> dict[str, OtherCarbon]:
        """The carbon of batch and of idle pools. With the services' own, it makes the run's total."""
        return {
            kind: OtherCarbon(operating_kg=sums["operating_kg"], embodied_kg=sums["embodied_kg"])
            for (kind, service), sums in sorted(self._sums.items())
            if not service
        }


def _per(part: float, whole: float) -> float | None:
    return part / whole if whole else None
