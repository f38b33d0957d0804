"""tidewatt's dashboards. `python deploy/grafana/generate.py [FOLDER]` writes their JSON.

Every query on the coordinator's state begins with `max by`: around a change of leader two instances give the same
series, and a plain sum would count it twice.
"""

import sys
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.dashboard import Dashboard
from panels import (
    BAD,
    DOUBTFUL,
    GOOD,
    LIVE_ONLY,
    PLAIN,
    Panel,
    Query,
    board,
    chart,
    listing,
    services_variable,
    site_variable,
    tile,
    timeline,
)

from tidewatt_runtime.metrics import twin_name

# Grafana's own unit would call a tonne a megagram, and a suffix groups no digits. So legends name the unit of mass.
KG, G_PER_KWH = "locale", "suffix:g/kWh"
KW, RPS, SHARE, SECONDS, COUNT = "kwatt", "reqps", "percentunit", "s", "locale"

SITE, SITES = 'site="$site"', 'site=~"$sites"'
FIRING = 'ALERTS{alertname=~"Tidewatt.+", alertstate="firing", severity=~"%s"}'
DEGRADED = {0: ("Healthy", GOOD), 1: ("Degraded", BAD)}
LAG = "A step shows during the one after it."


def one(name: str, by: str = "", *matchers: str) -> str:
    """One series of a metric for each value of the labels `by`, whichever instance gives it."""
    chosen = f"{{{', '.join(matchers)}}}" if matchers else ""
    plain = f"max by ({by}) (tidewatt_{name}{chosen})" if by else f"max(tidewatt_{name}{chosen})"
    if "cluster" not in by:
        return plain
    # Thanos may overwrite the label `cluster`, so the plain metric serves only where version 0.1 gave no twin.
    twin = f"max by ({by.replace('cluster', 'server_cluster')}) (tidewatt_{twin_name(name)}{chosen})"
    return f'(max by ({by}) (label_replace({twin}, "cluster", "$1", "server_cluster", "(.*)")) or on (site) {plain})'


def summed(expr: str, by: str = "") -> str:
    return f"sum by ({by}) ({expr})" if by else f"sum({expr})"


def side_by_side(**exprs: str) -> str:
    """Those of the expressions that have data, told apart by the label `basis`."""
    return " or ".join(f'label_replace({expr}, "basis", "{basis}", "", "")' for basis, expr in exprs.items())


def saved(kind: str) -> Query:
    def total(name: str) -> str:
        return summed(one(name, "site, signal"), "signal")

    expr = side_by_side(realised=total(f"saved_{kind}_carbon_kg"), estimated=total(f"estimated_saved_{kind}_carbon_kg"))
    return Query(expr, "kg {{basis}}, {{signal}} signal")


def overview() -> Dashboard:
    unwell = f"max({one('degraded')} or tidewatt_site_degraded or {FIRING % 'critical|warning'})"
    kg_per_hour = f"{one('carbon_intensity_g_per_kwh', 'site, signal')} * on (site) group_left {one('grid_kw', 'site')}"
    against = "since the ledger began, against its counterfactual. A loss is negative. Estimates come from shadow."
    health = [
        tile(
            "tidewatt",
            "Healthy if neither the coordinator nor a site is degraded, and no warning or page fires. "
            "`tidewatt status` gives the causes.",
            Query(unwell, "tidewatt"),
            words={0: ("Healthy", GOOD), 1: ("Needs a look", BAD)},
            missing=("No leader seen", BAD),
        ),
        tile(
            "Mode",
            "In shadow no actuator is in control, and plans are estimates.",
            Query(one("plan_shadow"), "mode"),
            words={0: ("Control", "blue"), 1: ("Shadow", "purple")},
        ),
        tile(
            "Plan valid for",
            "Without a newer plan, sites go to the fail-safe when this runs out.",
            Query(one("plan_valid_seconds"), "valid"),
            SECONDS,
            colours=[(None, BAD), (1800, DOUBTFUL), (2 * 3600, GOOD)],
        ),
        tile(
            "Degraded sites",
            "Sites that are silent or degraded.",
            Query(summed(one("site_degraded", "site")), "sites"),
            colours=[(None, GOOD), (1, BAD)],
        ),
        tile(
            "Least SLA margin",
            "Of any site in its last finished step. Below 0 the SLA was violated.",
            Query("min(tidewatt_sla_margin_ratio)", "margin"),
            SHARE,
            colours=[(None, BAD), (0, GOOD)],
            decimals=1,
        ),
        tile(
            "Shortfalls",
            "What the newest plan gives up, counted by site and step over its whole window.",
            Query(summed(one("plan_shortfalls", "kind")), "shortfalls"),
            colours=[(None, GOOD), (1, DOUBTFUL)],
        ),
        timeline(
            "Health",
            "`tidewatt status` gives the causes.",
            DEGRADED,
            Query(one("degraded"), "coordinator"),
            Query(one("site_degraded", "site"), "{{site}}"),
        ),
        timeline(
            "Alerts",
            "Each has an entry in docs/runbook.md.",
            {1: ("Firing", BAD)},
            Query(f"max by (alertname, site) ({FIRING % 'critical|warning|info'})", "{{alertname}} {{site}}"),
            missing="None fires, or the rules are not loaded",
        ),
    ]
    gain = [(None, BAD), (0, GOOD)]
    carbon = [
        tile("Operating carbon saved", f"Over all sites {against}", saved("operating"), KG, colours=gain, width=10),
        tile(
            "Operating carbon emitted",
            "Over all sites since the ledger began. Average and marginal signals do not add.",
            Query(summed(one("operating_carbon_kg_total", "site, signal"), "signal"), "kg, {{signal}} signal"),
            KG,
            width=7,
        ),
        tile("Embodied carbon saved", f"Real only if purchases are put off: {against}", saved("embodied"), KG, width=7),
        chart("Operating carbon saved so far", f"The sum {against}", KG, saved("operating"), bad_below=0, width=8),
        chart(
            "Operating carbon",
            f"Grid power times intensity. {LAG}",
            KG,
            Query(f"{kg_per_hour} / 1000", "kg/h at {{site}}, {{signal}}"),
            width=8,
        ),
        chart(
            "Grid intensity",
            LAG,
            G_PER_KWH,
            Query(one("carbon_intensity_g_per_kwh", "site, signal"), "{{site}}, {{signal}}"),
            width=8,
        ),
    ]
    flows = side_by_side(planned=one("flow_rps", "from, to"), sent=one("sent_rps", "from, to"))
    service = [
        chart(
            "SLA margin",
            f"The share of capacity left by the load that could not yield. {LAG}",
            SHARE,
            Query(one("sla_margin_ratio", "site"), "{{site}}"),
            bad_below=0,
        ),
        chart(
            "Flows",
            "Interactive load planned to move now, and what sites with a router say they send.",
            RPS,
            Query(flows, "{{from}} to {{to}}, {{basis}}"),
        ),
    ]
    rows = {"Health": health, "Carbon": carbon, "Service": service}
    return board("overview", "Overview", "Whether tidewatt is healthy, and what it saves.", rows)


def against_plan(name: str, by: str = "", legend: str = "", *matchers: str) -> tuple[Query, Query]:
    return (
        Query(one(name, by, SITE, *matchers), f"{legend} actual".strip()),
        Query(one(f"planned_{name}", by, SITE, *matchers), f"{legend} planned".strip(), dashed=True),
    )


def site() -> Dashboard:
    now = [
        tile(
            "Site", "`tidewatt status` gives the causes.", Query(one("site_degraded", "", SITE), "site"), words=DEGRADED
        ),
        tile(
            "Mode",
            "Control means that at least one actuator is in control.",
            Query(f"2 * {one('site_paused', '', SITE)} > 0 or {one('site_in_control', '', SITE)}", "mode"),
            words={0: ("Shadow", "purple"), 1: ("Control", "blue"), 2: ("Paused", DOUBTFUL)},
        ),
        tile(
            "Agent",
            "Without a valid plan it holds the fail-safe: servers on, and traffic at home.",
            Query(one("agent_state", "", SITE, 'state="following"'), "agent"),
            words={0: ("Fail-safe", BAD), 1: ("Following", GOOD)},
            missing=("Not scraped", DOUBTFUL),
        ),
        tile(
            "Last report", "Time since the agent reported.", Query(one("report_age_seconds", "", SITE), "age"), SECONDS
        ),
        tile(
            "SLA margin",
            "In the last finished step. Below 0 the SLA was violated.",
            Query(one("sla_margin_ratio", "", SITE), "margin"),
            SHARE,
            colours=[(None, BAD), (0, GOOD)],
            decimals=1,
        ),
        tile(
            "Headroom",
            "The share above forecast arrivals that the plan must carry.",
            Query(one("agent_headroom_ratio", "", SITE), "headroom"),
            SHARE,
        ),
    ]
    load_now = one("agent_pool_load", "", SITE)  # with services, requests are not the unit of capacity
    plain_load_now = f"({one('agent_served_rps', '', SITE)} unless on () {one('agent_service_info', '', SITE)})"
    servers_on = [
        Query(summed(one("active_servers", "cluster", SITE)), "actual"),
        Query(summed(one("planned_active_servers", "cluster", SITE)), "planned", dashed=True),
    ]
    plan = [
        chart("Interactive arrivals", LAG, RPS, *against_plan("arrived_rps", "", "", 'kind="interactive"')),
        chart("Load served", LAG, RPS, *against_plan("served_rps", "kind", "{{kind}}")),
        chart("Servers on", LAG, COUNT, *servers_on),
        chart(
            "Power",
            LAG,
            KW,
            Query(one("power_kw", "", SITE), "whole site"),
            *against_plan("grid_kw", "", "grid"),
        ),
        chart(
            "Batch backlog",
            "Work that is waiting.",
            COUNT,
            Query(one("backlog_requests", "", SITE), "requests"),
        ),
        chart(
            "Load and capacity now",
            "Capacity is that of the servers which really serve, within the delay bound. "
            f"Several pools are on the services' dashboard. {LIVE_ONLY}",
            RPS,
            Query(f"{load_now} and on () {one('agent_serving_capacity_rps', '', SITE)} or {plain_load_now}", "served"),
            Query(one("agent_serving_capacity_rps", "", SITE), "capacity", dashed=True),
        ),
    ]

    def in_state(state: str) -> Query:
        return Query(one("servers", "cluster", SITE, f'state="{state}"'), "{{cluster}}")

    by_state = Query(summed(one("servers", "cluster, state", SITE), "state"), "{{state}}")
    clusters = [
        chart("Servers by state", "As planned now, or failed.", COUNT, by_state, stacked=True, width=8),
        chart("Primaries", "The servers planned to carry the load.", COUNT, in_state("primary"), stacked=True, width=8),
        chart("Backups", "On, and spare for surges and failures.", COUNT, in_state("backup"), stacked=True, width=8),
    ]
    energy = [
        chart("PV used", LAG, KW, *against_plan("pv_used_kw"), width=8),
        chart("Battery power", LAG, KW, *against_plan("battery_kw", "direction", "{{direction}}"), width=8),
        chart(
            "Battery charge",
            "As last reported. A site without a battery has none.",
            SHARE,
            Query(one("battery_charge_ratio", "", SITE), "charge"),
            width=8,
        ).max(1),
    ]

    def guarded(name: str, *matchers: str) -> str:
        return f"({one(f'agent_guard_{name}', '', SITE, *matchers)} or {one(f'guard_{name}', '', SITE, *matchers)})"

    def against_limit(title: str, unit: str, name: str, limit: str) -> Panel:
        return chart(
            title,
            f"As the guard reads it. It is missing if the site has no such query. {LIVE_ONLY}",
            unit,
            Query(one(f"agent_{name}", "", SITE), "now"),
            Query(one(f"agent_{limit}", "", SITE), "limit", dashed=True),
            width=8,
        )

    control = 'mode="control"'
    states = (
        f"5 * {guarded('unhelped', control)} > 0",
        f"4 * {guarded('tripped', control)} > 0",
        f"3 * {guarded('tripped')} > 0",
        f"2 * {guarded('releasing', control)} > 0",
        guarded("watching"),
    )
    guard = [
        timeline(
            "Guard",
            "`tidewatt status` gives the cause of a trip, and what tidewatt changed last.",
            {
                0: ("No reading", DOUBTFUL),
                1: ("Watching", GOOD),
                2: ("Releasing", "yellow"),
                3: ("Would have tripped", "purple"),
                4: ("Tripped", BAD),
                5: ("Waking did not help", "dark-red"),
            },
            Query(" or ".join(states), "guard"),
            width=16,
        ),
        chart(
            "Trusted rate",
            "The share of the calibrated rate that servers count for. It falls when breaches follow stops.",
            SHARE,
            Query(guarded("trusted_ratio"), "trusted"),
            width=8,
        ).max(1),
        against_limit("Errors", SHARE, "error_ratio", "error_limit_ratio"),
        against_limit("Latency", SECONDS, "latency_seconds", "latency_limit_seconds"),
        against_limit("Unschedulable pods", COUNT, "unschedulable_pods", "unschedulable_pods_limit"),
    ]
    rows = {"Now": now, "The guard": guard, "Plan against actual": plan, "Clusters": clusters, "PV and battery": energy}
    return board("site", "Site", "One site against its plan.", rows, site_variable(several=False))


def services() -> Dashboard:
    def of(name: str, by: str, *matchers: str) -> str:
        return one(f"service_{name}", by, 'service=~"$services"', *matchers)

    def mean(name: str, weight: str, also: str = "") -> str:
        """Over the sites, by their load. It is missing while it is unknown at a site that has load."""
        figures, load = of(name, f"site, service{also}"), f"({of(weight, 'site, service')} > 0)"
        weighed = summed(f"{figures} * on (site, service) group_left () {load}", f"service{also}")
        whole = summed(f"{figures} * 0 + on (site, service) group_left () {load}", f"service{also}")
        return f"{weighed} / {whole} unless on (service) ({load} unless on (site, service) {figures})"

    def emitted(kind: str) -> Query:
        by_site = of(f"{kind}_carbon_kg_total", "site, service, signal")
        return Query(summed(by_site, "service, signal"), "kg of {{service}}, {{signal}} signal")

    other = summed(one("other_operating_carbon_kg_total", "site, kind, pool, signal"), "kind, signal")
    carbon = [
        tile("Operating carbon", "Each service's share since the ledger began.", emitted("operating"), KG, width=9),
        tile("Embodied carbon", "Each service's share since the ledger began.", emitted("embodied"), KG, width=9),
        tile(
            "Of no service",
            "The operating carbon of batch, of idle pools, and what missing readings leave unattributed.",
            Query(other, "kg {{kind}}, {{signal}} signal"),
            KG,
            missing=("None", PLAIN),
            width=6,
        ),
        chart(
            "Carbon per request",
            f"Operating carbon over all sites, with the service's share of idle power. {LAG}",
            "suffix:g",
            Query(mean("carbon_g_per_request", "served_rps", ", signal"), "{{service}}, {{signal}}"),
        ),
        chart(
            "Carbon per request by site",
            LAG,
            "suffix:g",
            Query(of("carbon_g_per_request", "site, service, signal"), "{{service}} at {{site}}, {{signal}}"),
        ),
    ]
    flows = side_by_side(planned=of("flow_rps", "from, to, service"), sent=of("sent_rps", "from, to, service"))
    traffic = [
        chart(
            "Added latency",
            f"The mean over all arrivals. The limit is for each request, and the lowest of any site. {LAG}",
            SECONDS,
            Query(mean("added_latency_seconds", "arrived_rps"), "{{service}}"),
            Query(f"min by (service) ({of('max_latency_seconds', 'site, service')})", "{{service}} limit", dashed=True),
        ),
        chart(
            "Link latency",
            "As the newest plan assumes it.",
            SECONDS,
            Query(one("link_latency_seconds", "from, to"), "{{from}} to {{to}}"),
        ),
        chart(
            "Served",
            f"Each service in its own requests/s. {LAG}",
            COUNT,
            Query(of("served_rps", "site, service"), "{{service}} at {{site}}"),
        ),
        chart(
            "Flows",
            "Planned to move now, and what sites say they send, in each service's own requests/s.",
            COUNT,
            Query(flows, "{{service}}: {{from}} to {{to}}, {{basis}}"),
        ),
    ]
    in_pool = "{{pool}} at {{site}}"
    pools = [
        chart(
            "Load and capacity",
            LAG,
            COUNT,
            Query(one("pool_load", "site, pool, work_unit"), f"{in_pool}, {{{{work_unit}}}}"),
            Query(one("pool_capacity", "site, pool, work_unit"), f"{in_pool}, capacity", dashed=True),
            width=8,
        ),
        chart(
            "SLA margin",
            f"The share of a pool's capacity left by the load that could not yield. {LAG}",
            SHARE,
            Query(one("pool_sla_margin_ratio", "site, pool"), in_pool),
            bad_below=0,
            width=8,
        ),
        timeline(
            "Guards",
            "In shadow, a guard only says that it would have tripped.",
            {0: ("Not tripped", GOOD), 1: ("Tripped", BAD)},
            Query(of("guard_tripped", "site, service, mode"), "{{service}} at {{site}}, {{mode}}"),
            width=8,
        ),
    ]
    rows = {"Carbon": carbon, "Traffic": traffic, "Pools and guards": pools}
    return board("services", "Services", "Each service's carbon, latency and pool.", rows, services_variable())


def bill() -> Dashboard:
    def month(name: str, by: str, *matchers: str) -> str:
        return one(f"month_{name}", by, SITES, *matchers)

    def grid(name: str, by: str = "site", *matchers: str) -> str:
        return one(f"grid_{name}", by, SITES, *matchers)

    so_far, gain = "In each site's newest month of the ledger.", [(None, BAD), (0, GOOD)]
    cost, saved_cost = month("cost", "site, currency, part"), month("saved_cost", "site, currency, part, basis")
    without, with_it = (month(f"{side}_peak_kw", "site, basis") for side in ("baseline", "modelled"))
    money = [
        tile(
            "The bill",
            f"{so_far} Currencies are never added.",
            Query(summed(cost, "currency"), "{{currency}}"),
            COUNT,
            missing=("No tariff", PLAIN),
            width=8,
        ),
        tile(
            "Money saved",
            f"{so_far} A loss is negative. Estimates come from shadow, and include what is really saved.",
            Query(summed(saved_cost, "currency, basis"), "{{currency}}, {{basis}}"),
            COUNT,
            colours=gain,
            missing=("No tariff", PLAIN),
            width=8,
        ),
        tile(
            "Energy saved",
            f"{so_far} A loss is negative.",
            Query(summed(month("saved_kwh", "site, basis"), "basis"), "kWh, {{basis}}"),
            COUNT,
            colours=gain,
            width=8,
        ),
        chart(
            "The bill by part",
            f"{so_far} Monthly charges count by the booked share of the month.",
            COUNT,
            Query(summed(cost, "currency, part"), "{{part}}, {{currency}}"),
            width=8,
        ),
        chart(
            "Draw and the month's peaks",
            f"A demand charge is paid on the highest metering interval in its hours. {LAG}",
            KW,
            Query(one("grid_kw", "site", SITES), "{{site}}"),
            Query(month("peak_kw", "site"), "{{site}} peak", dashed=True),
            Query(month("charged_peak_kw", "site, charge"), "{{site}} peak for {{charge}}", dashed=True),
            width=8,
        ),
        chart(
            "Peak saved",
            f"{so_far} Below 0, tidewatt has raised the peak. Both sides are step means by the power model, so this "
            "is not like for like with the metered peak.",
            KW,
            Query(f"{without} - {with_it}", "{{site}}, {{basis}}"),
            bad_below=0,
            width=8,
        ),
    ]
    none = ("None", PLAIN)
    events = [
        tile(
            "Limit now",
            "The lowest that holds.",
            Query(grid("limit_kw", "site, kind"), "{{site}}, {{kind}}"),
            KW,
            missing=none,
            decimals=1,
            width=8,
        ),
        tile(
            "Next event in",
            "At any of these sites.",
            Query(f"min({grid('next_event_seconds')})", "next"),
            SECONDS,
            missing=none,
            width=8,
        ),
        tile(
            "Events of the last week",
            "An event is unjudged if the meter gave no reading in it.",
            Query(summed(grid("events", "site, outcome"), "outcome"), "{{outcome}}"),
            width=8,
        ),
        chart(
            "Draw against the limit",
            "By the meter, as last reported.",
            KW,
            Query(grid("draw_kw"), "{{site}}"),
            Query(grid("limit_kw"), "{{site}} limit", dashed=True),
            width=8,
        ),
        chart(
            "Asked and delivered",
            "The cut from the baseline in the event that holds.",
            KW,
            Query(grid("event_delivered_kw"), "{{site}} delivered"),
            Query(grid("event_asked_kw"), "{{site}} asked", dashed=True),
            width=8,
        ),
        timeline(
            "Limit kept",
            "An event's first two minutes are not held against it.",
            {0: ("Within the limit", GOOD), 1: ("Above the limit", BAD)},
            Query(f"{grid('draw_kw')} > bool {grid('limit_kw')}", "{{site}}"),
            missing="No limit, or no reading",
            width=8,
        ),
    ]
    rows = {"The bill": money, "Grid events": events}
    return board("bill", "Bill and grid", "Money, peaks and the grid's limits.", rows, site_variable(several=True))


def fleet() -> Dashboard:
    def each(name: str, *matchers: str) -> str:
        return one(name, "site, cluster", SITES, *matchers)

    available, failed, active = each("available_servers"), each("servers", 'state="failed"'), each("active_servers")
    age, chance = each("cluster_age_seconds"), each("cluster_failure_ratio")
    cluster, day, year = "{{site}} {{cluster}}", "86400", "(365.25 * 86400)"
    now = [
        tile("Available servers", "They wait for no repair.", Query(summed(available), "servers"), COUNT, width=8),
        tile("Waiting for repair", "Plans leave them out.", Query(summed(failed), "servers"), COUNT, width=8),
        tile(
            "Mean age",
            "Calendar age of the available servers.",
            Query(f"{summed(f'{age} * {available}')} / {summed(available)} / {year}", "age"),
            "suffix:years",
            decimals=1,
            width=8,
        ),
        listing(
            "Clusters",
            "A cluster holds servers of one model and of like age.",
            (Query(available, "Available"), COUNT),
            (Query(failed, "Waiting for repair"), COUNT),
            (Query(f"round({age} / {day})", "Age, days"), COUNT),
            (Query(f"round({each('cluster_remaining_life_seconds')} / {day})", "Life left, days"), COUNT),
            (Query(chance, "Chance of being down in a step"), SHARE),
        ),
    ]
    failures = [
        chart("Available servers", "They wait for no repair.", COUNT, Query(summed(available, "site"), "{{site}}")),
        chart("Waiting for repair", "Hardware failures.", COUNT, Query(failed, cluster), stacked=True),
        chart(
            "Active servers that were down",
            f"If they stay above what was expected, plans keep too few backups. {LAG}",
            COUNT,
            Query(summed(each("step_failures"), "site"), "{{site}} actual"),
            Query(summed(f"{active} * {chance}", "site"), "{{site}} expected", dashed=True),
        ),
        chart("Chance of being down in a step", "For one server, as plans assume.", SHARE, Query(chance, cluster)),
    ]
    wear = [
        chart("Age", "It jumps when servers are clustered anew.", "suffix:years", Query(f"{age} / {year}", cluster)),
        chart(
            "Share of servers on",
            f"Of those available. Only servers that are on wear. {LAG}",
            SHARE,
            Query(f"{active} / ({available} > 0)", cluster),
        ),
    ]
    rows = {"Now": now, "Failures": failures, "Wear": wear}
    return board("fleet", "Fleet reliability", "Ages, failures and servers.", rows, site_variable(several=True))


def controller() -> Dashboard:
    def by_site(name: str) -> Query:
        return Query(one(name, "site", SITES), "{{site}}")

    def off_plan(name: str, by: str) -> Query:
        actual, planned = (summed(one(metric, by, SITES), "site") for metric in (name, f"planned_{name}"))
        return Query(f"{actual} - {planned}", "{{site}}")

    def solves(suffix: str, by: str = "") -> str:
        return summed(f"increase(tidewatt_solve_duration_seconds_{suffix}[6h])", by)

    now = [
        tile(
            "Leaders",
            "Exactly one coordinator should lead.",
            Query("sum(tidewatt_leader)", "leaders"),
            words={0: ("None", BAD), 1: ("One", GOOD)},
            colours=[(None, BAD)],
            missing=("No coordinator", BAD),
        ),
        tile(
            "Standbys",
            "Coordinators that reach the store and do not lead.",
            Query("sum(tidewatt_store_up * (1 - tidewatt_leader))", "standbys"),
        ),
        tile(
            "Store",
            "Whether every coordinator reaches it.",
            Query("min(tidewatt_store_up)", "store"),
            words={0: ("Away", BAD), 1: ("Up", GOOD)},
        ),
        tile(
            "Solver",
            "While it fails, an older plan or a fallback stands.",
            Query(one("plan_fallback"), "solver"),
            words={0: ("Working", GOOD), 1: ("Failing", BAD)},
        ),
        tile(
            "Plan age",
            "A plan is made at least once a step.",
            Query(one("plan_age_seconds"), "age"),
            SECONDS,
            colours=[(None, GOOD), (75 * 60, BAD)],
        ),
        tile("Epoch", "It rises with each restart or change of leader.", Query(one("epoch"), "epoch")),
    ]
    solving = [
        chart(
            "Solves in the last hour",
            "timeout, crashed and rejected are failures.",
            COUNT,
            Query(f"round({summed('increase(tidewatt_solves_total[1h])', 'outcome')})", "{{outcome}}"),
            stacked=True,
        ),
        chart(
            "Time to solve",
            "To build, solve and verify a plan, over the last six hours.",
            SECONDS,
            Query(f"{solves('sum')} / ({solves('count')} > 0)", "mean"),
            Query(f"histogram_quantile(0.95, {solves('bucket', 'le')}) >= 0", "95th percentile, from buckets", True),
        ),
        chart(
            "Gap",
            "The proven distance from the optimum. A fallback has none.",
            SHARE,
            Query(one("plan_gap_ratio"), "gap"),
        ),
        chart(
            "Shortfalls",
            "What the newest plan gives up, counted by site and step over its whole window.",
            COUNT,
            Query(one("plan_shortfalls", "kind"), "{{kind}}"),
            stacked=True,
        ),
    ]
    inputs = [
        chart(
            "Feed age",
            "The age of each source's data. A feed is stale after its max_age_hours.",
            SECONDS,
            Query(one("agent_source_age_seconds", "site, source", SITES), "{{site}} {{source}}"),
        ),
        chart("Report age", "Time since each site reported.", SECONDS, by_site("report_age_seconds")),
        chart(
            "Forecast error",
            "One step ahead: absolute errors over actual values, summed over the last day.",
            SHARE,
            Query(one("agent_forecast_error_ratio", "site, series", SITES), "{{site}} {{series}}"),
        ),
        chart("Unsent steps", "They wait at the site until they are booked.", COUNT, by_site("agent_outbox_steps")),
    ]
    drift = [
        chart(
            "Forecast bias",
            "Over the last day. Above 0, forecasts were too high.",
            SHARE,
            Query(one("agent_forecast_bias_ratio", "site, series", SITES), "{{site}} {{series}}"),
            width=8,
        ),
        chart("Grid power, less the plan's", LAG, KW, off_plan("grid_kw", "site"), width=8),
        chart("Servers on, less the plan's", LAG, COUNT, off_plan("active_servers", "site, cluster"), width=8),
        chart("Clock skew", "Above 0, the agent's clock is ahead.", SECONDS, by_site("clock_skew_seconds")),
        timeline(
            "Actuators",
            f"An actuator has drifted if what was read back is not what was asked. {LIVE_ONLY}",
            {0: ("Working", GOOD), 1: ("Failing", BAD), 2: ("Drifted", DOUBTFUL)},
            Query(
                " + ".join(one(f"agent_actuator_{name}", "site, actuator", SITES) for name in ("fault", "drift")),
                "{{site}} {{actuator}}",
            ),
            missing=LIVE_ONLY,
        ),
    ]
    rows = {"Now": now, "Solves": solving, "Inputs": inputs, "Drift": drift}
    return board("controller", "Controller health", "Solves, inputs and drift.", rows, site_variable(several=True))


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name("dashboards")
    for build in (overview, site, services, bill, fleet, controller):
        (folder / f"{build.__name__}.json").write_text(JSONEncoder(sort_keys=True, indent=2).encode(build()) + "\n")
