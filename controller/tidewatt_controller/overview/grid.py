"""The grid events that hold, are to come, or ended within the last day."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta

from tidewatt_controller.overview.records import SiteOverview
from tidewatt_models.formats.grid import GridReport, Settlement
from tidewatt_models.formats.plan import Shortfall
from tidewatt_models.grid_wording import event_words
from tidewatt_models.wording import alike, shortfall_words

_RECENT = timedelta(hours=24)


def shown_grid(grid: GridReport | None, silent: bool, now: datetime) -> GridReport | None:
    """A site's grid report as the page shows it. A silent site keeps its events, but not its live readings."""
    if grid is None:
        return None
    events = [event for event in grid.events if now - event.end <= _RECENT]
    live = {} if silent else {"grid_kw": grid.grid_kw, "limit_kw": grid.limit_kw, "kind": grid.kind}
    return GridReport(firm_floor_kw=grid.firm_floor_kw, events=events).replace(**live)


def is_left_to_the_meter(shortfall: Shortfall, sites: Mapping[str, SiteOverview], step: timedelta) -> bool:
    """Whether a shortfall is of a voluntary limit at a metered site, and so is only a note.

    The plan counts whole steps and keeps a margin, so it may fall short of an event that the site then keeps.
    """
    grid = sites[shortfall.site].grid if shortfall.site in sites else None
    if shortfall.kind != "voluntary_limit" or grid is None or grid.grid_kw is None:
        return False
    return any(event.holds(shortfall.time, shortfall.time + step) for event in grid.events)


def grid_words(sites: Sequence[SiteOverview], shortfalls: Sequence[Shortfall], now: datetime) -> Iterator[str]:
    """A sentence for each grid event: first those that hold, then those to come, then those that have ended."""

    def order(pair: tuple[SiteOverview, Settlement]) -> tuple[bool, bool, timedelta]:
        event = pair[1]
        return event.end <= now, now < event.start, abs((event.end if event.end <= now else event.start) - now)

    events = [(site, event) for site in sites if site.grid for event in site.grid.events]
    for site, event in sorted(events, key=order):
        yield f"{site.name}: {'as last reported, ' if site.silent else ''}{event_words(event, now)}."
    names = {site.name for site in sites}
    for group in alike(one for one in shortfalls if one.site in names):
        yield f"{group[0].site}: {shortfall_words(group, {})}. It counts whole steps, so the meter decides."
