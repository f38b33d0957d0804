"""The page, the command and the log say what is, apart from what is planned."""

import json
import re
from contextlib import closing
from datetime import timedelta
from html import unescape

import pytest
from typer.testing import CliRunner

from control.conftest import new_rig  # noqa: F401
from isolation.fleet import outlook
from live.harness import site_config
from page.reported import IN_CONTROL, Reported
from support.records import step
from support.rig import Site
from support.scenarios import HOUR, START, cluster
from tidewatt.cli import app
from tidewatt.cli.remote import Remote
from tidewatt_agents.measured import without_rates
from tidewatt_agents.reconcile.pause import PauseFile
from tidewatt_agents.status import agent_status
from tidewatt_controller.overview.explained import explained
from tidewatt_controller.overview.modes import planned_problem
from tidewatt_controller.overview.verdict import survey
from tidewatt_models.formats.heartbeat import Override, OverrideRequest
from tidewatt_models.formats.messages import Levers
from tidewatt_models.server_losses import ServerCounts, lost_servers
from tidewatt_runtime.http.server import serving

MINUTE = timedelta(minutes=1)


def command(fleet, monkeypatch, *flags):
    monkeypatch.setattr(Remote, "get", lambda *_: fleet.overview())
    return CliRunner().invoke(app, ["status", *flags])


def test_many_failed_servers_are_a_trouble_and_a_few_are_still_named(fleet, monkeypatch):
    assert fleet.overview()["verdict"] == "Healthy: both sites are reporting and planned"
    fleet.tell("clean", serving=497, failed={"new": 3})
    assert fleet.overview()["verdict"] == "Healthy: both sites are reporting and planned; 3 servers wait for repair"
    fleet.tell("clean", serving=200, failed={"new": 300})
    trouble = "clean: 300 of 500 servers have failed (300 in new)"
    assert (fleet.overview()["healthy"], fleet.overview()["troubles"]) == (False, [trouble])
    assert "new 500 300 200 200 0 0 0" in fleet.text(site="clean")
    said = command(fleet, monkeypatch)
    assert (said.exit_code, trouble in said.stdout) == (1, True)
    assert re.search(r"^clean +new +500 +300 +200 +200 ", said.stdout, re.M)
    assert fleet.overview(site="dirty")["verdict"] == "Healthy: dirty is reporting and planned"
    assert "There is trouble elsewhere" in fleet.text(site="dirty")


def test_servers_that_are_down_count_beyond_the_backups_and_each_pool_is_judged_alone():
    def lost(*clusters):
        return [text for _, text in lost_servers([ServerCounts(*one) for one in clusters], {"cpu": 20}, 0.02)]

    assert lost(("a", "cpu", 1000, 0, 39)) == lost(("a", "cpu", 10, 1, 0)) == []
    assert lost(("a", "cpu", 1000, 0, 40)) == ["40 of 1,000 servers are down (40 in a)"]
    assert lost(("a", "cpu", 1000, 0, 0), ("b", "gpu", 4, 2, 0)) == ["2 of 4 servers in pool gpu have failed (2 in b)"]
    assert lost(("a", "cpu", 500, 1, 0), ("b", "cpu", 500, 300, 3)) == [
        "301 of 1,000 servers have failed (300 in b and 1 in a), and 3 more are down (3 in b)"
    ]


def test_a_violation_has_its_cause(fleet):
    fleet.next_step()
    record = step(0, fields={"sla_violated": True, "firm_rps": 800, "capacity_rps": 600})
    fleet.tell("clean", serving=60, failed={"new": 440}, steps=[record.model_dump(mode="json")])
    assert fleet.overview()["troubles"][0] == (
        "clean: the SLA was violated in the step from Mon 00:00: 800 requests/s could not wait, and the servers on "
        "could carry 600; waiting for repair now: 440 servers"
    )


def test_in_shadow_the_log_and_the_status_keep_the_plan_apart_from_the_site(new_rig):  # noqa: F811
    rig, *_ = new_rig(Site("east", 600, levers=Levers()), Site("west", 100, levers=Levers()))
    rig.run(3)
    now, planned = rig.agents["east"].cycle().split("; planned, but not carried out: ")
    assert now.endswith("in shadow; now: 24 of 24 servers serving, no traffic routed away")
    assert re.fullmatch(r"\d servers? on, \d+(\.\d)? requests/s sent away", planned)
    overview = survey(rig.coordinator)[0]
    assert overview.measured[:3:2] == ["48 of 48 servers serve.", "No traffic is sent between sites."]
    assert any(sentence.startswith("It would move") for sentence in overview.doing)


def test_what_really_flows_is_shown_and_so_are_failures_and_a_pause_at_the_site(new_rig):  # noqa: F811
    rig, east, _ = new_rig(Site("east", 600), Site("west", 100))
    rig.run(8)
    east.readings["sent_rps"] = {"west": 123.0}
    sentence = rig.agents["east"].cycle()
    assert "routed away (123 requests/s); planned: " in sentence
    assert without_rates(sentence) == without_rates(sentence.replace("123", "124"))
    assert "123 requests/s go from east to west." in survey(rig.coordinator)[0].measured

    for machine in list(east.machines.values())[-5:]:
        machine.failed = True
    pause = Override(kind="pause", by="ops", reason="new PDUs", id=0, made_at=rig.clock.now())
    PauseFile(rig.folder / "east").begin(pause.replace(end=pause.made_at + HOUR))
    rig.run(2, safe=False)
    words = "paused at the site itself by ops at 2026-06-10 08:08 UTC, until 2026-06-10 09:08 UTC: new PDUs"
    overview, own = survey(rig.coordinator)[0], agent_status(rig.agents["east"])
    assert (overview.pauses, own.doing.startswith(words)) == ([f"east: it is {words}"], True)
    assert f"east: {words}" in [event.words for event in overview.events]
    assert "5 of 24 servers have failed (5 in web)" in own.troubles


def test_before_a_step_the_present_one_is_shown_as_well_as_the_next(fleet):
    servers = {"levers": {"servers": True}}
    before = fleet.site("dirty")["now"]["active_servers"]
    fleet.clock.advance(50 * MINUTE)
    for name in fleet.names:
        fleet.tell(name, site={"interactive_rps": [2000] * 4}, **servers)
    assert fleet.cycle().start == START + HOUR
    overview = fleet.overview(site="dirty")
    assert (before, overview["sites"][0]["now"]["active_servers"]) == (80, 80)
    assert "In the step from Mon 00:00 it plans to run 80 of 500 servers, for 800 requests/s." in overview["doing"]
    assert "From Mon 01:00 it plans to run 200 of 500 servers." in overview["doing"]


def test_nothing_is_claimed_of_a_silent_agent(fleet):
    for hours, words in ((1, "it can follow its last plan until 2026-03-02 04:00"), (5, "its last plan expired at")):
        fleet.clock.advance(hours * HOUR)
        fleet.tell("clean")
        fleet.cycle()
        site, page = fleet.site("dirty"), fleet.text(site="dirty")
        assert (site["silent"], site["measured"], site["agent"].startswith("silent")) == (True, None, True)
        assert (words in page, "follows" in page, "control" in page) == (True, False, False)
    assert "Nothing is known now of dirty, so these figures leave that out." in fleet.overview()["measured"]


def test_a_drained_site_says_so_and_keeps_its_servers(fleet):
    request = OverrideRequest(kind="drain", site="dirty", by="ops", reason="new roof")
    fleet.coordinator.overrides.add(request, fleet.coordinator.sites())
    fleet.tell("dirty", serving=1, sent_rps={"clean": 500})
    fleet.cycle()
    site = fleet.site("dirty")
    assert (site["agent"], site["measured"]["serving"], site["measured"]["available"]) == ("under a drain", 1, 500)
    assert "drain of dirty until it is lifted, by ops: new roof" in fleet.text(site="dirty")


def test_a_released_agent_gives_what_it_can_and_the_rest_is_unknown(fleet):
    fleet.report(outlook("dirty", clusters=[cluster(active_now=123)]), failed={"new": 7}, paused=True, **IN_CONTROL)
    overview = fleet.overview(site="dirty")
    assert overview["measured"] == [
        "123 of 500 servers serve. 7 are waiting for repair.",
        "It is not known what traffic leaves dirty.",
    ]
    assert overview["pauses"] == ["dirty: it is paused at the site itself, and its agent does not say by whom"]


def test_a_site_that_counts_cores_is_not_said_to_serve_requests(fleet):
    fleet.next_step()
    fleet.tell("dirty", steps=[step(0, fields={"work_unit": "cores"}).model_dump(mode="json")])
    fleet.cycle()
    page = fleet.text(site="dirty")
    assert ("Arrivals are 800 cores." in page, "requests/s" in page) == (True, False)


def test_the_command_shows_one_site_and_refuses_an_unknown_one(fleet):
    with serving(fleet.client.app, "127.0.0.1:0") as port:
        dirty, unknown = (
            CliRunner().invoke(app, ["status", "--url", f"http://127.0.0.1:{port}", "--site", name])
            for name in ("dirty", "x")
        )
    assert ("So far, at dirty" in dirty.stdout, "clean" in dirty.stdout) == (True, False)
    assert re.search(r"^dirty +new +500 +0 +500 +500 ", dirty.stdout, re.M)
    assert "knows no site 'x'" in unknown.output + str(unknown.exception)


def test_an_impossible_measurement_is_dropped_and_costs_the_site_no_plan(fleet):
    fleet.tell("dirty", sent_rps={"clean": 1e11})
    assert (fleet.overview()["healthy"], fleet.site("dirty")["measured"]["traffic"]) == (True, [])


def test_each_page_has_its_own_carbon_and_its_charts_join_the_ledger_to_the_plan(tmp_path):
    with closing(Reported(tmp_path)) as fleet:
        for hour, names in enumerate((fleet.names, ["dirty"])):
            fleet.text()  # so that the next page must notice a new row
            fleet.next_step()
            for name in fleet.names:  # 100 servers and 1,000 requests/s are 20 kW
                record = step(hour, {"dirty": 600, "clean": 100}[name], rps=1000).model_dump(mode="json")
                fleet.tell(name, steps=[record] if name in names else [])
            fleet.cycle()
        for site, kg in (("dirty", 24), ("clean", 2), (None, 26)):
            only = {"site": site} if site else {}
            assert fleet.overview(**only)["carbon"][0]["operating_kg"] == pytest.approx(kg)
            assert f"Emitted: {kg} kg" in fleet.text(**only)
        page = fleet.client.get("/?site=clean").text
    labels = re.search(r'data-steps="([^"]*)"', page)[1].split("|")
    servers = json.loads(unescape(re.findall(r'data-values="([^"]*)"', page)[1]))[0]
    assert len(labels) == 24 + 4
    assert list(zip(labels, servers, strict=True))[22:25] == [
        ("Mon 00:00, measured", "100"),
        ("Mon 01:00, measured", "\N{EN DASH}"),
        ("Mon 02:00, planned", "80"),
    ]


def test_a_browser_is_refused_with_a_page_and_a_program_with_json(tmp_path):
    (tmp_path / "reader").write_text("the-secret-of-the-reader")
    with closing(Reported(tmp_path, reader_token={"file": tmp_path / "reader"})) as fleet:
        right = ("anyone", "the-secret-of-the-reader")
        for address, auth, status, words in (
            ("/", ("anyone", "wrong"), 401, "token as the password"),
            ("/?site=<b>", right, 404, "There is no site &#x27;&lt;b&gt;"),
            ("/?service=web", right, 404, "There is no service"),
            ("/?site=", right, 422, "Site: "),
            ("/?view=why", right, 422, "one site at a time"),
        ):
            page = fleet.client.get(address, auth=auth, headers={"Accept": "text/html"})
            assert (page.status_code, page.headers["Content-Type"][:9], words in page.text) == (
                status,
                "text/html",
                True,
            )
            assert ("WWW-Authenticate" in page.headers) == (status == 401)
            assert "detail" in fleet.client.get(address, auth=auth).json()


def test_one_pools_backups_do_not_hide_another_pools_loss(fleet):
    plan = fleet.coordinator.plan
    sites = [site.replace(clusters=[site.clusters[0].replace(backup=[20] * 4)]) for site in plan.sites]
    fleet.coordinator.plan = plan.replace(sites=sites)
    clusters = {
        "new": {"servers": 500, "serving": 480, "down": 20},
        "gpus": {"servers": 4, "pool": "gpu", "serving": 0, "down": 4},
    }
    fleet.tell("clean", measured={"clusters": clusters})
    assert fleet.overview()["troubles"] == ["clean: 4 of 4 servers in pool gpu are down (4 in gpus)"]


def test_a_sites_page_does_not_deny_the_traffic_between_other_sites(tmp_path):
    with closing(Reported(tmp_path, ("dirty", "clean", "odd"))) as fleet:
        fleet.tell("dirty", sent_rps={"clean": 500})
        assert fleet.overview(site="odd")["measured"][2:] == ["No traffic is sent to or from odd."]
        assert "It plans to move no traffic to or from odd." in fleet.overview(site="odd")["doing"]
        fleet.report(outlook("dirty"), **IN_CONTROL)  # as an agent of version 0.1
        assert fleet.overview(site="clean")["measured"][2:] == ["No traffic leaves clean."]
        assert "Arrivals are 1,600 requests/s, not counting dirty." in fleet.overview()["measured"]


def test_cores_are_named_before_a_step_has_ended_and_in_a_shortfall(fleet):
    measured = {"clusters": {"new": {"servers": 500, "serving": 500}}, "traffic": {"default": {"arrived_rps": 6000}}}
    fleet.next_step()
    for name in fleet.names:
        fleet.tell(name, site={"interactive_rps": [6000] * 4}, measured=measured | {"work_unit": "cores"})
    fleet.cycle()
    page = fleet.text(site="dirty")
    assert ("Arrivals are 6,000 cores." in page, "1,000 cores" in page, "requests/s" in page) == (True, True, False)
    reasons = explained(planned_problem(fleet.coordinator), "dirty", None, None, 30).model_dump_json()
    assert ("6,000 cores arrive" in reasons, "request" in reasons) == (True, False)


def test_an_agent_names_its_own_unit_of_work(tmp_path):
    assert site_config(tmp_path / "a", "http://127.0.0.1:1", work_unit="cores").rules.work_unit("default") == "cores"


def test_an_agents_status_goes_by_the_coordinators_share_and_tells_of_a_stuck_cycle(new_rig):  # noqa: F811
    rig, east, _ = new_rig(Site("east", 600), Site("west", 100))
    rig.coordinator.planning = rig.coordinator.planning.replace(degraded_failed_share=0.5)
    for machine in list(east.machines.values())[-2:]:
        machine.failed = True
    rig.run(3, safe=False)
    assert agent_status(rig.agents["east"]).troubles == []
    rig.clock.advance(10 * MINUTE)
    [trouble] = agent_status(rig.agents["east"]).troubles
    assert re.fullmatch(r"no cycle has ended for 1[01] min, so nothing steers the site, and all below is old", trouble)


def test_a_server_that_is_up_but_fails_its_health_check_counts_as_down(new_rig):  # noqa: F811
    site = Site("east")
    rig, *_ = new_rig(site)
    site.plant.down[:12] = True
    rig.run(1)
    assert all(machine.running for machine in list(site.machines.values())[:12])
    assert rig.agents["east"].measured.clusters["web"].down == 12
