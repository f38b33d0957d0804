"""Whatever valid reports a site without links sends, the others have the same plan and ledger."""

import json

import numpy as np
import pytest

from isolation.fleet import outlook
from isolation.oddities import odd_outlook, odd_step
from support.records import step
from support.scenarios import HOUR
from tidewatt_models.formats.timing import stamp
from tidewatt_models.planner.solve import strategy

ROUNDS = 12


def of_the_others(fleet):
    plan = fleet.coordinator.plan
    return [site for site in plan.sites if site.name != "odd"], plan.flows


def ledger_of_the_others(fleet):
    ledger = fleet.store.ledger
    return ledger.rows("dirty"), ledger.rows("clean"), [one for one in ledger.totals() if one.site != "odd"]


def no_constant(name):
    raise AssertionError(f"{name} in an answer")


@pytest.mark.parametrize("seed", range(3))
def test_a_site_without_links_can_harm_only_itself(new_fleet, monkeypatch, seed):
    monkeypatch.setattr(strategy, "_MOST_PARTS_BRANCHED", 0)  # which would take seconds in each round
    rng, fleet, statuses = np.random.default_rng(seed), new_fleet(), set()
    hours = range(-ROUNDS, 0)
    for name, changes in (("clean", {}), ("dirty", {"sent_rps": {"clean": 300}})):
        fleet.report(outlook(name), steps=[step(hour, rps=500, **changes).model_dump(mode="json") for hour in hours])
    fleet.report_the_others()
    fleet.cycle()
    plan, ledger, began = of_the_others(fleet), ledger_of_the_others(fleet), fleet.clock.now()
    assert fleet.moved_rps == pytest.approx(500)

    for hour in hours:
        fleet.next_step()
        fleet.report_the_others()
        wild, time = rng.choice([0, 0.05]), stamp(fleet.coordinator.timing.floor(began + hour * HOUR))
        statuses.add(fleet.report(odd_outlook(rng, wild), steps=[odd_step(rng, wild, time)]).status_code)
        assert fleet.cycle().start == fleet.coordinator.plan.start
        assert of_the_others(fleet) == plan
        assert ledger_of_the_others(fleet) == ledger
        assert fleet.causes("dirty") == fleet.causes("clean") == []
        assert json.loads(fleet.client.get("/v1/ledger").text, parse_constant=no_constant)["steps"]
        samples = [line for line in fleet.client.get("/metrics").text.splitlines() if "_kg" in line and line[0] != "#"]
        assert np.isfinite([float(line.rpartition(" ")[2]) for line in samples]).all()
        assert fleet.client.get("/").is_success
    assert statuses == {200, 422}
