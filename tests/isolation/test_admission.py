import math
import tracemalloc
from datetime import timedelta

import pytest

from isolation.fleet import STEPS, outlook
from support.records import step
from support.scenarios import BATTERY, HOUR, cluster
from tidewatt_controller.planning.admission import crowded_out
from tidewatt_models.errors import InputError
from tidewatt_models.formats.heartbeat import Heartbeat
from tidewatt_models.formats.messages import Report
from tidewatt_models.formats.problem import Problem
from tidewatt_models.formats.ranges import RANGES
from tidewatt_models.rules import fallback_plan

QUEUE = {"name": "q", "released": [1] * STEPS, "due": [0] * STEPS}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"carbon_g_per_kwh": [1, 1, 1e12, 1]},
            "carbon_g_per_kwh, step 2: 1e+12 is outside the possible range of 0 to",
        ),
        ({"clusters": [cluster(rate_rps=1e12)]}, "cluster 'new', rate_rps: 1e+12"),
        ({"clusters": [cluster(rate_rps=1e-9)]}, "cluster 'new', rate_rps: 1e-09"),
        ({"batch": [QUEUE | {"backlog_cost_per_rps_hour": 1e12}]}, "queue 'q', backlog_cost_per_rps_hour: 1e+12"),
        ({"battery": BATTERY | {"efficiency": 1e-300}}, "battery, efficiency: 1e-300"),
        ({"clusters": [cluster(remaining_life_days=1e-310)]}, "cluster 'new', remaining_life_days: 1e-310"),
        ({"clusters": [cluster(name, servers=1_500_000) for name in "ab"]}, "its servers in all: 3e+06"),
        ({"clusters": [cluster(), cluster("g", pool="gpu")]}, "cluster 'g', pool 'gpu': only a site with services"),
        ({"interactive_rps": [], "headroom": 0, "demand": {"web": {"rps": [1] * STEPS}}}, "demand: 'web' is not"),
    ],
)
def test_an_impossible_figure_is_refused_by_name_and_the_others_go_on(new_fleet, changes, cause):
    fleet = new_fleet()
    fleet.report_the_others()
    reply = fleet.report(outlook("odd", **changes))
    assert (reply.status_code, f"outlook, {cause}" in reply.json()["detail"]) == (422, True)
    assert fleet.cycle().outcome == "ok"
    assert (fleet.planned, fleet.moved_rps) == (["dirty", "clean"], pytest.approx(500))
    assert fleet.causes("odd")[0].startswith(f"its report was refused: outlook, {cause}")
    assert fleet.store.reports()["odd"].outlook is not None, "and what is stored opens"


def test_a_shadow_with_pools_is_refused_too(new_fleet):
    shadow = {"levers": {}, "outlook": outlook("odd", clusters=[cluster(), cluster("g", pool="gpu")])}
    reply = new_fleet().report(outlook("odd"), shadow=shadow)
    assert (reply.status_code, "shadow, outlook, cluster 'g', pool 'gpu'" in reply.json()["detail"]) == (422, True)


def test_every_figure_has_a_range_unless_any_value_of_it_is_harmless():
    def unbounded(schema):
        if isinstance(schema, dict):
            return schema.get("maximum", 0) > 1000 or any(map(unbounded, schema.values()))
        return isinstance(schema, list) and any(map(unbounded, schema))

    schemas = [kind.model_json_schema() for kind in (Report, Heartbeat)]
    records = [record for schema in schemas for record in (schema, *schema["$defs"].values())]
    figures = {name for record in records for name, field in record["properties"].items() if unbounded(field)}
    limits = {"grid_limit_kw", "voluntary_limit_kw", "stops_per_hour", "wakes_per_hour", "max_latency_ms"}
    limits |= {"limit_kw", "firm_kw", "firm_floor_kw", "drains_per_hour"}
    counters = {"version", "trips", "intervals"}
    within_servers, configured = {"available", "min_active", "active_now"}, {"work_per_request", "fixed_per_month"}
    assert figures - RANGES.keys() == limits | counters | within_servers | configured


def test_a_large_gpu_campus_that_counts_in_millicores_and_rupiah_is_admitted(new_fleet):
    racks = cluster(servers=20_000, rate_rps=288_000, idle_kw=30, peak_kw=600, embodied_kg=200_000)
    campus = outlook("odd", 2500, clusters=[racks], interactive_rps=[2e9] * STEPS, price_per_kwh=[-9e4, 2e3, 2e3, 3e5])
    assert new_fleet().report(campus | {"grid_limit_kw": 1e12}).is_success


def finished(hour, **changes):
    record = step(hour)
    return record.replace(clusters=[record.clusters[0].replace(**changes)]).model_dump(mode="json")


def test_an_impossible_step_is_refused_alone(new_fleet):
    fleet = new_fleet()
    steps = [finished(-3), finished(-2, remaining_life_days=1e-310, calendar_age_days=0), finished(-1)]
    reply = fleet.report(outlook("odd"), steps=steps)
    cause = "the finished step at 2026-03-01T22:00:00Z, cluster 'new', remaining_life_days: 1e-310 is outside"
    assert (reply.status_code, reply.json()["detail"].startswith(cause)) == (422, True)
    assert [row.time.hour for row in fleet.store.ledger.rows("odd")] == [21, 23]
    assert math.isfinite(fleet.store.ledger.totals()[0].embodied_kg)
    fleet.cycle()
    assert fleet.planned == ["odd"]
    assert fleet.report(outlook("odd")).is_success
    assert cause in fleet.causes("odd")[0]
    assert fleet.report(outlook("odd"), steps=[finished(-2)]).is_success
    assert fleet.causes("odd") == []


@pytest.mark.parametrize("table", ["off", "starts", "sent_rps"])
def test_a_step_that_names_more_clusters_or_sites_than_can_exist_is_refused(new_fleet, table):
    fleet = new_fleet()
    steps = [
        step(hour, **{table: dict.fromkeys(map(str, range(names)), 0)}) for hour, names in ((-2, 2000), (-1, 2001))
    ]
    reply = fleet.report(outlook("odd"), steps=[one.model_dump(mode="json") for one in steps])
    assert (reply.status_code, f"changes, {table}: has 2,001 names" in reply.json()["detail"]) == (422, True)
    assert [row.time.hour for row in fleet.store.ledger.rows("odd")] == [22]


def test_the_refusal_of_a_step_that_is_not_offered_again_fades(new_fleet):
    fleet = new_fleet()
    assert fleet.report(outlook("odd"), steps=[finished(-1, calendar_age_days=1e-310, servers=0)]).status_code == 422
    fleet.clock.advance(3 * HOUR)
    fleet.report(outlook("odd"))
    assert fleet.causes("odd") == []


@pytest.mark.parametrize(("sender", "received_rps"), [("dirty", 300), ("odd", 0)])
def test_only_traffic_along_a_link_changes_another_sites_row(new_fleet, sender, received_rps):
    fleet = new_fleet()
    fleet.report(outlook("clean"), steps=[step(-1, rps=500).model_dump(mode="json")])
    fleet.report(outlook(sender), steps=[step(-1, sent_rps={"clean": 300}).model_dump(mode="json")])
    assert fleet.store.ledger.rows("clean")[0].saving.received_rps == received_rps
    assert fleet.store.ledger.rows(sender)[0].operating_kg == pytest.approx(4)  # 10 kW at 400 g/kWh


def test_a_late_intensity_has_the_same_range(new_fleet):
    late = {"time": "2026-03-01T23:00:00Z", "carbon_g_per_kwh": 1e12}
    reply = new_fleet().post("odd", "intensities", {"step_minutes": 60, "carbon_signal": "average", "steps": [late]})
    assert (reply.status_code, "carbon_g_per_kwh: 1e+12 is outside" in reply.text) == (422, True)


def claim(rps):
    return {"real": {"claims": {"clean": {"rps": rps, "wanted_rps": 0, "sent_rps": 0}}}}


def test_a_claim_is_passed_on_only_if_it_is_possible_and_follows_a_link(new_fleet):
    fleet = new_fleet()
    assert fleet.post("odd", "standing", claim(400)).is_success
    assert fleet.post("dirty", "standing", claim(300)).is_success
    assert fleet.post("dirty", "standing", claim(1e12)).status_code == 422
    assert "real, claims 'clean', rps: 1e+12 is outside" in fleet.causes("dirty")[0]
    claims = fleet.post("clean", "standing", {}).json()["real"]["claims"]
    assert {name: one["rps"] for name, one in claims.items()} == {"dirty": 300}
    fleet.post("dirty", "standing", claim(300))
    assert fleet.causes("dirty") == ["its agent is silent"]


def test_a_refused_site_only_raises_the_capacity_that_covers_it(new_fleet):
    fleet = new_fleet(reserve={"site_loss_share": 1})

    def servers_on(odd):
        running = (
            {site.name: site.clusters[0].active(0) for site in plan.sites} if (plan := fleet.coordinator.plan) else {}
        )
        for name, g_per_kwh in (("dirty", 600), ("clean", 100)):
            fleet.report(outlook(name, g_per_kwh, clusters=[cluster(active_now=running.get(name))]))
        fleet.report(odd)
        assert fleet.cycle()
        return [site.clusters[0].active(0) for site in fleet.coordinator.plan.sites[:2]]

    before, after = servers_on(outlook("odd")), servers_on(outlook("odd", 1e12))
    assert all(now >= then for now, then in zip(after, before, strict=True))
    assert min(after) >= 160, "either can carry both sites' 1,600 requests/s"


def test_sites_that_do_not_fit_in_one_problem_are_left_out_largest_first(new_fleet, monkeypatch):
    monkeypatch.setattr(Problem, "max_cluster_steps", 4 * STEPS)
    fleet = new_fleet()
    fleet.report(outlook("odd", clusters=[cluster(name) for name in "abc"]))
    fleet.report_the_others()
    assert fleet.cycle().outcome == "ok"
    assert fleet.planned == ["dirty", "clean"]
    assert "would pass the limit of 16; it has 12" in fleet.causes("odd")[0]
    fleet.report(outlook("odd"))
    assert "odd returned" in fleet.cycle().sentence
    assert fleet.causes("odd") == []


def test_eight_of_nine_sites_with_200_clusters_fit_in_288_steps(new_fleet):
    body = new_fleet().body(outlook("a", steps=288, clusters=[cluster(str(n)) for n in range(200)]))
    assert list(crowded_out(dict.fromkeys("abcdefghi", Report.parse(body, "test")), 288)) == ["i"]


def test_a_refused_site_is_not_waited_for(new_fleet):
    fleet = new_fleet(fallback_plan, schedule={"report_wait_seconds": 45})
    fleet.report_the_others()
    assert fleet.cycle(timedelta(0)) is None
    fleet.report(outlook("odd", 1e12))
    assert fleet.cycle(timedelta(0))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"outlook": outlook("odd", interactive_rps=["1"] * 400_000)}, "interactive_rps, item 1: should be a valid"),
        ({"outlook": outlook("odd", headroom=[None] * 400_000)}, "headroom, step 0: should be a valid"),
        ({"failed": dict.fromkeys(map(str, range(100_000)), "1")}, "failed, 0: should be a valid"),
        ({"steps": [{"clusters": [{}] * 200}] * 200}, "name: missing"),
    ],
)
def test_a_report_full_of_faults_is_refused_at_the_first(changes, cause):
    body = {"sent_at": "2026-03-02T00:00:00Z", "start": "2026-03-02T00:00:00Z", "step_minutes": 60} | changes
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            Report.parse(body, "the report", tolerant=True)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()
