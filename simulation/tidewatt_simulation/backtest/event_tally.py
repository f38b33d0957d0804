"""How one run kept the scenario's grid events, by the simulated meters."""

from collections.abc import Iterable
from datetime import datetime
from typing import Literal

from tidewatt_agents.grid.book import metered
from tidewatt_models.base import Record, Time
from tidewatt_models.formats.grid import LimitKind, Settlement
from tidewatt_simulation.grid_events import AnnouncedEvents
from tidewatt_simulation.scenario import Scenario


class EventOutcome(Record):
    """How one run kept one grid event. A policy that runs no agent has no baseline."""

    site: str
    """The site."""
    start: Time
    """When the limit began."""
    end: Time
    """When it ended."""
    kind: LimitKind
    """Whether the limit was firm or voluntary."""
    limit_kw: float
    """The limit."""
    baseline_kw: float | None
    """The mean draw that the agent expected without the event."""
    baseline_method: Literal["plan", "past_days"] | None
    """Whether the baseline came from the plan or from past days."""
    asked_kw: float | None
    """The baseline less the limit, but at least zero."""
    delivered_kw: float | None
    """The baseline less the mean draw."""
    mean_kw: float | None
    """The mean draw during the event."""
    highest_kw: float | None
    """The highest reading from the third minute on."""
    kept: bool | None
    """Whether no reading from the third minute on was above the limit."""


class EventTally:
    def __init__(self, scenario: Scenario) -> None:
        self._tick = scenario.tick
        self._events: dict[str, dict[str, Settlement]] = {site.name: {} for site in scenario.sites}  # then by id
        sources = {site: AnnouncedEvents() for site in self._events}
        for one in scenario.grid_events:
            event = sources[one.site].add(one)
            self._events[one.site][event.id] = Settlement(**dict(event), learned_at=one.time)

    def add_tick(self, site: str, start: datetime, grid_kw: float, known: Iterable[Settlement]) -> None:
        """Meter one tick. `known` are the events that the site's agent knows, which hold the baselines."""
        events, end = self._events[site], start + self._tick
        if holding := [one for one in events.values() if one.holds(start, end)]:
            baselines = {one.id: one.model_dump(include={"baseline_kw", "baseline_method"}) for one in known}
            events |= {
                one.id: metered(one, grid_kw, start, end).replace(**baselines.get(one.id, {})) for one in holding
            }

    def outcomes(self) -> list[EventOutcome]:
        """The outcomes of the events that the run met, in order of time."""
        fields = EventOutcome.model_fields.keys() - {"site"}
        outcomes = [
            EventOutcome(site=site, **{field: getattr(one, field) for field in fields})
            for site, events in self._events.items()
            for one in events.values()
            if one.metered_hours
        ]
        return sorted(outcomes, key=lambda one: one.start)
