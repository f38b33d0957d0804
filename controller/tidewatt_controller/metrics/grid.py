"""The metrics of limits on a site's draw from the grid."""

from collections.abc import Iterator
from datetime import datetime

from tidewatt_models.formats.grid import GridReport
from tidewatt_runtime.metrics import Reading


def grid_readings(site: str, grid: GridReport, now: datetime, silent: bool) -> Iterator[Reading]:
    """One site's grid metrics. A silent site's limit is shown too, since it holds whether or not it is kept."""
    holding = [event for event in grid.events if event.holds(now)]
    coming = [event.start for event in grid.events if event.start > now]
    ended = [event for event in grid.events if event.end <= now]
    yield "grid_draw_kw", (site,), None if silent else grid.grid_kw
    yield "grid_next_event_seconds", (site,), (min(coming) - now).total_seconds() if coming else None
    for outcome, kept in (("kept", True), ("missed", False), ("unjudged", None)):
        yield "grid_events", (site, outcome), sum(event.kept is kept for event in ended)
    if holding:
        lowest = min(holding, key=lambda event: event.limit_kw)
        yield "grid_limit_kw", (site, grid.kind or "voluntary"), lowest.limit_kw
        yield "grid_event_asked_kw", (site,), lowest.asked_kw
        yield "grid_event_delivered_kw", (site,), lowest.delivered_kw
        yield "grid_event_missed_seconds", (site,), 3600 * lowest.missed_hours if lowest.judged_hours else None
