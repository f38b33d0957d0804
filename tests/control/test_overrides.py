import pytest
from fastapi.testclient import TestClient
from pydantic import SecretStr

from support.rig import MINUTE, START, Site
from tidewatt_agents.reconcile.pause import PauseFile
from tidewatt_controller.api.access import Access
from tidewatt_controller.api.routes import build_api
from tidewatt_controller.metrics.collector import Metrics
from tidewatt_models.formats.heartbeat import Override

HALF = {"movable_share": 0.5}


@pytest.fixture
def moved(new_rig):
    rig, east, west = new_rig(Site("east", 600, settings=HALF), Site("west"))
    rig.run(10)
    assert (east.serving, west.serving) == (6, 16)
    return rig, east, west


def test_a_pause_of_everything_restores_in_order_survives_restarts_and_expires(moved):
    rig, east, west = moved
    rig.override("pause", end=START + 40 * MINUTE)
    rig.run(1)
    rig.start_coordinator()
    rig.run(8)
    assert (east.serving, west.serving, east.shares) == (24, 24, {})
    rig.coordinator = None
    rig.start_agent("east")
    rig.run(5)
    assert rig.agents["east"].cycle().startswith("east: paused")
    rig.start_coordinator()
    rig.run(15)
    assert east.serving == 24
    rig.run_until(lambda: east.serving == 6, most_minutes=20)


def test_a_paused_site_is_sent_nothing(moved):
    rig, east, west = moved
    pause = rig.override("pause", site="west")
    rig.run(12)
    assert (east.shares, east.serving, west.serving) == ({"west": 0}, 11, 24)
    rig.coordinator.overrides.lift(pause.id, "sre")
    rig.run_until(lambda: east.shares["west"] > 0.49, most_minutes=20)


def test_a_pause_at_the_site_needs_no_coordinator(moved):
    rig, east, _ = moved
    rig.coordinator = None
    PauseFile(rig.folder / "east").begin(Override(kind="pause", by="sre", id=0, made_at=rig.clock.now()))
    rig.run(8)
    assert (east.serving, east.shares, rig.agents["east"].control.real.unrestored()) == (24, {}, [])


def test_a_pin_keeps_servers_on(moved):
    rig, east, _ = moved
    rig.override("pin", site="east", cluster="web", servers=15)
    rig.run(20)
    assert rig.agents["east"].setpoint.active == {"web": 15}
    assert east.serving >= 15


def test_a_site_is_empty_for_its_maintenance_window_and_only_then(new_rig):
    rig, *_ = new_rig(Site("east", 600, settings=HALF), Site("west"))
    rig.override("drain", site="west", start=START + 45 * MINUTE, end=START + 60 * MINUTE)
    rig.run(25)
    assert rig.landed()["west"] == pytest.approx(150, abs=1)
    rig.run(20)
    for _ in range(14):
        assert rig.landed()["west"] == pytest.approx(0, abs=0.5)
        rig.run(1)
    rig.run(15)
    assert rig.landed()["west"] == pytest.approx(150, abs=1)


def test_only_the_operator_overrides_and_each_is_recorded(moved):
    rig, *_ = moved
    tokens = {name: SecretStr(name) for name in ("east", "west", "reader", "operator")}
    sites = {name: tokens[name] for name in rig.sites}
    client = TestClient(
        build_api(rig.coordinator, Metrics(rig.coordinator), Access(sites, tokens["reader"], tokens["operator"]))
    )

    def post(path, token="operator", **body):
        return client.post(
            f"/v1/overrides{path}", json={"by": "kim"} | body, headers={"Authorization": f"Bearer {token}"}
        )

    assert {post("", token, kind="pause").status_code for token in ("east", "reader", "x")} == {401}
    for body, cause in (
        ({"kind": "drain"}, "a drain needs a site"),
        ({"kind": "pause", "site": "north"}, "there is no site 'north'"),
        ({"kind": "pin", "site": "east", "cluster": "db"}, "has no cluster 'db', only web"),
        ({"kind": "pin", "site": "east", "cluster": "web", "servers": 25}, "has only 24 servers"),
        ({"kind": "pause", "end": "2020-01-01T00:00:00Z"}, "has passed"),
        ({"kind": "pause", "end": "2030-01-01T00:00:00"}, "timezone"),
    ):
        assert cause in post("", **body).json()["detail"]
    made = post("", kind="pause", reason="storm").json()
    rig.run(2)
    assert post(f"/{made['id']}/lift", token="reader").status_code == 401
    assert post("/99/lift").status_code == 404
    post(f"/{made['id']}/lift", by="lee")
    reader = {"Authorization": "Bearer reader"}
    assert client.get("/v1/overrides", headers=reader).json() == {"overrides": []}
    rig.start_coordinator()
    [kept] = rig.coordinator.overrides.all()
    assert (kept.by, kept.reason, kept.made_at) == ("kim", "storm", START + 10 * MINUTE)
    assert (kept.lifted_by, kept.lifted_at) == ("lee", START + 12 * MINUTE)
    assert 'tidewatt_sent_rps{from="east",to="west"}' in client.get("/metrics", headers=reader).text
