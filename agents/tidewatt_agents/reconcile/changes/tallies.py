"""Time-weighted sums of what a reconciler does, by step. They are part of control's memory."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from operator import not_

from pydantic import Field

from tidewatt_models.base import Record, Time
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.timing import Timing

_KEPT = timedelta(days=1)  # longer than a source holds a step back
_LEAST_COVERAGE = 0.5


def flow_key(service: str, site: str) -> str:
    return site if service == DEFAULT else f"{service}/{site}"


def of_service(by_flow: Mapping[str, float], service: str) -> dict[str, float]:
    """One service's entries of `by_flow`, keyed by the other site. Neither name can hold a slash."""
    parts = ((key.rpartition("/"), value) for key, value in by_flow.items())
    return {site: value for (own, _, site), value in parts if (own or DEFAULT) == service}


class Activity(Record):
    """Rates and counts at one look, or their means over a step."""

    off: dict[str, float] = Field(default_factory=dict)  # by cluster
    starts_per_hour: dict[str, float] = Field(default_factory=dict)
    shares: dict[str, float] = Field(default_factory=dict)  # of a service's arrivals, by `flow_key`
    latency_ms: dict[str, float] = Field(default_factory=dict, exclude_if=not_)  # by destination, or zero while unknown
    latency_known: dict[str, float] = Field(default_factory=dict, exclude_if=not_)  # 1 while it is
    steered: dict[str, float] = Field(default_factory=dict)  # 1 for each battery or queue that tidewatt runs
    # These three are the shadow's, since no meter shows them.
    guests_rps: dict[str, float] = Field(default_factory=dict)  # by `flow_key` of their source
    inflows: dict[str, float] = Field(default_factory=dict)  # charge, and arriving work, by actuator
    outflows: dict[str, float] = Field(default_factory=dict)


class StepActivity(Record):
    seconds: float = 0.0
    means: Activity = Activity()

    def with_more(self, activity: Activity, seconds: float) -> "StepActivity":
        weight = seconds / (self.seconds + seconds)
        means = {name: _blend(old, getattr(activity, name), weight) for name, old in vars(self.means).items()}
        return StepActivity(seconds=self.seconds + seconds, means=Activity(**means))


_UNWATCHED = StepActivity()


class Tallies(Record):
    """The activity of each step of the last day. `steps` is changed in place."""

    steps: dict[Time, StepActivity] = Field(default_factory=dict)

    def add(self, activity: Activity, start: datetime, end: datetime, timing: Timing) -> None:
        while start < end:
            step = timing.floor(start)
            until = min(end, step + timing.step)
            self.steps[step] = self.steps.get(step, _UNWATCHED).with_more(activity, (until - start).total_seconds())
            start = until
        for old in list(self.steps)[: -(_KEPT // timing.step)]:
            del self.steps[old]

    def of(self, step: datetime, timing: Timing) -> Activity | None:
        """The step's mean activity, or None unless at least half of the step was watched."""
        tally = self.steps.get(step)
        return tally.means if tally and tally.seconds >= _LEAST_COVERAGE * timing.step.total_seconds() else None


def _blend(old: Mapping[str, float], new: Mapping[str, float], weight: float) -> dict[str, float]:
    if not (old or new):
        return {}
    means = {key: old.get(key, 0.0) + weight * (new.get(key, 0.0) - old.get(key, 0.0)) for key in {**old, **new}}
    return {key: mean for key, mean in means.items() if mean > 0}


class ChangeMemory(Record):
    real: Tallies = Field(default_factory=Tallies)
    imagined: Tallies = Field(default_factory=Tallies)
