"""What goes wrong, and what operators do. A fault is a generator: it strikes, yields its length in ticks, and heals."""

import math
from copy import copy

from histories.machines import WILD_KW, Crash
from support.rig import CAPACITY_RPS, MINUTE, RATE_RPS
from tidewatt_agents.reconcile.pause import PauseFile
from tidewatt_models.errors import InputError
from tidewatt_models.formats.grid import GridEvent
from tidewatt_models.formats.heartbeat import Override
from tidewatt_models.formats.messages import Levers


def _site(world):
    return world.random.choice(list(world.sites.values()))


def _process(world):
    return world.random.choice([None, *world.sites])


def _ticks(world):
    """Mostly short, but often longer than a plan holds."""
    return world.random.choice([1, 1, 2, 3, 4, 6, 9, 12])


def crash(world):
    name = _process(world)
    if not world.lives(name):
        return
    fuse = world.sites[name].fuse if name else world.fuse
    fuse.left = world.random.randrange(20 if name else 8)
    yield 1
    fuse.left = None
    if world.lives(name):
        world.kill(name, "between cycles")
    yield world.random.choice([0, 0, _ticks(world)])
    if not world.lives(name):
        world.revive(name)


def partition(world):
    wires = world.random.choice([list(world.wires.values()), [world.wires[_site(world).name]]])
    cut = world.random.choice(["requests", "replies", "both"])
    world.note("two-way partition" if cut == "both" else "one-way partition", f"{cut} of {[w.name for w in wires]}")
    for wire in wires:
        wire.cut = cut
    yield _ticks(world)
    world.log("the partition heals")
    for wire in wires:
        wire.cut = None


def noise(world):
    chance = world.random.choice([0.2, 0.5])
    for wire in world.wires.values():
        wire.noise = chance
    yield 2 + _ticks(world)
    for wire in world.wires.values():
        wire.noise = 0.0


def clock_jump(world):
    name = _process(world)
    by = world.random.choice([-1, 1]) * world.random.choice([7, 40, 60, 180, 1440]) * MINUTE
    _jump(world, name, by)
    yield _ticks(world)
    _jump(world, name, -by)


def _jump(world, name, by):
    world.note("clock jump", f"{name or 'the coordinator'} by {by / MINUTE:+.0f} min")
    world.clock_of(name).offset += by
    world.judge.jumped(name, by)


def old_store(world):
    """The coordinator's file is replaced by an older copy, with no word to it."""
    content, kept = world.database.copy(), world.judge.backed_up()
    yield _ticks(world)
    if lived := world.lives(None):
        world.kill(None, "between cycles")
    world.note("store restored", "")
    world.database.replace(content)
    world.judge.restored(kept)
    if lived:
        world.revive(None)


def deposed_leader(world):
    """Another takes over, and the old leader goes on handing out what it has, as if its lease did not stop it."""
    if not world.lives(None):
        return
    world.note("leader deposed", "")
    world.deposed = world.coordinator
    world.deposed.clock = copy(world.deposed.clock)  # its machine does not reboot with the other's
    world.revive(None)
    yield 2 + _ticks(world)
    world.deposed = None


def blindness(world):
    site, what = _site(world), world.random.choice(["arrivals", "fleet", "routing", "drain", "power"])
    world.note("reading lost", f"{site.name}: {what}")
    site.unreadable.add(what)
    yield _ticks(world)
    world.log(f"{site.name} reads {what} again")
    site.unreadable.discard(what)


def flaky_actuators(world):
    site = _site(world)
    site.flakiness = 0.4
    yield _ticks(world)
    site.flakiness = 0.0


def slow_boots(world):
    site = _site(world)
    site.boot_minutes, usual = world.random.choice([35, 70]), 4
    world.note("slow boots", f"{site.name}: {site.boot_minutes} min")
    yield 2 + _ticks(world)
    site.boot_minutes = usual


def dead_servers(world):
    site = _site(world)
    machines = list(site.machines.values())[-world.random.randint(1, 3) :]  # the most worn stop first
    world.note("servers that never boot", [machine.name for machine in machines])
    for machine in machines:
        machine.broken = True
    yield 4 + _ticks(world)
    world.log(f"{site.name}'s servers are repaired")
    for machine in machines:
        machine.broken = False


def long_work(world):
    for machine in _site(world).machines.values():
        machine.busy = machine.running and machine.open
    yield 0


def fewer_arrivals(world):
    site = _site(world)
    site.true_rps *= world.random.choice([0.5, 0.9])
    world.note("arrivals fall", f"{site.name}: to {site.true_rps:.1f} rps")
    yield 0


def more_arrivals(world):
    """They may pass what all the site's servers carry, but then do not last."""
    site = _site(world)
    full_rps = site.servers * CAPACITY_RPS
    site.true_rps = min(site.true_rps * world.random.choice([1.1, 1.5, 2.5]), 2 * full_rps)
    world.note("arrivals rise", f"{site.name}: to {site.true_rps:.1f} rps")
    yield _ticks(world)
    site.true_rps = min(site.true_rps, 0.875 * full_rps)
    world.log(f"{site.name} has {site.true_rps:.1f} rps")


def wild_reading(world):
    site, name = _site(world), world.random.choice(["arrivals_rps", "arrivals_rps", "served_rps", "power_kw"])
    value, ticks = world.random.choice([WILD_KW, WILD_KW, -5.0, math.nan, math.inf]), _ticks(world)
    if name != "power_kw" and not site.spiked and world.random.random() < 0.4:
        # It is possible, and would be believed if it lasted.
        value, ticks, site.spiked = 5.0 * _pool_rate_rps(site), 1, True
    world.note("wild reading", f"{site.name}: {name} = {value}")
    site.wild[name] = value
    yield ticks
    world.log(f"{site.name} reads {name} truly again")
    site.wild.pop(name, None)


def _pool_rate_rps(site):
    offer = site.offers[site.weakest]
    return len(site.pools[offer.pool]) * RATE_RPS / offer.work


def missed_flows(world):
    site = _site(world)
    site.seen_share = world.random.choice([0.0, 0.5])
    world.note("flows read too low", f"{site.name}: {site.seen_share}")
    yield _ticks(world)
    site.seen_share = 1.0


def slow_servers(world):
    site = _site(world)
    site.rate_rps = RATE_RPS / 2
    world.note("servers at half speed", site.name)
    yield 4 + _ticks(world)
    site.rate_rps = None


def outside_errors(world):
    site = _site(world)
    site.outside_errors = 0.2
    world.note("errors with an outside cause", site.name)
    yield _ticks(world)
    site.outside_errors = 0.0


def random_levers(random, site):
    routing, servers, dials = (random.random() < 0.8 for _ in range(3))
    queues = sorted(site.gates) if dials else []
    levers = Levers(routing=routing, servers=servers, battery=dials and site.battery is not None, queues=queues)
    routed = sorted(name for name in site.services if routing and random.random() < 0.8)
    return site.routing_all(levers.replace(routed=routed))


def other_modes(world):
    site = _site(world)
    usual = site.levers
    _reload(world, site, random_levers(world.random, site))
    yield _ticks(world)
    _reload(world, site, usual)


def _reload(world, site, levers):
    site.levers = levers
    world.note("modes changed", f"{site.name}: {levers}")
    if world.lives(site.name):
        world.judge.disturbed(site.name)
        world.start_agent(site.name)


def override(world):
    if not world.lives(None):
        return
    kind, site = world.random.choice(["pause", "pin", "drain", "drain"]), _site(world)
    fields = {"cluster": "web", "servers": world.random.randint(1, site.servers - site.gpus)} if kind == "pin" else {}
    world.note("override", f"{kind} {site.name} {fields}")
    if kind == "pause":
        world.judge.paused.add(site.name)
    made = _ask(world, lambda: world.override(kind, site=site.name, **fields))
    yield 1 + _ticks(world)
    if made and world.lives(None) and made in world.coordinator.overrides.all():
        world.log(f"override {made.id} is lifted")
        world.judge.overrides.pop(made.id, None)  # if the answer is lost, it may be either
        _ask(world, lambda: world.coordinator.overrides.lift(made.id, "sre"))


def _ask(world, request):
    try:
        answer = request()
    except Crash:
        world.kill(None, "in mid-request")
    except InputError as error:
        world.log(f"refused: {error}")
    else:
        world.judge.overrides[answer.id] = answer
        return answer
    return None


def local_pause(world):
    site = _site(world)
    file, now = PauseFile(world.folder / site.name), world.clock_of(site.name).now()
    world.note("local pause", site.name)
    world.judge.paused.add(site.name)
    file.begin(Override(kind="pause", by="sre", id=0, made_at=now))
    yield _ticks(world)
    world.log(f"{site.name} resumes")
    file.lift("sre", now)


def one_service_surges(world):
    site = _site(world)
    name = world.random.choice(list(site.offers))
    site.offers[name].surge = world.random.choice([0.5, 1.3, 2])
    world.note("one service surges", f"{site.name}: {name} to {site.rps(name):.1f} rps")
    yield _ticks(world)
    site.offers[name].surge = 1.0


def slow_link(world):
    site = _site(world)
    if site.services:
        site.link_latency_ms = {world.random.choice(list(site.peers)): 500.0}
        world.note("slow link", f"{site.name}: {site.link_latency_ms}")
        yield _ticks(world)
        site.link_latency_ms = None


def grid_event(world):
    """A voluntary limit, often far below what the load needs. It ends by being called off."""
    site, random = _site(world), world.random
    start = world.clock_of(site.name).now() + random.choice([0, 0, 20, 45]) * MINUTE
    limit_kw = random.choice([0, 0.2, 0.5, 0.8]) * site.servers * 0.2
    event = GridEvent(
        id=str(random.random()), source="utility", limit_kw=limit_kw, start=start, end=start + 600 * MINUTE
    )
    world.note("grid event", f"{site.name}: {limit_kw:.1f} kW from {start}")
    world.judge.limited.add(site.name)
    if not site.event_sources:
        site.event_sources.append(_Utility())
    site.event_sources[0].asked.append(event)
    yield 2 + _ticks(world)
    world.log(f"{site.name}'s limit of {limit_kw:.1f} kW is called off")
    site.event_sources[0].asked.remove(event)


class _Utility:
    name, degraded = "utility", ()

    def __init__(self):
        self.asked = []

    def events(self, now):
        return self.asked


SERVICE_WEIGHTS = {one_service_surges: 4, slow_link: 2}
WEIGHTS = {
    crash: 8,
    partition: 4,
    noise: 5,
    clock_jump: 3,
    old_store: 1,
    deposed_leader: 2,
    blindness: 3,
    flaky_actuators: 2,
    slow_boots: 1,
    dead_servers: 1,
    long_work: 1,
    fewer_arrivals: 1,
    more_arrivals: 4,
    wild_reading: 4,
    missed_flows: 1,
    slow_servers: 1,
    outside_errors: 1,
    other_modes: 1,
    override: 3,
    local_pause: 1,
}


class Storm:
    """The faults in progress. Each history draws on only some kinds, so that those meet each other more often."""

    def __init__(self, world, grid=False):
        self._world = world
        self._weights = weights = WEIGHTS | (SERVICE_WEIGHTS if world.planning.services else {})
        self._kinds = world.random.sample(list(weights), world.random.randint(4, len(weights)))
        if grid:
            self._kinds.append(grid_event)
            weights[grid_event] = sum(weights[kind] for kind in self._kinds[:-1]) / 3
        self._rate = world.random.choice([0.5, 0.8, 1.2])
        self._waits = []  # ticks, and the fault that then goes on

    def tick(self):
        waits, self._waits = self._waits, []
        for ticks, fault in waits:
            self._resume(fault, ticks - 1)
        random = self._world.random
        while random.random() < self._rate / (1 + self._rate):
            [kind] = random.choices(self._kinds, [self._weights[kind] for kind in self._kinds])
            self._resume(kind(self._world), 0)

    def end(self):
        for _, fault in reversed(self._waits):
            for _ in fault:
                pass

    def _resume(self, fault, ticks):
        while ticks == 0:
            ticks = next(fault, None)
        if ticks:
            self._waits.append((ticks, fault))
