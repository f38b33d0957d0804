"""The Scope 2 report, from the daily sums. Single steps are read only on days that lack something."""

from collections.abc import Collection, Iterator
from datetime import datetime, timedelta

from sqlalchemy import Connection, func, select

from tidewatt_controller.store import corrections, figures, retention
from tidewatt_controller.store.ledger_schema import daily_sums, step_figures
from tidewatt_models.errors import InputError
from tidewatt_models.formats.timing import stamp
from tidewatt_models.ledger import scope2
from tidewatt_models.ledger.groups import split
from tidewatt_models.ledger.scope2 import GapCause, Scope2Report

MAX_YEARS = 10
MAX_GAPS = 2000
_DAY_MINUTES = 1440


def report(
    connection: Connection,
    site: str | None,
    period: figures.Span,
    configured: Collection[str],
    now: datetime,
) -> Scope2Report:
    """The report for a period. A `configured` site is listed even if it has no row, since it then has a gap."""
    start, end = _period(connection, site, *period, now)
    months = {span: split(figures.subtotals(connection, site, *span), "site") for span in scope2.months_of(start, end)}
    names = sorted(
        {name for own in months.values() for name in own} | {one for one in configured if site in (None, one)}
    )
    lines = {
        name: [scope2.month_figures(name, *span, own.get(name, [])) for span, own in months.items()] for name in names
    }
    sites = [scope2.added(name, own) for name, own in lines.items()]
    gaps = [gap for name in names for gap in scope2.gaps_in(name, start, end, _spans(connection, name, start, end))]
    kept_from = retention.ledger_from(connection)
    return Scope2Report(
        start=start,
        end=end,
        made_at=now,
        total=scope2.added(None, sites),
        sites=sites,
        months=[line for own in lines.values() for line in own],
        factors=scope2.factors_of(group for own in months.values() for groups in own.values() for group in groups),
        gaps=gaps[:MAX_GAPS],
        unlisted_gaps=len(gaps[MAX_GAPS:]),
        corrections=[
            one
            for one in corrections.listed(connection)
            if one.site in names and one.start < end and (one.end > start if one.end else one.start >= start)
        ],
        kept_from=kept_from if kept_from and kept_from > start else None,
    )


def _period(
    connection: Connection, site: str | None, start: datetime | None, end: datetime | None, now: datetime
) -> tuple[datetime, datetime]:
    """The report's start and end, in whole hours so that no step is cut. It defaults to the first row until `now`."""
    for name, time in (("start", start), ("end", end)):
        if time and time != _hour(time):
            raise InputError(f"{name}: should be a whole hour in UTC")
    end = min(end or now, _hour(now))
    if start is None:
        first = connection.scalar(
            select(func.min(step_figures.c.time)).where(*figures.within(step_figures, site, None, end))
        )
        start = _hour(datetime.fromisoformat(first)) if first else end
    if end - start > timedelta(days=366 * MAX_YEARS):
        raise InputError(f"a report covers at most {MAX_YEARS} years; give a shorter period")
    return start, max(start, end)


def _hour(time: datetime) -> datetime:
    return time.replace(minute=0, second=0, microsecond=0)


def _spans(
    connection: Connection, site: str, start: datetime, end: datetime
) -> Iterator[tuple[datetime, datetime, GapCause | None]]:
    day, step = daily_sums.c, step_figures.c
    sound_minutes = func.sum((day.steps - day.unmeasured_steps) * day.step_minutes)
    days = select(day.time, sound_minutes).where(*figures.within(daily_sums, site, figures.midnight(start), end))
    steps = select(step.time, step.step_minutes, step.grid_kw, step.carbon_g_per_kwh).order_by(step.time)
    for midnight, minutes in connection.execute(days.group_by(day.time).order_by(day.time)).all():
        begin = datetime.fromisoformat(midnight)
        begin, until = max(start, begin), min(end, begin + figures.DAY)
        if minutes == _DAY_MINUTES:
            yield begin, until, None
            continue
        of_day = steps.where(step.site == site, step.time >= stamp(begin), step.time < stamp(until))
        for text, length, grid_kw, g_per_kwh in connection.execute(of_day):
            time = datetime.fromisoformat(text)
            lacks: GapCause | None = "no emission factor" if g_per_kwh is None else None
            yield time, time + timedelta(minutes=length), "no energy reading" if grid_kw is None else lacks
