"""One policy over one scenario."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from tidewatt_agents.agent import Agent
from tidewatt_controller.coordinator import Planner
from tidewatt_controller.planning.solver import SolveError
from tidewatt_models.formats.guard import GuardReport
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem
from tidewatt_models.formats.setpoint import Setpoint
from tidewatt_models.planner import PlanningError, RollingPlanner
from tidewatt_simulation.backtest.autoscaler import Hindsight
from tidewatt_simulation.backtest.blind import even_order
from tidewatt_simulation.backtest.greedy import greedy_plan
from tidewatt_simulation.backtest.loop import Loop
from tidewatt_simulation.backtest.oracle import oracle_world, replay_oracle
from tidewatt_simulation.backtest.policies import Policy
from tidewatt_simulation.backtest.scores import ForecastError, ForecastScores
from tidewatt_simulation.backtest.tables import TableWriter, table_names
from tidewatt_simulation.backtest.tally import Ending, RunTally, RunTotals
from tidewatt_simulation.inputs import AS_RUN, Inputs, load_inputs
from tidewatt_simulation.overrides import with_overrides
from tidewatt_simulation.world import World
from tidewatt_simulation.world.ticks import Tick

Ticks = Iterator[Mapping[str, Tick]]


@dataclass(frozen=True)
class Run:
    label: str  # its name in the tables
    policy: Policy
    path: Path
    document: dict[str, Any]  # the scenario, with the user's changes but not the policy's
    days: int | None = None
    ends_like: str | None = None  # the oracle ends as the run with this label did
    endings: Mapping[str, Ending] = field(default_factory=dict)
    ticks: bool = False  # whether it writes a row for each tick
    loaded: Inputs | None = None  # its files' contents, for a worker that cannot see the files

    def inputs(self) -> Inputs:
        if self.loaded:
            return self.loaded
        return load_inputs(self.path, with_overrides(self.document, self.policy.overrides, strict=False), self.days)


@dataclass(frozen=True)
class Result:
    totals: RunTotals
    forecast_errors: list[ForecastError]
    folder: Path  # holds the run's rows of each table
    guards: Mapping[str, GuardReport] = field(default_factory=dict)  # by site, at the end


def replay(run: Run, folder: Path, on_progress: Callable[[float], None] = lambda share: None) -> Result:
    """Carry out `run`, and leave its rows in `folder`."""
    inputs = run.inputs()
    hindsight = Hindsight(inputs) if run.policy.planner == "autoscaler" else None
    while True:
        result = _replay_once(run, inputs, hindsight, folder, on_progress)
        if not (hindsight and hindsight.tighten()):
            return result


def _replay_once(
    run: Run, inputs: Inputs, hindsight: Hindsight | None, folder: Path, on_progress: Callable[[float], None]
) -> Result:
    policy, tally, scores = run.policy, RunTally(inputs), ForecastScores(inputs)
    followed: dict[str, Setpoint | None] = {}  # by site, as the present step began
    agents: Mapping[str, Agent] = {}
    if policy.planner == "none":
        world = World(inputs)
        ticks = _uncontrolled(inputs, world)
    elif hindsight:
        world = World(inputs)
        ticks = hindsight.run(world)
    elif policy.planner == "foresight":
        world = oracle_world(inputs)
        ticks = replay_oracle(inputs, world, run.endings)
    else:
        planner = greedy_plan if policy.planner == "greedy" else _in_process_solver()
        loop = Loop(inputs, planner, folder, blind_to_age=policy.blind_to_age, times_batch=policy.times_batch)
        world, agents, ticks = loop.world, loop.agents, _controlled(inputs, loop, tally, scores, followed)
    names = table_names(ticks=run.ticks, services=bool(tally.services))
    with closing(TableWriter(folder, run.label, names)) as tables:
        for number, by_site in enumerate(ticks):
            start, step = world.now - inputs.scenario.tick, number // inputs.scenario.ticks_per_step
            for name, tick in by_site.items():
                tally.meters[name].add_tick(start, step, tick.flows)
                known = agents[name].control.grid.book.events if agents else ()
                tally.events.add_tick(name, start, tick.flows.grid_kw, known)
                tally.count_ticks(1, bool(tick.violated_pools))
                if tally.services and tick.breakdown:
                    tally.services.add_tick(name, tick.breakdown)
                if run.ticks:
                    tables.write_tick(start, name, tick)
            if world.between_steps:
                for name, record in world.last_records().items():
                    tables.write_services(record.time, name, tally.book_services(name, record))
                    tables.write(name, record, tally.book(name, record), followed.get(name))
                on_progress(world.step / inputs.scenario.steps)
    endings = {
        name: Ending(backlog_rps_hours=site.backlog_rps_hours, soc=site.plant.soc) for name, site in world.sites.items()
    }
    guards = {name: agent.control.guard for name, agent in agents.items()}
    totals = tally.totals(endings).replace(settings=hindsight.settings if hindsight else None)
    return Result(totals, scores.errors(), folder, guards)


def _in_process_solver() -> Planner:
    rolling = RollingPlanner(keep_models=True)

    def solve(problem: Problem) -> Plan:
        try:
            return rolling.plan(problem)
        except PlanningError as error:
            raise SolveError("crashed", str(error)) from None

    return solve


def _controlled(
    inputs: Inputs, loop: Loop, tally: RunTally, scores: ForecastScores, followed: dict[str, Setpoint | None]
) -> Ticks:
    scenario, timing, world = inputs.scenario, inputs.scenario.timing, loop.world
    troubles: defaultdict[datetime, set[str]] = defaultdict(set)  # by step; it is planned before it begins
    scored = None
    with closing(loop):
        while world.step < scenario.steps:
            step = timing.floor(world.now)
            if cycle := loop.decide():
                troubles[cycle.start].update({"fallback"} if cycle.failure else {cycle.outcome} & {"short"})
            if any(agent.state != "following" for agent in loop.agents.values()):
                troubles[step].add("fallback")
            if cycle and cycle.start != scored:
                scored = cycle.start
                for site in inputs.sites:
                    if outlook := loop.agents[site.spec.name].outlook:
                        scores.add(site, outlook, (scored - scenario.start) // timing.step)
            if world.between_steps:
                followed |= {name: one.setpoint for name, one in loop.agents.items()}
            yield loop.tick()
            if world.between_steps:
                tally.counts.update(troubles.pop(step, ()))


def _uncontrolled(inputs: Inputs, world: World) -> Ticks:
    """The ticks of `always-on`. If the scenario says how many servers ran, those are spread over the clusters."""
    as_run = [site for site in world.sites.values() if AS_RUN in site.inputs.ticks]
    orders = [np.argsort(even_order(site.fleet), kind="stable") for site in as_run]
    while world.step < inputs.scenario.steps:
        for site, order in zip(as_run, orders, strict=True):
            working = order[~(site.broken | site.servers.held)[order]]
            running = np.zeros(len(order), dtype=bool)
            running[working[: round(site.truth(AS_RUN))]] = True
            site.servers.run_only(running)
            if not site.tick:
                site.forget_starts()
        yield world.tick()
