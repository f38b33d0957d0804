"""Carbon against cost. 800 requests/s arrive at each of two sites, and up to 500 of them can move."""

import html
import json
import re

import pytest
from typer.testing import CliRunner

from support.scenarios import both_ways, inputs_of, site, write_scenario
from tidewatt.cli.backtest import app
from tidewatt_models.errors import InputError
from tidewatt_simulation.backtest.trade_off import carbon_prices, usual_carbon_prices


def sites(currency="USD", dear=0.2):
    return [
        site("cheap", 600, tariff={"currency": "USD", "price_per_kwh": 0.1}),
        site("clean", 100, tariff={"currency": currency, "price_per_kwh": dear}),
    ]


@pytest.mark.usefixtures("warm_workers")
def test_a_higher_price_of_carbon_buys_tonnes_at_what_the_sites_differ_by(tmp_path):
    """A kWh that moves to the clean site costs 0.1 more and saves 0.5 kg, so load turns at 0.2 a kg."""
    shape = {"days": 1, "tick_minutes": 60, "window_hours": 4}
    path = write_scenario(tmp_path, sites(), links=both_ways("cheap", "clean"), costs={"embodied_weight": 0}, **shape)
    options = ["--policy", "autoscaler", "--carbon-prices", "0.5, 0", "--jobs", "1", "--out", str(tmp_path / "out")]
    result = CliRunner().invoke(app, ["backtest", str(path), *options], env={"COLUMNS": "80"})
    curve = json.loads((tmp_path / "out/summary.json").read_text())["trade_off"]
    assert [point["carbon_per_kg"] for point in curve["points"]] == [0, 0.5]
    assert list(curve["rivals"]) == ["autoscaler", "greedy"]
    thrifty, green = (point["totals"] for point in curve["points"])
    assert thrifty["settled_cost"] < curve["rivals"]["autoscaler"]["settled_cost"] < green["settled_cost"]
    assert green["settled_operating_kg"] < 0.7 * thrifty["settled_operating_kg"]

    page = (tmp_path / "out/report.html").read_text()
    assert 'alt="Carbon against cost' in page
    row = re.search(r"<tr><td>tidewatt at 0.5</td>.*</tr>", page)[0]
    cells = [html.unescape(cell) for cell in re.findall(r"<td[^>]*>(.*?)</td>", row)]
    assert (cells[1].endswith("less"), cells[2].endswith("more"), cells[7]) == (True, True, "1")
    assert float(cells[9]) == pytest.approx(200, rel=0.1)
    assert re.search(rf"tidewatt at 0.5 .* {cells[8]} +{cells[9]}", result.output)


@pytest.mark.parametrize(
    ("given", "asked", "cause"),
    [
        (sites(), [-1], "-1 should be a price per kg"),
        (sites(), ["cheap"], "'cheap' should be a price per kg"),
        (sites(), [float("nan")], "nan should be a price per kg"),
        (sites(), [], "give from 1 to 12"),
        (sites(), list(range(13)), "give from 1 to 12"),
        (sites("EUR"), [0], "one currency"),
        ([sites()[0], site("free")], [0], "'free' has no cost"),
    ],
)
def test_a_curve_that_cannot_be_drawn_is_refused(tmp_path, given, asked, cause):
    with pytest.raises(InputError, match=cause):
        carbon_prices(inputs_of(tmp_path, given), asked)


@pytest.mark.parametrize(
    ("given", "prices"),
    [
        (sites(dear=0.18), [0, 0.1, 0.4, 2]),  # 0.14 a kWh at 0.35 kg
        (sites(dear=27.9), [0, 10, 40, 200]),
        (sites("EUR"), []),
        ([site("a", price_per_kwh=0.1)], []),  # nothing says that money matters
    ],
)
def test_the_usual_prices_suit_the_currency(tmp_path, given, prices):
    assert usual_carbon_prices(inputs_of(tmp_path, given)) == prices
