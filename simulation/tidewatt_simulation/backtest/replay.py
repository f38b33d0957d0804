"""One policy over one scenario."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tidewatt_controller.coordinator import Planner
from tidewatt_controller.planning.solver import SolveError
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem
from tidewatt_models.formats.setpoint import Setpoint
from tidewatt_models.planner import PlanningError, RollingPlanner
from tidewatt_simulation.backtest.blind import spread
from tidewatt_simulation.backtest.greedy import greedy_plan
from tidewatt_simulation.backtest.loop import Loop
from tidewatt_simulation.backtest.oracle import oracle_world, replay_oracle
from tidewatt_simulation.backtest.policies import Policy
from tidewatt_simulation.backtest.scores import ForecastError, ForecastScores
from tidewatt_simulation.backtest.tables import TableWriter
from tidewatt_simulation.backtest.tally import Ending, RunTally, RunTotals
from tidewatt_simulation.inputs import AS_RUN, Inputs, load_inputs
from tidewatt_simulation.overrides import with_overrides
from tidewatt_simulation.world import World

Steps = Iterator[Mapping[str, StepRecord]]


@dataclass(frozen=True)
class Run:
    label: str  # its name in the tables
    policy: Policy
    path: Path
    document: dict[str, Any]  # the scenario, with the user's changes but not the policy's
    days: int | None = None
    ends_like: str | None = None  # the oracle ends as the job with this label did
    endings: Mapping[str, Ending] = field(default_factory=dict)

    def inputs(self) -> Inputs:
        return load_inputs(self.path, with_overrides(self.document, self.policy.overrides, strict=False), self.days)


@dataclass(frozen=True)
class Result:
    totals: RunTotals
    forecast_errors: list[ForecastError]
    folder: Path  # holds the job's rows of each table


def replay(job: Run, folder: Path, on_progress: Callable[[float], None] = lambda share: None) -> Result:
    """Run `job`, and leave its rows in `folder`."""
    inputs = job.inputs()
    tally, scores = RunTally(inputs), ForecastScores(inputs)
    if job.policy.planner == "none":
        world = World(inputs)
        steps = _uncontrolled(inputs, world)
    elif job.policy.planner == "foresight":
        world = oracle_world(inputs)
        steps = replay_oracle(inputs, world, job.endings)
    else:
        planner = greedy_plan if job.policy.planner == "greedy" else _in_process_solver()
        loop = Loop(inputs, planner, folder, blind_to_age=job.policy.blind_to_age)
        world, steps = loop.world, _controlled(inputs, loop, tally, scores)
    with closing(TableWriter(folder, job.label)) as tables:
        for records in steps:
            for name, record in records.items():
                setpoint = world.sites[name].setpoint
                routing = None if setpoint.plan_id is None else setpoint.routing
                tables.write(name, record, tally.book(name, record), routing)
                tally.count_ticks(1, int(bool(record.sla_violated)))
            on_progress(world.step / inputs.scenario.steps)
    endings = {
        name: Ending(backlog_rps_hours=site.backlog.rps_hours, soc=site.battery.soc if site.battery else None)
        for name, site in world.sites.items()
    }
    return Result(tally.totals(endings), scores.errors(), folder)


def _in_process_solver() -> Planner:
    rolling = RollingPlanner()

    def solve(problem: Problem) -> Plan:
        try:
            return rolling.plan(problem)
        except PlanningError as error:
            raise SolveError("crashed", str(error)) from None

    return solve


def _controlled(inputs: Inputs, loop: Loop, tally: RunTally, scores: ForecastScores) -> Steps:
    with closing(loop):
        for step in range(inputs.scenario.steps):
            cycle = loop.decide()
            following = all(agent.state == "following" for agent in loop.agents.values())
            tally.counts["fallback"] += cycle is None or cycle.failure is not None or not following
            tally.counts["short"] += cycle is not None and cycle.outcome == "short"
            for site in inputs.sites:
                if outlook := loop.agents[site.spec.name].outlook:
                    scores.add(site, outlook, step)
            yield loop.advance()


def _uncontrolled(inputs: Inputs, world: World) -> Steps:
    """A new site has every server on and batch released, so only a history of servers needs a setpoint."""
    as_run = [world.sites[site.spec.name] for site in inputs.sites if AS_RUN in site.truth]
    for _ in range(inputs.scenario.steps):
        for site in as_run:
            seen = site.observe(world.now)
            working = {cluster.name: cluster.working(seen.failed[cluster.name]) for cluster in seen.clusters}
            site.apply(Setpoint(time=world.now, active=spread(round(site.truth(AS_RUN)), working)))
        yield world.advance()
