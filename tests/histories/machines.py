"""A site of the rig whose actuators and readings can fail, and whose every write is judged."""

from dataclasses import dataclass, field, replace

from support import rig
from tidewatt_agents.actuators.protocols import DriverError
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.telemetry.gate.site import GatedSite

WILD_KW = 4_294_967.0


class Crash(BaseException):
    """A kill, which no `except Exception` survives."""


class Fuse:
    """Once lit, it kills its process at one of the next points at which that touches the world."""

    def __init__(self):
        self.left = None

    def burn(self):
        if self.left is not None:
            self.left -= 1
            if self.left < 0:
                self.left = None
                raise Crash


class Driver:
    """It stands before one of the rig's drivers."""

    def __init__(self, site, role, driver):
        self._site, self._role, self._driver = site, role, driver

    def read(self, *servers):
        site = self._site
        if self._role in site.unreadable:
            site.world.judge.unanswered(site, self._role, *servers)
            raise DriverError("no answer")
        return self._driver.read(*servers)

    def _write(self, verb, *arguments):
        site, world = self._site, self._site.world
        site.fuse.burn()
        fails = world.random.choice(["before", "after"]) if world.random.random() < site.flakiness else None
        if fails or self._role in site.unreadable:
            world.note("failed write", f"{site.name}: {self._role} {verb} {arguments}")
        if fails == "before" or self._role in site.unreadable:
            world.judge.unanswered(site, self._role, arguments[:1])
            raise DriverError("no answer")
        world.log(f"{site.name} writes {self._role} {verb} {arguments}")
        with world.judge.writing(site, self._role, verb, arguments):
            getattr(self._driver, verb)(*arguments)
        site.fuse.burn()
        if fails:
            raise DriverError("no answer")

    def route(self, shares):
        self._write("route", shares)

    def drain(self, server):
        self._write("drain", server)

    def switch(self, server, on):
        self._write("switch", server, on)

    def set(self, value):
        self._write("set", value)

    def restore(self, *server):
        self._write("restore", *server)


class Inventory(rig.Inventory):
    def load(self):
        site = self.site
        if site.arrivals_rps is None:
            site.reads_breach = False
            return Load()
        errors = {name: one.error_share for name, one in site.world.sites.items()}
        site.reads_breach = errors[site.name] > 0.01
        sent = {to: errors[to] for to, share in site.shares.items() if share}
        load = Load(site.true_rps, site.world.landed()[site.name], error_share=errors[site.name], sent_error_share=sent)
        flows = {to: site.seen_share * site.shares.get(to, 0.0) * site.true_rps for to in errors if to != site.name}
        return load._replace(sent_rps=flows, **site.wild)

    def set_off(self, servers):
        self.site.fuse.burn()
        super().set_off(servers)
        self.site.fuse.burn()  # the agent's own memory is saved next
        return True

    def boot_failed(self, server, *, over):
        if not over:
            self.site.world.judge.counted_as_failed(self.site, self.site.machines[server])
        super().boot_failed(server, over=over)


@dataclass
class Site(rig.Site):
    true_rps: float = 0.0  # its arrivals, whatever the reading says
    protected: set = field(default_factory=set)
    unreadable: set = field(default_factory=set)  # of the roles, "arrivals" and "fleet"
    flakiness: float = 0.0  # the chance that a write fails
    fuse: Fuse = field(default_factory=Fuse)
    ever_controlled: set = field(default_factory=set)  # the roles that were written to in control

    wild: dict = field(default_factory=dict)  # readings, in place of the true ones
    spiked: bool = False
    seen_share: float = 1.0  # of its flows, by their query
    outside_errors: float = 0.0  # a share that no number of servers cures
    reads_breach: bool = False  # in the last reading that its agent took

    @property
    def blind(self):
        return bool(self.unreadable - {"power"}) or "arrivals_rps" in self.wild

    @property
    def landed_rps(self):
        return self.world.landed()[self.name]

    @property
    def error_share(self):
        return max(super().error_share, self.outside_errors)

    def as_seen(self, rules, clock):
        gated = GatedSite(self, self.inventory(), rules.site, self.timing, clock)
        return gated, gated

    def records(self, start, end):
        grid_kw = WILD_KW if "power_kw" in self.wild else 0.5
        return [record.replace(grid_kw=grid_kw) for record in super().records(start, end)]

    def drivers(self):
        return replace(
            super().drivers(),
            router=Driver(self, "routing", self.router),
            gates={queue: Driver(self, "batch", gate) for queue, gate in self.gates.items()},
            drains=[Driver(self, "drain", drain) for drain in self.drains],
            power=Driver(self, "power", self.power),
            battery=self.battery and Driver(self, "battery", self.battery),
        )

    def inventory(self):
        return Inventory(self)

    def advance(self):
        super().advance()
        self.plant.protected[:] = self.plant.index.flags(self.protected)
        self.arrivals_rps = None if "arrivals" in self.unreadable else self.true_rps

    def observe(self, now):
        if "fleet" in self.unreadable:
            raise DriverError("no answer")
        return super().observe(now)

    def history(self, start, end):
        return {}
