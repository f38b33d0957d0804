"""One history from one seed: a random fleet, a storm of faults, and a calm in which all must converge."""

import logging
import shutil
import tempfile
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from random import Random
from unittest.mock import patch

from histories import standins
from histories.faults import Storm, random_levers
from histories.machines import Site
from histories.rules import ViolationError
from histories.world import Database, World
from support.company import GPU, Offer
from support.rig import CAPACITY_RPS, MINUTE, Dial
from tidewatt_models.formats.problem import Reserve, Service
from tidewatt_models.formats.services import DEFAULT

STORM_TICKS = 16
SIZINGS = ("fast", "fast", "hourly")  # that a site may have
_QUIET_TICKS = 2  # at the start, so that something is moving when the first fault strikes
_MOST_CALM_TICKS = 40
_BATTERY = {"capacity_kwh": 10, "power_kw": 1, "efficiency": 0.9, "min_soc": 0.1, "max_soc": 0.9}


@dataclass(frozen=True)
class Outcome:
    seed: int
    violation: ViolationError | None
    faults: Counter
    states: set
    trace: list[str]


@contextmanager
def simulation():
    """Gives the function from a seed to its Outcome. No kill falls within a write, so files are written in place."""
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as scratch,
        patch("tidewatt_agents.agent.Predictor", standins.Predictor),
        patch("tidewatt_agents.agent.PeakWatch", standins.PeakWatch),
        patch("tidewatt_runtime.state_file.write_text", lambda path, text: path.write_bytes(text.encode())),
    ):
        database, folder = Database(Path(scratch, "tidewatt.db")), Path(scratch, "history")

        def run(seed, storm_ticks=STORM_TICKS, sizings=SIZINGS, company=False, grid=False):
            folder.mkdir()
            try:
                return _live(seed, _world(seed, folder, database, sizings, company), storm_ticks, grid)
            finally:
                shutil.rmtree(folder)

        logging.disable()
        try:
            yield run
        finally:
            logging.disable(logging.NOTSET)
            database.engine.dispose()


def _world(seed, folder, database, sizings, company):
    random, apart = Random(seed), Random(f"sizing {seed}")
    standins.PeakWatch.storm = apart
    names = "abc" if company else "abc"[: random.choice([2, 2, 3])]
    offers, options = _company(random) if company else (dict.fromkeys(names), {})
    sites = [_site(random, name, offers[name]) for name in names]
    for site in sites:
        site.control["sizing"] = apart.choice(sizings)
    reserve = Reserve(site_loss_share=random.choice([0.0, 0.0, 0.0, 0.3]))
    link_rps = random.choice([15, 1000, 1000])
    world = World(folder, database, random, sites, link_rps=link_rps, reserve=reserve, **options)
    if company and random.random() < 0.5:  # as by a coordinator that is wrong, or in other hands
        world.note("the sites' own limits ignored", "until the faults end")
        for wire in world.wires.values():
            wire.drops_limits = True
    for name in (None, *world.sites):
        world.clock_of(name).offset = random.uniform(-2, 2) * MINUTE
    for site in sites:
        world.log(f"{site.name}: {site.servers} servers, {site.true_rps:.1f} rps, {site.levers}, {site.control}")
        if site.services:
            world.log(f"  {site.gpus} of them in the pool {GPU}, {site.services}")
    return world


def _company(random):
    """Each site's services, and the coordinator's. Checkout stays at a and b, by the rule of one side or of both."""
    web, stated = random.choice(["web", DEFAULT]), random.choice(["here", "here", "there", "both"])
    region, near = {"allowed_sites": ["a", "b"]}, {"max_latency_ms": random.choice([50.0, 100.0])}
    own = {name: limit if stated != "there" else {} for name, limit in (("checkout", region), (web, near))}
    told = {name: limit if stated != "here" else {} for name, limit in (("checkout", region), (web, near))}
    offers = {
        site: {
            "checkout": Offer(work=2.0, settings=own["checkout"] | {"priority": random.choice([-1, 0, 1, 1])}),
            web: Offer(settings=own[web]),
            "llm": Offer(pool=GPU, work=0.5),
        }
        for site in "abc"
    }
    kind = random.choice(["whole", "whole", "no GPUs", "one load"])
    if kind == "one load" and web == DEFAULT:
        offers["c"] = None
    elif kind != "whole":
        del offers["c"]["llm"]
    services = [
        Service(name="checkout", work_per_request=2.0, **told["checkout"]),
        Service(name=web, **told[web]),
        Service(name="llm", pool=GPU, work_per_request=0.5),
    ]
    return offers, {"services": services, "latencies_ms": {("a", "b"): 10.0, ("a", "c"): 80.0, ("b", "c"): 30.0}}


def _pools(random, offers):
    """The keys of a site with these services. Each pool has the same load on a server."""
    gpus = random.randint(2, 3) if "llm" in offers else 0
    servers, checkout_part = gpus + random.randint(3, 6), random.uniform(0.2, 0.6)
    for name, offer in offers.items():
        cpu_part = (1 - gpus / servers) * (checkout_part if name == "checkout" else 1 - checkout_part)
        offer.part = gpus / servers if offer.pool == GPU else cpu_part
    return {"servers": servers, "gpus": gpus, "services": offers, "weakest": random.choice(list(offers))}


def _site(random, name, offers):
    """It can carry its own arrivals, but seldom all of another site's as well."""
    fleet = _pools(random, offers) if offers else {"servers": random.randint(4, 7)}
    servers = fleet["servers"]
    forecast_rps = round(random.uniform(0.25, 0.7) * servers * CAPACITY_RPS)
    control = {
        "drain_minutes": 40,
        "rack_floor": random.choice([0, 0, 1]),
        "min_on_minutes": random.choice([0, 35, 65]),
        "min_off_minutes": random.choice([0, 20]),
        "shift_per_minute": random.choice([0.5, 1.0]),
        "guard": {"hold_minutes": 20, "release_minutes": random.choice([0, 40]), "distrust_days": 0.1},
    }
    true_rps = forecast_rps * random.choice([0.8, 1, 1, 1.08, 1.25])
    site = Site(name, forecast_rps=forecast_rps, true_rps=true_rps, control=control, **fleet)
    if random.random() < 0.15:
        site.settings, site.soc = {"battery": _BATTERY}, 0.5
        site.battery, site.gates = Dial(site, "battery"), {"reports": Dial(site, "reports")}
        site.backlog = {"reports": []}
    site.levers = random_levers(random, site) if random.random() < 0.4 else site.drivers().levers
    for machine in site.machines.values():
        machine.rack, machine.stoppable = random.choice("xy"), random.random() < 0.9
        if random.random() < 0.07:
            site.protected.add(machine.name)
    return site


def _live(seed, world, storm_ticks, grid):
    storm, violation = Storm(world, grid), None
    try:
        for tick in range(_QUIET_TICKS + storm_ticks):
            if tick >= _QUIET_TICKS:
                storm.tick()
            world.tick()
            world.describe()
        storm.end()
        _calm(world)
    except ViolationError as error:
        violation = error
        world.log(f"VIOLATION of {error}")
    return Outcome(seed, violation, world.seen, world.judge.states, world.trace)


def _calm(world):
    """Skew stays, and so do the overrides that could not be lifted."""
    world.log("the faults end")
    world.planner.fickle, standins.PeakWatch.storm = False, None
    for wire in world.wires.values():
        wire.deliver_late(1.0)
        wire.drops_limits = False
    for _ in range(_MOST_CALM_TICKS):
        world.tick()
        world.describe()
        if not (unsettled := world.judge.unsettled()):
            break
        world.log(f"unsettled: {unsettled}")
    if unsettled:
        raise ViolationError("convergence", unsettled)
    world.judge.audit()
