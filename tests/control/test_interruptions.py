"""Something goes wrong half-way. The site has 24 machines that carry 10 requests/s each, and needs 11."""

import pytest

from support.rig import Site
from tidewatt_agents.actuators.protocols import PartlyReadError
from tidewatt_agents.reconcile.memory import control_file
from tidewatt_agents.reconcile.pause import PauseFile
from tidewatt_models.formats.heartbeat import Override


def pause_here(rig, name):
    PauseFile(rig.folder / name).begin(Override(kind="pause", by="sre", id=0, made_at=rig.clock.now()))


def test_a_pause_is_never_on_disk_as_complete_while_servers_are_off(new_rig, monkeypatch):
    """`tidewatt pause` reads the file at any moment of the agent's cycle."""
    rig, site = new_rig(Site("a"))
    rig.run(6)
    seen = []
    monkeypatch.setattr(site.power, "switch", lambda *_: seen.append(control_file(rig.folder / "a").load()))
    pause_here(rig, "a")
    rig.run(1)
    assert (seen[0].pause_made_at is not None, len(seen[0].unrestored)) == (True, 13)


def test_a_pause_brings_home_only_what_fits_when_servers_cannot_be_woken(new_rig, monkeypatch):
    rig, east, _ = new_rig(Site("east", 600, settings={"movable_share": 0.5}), Site("west"))
    rig.run(10)
    with monkeypatch.context() as patch:
        patch.setattr(east.power, "read", lambda _: 1 / 0)
        pause_here(rig, "east")
        rig.run(20)
        assert (east.serving, east.shares["west"]) == (6, pytest.approx(0.4))
        assert "routing" in rig.agents["east"].control.real.unrestored()
    rig.run(8)
    assert (east.serving, east.shares) == (24, {})


def test_a_blind_pause_leaves_traffic_where_it_is_served_when_servers_cannot_be_woken(new_rig, monkeypatch):
    rig, east, _ = new_rig(Site("east", 600, settings={"movable_share": 0.5}), Site("west"))
    rig.run(10)
    monkeypatch.setattr(east.power, "read", lambda _: 1 / 0)
    east.arrivals_rps = None
    pause_here(rig, "east")
    rig.run(20)
    assert east.shares["west"] == pytest.approx(0.5, abs=0.01)


def test_servers_whose_controllers_do_not_answer_stay_ready_for_a_surge(new_rig, monkeypatch):
    rig, site = new_rig(Site("a"))
    monkeypatch.setattr(site.power, "read", lambda _: 1 / 0)
    rig.run(5)
    site.arrivals_rps = 200
    rig.run(1, safe=False)
    assert site.serving == 21


@pytest.mark.parametrize("change", ["pause", "protect", "blind"])
def test_a_refused_shutdown_is_not_tried_again_once_nothing_may_stop(new_rig, monkeypatch, change):
    rig, site = new_rig(Site("a"))
    with monkeypatch.context() as patch:
        patch.setattr(site.power, "switch", lambda *_: 1 / 0)
        rig.run(4)
    if change == "pause":
        pause_here(rig, "a")
    site.arrivals_rps = None if change == "blind" else 100
    for machine in site.machines.values():
        machine.stoppable = change != "protect"
    rig.run(2)
    assert site.written("off") == []


def test_a_server_that_was_told_late_gets_its_full_time_to_shut_down(new_rig, monkeypatch):
    rig, site = new_rig(Site("a"))
    with monkeypatch.context() as patch:
        patch.setattr(site.power, "switch", lambda *_: 1 / 0)
        rig.run(14)
    told = []
    monkeypatch.setattr(site.power, "switch", lambda server, on: told.append(server))
    rig.run(5)
    assert len(told) == 13
    assert not any(site.machines[name].open for name in told)


def test_woken_servers_get_work_from_one_drain_while_another_cannot_be_read(new_rig, monkeypatch):
    site = Site("a")
    other = type(site.drains[0])(site)
    site.drains.insert(0, other)
    rig, _ = new_rig(site)
    rig.run(6)
    monkeypatch.setattr(other, "read", lambda: 1 / 0)
    site.arrivals_rps = 150
    rig.run(6, safe=False)
    assert site.serving == 16


def test_a_drain_that_is_partly_read_opens_servers_but_stops_none(new_rig, monkeypatch):
    rig, site = new_rig(Site("a"))
    rig.run(6)
    read = site.drains[0].read

    def partly():
        raise PartlyReadError("one of two is down", read())

    monkeypatch.setattr(site.drains[0], "read", partly)
    site.arrivals_rps = 150
    rig.run(6, safe=False)
    site.arrivals_rps = 100
    rig.run(10)
    assert site.serving == 16
    assert "actuator drain cannot be read: one of two is down" in rig.agents["a"].degraded


def test_a_failed_server_is_forgotten_once_it_has_left_the_site(new_rig):
    rig, site = new_rig(Site("a"))
    rig.run(6)
    site.machines["a-11"].broken, site.arrivals_rps = True, 110
    rig.run_until(lambda: site.machines["a-11"].failed, most_minutes=17)
    del site.machines["a-11"]
    pause_here(rig, "a")
    rig.run(7)
    assert rig.agents["a"].control.real.unrestored() == []
