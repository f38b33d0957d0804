"""The names, labels and help of the coordinator's metrics. docs/metrics.md is generated from them."""

from tidewatt_runtime.metrics import Spec

PREFIX = "tidewatt_"

_SITE = ("site",)
_SIGNAL = ("site", "signal")
_KIND = ("site", "kind")
_CLUSTER = ("site", "cluster")
_DIRECTION = ("site", "direction")
_LINK = ("from", "to")
_SERVICE = ("site", "service")
_OTHER = ("site", "kind", "pool", "signal")
_POOL = ("site", "pool", "work_unit")

LEDGER = {
    "operating_carbon_kg_total": Spec("Realised operating carbon in the ledger.", _SIGNAL),
    "embodied_carbon_kg_total": Spec("Realised embodied carbon in the ledger.", _SIGNAL),
    "ledger_steps_total": Spec("Steps in the ledger.", _SIGNAL),
    "ledger_unmeasured_steps_total": Spec("Steps in the ledger whose operating carbon is unknown.", _SIGNAL),
    "saved_operating_carbon_kg": Spec("Operating carbon saved, against tidewatt having done nothing.", _SIGNAL),
    "saved_embodied_carbon_kg": Spec("Embodied carbon saved. It is real only if purchases are put off.", _SIGNAL),
    "estimated_saved_operating_carbon_kg": Spec(
        "An estimate of the operating saving, had the levers in shadow been in control too.", _SIGNAL
    ),
    "estimated_saved_embodied_carbon_kg": Spec(
        "An estimate of the embodied saving, had the levers in shadow been in control too.", _SIGNAL
    ),
    "ledger_unknown_saving_steps": Spec("Steps in the ledger whose saving is unknown, or not yet known.", _SIGNAL),
}
_BASIS = ("site", "basis")
_CHARGE = ("site", "currency", "charge")
BILL = {
    "month_grid_kwh": Spec("Energy from the grid in the site's newest month of the ledger.", _SITE),
    "month_peak_kw": Spec("The highest metering interval in the site's newest month.", _SITE),
    "month_cost": Spec(
        "The month's cost so far: energy, demand, fixed or wear. Monthly charges count by its booked share.",
        ("site", "currency", "part"),
    ),
    "month_charged_peak_kw": Spec("The month's highest metering interval in the hours of a demand charge.", _CHARGE),
    "month_demand_charge": Spec("A demand charge in full, if the month brings no higher peak.", _CHARGE),
    "month_saved_kwh": Spec("Energy saved in the month. The basis is real, or the shadow's estimate.", _BASIS),
    "month_saved_cost": Spec(
        "Money saved in the month: energy, demand or wear.", ("site", "currency", "part", "basis")
    ),
    "month_baseline_peak_kw": Spec("The month's highest step mean without tidewatt, by the power model.", _BASIS),
    "month_modelled_peak_kw": Spec("The month's highest step mean with tidewatt, by the power model.", _BASIS),
}
GRID = {
    "grid_draw_kw": Spec("A site's draw from the grid by its meter, as last reported.", _SITE),
    "grid_limit_kw": Spec("The lowest limit of the grid events that hold now. It is kept as firm or voluntary.", _KIND),
    "grid_event_asked_kw": Spec("The cut from the present grid event's baseline to its limit.", _SITE),
    "grid_event_delivered_kw": Spec("The cut from the present grid event's baseline to its mean draw so far.", _SITE),
    "grid_event_missed_seconds": Spec("Time above the present grid event's limit, from its third minute on.", _SITE),
    "grid_next_event_seconds": Spec("Time until a site's next grid event begins.", _SITE),
    "grid_events": Spec("Grid events that ended in the last week: kept, missed or unjudged.", ("site", "outcome")),
}
LAST_STEP = {
    "last_step_age_seconds": Spec("Time since the end of the last finished step that a site has sent.", _SITE),
    "carbon_intensity_g_per_kwh": Spec("Grid intensity in the last finished step.", _SIGNAL),
    "power_kw": Spec("Site power in the last finished step.", _SITE),
    "modelled_power_kw": Spec("Site power in the last finished step, by the model that savings rest on.", _SITE),
    "grid_kw": Spec("Power from the grid in the last finished step.", _SITE),
    "planned_grid_kw": Spec("Power from the grid, as the last finished step was planned.", _SITE),
    "pv_used_kw": Spec("PV power used in the last finished step.", _SITE),
    "planned_pv_used_kw": Spec("PV power used, as the last finished step was planned.", _SITE),
    "battery_kw": Spec("The battery's charge or discharge in the last finished step.", _DIRECTION),
    "planned_battery_kw": Spec("The battery's charge or discharge, as the last finished step was planned.", _DIRECTION),
    "arrived_rps": Spec("Interactive or batch load that arrived at a site in the last finished step.", _KIND),
    "planned_arrived_rps": Spec("The forecast of interactive load that the last finished step was planned on.", _KIND),
    "served_rps": Spec("Interactive or batch load that a site served in the last finished step.", _KIND),
    "planned_served_rps": Spec("Interactive or batch load served, as the last finished step was planned.", _KIND),
    "active_servers": Spec("Servers that were on in the last finished step.", _CLUSTER),
    "planned_active_servers": Spec("Servers on, as the last finished step was planned.", _CLUSTER),
    "step_failures": Spec("Active servers that were down in the last finished step.", _CLUSTER),
    "sla_violated": Spec("1 if the SLA was violated in the last finished step.", _SITE),
    "sla_margin_ratio": Spec(
        "The share of capacity left by the load that could not yield, in the last finished step. "
        "Below 0 the SLA was violated; -1 is the least. With pools, the least of theirs.",
        _SITE,
    ),
}
SITES = {
    "report_age_seconds": Spec("Time since a site's last report.", _SITE),
    "clock_skew_seconds": Spec(
        "How far an agent's clock is ahead of the coordinator's, less the time that its report took.", _SITE
    ),
    "site_silent": Spec("1 if a site has not reported for silent_after_seconds, or not since a restart.", _SITE),
    "site_planned": Spec("1 if the site is part of the newest plan.", _SITE),
    "site_degraded": Spec("1 while a site is silent or degraded. /v1/status says why.", _SITE),
    "site_in_control": Spec("1 if by its last report a site has an actuator in control, and no local pause.", _SITE),
    "site_paused": Spec("1 while a site is paused, locally or by an override.", _SITE),
    "battery_charge_ratio": Spec("The battery's state of charge, as last reported.", _SITE),
    "backlog_requests": Spec("Batch work that is waiting, as last reported: requests, or core-seconds.", _SITE),
    "flow_rps": Spec("Interactive load planned to move now, of all services.", _LINK),
    "sent_rps": Spec("Interactive load that a site says it really sends, of all services.", _LINK),
    "overrides": Spec("The operator's overrides that hold now or will: pause, pin or drain.", ("kind",)),
}
FLEET = {
    "servers": Spec("Servers by state: primary, backup or off as planned now, or failed.", (*_CLUSTER, "state")),
    "available_servers": Spec("Servers that do not wait for a hardware repair.", _CLUSTER),
    "cluster_age_seconds": Spec("The calendar age of a cluster's servers.", _CLUSTER),
    "cluster_remaining_life_seconds": Spec("The life that a cluster's servers have left.", _CLUSTER),
    "cluster_failure_ratio": Spec("The chance that an active server is down in a step, as plans assume.", _CLUSTER),
}
PLAN = {
    "degraded": Spec("1 while the coordinator itself is degraded. /v1/status says why."),
    "plan_id": Spec("The newest plan's id."),
    "plan_age_seconds": Spec("Time since the newest plan was issued."),
    "plan_valid_seconds": Spec("Time until the newest plan expires and sites go to the fail-safe. Negative after."),
    "plan_shadow": Spec("1 if the newest plan is only an estimate, since no actuator is in control."),
    "plan_fallback": Spec("1 if the last solve failed, so that an older plan or a fallback stands."),
    "plan_carbon_kg": Spec(
        "Operating or embodied carbon that the newest plan expects over its window.", ("kind", "signal")
    ),
    "plan_gap_ratio": Spec("The newest plan's proven distance from the optimum."),
    "plan_shortfalls": Spec(
        "How many shortfalls the newest plan names. `stranded` is load that may go to no site that could cover it.",
        ("kind",),
    ),
    "shortfall_lead_seconds": Spec("Time until a site's first shortfall of a kind in the newest plan, or 0.", _KIND),
}
SERVICES = {
    "service_operating_carbon_kg_total": Spec("A service's share of the operating carbon.", (*_SERVICE, "signal")),
    "service_embodied_carbon_kg_total": Spec("A service's share of the embodied carbon.", (*_SERVICE, "signal")),
    "service_requests_total": Spec("Requests of a service that a site has served.", (*_SERVICE, "signal", "work_unit")),
    "other_operating_carbon_kg_total": Spec("The operating carbon of no service: batch, idle or unattributed.", _OTHER),
    "other_embodied_carbon_kg_total": Spec("The embodied carbon of no service.", _OTHER),
    "service_carbon_g_per_request": Spec(
        "Operating carbon of each request that a site served in the last finished step.", (*_SERVICE, "signal")
    ),
    "service_added_latency_seconds": Spec(
        "Mean latency that moving added to a site's arrivals in the last finished step.", _SERVICE
    ),
    "service_max_latency_seconds": Spec("The most latency that moving may add to a site's requests.", _SERVICE),
    "service_arrived_rps": Spec("A service's load that arrived in the last finished step.", _SERVICE),
    "service_planned_arrived_rps": Spec(
        "The forecast of a service's load that the last finished step was planned on.", _SERVICE
    ),
    "service_served_rps": Spec("A service's load that a site served in the last finished step.", _SERVICE),
    "service_flow_rps": Spec("A service's load that is planned to move now.", (*_LINK, "service")),
    "service_sent_rps": Spec("A service's load that a site says it really sends.", (*_LINK, "service")),
    "service_guard_tripped": Spec("1 while a service's guard is tripped, or in shadow would be.", (*_SERVICE, "mode")),
    "link_latency_seconds": Spec("A link's latency, as the newest plan assumes it.", _LINK),
    "pool_load": Spec("The work that a pool did in the last finished step, with batch.", _POOL),
    "pool_planned_load": Spec("A pool's work, as the last finished step was planned.", _POOL),
    "pool_capacity": Spec(
        "What a pool's running servers could carry in the last finished step, within the delay bound.", _POOL
    ),
    "pool_sla_margin_ratio": Spec(
        "The share of a pool's capacity left by the load that could not yield.", ("site", "pool")
    ),
}
SOLVES = {
    "solves_total": Spec("Solves: ok, short, time_limit, or the failures timeout, crashed and rejected.", ("outcome",)),
    "replans_total": Spec("Solves within a step because its load, intensity or pv had left the plan.", ("cause",)),
    "solve_duration_seconds": Spec(
        "Time to build, solve and verify a plan.", buckets=(0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 900)
    ),
}
