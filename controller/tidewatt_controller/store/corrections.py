"""Correcting booked rows. The ledger holds the figures that count, and every figure that they replaced is kept."""

import logging
from collections.abc import Callable, Iterable
from datetime import datetime
from math import fsum

from sqlalchemy import Connection, bindparam, case, func, insert, select, update

from tidewatt_controller.store import figures, replay, retention, rows, shares
from tidewatt_controller.store.errors import DamagedRowError, parsed
from tidewatt_controller.store.ledger_schema import corrections, first_rows, ledger, replays, row_changes, totals
from tidewatt_models.errors import InputError
from tidewatt_models.formats.timing import stamp
from tidewatt_models.ledger.corrections import (
    Change,
    Correction,
    CorrectionRequest,
    RowChange,
    corrected_row,
    reading_changes,
    saving_changes,
)
from tidewatt_models.ledger.possible import if_possible
from tidewatt_models.ledger.rows import LedgerRow
from tidewatt_models.ledger.savings import PREFIXES

logger = logging.getLogger(__name__)

MAX_STEPS = 1000  # a month of hours, or ten days of 15-minute steps
MAX_ROW_BYTES = 4 * 2**20  # of all its steps; with MAX_STEPS, it bounds how long reports wait
NO_CORRECTION = 0  # the number under which savings are recomputed after a late intensity

_READINGS = "readings"


def correct(
    connection: Connection, request: CorrectionRequest, now: datetime, time_is_up: Callable[[], bool], *, dry_run: bool
) -> Correction:
    """Rewrite the rows and their totals, and recompute savings until the time is up."""
    with connection.begin_nested() as savepoint:
        try:
            made = _correct(connection, request, now, time_is_up)
        except DamagedRowError as error:  # the database is sound, and must not be reported as failing
            raise InputError(str(error)) from None
        if dry_run:
            savepoint.rollback()
    return made.replace(id=None) if dry_run else made


def unfinished(connection: Connection) -> int | None:
    """The oldest correction whose savings are still being recomputed."""
    number: int | None = connection.scalar(select(func.min(replays.c.correction)))
    return number


def advance(connection: Connection, number: int, time_is_up: Callable[[], bool]) -> None:
    """Go on recomputing the savings of a correction, and put on record those that change."""
    revised, finished = replay.advance(connection, number, time_is_up)
    changes_kg = dict.fromkeys(PREFIXES, 0.0)
    for site, time, kind, before, after in revised:
        if changed := saving_changes(before, after, kind):
            _record(connection, number, kind, [RowChange(site=site, time=time, figures=changed)])
            changes_kg[kind] += (after.saved_kg or 0.0) - (if_possible(before.saved_kg) or 0.0)
    for correction in listed(connection, number):
        correction = correction.replace(
            finished=finished,
            saved_change_kg=correction.saved_change_kg + changes_kg["real"],
            estimated_saved_change_kg=correction.estimated_saved_change_kg + changes_kg["estimate"],
        )
        rows.put(connection, corrections, {"id": number}, body=correction.model_dump_json())


def listed(connection: Connection, number: int | None = None) -> list[Correction]:
    """The corrections, oldest first and without their rows. One that is damaged is logged and left out."""
    query = select(corrections).order_by(corrections.c.id)
    found = []
    for row in connection.execute(query if number is None else query.filter_by(id=number)):
        try:
            found.append(parsed(Correction, row.body, f"row {row.id} of the table corrections"))
        except DamagedRowError as error:
            logger.error("%s", error)
    return found


def with_rows(connection: Connection, correction: Correction) -> Correction:
    query = select(row_changes.c.part, row_changes.c.body).filter_by(correction=correction.id)
    merged: dict[tuple[datetime, str], RowChange] = {}
    parts = [_READINGS, *PREFIXES]
    for _, body in sorted(connection.execute(query), key=lambda row: parts.index(row.part)):
        change = parsed(RowChange, body, f"a row of correction {correction.id} in the table row_changes")
        same = merged.get(key := (change.time, change.site))
        merged[key] = change.replace(figures=same.figures | change.figures) if same else change
    return correction.replace(rows=[merged[key] for key in sorted(merged)])


def _correct(
    connection: Connection, request: CorrectionRequest, now: datetime, time_is_up: Callable[[], bool]
) -> Correction:
    if (busy := connection.scalar(select(replays.c.correction).filter_by(site=request.site))) is not None:
        cause = "a late intensity" if busy == NO_CORRECTION else f"correction {busy}"
        raise InputError(f"the savings of {cause} are still being recomputed; try again when it has finished")
    number = (connection.scalar(select(func.max(corrections.c.id))) or 0) + 1
    before, after, changes, firsts = [], [], [], []
    for time, body, first_body in _booked(connection, request):
        place = f"the ledger's row of site {request.site!r} at {time}"
        old = parsed(LedgerRow, body, place)
        new = corrected_row(parsed(LedgerRow, first_body, place) if first_body else old, old, request, number)
        if changed := reading_changes(old, new):
            before.append(old)
            after.append(new)
            changes.append(RowChange(site=old.site, time=old.time, figures=changed))
            firsts += [] if first_body else [{"site": old.site, "time": time, "body": body}]
    operating_kg = Change(before=_operating_kg(before), after=_operating_kg(after))
    correction = Correction(**dict(request), id=None, made_at=now, steps=len(after), operating_kg=operating_kg)
    if not after:  # so a request that is sent twice is recorded once
        return correction.replace(rows=[])
    if len({row.carbon_signal for row in after}) > 1:
        raise InputError("the carbon signal changes within that period; correct each part by itself")
    if firsts:
        connection.execute(insert(first_rows), firsts)
    rewrite(connection, before, after)
    connection.execute(insert(corrections), {"id": number, "body": correction.replace(id=number).model_dump_json()})
    _record(connection, number, _READINGS, changes)
    replay.begin(connection, number, request.site, after[0].time, after[-1].time)
    advance(connection, number, time_is_up)
    return with_rows(connection, *listed(connection, number))


def _booked(connection: Connection, request: CorrectionRequest) -> list[tuple[str, str, str | None]]:
    """The time of each step, its row, and its first row if it has been corrected."""
    start, of_site = stamp(request.start), ledger.c.site == request.site
    during = (ledger.c.time >= start) & (ledger.c.time < stamp(request.end)) if request.end else ledger.c.time == start
    if (kept_from := retention.ledger_from(connection)) and request.start < kept_from:
        raise InputError(f"retention has removed the rows before {stamp(kept_from)}, so they cannot be corrected")
    sizes = connection.scalars(select(func.length(ledger.c.body)).where(of_site, during).limit(MAX_STEPS + 1)).all()
    if len(sizes) > MAX_STEPS or sum(sizes) > MAX_ROW_BYTES:
        raise InputError(
            f"a correction takes at most {MAX_STEPS:,} steps and {MAX_ROW_BYTES // 2**20} MiB of rows; "
            "give a shorter period"
        )
    if not sizes:
        raise InputError(_no_row(connection, request))
    same = (first_rows.c.site == ledger.c.site) & (first_rows.c.time == ledger.c.time)
    query = select(ledger.c.time, ledger.c.body, first_rows.c.body).outerjoin(first_rows, same).where(of_site, during)
    return [(time, body, first) for time, body, first in connection.execute(query.order_by(ledger.c.time))]


def _no_row(connection: Connection, request: CorrectionRequest) -> str:
    start, of_site = stamp(request.start), ledger.c.site == request.site
    nearest = connection.scalar(select(func.max(ledger.c.time)).where(of_site, ledger.c.time < start))
    nearest = nearest or connection.scalar(select(func.min(ledger.c.time)).where(of_site))
    if nearest is None:
        return f"the ledger has no row of site {request.site!r}"
    when = f"from {start} until before {stamp(request.end)}" if request.end else f"at {start}"
    return f"no booked step of site {request.site!r} begins {when}; one begins at {nearest}"


def rewrite(connection: Connection, before: list[LedgerRow], after: list[LedgerRow]) -> None:
    site = after[0].site
    bodies = [{"step": stamp(row.time), "operating_kg": row.operating_kg, "body": row.stored()} for row in after]
    connection.execute(update(ledger).where(ledger.c.site == site, ledger.c.time == bindparam("step")), bodies)
    figures.set_readings(connection, after)
    figures.sum_days(connection, [(site, row.time) for row in after])
    shares.rewrite(connection, after)
    unmeasured = totals.c.unmeasured_steps + _unmeasured(after) - _unmeasured(before)
    total_kg = totals.c.operating_kg - (_operating_kg(before) or 0.0) + (_operating_kg(after) or 0.0)
    rounded_away = (total_kg < 0) | (unmeasured == totals.c.steps)
    connection.execute(
        update(totals)
        .filter_by(site=site, carbon_signal=after[0].carbon_signal)
        .values(unmeasured_steps=unmeasured, operating_kg=case((rounded_away, 0.0), else_=total_kg))
    )


def _record(connection: Connection, number: int, part: str, changes: Iterable[RowChange]) -> None:
    entries = [{"time": stamp(one.time), "site": one.site, "body": one.model_dump_json()} for one in changes]
    connection.execute(insert(row_changes), [entry | {"correction": number, "part": part} for entry in entries])


def _operating_kg(booked: Iterable[LedgerRow]) -> float | None:
    known = [row.operating_kg for row in booked if row.operating_kg is not None]
    return fsum(known) if known else None


def _unmeasured(booked: Iterable[LedgerRow]) -> int:
    return sum(row.operating_kg is None for row in booked)
