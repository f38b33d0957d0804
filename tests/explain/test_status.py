"""The status page in headless Chromium, and the commands, on real daemons."""

import json

import pytest
from playwright.sync_api import expect, sync_playwright

from support.cli import tidewatt
from support.installation import resting
from support.processes import wait_for

MARKUP = "<img src=x onerror=alert(1)> & co"


@pytest.fixture
def running(installation):
    coordinator, agent = installation.coordinator().start(), installation.agent().start()
    wait_for(lambda: resting(agent) and coordinator.get("/v1/overview")["healthy"])
    return coordinator, agent


@pytest.mark.browser
def test_the_page_needs_nothing_else_fits_a_phone_has_a_dark_mode_and_says_when_it_is_stale(running, program):
    coordinator, _ = running
    coordinator.override("pin", site="east", cluster="repair-1", servers=1, reason=MARKUP)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        page, requests, complaints = browser.new_page(viewport={"width": 360, "height": 740}), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.clock.install()
        page.goto(coordinator.url)
        expect(page.locator("h1")).to_contain_text("Healthy")
        expect(page.get_by_text(MARKUP).first).to_be_visible()
        expect(page.get_by_role("slider", name="Servers")).to_be_visible()
        assert (requests, complaints, page.locator("img").count()) == ([f"{coordinator.url}/"], [], 0)
        assert page.evaluate("document.documentElement.scrollWidth") == 360

        def brightness(scheme):
            page.emulate_media(color_scheme=scheme)
            style = page.evaluate(
                "(({color, backgroundColor}) => [color, backgroundColor])(getComputedStyle(document.body))"
            )
            return [max(json.loads(f"[{colour[4:-1]}]")) for colour in style]

        (light_ink, light_page), (dark_ink, dark_page) = brightness("light"), brightness("dark")
        assert max(light_ink, dark_page) < 60 < 200 < min(light_page, dark_ink)

        page.get_by_role("link", name="east").first.click()
        expect(page.get_by_role("region", name="Steps").locator("tbody tr.planned")).to_have_count(3)
        coordinator.kill()
        page.clock.fast_forward(11_000)
        expect(page.get_by_role("alert")).to_have_text("This page is stale: the coordinator does not answer.")


def test_a_trip_shows_with_its_cause_and_the_last_change_even_without_a_coordinator(installation):
    coordinator = installation.coordinator().start()
    agent = installation.agent(prometheus={"queries": {"error_share": "errors"}})
    agent.telemetry.values["errors"] = 0
    agent.start()
    wait_for(
        lambda: resting(agent) and coordinator.get("/v1/overview")["healthy"] and agent.get("/v1/status")["healthy"]
    )

    agent.telemetry.values["errors"] = 0.12
    overview = wait_for(lambda: (seen := coordinator.get("/v1/overview"))["sites"][0]["guard"]["tripped"] and seen)
    [trouble] = (trouble for trouble in overview["troubles"] if "guard" in trouble)
    assert "12% of requests fail, and the limit is 1%. In its last change before that, at 2026-" in trouble
    assert "tidewatt drained" in trouble
    info = 'guard_trip_info{cause="errors",last_change="servers",mode="control",site="east"}'
    assert coordinator.metric(info) == 1

    coordinator.kill()
    own = tidewatt("status", "--agent", agent.url)
    verdict = "Degraded: trouble at east, and service is at risk"
    assert (own.returncode, own.stdout.splitlines()[0]) == (1, verdict)
    assert own.stdout.count("12% of requests fail") == own.stdout.count("tidewatt drained") == 1
    assert (agent.metric(f"agent_{info}"), agent.metric('agent_error_ratio{site="east"}')) == (1, 0.12)


def test_status_and_explain_say_what_is_done_and_why(running):
    coordinator, agent = running
    well = tidewatt("status", "--url", coordinator.url)
    assert (well.returncode, "plans to run 5 of 10 servers, for 20 requests/s" in well.stdout) == (0, True), well.stdout
    why = " ".join(tidewatt("explain", "--url", coordinator.url, "--site", "east").stdout.split())
    assert "5 of 10 available servers are on, 3 of them as backups" in why
    assert "The routing lever has no actuator" in why

    del agent.telemetry.values["arrivals"]
    wait_for(lambda: not coordinator.get("/v1/overview")["healthy"])
    ill = tidewatt("status", "--url", coordinator.url)
    assert (ill.returncode, "! east: " in ill.stdout) == (1, True)
    coordinator.kill()
    gone = tidewatt("status", "--url", coordinator.url, "--json")
    assert (gone.returncode, json.loads(gone.stdout)["healthy"]) == (1, False)
