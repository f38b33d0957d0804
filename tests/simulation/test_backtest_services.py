"""On the offices of `support.scenarios`. A full server draws 0.25 kW, and a full GPU node 2.5 kW."""

import json
import re
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from support.scenarios import SERVICES, both_ways, cluster, company, office, site, wave
from tidewatt.cli import app
from tidewatt_models.formats.problem import Problem
from tidewatt_models.verify import verify
from tidewatt_runtime.files.documents import read_toml
from tidewatt_simulation.backtest.greedy import greedy_plan
from tidewatt_simulation.backtest.loop import Loop
from tidewatt_simulation.backtest.policies import POLICIES
from tidewatt_simulation.backtest.replay import Run, replay
from tidewatt_simulation.backtest.tally import Ending, RunTally
from tidewatt_simulation.company import write_company
from tidewatt_simulation.inputs import load_inputs
from tidewatt_simulation.world import World


def totals_of(path, policy):
    document = read_toml(path)
    endings = {one["name"]: Ending(backlog_rps_hours=0, soc=None) for one in document["sites"]}
    return replay(Run(policy, POLICIES[policy], path, document, 1, endings=endings), path.parent).totals


def one_step(path, shares, servers=500):
    """Of "dirty", which routes as it is told."""
    inputs = load_inputs(path)
    world, tally = World(inputs), RunTally(inputs)
    place = world.sites["dirty"]
    place.servers.run_only(np.r_[np.arange(500) < servers, np.arange(50) < 20])
    for service, legs in shares.items():
        place.plant.route(service, legs)
    for _ in range(4):
        tally.services.add_tick("dirty", world.tick()["dirty"].breakdown)
    rows = tally.book_services("dirty", place.records[-1])
    return {row.service: row for row in rows}, tally.services.totals()


def test_a_service_gets_its_part_of_its_pools_idle_power(tmp_path):
    """100 servers draw 24 kW, a quarter of it for pay's work. 20 nodes draw 45 kW. A kWh is 0.6 kg."""
    rows, totals = one_step(company(tmp_path), {}, servers=100)
    assert [row.operating_kg for row in rows.values()] == pytest.approx([3.6, 10.8, 27])
    assert totals["chat"].operating_g_per_request == pytest.approx(27_000 / (20 * 3600))


def test_added_latency_and_what_crosses_a_limit_are_counted(tmp_path):
    shares = {"pay": {"clean": 0.1}, "web": {"clean": 0.5, "green": 0.25}, "chat": {"green": 0.5}}
    _, totals = one_step(company(tmp_path), shares)
    found = [
        (one.served_away_share, one.mean_added_latency_ms, one.highest_added_latency_ms, one.crossed_requests / 3600)
        for one in totals.values()
    ]
    np.testing.assert_allclose(found, [(0.1, 3, 30, 10), (0.75, 15 + 22.5, 90, 150), (0.5, 45, 90, 0)])


def test_traffic_past_the_movable_share_crosses_a_limit_and_a_missing_latency_is_unknown(tmp_path):
    services = [SERVICES[0], {"name": "web"}, SERVICES[2]]
    path = company(
        tmp_path, [office("dirty", movable_share=0.2), office("clean")], links=both_ways(), services=services
    )
    web, chat = map(one_step(path, {"web": {"clean": 0.5}})[1].get, ("web", "chat"))
    assert web.crossed_requests == pytest.approx(0.3 * 600 * 3600)
    assert (web.mean_added_latency_ms, web.highest_added_latency_ms, chat.mean_added_latency_ms) == (None, None, 0)


def test_a_pools_violation_counts_for_the_services_that_it_was_serving(tmp_path):
    _, totals = one_step(company(tmp_path), {"web": {"clean": 1.0}}, servers=19)
    assert [one.sla_violation_tick_share for one in totals.values()] == [1, 0, 0]


def test_the_autoscaler_scales_each_pool_on_its_own_load(tmp_path):
    """Steady load needs 80 servers and 10 nodes, and 3 more for batch."""
    totals = totals_of(company(tmp_path, [office("a", batch_rps=3000, batch_pool="gpu")]), "autoscaler")
    assert (totals.server_hours, totals.sla_violation_ticks, totals.late_batch_share) == (24 * 93, 0, 0)
    assert totals.other_carbon["batch"].operating_kg == pytest.approx(24 * 3 * 2.5 * 0.4)


def test_the_autoscaler_tunes_each_pool_for_its_strictest_service(tmp_path):
    def tuned(pay_share):
        services = [SERVICES[0] | {"sla": {"violation_share": pay_share}}, *SERVICES[1:]]
        sites = [office("a", web=wave(2000, 0.5, 12, 1))]
        return totals_of(company(tmp_path, sites, services=services, sla={"violation_share": 0.3}), "autoscaler")

    strict, lax = tuned(0.001), tuned(0.3)
    assert strict.sla_violation_ticks == 0 < lax.services["pay"].sla_violation_tick_share <= 0.3
    assert strict.settings["a/default"].margin > strict.settings["a/gpu"].margin == 0


def test_the_oracle_takes_each_service_as_far_as_its_limits_allow(tmp_path):
    """Pay stays, dirty's web gets only to clean, and all chat goes to green. The GPU nodes are listed in between."""
    path = company(tmp_path, costs={"embodied_weight": 0})
    text = read_toml(path)
    first, gpu = text["sites"][0]["clusters"]
    sites = [one | {"clusters": [first, gpu, cluster("more")]} for one in text["sites"]]
    totals = totals_of(company(tmp_path, sites, links=text["links"], costs=text["costs"]), "oracle")
    kg_per_hour = {name: one.operating_kg / 24 for name, one in totals.services.items()}
    expected = {"pay": 5 * (0.6 + 0.2 + 0.02), "web": 15 * (0.2 + 0.2 + 0.02), "chat": 3 * 25 * 0.02}
    assert kg_per_hour == pytest.approx(expected, rel=0.02)  # a rack's last server stays on
    assert [one.highest_added_latency_ms for one in totals.services.values()] == [0, 30, 90]
    assert not any(one.crossed_requests for one in totals.services.values())


def test_the_oracle_sends_a_site_without_services_only_the_default_one(tmp_path):
    new = office("dirty", 600)
    new["demand"]["default"] = {"rps": 200}
    links = [link | {"latency_ms": 5} for link in both_ways()]
    totals = totals_of(company(tmp_path, [new, site("clean", 100)], links=links), "oracle")
    away = {name: one.served_away_share for name, one in totals.services.items()}
    assert away == pytest.approx({"pay": 0, "web": 0, "chat": 0, "default": 0.2})
    assert sum(one.operating_kg for one in totals.services.values()) == pytest.approx(totals.operating_kg)


def test_greedy_keeps_the_limits_and_gives_a_full_link_to_the_heaviest_requests(tmp_path):
    document = read_toml(company(tmp_path))
    sites = [
        {key: one[key] for key in ("name", "pue", "clusters")}
        | {"carbon_g_per_kwh": [one["carbon_g_per_kwh"]]}
        | {"demand": {name: {"rps": [own["rps"]]} for name, own in one["demand"].items()}}
        for one in document["sites"][:2]
    ]
    services = [{key: value for key, value in one.items() if key != "priority"} for one in SERVICES]
    links = [link | {"latency_ms": 30} for link in both_ways(capacity_rps=320)]
    problem = Problem.parse({"start": document["start"], "sites": sites, "links": links, "services": services}, "test")
    plan = greedy_plan(problem)
    assert verify(problem, plan) == []
    assert {flow.service: flow.rps[0] for flow in plan.flows if flow.rps[0]} == pytest.approx({"web": 300, "chat": 20})


def test_the_agents_move_the_example_companys_services_as_far_as_each_may_go(tmp_path):
    path = write_company(tmp_path)
    inputs = load_inputs(path, read_toml(path) | {"window_hours": 2}, days=1)
    with closing(Loop(inputs, greedy_plan, tmp_path)) as loop:
        loop.decide()
        records = loop.advance()
    used = {(name, use.name, to) for name, one in records.items() for use in one.services for to in use.sent_rps}
    assert {("texas", "checkout", "virginia"), ("virginia", "web", "quebec"), ("texas", "chat", "quebec")} <= used
    assert used.isdisjoint([("texas", "web", "quebec"), *((name, "checkout", "quebec") for name in records)])


@pytest.mark.usefixtures("warm_workers")
def test_the_summary_the_terminal_and_the_report_agree_with_the_rows(tmp_path):
    """All day, 20 requests/s of chat share 110 kW at 0.4 kg/kWh with as much batch."""
    path = company(tmp_path, [office("a", batch_rps=10_000, batch_pool="gpu")], tick_minutes=60)
    arguments = ["backtest", str(path), "--out", str(tmp_path), "--days", "1", "--policy", "always-on", "--jobs", "1"]
    done = CliRunner().invoke(app, arguments, env={"COLUMNS": "80"})
    run = json.loads((tmp_path / "summary.json").read_text())["policies"]["always-on"]
    rows, chat = pd.read_csv(tmp_path / "services.csv"), run["services"]["chat"]
    assert chat["operating_kg"] == run["other_carbon"]["batch"]["operating_kg"] == pytest.approx(24 * 55 * 0.4)
    for carbon in ("operating_kg", "embodied_kg"):
        assert (rows[carbon].sum(), rows[rows.service == "chat"][carbon].sum()) == pytest.approx(
            (run[carbon], chat[carbon])
        )
    assert re.search(r"chat +0\.528 .* 0\.0% +0\.0 \(0\) +0 +0\.000%", done.stdout)
    assert "chat</td><td>0.528</td>" in (tmp_path / "report.html").read_text()
