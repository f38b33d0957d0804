"""The physical range of each figure that a site sends.

The formats take any finite number, so that whatever is stored still opens. These ranges judge only what arrives.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple, get_args

from tidewatt_models.base import Record
from tidewatt_models.formats.messages import Report, StepRecord
from tidewatt_models.formats.problem import MAX_SITES, Demand, Site
from tidewatt_models.formats.services import DEFAULT


class Range(NamedTuple):
    least: float
    most: float
    or_zero: bool = False

    def holds(self, value: float) -> bool:
        return self.least <= value <= self.most or (self.or_zero and value == 0)

    def __str__(self) -> str:
        return f"{'0, or ' if self.or_zero else ''}{self.least:g} to {self.most:g}"


LOAD_RPS = Range(0, 1e10)  # also of work, in requests/s x hours
SITE_KW = Range(0, 1e8)
SERVERS = Range(0, 2e6)
_SERVER_KW = Range(0, 1e4)
_MONEY = 1e6  # in any currency

# A name means the same in every record. A share, or a figure that its format bounds, needs no entry. Nor does a limit,
# such as `grid_limit_kw`, which does nothing when it is large.
RANGES = {
    "carbon_g_per_kwh": Range(0, 2e4),
    "price_per_kwh": Range(-_MONEY, _MONEY),
    "backlog_cost_per_rps_hour": Range(0, _MONEY),
    "stored_value_per_kwh": Range(0, _MONEY),
    "wear_cost_per_kwh": Range(0, _MONEY),
    "price_per_kw": Range(0, _MONEY),
    "headroom": Range(0, 100),
    "wake_headroom": Range(0, 100),
    "rate_rps": Range(1e-4, 1e8),
    "utilization": Range(1e-3, 1),
    "failure_probability": Range(0, 0.9999),
    "embodied_kg": Range(0, 1e7),
    "start_kg": Range(0, 1e4),
    "calendar_age_days": Range(1e-6, 1e5, or_zero=True),
    "remaining_life_days": Range(0.01, 1e6),
    "capacity_kwh": Range(1e-3, 1e9),
    "efficiency": Range(0.05, 1),
    "deadline_hours": Range(0, 1e4),
    "starts": Range(0, 100 * SERVERS.most),
    **dict.fromkeys(("idle_kw", "peak_kw", "power_curve_kw"), _SERVER_KW),
    **dict.fromkeys(("servers", "active", "failed", "off", "most_servers"), SERVERS),
    **dict.fromkeys(("base_load_kw", "power_kw", "most_kw", "grid_kw", "pv_kw", "pv_used_kw"), SITE_KW),
    **dict.fromkeys(("charge_kw", "discharge_kw", "switching_kw", "peak_so_far_kw", "interval_kw"), SITE_KW),
    **dict.fromkeys(("interactive_rps", "pinned_rps", "released", "due", "backlog_rps_hours"), LOAD_RPS),
    **dict.fromkeys(("interactive_arrived_rps", "interactive_served_rps", "interactive_dropped_rps"), LOAD_RPS),
    **dict.fromkeys(("batch_arrived_rps", "batch_served_rps", "batch_late_rps", "arrived_rps", "served_rps"), LOAD_RPS),
    **dict.fromkeys(("rps", "wanted_rps", "sent_rps", "capacity_rps", "firm_rps", "dropped_rps"), LOAD_RPS),
    **dict.fromkeys(("pool_pinned_rps", "services"), LOAD_RPS),  # the latter is what `Changes` sends, by service
    "link_latency_ms": Range(0, 1e6),
    **dict.fromkeys(("serving", "booting", "resting", "down", "least_servers"), SERVERS),
    "recent_stops": Range(0, 5 * SERVERS.most),
    "routed_share": Range(0, 1e6),
    **dict.fromkeys(("baseline_kw", "highest_kw", "return_kw", "sure_pv_kw"), SITE_KW),
    "unexplained_kw": Range(-SITE_KW.most, SITE_KW.most),
    **dict.fromkeys(("metered_hours", "judged_hours", "missed_hours", "ready_minutes"), Range(0, 1e6)),
    "drawn_kwh": Range(0, 1e11),
}
_MEMBERS = {
    "clusters": "cluster",
    "batch": "queue",
    "queues": "queue",
    "services": "service",
    "pools": "pool",
    "demand_charges": "demand charge",
}


def out_of_range(record: Record) -> str | None:
    """The place and the range of the first figure in `record`, or in a record within it, that is impossible."""
    for field, allowed in _judged_fields(type(record)):
        if (value := getattr(record, field)) is None:
            continue
        if allowed is None:
            if fault := _in_records(field, value):
                return fault
        elif fault := _in_figures(value, allowed):
            return f"{field}{fault}"
    if isinstance(record, Report):
        return _in_pools(record)
    return _in_totals(record) if isinstance(record, Site | StepRecord) else None


@cache
def _judged_fields(kind: type[Record]) -> list[tuple[str, Range | None]]:
    """The fields of `kind` that are checked, each with its range, or with None if it holds records."""
    fields: list[tuple[str, Range | None]] = []
    for name, field in kind.model_fields.items():
        types = list(_types_in(field.annotation))
        if any(issubclass(one, Record) for one in types):
            fields.append((name, None))
        elif name in RANGES:
            fields.append((name, RANGES[name]))
    return fields


def _types_in(annotation: Any) -> Iterator[type]:
    if isinstance(annotation, type):
        yield annotation
    for argument in get_args(annotation):
        yield from _types_in(argument)


def _in_records(field: str, value: Record | list[Record] | dict[str, Record]) -> str | None:
    if isinstance(value, Record):
        return (fault := out_of_range(value)) and f"{field}, {fault}"
    for key, member in value.items() if isinstance(value, dict) else enumerate(value, start=1):
        if fault := out_of_range(member):
            return f"{_MEMBERS.get(field, field)} {getattr(member, 'name', key)!r}, {fault}"
    return None


def _in_figures(value: Any, allowed: Range) -> str | None:
    if isinstance(value, float | int):
        return None if allowed.holds(value) else f": {value:g} is outside the possible range of {allowed}"
    if isinstance(value, dict) and len(value) > MAX_SITES:  # a booked row is parsed whole by each of its readers
        return f": has {len(value):,} names, and the limit is {MAX_SITES:,}"
    if value is None:  # an interval that was not read
        return None
    figures = value.values() if isinstance(value, dict) else value
    nested = isinstance(next(iter(figures), None), dict | list)
    if not figures or (
        not nested and None not in figures and allowed.least <= min(figures) and max(figures) <= allowed.most
    ):
        return None
    for key, figure in value.items() if isinstance(value, dict) else enumerate(value):
        if fault := _in_figures(figure, allowed):
            return f", {'step ' if isinstance(value, list) else ''}{key!r}{fault}"
    return None


def _in_totals(site: Site | StepRecord) -> str | None:
    totals: list[tuple[str, float, Range]] = [
        ("its servers in all", sum(one.servers for one in site.clusters), SERVERS)
    ]
    if isinstance(site, Site):
        load_rps = _load_rps(site, DEFAULT, {DEFAULT: 1.0}) if site.demand is None else 0.0  # or see `_in_pools`
        peak_kw = site.base_load_kw + site.pue * sum(one.servers * one.peak_kw for one in site.clusters)
        totals += [("its load with headroom and batch", load_rps, LOAD_RPS), ("its peak power in kW", peak_kw, SITE_KW)]
    return next((f"{what}{fault}" for what, total, allowed in totals if (fault := _in_figures(total, allowed))), None)


def _in_pools(report: Report) -> str | None:
    """The first pool whose load is out of range. Only the report says how much work a service's request is."""
    for where, site in report.outlooks.items():
        for pool in site.pools if site.demand else ():
            work = {name: one.work_per_request for name, one in report.services.items() if one.pool == pool}
            if fault := _in_figures(_load_rps(site, pool, work), LOAD_RPS):
                return f"{where}, pool {pool!r}, its load with headroom and batch{fault}"
    return None


def _load_rps(site: Site, pool: str, work_per_request: dict[str, float]) -> float:
    load_rps = sum(_surged_rps(demand) * work_per_request.get(name, 0.0) for name, demand in site.demands.items())
    batch = sum(queue.released[-1] for queue in site.batch if queue.pool == pool)
    return load_rps + float(site.pinned_on(pool).max()) + batch


def _surged_rps(demand: Demand) -> float:
    shares = (demand.headroom, demand.wake_headroom or 0.0)
    return max(demand.rps, default=0.0) * (1 + max(max(one) if isinstance(one, list) else one for one in shares))
