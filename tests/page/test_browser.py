"""The page in headless Chromium, with fifty sites whose names are long or run from right to left."""

from contextlib import closing

import pytest
from playwright.sync_api import expect, sync_playwright

from page.reported import Reported
from support.records import step
from tidewatt_runtime.http.server import serving

pytestmark = pytest.mark.browser

HAIFA, EILAT = "חיפה", "אילת"
LONG = [f"eu-central-frankfurt-campus-north-building-seven-hall-{number}" for number in range(48)]


@pytest.fixture(scope="module")
def served(tmp_path_factory, program):
    with closing(Reported(tmp_path_factory.mktemp("fifty"), (HAIFA, EILAT, *LONG))) as fleet:
        fleet.next_step()
        for name in fleet.names:
            sent_rps = {EILAT: 70.0} if name == HAIFA else {}
            fleet.tell(name, sent_rps=sent_rps, steps=[step(0, sent_rps=sent_rps).model_dump(mode="json")])
        fleet.cycle()
        with serving(fleet.client.app, "127.0.0.1:0") as port, sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=program("chromium"))
            page = browser.new_page(viewport={"width": 390, "height": 800}, has_touch=True)
            page.clock.install()
            page.goto(f"http://127.0.0.1:{port}/")
            yield fleet, page


def test_on_a_phone_every_name_is_whole_and_every_figure_is_on_the_screen(served):
    _, page = served
    cells = page.get_by_role("table", name="Sites").locator("tbody th, tbody td")
    cut = (
        "all => all.filter(one => one.getBoundingClientRect().right > 390 || one.scrollWidth > one.clientWidth).length"
    )
    assert (cells.count(), cells.evaluate_all(cut)) == (50 * 13, 0)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert page.locator("figure").count() == 5, "the sums of all sites, and one flow"


def test_right_to_left_names_keep_their_order(served):
    _, page = served
    for place in ("figcaption", "#now"):
        source, to = (page.locator(f"{place} bdi", has_text=name).bounding_box() for name in (HAIFA, EILAT))
        assert (round(source["y"] / 10), source["x"]) < (round(to["y"] / 10), to["x"])


def test_values_show_by_key_and_by_tap_and_a_refresh_keeps_the_readers_place(served):
    fleet, page = served
    servers = page.get_by_role("slider", name="Servers")
    legend = page.locator("figure", has=servers).locator(".legend")
    servers.focus()
    expect(legend).to_contain_text("Mon 00:00, measured On 5,000", use_inner_text=True)
    page.keyboard.press("ArrowRight")
    expect(legend).to_contain_text("Mon 01:00, planned On 4,000", use_inner_text=True)
    assert servers.get_attribute("aria-valuetext").startswith("Mon 01:00, planned. On 4,000")
    servers.tap(position={"x": servers.bounding_box()["width"] - 8, "y": 50})
    expect(legend).to_contain_text("Mon 04:00, planned")

    page.evaluate("getSelection().selectAllChildren(document.querySelector('#planned p'))")
    selected = page.evaluate("getSelection().toString()")
    fleet.tell(EILAT, failed={"new": 300})
    page.clock.fast_forward(11_000)
    expect(page.locator("h1")).to_contain_text("300 servers wait for repair")
    assert page.evaluate("getSelection().toString()") == selected != ""
    expect(servers).to_be_focused()
    expect(legend).to_contain_text("Mon 04:00, planned")


def test_the_reasons_are_one_click_away(served):
    _, page = served
    page.get_by_role("link", name=f"Why this plan for {HAIFA}?").click()
    expect(page.get_by_role("status")).to_contain_text("being worked out")
    expect(page.locator("#why")).to_contain_text("80 of 500 available servers are on", timeout=120_000)
