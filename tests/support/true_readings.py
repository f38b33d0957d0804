"""A scenario's true readings through the gate, with a rule and no planner working the plant's levers.

The rule is rougher than any plan, to reach the edges of what is possible. It keeps only the servers that the load
needs, and all of them for one hour in twelve. The sites take turns of six hours to send each other all that
the link carries. Batch is held for half of each day, and the battery turns at full power every three hours.
"""

import math
from collections import Counter, defaultdict
from datetime import timedelta

import numpy as np

from tidewatt_agents.actuators.protocols import BATTERY, batch_actuator
from tidewatt_agents.forecast import HISTORY_DAYS
from tidewatt_agents.ports import DEMAND
from tidewatt_agents.telemetry.gate.limits import Limits, queue_quantity
from tidewatt_agents.telemetry.gate.site import GatedSite
from tidewatt_agents.telemetry.prometheus.samples import Samples
from tidewatt_simulation.scenario import QUEUE
from tidewatt_simulation.world import World

HOUR = timedelta(hours=1)


class Watch:
    """One site. `judged` and `rejected` count values by where they pass, and `extremes` says what was covered."""

    def __init__(self, world, name, inputs, told):
        self.site, self.true, self.scenario = world.sites[name], world.telemetry[name], inputs.scenario
        self.settings = told(self.site.settings)
        pv = self.site.inputs.spec.pv_kw  # a series for each kW of the array's rating
        self.pv_capacity_kw = getattr(pv, "scale", pv) or 0.0
        self.gated = GatedSite(self.true, self.true, self.settings, self.scenario.timing, self, self.pv_capacity_kw)
        self.judged, self.rejected, self.extremes = Counter(), Counter(), defaultdict(list)
        self.samples, self.fewest = defaultdict(dict), {}

    def now(self):
        return self.site.now

    def monotonic(self):
        return self.site.now.timestamp()

    def compare(self, place, true, gated):
        for value, passed in zip(true, gated, strict=True):
            if isinstance(value, float) and not math.isnan(value):
                self.judged[place] += 1
                self.rejected[place] += passed != value

    def read(self):
        now, step = self.now(), self.scenario.timing.step
        true, gated = self.true.observe(now), self.gated.observe(now)
        self.judged["backlogs"] += len(true.backlog)
        self.rejected["backlogs"] += len(true.backlog) - len(gated.backlog)
        self.compare("present readings", self.true.load(), self.gated.load())
        if self.site.ticks:
            return
        start = now - (step if self.site.step else timedelta(days=HISTORY_DAYS))
        history = self.gated.history(start, now)
        for signal, values in self.true.history(start, now).items():
            self.compare("means for forecasts", values, history[signal])
        for record, passed in zip(self.true.records(start, now), self.gated.records(start, now), strict=True):
            self.compare("figures for the ledger", vars(record).values(), vars(passed).values())

    def steer(self, hour, sends, landed_rps):
        site, scenario = self.site, self.scenario
        links = [link.to for link in scenario.links if link.source == site.settings.name]
        site.plant.shares = {to: 1 / len(links) for to in links if sends}
        site.plant.dials = {batch_actuator(QUEUE): 0.0} if hour % 24 < 12 else {}
        if battery := site.settings.battery:
            site.plant.dials[BATTERY] = battery.power_kw * (1 if hour // 3 % 2 else -1)
        size, wanted_rps = len(site.broken), landed_rps * (1.1 if hour % 24 < 12 else 2)
        wanted = size if hour % 12 == 11 else math.ceil(wanted_rps / site.fleet.clusters[0].capacity_rps)
        site.servers.run_only((np.arange(size) < wanted) & ~site.broken)

    def note(self, tick):
        flows, seconds = tick.flows, self.now().timestamp()
        values = {
            "arrivals_rps": flows.interactive_arrived_rps,
            "served_rps": flows.interactive_served_rps,
            queue_quantity(QUEUE, "arrivals_rps"): flows.batch_arrived_rps,
            queue_quantity(QUEUE, "served_rps"): flows.batch_served_rps,
            "power_kw": flows.power_kw,
            "grid_kw": flows.grid_kw,
            "pv_kw": flows.pv_kw,
            "battery_kw": flows.discharge_kw - flows.charge_kw,
        }
        for name, value in values.items():
            self.samples[name][seconds] = value
        step, running = self.scenario.timing.floor(self.now() - self.scenario.tick), sum(tick.servers.serving)
        self.fewest[step] = min(running, self.fewest.get(step, running))
        self.extremes["share of servers on"].append(running / len(self.site.broken))
        self.extremes["load over what ran"].append(flows.firm_rps > flows.capacity_rps)

    def judge_samples(self):
        """As a live site's are, before they are averaged. A series that loses any counts as one rejection."""
        limits, timing = Limits(self.settings, self.site.fleet.clusters, self.pv_capacity_kw), self.scenario.timing
        for name, values in self.samples.items():
            samples = Samples(timing)
            samples.add(values)
            objection = samples.average(
                self.scenario.start,
                self.now(),
                lambda step, name=name: limits.of(name, self.fewest.get(step, 0)),
                lambda _: self.scenario.tick,
            )
            self.judged["single samples"] += len(values)
            self.rejected["single samples"] += objection is not None
        self.extremes["arrivals over the full rate"].append(
            self.site.inputs.ticks[DEMAND].max() / sum(one.servers * one.rate_rps for one in self.site.fleet.clusters)
        )


def watch(inputs, told=lambda settings: settings):
    """Each site's Watch after the whole scenario. `told` may change what the gate is told of a site."""
    world, scenario = World(inputs), inputs.scenario
    watches = {name: Watch(world, name, inputs, told) for name in world.sites}
    while world.step < scenario.steps:
        hour, landed_rps = (world.now - scenario.start) // HOUR, world.landed_rps()
        for number, (name, one) in enumerate(watches.items()):
            one.read()
            one.steer(hour, hour // 6 % len(watches) == number, landed_rps[name])
        for name, tick in world.tick().items():
            watches[name].note(tick)
    for one in watches.values():
        one.judge_samples()
    return list(watches.values())
