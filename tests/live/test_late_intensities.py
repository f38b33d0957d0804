"""A carbon feed that gives a step's intensity after the step was booked."""

from types import SimpleNamespace

import pytest

from live.harness import DAY, HOUR, MINUTE, NOON, write_series
from live.watttime import WattTime, watttime_settings
from support.installation import Installation
from support.records import step
from tidewatt_agents.uplink.http import HttpUplink
from tidewatt_models.formats.late_intensities import LateIntensities, StepIntensity
from tidewatt_models.formats.messages import Report
from tidewatt_runtime.http.client import CallError, Reply

G_PER_KWH_PER_LB_PER_MWH = 0.45359237


def late_file(path, hours, **more):
    write_series(path, "carbon_g_per_kwh", NOON - DAY, hours)
    return {"provider": "file", "file": str(path), "signal": "average"} | more


def test_a_signal_that_is_72_hours_late_holds_nothing_back_and_is_booked_after_a_restart(
    configure, start, serve, clock
):
    config = configure(carbon=watttime_settings(serve(WattTime(now=clock.now)), "average"))
    loop = start(config)
    loop.turn()
    for _ in range(8):
        loop.turn(15 * MINUTE)
    first = loop.store.ledger.rows()
    # 1.5 x (10 x 0.1 + 40 x 0.1 / 20) kW
    assert [(row.grid_kw, row.clusters[0].active, row.operating_kg) for row in first] == [
        (pytest.approx(1.8), 10, None)
    ] * 2
    assert (loop.degraded(), loop.agent.state) == ("", "following")
    assert all(440 < g_per_kwh < 570 for g_per_kwh in loop.agent.outlook.carbon_g_per_kwh)

    clock.advance(71 * HOUR)
    loop = start(config)
    loop.turn()
    assert [row.operating_kg is None for row in loop.store.ledger.rows()[:2]] == [False, True]
    loop.turn(HOUR)
    rows = loop.store.ledger.rows()[:2]
    expected_kg = [1.8 * lb * G_PER_KWH_PER_LB_PER_MWH / 1000 for lb in (1120, 1130)]
    assert [row.operating_kg for row in rows] == pytest.approx(expected_kg)
    assert [row.saving.saved_kg for row in rows] == [0, 0]
    carbon = {"carbon_g_per_kwh", "operating_kg", "saving", "estimate"}
    assert [row.model_dump(exclude=carbon) for row in rows] == [row.model_dump(exclude=carbon) for row in first]
    assert loop.store.ledger.totals()[0].operating_kg == pytest.approx(sum(expected_kg))
    assert loop.store.corrections() == []


def test_a_gap_that_the_feed_fills_later_is_booked(configure, start, tmp_path):
    path = tmp_path / "late.csv"
    loop = start(configure(carbon=late_file(path, [300] * 24 + [None] + [300] * 30)))
    loop.turn()
    loop.turn(5 * HOUR)
    assert [row.carbon_g_per_kwh for row in loop.store.ledger.rows()] == [None] + [300] * 4
    late_file(path, [300] * 24 + [123] + [999] * 30)
    loop.turn(15 * MINUTE)
    assert [row.carbon_g_per_kwh for row in loop.store.ledger.rows()] == [123] + [300] * 4


def test_only_the_sites_own_token_completes_its_row(fork, tmp_path):
    record = step(0, None, fields={"time": NOON - HOUR})
    late = LateIntensities(
        step_minutes=60, carbon_signal="average", steps=[StepIntensity(time=record.time, carbon_g_per_kwh=400)]
    )
    with Installation(fork, tmp_path) as installation:
        coordinator = installation.coordinator(sites=("east", "west")).start()

        def uplink(owner):
            def call(method, path, **options):
                headers = {"Authorization": f"Bearer token-of-{owner}"}
                reply = coordinator.http.request(method, path, headers=headers, **options)
                return Reply(reply.status_code, reply.headers, reply.content)

            return HttpUplink(SimpleNamespace(call=call), "east")

        uplink("east").send(Report(sent_at=NOON, start=NOON, step_minutes=60, steps=[record]))
        with pytest.raises(CallError, match="HTTP 40"):
            uplink("west").send_intensities(late)
        assert uplink("east").send_intensities(late)
        assert [row["operating_kg"] for row in coordinator.get("/v1/ledger")["steps"]] == [pytest.approx(4)]
