"""Routing, batch and battery power, cut back to what the rules allow."""

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.physics.battery import possible_kw, soc_after
from tidewatt_models.window import SiteArrays, Window


def clip_routing(window: Window, wanted_rps: Floats, room_rps: Floats, movable_rps: Floats) -> Floats:
    """`wanted_rps`, cut back to each link's room and to what each stream may move."""
    topology, room_rps = window.topology, np.maximum(room_rps, 0)
    rps = np.clip(wanted_rps, 0, room_rps[topology.route_link])
    rps = rps * _share_within(window.sent(rps), movable_rps)[topology.route_stream]
    return np.asarray(rps * _share_within(window.carried(rps), room_rps)[topology.route_link])


def _share_within(total_rps: Floats, most_rps: Floats) -> Floats:
    return np.asarray(np.divide(most_rps, total_rps, out=np.ones_like(total_rps), where=total_rps > most_rps))


def clip_to_queues(site: SiteArrays, wanted_rps: Floats) -> Floats:
    """`wanted_rps`, changed so that no work runs before its release or after its deadline."""
    done = np.clip(np.cumsum(np.maximum(wanted_rps, 0), axis=1) * site.hours, site.due, site.released)
    if site.closed.any():
        done = _around_closed_steps(site, done)
    return np.asarray(np.diff(done, prepend=0.0) / site.hours)


def _around_closed_steps(site: SiteArrays, done: Floats) -> Floats:
    """What closed steps may not run is done before them if its deadline asks for that, and otherwise after them."""
    most, least = site.most_batch_rps * site.hours, site.due.copy()
    for step in reversed(range(site.spec.steps - 1)):
        least[:, step] = np.clip(least[:, step + 1] - most[:, step + 1], least[:, step], site.released[:, step])
    done = np.maximum(done, least)
    for step in np.flatnonzero(site.closed).tolist():
        done[:, step] = np.minimum(done[:, step], (done[:, step - 1] if step else 0.0) + most[:, step])
    return np.asarray(done)


def clip_to_room(
    site: SiteArrays,
    wanted_rps: Floats,
    room_rps: Floats,
    firm_room_rps: Floats,
    tolerance_rps: float,
    yielding_room_rps: Floats | None = None,
) -> Floats:
    """The batch rates that fit the room. Work that does not fit waits for the next step, and due work goes first.

    Where a voluntary limit leaves only `yielding_room_rps`, preemptible batch comes after all the rest.
    """
    excess_rps = np.maximum(wanted_rps.sum(axis=0) - room_rps, ~site.preemptible @ wanted_rps - firm_room_rps)
    turns = [(goal, *queue) for goal in (0, 1) for queue in enumerate(site.preemptible.tolist())]
    if yielding_room_rps is None:
        yielding_room_rps = np.full(len(room_rps), np.inf)
    else:
        excess_rps = np.maximum(excess_rps, site.preemptible @ wanted_rps - yielding_room_rps)
        turns.sort(key=lambda turn: turn[2])
    if excess_rps.max() <= tolerance_rps:
        return wanted_rps
    goals = np.array([site.due / site.hours, np.cumsum(wanted_rps, axis=1)]).transpose(2, 0, 1).tolist()
    rps, done = np.zeros_like(wanted_rps), [0.0] * len(wanted_rps)
    most_rps = site.most_batch_rps
    for step, (room, *own_rooms) in enumerate(np.transpose([room_rps, firm_room_rps, yielding_room_rps]).tolist()):
        for goal, queue, yields in turns:
            waiting, fits = goals[step][goal][queue] - done[queue], min(room, own_rooms[yields])
            waiting = min(waiting, most_rps[queue, step] - rps[queue, step])
            run = max(waiting if waiting <= fits + tolerance_rps else fits, 0.0)
            rps[queue, step] += run
            done[queue] += run
            room -= run
            own_rooms[yields] -= run
    return rps


def clip_battery(site: SiteArrays, wanted_kw: Floats) -> tuple[Floats, float]:
    """The net discharge within the battery's power and band, and the energy that it gains over the window."""
    battery = site.spec.battery
    if battery is None:
        return np.zeros_like(wanted_kw), 0.0
    soc, net_kw = battery.soc, []
    for asked_kw in wanted_kw.tolist():
        kw = possible_kw(battery, soc, asked_kw, site.hours) if asked_kw else 0.0
        soc = soc_after(battery, soc, kw, site.hours) if kw else soc
        net_kw.append(kw)
    return np.array(net_kw, dtype=float), (soc - battery.soc) * battery.capacity_kwh
