"""Recomputing savings after a correction.

Each step hands its account to the next, so a correction can reach a site's newest row. The work is done in short
transactions, and its place is stored, so reports never wait long and a restart loses nothing.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import Connection, Select, delete, insert, select, update

from tidewatt_controller.store import figures, rows
from tidewatt_controller.store.errors import DamagedRowError, parsed, readable
from tidewatt_controller.store.ledger_schema import accounts, ledger, replays, savings
from tidewatt_controller.store.savings import Revised, settle
from tidewatt_models.base import Record, Time
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.timing import stamp
from tidewatt_models.ledger.savings import KINDS, Account, Kind, Saving, SiteStep, record_of_kind

logger = logging.getLogger(__name__)

_PAGE_ROWS = 100
_LATEST_REPORT = timedelta(days=31)
_EMPTY = Account()


class Progress(NamedTuple):
    revised: list[Revised]
    finished: bool


class _Place(Record):
    start: Time  # of the steps that are left
    last_corrected: Time
    opening: Account


def begin(connection: Connection, correction: int, site: str, first: datetime, last: datetime) -> None:
    """Note that a site's savings must be recomputed, after a correction of its steps from `first` to `last`."""
    for kind in KINDS:
        query = _steps(site, kind).where(ledger.c.time.between(stamp(first), stamp(last))).order_by(ledger.c.time)
        if row := connection.execute(query.limit(1)).first():
            place = _Place(start=first, last_corrected=last, opening=_opening(connection, site, kind, *row))
            entry = {"site": site, "kind": kind, "correction": correction, "body": place.model_dump_json()}
            connection.execute(insert(replays), entry)


def advance(connection: Connection, correction: int, time_is_up: Callable[[], bool]) -> Progress:
    """Work until the time is up, and on one step at least."""
    revised: list[Revised] = []
    changed: set[tuple[str, datetime]] = set()
    finished = True
    query = select(replays.c.site, replays.c.kind, replays.c.body).filter_by(correction=correction)
    for site, kind, body in connection.execute(query.order_by(replays.c.kind.desc())).all():
        if (start := readable(_Place, body)) is None:
            logger.error("savings of site %r were not recomputed: its row in the table replays is damaged", site)
        for place, of_step in _replay(connection, site, kind, start) if start else ():
            revised += of_step
            changed.add((site, place.start))
            if time_is_up():
                connection.execute(update(replays).filter_by(site=site, kind=kind).values(body=place.model_dump_json()))
                finished = False
                break
        if not finished:
            break
        connection.execute(delete(replays).filter_by(site=site, kind=kind))
    figures.sum_days(connection, changed | {(one.site, one.time) for one in revised})
    return Progress(revised, finished)


def _replay(connection: Connection, site: str, kind: Kind, place: _Place) -> Iterator[tuple[_Place, list[Revised]]]:
    """Recompute a site's savings in the order of time, until a step's opening account is unchanged or the rows end."""
    query = _steps(site, kind).order_by(ledger.c.time).limit(_PAGE_ROWS)
    while page := connection.execute(query.where(ledger.c.time >= stamp(place.start))).all():
        for when, record_body, saving_body in page:
            start, revised = datetime.fromisoformat(when), []
            corrected = start <= place.last_corrected
            try:
                record, saving = _parsed(site, kind, when, record_body, saving_body)
                # An empty account proves nothing: a step that came late has one too.
                if not corrected and saving.opening == place.opening != _EMPTY:
                    return
                step = SiteStep(record, place.opening)
                place = place.replace(opening=step.closing)
                if corrected or saving.opening.replace(metered=step.opening.metered) != step.opening:
                    revised = settle(connection, site, step, kind)
                elif saving.opening != step.opening:
                    _judge_again(connection, site, step, kind, saving)
            except DamagedRowError as error:  # or one such row would hold up the rest for ever
                logger.error("a saving of site %r was not recomputed: %s", site, error)
            place = place.replace(start=start + timedelta(seconds=1))
            yield place, revised
    connection.execute(update(accounts).filter_by(site=site, kind=kind).values(body=place.opening.model_dump_json()))


def _judge_again(connection: Connection, site: str, step: SiteStep, kind: Kind, saving: Saving) -> None:
    """Update only whether a step lies beyond the metered range. That changes no amount, here or at another site."""
    beyond = None if saving.beyond_metered is None else step.beyond_metered(step.work_of(saving.received))
    key = {"time": stamp(step.record.time), "kind": kind, "site": site}
    saving = saving.replace(opening=step.opening, beyond_metered=beyond)
    rows.put(connection, savings, key, body=saving.model_dump_json())
    figures.set_saving(connection, site, step.record, kind, saving)


def _opening(connection: Connection, site: str, kind: Kind, when: str, record_body: str, saving_body: str) -> Account:
    """The account to start a replay with.

    A step that came late was booked with an empty account, so it gets that of the last earlier step that carried one.
    """
    if (opening := _parsed(site, kind, when, record_body, saving_body)[1].opening) != _EMPTY:
        return opening
    since = stamp(datetime.fromisoformat(when) - _LATEST_REPORT)
    query = _steps(site, kind).where(ledger.c.time >= since, ledger.c.time < when).order_by(ledger.c.time.desc())
    previous = connection.execute(query.limit(1)).first()
    with suppress(DamagedRowError), connection.execute(query.execution_options(yield_per=_PAGE_ROWS)) as earlier:
        carrying = (row for row in earlier if parsed(Saving, row[2], "a saving").opening != _EMPTY)
        if row := next(carrying, previous):
            record, saving = _parsed(site, kind, *row)
            return SiteStep(record, saving.opening).closing
    return _EMPTY


def _steps(site: str, kind: Kind) -> Select[str, str, str]:
    of_row = (ledger.c.site == savings.c.site) & (ledger.c.time == savings.c.time) & (savings.c.kind == kind)
    return select(ledger.c.time, ledger.c.body, savings.c.body).join(savings, of_row).where(ledger.c.site == site)


def _parsed(site: str, kind: Kind, when: str, record_body: str, saving_body: str) -> tuple[StepRecord, Saving]:
    place = f"the ledger's row of site {site!r} at {when}"
    record = record_of_kind(parsed(StepRecord, record_body, place), kind)
    if record is None:
        raise DamagedRowError(f"{place} is damaged, and was left as it is")
    return record, parsed(Saving, saving_body, place)
