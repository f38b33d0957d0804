"""The report and the command's table, drawn from figures and rows that are written here."""

import base64
import html
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from typer.testing import CliRunner

from support.scenarios import BATTERY, START, inputs_of, site
from tidewatt.cli.backtest import _show, app
from tidewatt_simulation.backtest.autoscaler_site import AutoscalerSetting
from tidewatt_simulation.backtest.bills import SiteBill
from tidewatt_simulation.backtest.scores import ForecastError
from tidewatt_simulation.backtest.settling import settle, settling_price
from tidewatt_simulation.backtest.summary import Summary, SweepPoint
from tidewatt_simulation.backtest.tally import Ending, RunTotals
from tidewatt_simulation.backtest.variants import variants_of
from tidewatt_simulation.report import backtest, charts
from tidewatt_simulation.report.page import compared

SVG = "{http://www.w3.org/2000/svg}"


def run(prices, operating_kg, unfinished_rps_hours=0.0, change_kwh=0.0, tick_share=0.0, peak_kw=100):
    """A run with 100 kg of embodied carbon, in which 100,000 rps-hours of batch arrived at the first site."""
    first, unpriced = next(iter(prices)), {"grid_kwh": 2000, "wear_cost": 0, "months": {}}
    totals = RunTotals(
        **dict.fromkeys(RunTotals.model_fields, 0)
        | {
            "settings": None,
            "demand_cost": None,
            "peak_kw": {first: peak_kw},
            "bills": {first: SiteBill(**dict.fromkeys(SiteBill.model_fields) | unpriced)},
            "services": {},
            "other_carbon": {},
            "grid_events": [],
            "operating_kg": operating_kg,
            "embodied_kg": 100,
            "total_kg": operating_kg + 100,
            "sla_violation_tick_share": tick_share,
            "unfinished_batch_rps_hours": unfinished_rps_hours,
            "unfinished_batch_share": unfinished_rps_hours / 100_000,
            "battery_change_kwh": change_kwh,
            "battery_change_kwh_by_site": {first: change_kwh},
            "endings": {first: Ending(backlog_rps_hours=unfinished_rps_hours, soc=0.5 + change_kwh / 1000)},
        }
    )
    return settle(totals, prices)


def rows(names, days=1):
    """Rows of steps.csv. The later a site, the more it is loaded."""
    time = pd.date_range(START, periods=24 * days, freq="h")
    level = {"policy": "tidewatt", "time": time, "capacity_rps": 1000, "carbon_g_per_kwh": 400, "grid_kw": 30}
    level |= dict.fromkeys(("batch_served_rps", "interactive_dropped_rps", "pv_used_kw", "server_starts"), 1)
    level |= dict.fromkeys(("charge_kw", "discharge_kw"), 0)
    loads = {name: 500 + 10 * number + time.hour for number, name in enumerate(names)}
    return pd.concat(
        pd.DataFrame(level | {"site": name, "interactive_arrived_rps": rps, "interactive_served_rps": rps})
        for name, rps in loads.items()
    )


def one_day(folder, names):
    """An rps-hour costs 0.01 kg of operating and 0.00125 kg of embodied carbon, and a kWh of charge 0.5 kg."""
    sites = [site(name, batch_share=0.3, battery=BATTERY | {"efficiency": 0.8}) for name in names]
    inputs = inputs_of(folder, sites, days=1)
    prices = {each.spec.name: settling_price(each, each.spec.clusters, inputs.scenario) for each in inputs.sites}
    policies = {
        "always-on": run(prices, 1900),
        "greedy": run(prices, 950, change_kwh=-300),  # 1,050 kg emitted, 1,200 settled
        "tidewatt": run(prices, 950, 40_000, tick_share=0.02, peak_kw=128),  # 1,050 kg emitted, 1,500 settled
    }
    variants = {variant.label: policies["tidewatt"] for variant in variants_of(inputs.scenario)}
    summary = Summary(
        scenario="scenario.toml",
        start=START,
        days=1,
        seed=1,
        carbon_signal="average",
        settling_prices=prices,
        policies=policies,
        variant_days=1,
        variants=variants | {"without batch timing": run(prices, 1420)},
        sweep=[SweepPoint(key="seed", value=7, settling_prices=prices, policies={"tidewatt": policies["tidewatt"]})],
        forecast_errors=[ForecastError(site=names[0], signal="pv_kw", ours=[2.987], yesterday=[1.0])],
    )
    rows(names).to_csv(folder / "steps.csv", index=False)
    return summary, inputs


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    return backtest.backtest_report(*one_day(folder, ["a"]), folder)


def words(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", markup.replace("</td>", " | "))).split())


def svg_of(uri):
    return ElementTree.fromstring(base64.b64decode(uri.partition(",")[2]))


def labels(uri):
    return [text.text.strip() for text in svg_of(uri).iter(f"{SVG}text")]


def picture(page, description):
    return re.search(rf'<img src="([^"]*)" alt="{description}', page)[1]


def test_the_headline_pays_for_undone_batch_and_a_rivals_drained_battery(page):
    headline = words(re.search(r'<ul class="verdict">.*?</ul>', page, re.DOTALL)[0])
    assert "comes to 1.50 t of carbon, 25.0% less than always-on" in headline
    assert "1.35 t is operating carbon, 28.9% less than always-on" in headline
    assert "emitted 1.05 t within the run, left 40.0% of batch work unfinished" in headline
    assert "25.0% more than greedy" in headline
    assert "changed the charge by -300 kWh" in headline
    assert "Run more days" in headline


def test_the_report_and_the_terminal_lead_with_the_autoscaler_and_call_a_loss_a_loss(tmp_path, capsys):
    summary, inputs = one_day(tmp_path, ["a"])
    settings = {"a": AutoscalerSetting(window_minutes=40, margin=0.25)}
    rival = run(summary.settling_prices, 1250).replace(settings=settings)
    summary = summary.replace(policies=summary.policies | {"autoscaler": rival}, variants={}, sweep=[])
    text = words(backtest.backtest_report(summary, inputs, tmp_path).partition('<ul class="verdict">')[2])
    assert text.startswith(
        "The settled operating carbon of tidewatt is 8.0% more than the autoscaler's: 1.35 t against 1.25 t."
    )
    assert "greedy | 12.0% less | 11.1% less |" in text
    assert "At a it keeps 25.0% over the highest reading of 40 minutes." in text
    _show(summary)
    assert words(capsys.readouterr().out).startswith(
        "Settled operating carbon against the autoscaler: tidewatt 8.0% more always-on 52.0% more greedy 12.0% less"
    )


def test_the_sla_is_judged_on_ticks(page):
    assert '<span class="bad">2.000%</span> of site-ticks' in page


def test_tables_and_charts_show_settled_figures_beside_the_ends(page):
    outcome = "1.50 | 1.35 | 0.150 | 40.00% | 0 | 2.000% |"
    for row in ("tidewatt | 28.9% less | 25.0% less | ", "as set | ", "7 | tidewatt | "):
        assert row + outcome in words(page)
    assert {"1.35", "1.10"} <= set(labels(picture(page, "Settled operating and embodied")))
    assert {"+0.070", "-0.050"} <= set(labels(picture(page, "Extra carbon without each lever")))


def test_a_sweep_draws_settled_figures(tmp_path):
    summary, _ = one_day(tmp_path, ["a"])
    (point,) = summary.sweep

    def drawn(**changes):
        return charts.sweep([point.replace(policies={"tidewatt": point.policies["tidewatt"].replace(**changes)})]).uri

    assert drawn(operating_kg=1, embodied_kg=1, sla_violation_share=1) == drawn() != drawn(settled_operating_kg=1)


def test_the_report_states_the_price_and_what_it_is_paid_on(page):
    assert "a | 400 | 0.025 | 0.01 | 0.00125 | 0.5 |" in words(page)
    assert "greedy | a | 0 | -300 | tidewatt | a | 40,000 | 0 |" in words(page)


def test_a_small_settlement_brings_no_warning(tmp_path):
    summary, _ = one_day(tmp_path, ["a"])
    assert not summary.replace(policies={"tidewatt": run(summary.settling_prices, 950, 1000)}).too_short_to_rank


def test_the_command_prints_settled_figures_whole_in_80_columns(tmp_path, monkeypatch):
    summary, _ = one_day(tmp_path, ["a"])
    asked = {}
    monkeypatch.setattr(
        "tidewatt_simulation.backtest.run.run_backtest", lambda *_, **rest: asked.update(rest) or summary
    )
    result = CliRunner().invoke(app, ["backtest", "s.toml", "--out", str(tmp_path), "--ticks"], env={"COLUMNS": "80"})
    printed = " ".join(result.output.split())
    assert "tidewatt 1.35 0.150 1.50 40.00% 0 2.000% 0.000%" in printed
    assert "greedy 1.10 0.100 1.20 0.00% -300 0.000% 0.000%" in printed
    assert asked["ticks"]


@pytest.mark.parametrize(
    ("saving", "said"),
    [
        (0.12, "12.0% less than static"),
        (-0.12, "12.0% more than static"),
        (-1.987, "3.0 times as much as static"),
        (-0.0001, "the same as static"),
        (None, "not comparable with static"),
    ],
)
def test_a_loss_is_never_called_a_negative_saving(saving, said):
    assert compared(saving, "static") == said


def test_a_forecast_that_is_three_times_worse_says_so(page):
    assert "a | pv_kw | 3.0 times as much |" in words(page)


@pytest.mark.parametrize("description", ["SLA margin", "Server starts", "Load, power"])
def test_one_day_is_drawn_by_the_hour(page, description):
    drawn = labels(picture(page, description))
    assert "12:00" in drawn
    assert not {"2024", "2025", "2027", "2028"} & set(drawn)


@pytest.mark.parametrize(("days", "title"), [(6, "per hour"), (7, "per day"), (61, "(weekly mean)")])
def test_a_longer_run_is_drawn_by_the_day(days, title):
    assert any(title in label for label in labels(charts.server_starts(rows(["a"], days)).uri))


def test_labels_are_legible_on_a_phone(page):
    pictures = re.findall(r'<source media="\(max-width: 52rem\)" srcset="([^"]*)"', page)
    assert len(pictures) == page.count("<img") > 0
    for svg in map(svg_of, pictures):
        sizes = [float(re.search(r"([\d.]+)px", text.get("style"))[1]) for text in svg.iter(f"{SVG}text")]
        width = float(svg.get("viewBox").split()[2])
        assert np.min(sizes) * 336 / width >= 11  # a screen of 360 px, less the page's margins


def test_sites_without_a_chart_of_their_own_are_counted_and_keep_their_margin(tmp_path, monkeypatch):
    assert backtest.MOST_SITES_DRAWN >= 12
    monkeypatch.setattr(backtest, "MOST_SITES_DRAWN", 2)
    summary, inputs = one_day(tmp_path, [f"site-{number}" for number in range(1, 13)])
    page = backtest.backtest_report(summary.replace(variants={}, sweep=[], forecast_errors=[]), inputs, tmp_path)
    assert re.findall(r"<h3>(.*)</h3>", page) == ["site-1", "site-2"]
    assert "Only the first 2 of 12 sites are drawn" in page
    assert {"site-12", "site-7", "6 other sites"} <= set(labels(picture(page, "SLA margin")))


def test_a_higher_peak_is_warned_of_without_a_tariff(page, tmp_path, capsys):
    warning = "Warning: tidewatt has a higher peak than always-on at a (128 kW against 100, +28%)."
    assert warning in words(page)
    assert "tidewatt | 1.35 | 2,000 | 128 |" in words(page)
    summary, _ = one_day(tmp_path, ["a"])
    _show(summary)
    shown = " ".join(capsys.readouterr().out.split())
    assert (warning in shown, shown.count("Warning")) == (True, 1)
    beside_autoscaler = summary.replace(policies=summary.policies | {"autoscaler": summary.policies["tidewatt"]})
    assert beside_autoscaler.peak_rises("tidewatt") == []


@pytest.mark.browser
def test_a_long_name_leaves_a_tables_figures_on_a_phones_screen(tmp_path, program):
    summary, inputs = one_day(tmp_path, ["a_very_long_name_of_a_data_centre_in_frankfurt_am_main"])
    markup = backtest.backtest_report(summary.replace(variants={}, sweep=[]), inputs, tmp_path)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        page = browser.new_page(viewport={"width": 390, "height": 740})
        page.set_content(markup)
        ends_px = page.locator("td:nth-child(2):visible").evaluate_all(
            "all => all.map(c => c.getBoundingClientRect().right)"
        )
        assert max(ends_px) <= page.evaluate("document.documentElement.scrollWidth") == 390
