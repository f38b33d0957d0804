"""The runs that the table needs of each scenario, and the few figures that each brings back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from tidewatt_models.base import Record
from tidewatt_simulation.backtest.autoscaler import server_hours_at
from tidewatt_simulation.backtest.policies import POLICIES
from tidewatt_simulation.backtest.replay import Run, replay
from tidewatt_simulation.backtest.settling import settle, settling_prices
from tidewatt_simulation.backtest.tally import Ending
from tidewatt_simulation.benchmark.cases import TRACES, Case
from tidewatt_simulation.executor.versions import code_versions
from tidewatt_simulation.executor.workers import OnProgress, Work
from tidewatt_simulation.overrides import with_overrides
from tidewatt_simulation.scenario import Scenario

TRACE_SHARES = (0.01, 0.001)
_HOURLY = {"sites.*.control.sizing": "hourly"}
_HOURLY_FROM_TICK_MINUTES = 5
_SHARE = "sla.violation_share"
_SETTABLE_SHARES = 1e-6, 0.5
_TICKS_PER_SOLVE = 10  # about what planning a step costs; it only orders the runs
_EFFORT = {"tidewatt": 1.0, "greedy": 0.8, "autoscaler": 0.2, "oracle": 0.2}


class Figures(Record):
    """What is kept of a run."""

    code: dict[str, str]
    violation_share: float  # of site-ticks
    server_hours: float
    starts_per_day: float
    settled_operating_kg: float
    settled_total_kg: float
    late_batch_share: float
    steps_in_fallback: int
    endings: dict[str, Ending]
    fewest_server_hours: float | None = None  # of any autoscaler within the rate that its leader achieved


@dataclass(frozen=True)
class Job:
    case: Case
    role: str  # in its row of the table
    policy: str
    violation_share: float  # that its row is set to
    changes: Mapping[str, Any] = field(default_factory=dict)
    leader: "Job | None" = None  # the oracle ends as its leader did, and the autoscaler gets its leader's rate

    @property
    def label(self) -> str:
        return f"{self.case.name}, {self.role} at {100 * self.violation_share:g}%"

    @property
    def effort(self) -> float:
        scenario = self.case.scenario
        ticks = scenario.steps * (scenario.ticks_per_step + _TICKS_PER_SOLVE)
        return ticks * len(scenario.sites) * _EFFORT[self.policy]

    def work(self, leader: Figures | None) -> Work[Figures]:
        changes, achieved_share = dict(self.changes), None
        if leader and self.policy == "autoscaler":
            achieved_share = leader.violation_share
            changes[_SHARE] = min(max(achieved_share, _SETTABLE_SHARES[0]), _SETTABLE_SHARES[1])
        run = Run(self.role, POLICIES[self.policy], self.case.path, with_overrides(self.case.document, changes))
        run = replace(run, loaded=run.inputs(), endings=leader.endings if leader else {})
        return partial(_measure, run, achieved_share)


def jobs_of(case: Case, hourly: bool | None) -> Iterator[Job]:
    """The runs that a scenario needs, in order. If `hourly` is None, only long ticks get an hourly run."""
    if case.kind == TRACES:
        for share in TRACE_SHARES:
            yield (ours := Job(case, "tidewatt", "tidewatt", share, {_SHARE: share}))
            yield Job(case, "autoscaler", "autoscaler", share, leader=ours)
        return
    share = case.scenario.sla.violation_share
    yield (ours := Job(case, "tidewatt", "tidewatt", share))
    yield Job(case, "greedy", "greedy", share)
    yield Job(case, "autoscaler", "autoscaler", share)
    yield Job(case, "oracle", "oracle", share, leader=ours)
    if case.scenario.tick_minutes >= _HOURLY_FROM_TICK_MINUTES if hourly is None else hourly:
        Scenario.parse(with_overrides(case.document, _HOURLY), str(case.path))  # refused now, not in an hour
        yield Job(case, "hourly", "tidewatt", share, _HOURLY)


def _measure(run: Run, achieved_share: float | None, folder: Path, on_progress: OnProgress) -> Figures:
    inputs = run.inputs()
    totals = settle(replay(run, folder, on_progress).totals, settling_prices(inputs))
    return Figures(
        code=code_versions(),
        violation_share=totals.sla_violation_tick_share,
        server_hours=totals.server_hours,
        starts_per_day=totals.server_starts_per_day,
        settled_operating_kg=totals.settled_operating_kg,
        settled_total_kg=totals.settled_total_kg,
        late_batch_share=totals.late_batch_share,
        steps_in_fallback=totals.steps_in_fallback,
        endings=totals.endings,
        fewest_server_hours=None if achieved_share is None else server_hours_at(inputs, achieved_share),
    )
