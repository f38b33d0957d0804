"""One site of 24 machines that carry 10 requests/s each. 100 requests/s and a margin of 5% need 11."""

from collections import Counter

import numpy as np

from support.rig import MINUTE, Site
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_agents.telemetry.site_inventory import opted_in
from tidewatt_models.fleet import Inventory
from tidewatt_models.formats.problem import Reserve


def names(site, *actions):
    return [int(name[-2:]) for _, name in site.written(*actions)]


def test_the_most_worn_stop_first_and_the_least_worn_wake_first(new_rig):
    rig, site = new_rig(Site("a"))
    rig.run(6)
    assert sorted(names(site, "off")) == list(range(11, 24))
    site.arrivals_rps = 120  # beyond the forecast, so only the fast cycle knows
    rig.run(1, safe=False)
    assert sorted(names(site, "on")) == [11, 12]
    assert len(site.off) == 11


def test_only_servers_that_opted_in_stop_and_every_rack_keeps_its_floor(new_rig):
    site = Site("a", forecast_rps=10, arrivals_rps=10, control={"rack_floor": 2})
    for number, machine in enumerate(site.machines.values()):
        machine.rack, machine.stoppable = f"r{number // 6}", number not in (21, 22, 23)
    rig, _ = new_rig(site)
    rig.run(10)
    assert Counter(one.rack for one in site.machines.values() if one.running) == {"r0": 2, "r1": 2, "r2": 2, "r3": 3}
    assert not {21, 22, 23} & set(names(site, "drain"))
    assert rig.agents["a"].setpoint.active == {"web": 9}  # the plan knows


def test_opting_in_takes_every_label_and_protection_outranks_it():
    hosts = ["web-1", "web-2", "LB-1", "db[1]", "web-3"]
    labels = {"Power Saving": ["yes", "no", "yes", "yes", "yes"], "role": ["web", "web", "web", "web", "dns"]}
    columns = {name: np.array(cells, dtype=object) for name, cells in labels.items()}
    inventory = Inventory(hosts, ["m"] * 5, [1] * 5, [1] * 5, [False] * 5, [0] * 5, labels=columns)
    opt_in = {"power_saving": ["yes"], "role": ["web"]}
    assert opted_in(inventory, ControlSettings(opt_in=opt_in, protected=["lb-*", "db[1]"])) == ["web-1"]
    assert opted_in(inventory, ControlSettings(opt_in={"misspelt": ["yes"]})) == []


def test_no_server_stops_until_the_operator_has_given_a_site_loss_share(new_rig):
    rig, site = new_rig(Site("a"), reserve=Reserve())
    rig.run(10)
    assert (site.writes, rig.agents["a"].setpoint.active) == ([], {"web": 24})


def test_the_plan_spreads_the_stop_budget_over_its_steps(new_rig):
    rig, _ = new_rig(Site("a", control={"stops_per_hour": 9}))
    rig.run(5)
    [cluster] = rig.coordinator.plan.sites[0].clusters
    assert [cluster.active(step) for step in range(3)] == [22, 20, 18]


def test_stops_are_budgeted_and_wakes_staggered_whatever_the_plan_asks(new_rig, monkeypatch):
    monkeypatch.setattr(Rules, "budgets", {})
    rig, site = new_rig(Site("a", control={"stops_per_hour": 9, "drains_at_once": 2, "wakes_per_minute": 4}))
    rig.run(30)
    assert max(Counter(time for time, _ in site.written("drain")).values()) == 2
    assert site.running == 24 - 9
    rig.override("pause")
    rig.run(4)
    assert list(Counter(time for time, _ in site.written("on")).values()) == [4, 4, 1]


def test_the_minimum_off_time_holds_against_a_plan_but_yields_to_load(new_rig):
    rig, site = new_rig(Site("a", control={"min_off_minutes": 40}))
    rig.run(5)
    site.forecast_rps = 150
    rig.run(20)
    rig.start_agent("a")
    rig.run(2)
    assert rig.agents["a"].setpoint.active["web"] >= 15
    assert site.written("on") == []
    site.arrivals_rps = 120
    rig.run(1, safe=False)
    assert len(site.written("on")) == 2


def test_a_server_that_does_not_boot_is_a_failure_and_another_takes_its_place(new_rig):
    rig, site = new_rig(Site("a"))
    rig.run(6)
    broken = site.machines["a-11"]
    broken.broken, site.arrivals_rps = True, 110
    rig.run_until(lambda: broken.failed, most_minutes=17)
    rig.run(5)
    assert (names(site, "on"), site.serving) == ([11, 12], 12)
    assert "a-11" not in site.off  # so it pages
    assert "1 servers did not boot, such as 'a-11'" in rig.agents["a"].degraded
    assert rig.coordinator.plan.sites[0].clusters[0].available == 23
    broken.broken = False
    rig.run(3)
    assert not broken.failed


def test_a_server_that_booted_while_its_agent_was_dead_has_not_failed(new_rig, caplog):
    rig, site = new_rig(Site("a"))
    rig.run(6)
    site.arrivals_rps = 110
    rig.run(1)
    del rig.agents["a"]
    rig.run(40)
    rig.start_agent("a")
    rig.run(2)
    assert site.machines["a-11"].open
    assert "did not boot" not in caplog.text


def test_an_outage_of_the_controllers_stops_nothing_and_strands_nothing(new_rig, monkeypatch):
    rig, site = new_rig(Site("a"))
    with monkeypatch.context() as patch:
        patch.setattr(site.power, "read", lambda _: 1 / 0)
        rig.run(4)
        assert site.written("off") == []
    rig.run(4)
    with monkeypatch.context() as patch:
        patch.setattr(site.power, "read", lambda _: 1 / 0)
        rig.override("pause")
        rig.run(17)
        assert sum(machine.failed for machine in site.machines.values()) == 13
    rig.run(7)
    assert (site.serving, any(machine.failed for machine in site.machines.values())) == (24, False)


def test_a_site_that_cannot_be_observed_after_a_restart_wakes_what_it_stopped(new_rig, monkeypatch):
    rig, site = new_rig(Site("a"))
    rig.run(6)
    rig.start_agent("a")
    monkeypatch.setattr(site, "observe", lambda _: 1 / 0)
    rig.agents["a"].cycle()
    assert len(site.written("on")) == 13


def test_a_server_that_stays_busy_is_never_switched_off(new_rig):
    rig, site = new_rig(Site("a", control={"drain_minutes": 10, "min_on_minutes": 60}))
    site.machines["a-23"].busy = True
    rig.run(20)
    assert 23 not in names(site, "off")
    assert (site.machines["a-23"].open, site.running) == (True, 11)


def test_drift_is_reported_and_mended(new_rig):
    rig, site = new_rig(Site("a"))
    rig.run(6)
    reopened, started = site.machines["a-20"], site.machines["a-21"]
    reopened.open = True
    started.powered = started.running = True
    rig.run(1)
    assert rig.agents["a"].control.real.journal.drifting == {"drain", "power"}
    assert (reopened.open, started.open, started.running) == (False, True, True)


def test_a_server_that_somebody_else_took_out_is_left_alone_and_not_planned_on(new_rig):
    rig, site = new_rig(Site("a"))
    site.machines["a-00"].open = False
    rig.run(6)
    rig.override("pause")
    rig.run(6)
    assert "a-00" not in {target for _, _, target in site.writes}
    assert rig.coordinator.plan.sites[0].clusters[0].available == 23


def test_a_refused_command_is_reported_and_tried_again(new_rig, monkeypatch):
    rig, site = new_rig(Site("a"))
    with monkeypatch.context() as patch:
        patch.setattr(site.power, "switch", lambda *_: 1 / 0)
        rig.run(4)
        assert site.running == 24
        assert "actuator power cannot switch 'a-11' off: division by zero" in "; ".join(rig.agents["a"].degraded)
    rig.run(3)
    assert (site.running, rig.agents["a"].degraded) == (11, [])


def test_nothing_stops_while_anything_is_unknown(new_rig, monkeypatch):
    rig, site = new_rig(Site("a", arrivals_rps=None))
    rig.run(3)
    site.arrivals_rps = 100
    with monkeypatch.context() as patch:
        patch.setattr(site.drains[0], "read", lambda: 1 / 0)
        rig.run(3)
    rig.coordinator = None
    rig.run(3)
    assert site.writes == []
    rig.start_coordinator()
    rig.run(6)
    assert site.running == 11


def test_nothing_stops_that_could_not_be_remembered(new_rig):
    rig, site = new_rig(Site("a"))
    (rig.folder / "a" / "control.json").mkdir()
    rig.run(4)
    assert site.writes == []
    assert any("control.json cannot be written" in cause for cause in rig.agents["a"].degraded)


def test_the_fail_safe_wakes_no_more_than_the_grid_limit_allows(new_rig):
    # A loaded machine takes 0.1 + 0.2 x 0.2 + 0.1 x 10 / 14 = 0.211 kW, so 3.5 kW feed 16.
    rig, site = new_rig(Site("a", settings={"grid_limit_kw": 3.5}))
    rig.run(6)
    rig.coordinator = None
    rig.clock.advance(120 * MINUTE)
    rig.run(6)
    assert (rig.agents["a"].state, site.serving) == ("fail_safe", 16)


def test_a_clock_that_goes_back_does_not_strand_a_boot(new_rig):
    rig, site = new_rig(Site("a"))
    rig.run(6)
    site.machines["a-11"].broken, site.arrivals_rps = True, 110
    rig.run(1)
    rig.clock.jump(-120 * MINUTE)
    rig.run_until(lambda: site.machines["a-11"].failed, most_minutes=17)
