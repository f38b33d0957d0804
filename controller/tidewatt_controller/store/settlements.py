"""How each grid event was kept. An agent remembers that for a week, and the store for ever."""

from datetime import datetime

from sqlalchemy import Connection, select

from tidewatt_controller.store.errors import readable
from tidewatt_controller.store.rows import put
from tidewatt_controller.store.schema import settlements
from tidewatt_models.formats.grid import Settlement
from tidewatt_models.formats.messages import Report
from tidewatt_models.formats.timing import stamp

_KEY = ("source", "event_id", "learned_at")


def key_of(event: Settlement) -> tuple[str, str, str]:
    return event.source, event.id, stamp(event.learned_at)


def save(connection: Connection, site: str, report: Report) -> None:
    """Store the report's events that have begun. A late report does not undo what a newer one has metered."""
    begun = [one for one in (report.grid.events if report.grid else ()) if one.start <= report.sent_at]
    if not begun:
        return
    recent = settlements.c.site == site, settlements.c.ends_at >= stamp(min(one.start for one in begun))
    rows = connection.execute(select(settlements).where(*recent))
    stored = {(row.source, row.event_id, row.learned_at): row.body for row in rows}
    for event in begun:
        body, before = event.model_dump_json(), stored.get(key_of(event), "")
        if body != before and not ((old := readable(Settlement, before)) and old.metered_hours > event.metered_hours):
            key = dict(zip(_KEY, key_of(event), strict=True), site=site)
            put(connection, settlements, key, starts_at=stamp(event.start), ends_at=stamp(event.end), body=body)


def read(
    connection: Connection, site: str | None, start: datetime | None, end: datetime | None, limit: int
) -> list[tuple[str, Settlement | None]]:
    """The newest events that touch the period, each with its site. None stands for a damaged row."""
    query = select(settlements.c.site, settlements.c.body).order_by(settlements.c.starts_at.desc()).limit(limit)
    query = query.where(settlements.c.site == site) if site else query
    query = query.where(settlements.c.ends_at > stamp(start)) if start else query
    query = query.where(settlements.c.starts_at < stamp(end)) if end else query
    return [(row.site, readable(Settlement, row.body)) for row in connection.execute(query)]
