"""Two sites behind real HAProxy under steady requests, with the real agents, coordinator and planner.

A tick is a minute to the daemons. In each, every site's users send 100 requests while the agents act, and a back end
fails any request beyond its rate, so too few servers show as failed requests, as does one that stops too soon.
"""

from collections import Counter
from contextlib import ExitStack, closing
from itertools import pairwise

import pytest

from support.haproxy import Backends, ask, haproxy, short_folder
from support.processes import wait_for
from support.rig import MINUTE, RATE_RPS, START, Rig, Site
from tidewatt_agents.actuators.haproxy import HaproxyDrain, HaproxyRouter, HaproxySettings
from tidewatt_models.formats.messages import Levers
from tidewatt_models.formats.problem import Reserve

pytestmark = [pytest.mark.haproxy, pytest.mark.slow]
NAMES = ("east", "west")


class ProxiedSite(Site):
    def connect(self, folder, backends):
        def settings(backend):
            return HaproxySettings(driver="haproxy", sockets=[f"{folder}/{self.name}.admin"], backend=backend)

        self.backends, self.started = backends, set(self.machines)
        self.router, self.drains = HaproxyRouter(settings("sites"), self.name), [HaproxyDrain(settings("pool"))]
        for name in self.machines:
            backends.start(name)

    def machines_changed(self):
        running = {name for name, machine in self.machines.items() if machine.running}
        for name in running ^ self.started:
            (self.backends.start if name in running else self.backends.stop)(name)
        self.started = running

    def checked(self):
        """Whether HAProxy's health checks have caught up, as they would within a minute."""
        seen = self.drains[0].read()
        return all(seen[name].healthy == machine.running for name, machine in self.machines.items()) and all(
            leg.up == self.peers[to].alive for to, leg in self.router.read().items()
        )


class LoadedRig(Rig):
    def tick(self):
        self.clock.advance(MINUTE)
        living = [site for site in self.sites.values() if site.alive]
        for site in living:
            site.advance()
        wait_for(lambda: all(site.checked() for site in living))
        self.backends.refill()
        sending = {site.name: self.backends.send(site.name, round(site.arrivals_rps)) for site in living}
        self.cycle()
        self.answers.append({name: future.result() for name, future in sending.items()})

    def run(self, minutes, safe=False):
        super().run(minutes, safe=False)

    def failed(self):
        return sum(answers[None] for tick in self.answers for answers in tick.values())

    def measured_share(self, name, ticks=5):
        answers = sum((tick[name] for tick in self.answers[-ticks:]), Counter())
        assert None not in answers, f"{answers[None]} requests failed"
        return sum(count for server, count in answers.items() if not server.startswith(name)) / answers.total()


@pytest.fixture
def two_sites(program, tmp_path):
    with ExitStack() as stack:

        def start(east, west, **options):
            folder = stack.enter_context(short_folder())
            backends = stack.enter_context(closing(Backends(folder, RATE_RPS)))
            sites = [ProxiedSite("east", **east), ProxiedSite("west", **west)]
            for site in sites:
                site.connect(folder, backends)
                site.proxy = stack.enter_context(haproxy(program("haproxy"), folder, site.name, NAMES, site.machines))
            rig = LoadedRig(tmp_path, *sites, **options)
            rig.backends, rig.answers, rig.sockets = backends, [], folder
            return rig, *sites

        yield start


def by_quarter(*g_per_kwh):
    return lambda time: g_per_kwh[max(0, min(len(g_per_kwh) - 1, (time - START) // (15 * MINUTE)))]


def test_six_plan_changes_are_followed_and_no_request_fails(two_sites, record_property):
    east = {"carbon": by_quarter(600, 100, 600, 300, 100, 600, 300), "settings": {"movable_share": 0.6}}
    rig, east, west = two_sites(east, {"carbon": 300, "settings": {"movable_share": 0.35}}, link_cost=5e-4)
    planned, errors = [], []
    rig.run(14)
    for quarter in range(7):
        rig.run(15 * bool(quarter))
        planned.append([round(rig.planned_share(name), 1) for name in NAMES])
        errors += [abs(rig.measured_share(name) - rig.planned_share(name)) for name in NAMES]
    assert all(before != after for before, after in pairwise(planned)), planned
    assert max(errors) <= 0.02
    assert rig.failed() == 0
    assert min(len(site.written(action)) for site in (east, west) for action in ("on", "off")) >= 10
    record_property("worst_error", max(errors))
    record_property("requests", sum(answers.total() for tick in rig.answers for answers in tick.values()))
    record_property("stops", len(east.written("off") + west.written("off")))


def test_no_request_fails_when_the_destinations_agent_dies_mid_move(two_sites):
    rig, east, west = two_sites({"carbon": by_quarter(300, 600), "boot_minutes": 6}, {}, link_cost=5e-4)
    rig.run_until(lambda: 0.3 < east.router.read()["west"].share < 0.7 and east.running < 11)
    del rig.agents["west"]
    running = west.running
    rig.run(20)
    assert rig.measured_share("east") == 0
    assert east.running >= 10
    assert west.running == running
    rig.start_agent("west")
    rig.run_until(lambda: rig.measured_share("east") > 0.85)
    assert rig.failed() == 0


def test_no_request_fails_on_the_way_to_the_fail_safe_with_slow_boots(two_sites):
    rig, east, west = two_sites({"carbon": 600, "boot_minutes": 12}, {"boot_minutes": 12})
    rig.run_until(lambda: east.running <= 2)
    rig.coordinator = None
    rig.run_until(lambda: rig.agents["east"].state == "fail_safe", most_minutes=100)
    rig.run(10)
    assert rig.measured_share("east") > 0.75  # woken, but not yet serving: only what fits has come home
    rig.run(15)
    assert (rig.measured_share("east"), east.running, west.running) == (0, 24, 24)
    assert rig.failed() == 0


def test_when_a_site_is_killed_the_other_carries_the_promised_share_at_once_and_wakes_the_rest(two_sites):
    rig, east, west = two_sites({"carbon": 1200}, {"carbon": 50}, reserve=Reserve(site_loss_share=0.5))
    rig.run(20)
    assert rig.measured_share("east") > 0.9
    assert east.running in (10, 11)  # idle, but kept for half of the 200 requests/s
    del rig.agents["west"]
    west.alive = False
    west.proxy.kill()
    for name in west.machines:
        rig.backends.stop(name)
    east.arrivals_rps = 200  # its users are sent to the site that is left
    rig.run(1)
    first = rig.answers[-1]["east"]
    assert 100 <= first.total() - first[None] < 200
    rig.run(east.boot_minutes + 1)
    assert east.running == 24
    assert rig.answers[-1]["east"][None] == 0


def test_in_shadow_haproxy_sees_no_write(two_sites, caplog):
    def state():
        rows = [row.split() for name in NAMES for row in ask(rig.sockets, name, "show servers state").splitlines()]
        return [(row[1], row[3], row[6], row[7]) for row in rows if len(row) > 7]  # names, admin state and weight

    caplog.set_level("INFO")
    rig, east, west = two_sites({"carbon": 600, "levers": Levers()}, {"levers": Levers()})
    before = state()
    for _ in range(14):
        rig.run(1)
        assert state() == before
    assert (rig.measured_share("east", 14), east.writes, west.writes) == (0, [], [])
    assert "routing: would send 40.0% to 'west'" in caplog.messages
    assert "power: would switch 'east-23' off" in caplog.messages
