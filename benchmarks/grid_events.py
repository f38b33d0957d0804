"""Seeded grid events, each as deep as its quote, on the reference scenarios at ticks of a minute.

    python benchmarks/grid_events.py [--scenarios year] [--events 200] [--seed 4]

Each event lasts from half an hour to ten hours. Half have no notice, and the rest from 15 minutes to two hours.
Each is judged on the plant's own meter. A quote is set against the lowest limit that perfect foresight could have kept,
with no margin, no reserve and traffic that moves at once, but with the same boots and stop budgets.
"""

import argparse
import json
import logging
import os
import sys
import tempfile
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

from tidewatt_agents.ports import DEMAND, PV
from tidewatt_models.flex import quote
from tidewatt_models.planner import RollingPlanner
from tidewatt_runtime.files.documents import read_toml
from tidewatt_simulation.backtest.loop import Loop
from tidewatt_simulation.grid_events import ScenarioEvent
from tidewatt_simulation.inputs import load_inputs

REFERENCE = Path(os.environ.get("TIDEWATT_REFERENCE", Path(__file__).parents[2] / "shared"))
MINUTE = timedelta(minutes=1)
SLOT_MINUTES = 5
TOLERANCE_KW = 0.05
WARM_MINUTES = 36 * 60


def hindsight_kw(loop, name, notice, minutes):
    """The lowest limit, by a linear program on the true series. It shares no code with the quote."""
    world = loop.world
    site, other = world.sites[name], next(one for own, one in world.sites.items() if own != name)
    spec, count = site.inputs.spec, (notice + minutes) // SLOT_MINUTES

    def truth(of, signal):
        values = of.inputs.ticks.get(signal, np.zeros(of.tick + count * SLOT_MINUTES))
        return values[of.tick : of.tick + count * SLOT_MINUTES].reshape(count, SLOT_MINUTES).mean(axis=1)

    def capacity_rps(of):
        return sum(one.servers * one.capacity_rps for one in of.fleet.clusters)

    def serving_rps(of):
        return sum(n * one.capacity_rps for n, one in zip(of.count(of.servers.serving), of.fleet.clusters, strict=True))

    # Until a server can have booted, the other site has only those that serve now.
    minute = np.maximum(np.arange(count) * SLOT_MINUTES, 2)
    there_rps = np.where(minute < other.inputs.spec.boot_minutes, serving_rps(other), capacity_rps(other))
    link_rps = next(link.capacity_rps for link in loop.scenario.links if link.source == name)
    away_rps = np.minimum(
        np.minimum(spec.movable_share * truth(site, DEMAND), link_rps), there_rps - truth(other, DEMAND)
    )
    home_rps = truth(site, DEMAND) - away_rps
    cluster = min(site.fleet.clusters, key=lambda one: one.peak_kw / one.capacity_rps)
    assert spec.overhead == "it"
    idle_kw, slope = spec.pue * cluster.idle_kw, spec.pue * (cluster.peak_kw - cluster.idle_kw) / cluster.rate_rps
    stopped = np.minimum(spec.control.drains_at_once * minute, spec.control.stops_per_hour * (1 + minute // 60))
    servers = np.maximum(home_rps / cluster.capacity_rps, np.count_nonzero(site.servers.powered) - stopped)
    net_kw = spec.base_load_kw + idle_kw * servers + slope * home_rps - truth(site, PV)
    kw_per_rps = slope + idle_kw / cluster.capacity_rps
    ends = [site.now + (slot + 1) * SLOT_MINUTES * MINUTE for slot in range(count)]
    backlog = [work for queue in site.plant.backlog.values() for work in queue]
    due_kwh = kw_per_rps * np.array([sum(work.rps_hours for work in backlog if work.deadline <= end) for end in ends])
    battery, hours = spec.battery, SLOT_MINUTES / 60
    so_far, eye, zero = np.tri(count) * hours, np.eye(count), np.zeros((count, count))
    event, column = np.arange(count) >= notice // SLOT_MINUTES, np.zeros((count, 1))
    stored = np.hstack([column, so_far * battery.efficiency, -so_far / battery.efficiency, zero]) / battery.capacity_kwh
    rows = [np.hstack([column - 1, eye, -eye, eye])[event], np.hstack([column, zero, zero, -so_far]), stored, -stored]
    soc = min(max(site.plant.soc, battery.min_soc), battery.max_soc)
    sides = [-net_kw[event], -due_kwh, np.full(count, battery.max_soc - soc), np.full(count, soc - battery.min_soc)]
    bounds = [(0, None)] + [(0, battery.power_kw)] * 2 * count + [(0, None)] * count
    return linprog(np.eye(1, 3 * count + 1)[0], np.vstack(rows), np.concatenate(sides), bounds=bounds).x[0]


def planned_kw(loop, name, notice, minutes):
    """The newest plan's draw in each minute of the event."""
    plan = loop.coordinator.plan
    steps = [(loop.clock.now() + (notice + minute) * MINUTE - plan.start) // (60 * MINUTE) for minute in range(minutes)]
    return np.array(next(site for site in plan.sites if site.name == name).grid_kw)[np.maximum(steps, 0)]


class Run:
    def __init__(self, loop):
        self.loop, self.ticks = loop, {name: [] for name in loop.world.sites}

    def live(self, minutes):
        for _ in range(minutes):
            self.loop.decide()
            for name, tick in self.loop.tick().items():
                self.ticks[name].append((tick.flows.grid_kw, bool(tick.violated_pools)))

    def event(self, name, notice, minutes):
        loop, now = self.loop, self.loop.clock.now()
        for agent in loop.agents.values():
            agent.report()
        problem, flexibility = (
            loop.coordinator.present_problem(),
            loop.coordinator.sites()[name].report.grid.flexibility,
        )
        quoted = quote(problem, loop.coordinator.plan, name, now, notice * MINUTE, minutes * MINUTE, flexibility)
        baseline_kw, lowest_kw = planned_kw(loop, name, notice, minutes), hindsight_kw(loop, name, notice, minutes)
        event = ScenarioEvent(
            time=quoted.start, site=name, hours=minutes / 60, limit_kw=quoted.limit_kw, notice_minutes=notice
        )
        loop.grid_events[name].add(event)
        first = len(self.ticks[name]) + notice
        expected_kw = max(next(site for site in loop.coordinator.plan.sites if site.name == name).grid_kw)
        self.live(notice + minutes)
        judged_kw = np.array([kw for kw, _ in self.ticks[name][first + 2 :]])
        return {
            "site": name,
            "start": quoted.start.isoformat(),
            "first": first,
            "notice": notice,
            "minutes": minutes,
            "limit_kw": quoted.limit_kw,
            "lowest_kw": lowest_kw,
            "shed_kw": float(np.maximum(baseline_kw - quoted.limit_kw, 0).mean()),
            "could_kw": float(np.maximum(baseline_kw - lowest_kw, 0).mean()),
            "missed": np.flatnonzero(judged_kw > quoted.limit_kw + TOLERANCE_KW).tolist(),
            "worst_kw": float(judged_kw.max() - quoted.limit_kw),
            "expected_peak_kw": expected_kw,
        }

    def add_peaks(self, events):
        """The highest quarter hour before each event was announced, and from then until six hours after it."""
        for event in events:
            grid_kw = np.array([kw for kw, _ in self.ticks[event["site"]]])
            quarters = grid_kw[: len(grid_kw) // 15 * 15].reshape(-1, 15).mean(axis=1)
            told, last = (event["first"] - event["notice"]) // 15, (event["first"] + event["minutes"]) // 15
            event["peak_before_kw"] = float(quarters[: told + 1].max())
            event["peak_after_kw"] = float(quarters[told + 1 : last + 25].max())


def run_scenario(name, count, seed):
    """Events follow each other at alternating sites. When the series end, the scenario begins again."""
    path, random = REFERENCE / "cases" / "suite" / f"{name}.toml", np.random.default_rng([seed, *name.encode()])
    document, events, totals = read_toml(path) | {"tick_minutes": 1}, [], np.zeros(4)
    while len(events) < count:
        days = min(document["days"], 15)
        start = document["start"] + timedelta(days=int(random.integers(document["days"] - days + 1)))
        inputs = load_inputs(path, document | {"start": start, "days": days}, None)
        with (
            tempfile.TemporaryDirectory() as folder,
            closing(Loop(inputs, RollingPlanner().plan, Path(folder))) as loop,
        ):
            run, own, sites = Run(loop), [], list(loop.world.sites)
            run.live(WARM_MINUTES)
            while len(events) + len(own) < count and len(run.ticks[sites[0]]) < (days - 1) * 1440:
                number = len(events) + len(own)
                notice = 0 if number // 2 % 2 else SLOT_MINUTES * int(random.integers(3, 25))
                own.append(run.event(sites[number % 2], notice, SLOT_MINUTES * int(random.integers(6, 121))))
                run.live(int(random.integers(30, 90)))
            run.live(6 * 60)
            run.add_peaks(own)
            events += own
            print(f"{name}: {len(events)} events, {sum(bool(one['missed']) for one in events)} missed", file=sys.stderr)
            for site, ticks in run.ticks.items():
                records = loop.world.sites[site].records
                late, arrived = (
                    sum(getattr(one, key) for one in records) for key in ("batch_late_rps", "batch_arrived_rps")
                )
                totals += [len(ticks), sum(violated for _, violated in ticks), late, arrived]
    return {"scenario": name, "sla": inputs.scenario.sla.violation_share, "totals": totals.tolist(), "events": events}


def report(name, events, totals):
    ticks, violations, late, arrived = totals
    kept = sum(not event["missed"] for event in events)
    minutes = 1 - sum(len(event["missed"]) for event in events) / sum(event["minutes"] - 2 for event in events)
    ratios = [event["shed_kw"] / event["could_kw"] for event in events if event["could_kw"] > TOLERANCE_KW]
    higher = [one for one in events if one["peak_after_kw"] > 1.005 * one["peak_before_kw"]]
    unforeseen = [one for one in higher if one["peak_after_kw"] > 1.005 * one["expected_peak_kw"]]
    print(
        f"{name}: {kept} of {len(events)} events kept, {minutes:.3%} of their minutes; the median quote is "
        f"{np.median(ratios):.0%} of hindsight; SLA violated in {violations / ticks:.3%} of ticks; "
        f"{late / max(arrived, 1e-9):.2%} of batch late; {len(higher)} followed by a higher peak, "
        f"{len(unforeseen)} of them above what was planned without the event"
    )
    return kept >= 0.99 * len(events) and np.median(ratios) >= 0.7 and not unforeseen


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scenarios", nargs="+", default=["year"])
    parser.add_argument("--events", type=int, default=200, help="in each scenario")
    parser.add_argument("--seed", type=int, default=4)
    parser.add_argument("--out", type=Path, help="a JSON file for every event")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    results = []
    for name in arguments.scenarios:
        results.append(result := run_scenario(name, arguments.events, arguments.seed))
        report(name, result["events"], result["totals"])
        sys.stdout.flush()
        if arguments.out:
            arguments.out.write_text(json.dumps(results, indent=1))
    events = [event for result in results for event in result["events"]]
    return 0 if report("all", events, np.sum([result["totals"] for result in results], axis=0)) else 1


if __name__ == "__main__":
    sys.exit(main())
