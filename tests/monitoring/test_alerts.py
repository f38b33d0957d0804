"""Each alert on a whole made-up installation, so that one fault is also seen to raise no other alert."""

import re
from dataclasses import dataclass, field

import pytest

from monitoring.shipped import REFERENCE, ROOT, RULES, promtool_test, undocumented

LEADER, STANDBY = 'job="any",instance="one"', 'job="any",instance="two"'


def c(name, *labels):
    return f"tidewatt_{name}{{{','.join((LEADER, *labels))}}}"


def standby(name):
    return f"tidewatt_{name}{{{STANDBY}}}"


def site(name, *labels):
    return c(name, 'site="a"', *labels)


def other_site(name, *labels):
    return c(name, 'site="b"', *labels)


def agent(name, *labels):
    return f"""tidewatt_agent_{name}{{{",".join(('job="other",instance="agent",site="a"', *labels))}}}"""


def until(minute, value):
    return f"{value}+0x{minute - 1} stale"


INTERACTIVE, AVERAGE, POWER = 'kind="interactive"', 'signal="average"', 'actuator="power"'
FOLLOWING, CHANGES = (
    agent("state", 'state="following"'),
    agent("actions_total", 'mode="control"', POWER, 'outcome="done"'),
)
SHORT = site("shortfall_lead_seconds", INTERACTIVE)
CRASHES, REFUSALS = c("solves_total", 'outcome="crashed"'), c("http_refused_total", 'reason="token"')
CARBON_UP, BIAS = agent("source_up", 'source="carbon"'), agent("forecast_bias_ratio", 'series="demand"')
FAULT, DRIFT = agent("actuator_fault", POWER), agent("actuator_drift", POWER)
STEPS, UNMEASURED = site("ledger_steps_total", AVERAGE), site("ledger_unmeasured_steps_total", AVERAGE)
DAY = 86400
CONTROL, IN_SHADOW, ERRORS, PODS = 'mode="control"', 'mode="shadow"', 'reading="errors"', 'reading="pods"'
WHY = 'cause="errors"', 'last_change="servers"'


def guard(name, value, *labels):
    """As both daemons give it."""
    return {daemon(f"guard_{name}", *labels): value for daemon in (site, agent)}


GUARD = guard("needed", 1) | guard("watching", 1, ERRORS) | guard("watching", 0, PODS)
GUARD |= guard("unhelped", 0, CONTROL) | guard("releasing", 0, CONTROL) | guard("trusted_ratio", 1, CONTROL)

# A value holds throughout. Text is promtool's notation, a sample a minute, where "..." means to the end.
COORDINATOR = {
    c("leader"): 1,
    c("store_up"): 1,
    c("epoch"): 3,
    c("degraded"): 0,
    c("reload_failed"): 0,
    c("plan_age_seconds"): 3500,
    c("plan_fallback"): 0,
    c("plan_shadow"): 0,
    c("tls_expiry_timestamp_seconds"): 60 * DAY,
    CRASHES: 7,
    REFUSALS: 7,
    STEPS: "100+0.02...",
    UNMEASURED: 2,
    site("site_planned"): 1,
    site("site_silent"): 0,
    site("site_degraded"): 0,
    site("site_paused"): 0,
    site("site_in_control"): 1,
    site("clock_skew_seconds"): -2,
    site("sla_violated"): 0,
    site("last_step_age_seconds"): 1800,
    site("arrived_rps", INTERACTIVE): 100,
    site("served_rps", INTERACTIVE): 70,
    other_site("site_planned"): 1,
    other_site("arrived_rps", INTERACTIVE): 100,
    other_site("served_rps", INTERACTIVE): 130,
} | {key: value for key, value in GUARD.items() if LEADER in key}
AGENT = {
    FOLLOWING: 1,
    CHANGES: 5,
    CARBON_UP: 1,
    BIAS: 0.01,
    FAULT: 0,
    DRIFT: 0,
    agent("cycle_age_seconds"): 8,
    agent("reload_failed"): 0,
    agent("served_rps"): 70,
    agent("serving_capacity_rps"): 90,
} | {key: value for key, value in GUARD.items() if LEADER not in key}
SECOND = {standby("leader"): 0, standby("store_up"): 1}
UP = {f"up{{{LEADER}}}": 1, f"up{{{STANDBY}}}": 1, 'up{job="node",instance="not-ours"}': 0}
HEALTHY = COORDINATOR | AGENT | SECOND | UP

SHADOW = {site("site_in_control"): 0, c("plan_shadow"): 1, CHANGES: None} | guard("needed", 0)
SILENT = {site("site_silent"): 1, site("site_degraded"): 1}
DEGRADED = {site("site_degraded"): 1}
LIMIT = site("grid_limit_kw", 'kind="voluntary"')
OVER_THE_LIMIT = {LIMIT: 500, site("grid_draw_kw"): 501}
NO_AGENT = dict.fromkeys(AGENT)


@dataclass
class Case:
    fault: dict
    minutes: int  # after which the alert fires, and five before which it does not
    near: dict  # what comes close to the fault, and must raise no alert at all
    absent: set = field(default_factory=set)  # what fires if the fault's series do not exist


CASES = {
    "GuardTripped": Case(guard("trip_info", 1, CONTROL, *WHY) | DEGRADED, 5, guard("releasing", 1, CONTROL) | DEGRADED),
    "GuardUnhelped": Case(guard("unhelped", 1, CONTROL), 5, guard("unhelped", 1, IN_SHADOW)),
    "RateTooHigh": Case(guard("trusted_ratio", 0.8, CONTROL), 5, guard("trusted_ratio", 0.8, IN_SHADOW)),
    "GuardBlind": Case(
        guard("watching", 0, ERRORS), 15, guard("watching", 0, ERRORS) | guard("needed", 0), {"GuardBlind"}
    ),
    "GuardWouldHaveTripped": Case(guard("trip_info", 1, IN_SHADOW, *WHY) | SHADOW, 5, SHADOW),
    "GridLimitMissed": Case(OVER_THE_LIMIT, 5, OVER_THE_LIMIT | {site("grid_draw_kw"): 500}),
    "GridLimitUnwatched": Case({LIMIT: 500}, 5, {LIMIT: 500, agent("grid_kw"): 400}),
    "SiteOverloaded": Case({agent("served_rps"): 91}, 5, {agent("served_rps"): 91} | SHADOW),
    "SiteUnattended": Case(SILENT | NO_AGENT, 5, {agent("cycle_age_seconds"): 900}, {"SiteUnattended"}),
    "ServiceShortfall": Case({SHORT: 3000}, 5, {SHORT: 4000}),
    "TwoLeaders": Case({standby("leader"): 1}, 5, {standby("leader"): "1 stale"}),
    "CoordinatorAbsent": Case(
        {key: until(5, 0) for key in (c("leader"), standby("leader"))},
        15,
        {standby("leader"): None},
        {"CoordinatorAbsent"},
    ),
    "CoordinatorDown": Case(
        {standby("leader"): until(5, 0), f"up{{{STANDBY}}}": "1+0x4 0+0..."}, 20, {f"up{{{STANDBY}}}": "0+0x9 1+0..."}
    ),
    "NoLeader": Case({c("leader"): 0}, 5, {c("leader"): 0, standby("leader"): 1}, {"NoLeader"}),
    "StoreAway": Case(
        {c("leader"): 0, c("store_up"): 0, standby("store_up"): None}, 5, {c("store_up"): "0 1+0..."}, {"NoLeader"}
    ),
    "LeaderFlapping": Case({c("epoch"): "1+1..."}, 15, {c("epoch"): "1+1x5 6+0..."}),
    "PlanStale": Case({c("plan_age_seconds"): "3600+60..."}, 30, {c("plan_age_seconds"): 4400}, {"PlanStale"}),
    "SolverFailing": Case({c("plan_fallback"): 1, c("degraded"): 1}, 10, {c("plan_fallback"): "1+0x7 0+0..."}),
    "SolverUnreliable": Case({CRASHES: "0 4+0..."}, 20, {CRASHES: "0 3+0..."}),
    "Shortfall": Case({SHORT: 40_000}, 90, {site("shortfall_lead_seconds", 'kind="final_charge"'): 0}),
    "LoadDoesNotAddUp": Case({site("served_rps", INTERACTIVE): 20}, 90, {site("served_rps", INTERACTIVE): 55}),
    "CoordinatorDegraded": Case({c("degraded"): 1}, 60, {c("degraded"): "1+0x49 0+0..."}),
    "SiteSilent": Case(SILENT, 10, {site("site_silent"): "1+0x7 0+0..."}),
    "AgentNotScraped": Case(NO_AGENT, 30, {FOLLOWING: "_x20 1+0..."}, {"AgentNotScraped"}),
    "FailSafe": Case({FOLLOWING: 0}, 20, {FOLLOWING: "0+0x14 1+0..."}),
    "SlaViolated": Case({site("sla_violated"): 1}, 5, {site("sla_violated"): 1, site("last_step_age_seconds"): 8000}),
    "SourceDown": Case({CARBON_UP: 0} | DEGRADED, 30, {CARBON_UP: "0+0x24 1+0..."}),
    "ActuatorFailing": Case({FAULT: 1}, 5, {FAULT: "0 1 0 1 0+0..."}),
    "ActuatorDrifting": Case({DRIFT: 1, FAULT: 1}, 30, {DRIFT: "1 0+0...", FAULT: "1 0+0..."}),
    "ClockSkew": Case({site("clock_skew_seconds"): -90}, 15, {site("clock_skew_seconds"): 50}),
    "SiteDegraded": Case(DEGRADED, 60, {site("site_degraded"): "1+0x49 0+0..."}),
    "ForecastDrifting": Case({BIAS: -0.2}, 720, {BIAS: 0.14}),
    "PauseForgotten": Case({site("site_paused"): 1}, 1445, {site("site_paused"): "1+0x700 0 1+0..."}),
    "LedgerStalled": Case({STEPS: 100}, 195, {STEPS: "100+0x119 101+0..."}),
    "LedgerGaps": Case({UNMEASURED: "2+0x179 3+0..."}, 185, {UNMEASURED: "_x100 2+0..."}),
    "ReloadFailed": Case({agent("reload_failed"): 1}, 5, {c("reload_failed"): "1 0+0..."}),
    "RequestsRefused": Case({REFUSALS: "7+1..."}, 35, {REFUSALS: "7+100x10 1007+0..."}),
    "CertificateExpiring": Case(
        {c("tls_expiry_timestamp_seconds"): 6 * DAY}, 15, {c("tls_expiry_timestamp_seconds"): 8 * DAY}
    ),
}


def firing(minute, *names):
    expr = 'max by (alertname) (ALERTS{alertstate="firing"})'
    return minute, expr, {f'{{alertname="Tidewatt{name}"}}': 1 for name in names}


@pytest.mark.prometheus
@pytest.mark.parametrize("name", [alert.removeprefix("Tidewatt") for alert in RULES])
def test_an_alert_is_quiet_fires_alone_and_copes_with_absent_data(name, program, tmp_path):
    case = CASES[name]
    used = re.findall(r"\$labels\.(\w+)", RULES[f"Tidewatt{name}"]["annotations"]["summary"])
    with_labels = ",".join([f'alertname="Tidewatt{name}",alertstate="firing"', *(f'{label}!=""' for label in used)])
    end = case.minutes
    tests = {
        "quiet": (HEALTHY | case.near, [firing(end)]),
        "firing": (
            HEALTHY | case.fault,
            [firing(end - 5), firing(end, name), (end, f"count(ALERTS{{{with_labels}}})", {"{}": 1})],
        ),
        "absent": (HEALTHY | dict.fromkeys(case.fault), [firing(end, *case.absent)]),
    }
    promtool_test(program("promtool"), tmp_path, tests)


@pytest.mark.prometheus
def test_outages_raise_few_alerts_and_shadow_never_pages(program, tmp_path):
    def gone(series):
        return {key: until(10, 100 if key == STEPS else value) for key, value in series.items()}

    down = gone(COORDINATOR | SECOND) | dict.fromkeys(UP, 0)
    taken_over = {
        key.replace(LEADER, STANDBY): f"_x10 {value}+0..." for key, value in COORDINATOR.items() if key != STEPS
    }
    troubles = SILENT | {agent("served_rps"): 91, agent("cycle_age_seconds"): 900, SHORT: 0, standby("leader"): 1}
    tests = {
        "nothing is scraped": ({"up": 0}, [firing(120, "CoordinatorAbsent")]),
        "the coordinators die": (HEALTHY | down, [firing(120, "CoordinatorAbsent")]),
        "and the agent too": (HEALTHY | down | gone(AGENT), [firing(120, "CoordinatorAbsent", "SiteUnattended")]),
        "the standby takes over": (
            HEALTHY | gone(COORDINATOR) | taken_over | {f"up{{{LEADER}}}": "1+0x9 0+0..."},
            [firing(120, "CoordinatorDown")],
        ),
        "an agent hangs": (HEALTHY | SILENT | {agent("cycle_age_seconds"): 900}, [firing(120, "SiteUnattended")]),
        "a feed stays down": (HEALTHY | CASES["SourceDown"].fault, [firing(120, "SourceDown")]),
        "the solver stays broken": (
            HEALTHY | CASES["SolverFailing"].fault | {CRASHES: "0+0.1...", c("plan_age_seconds"): 9000},
            [firing(120, "SolverFailing")],
        ),
        "shadow": (HEALTHY | SHADOW | troubles, [firing(120, "SiteSilent")]),
    }
    promtool_test(program("promtool"), tmp_path, tests)


@pytest.mark.prometheus
def test_either_daemon_is_enough_for_the_guards_alerts_and_a_trip_pages_once_with_its_cause(program, tmp_path):
    worst = HEALTHY | DEGRADED | guard("trip_info", 1, CONTROL, *WHY) | guard("watching", 0, ERRORS)
    worst |= guard("unhelped", 1, CONTROL) | guard("trusted_ratio", 0.5, CONTROL)
    of_guard = "GuardTripped", "GuardUnhelped", "RateTooHigh", "GuardBlind"
    page = 70, 'count by (site, cause, last_change) (ALERTS{alertname="TidewattGuardTripped",severity="critical"})'
    once = *page, {'{site="a",cause="errors",last_change="servers"}': 1}
    shadow = HEALTHY | SHADOW | DEGRADED | guard("trip_info", 1, IN_SHADOW, *WHY) | guard("unhelped", 1, IN_SHADOW)

    def only(prefix):
        return {key: value for key, value in worst.items() if key.startswith("tidewatt_agent_") == (prefix == "agent")}

    tests = {
        "both": (worst, [firing(70, *of_guard), once]),
        "no coordinator": (only("agent"), [firing(70, "CoordinatorAbsent", *of_guard), once]),
        "no agent is scraped": (only("coordinator"), [firing(70, "AgentNotScraped", *of_guard), once]),
        "shadow": (shadow, [firing(70, "GuardWouldHaveTripped"), (70, 'ALERTS{severity="critical"}', {})]),
        "a slow release": (HEALTHY | CASES["GuardTripped"].near, [firing(70)]),
        "one of two readings is lost": (
            HEALTHY | guard("watching", "1+0x9 0+0...", PODS),
            [firing(20), firing(25, "GuardBlind")],
        ),
    }
    promtool_test(program("promtool"), tmp_path, tests)


@pytest.mark.prometheus
def test_a_missed_grid_limit_pages_without_a_coordinator_and_under_a_pause_but_not_in_shadow(program, tmp_path):
    missed, page = {agent("grid_kw"): 501, agent("grid_limit_kw"): 500}, 'count(ALERTS{alertname=~".+LimitMissed"})'
    tests = {
        "no coordinator": (AGENT | missed, [(10, page, {"{}": 1})]),
        "paused": (HEALTHY | SHADOW | OVER_THE_LIMIT | {site("site_paused"): 1}, [(10, page, {"{}": 1})]),
        "shadow": (HEALTHY | SHADOW | OVER_THE_LIMIT | missed, [firing(10)]),
    }
    promtool_test(program("promtool"), tmp_path, tests)


@pytest.mark.prometheus
def test_services_and_pools_are_judged_each_in_its_own_unit(program, tmp_path):
    def loads(service, a, b):
        """What arrived and what was served at each site."""
        return {
            at(f"service_{name}_rps", f'service="{service}"'): rps
            for at, pair in ((site, a), (other_site, b))
            for name, rps in zip(("arrived", "served"), pair, strict=True)
        }

    def pool(load):
        """The site's sum of requests is above the capacity too, which means nothing."""
        gpu = 'pool="gpu"'
        return {agent("served_rps"): 91, agent("pool_load", gpu): load, agent("pool_serving_capacity", gpu): 90}

    well = HEALTHY | loads("web", (100, 70), (100, 130)) | {other_site("last_step_age_seconds"): 1800}
    tests = {
        "well": (well | loads("chat", (2, 0), (2, 4)), [firing(95)]),
        "a small service is off": (well | loads("chat", (2, 0), (2, 2)), [firing(95, "LoadDoesNotAddUp")]),
        "a pool has room": (well | pool(80), [firing(10)]),
        "a pool is overloaded": (well | pool(100), [firing(10, "SiteOverloaded")]),
        "a reading is missing": (well | loads("chat", (2, 0), (2, None)), [firing(95)]),
    }
    promtool_test(program("promtool"), tmp_path, tests)


def test_rules_and_their_made_up_series_use_only_metrics_that_exist():
    assert [lack for rule in RULES.values() for lack in undocumented(rule["expr"])] == []
    for key in {key for case in CASES.values() for key in HEALTHY | case.fault | case.near} - UP.keys():
        name, *labels = re.findall(r"(\w+)[{=]", key)
        assert set(labels) - {"job", "instance"} == REFERENCE[name][1], key


def test_every_alert_links_to_a_whole_entry_of_the_runbook():
    entries = dict(re.findall(r"^### (\w+)\n(.*?)(?=^#|\Z)", (ROOT / "docs/runbook.md").read_text(), re.M | re.S))
    assert entries.keys() == RULES.keys()
    for name, rule in RULES.items():
        assert rule["annotations"]["runbook_url"] == f"docs/runbook.md#{name.lower()}"
        assert rule["labels"]["severity"] in ("critical", "warning", "info")
        assert re.findall(r"^- \*\*(.*?):", entries[name], re.M) == ["Means", "Look at", "Do"]
        assert undocumented(entries[name]) == []
