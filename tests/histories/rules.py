"""The safety rules, judged on the machines and the wire. Of an agent, only what it reports is read.

A write is judged by what the other sites last told the writer of their arrivals, since no agent can know of a later
rise. A write may leave a site short if it brings home what a link cannot take, or if it returns a paused or blind site
to how it would be without tidewatt.
"""

from collections import Counter, defaultdict
from contextlib import contextmanager
from datetime import timedelta
from math import inf

from histories.machines import WILD_KW
from histories.news import News
from histories.standins import HEADROOM
from support.rig import CAPACITY_RPS, START
from tidewatt_models.formats.services import DEFAULT

_NO_TIME = timedelta(0)
_SKEW = timedelta(minutes=5)  # that an agent tolerates between its clock and the coordinator's
_SHARE = 0.005  # of a site's arrivals: the router is not told of smaller changes
_WAKING_CYCLES = 3  # to let a server stop, read that back, and start it
_FAIL_SAFE_CYCLES = 9  # to let a server stop, wake it, wait out the slowest boot, and move the traffic


class ViolationError(BaseException):
    """Not an Exception, or the agent would catch it and carry on."""

    def __init__(self, rule, detail):
        super().__init__(f"{rule}: {detail}")
        self.rule = rule


def _require(holds, rule, detail):
    if not holds:
        raise ViolationError(rule, detail)


class Judge:
    def __init__(self, world):
        self._world = world
        self.states = set()  # the dangerous ones that were reached
        self.paused = set()  # the sites that an operator has ever paused
        self.limited = set()  # the sites that have had a grid event, which outranks on-times and the fail-safe
        self.overrides = {}  # as acknowledged, by id
        self._rows = set()  # acknowledged: site and time
        self._forgiven = set()  # acknowledged after the copy that the store went back to
        self._issued = {}  # the true time, by rank and stated time
        self._plans = defaultdict(dict)  # by site: the true time until which each delivered plan may hold
        self._reported = defaultdict(lambda: (0, 0))
        self._followed = defaultdict(lambda: (0, 0))
        self._woken = {}  # by server: when the agent first tried to start it, until it serves
        self._serves_since = {}  # of the servers that were woken
        self._jumps = defaultdict(list)  # by process: when and how far, since its last whole cycle
        self._unseen_jumps = defaultdict(list)
        self._just_rebooted = set()
        self._planless = Counter()  # undisturbed cycles in a row
        self._sleepy = Counter()  # the same, with a server off that is needed, by site and rule
        self._breached_at = {}
        self.news = News(world)

    @property
    def _now(self):
        return self._world.clock.now()

    # Clocks

    def jumped(self, name, by):
        self._jumps[name].append((self._now, abs(by)))
        if name in self._just_rebooted:
            self.rebooted(name)

    def rebooted(self, name):
        """Across a reboot, nothing tells a jump of the clock from the time that has passed."""
        self._unseen_jumps[name] += self._jumps.pop(name, [])
        self._just_rebooted.add(name)

    def _may_have_passed(self, site, since, span):
        doubt = sum((by for time, by in self._unseen_jumps[site.name] if time >= since), _NO_TIME)
        return self._now - since + doubt >= span

    def disturbed(self, name):
        for pool in self._world.sites[name].pools:
            self._sleepy[name, pool, "doubt"] = 0  # a new agent has seen no reading before
        self._planless[name] = 0

    # Writes

    @contextmanager
    def writing(self, site, role, verb, arguments, service):
        known_rps, of_server = self.news.arrivals_rps(site), role in ("drain", "power")
        pool = site.machines[arguments[0]].pool if of_server else role == "routing" and site.offers[service].pool
        shares, excess_rps = site.state.shares_of(service), self._excess_rps(known_rps)
        if role == "routing":  # what a link cannot take has to come home, whether or not it fits
            over_rps = [shares.get(link.to, 0) * site.rps(service) - link.capacity_rps for link in self._links(site)]
            excess_rps[site.name, pool] += site.offers[service].work * sum(rps + 1e-5 for rps in over_rps if rps > 0)
            if site.blind(pool) or site.name in self.paused:  # it may be left as short as it would be without tidewatt
                alone_rps = _home_rps(site, pool, routed=False) - len(site.pools[pool]) * CAPACITY_RPS
                excess_rps[site.name, pool] = max(excess_rps[site.name, pool], alone_rps + 1e-5)
        saves = self._check_server(site, verb, *arguments) if of_server else any(arguments)
        yield
        if role == "routing":
            saves = any(share > shares.get(to, 0) + _SHARE for to, share in site.state.shares_of(service).items())
            self._check_routes(site, service, shares)
        elif saves and of_server:
            self._check_stop(site, pool)
        self._check_mode(site, role, saves, service)
        if saves and role in ("routing", "drain", "power"):
            _require(not site.blind(pool), "blind", f"{site.name} wrote {role} {arguments} without {site.unreadable}")
            sheds = of_server and site.name in self.limited
            if sheds and not self._valid(site):
                self.states.add("server stopped for a limit without a plan")
            _require(sheds or self._valid(site), "expiry", f"{site.name} wrote {role} {arguments} with no valid plan")
        if role in ("battery", "batch") and verb == "restore":
            self._check_order(site, role)
        slack_rps = _SHARE * sum(one.true_rps for one in self._world.sites.values())
        for name, rps in self._excess_rps(known_rps).items():
            rule = "ready capacity" if role == "routing" else "load has left"
            worse = rps > max(excess_rps[name], slack_rps)
            _require(not worse, rule, f"{site.name}'s write left {name} short of {rps:.1f} rps")

    def _excess_rps(self, arrivals_rps=None):
        """By site and pool."""
        sites, landed = self._world.sites, self._world.landed(arrivals_rps).items()
        return {key: round(rps - sites[key[0]].serving_in(key[1]) * CAPACITY_RPS, 6) for key, rps in landed}

    def _check_stop(self, site, pool):
        _require(pool not in site.reads_breach, "guard", f"{site.name} stopped a server while it read errors")
        if since := self._breached_at.get((site.name, pool)):
            hold = timedelta(minutes=site.control["guard"]["hold_minutes"])
            _require(self._may_have_passed(site, since, hold), "guard", f"{site.name} had errors at {since}")
        wild = site.wild_in(pool)
        _require(not wild.get("served_rps", 0) > 0 or wild["served_rps"] == inf, "doubt", wild)

    def _check_mode(self, site, role, saves, service):
        levers = site.levers
        in_control = {"routing": service in levers.routed_services, "battery": levers.battery, "batch": levers.queues}
        undoes = site.name in self.paused and not saves and (role, service) in site.ever_controlled
        _require(in_control.get(role, levers.servers) or undoes, "shadow", f"{site.name} wrote to {role}")
        if in_control.get(role, levers.servers):
            site.ever_controlled.add((role, service))

    def _check_server(self, site, verb, server, on=False):
        """Whether the write takes capacity away."""
        machine = site.machines[server]
        if verb == "restore":
            if self._woken.pop(server, None):
                self._serves_since[server] = self._now
            return False
        if on:
            self._woken.setdefault(server, self._now)
            return False
        if not (machine.running and (machine.open or verb == "switch")):
            return False
        _require(machine.stoppable and server not in site.protected, "opt-in", f"{server} may not stop")
        if verb == "switch":
            _require(not (machine.open or machine.busy), "load has left", f"{server} was stopped with work on it")
            _require(server in site.off, "not a failure", f"{server} was stopped, and the fleet was not told")
            self._woken.pop(server, None)
            self.states.add("server off")
            return True
        others = [one for one in site.pools[machine.pool] if one is not machine and one.running and one.open]
        _require(others, "rack floor", f"{server} is the last that serves")
        rack = sum(one.rack == machine.rack for one in others)
        _require(rack >= site.control["rack_floor"], "rack floor", f"{server} leaves {rack} in its rack")
        if site.name not in self.limited and (since := self._serves_since.get(server)):
            least = timedelta(minutes=site.control["min_on_minutes"])
            _require(self._may_have_passed(site, since, least), "minimum on-time", f"{server}: {self._now - since}")
        return True

    def _links(self, site):
        return [link for link in self._world.planning.links if link.source == site.name]

    def _check_routes(self, site, service, before):
        """`before` are the service's shares before the write."""
        world, shares, arrivals_rps = self._world, site.state.shares_of(service), site.rps(service)
        _require(sum(shares.values()) <= 1 + 1e-9, "link cap", f"{site.name} sends more than it has")
        for link in self._links(site):
            to, old = link.to, before.get(link.to, 0)
            if not (share := shares.get(to)):
                continue
            _require(to in world.allowed(site.name, service), "residency", f"{site.name} sends {service} to {to}")
            # What other services crowd out may wait for room at home.
            rps = _carried_rps(site, to) if share > old + 1e-9 else share * arrivals_rps
            unread = site.services and site.blind(site.offers[service].pool) and share <= old
            _require(rps <= link.capacity_rps + 1e-6 or unread, "link cap", f"{site.name} sends {rps:.1f} rps to {to}")
            if share > old:
                _require(to not in self.news.tripped(site.name, service), "guard", f"{site.name} sent more to {to}")
                measured_ms = (site.link_latency_ms or {}).get(to, 0)
                _require(measured_ms <= world.latency_limit_ms(site.name, service), "latency", f"more went to {to}")
            self.states.add("traffic moved")
            if any(world.sites[to].state.shares_of(service).values()):
                self.states.add("traffic moved to a site that sends its own away")
            if _carried_rps(site, to) > share * arrivals_rps:
                self.states.add("services share a link")

    def _check_order(self, site, role):
        """Batch and the battery come last in the fail-safe."""
        self.states.add("batch or battery restored")
        for machine in site.machines.values() if site.levers.servers else ():
            since = self._woken.get(machine.name)
            given_up = machine.failed or (since and self._may_have_passed(site, since, self._world.boot_limit))
            ready = machine.running and machine.open
            _require(ready or given_up, "fail-safe order", f"{role} was restored before {machine.name} served")

    # Failures

    def unanswered(self, site, role, servers=()):
        for server in servers if role == "power" else ():
            if not site.machines[server].powered:
                self._woken.setdefault(server, self._now)

    def counted_as_failed(self, site, machine):
        """Only a server that had its time to boot may be."""
        self.states.add("boot failed")
        since = self._woken.get(machine.name)
        waited = since and self._may_have_passed(site, since, self._world.boot_limit)
        _require(waited, "not a failure", f"{machine.name} counts as failed, and was woken at {since}")

    # Plans

    def issued(self, plan):
        self._issued[plan.epoch, plan.id, plan.issued_at] = self._now

    def planned(self, cycle):
        _require(cycle.failure is None, "simulation", f"the stand-in planner failed: {cycle.failure}")

    def delivered(self, name, plan):
        """A plan holds for its stated time from when it was really issued, whatever any clock says."""
        flows = ((service, flow) for service, share in plan.services.items() for flow in share.outbound)
        if any(any(flow.rps) and flow.to not in self._world.allowed(name, service) for service, flow in flows):
            self.states.add("plan against a site's own limit")
        if not plan.shadow:
            issued = self._issued[plan.epoch, plan.plan_id, plan.issued_at]
            self._plans[name][plan.rank, plan.issued_at] = issued + (plan.expires_at - plan.issued_at)
        if plan.rank < self._reported[name]:
            self.states.add("old plan offered")

    def _valid(self, site):
        """The ranks of the plans that the site may be following."""
        return [rank for (rank, _), end in self._plans[site.name].items() if self._now < end + _SKEW]

    def reported(self, name, report):
        highest = self._reported[name]
        _require(report.highest_rank >= highest, "fencing", f"{name} went from {highest} to {report.highest_rank}")
        self._reported[name] = report.highest_rank

    def cycled(self, site, agent):
        name = site.name
        self._jumps.pop(name, None)
        self._just_rebooted.discard(name)
        bugs = [cause for cause in agent.degraded if cause.startswith("cannot") and not _expected(cause)]
        _require(not bugs, "no exception", bugs)
        plan_id = agent.plan_id
        if plan_id is not None and any(rank[1] == plan_id for rank, _ in self._plans[name]) and site.levers:
            ranks = [rank for rank in self._valid(site) if rank[1] == plan_id]
            _require(ranks, "expiry", f"{name} follows plan {plan_id}")
            before = self._followed[name]
            _require(max(ranks) >= before, "fencing", f"{name} follows {max(ranks)} after {before}")
            self._followed[name] = min(rank for rank in ranks if rank >= before)
        self._check_fail_safe(site)
        for pool in site.pools:
            self._check_waking(site, pool, agent)
        self.news.cycled(site)

    def _check_waking(self, site, pool, agent):
        if pool in site.reads_breach:
            self._breached_at[site.name, pool] = self._now
            _require(agent.control.guard.tripped, "guard", f"{site.name} read errors, and does not say so")
        if agent.control.guard.trusted_share < 1:
            self.states.add("calibrated rate distrusted")
        machines = [machine for machine in site.pools[pool] if not machine.failed]
        powered = sum(machine.powered for machine in machines)
        able = site.levers.servers and not (site.unreadable or site.flakiness)
        needs = {
            "guard": pool in site.reads_breach,
            "live load": not site.wild_in(pool)
            and self._world.landed()[site.name, pool] > powered * CAPACITY_RPS + 1e-6,
            "doubt": site.wild_in(pool).get("arrivals_rps") == WILD_KW,
        }
        for rule, needed in needs.items():
            if needed and site.serving_in(pool) < len(machines) and site.levers.servers:
                self.states.add(f"servers needed back: {rule}")
            sleepy = able and needed and powered < len(machines)
            self._sleepy[site.name, pool, rule] = cycles = self._sleepy[site.name, pool, rule] + 1 if sleepy else 0
            _require(cycles < _WAKING_CYCLES + (rule == "doubt"), rule, f"{site.name} keeps a server off")

    def _check_fail_safe(self, site):
        undisturbed = not (site.unreadable or site.flakiness or site.name in self.limited)
        planless = bool(self._plans[site.name]) and not self._valid(site)
        self._planless[site.name] = self._planless[site.name] + 1 if planless and undisturbed else 0
        if planless:
            self.states.add("fail-safe")
            if site.serving < site.servers or any(_carried_rps(site, to) for to in site.peers):
                self.states.add("fail-safe with servers off or traffic away")
        if self._planless[site.name] >= _FAIL_SAFE_CYCLES:
            _require(not (left := self._unrestored(site)), "fail-safe", f"{site.name} still has {left}")

    def _unrestored(self, site):
        levers, machines = site.levers, site.machines.values()
        if levers.servers and (left := [m.name for m in machines if not m.powered or (m.running and not m.open)]):
            return left
        routed = levers.routed_services
        away_rps = {
            pool: _home_rps(site, pool, False, routed) - _home_rps(site, pool, True, routed) for pool in site.pools
        }
        if any(away_rps.values()):
            fits = [rps for pool, rps in away_rps.items() if rps and self._excess_rps()[site.name, pool] + rps <= 0]
            return f"{fits[0]:.1f} rps away" if fits else None
        return "the battery in use" if levers.battery and site.battery.value is not None else None

    # What must not be lost

    def acknowledged(self, name, steps):
        self._rows.update((name, step.time) for step in steps)

    def backed_up(self):
        return set(self._rows), dict(self.overrides), set(self._forgiven)

    def restored(self, kept):
        """What was stored after the copy is gone with the store."""
        rows, overrides, forgiven = kept
        self._forgiven |= forgiven | (self._rows - rows)
        self._rows = set(rows)
        self.overrides = {number: one for number, one in overrides.items() if self.overrides.get(number) == one}

    def unsettled(self):
        """Why the sites are not yet where the newest plan wants them, if they are not."""
        world = self._world
        plan, now = world.coordinator.plan, world.clock_of(None).now()
        if plan is None or not plan.start <= now < plan.expires_at or len(plan.sites) < len(world.sites):
            return "no plan for every site is in force"
        for name, site in world.sites.items():
            share, followed = world.coordinator.assignment(name), world.agents[name].plan_id
            if followed != plan.id or self._reported[name] != share.rank:
                return f"{name} follows {followed}, not {plan.id}"
            if world.agents[name].unsent_steps:
                return f"{name} has steps to send"
            if any(step.end <= now - world.timing.step / 2 for step in world.agents[name]._memory.state.withheld):
                return f"{name} holds steps back, as its clock seemed wrong"
            if not plan.shadow and (gap := self._gap(site, share, share.step_at(now))):
                return f"{name} {gap}"
        return None

    def _gap(self, site, share, step):
        if any(one.services for one in self._world.sites.values()):
            return self._gap_of_services(site, share, step)
        if site.control["sizing"] == "fast":
            return self._gap_at_peak(site, share, step) if share.leeway else "has a plan by the hour"
        wanted = share.site.clusters[0].active(step)
        if site.levers.servers and site.serving < wanted:
            return f"has {site.serving} servers of {wanted}"
        planned_rps = share.routing(step).split(site.true_rps)
        for to in site.peers if site.levers.routing else ():
            short_rps = planned_rps.get(to, 0) - site.shares.get(to, 0) * site.true_rps
            # Arrivals above the forecast may leave no room for the plan.
            full = self._world.sites[to if short_rps > 0 else site.name]
            booked_rps = max(self._excess_rps()[full.name, DEFAULT], self._overbooked_rps(full, step)) + abs(short_rps)
            no_room = (full.serving == full.servers or not full.levers.servers) and booked_rps > 0
            if abs(short_rps) > 0.02 * site.true_rps and not no_room:
                return f"sends {short_rps:.1f} rps less to {to} than planned"
        return None

    def _gap_at_peak(self, site, share, step):
        """It has servers for its peak and for the cover, and sends the plan's shares unless a site is full."""
        sites = self._world.sites
        home_rps = site.true_rps * (1 - sum(site.shares.values()))
        wanted_rps = max(self._world.landed()[site.name, DEFAULT] + HEADROOM * home_rps, share.leeway.least_rps[step])
        if site.levers.servers and site.serving < site.servers and site.serving * CAPACITY_RPS < wanted_rps - 0.1:
            return f"has {site.serving} servers for a peak of {wanted_rps:.1f} rps"
        full = [one for one in sites.values() if one.serving == one.servers or not one.levers.servers]
        planned = {
            flow.to: min(flow.capacity_rps, flow.rps[step] / share.forecast_rps[step] * site.true_rps)
            for flow in share.outbound
        }
        for to in site.peers if site.levers.routing else ():
            short_rps = planned.get(to, 0) - site.shares.get(to, 0) * site.true_rps
            if abs(short_rps) > 0.02 * site.true_rps and (sites[to] if short_rps > 0 else site) not in full:
                return f"sends {short_rps:.1f} rps less to {to} than planned"
        return None

    def _gap_of_services(self, site, assignment, step):
        """Each pool carries its load, and each service goes where it was planned to unless a pool or a link is full."""
        world, fast = self._world, site.control["sizing"] == "fast"

        def full(one, pool):
            return one.serving_in(pool) == len(one.pools[pool]) or not one.levers.servers

        for pool in site.pools:
            if (
                not full(site, pool)
                and self._excess_rps()[site.name, pool] > -HEADROOM * fast * _home_rps(site, pool) + 0.1
            ):
                return f"has too few servers in pool {pool}"
        for service in site.levers.routed_services:
            share, rps, pool = assignment.shares[service], site.rps(service), site.offers[service].pool
            planned_rps = share.routing(step).split(rps)
            if fast:
                planned_rps = {flow.to: flow.rps[step] / share.forecast_rps[step] * rps for flow in share.outbound}
            for link in self._links(site):
                if _carried_rps(site, link.to) > 1.01 * link.capacity_rps and not any(
                    full(site, one) for one in site.pools
                ):
                    return f"overfills its link to {link.to}"
                short_rps = planned_rps.get(link.to, 0) - site.state.shares_of(service).get(link.to, 0) * rps
                if abs(short_rps) <= 0.02 * rps or full(world.sites[link.to] if short_rps > 0 else site, pool):
                    continue
                if short_rps < 0 or _carried_rps(site, link.to) < 0.98 * link.capacity_rps:
                    return f"sends {short_rps:.1f} rps less of {service} to {link.to} than planned"
        return None

    def _overbooked_rps(self, site, step):
        """Room that is granted to one source is not given to another, even while it goes unused."""
        world, claimed_rps = self._world, 0
        for flow in (flow for flow in world.coordinator.plan.flows if flow.to == site.name):
            wanted_rps = (
                world.coordinator.assignment(flow.source).routing(step).split(world.sites[flow.source].true_rps)
            )
            planned_rps = max(flow.rps[step : step + 2]) + max(flow.surge_rps[step : step + 2])
            claimed_rps += max(planned_rps, wanted_rps.get(site.name, 0))
        peak_rps = site.true_rps * (1 + HEADROOM * (site.control["sizing"] == "fast"))
        return claimed_rps + peak_rps * (1 - sum(site.shares.values())) - site.serving * CAPACITY_RPS

    def audit(self):
        world, store = self._world, self._world.store
        rows = Counter((row.site, row.time) for row in store.ledger.rows())
        counted = sum(totals.steps for totals in store.ledger.totals())
        _require(counted == len(rows) == rows.total(), "booked once", f"{len(rows)} steps count as {counted}")
        _require(self._rows <= rows.keys(), "nothing lost", f"acknowledged: {sorted(self._rows - rows.keys())}")
        wild = [row for row in store.ledger.rows() if (row.grid_kw or 0) >= WILD_KW]
        _require(not wild, "possible readings", f"booked: {wild}")
        step = world.timing.step
        for number in range(1, (self._now - START) // step - 1):
            for name in world.sites:
                key = name, START + number * step
                _require(key in rows or key in self._forgiven, "nothing lost", f"{name} has no row at {key[1]}")
        stored = {one.id: one for one in store.overrides()}
        for number, one in self.overrides.items():
            _require(stored.get(number) == one, "nothing lost", f"{one} is stored as {stored.get(number)}")


def _carried_rps(site, to):
    return sum(site.state.shares_of(service).get(to, 0) * site.rps(service) for service in site.offers)


def _home_rps(site, pool, routed=True, services=None):
    """The work of the pool's own arrivals, as it is `routed` or with all of it at home."""
    return sum(
        offer.work * site.rps(name) * (1 - routed * sum(site.state.shares_of(name).values()))
        for name, offer in site.offered_on(pool).items()
        if services is None or name in services
    )


def _expected(cause):
    """The faults' own messages. Anything else that degrades a cycle is an exception in the agent."""
    return cause.endswith(("no answer", "cannot connect", "was reset", "until the fleet is known")) or cause.startswith(
        ("cannot report", "cannot hear")
    )
