"""Completing rows that were booked without a carbon intensity. No known figure changes, so it is no correction."""

import logging
from collections.abc import Callable

from sqlalchemy import Connection, select, update

from tidewatt_controller.store import corrections, replay
from tidewatt_controller.store.errors import DamagedRowError, parsed
from tidewatt_controller.store.ledger_schema import first_rows, ledger, replays
from tidewatt_models.errors import InputError
from tidewatt_models.formats.late_intensities import LateIntensities
from tidewatt_models.formats.timing import stamp
from tidewatt_models.ledger import booking
from tidewatt_models.ledger.rows import LedgerRow

logger = logging.getLogger(__name__)


def book(connection: Connection, site: str, late: LateIntensities, time_is_up: Callable[[], bool]) -> bool:
    """Complete a site's rows. Returns False, and changes none, while the site's savings are being recomputed."""
    free = connection.scalar(select(replays.c.site).filter_by(site=site)) is None
    try:
        if free:
            _complete(connection, site, late)
    except DamagedRowError as error:  # the database is sound, and must not be reported as failing
        raise InputError(str(error)) from None
    replay.advance(connection, corrections.NO_CORRECTION, time_is_up)
    return free


def _complete(connection: Connection, site: str, late: LateIntensities) -> None:
    g_per_kwh = {stamp(step.time): step.carbon_g_per_kwh for step in late.steps}
    same = (first_rows.c.site == ledger.c.site) & (first_rows.c.time == ledger.c.time)
    query = select(ledger.c.time, ledger.c.body, first_rows.c.body).outerjoin(first_rows, same)
    query = query.where(ledger.c.site == site, ledger.c.time.in_(g_per_kwh)).order_by(ledger.c.time)
    before, after = [], []
    for time, body, first_body in connection.execute(query).all():
        place = f"the ledger's row of site {site!r} at {time}"
        try:
            row = parsed(LedgerRow, body, place)
            first = parsed(LedgerRow, first_body, place) if first_body else row
        except DamagedRowError as error:  # or one such row would hold up the rest
            logger.error("a late intensity was not booked: %s", error)
            continue
        alike = (first.carbon_signal, first.step_minutes) == (late.carbon_signal, late.step_minutes)
        if first.carbon_g_per_kwh is not None or not alike:
            continue
        first = _with_intensity(first, g_per_kwh[time], place)
        before.append(row)
        if row.corrected:  # the operator's figures stand, and a revert keeps the intensity
            connection.execute(update(first_rows).filter_by(site=site, time=time).values(body=first.stored()))
            corrected = row.corrected.replace(first_operating_kg=first.operating_kg)
            intensity = corrected.given.get("carbon_g_per_kwh", first.carbon_g_per_kwh)
            after.append(_with_intensity(row.replace(corrected=corrected), intensity, place))
        else:
            after.append(first)
    if after:
        corrections.rewrite(connection, before, after)
        replay.begin(connection, corrections.NO_CORRECTION, site, after[0].time, after[-1].time)


def _with_intensity(row: LedgerRow, g_per_kwh: float | None, place: str) -> LedgerRow:
    row = row.replace(carbon_g_per_kwh=g_per_kwh)
    return LedgerRow.parse(dict(row) | {"operating_kg": booking.operating_kg(row)}, place)
