"""What tidewatt aims for over all the rows, and whether it got there."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import fmean, geometric_mean
from typing import Literal

from tidewatt_simulation.benchmark.results import Row, SuiteRow, Target, TraceRow

_ROUNDING = 1e-12  # a rate that equals its limit meets it
_LOOSE_SHARE = 0.01  # at a stricter rate, one run has too few violations to be judged alone
_YEAR = "suite/year"


def targets(traces: Sequence[TraceRow], suite: Sequence[SuiteRow]) -> Iterator[Target]:
    rows: list[Row] = [*traces, *suite]
    for share in sorted({row.set_share for row in rows}, reverse=True):
        yield from _at_one_rate(
            share, [row for row in traces if row.set_share == share], [row for row in suite if row.set_share == share]
        )
    if suite:
        operating = [row.operating_ratio_to_autoscaler for row in suite]
        yield _target("Operating carbon against autoscaler, mean", "change", _of(fmean, operating), 0.85)
        yield _target("Operating carbon against autoscaler, worst", "change", _of(max, operating), 1, "below")
        worst = _of(max, (row.total_ratio_to_greedy for row in suite))
        yield _target("Total carbon against greedy, worst", "change", worst, 1, "below")
    for row in suite:
        over_oracle = f"{row.scenario} over the oracle"
        if "hourly" in row.runs:
            limit = row.hourly_ratio_to_oracle
            yield _target(f"{over_oracle}, against hourly", "change", row.total_ratio_to_oracle, limit, "below")
        if row.scenario == _YEAR:
            yield _target(over_oracle, "change", row.total_ratio_to_oracle, 1.05)
    if traces:
        yield _target("Starts over autoscaler's, worst trace", "ratio", _of(max, (r.starts_ratio for r in traces)), 1.5)
    yield _target("Late batch, worst", "share", max(row.late_batch_share for row in rows), 0.0002)


def pooled_share(rows: Sequence[Row]) -> float:
    """The share of all their site-minutes that violate the SLA."""
    return fmean([row.violation_share for row in rows], [row.site_minutes for row in rows])


def _at_one_rate(share: float, traces: Sequence[TraceRow], suite: Sequence[SuiteRow]) -> Iterator[Target]:
    at, rows = f"At {100 * share:g}%:", [*traces, *suite]
    if traces:
        ratios = [row.server_hours_ratio or None for row in traces]
        yield _target(f"{at} server-hours, geometric mean", "ratio", _of(geometric_mean, ratios), 0.95)
        yield _target(f"{at} server-hours, worst trace", "ratio", _of(max, ratios), 1.03)
    yield _target(f"{at} violations, all runs together", "share", pooled_share(rows), share)
    if traces and suite:  # a year in the suite would otherwise hide the traces
        yield _target(f"{at} violations, the traces together", "share", pooled_share(traces), share)
    if share >= _LOOSE_SHARE:
        yield _target(f"{at} violations, worst run", "share", max(row.violation_share for row in rows), 2 * share)


def _of(summary: Callable[[list[float]], float], values: Iterable[float | None]) -> float | None:
    """The `summary` of the values, or None if one is missing, so that leaving a row out never meets a target."""
    found = list(values)
    known = [value for value in found if value is not None]
    return summary(known) if len(known) == len(found) else None


def _target(
    measure: str,
    unit: Literal["ratio", "share", "change"],
    value: float | None,
    limit: float | None,
    bound: Literal["at most", "below"] = "at most",
) -> Target:
    met = (
        value is not None and limit is not None and (value < limit if bound == "below" else value <= limit + _ROUNDING)
    )
    return Target(measure=measure, unit=unit, value=value, limit=limit, bound=bound, met=met)
