"""The ledger, status and metrics of a simulated company with three sites, three services and two pools."""

import re
import subprocess
from contextlib import closing
from types import SimpleNamespace

import pytest
from prometheus_client import generate_latest

import tidewatt
from monitoring.shipped import PANELS, promtool_test
from support.scenarios import HOUR, SERVICES, both_ways, company, office, site
from tidewatt.cli import status
from tidewatt_controller.metrics.collector import Metrics
from tidewatt_controller.overview.explained import explained
from tidewatt_controller.overview.pages import Pages
from tidewatt_controller.overview.records import Overview, PlannedProblem
from tidewatt_controller.overview.routes import overview_routes
from tidewatt_controller.overview.status import whole_status
from tidewatt_controller.overview.verdict import survey
from tidewatt_controller.planning.drains import drain_warnings
from tidewatt_models.formats.guard import GuardReport
from tidewatt_models.formats.heartbeat import Override
from tidewatt_models.formats.plan import Shortfall
from tidewatt_models.formats.problem import Problem
from tidewatt_models.planner import RollingPlanner
from tidewatt_simulation.backtest.loop import Loop
from tidewatt_simulation.inputs import load_inputs
from tidewatt_simulation.world import World

HOURS = 3
MARKUP = "<img src=x> & co"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """All of dirty's web and most of its chat go to clean, 30 ms away. The site `old` has no services, and no link."""
    folder = tmp_path_factory.mktemp("company")
    sites = [office("dirty", 600), office("clean", 100, batch_rps=100), site("old")]
    for spec in sites[:2]:
        spec["demand"][MARKUP] = spec["demand"].pop("pay")
    services = [SERVICES[0] | {"name": MARKUP}, *SERVICES[1:]]
    links = [link | {"latency_ms": 30} for link in both_ways(capacity_rps=5000)]
    inputs = load_inputs(company(folder, sites, services=services, links=links))
    with closing(Loop(inputs, RollingPlanner().plan, folder, ledger=True)) as loop:
        loop.decide()
        metrics = Metrics(loop.coordinator)
        for _ in range(HOURS):
            loop.advance()
            loop.decide()
        scrape = generate_latest(metrics.registry).decode()
        yield SimpleNamespace(inputs=inputs, coordinator=loop.coordinator, metrics=metrics, scrape=scrape)


def test_the_shares_add_up_and_the_saving_is_what_a_run_without_tidewatt_emits_more(run):
    ledger, untouched = run.coordinator.store.ledger, World(run.inputs)
    total, shares = ledger.summary(None, None, None).signals[0].total, ledger.service_totals().signals[0].total
    steps = [record for _ in range(HOURS) for record in untouched.advance().values()]
    untouched_kg = sum(record.grid_kw * record.carbon_g_per_kwh / 1000 for record in steps)
    assert (total.steps, total.saving.baseline_kg) == (3 * HOURS, pytest.approx(untouched_kg))
    assert total.saving.saved_kg == pytest.approx(untouched_kg - total.operating_kg, rel=0.01)  # some batch still waits
    assert total.saving.traffic_kg > 1
    for name in ("operating_kg", "embodied_kg"):
        assert sum(getattr(one, name) for one in shares) == pytest.approx(getattr(total, name))


def test_status_gives_each_service_and_each_pool_in_its_own_unit(run):
    overview = survey(run.coordinator)[0]
    assert overview.troubles == []
    services = {one.name: one for one in whole_status(run.coordinator).services}
    assert list(services.values()) == overview.services
    assert [services[name].facts["Limits"] for name in (MARKUP, "web", "chat", "default")] == [
        *("stays where it arrives", "at most 50 ms away", "none", "none")
    ]
    assert services["web"].facts["Plan"] == "of 1,200 requests/s, it plans to move 600 from dirty to clean (30 ms)"
    assert services["web"].planned_added_latency_ms == pytest.approx(15)
    assert services["web"].carbon["average"][0].added_latency_ms == pytest.approx(15, rel=0.05)
    now = {one.name: one.now for one in overview.sites}
    (chat,) = services["chat"].flows
    assert [pool.served_rps for pool in now["dirty"].pools] == pytest.approx([200, 500 * (20 - chat.rps)], abs=0.01)
    assert (now["clean"].served_rps, now["old"].served_rps) == pytest.approx((100 + 1200 + 20 + chat.rps, 800))
    text = "\n".join(status._lines(Overview.parse(overview.model_dump(mode="json"), "the overview")))
    assert "20,000 tokens/s in pool gpu" in text
    assert "requests/s of chat from dirty" in text
    for page in (Pages(run.coordinator).status(), Pages(run.coordinator).status("clean")):
        assert ("&lt;img src=x&gt; &amp; co" in page, "<img" in page) == (True, False)
        assert "<bdi>gpu</bdi> <span>tokens/s" in page


def test_a_services_page_has_only_its_own_figures(run):
    overview, page = survey(run.coordinator, service="web")[0], Pages(run.coordinator).status(service="web")
    assert [one.name for one in overview.sites] == ["dirty", "clean"]
    assert overview.measured == [
        "Arrivals are 1,200 requests/s of web.",
        "600 requests/s of web go from dirty to clean.",
    ]
    assert (overview.services[0].facts["Carbon"] in page, "chat" in page, "Emitted" in page) == (True, False, False)


def test_explain_and_a_shortfall_name_the_pools_unit(run, monkeypatch):
    coordinator = run.coordinator
    [route] = [one for one in overview_routes(coordinator).routes if one.path == "/v1/problem"]
    served = PlannedProblem.parse(route.endpoint(as_planned=True).model_dump(mode="json", by_alias=True), "the reply")
    [clean] = explained(served, "clean", None, None, 0.01).sites
    text = " ".join(one.text for one in clean.findings)
    assert (" tokens/s on " in text, "units/s" in text) == (True, False)
    saved = Problem.parse(served.problem.model_dump(mode="json"), "a file")
    [clean] = tidewatt.explain(saved, served.plan, site="clean", time_limit_seconds=0.01).sites
    text = " ".join(one.text for one in clean.findings)
    assert (" tokens/s on " in text, "units/s" in text) == (True, False)
    pinned = [site.replace(pool_pinned_rps={"gpu": [70.0] * saved.steps}) for site in saved.sites]
    drain = Override(kind="drain", site="clean", by="kim", id=1, made_at=saved.start)
    assert "Up to 70 tokens/s of pool gpu stay" in " ".join(drain_warnings(drain, saved.replace(sites=pinned)))
    plan, problem = coordinator.plan_and_problem()
    lack = Shortfall(kind="interactive", site="clean", time=plan.start + HOUR, amount=300, pool="gpu")
    monkeypatch.setattr(coordinator, "plan_and_problem", lambda: (plan.replace(shortfalls=[lack]), problem))
    assert "300 tokens/s" in survey(coordinator)[0].troubles[0]


def test_a_trip_names_its_service(run, monkeypatch):
    state = run.coordinator._sites["dirty"]
    guard = GuardReport(tripped=True, cause="12% of requests fail")
    services = state.report.services | {"web": state.report.services["web"].replace(guard=guard)}
    monkeypatch.setattr(state, "report", state.report.replace(guard=guard, services=services))
    overview = survey(run.coordinator)[0]
    assert overview.troubles[0].startswith("dirty: for 'web', the guard tripped: 12% of requests fail")
    assert [one.name for one in overview.services if one.facts["Guard"].startswith("tripped at dirty;")] == ["web"]


def test_metrics_give_each_series_once_and_a_links_flow_is_that_of_all_its_services(run):
    series = [line.rpartition(" ")[0] for line in run.scrape.splitlines() if not line.startswith("#")]
    assert len(series) == len(set(series))

    def value(name, **labels):
        return run.metrics.registry.get_sample_value(f"tidewatt_{name}", labels)

    link, gpus = {"from": "dirty", "to": "clean"}, {"site": "clean", "pool": "gpu", "work_unit": "tokens/s"}
    chat_rps = value("service_flow_rps", **link, service="chat")
    assert (chat_rps > 15, value("flow_rps", **link)) == (True, pytest.approx(600 + chat_rps))
    for name in ("pool_load", "pool_planned_load"):
        assert value(name, **gpus) == pytest.approx(500 * (20 + chat_rps), rel=0.05)
    assert value("planned_arrived_rps", site="dirty", kind="interactive") == pytest.approx(720)
    assert value("service_added_latency_seconds", site="dirty", service="web") == pytest.approx(0.03)
    assert value("service_served_rps", site="old", service="default") == pytest.approx(800)


@pytest.mark.prometheus
def test_every_panel_of_the_dashboard_has_data_and_an_unknown_latency_makes_the_mean_unknown(run, program, tmp_path):
    linted = subprocess.run([program("promtool"), "check", "metrics"], input=run.scrape, capture_output=True, text=True)
    assert (linted.returncode, linted.stderr) == (0, "")
    series = dict(re.findall(r"^(tidewatt_(?:service|pool|other|link)_.*) (\S+)$", run.scrape, re.M))
    series = {key: round(float(value), 4) for key, value in series.items()}
    exprs = {
        (panel["title"], target["refId"]): target["expr"].replace("$services", ".+")
        for name, panel in PANELS
        if name == "services"
        for target in panel["targets"]
    }
    with_data = [(1, f"count(({expr}) >= 0) > bool 0", {"{}": 1}) for expr in exprs.values()]
    web_ms = f"round(1000 * ({exprs['Added latency', 'A'].replace('.+', 'web')}))"
    untimed = series | {'tidewatt_service_added_latency_seconds{service="web",site="dirty"}': None}
    tests = {
        "known": (series, [*with_data, (1, web_ms, {'{service="web"}': 15})]),
        "untimed": (untimed, [(1, web_ms, {})]),
    }
    promtool_test(program("promtool"), tmp_path, tests)
