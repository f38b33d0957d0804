"""Grid events in the words that the status page, its record of events and the commands share."""

from datetime import datetime

from tidewatt_models.formats.grid import GridReport, Settlement
from tidewatt_models.wording import dated, number


def kilowatts(kw: float) -> str:
    return f"{number(round(kw, 1))} kW"


def limit_words(event: Settlement) -> str:
    """The event's limit in words. A firm event that the site's file does not allow is called voluntary."""
    kind = "firm" if event.firm_kw == event.limit_kw else "voluntary" if event.firm_kw is None else "partly firm"
    return f"{kind} limit of {kilowatts(event.limit_kw)} ({event.source}{f': {event.reason}' if event.reason else ''})"


def outcome_words(event: Settlement) -> str:
    """What the meter has shown of the event, in words."""
    if event.kept is None:
        said = "there is no reading to judge it by"
    else:
        said = "it was kept" if event.kept else f"it was missed for {number(round(60 * event.missed_hours, 1))} min"
    if event.baseline_kw is None or event.asked_kw is None:
        return f"{said}, and its baseline is not known"
    delivered = "" if event.delivered_kw is None else f", and {kilowatts(event.delivered_kw)} was delivered"
    asked = f"a cut of {kilowatts(event.asked_kw)} was asked"
    return f"{said}; from a baseline of {kilowatts(event.baseline_kw)}, {asked}{delivered}"


def event_words(event: Settlement, now: datetime) -> str:
    if now < event.start:
        return f"a {limit_words(event)} is to hold from {dated(event.start)} to {dated(event.end)}"
    if now < event.end:
        return f"a {limit_words(event)} holds until {dated(event.end)}. So far {outcome_words(event)}"
    return f"a {limit_words(event)} ended at {dated(event.end)}, and {outcome_words(event)}"


def draw_words(grid: GridReport | None) -> str | None:
    """The meter against the limit, while one is in force."""
    if grid is None or grid.limit_kw is None:
        return None
    limit = f"a {grid.kind or 'voluntary'} limit of {kilowatts(grid.limit_kw)}"
    if grid.grid_kw is None:
        return f"has {limit}, and no reading of its draw"
    return f"draws {kilowatts(grid.grid_kw)}, {'above' if grid.grid_kw > grid.limit_kw else 'within'} {limit}"
