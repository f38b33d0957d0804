"""Booking a step's saving. It also settles those of the sites that the step exchanged traffic with."""

import json
from collections.abc import Callable, Collection, Mapping
from datetime import datetime
from typing import NamedTuple

from pydantic import TypeAdapter, ValidationError
from sqlalchemy import Connection, bindparam, insert, select

from tidewatt_controller.store import figures, rows
from tidewatt_controller.store.errors import readable
from tidewatt_controller.store.ledger_schema import accounts, ledger, saving_totals, savings
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.timing import stamp
from tidewatt_models.ledger.possible import if_possible
from tidewatt_models.ledger.savings import Account, Kind, Saving, SiteStep, record_of_kind, savings_of

OnDamage = Callable[[str], None]  # told what is wrong with the site's own rows
_SITES = TypeAdapter(set[str])
_ACCOUNT = select(accounts).filter_by(site=bindparam("site"), kind=bindparam("kind"))
_OF_STEP = savings.c.time == bindparam("time"), savings.c.kind == bindparam("kind")
_FLOWS = select(savings.c.site, savings.c.sent_to).where(*_OF_STEP)
_BOOKED = (
    select(savings.c.site, savings.c.body, ledger.c.body)
    .join(ledger, (ledger.c.site == savings.c.site) & (ledger.c.time == savings.c.time))
    .where(*_OF_STEP, savings.c.site.in_(bindparam("sites", expanding=True)))
)


class Revised(NamedTuple):
    site: str
    time: datetime
    kind: Kind
    before: Saving
    after: Saving


def book_saving(
    connection: Connection, site: str, record: StepRecord, kind: Kind, on_damage: OnDamage
) -> list[Revised]:
    of_kind = record_of_kind(record, kind)
    return settle(connection, site, _carried(connection, site, of_kind, kind, on_damage), kind) if of_kind else []


def settle(connection: Connection, site: str, step: SiteStep, kind: Kind) -> list[Revised]:
    """Store the saving of a new or corrected step, and the savings that depend on it.

    Returns those that it replaced.
    """
    time = stamp(step.record.time)
    flows = {name: _destinations(sent_to) for name, sent_to in connection.execute(_FLOWS, {"time": time, "kind": kind})}
    booked = set(flows)
    flows[site] = flows.get(site, set()) | set(step.sent_rps)  # a correction may have ended a flow
    affected = _with_neighbours(flows, {site})
    steps, before = _booked(connection, time, kind, _with_neighbours(flows, affected) & booked)
    steps[site] = step
    revised = []
    for name, saving in savings_of(steps).items():
        unchanged = name not in affected or saving == before.get(name)
        if name == site or not unchanged:  # a corrected price or peak changes the figures, but not the saving
            figures.set_saving(connection, name, steps[name].record, kind, saving)
        if unchanged:
            continue
        key = {"time": time, "kind": kind, "site": name}
        values = {"sent_to": json.dumps(sorted(steps[name].sent_rps)), "body": saving.model_dump_json()}
        if name in before:
            rows.put(connection, savings, key, **values)
            revised.append(Revised(name, step.record.time, kind, before[name], saving))
        else:
            connection.execute(insert(savings), key | values)
        new, old = _amounts(saving), _amounts(before.get(name))
        total = {"site": name, "carbon_signal": steps[name].record.carbon_signal, "kind": kind}
        rows.add(connection, saving_totals, total, **{column: new[column] - old[column] for column in new})
    return revised


def _carried(connection: Connection, site: str, of_kind: StepRecord, kind: Kind, on_damage: OnDamage) -> SiteStep:
    """The step with the site's account, which is then stored as the step leaves it.

    A step that arrives after a later one gets an empty account, so that no credit is earned twice.
    """
    key, time = {"site": site, "kind": kind}, stamp(of_kind.time)
    held = connection.execute(_ACCOUNT, key).first()
    if held and held.time > time:
        return SiteStep(of_kind, Account())
    opening = readable(Account, held.body) if held else Account()
    if held and opening is None:
        on_damage(f"its account of {held.time} is damaged, so work and charge that waited then earn no saving")
    step = SiteStep(of_kind, opening or Account())
    rows.put(connection, accounts, key, time=time, body=step.closing.model_dump_json())
    return step


def _destinations(sent_to: str) -> set[str]:
    try:
        return _SITES.validate_json(sent_to)
    except ValidationError:
        return set()


def _with_neighbours(flows: Mapping[str, set[str]], sites: set[str]) -> set[str]:
    """The `sites`, their destinations, and every site that sends to any of those."""
    reached = sites.union(*(flows.get(name, ()) for name in sites))
    return reached | {name for name, sent_to in flows.items() if sent_to & reached}


def _booked(
    connection: Connection, time: str, kind: Kind, sites: Collection[str]
) -> tuple[dict[str, SiteStep], dict[str, Saving]]:
    """The sites' booked steps and savings at `time`. A damaged row counts as missing, so it stops no other site."""
    found = connection.execute(_BOOKED, {"time": time, "kind": kind, "sites": list(sites)}).all() if sites else []
    steps, known = {}, {}
    for name, saving_body, record_body in found:
        saving, record = readable(Saving, saving_body), readable(StepRecord, record_body)
        if saving and record and (of_kind := record_of_kind(record, kind)):
            steps[name], known[name] = SiteStep(of_kind, saving.opening), saving
    return steps, known


def _amounts(saving: Saving | None) -> dict[str, float]:
    known = saving or Saving()
    return {
        "steps": int(saving is not None),
        "known_steps": int(known.saved_kg is not None),
        "saved_kg": if_possible(known.saved_kg) or 0.0,
        "saved_embodied_kg": if_possible(known.saved_embodied_kg) or 0.0,
    }
