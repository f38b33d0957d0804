"""`tidewatt flex`, on a problem file and against a coordinator."""

import json

import pytest

import tidewatt
from grid.coordinated import run, serve_commands
from planner.problems import battery, problem, site
from support.rig import MINUTE, Rig, Site
from tidewatt_models import planner
from tidewatt_models.errors import InputError


@pytest.fixture
def file(tmp_path):
    """Power costs the same in every hour, so the battery idles. It gives 5 kW at most."""
    stored = battery(capacity_kwh=100, power_kw=5, efficiency=0.9, min_soc=0, max_soc=1, soc=0.5)
    home = site(demand=[500] * 4, carbon_g_per_kwh=[400] * 4, price_per_kwh=[0.2] * 4, battery=stored)
    (tmp_path / "problem.json").write_text(problem(home).model_dump_json())
    return tmp_path / "problem.json"


def test_a_quote_from_a_file_costs_the_batterys_losses(file):
    quote = tidewatt.flex(tidewatt.read_problem(file), "home", hours=1, notice_minutes=60)
    lost_kwh = quote.shed_kw * (1 / 0.9**2 - 1)
    assert 1 < quote.shed_kw <= 5
    assert (quote.carbon_kg, quote.money) == pytest.approx((0.4 * lost_kwh, 0.2 * lost_kwh), rel=0.01)
    options = "flex", "home", file, "--hours", 1, "--notice-minutes", 60
    assert json.loads(run(*options, "--json").stdout) == quote.model_dump(mode="json")
    assert f"home can keep a limit of {quote.limit_kw:g} kW" in run(*options).stdout


def test_a_cost_is_not_taken_from_an_unfinished_plan(file, monkeypatch):
    solve = planner.plan
    monkeypatch.setattr(planner, "plan", lambda one, **_: solve(one).replace(termination="time_limit"))
    assert "The cost is unknown" in run("flex", "home", file, "--hours", 1).stdout


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("away", "--hours", 1), "there is no site 'away', only home"),
        (("home", "--hours", "nan"), "hours: should be"),
        (("home", "--hours", 1, "--notice-minutes", -1), "notice_minutes: should be"),
        (("home", "--hours", 5), "the forecasts end at"),
    ],
)
def test_a_bad_request_is_refused(file, options, cause):
    with pytest.raises(InputError, match=cause):
        run("flex", options[0], file, *options[1:])


def test_a_quote_from_the_coordinator_counts_on_the_other_site_only_while_that_speaks(tmp_path, monkeypatch):
    rig = Rig(tmp_path, Site("east", 100), Site("west", 600))
    serve_commands(rig.coordinator, monkeypatch)
    options = "--hours", 0.5, "--notice-minutes", 25
    assert run("flex", "east", *options).exit_code == 1
    rig.run(3)
    with_west = json.loads(run("flex", "east", *options, "--json").stdout)
    assert with_west["shed_kw"] > 0
    assert with_west["money"] is None
    rig.clock.advance(5 * MINUTE)
    rig.agents["east"].cycle()
    alone = json.loads(run("flex", "east", *options, "--json").stdout)
    assert alone["limit_kw"] > with_west["limit_kw"]
    assert "site 'west' is not being planned" in run("flex", "west", *options).stderr
    rig.store.close()
