"""The readings of a finished step that an operator may correct, and the figures that follow from them."""

from collections.abc import Mapping
from math import isclose

from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import PoolUse, StepRecord
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.ledger.modelled_power import batch_rps, modelled_kw, pool_loads, services_of, total

Readings = Mapping[str, float | None]  # by name; None is missing

SITE_READINGS = (
    "power_kw",
    "grid_kw",
    "pv_kw",
    "charge_kw",
    "discharge_kw",
    "carbon_g_per_kwh",
    "price_per_kwh",
)
_LOAD_READINGS = ("arrived_rps", "served_rps")
_LOCAL_SUPPLY = ("pv_kw", "charge_kw", "discharge_kw")
_PEAK = "peak_kw"
SENT = "sent_rps."
_ROUNDING = 1e-6


def readings_of(record: StepRecord) -> dict[str, float | None]:
    """All that can be corrected in this step, by name."""
    readings = {name: getattr(record, name) for name in SITE_READINGS}
    readings |= {_PEAK: record.billing.peak_kw} if record.billing else {}
    for service in services_of(record):
        readings |= {_of_service(record, service.name, name): getattr(service, name) for name in _LOAD_READINGS}
    for queue in record.queues:
        readings |= {f"queues.{queue.name}.{name}": getattr(queue, name) for name in _LOAD_READINGS}
    for name, flows in _sent_rps(record).items():
        readings |= {_of_flow(name, to): rps for to, rps in flows.items()}
    return readings


def with_readings(first: StepRecord, given: Readings) -> StepRecord:
    """The step as its agent would have reported it, had it read `given`. A figure that is given is never derived."""
    known = readings_of(first)
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"has no reading {unknown[0]!r}, only {', '.join(known)}")
    record = first.replace(**{name: given[name] for name in SITE_READINGS if name in given})
    record = _with_traffic(first, _with_queues(_with_services(record, given), given), given)
    return _with_peak(first, _with_energy(first, _with_sla(first, record), given), given)


def _with_peak(first: StepRecord, record: StepRecord, given: Readings) -> StepRecord:
    """The step with corrected metering intervals.

    A given peak replaces the highest interval, and caps the others. Without one, a change of `grid_kw` leaves the
    intervals unknown.
    """
    if (billing := record.billing) is None or (_PEAK not in given and record.grid_kw == first.grid_kw):
        return record
    interval_kw: list[float | None] = [None] * len(billing.interval_kw)
    if (peak_kw := given.get(_PEAK)) is not None:
        if billing.metering_minutes <= record.step_minutes and peak_kw < (record.grid_kw or 0.0) - _ROUNDING:
            raise InputError(f"would have a peak below its mean of {record.grid_kw:g} kW; correct grid_kw too")
        interval_kw = [peak_kw if kw == billing.peak_kw else kw and min(kw, peak_kw) for kw in billing.interval_kw]
    return record.replace(billing=billing.replace(interval_kw=interval_kw))


def _of_service(record: StepRecord, service: str, name: str) -> str:
    return f"services.{service}.{name}" if record.services else f"interactive_{name}"


def _of_flow(service: str, to: str) -> str:
    return SENT + to if service == DEFAULT else f"services.{service}.{SENT}{to}"


def _sent_rps(record: StepRecord) -> dict[str, dict[str, float]]:
    return record.changes.sent_by_service if record.changes else {}


def _with_services(record: StepRecord, given: Readings) -> StepRecord:
    for name in _LOAD_READINGS:
        before = services_of(record)
        parts = [given.get(_of_service(record, one.name, name), getattr(one, name)) for one in before]
        after = [one.replace(**{name: rps}) for one, rps in zip(before, parts, strict=True)]
        if after != before:
            record = record.replace(services=after if record.services else [], **{f"interactive_{name}": total(parts)})
    return record


def _with_queues(record: StepRecord, given: Readings) -> StepRecord:
    for name in _LOAD_READINGS:
        queues = [
            queue.replace(**{name: given.get(f"queues.{queue.name}.{name}", getattr(queue, name))})
            for queue in record.queues
        ]
        if queues != record.queues:
            record = record.replace(queues=queues, **{f"batch_{name}": total([getattr(one, name) for one in queues])})
    return record


def _with_traffic(first: StepRecord, record: StepRecord, given: Readings) -> StepRecord:
    record = _with_flows(record, given)
    arrivals_changed = [one.arrived_rps for one in record.queues] != [one.arrived_rps for one in first.queues]
    for before, service in zip(services_of(first), services_of(record), strict=True):
        arrived_rps, sent = service.arrived_rps, _sent_rps(record).get(service.name, {})
        arrivals_changed |= arrived_rps != before.arrived_rps
        if arrived_rps is not None and sum(sent.values()) > arrived_rps + _ROUNDING:
            if arrived_rps != before.arrived_rps:
                names = ", ".join(_of_flow(service.name, to) for to in sent)
                raise InputError(f"would send away more than arrived; correct {names} too")
            if sent != _sent_rps(first).get(service.name, {}):
                raise InputError(f"would send away more than the {arrived_rps:g} requests/s that arrived")
    if (shadow := record.imagined) and arrivals_changed:  # it was simulated on the wrong arrivals
        services = [one.replace(served_rps=None) for one in shadow.services]
        record = record.replace(imagined=shadow.replace(interactive_served_rps=None, services=services))
    return record


def _with_flows(record: StepRecord, given: Readings) -> StepRecord:
    if record.changes is None:
        return record

    def rps(name: str, first_rps: float) -> float:
        if (figure := given.get(name, first_rps)) is None:
            raise InputError(f"needs a figure for {name!r}; mark the service's served_rps as missing if there is none")
        return figure

    services = {
        service: {to: rps(_of_flow(service, to), first_rps) for to, first_rps in flows.items()}
        for service, flows in _sent_rps(record).items()
    }
    sent_rps = services.pop(DEFAULT, {})
    return record.replace(changes=record.changes.replace(sent_rps=sent_rps, services=services))


def _with_sla(first: StepRecord, record: StepRecord) -> StepRecord:
    if record.services:
        return _with_sla_of_pools(first, record)
    before_rps, after_rps = first.interactive_served_rps, record.interactive_served_rps
    same_batch = record.batch_served_rps == first.batch_served_rps
    if same_batch and before_rps == after_rps:
        return record
    # A row does not say which queues could yield.
    if not same_batch or first.firm_rps is None or before_rps is None or after_rps is None:
        return record.replace(firm_rps=None, sla_violated=None)
    firm_rps = max(0.0, first.firm_rps - before_rps) + after_rps
    violated = None if record.capacity_rps is None else firm_rps > record.capacity_rps
    return record.replace(firm_rps=firm_rps, sla_violated=violated)


def _with_sla_of_pools(first: StepRecord, record: StepRecord) -> StepRecord:
    if _served(record) == _served(first):
        return record
    pools = [_with_firm_load(pool, first, record) for pool in record.pools]
    known = [one.firm_rps > one.capacity_rps for one in pools if not (one.firm_rps is None or one.capacity_rps is None)]
    violated = any(known) or (False if known and len(known) == len(pools) else None)
    return record.replace(pools=pools, firm_rps=None, sla_violated=violated)


def _with_firm_load(pool: PoolUse, first: StepRecord, record: StepRecord) -> PoolUse:
    before_rps, after_rps = (_interactive_rps(one, pool.name) for one in (first, record))
    same_batch = batch_rps(record, pool.name) == batch_rps(first, pool.name)
    if same_batch and before_rps == after_rps:
        return pool
    if not same_batch or pool.firm_rps is None or before_rps is None or after_rps is None:
        return pool.replace(firm_rps=None)
    return pool.replace(firm_rps=max(0.0, pool.firm_rps - before_rps) + after_rps)


def _interactive_rps(record: StepRecord, pool: str) -> float | None:
    own = [one for one in record.services if one.pool == pool]
    return total([None if one.served_rps is None else one.served_rps * one.work_per_request for one in own])


def _served(record: StepRecord) -> list[float | None]:
    return [one.served_rps for one in record.services] + [one.served_rps for one in record.queues]


def _with_energy(first: StepRecord, record: StepRecord, given: Readings) -> StepRecord:
    """The step with its power and grid draw derived from each other, unless each had a meter of its own."""
    one_meter = _agree(first.grid_kw, _grid_kw(first))
    if "power_kw" not in given:
        if "grid_kw" in given and one_meter and _differ(first, record, "grid_kw", *_LOCAL_SUPPLY):
            record = record.replace(power_kw=_power_kw(record))
        elif not first.metered and pool_loads(record) != pool_loads(first):
            record = record.replace(power_kw=modelled_kw(record))
    if record.power_kw != first.power_kw:
        record = record.replace(metered=False)  # so that only a meter ever vouches for the power model
    if not _differ(first, record, "power_kw", *_LOCAL_SUPPLY):
        return record
    record = record.replace(pv_used_kw=_pv_used_kw(record))
    return record.replace(grid_kw=_grid_kw(record)) if one_meter and "grid_kw" not in given else record


def _differ(one: StepRecord, other: StepRecord, *names: str) -> bool:
    return any(getattr(one, name) != getattr(other, name) for name in names)


def _agree(one_kw: float | None, other_kw: float | None) -> bool:
    if one_kw is None or other_kw is None:
        return one_kw is None
    return isclose(one_kw, other_kw, rel_tol=_ROUNDING, abs_tol=_ROUNDING)


def _net_kw(record: StepRecord) -> float | None:
    """What PV and the grid had to supply."""
    if record.power_kw is None or record.charge_kw is None or record.discharge_kw is None:
        return None
    return max(0.0, record.power_kw + record.charge_kw - record.discharge_kw)


def _pv_used_kw(record: StepRecord) -> float | None:
    net_kw = _net_kw(record)
    return None if net_kw is None or record.pv_kw is None else min(record.pv_kw, net_kw)


def _grid_kw(record: StepRecord) -> float | None:
    net_kw = _net_kw(record)
    return None if net_kw is None or record.pv_kw is None else max(0.0, net_kw - record.pv_kw)


def _power_kw(record: StepRecord) -> float | None:
    if record.grid_kw is None or record.pv_kw is None or record.charge_kw is None or record.discharge_kw is None:
        return None
    if record.pv_kw and not record.grid_kw:  # some of the PV may have been spare
        return None
    return max(0.0, record.grid_kw + record.pv_kw + record.discharge_kw - record.charge_kw)
