"""The readings of a finished step that an operator may correct, and the figures that follow from them."""

from collections.abc import Mapping
from math import isclose

from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.ledger.modelled_power import load_rps, modelled_kw

Readings = Mapping[str, float | None]  # by name; None is missing

SITE_READINGS = (
    "power_kw",
    "grid_kw",
    "pv_kw",
    "charge_kw",
    "discharge_kw",
    "carbon_g_per_kwh",
    "price_per_kwh",
    "interactive_arrived_rps",
    "interactive_served_rps",
)
_QUEUE_READINGS = ("arrived_rps", "served_rps")
_LOCAL_SUPPLY = ("pv_kw", "charge_kw", "discharge_kw")
SENT = "sent_rps."
_ROUNDING = 1e-6


def readings_of(record: StepRecord) -> dict[str, float | None]:
    """All that can be corrected in this step, by name."""
    readings = {name: getattr(record, name) for name in SITE_READINGS}
    for queue in record.queues:
        readings |= {f"queues.{queue.name}.{name}": getattr(queue, name) for name in _QUEUE_READINGS}
    return readings | {SENT + to: rps for to, rps in _sent_rps(record).items()}


def with_readings(first: StepRecord, given: Readings) -> StepRecord:
    """The step as its agent would have reported it, had it read `given`. A figure that is given is never derived."""
    known = readings_of(first)
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"has no reading {unknown[0]!r}, only {', '.join(known)}")
    record = first.replace(**{name: given[name] for name in SITE_READINGS if name in given})
    record = _with_traffic(first, _with_queues(record, given), given)
    return _with_energy(first, _with_sla(first, record), given)


def _sent_rps(record: StepRecord) -> dict[str, float]:
    return record.changes.sent_rps if record.changes else {}


def _with_queues(record: StepRecord, given: Readings) -> StepRecord:
    for name in _QUEUE_READINGS:
        queues = [
            queue.replace(**{name: given.get(f"queues.{queue.name}.{name}", getattr(queue, name))})
            for queue in record.queues
        ]
        if queues != record.queues:
            parts = [getattr(queue, name) for queue in queues]
            record = record.replace(queues=queues, **{f"batch_{name}": None if None in parts else sum(parts)})
    return record


def _with_traffic(first: StepRecord, record: StepRecord, given: Readings) -> StepRecord:
    if record.changes:
        sent_rps = {to: given.get(SENT + to, rps) for to, rps in record.changes.sent_rps.items()}
        record = record.replace(changes=record.changes.replace(sent_rps=sent_rps))
    arrived_rps, sent = record.interactive_arrived_rps, _sent_rps(record)
    arrivals_changed = arrived_rps != first.interactive_arrived_rps
    if arrived_rps is not None and sum(sent.values()) > arrived_rps + _ROUNDING:
        if arrivals_changed:
            raise InputError(f"would send away more than arrived; correct {', '.join(SENT + to for to in sent)} too")
        if sent != _sent_rps(first):
            raise InputError(f"would send away more than the {arrived_rps:g} requests/s that arrived")
    queues_changed = [one.arrived_rps for one in record.queues] != [one.arrived_rps for one in first.queues]
    if record.imagined and (arrivals_changed or queues_changed):  # the shadow was simulated on the wrong arrivals
        record = record.replace(imagined=record.imagined.replace(interactive_served_rps=None))
    return record


def _with_sla(first: StepRecord, record: StepRecord) -> StepRecord:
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


def _with_energy(first: StepRecord, record: StepRecord, given: Readings) -> StepRecord:
    """Power and grid follow each other, unless the first figures show that each had a meter of its own."""
    one_meter = _agree(first.grid_kw, _grid_kw(first))
    if "power_kw" not in given:
        if "grid_kw" in given and one_meter and _differ(first, record, "grid_kw", *_LOCAL_SUPPLY):
            record = record.replace(power_kw=_power_kw(record))
        elif not first.metered and load_rps(record) != load_rps(first):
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
