"""A quote with its cost, as `tidewatt flex` gives it."""

from datetime import datetime, timedelta
from typing import Annotated

from pydantic import Field

from tidewatt_models.base import Name, NonNegative, Positive, Record, Time
from tidewatt_models.errors import InputError
from tidewatt_models.formats.grid import MAX_EVENT_DAYS, Flexibility, Quote
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem


class QuoteRequest(Record):
    site: Name
    hours: Annotated[Positive, Field(ge=1 / 60, le=24 * MAX_EVENT_DAYS)]
    notice_minutes: Annotated[NonNegative, Field(le=1440 * MAX_EVENT_DAYS)] = 0.0


class QuoteInputs(Record):
    """What the coordinator gives for a quote."""

    time: Time
    problem: Problem  # from the newest reports
    plan: Plan  # the newest
    flexibility: Flexibility | None
    currency: str | None  # if every site has the same
    warnings: list[str]


class _NoPlanError(Exception):
    pass


def priced_quote(
    request: QuoteRequest,
    problem: Problem,
    now: datetime,
    plan: Plan | None = None,
    flexibility: Flexibility | None = None,
    time_limit_seconds: float | None = None,
) -> Quote:
    """The quote with its cost, which stays unknown if the solver does not finish. Without a `plan`, it makes one."""
    if request.site not in (names := [site.name for site in problem.sites]):
        raise InputError(f"there is no site {request.site!r}, only {', '.join(names[:10])}")

    from tidewatt_models import flex, planner  # only now, so that a bad request is refused at once

    own = None if plan else planner.plan(problem, time_limit_seconds=time_limit_seconds)
    baseline = plan or own
    assert baseline

    def solve(one: Problem) -> Plan:
        made = own if own and one is problem else planner.plan(one, time_limit_seconds=time_limit_seconds)
        if made.unsolved or made.termination in ("time_limit", "rule"):
            raise _NoPlanError
        return made

    notice, duration = timedelta(minutes=request.notice_minutes), timedelta(hours=request.hours)
    quoted = flex.quote(problem, baseline, request.site, now, notice, duration, flexibility)
    try:
        return flex.priced(quoted, problem, solve)
    except (_NoPlanError, planner.PlanningError):
        return quoted
