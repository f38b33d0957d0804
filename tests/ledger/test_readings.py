"""What follows from a corrected reading. The site of `step` draws 10 kW, and 0.01 kW more for each request/s."""

import pytest

from support.records import step
from support.scenarios import START
from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import ShadowStep
from tidewatt_models.ledger.corrections import CorrectionRequest
from tidewatt_models.ledger.readings import with_readings

WILD = {"power_kw": 9000.0, "grid_kw": 8995.0, "pv_used_kw": 3.0, "metered": True}
SOUND = {"power_kw": 10.0, "grid_kw": 5.0, "pv_used_kw": 3.0, "metered": True}


@pytest.mark.parametrize(
    ("first", "given", "power_kw", "pv_used_kw", "grid_kw", "metered"),
    [
        (WILD, {"power_kw": 10}, 10, 3, 5, False),
        (WILD, {"power_kw": 4}, 4, 2, 0, False),
        (WILD, {"power_kw": None}, None, None, None, False),
        (WILD, {"grid_kw": 5}, 10, 3, 5, False),
        (WILD, {"grid_kw": 0}, None, None, 0, False),
        (WILD, {"grid_kw": None}, None, None, None, False),
        (WILD, {"power_kw": 10, "grid_kw": 6}, 10, 3, 6, False),
        (WILD | {"grid_kw": 5.5}, {"power_kw": None}, None, None, 5.5, False),
        (SOUND | {"grid_kw": 9000.0}, {"grid_kw": 5.5}, 10, 3, 5.5, True),
        (SOUND, {"pv_kw": 1}, 10, 1, 7, True),
        (SOUND, {"pv_kw": 1, "grid_kw": 5}, 8, 1, 5, False),
        (SOUND, {"pv_kw": None}, 10, None, None, True),
        (SOUND, {"charge_kw": 2, "discharge_kw": 0}, 10, 3, 9, True),
        (SOUND, {"interactive_served_rps": 100}, 10, 3, 5, True),
        (SOUND | {"metered": False}, {"interactive_served_rps": 100}, 11, 3, 6, False),
        (SOUND | {"metered": False}, {"queues.night.served_rps": 200}, 12, 3, 7, False),
        (SOUND | {"metered": False}, {"queues.night.served_rps": None}, None, None, None, False),
    ],
)
def test_power_and_grid_follow_unless_they_were_read_or_given(first, given, power_kw, pv_used_kw, grid_kw, metered):
    """PV gives 3 kW, and the battery 2."""
    row = with_readings(step(0, pv_kw=3.0, battery_kw=2.0, fields=first), given)
    assert (row.power_kw, row.pv_used_kw, row.grid_kw) == pytest.approx((power_kw, pv_used_kw, grid_kw))
    assert row.metered is metered


def test_a_false_violation_of_the_sla_goes_with_the_false_load():
    first = step(0, rps=1e6, fields={"firm_rps": 1e6 + 30, "capacity_rps": 1600, "sla_violated": True})
    right, missing = (with_readings(first, {"interactive_served_rps": rps}) for rps in (100, None))
    assert (right.firm_rps, right.sla_violated, missing.firm_rps, missing.sla_violated) == (130, False, None, None)


def test_what_was_worked_out_from_false_arrivals_does_not_stay():
    fields = {"interactive_arrived_rps": 1e6, "imagined": ShadowStep(interactive_served_rps=5e5)}
    first = step(0, sent_rps={"b": 5e5}, fields=fields)
    with pytest.raises(InputError, match=r"more than arrived; correct sent_rps\.b too"):
        with_readings(first, {"interactive_arrived_rps": 100})
    row = with_readings(first, {"interactive_arrived_rps": 100, "sent_rps.b": 50})
    assert (row.changes.sent_rps, row.imagined.interactive_served_rps) == ({"b": 50}, None)
    with pytest.raises(InputError, match="more than the 100 requests/s that arrived"):
        with_readings(row, {"sent_rps.b": 5000})


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"reason": " "}, "reason: should say why"),
        ({"reason": "a\x1b[2Jb"}, "reason: should say why"),
        ({"by": ""}, "by: "),
        ({"readings": {}}, "either give readings or revert"),
        ({"revert": True}, "either give readings or revert"),
        ({"readings": {"power_kw": -1}}, "'power_kw' should not be negative"),
        ({"readings": {"power_kw": float("nan")}}, "power_kw: .*finite"),
        ({"readings": {"power_kw": "1"}}, "power_kw: .*number"),
        ({"readings": {"sent_rps.b": None}}, "needs a figure"),
        ({"end": START}, "end should lie after start"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(fields, cause):
    good = {"site": "a", "start": START, "readings": {"price_per_kwh": -0.1}, "by": "kim", "reason": "a bad feed"}
    CorrectionRequest.parse(good, "it")
    with pytest.raises(InputError, match=cause):
        CorrectionRequest.parse(good | fields, "it")
