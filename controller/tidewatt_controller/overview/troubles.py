"""What is wrong, and how gravely."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from enum import IntEnum
from typing import NamedTuple

from tidewatt_controller.overview.agents import silence_words
from tidewatt_controller.overview.records import SiteMeasured
from tidewatt_controller.overview.status import SILENT, SiteStatus
from tidewatt_controller.overview.units import Units
from tidewatt_controller.planning.sites import SiteState
from tidewatt_models.formats.guard import GuardReport
from tidewatt_models.formats.plan import Shortfall
from tidewatt_models.guard_wording import guard_troubles, other_causes
from tidewatt_models.wording import alike, counted, shortfall_words, sla_words


class Gravity(IntEnum):
    TRIPPED = 0  # a guard has seen harm
    SERVICE = 1  # requests are, or will be, unserved
    COORDINATOR = 2
    UNSTEERED = 3
    FAILED = 4  # many servers
    SHORT = 5
    DEGRADED = 6


class Trouble(NamedTuple):
    gravity: Gravity
    site: str | None
    text: str
    service: str | None = None  # if it concerns only that one
    pool: str | None = None  # likewise


def of_shortfalls(shortfalls: Sequence[Shortfall], units: Units) -> Iterator[Trouble]:
    for group in alike(shortfalls):
        first = group[0]
        gravity = Gravity.SERVICE if first.kind == "interactive" else Gravity.SHORT
        text = shortfall_words(group, units.of_site(first.site))
        yield Trouble(gravity, first.site, text, first.service, first.pool)


def guards_of(health: SiteStatus, state: SiteState) -> list[tuple[str | None, GuardReport | None]]:
    """A site's guards, each with the name of its service, or with None at a site without services."""
    services = state.report.services if state.report else {}
    return [(name, own.guard) for name, own in services.items() if own.guard] or [(None, health.guard)]


def of_site(
    name: str, health: SiteStatus, state: SiteState, measured: SiteMeasured | None, now: datetime
) -> Iterator[Trouble]:
    step, when = state.last_step, "when last heard from, " if health.silent else ""
    for service, guard in guards_of(health, state):
        gravity = Gravity.TRIPPED if guard and guard.tripped and not guard.in_shadow else Gravity.DEGRADED
        for text in guard_troubles(guard):
            yield Trouble(gravity, name, f"{when}for {service!r}, {text}" if service else when + text, service)
    if step and step.sla_violated and now - step.end <= timedelta(minutes=step.step_minutes):
        failed = (
            f"; waiting for repair now: {counted(measured.failed, 'server')}" if measured and measured.failed else ""
        )
        yield Trouble(Gravity.SERVICE, name, sla_words(step) + failed)
    if health.state == "fail_safe" and not health.silent:
        yield Trouble(Gravity.UNSTEERED, name, "it is in the fail-safe: servers on, traffic at home")
    gravity = Gravity.DEGRADED if health.planned and not health.silent else Gravity.UNSTEERED
    reported = state.report.degraded if state.report else []
    for cause in other_causes(health.degraded, health.guard):
        if cause == SILENT and state.report:
            yield Trouble(gravity, name, f"{cause}. {silence_words(state, now)}")
        else:
            yield Trouble(gravity, name, when + cause if cause in reported else cause)
