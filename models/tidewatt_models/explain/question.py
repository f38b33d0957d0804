"""Which sites, step and cluster to explain."""

from datetime import datetime, timedelta
from typing import NamedTuple, Self

from tidewatt_models.base import Record, Time
from tidewatt_models.errors import InputError
from tidewatt_models.formats.problem import Problem
from tidewatt_models.formats.timing import stamp

MOST_SITES = 3
_MOST_NAMES_SHOWN = 12


class _When(Record):
    at: Time


class Question(NamedTuple):
    sites: list[str]  # that match; at most MOST_SITES of them are explained
    step: int
    cluster: str | None

    @classmethod
    def of(cls, problem: Problem, site: str | None, at: datetime | int | str | None, cluster: str | None) -> Self:
        """The question for these options. `at` is a step's number, from 0, or any time within the step."""
        sites = [one for one in problem.sites if site in (None, one.name)]
        if not sites:
            raise InputError(f"the plan has no site {site!r}, only {_some([one.name for one in problem.sites])}")
        names = [one.name for one in sites if cluster in (None, *(each.name for each in one.clusters))]
        if not names:
            known = _some(list({each.name: None for one in sites for each in one.clusters}))
            raise InputError(f"{f'site {site!r}' if site else 'the plan'} has no cluster {cluster!r}, only {known}")
        return cls(names, _step(problem, 0 if at is None else at), cluster)


def _step(problem: Problem, at: datetime | int | str) -> int:
    if isinstance(at, int) or (isinstance(at, str) and at.removeprefix("-").isdecimal() and len(at) < 10):
        step = int(at)
    else:
        time = _When.parse({"at": at}, "the step to explain").at
        step = (time - problem.start) // timedelta(minutes=problem.step_minutes)
    if not 0 <= step < problem.steps:
        window = (
            f"steps 0 to {problem.steps - 1}, from {stamp(problem.start)} to {stamp(problem.time_of(problem.steps))}"
        )
        raise InputError(f"{at} lies outside the plan, which has {window}")
    return step


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES_SHOWN} more" if len(names) > _MOST_NAMES_SHOWN else ""
    return ", ".join(names[:_MOST_NAMES_SHOWN]) + more
