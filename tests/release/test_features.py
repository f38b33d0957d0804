"""What an agent tells a coordinator that lacks a feature."""

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from release.stores import report
from tidewatt_agents.uplink.http import HttpUplink
from tidewatt_models.errors import InputError
from tidewatt_models.formats.features import FEATURES, needed_features, translated
from tidewatt_models.formats.messages import Changes, Levers, Report
from tidewatt_models.formats.problem import Battery, DemandCharge
from tidewatt_models.ledger.modelled_power import modelled_kw, step_curve
from tidewatt_models.physics.power import loaded_kw
from tidewatt_runtime.http.client import CallError, Reply

CURVE_KW = (0.08, 0.18, 0.22)


def with_a_bill_and_limits(site):
    later = site.steps - 1
    return site.replace(
        grid_limit_kw=[9.0] * later + [4.0],
        voluntary_limit_kw=[None] * later + [2.0],
        demand_charges=[DemandCharge(name="month", price_per_kw=10)],
        battery=Battery(capacity_kwh=9, power_kw=3, efficiency=1, min_soc=0, max_soc=1, soc=1, wear_cost_per_kwh=0.1),
    )


def test_a_varying_limit_becomes_its_present_one_and_a_voluntary_one_never_becomes_firm():
    native = report()
    sent, losses = translated(native.replace(outlook=with_a_bill_and_limits(native.outlook)), FEATURES)
    told = sent.outlook.model_dump()
    assert told["grid_limit_kw"] == 9
    assert not {"voluntary_limit_kw", "demand_charges", "wear_cost_per_kwh"} & {*told, *told["battery"]}
    assert len(losses) == 4


def test_it_overhead_becomes_part_of_the_servers_figures():
    """Five servers serve 9 requests/s: 1.5 x (5 x 0.1 + 9 x 0.005) + 0.3 kW."""
    sent, losses = translated(report(overhead="it"), FEATURES)
    assert losses == []
    assert modelled_kw(sent.steps[0]) == pytest.approx(1.1175)
    for outlook in (sent.outlook, sent.shadow.outlook):
        assert (outlook.pue, outlook.overhead) == (1, "peak")
        assert (outlook.clusters[0].idle_kw, outlook.clusters[0].peak_kw) == pytest.approx((0.15, 0.3))


@given(
    pue=st.floats(1, 3),
    idle_kw=st.floats(0, 0.2),
    curve_kw=st.sampled_from([None, CURVE_KW]),
    more=st.integers(0, 5),
    load_rps=st.floats(0, 200),
)
def test_that_changes_no_power(pue, idle_kw, curve_kw, more, load_rps):
    def powers_kw(one):
        curve = step_curve(one.steps[0].power_model, one.steps[0].clusters, {"repair-1": more})
        return curve.kw(load_rps), loaded_kw(one.outlook.clusters[0], one.outlook, load_rps / 10)

    native = report(overhead="it", pue=pue, hardware={"idle_kw": idle_kw, "power_curve_kw": curve_kw})
    assert powers_kw(translated(native, ["it_overhead"])[0]) == pytest.approx(powers_kw(native))


def test_a_curve_becomes_the_line_between_its_ends():
    sent, [loss] = translated(report(overhead="it", hardware={"power_curve_kw": CURVE_KW}), FEATURES)
    [cluster] = sent.steps[0].clusters
    assert (cluster.idle_kw, cluster.peak_kw, cluster.power_curve_kw) == pytest.approx((0.12, 0.33, None))
    assert "power curves" in loss


@given(st.sets(st.sampled_from(sorted(FEATURES))))
def test_a_translation_is_valid_and_needs_just_the_other_features(lacking):
    native = report(overhead="it", hardware={"power_curve_kw": CURVE_KW}, stops_per_hour=2)
    native = native.replace(outlook=native.outlook.replace(closed=[True] * native.outlook.steps, wake_headroom=0.5))
    native = native.replace(outlook=with_a_bill_and_limits(native.outlook))
    native = native.replace(
        steps=[step.replace(changes=Changes(switching_kw=1), work_unit="tokens/s") for step in native.steps]
    )
    sent = Report.parse(translated(native, lacking)[0].model_dump(mode="json"), "the translation")
    assert set(needed_features(sent)) == FEATURES.keys() - lacking - {"services"}  # which would leave no outlook


@pytest.mark.parametrize(
    ("keys", "changes", "binds"),
    [
        ({"stops_per_hour": 8}, {}, True),
        ({"wakes_per_hour": 8}, {}, True),
        ({"stops_per_hour": 9, "wakes_per_hour": 9, "boot_minutes": 10}, {}, False),
        ({"stops_per_hour": 30}, {"step_minutes": 15}, True),
        ({"stops_per_hour": 8}, {"levers": None, "shadow": None}, True),
        ({"stops_per_hour": 8}, {"levers": Levers(routing=True), "shadow": None}, False),
        ({"stops_per_hour": 8}, {"levers": Levers(routing=True)}, True),
    ],
)
def test_a_budget_is_lost_only_if_it_could_bind(keys, changes, binds):
    assert bool(translated(report(**keys).replace(**changes), FEATURES)[1]) == binds


class Coordinators:
    """Answers as a coordinator with these `features` would, or as the release if they are None."""

    def __init__(self, features):
        self.features, self.status, self.stored = features, 200, []

    def call(self, method, path, params, json):
        status, body = self.status, {"status": "ok"}
        if path.startswith("/v2/") and self.features is None:
            status = 404
        elif lacking := [name for name in (params or {}).get("needs", []) if name not in self.features]:
            status, body = 409, {"detail": "too old", "lacking": lacking}
        elif status == 200:
            self.stored.append(Report.parse(json, "the report"))
        return Reply(status, httpx.Headers(), httpx.Response(status, json=body).content)


def test_each_report_suits_whichever_coordinator_answers_it():
    coordinators, native = Coordinators(None), report(overhead="it", stops_per_hour=2)
    uplink = HttpUplink(coordinators, "east")
    for features, losses in ((None, 1), (FEATURES, 0), (None, 1), (["budgets"], 0), (["it_overhead"], 1)):
        coordinators.features = features
        uplink.send(native)
        assert set(needed_features(coordinators.stored.pop())) == {"it_overhead", "budgets"} & set(features or ())
        assert (len(uplink.degraded), coordinators.stored) == (losses, [])


@pytest.mark.parametrize(("status", "error"), [(422, InputError), (404, CallError), (500, CallError)])
def test_a_report_that_was_not_stored_raises(status, error):
    coordinators = Coordinators(FEATURES)
    coordinators.status = status
    with pytest.raises(error):
        HttpUplink(coordinators, "east").send(report(overhead="it"))


def test_a_coordinator_stores_nothing_of_a_report_that_needs_a_later_feature(installation):
    native = report(overhead="it")
    installation.clock.set(native.sent_at)
    coordinator = installation.coordinator().start()

    def post(*needs):
        headers, body = {"Authorization": "Bearer token-of-east"}, native.model_dump(mode="json")
        return coordinator.http.post("/v2/sites/east/report", params={"needs": needs}, json=body, headers=headers)

    refused = post("it_overhead", "teleport")
    assert (refused.status_code, refused.json()["lacking"]) == (409, ["teleport"])
    assert coordinator.get("/v1/ledger")["steps"] == []
    assert post(*FEATURES).status_code == 200
    assert [row["power_model"]["overhead"] for row in coordinator.get("/v1/ledger")["steps"]] == ["it"]
