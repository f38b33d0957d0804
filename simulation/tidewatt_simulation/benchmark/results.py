"""benchmark.json: each row of the table, with the runs that it follows from."""

from collections.abc import Mapping
from typing import Any, Literal

from tidewatt_models.base import Record
from tidewatt_simulation.benchmark.cases import Case
from tidewatt_simulation.benchmark.runs import Figures


class Row(Record):
    """One row of the table. A ratio is tidewatt's figure over the rival's, and None if only the rival's is zero."""

    scenario: str
    days: int
    site_minutes: int
    set_share: float
    violation_share: float
    starts_per_day: float
    autoscaler_starts_per_day: float
    late_batch_share: float
    runs: dict[str, Figures]  # by role


class TraceRow(Row):
    server_hours_ratio: float | None
    starts_ratio: float | None


class SuiteRow(Row):
    operating_ratio_to_autoscaler: float | None
    total_ratio_to_greedy: float | None
    total_ratio_to_oracle: float | None
    hourly_ratio_to_oracle: float | None  # also none if the hourly behaviour was not run


class Target(Record):
    measure: str
    unit: Literal["ratio", "share", "change"]  # a change is a ratio that is shown as, say, -15%
    value: float | None
    limit: float | None
    bound: Literal["at most", "below"]
    met: bool


class Results(Record):
    format: Literal[1] = 1
    generated: bool
    code: dict[str, str]
    overrides: dict[str, Any]
    traces: list[TraceRow]
    suite: list[SuiteRow]
    targets: list[Target]
    notes: list[str]


def trace_row(case: Case, set_share: float, runs: Mapping[str, Figures]) -> TraceRow:
    ours, autoscaler = runs["tidewatt"], runs["autoscaler"]
    assert autoscaler.fewest_server_hours is not None
    return TraceRow(
        **dict(_row(case, set_share, runs)),
        server_hours_ratio=_ratio(ours.server_hours, autoscaler.fewest_server_hours),
        starts_ratio=_ratio(ours.starts_per_day, autoscaler.starts_per_day),
    )


def suite_row(case: Case, set_share: float, runs: Mapping[str, Figures]) -> SuiteRow:
    ours, oracle_kg = runs["tidewatt"], runs["oracle"].settled_total_kg
    return SuiteRow(
        **dict(_row(case, set_share, runs)),
        operating_ratio_to_autoscaler=_ratio(ours.settled_operating_kg, runs["autoscaler"].settled_operating_kg),
        total_ratio_to_greedy=_ratio(ours.settled_total_kg, runs["greedy"].settled_total_kg),
        total_ratio_to_oracle=_ratio(ours.settled_total_kg, oracle_kg),
        hourly_ratio_to_oracle=_ratio(runs["hourly"].settled_total_kg, oracle_kg) if "hourly" in runs else None,
    )


def _row(case: Case, set_share: float, runs: Mapping[str, Figures]) -> Row:
    ours, scenario = runs["tidewatt"], case.scenario
    return Row(
        scenario=case.name,
        days=scenario.days,
        site_minutes=scenario.days * 1440 * len(scenario.sites),
        set_share=set_share,
        violation_share=ours.violation_share,
        starts_per_day=ours.starts_per_day,
        autoscaler_starts_per_day=runs["autoscaler"].starts_per_day,
        late_batch_share=ours.late_batch_share,
        runs=dict(sorted(runs.items())),
    )


def _ratio(ours: float, theirs: float) -> float | None:
    if theirs > 0:
        return ours / theirs
    return 1.0 if ours == theirs else None
