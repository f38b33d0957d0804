"""tidewatt's Python API: plan one window, check or explain a plan, quote a grid limit, or run a backtest.

The `tidewatt_*` packages beside this one are private. Importing this one loads no solver.
"""

from collections.abc import Mapping, Sequence
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

from tidewatt_models.errors import InputError
from tidewatt_models.explain.records import Explanation
from tidewatt_models.formats.grid import Quote
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem
from tidewatt_runtime.files.documents import read_json

__all__ = [
    "Explanation",
    "InputError",
    "Plan",
    "Problem",
    "Quote",
    "backtest",
    "explain",
    "flex",
    "plan",
    "read_problem",
    "verify",
]


def read_problem(source: str | PathLike[str] | Mapping[str, Any]) -> Problem:
    """A problem from a JSON file, or from the same data in a mapping. Bad input raises InputError."""
    if isinstance(source, Mapping):
        return Problem.parse(dict(source), "the problem")
    return Problem.parse(read_json(Path(source)), str(source))


def plan(problem: Problem, *, time_limit_seconds: float | None = None, exact: bool = False) -> Plan:
    """A verified plan. If not everything fits, its status is `short` and it names what it gives up."""
    from tidewatt_models import planner

    return planner.plan(problem, time_limit_seconds=time_limit_seconds, exact=exact)


def verify(problem: Problem, plan: Plan) -> list[str]:
    """A sentence for each rule that `plan` breaks."""
    from tidewatt_models import verify as verifier

    return verifier.verify(problem, plan)


def explain(
    problem: Problem,
    plan: Plan | None = None,
    *,
    site: str | None = None,
    at: datetime | int | str | None = None,
    cluster: str | None = None,
    time_limit_seconds: float | None = None,
) -> Explanation:
    """Do as `tidewatt explain`. Without a `plan` it makes one. `at` is a time, or a step's number from 0."""
    from tidewatt_models.explain.question import Question

    question = Question.of(problem, site, at, cluster)

    from tidewatt_models.explain.answer import answer  # only now, so that a bad question is refused at once

    return answer(problem, plan, question, time_limit_seconds)


def flex(
    problem: Problem,
    site: str,
    *,
    hours: float,
    notice_minutes: float = 0.0,
    time_limit_seconds: float | None = None,
) -> Quote:
    """Do as `tidewatt flex`. The notice counts from the problem's start."""
    from tidewatt_models.quoting import QuoteRequest, priced_quote

    request = QuoteRequest.parse({"site": site, "hours": hours, "notice_minutes": notice_minutes}, "the quote")
    return priced_quote(request, problem, problem.start, time_limit_seconds=time_limit_seconds)


def backtest(
    scenario: str | PathLike[str],
    out: str | PathLike[str],
    *,
    policies: Sequence[str] = (),
    days: int | None = None,
    ticks: bool = False,
    dask: str | None = None,
) -> dict[str, Any]:
    """Do as `tidewatt backtest`, and give the contents of summary.json.

    It starts worker processes, so a script must call it under `if __name__ == "__main__":`.
    """
    from tidewatt_simulation.backtest.run import run_backtest

    return run_backtest(Path(scenario), Path(out), policies, days, ticks=ticks, dask=dask).model_dump(mode="json")
