"""What a plan does at one site in one step, and what doing otherwise would bring."""

from collections.abc import Iterable, Iterator

import numpy as np

from tidewatt_models.explain.records import Effect, Finding, Topic
from tidewatt_models.explain.trials import Trials, would
from tidewatt_models.explain.view import NEAR, RouteView, SiteView
from tidewatt_models.formats.problem import Demand, Service
from tidewatt_models.physics.battery import soc_after
from tidewatt_models.physics.switching import starts, stops
from tidewatt_models.planner.sensitivity import Bound
from tidewatt_models.window import Pool
from tidewatt_models.wording import counted, listed, mass, moment, number

MOST_SHOWN = 6  # links, clusters or queues of one site


def finding(
    topic: Topic, kind: str, subject: str | None, fact: str, change: str = "", effect: Effect | None = None
) -> Finding:
    """A finding that states `fact`, and also what `change` would do if its effect is known."""
    text = f"{fact} {change} would {would(effect)}.".strip() if effect else fact
    return Finding(topic=topic, kind=kind, subject=subject, text=text, effect=effect)


def left_out(topic: Topic, count: int, thing: str) -> Iterator[Finding]:
    if count > MOST_SHOWN:
        yield finding(topic, "left_out", None, f"Not shown: {counted(count - MOST_SHOWN, f'more {thing}')}.")


def about(findings: Iterable[Finding], *, service: str | None = None, pool: str | None = None) -> Iterator[Finding]:
    """The findings, each headed by the service or the pool that it is about, if that has a name."""
    head = f"Service {service}: " if service else f"Pool {pool}: " if pool else ""
    return (one.replace(text=head + one.text, service=service, pool=pool) for one in findings)


def closure(site: SiteView) -> Iterator[Finding]:
    arrays, step = site.arrays, site.step
    if arrays.closed[step]:
        fact = "It is closed in this step: it takes no traffic, holds batch, and sends away all that may move and fits."
        for pool in site.pools:
            if (load_rps := site.load_rps(pool)) > NEAR:
                load = (
                    f"{number(load_rps)} {site.unit(pool.name)}{f' of pool {pool.name}' * bool(site.label(pool.name))}"
                )
                fact += f" {load} can neither leave nor wait, and are served here."
        yield finding("limits", "closed", None, fact)
    elif not arrays.takes_flow[step]:
        yield finding("limits", "no_inflow", None, "It takes no traffic from other sites in this step.")
    if not arrays.closed[step] and (later := int(arrays.closed[step:].sum())):
        first = site.time_of(step + int(arrays.closed[step:].argmax()))
        yield finding("limits", "closes", None, f"It is closed in {counted(later, 'step')}, from {moment(first)}.")


def surge_room(site: SiteView) -> Iterator[Finding]:
    for pool, rps in site.unwakeable_rps().items():
        if rps > NEAR:
            fact = f"In the step's largest likely surge, no server could be woken for {number(rps)} {site.unit(pool)}."
            yield from about([finding("limits", "unwakeable", None, fact)], pool=site.label(pool))


def traffic(site: SiteView, trials: Trials) -> Iterator[Finding]:
    demands, guests = site.spec.demands, {route.service.name for route in site.inbound if route.rps > NEAR}
    services = [one for one in trials.problem.all_services if one.name in demands or one.name in guests]
    for service in services:
        found = _traffic(site, service, demands.get(service.name, Demand(rps=[0.0] * site.spec.steps)), trials)
        yield from about(found, service=service.name if trials.problem.services else None)


def _traffic(site: SiteView, service: Service, demand: Demand, trials: Trials) -> Iterator[Finding]:
    step, arrivals_rps = site.step, demand.rps[site.step]
    outbound, inbound = ([one for one in routes if one.service is service] for routes in (site.outbound, site.inbound))
    sent_rps, received_rps = (sum(route.rps for route in routes) for routes in (outbound, inbound))
    fact = f"{number(arrivals_rps)} requests/s arrive"
    if (pinned_rps := site.arrays.pinned_rps[step]) and not trials.problem.services:
        fact += f", besides {number(pinned_rps)} that cannot move"
    if received_rps > NEAR:
        senders = [route.link.source for route in inbound if route.rps > NEAR]
        whom = listed(senders) if len(senders) <= MOST_SHOWN else counted(len(senders), "site")
        fact += f", and {number(received_rps)} more come from {whom}"
    if sent_rps > NEAR:
        effect = trials.load_at_most("flow", [route.row for route in outbound], step, 0)
        fact += f". It sends {number(sent_rps)} away."
        yield finding("traffic", "keep_at_home", None, fact, "Keeping those at home", effect)
    else:
        yield finding("traffic", "stays", None, f"{fact}. It sends none away.")

    may_send = demand.movable_share * arrivals_rps - sent_rps > NEAR
    if not any(link.source == site.spec.name for link in trials.problem.links):
        yield finding("traffic", "no_link", None, "No link leads away from it in this plan.")
    elif outbound and not may_send and arrivals_rps:
        share = number(100 * demand.movable_share)
        fact = f"That is all that may move: {share}% of its arrivals." if demand.movable_share else "None may move."
        yield finding("traffic", "movable_share", None, fact)
    yield from _barred(site, service.at_source(demand)) if arrivals_rps else ()
    for route in outbound[:MOST_SHOWN]:
        if may_send or route.rps > NEAR:
            yield _route(site, route, trials, may_send)
    yield from left_out("traffic", len(outbound), "link")


def _barred(site: SiteView, service: Service) -> Iterator[Finding]:
    problem = site.window.problem
    links = [link for link in problem.links if link.source == site.spec.name]
    pooled = {one.name for one in problem.sites if service.pool in one.pools}
    hosts = {one.name for one in problem.sites if one.runs(service)}
    beyond = [one for one in links if service.allows(one.to) and not service.may_use(one)]
    limit = f"by its latency limit of {number(service.max_latency_ms or 0)} ms"
    causes = {
        "no_pool": ([one.to for one in links if one.to not in pooled], f"for want of pool {service.pool}"),
        "not_run": ([one.to for one in links if one.to in pooled - hosts], "as it does not run there"),
        "not_allowed": ([one.to for one in links if not service.allows(one.to)], "by its allowed_sites"),
        "too_far": ([one.to for one in beyond if not one.latency_unknown], limit),
        "unknown_latency": ([one.to for one in beyond if one.latency_unknown], f"{limit}, as the latency is unknown"),
    }
    for kind, (names, cause) in causes.items():
        if names:
            where = listed(names) if len(names) <= MOST_SHOWN else counted(len(names), "site")
            yield finding("traffic", kind, None, f"It is kept from {where} {cause}.")


def _route(site: SiteView, route: RouteView, trials: Trials, may_send: bool) -> Finding:
    to = next(one for one in trials.problem.sites if one.name == route.link.to)
    if not route.open:
        return finding("traffic", "link_closed", to.name, f"{to.name} takes no traffic in this step.")
    intensities = (
        f"{number(to.carbon_g_per_kwh[site.step])} g/kWh against {number(site.spec.carbon_g_per_kwh[site.step])}"
    )
    surge = f", and holds {number(route.surge_rps)} for a surge" if route.surge_rps > NEAR else ""
    fact = (
        f"The link to {to.name} ({intensities} here) carries {number(route.rps)} of its "
        f"{number(route.link.capacity_rps)} requests/s{surge}."
    )
    if (others_rps := route.link_rps - route.rps - route.surge_rps) > NEAR:
        fact += f" Other services take {number(others_rps)}."
    if route.full:
        return finding("traffic", "link_full", to.name, f"{fact} It is full.")
    # Unless the way back is held, the solver would answer by sending one more in return.
    ways_back = [one for one in site.inbound if one.link.source == to.name and one.service.pool == route.service.pool]
    back = [trials.held("flow", one.row, site.step) for one in ways_back]
    effect = trials.one_more("flow", route.row, site.step, *back) if may_send else None
    return finding("traffic", "send_more", to.name, fact, "Sending one more", effect)


def servers(site: SiteView, trials: Trials, wanted: str | None) -> Iterator[Finding]:
    for pool in site.pools:
        yield from about(_pool(site, pool), pool=site.label(pool.name))
    yield from _budgets(site, trials)
    for row in site.shown_clusters(wanted, MOST_SHOWN):
        yield _cluster(site, row, trials if wanted else None)
    if not wanted:
        yield from left_out("servers", len(site.clusters), "cluster")


def _pool(site: SiteView, pool: Pool) -> Iterator[Finding]:
    step, arrays, unit = site.step, pool.arrays, site.unit(pool.name)
    active, load_rps, surge_rps = site.active[pool.clusters], site.load_rps(pool), site.surge_rps(pool)
    on, backups = int(active[:, step].sum()), sum(cluster.backup[step] for cluster in site.clusters[pool.clusters])
    available = int(arrays.available.sum())
    fact = f"{on:,} of {counted(available, 'available server')} {'is' if on == 1 else 'are'} on"
    fact += f", {backups:,} of them as backups, for {number(load_rps)} {unit}." if on else "."
    yield finding("servers", "all_on" if on and on == available else "on", None, fact)
    need_rps = load_rps - float(arrays.preemptible @ site.batch_rps[pool.queues, step]) + surge_rps
    if need_rps > NEAR:
        firm_rps = float(arrays.firm_rps(active[:, [step]])[0])
        surge = f", counting a possible surge of {number(surge_rps)}" if surge_rps > NEAR else ""
        scope = "" if arrays.pooled else " in each cluster"
        yield finding(
            "servers",
            "reserve",
            None,
            f"The load that cannot yield is {number(need_rps)} {unit}{surge}. After failures, the servers carry "
            f"{number(firm_rps)} with {100 * arrays.reserve.confidence:g}% confidence{scope}.",
        )


def _budgets(site: SiteView, trials: Trials) -> Iterator[Finding]:
    arrays = site.arrays
    for name, verb, switched, budget in (
        ("stop", "stops", stops, arrays.stop_budget),
        ("wake", "starts", starts, arrays.wake_budget),
    ):
        count = int(switched(site.active, arrays.active_before)[:, site.step].sum())
        fact = f"It {verb} {counted(count, 'server')} in this step"
        if count > budget:
            fact += f", although its {name} budget allows {budget:,.0f}. The agent will take longer over them."
            yield finding("servers", f"over_{name}_budget", None, fact)
        elif count >= 0.98 * budget:  # rounding to whole servers may leave a few unused
            effect = trials.of_site(site.index, 1.0, **{f"{name}s_per_hour": None})
            fact += f", and its {name} budget allows {budget:,.0f}."
            yield finding("servers", f"{name}_budget", None, fact, "Lifting that budget for the whole window", effect)


def _cluster(site: SiteView, row: int, trials: Trials | None) -> Finding:
    arrays, step, name = site.arrays, site.step, site.clusters[row].name
    on, available, floor = (
        int(part) for part in (site.active[row, step], arrays.available[row, 0], arrays.min_active[row, 0])
    )
    if not available:
        return finding("servers", "cluster_unavailable", name, f"Cluster {name} has no server available.")
    unit = site.unit(site.spec.clusters[row].pool)
    wear_kg = arrays.marginal_kg_per_day(site.active.mean(axis=1, keepdims=True))[row, 0] / 24
    fact = (
        f"Cluster {name}: {on:,} of {available:,} on{f', and at least {floor:,} must be' if floor else ''}. A server "
        f"carries {number(arrays.capacity_rps[row, 0])} {unit} on {number(arrays.full_kw[row, 0])} kW, and at this "
        f"much use wears {mass(wear_kg)} of embodied carbon an hour."
    )
    place = site.first_cluster + row
    if trials and on > floor:
        effect = trials.within(Bound("active.upper", (place, slice(None)), floor))
        change = f"Running {f'only {floor:,}' if floor else 'none'} of them throughout the window"
        return finding("servers", "cluster_rested", name, fact, change, effect)
    if trials and on < available:
        effect = trials.one_more("active", place, step)
        return finding("servers", "cluster_used_more", name, fact, "Switching one more on in this step", effect)
    return finding("servers", "cluster", name, fact)


def batch(site: SiteView, trials: Trials) -> Iterator[Finding]:
    arrays, step = site.arrays, site.step
    done = site.batch_rps[:, :step].sum(axis=1) * arrays.hours
    ready_rps, due_rps = ((work[:, step] - done).clip(0) / arrays.hours for work in (arrays.released, arrays.due))
    rows = np.flatnonzero(ready_rps > NEAR).tolist()
    if site.spec.batch and not rows:
        yield finding("batch", "none", None, "No batch is ready to run.")
    for row in rows[:MOST_SHOWN]:
        name, rps, place = site.spec.batch[row].name, site.batch_rps[row, step], site.first_queue + row
        unit = site.unit(site.spec.batch[row].pool)
        if rps > due_rps[row] + NEAR:
            due = f"only {number(due_rps[row])} are" if due_rps[row] > NEAR else "none is"
            effect = trials.load_at_most("batch", [place], step, due_rps[row])
            fact = f"Queue {name} runs {number(rps)} {unit}, although {due} due."
            yield finding("batch", "hold_back", name, fact, "Running only what is due", effect)
        elif rps > NEAR:
            yield finding("batch", "due", name, f"Queue {name} runs {number(rps)} {unit}, which are due.")
        if (waiting := (ready_rps[row] - rps) * arrays.hours) > NEAR:
            later = step + 1 + np.flatnonzero(site.batch_rps[row, step + 1 :] > NEAR)
            fact = f"In queue {name}, {number(waiting)} {unit} x hours wait. "
            if len(later):
                mean = np.average(np.array(site.spec.carbon_g_per_kwh)[later], weights=site.batch_rps[row, later])
                fact += f"It next runs at {moment(trials.problem.time_of(int(later[0])))}, and from then on at a mean "
                fact += f"of {number(mean)} g/kWh, against {number(site.spec.carbon_g_per_kwh[step])} now."
            else:
                fact += "They are left for after the window."
            effect = None if arrays.closed[step] else trials.one_more("batch", place, step)
            change = f"Running one more {unit.replace('s/s', '/s')} in this step"
            yield finding("batch", "run_more", name, fact, change, effect)
    yield from left_out("batch", len(rows), "queue")


def power(site: SiteView, trials: Trials) -> Iterator[Finding]:
    step, planned, intensities = site.step, site.planned, site.spec.carbon_g_per_kwh
    grid_kw, pv_kw = planned.grid_kw[step], site.arrays.pv_kw[step]
    fact = f"It draws {number(grid_kw)} kW from the grid at {number(intensities[step])} g/kWh"
    if min(intensities) < max(intensities):
        fact += f"; the window ranges from {number(min(intensities))} to {number(max(intensities))}"
    yield finding("power", "grid", None, f"{fact}.")
    if grid_kw >= (limit_kw := site.arrays.grid_limit_kw[step]) - NEAR:
        yield finding("power", "grid_limit", None, f"Its grid limit is {number(limit_kw)} kW, and binds.")
    if pv_kw > NEAR:
        spare_kw = pv_kw - planned.pv_used_kw[step]
        use = f", of which {number(spare_kw)} go unused" if spare_kw > NEAR else ", and all of it is used"
        yield finding("power", "pv", None, f"PV gives {number(pv_kw)} kW{use}.")
    yield from _battery(site, trials)


def _battery(site: SiteView, trials: Trials) -> Iterator[Finding]:
    if (battery := site.spec.battery) is None:
        return
    step, place = site.step, (site.first_battery, site.step)
    charge_kw, discharge_kw = np.array(site.planned.charge_kw), np.array(site.planned.discharge_kw)
    soc = battery.soc
    for battery_kw in (discharge_kw - charge_kw)[: step + 1].tolist():
        soc = soc_after(battery, soc, battery_kw, site.arrays.hours)
    near = NEAR / battery.capacity_kwh
    empty, full = soc <= battery.min_soc + near, soc >= battery.max_soc - near
    level = f"{number(100 * soc)}%{', with none to spare' if empty else ', with no room left' if full else ''}"
    no_charge = Bound("charge.upper", place, 0)
    if (kw := max(charge_kw[step], discharge_kw[step])) <= NEAR:
        effect = None if empty else trials.one_more("discharge", *place, no_charge)
        yield finding("power", "battery_idle", None, f"The battery rests at {level}.", "Drawing 1 kW from it", effect)
        return
    charges = charge_kw[step] > NEAR
    fact = f"The battery {'charges' if charges else 'discharges'} at {number(kw)} kW"
    fact += f"{', its limit,' if kw >= battery.power_kw - NEAR else ''} to {level}."
    if charges and (later_kw := discharge_kw[step + 1 :]).sum() > NEAR:
        mean = np.average(site.spec.carbon_g_per_kwh[step + 1 :], weights=later_kw)
        fact += f" It discharges later, when the grid is at a mean of {number(mean)} g/kWh."
    effect = trials.within(no_charge, Bound("discharge.upper", place, 0))
    yield finding("power", "battery_rested", None, fact, "Resting it in this step", effect)
