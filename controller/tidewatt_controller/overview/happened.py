"""Which events to show."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.history.changes import of_overrides
from tidewatt_controller.history.events import Event

AT_A_GLANCE = 8
_RECENT = timedelta(hours=24)


def events_of(coordinator: Coordinator, site: str | None = None, service: str | None = None) -> list[Event]:
    """The events of a site or a service, newest first. Events that concern all of them are included."""
    overrides = [*coordinator.overrides.all(), *coordinator.overrides.curtailments(ended=True)]
    events = [*coordinator.history.events(), *of_overrides(overrides, coordinator.clock.now())]
    sites = {None, site} if site else {None, *coordinator.sites()}  # one that was removed has no page to link to
    chosen = [one for one in events if one.site in sites and (not service or one.service in (None, service))]
    # A plan comes after what caused it, even within one tick of the clock.
    return sorted(chosen, key=lambda one: (one.time, one.kind == "plan"))[::-1]


def glance(events: Sequence[Event], now: datetime) -> list[Event]:
    """The few events that matter most, in their order. Up to half the places go to the last day's harmful ones."""
    recent = [one for one in events if now - one.time <= _RECENT and not one.minor]
    ranked = [*[one for one in recent if one.harmful][: AT_A_GLANCE // 2], *recent, *events]
    chosen = set(list(dict.fromkeys(map(id, ranked)))[:AT_A_GLANCE])
    return [one for one in events if id(one) in chosen]
