"""The lowest limit under which the battery lasts and batch meets its deadlines."""

import numpy as np
from scipy.optimize import linprog

from tidewatt_models.base import Floats
from tidewatt_models.errors import InputError
from tidewatt_models.flex.draw import Draw
from tidewatt_models.flex.slots import Slots
from tidewatt_models.formats.problem import Problem, Site
from tidewatt_models.physics.power import kw_per_rps
from tidewatt_models.physics.risk import PLANNED_SHARE, SPARE_CHARGE

_NO_BATCH_KWH = 1e-6


def batch_energy_kwh(problem: Problem, site: Site, now_hours: float, slots: Slots) -> Floats:
    """The energy of the batch that is due, and of that which is released, from now to the end of each slot."""
    edges = np.arange(site.steps + 1) * problem.step_hours
    ends = now_hours + slots.begins_hours + slots.hours
    total = np.zeros((2, len(ends)))
    for queue in site.batch:
        due = np.interp(ends, edges, [0.0, *queue.due]) - np.interp(now_hours, edges, [0.0, *queue.due])
        released = np.interp(ends, edges, [0.0, *queue.released])
        total += kw_per_rps(site, queue.pool) * np.array([due, np.maximum(due, released)])
    return total


def lowest_limit_kw(site: Site, slots: Slots, draw: Draw, pv_kw: Floats, batch_kwh: Floats, peak_kw: float) -> float:
    """A linear program over the limit, and each slot's charge, discharge and batch."""
    count, battery = len(slots.hours), site.battery
    power_kw = battery.power_kw if battery else 0.0
    one, none, so_far = np.eye(count), np.zeros((count, count)), np.tril(np.ones((count, count))) * slots.hours
    # Batch runs only as planned, and the plan is not given all of the limit or of the charge.
    share, spare = (PLANNED_SHARE, SPARE_CHARGE) if batch_kwh[0, -1] > _NO_BATCH_KWH else (1.0, 0.0)
    limit, no_limit = -share * slots.in_event[:, None], np.zeros((count, 1))
    # Before the event it may draw up to its earlier peak.
    room_kw = np.where(slots.in_event, pv_kw - draw.lasting_kw, np.maximum(peak_kw + pv_kw - draw.lasting_kw, 0))
    rows = [
        (np.hstack([limit, one, -one, one])[slots.in_event], room_kw[slots.in_event]),
        (np.hstack([no_limit, one, -one, none])[~slots.in_event], room_kw[~slots.in_event]),
        (np.hstack([no_limit, none, none, -so_far]), -batch_kwh[0]),
        (np.hstack([no_limit, none, none, so_far]), batch_kwh[1]),
    ]
    if battery:
        gain = np.hstack([no_limit, so_far * battery.efficiency, -so_far / battery.efficiency, none])
        least_soc = battery.min_soc + spare * (battery.max_soc - battery.min_soc)
        above_kwh, below_kwh = (
            battery.capacity_kwh * max(0.0, share) for share in (battery.soc - least_soc, battery.max_soc - battery.soc)
        )
        rows += [(gain, np.full(count, below_kwh)), (-gain, np.full(count, above_kwh))]
    net_kw = (draw.surge_kw - pv_kw)[slots.in_event]
    least_kw = max(0.0, net_kw.max() - power_kw, np.minimum(draw.margin_kw[slots.in_event], net_kw).max())
    # Before the event, batch runs as it falls due and no faster, since its servers would have to stop again.
    due_kw = np.diff(batch_kwh[0], prepend=0.0) / slots.hours
    batch = [
        (0.0, None if in_event else kw * (1 + 1e-6) + 1e-6) for in_event, kw in zip(slots.in_event, due_kw, strict=True)
    ]
    bounds = [(least_kw, None), *[(0.0, power_kw)] * (2 * count), *batch]
    found = linprog(
        np.eye(1, 3 * count + 1)[0],
        np.vstack([a for a, _ in rows]),
        np.concatenate([b for _, b in rows]),
        bounds=bounds,
    )
    if not found.success:
        raise InputError(f"no limit can be quoted for site {site.name!r}: {found.message}")
    return float(found.x[0])
