"""Trying a site's sources of grid events."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from tidewatt.onboarding.configs import UNHURRIED_SECONDS
from tidewatt.onboarding.findings import CheckResult
from tidewatt_agents.config import AgentConfig
from tidewatt_agents.grid.openadr.settings import OpenAdrSettings
from tidewatt_agents.grid.openadr.source import OpenAdr
from tidewatt_agents.grid.schedule import Schedule
from tidewatt_agents.telemetry.poll import refresh
from tidewatt_models.errors import InputError
from tidewatt_models.formats.grid import GridEvent
from tidewatt_models.wording import counted, dated, number
from tidewatt_runtime.http.peer import plain_text_warnings


def grid_findings(config: AgentConfig, now: datetime) -> Iterator[CheckResult]:
    grid = config.grid
    if grid.events or grid.schedule:
        events = Schedule(grid.events, grid.schedule, config.site.timezone).events(now)
        yield CheckResult("ok", "grid.schedule", _coming(events))
    if grid.openadr:
        yield from _openadr(grid.openadr, config, now)
    kinds = [one.kind for one in grid.events] + [one.kind for one in grid.schedule]
    if grid.firm_floor_kw is None and "firm" in (*kinds, grid.openadr and grid.openadr.kind):
        yield CheckResult("warn", "grid", "there is no firm_floor_kw, so firm limits are kept as voluntary ones")
    if (kinds or grid.openadr) and not config.has_meter:
        yield CheckResult("warn", "grid", "a limit is kept on a meter; give grid_kw in [prometheus.queries]")


def _openadr(settings: OpenAdrSettings, config: AgentConfig, now: datetime) -> Iterator[CheckResult]:
    yield from (CheckResult("warn", "grid.openadr", warning) for warning in plain_text_warnings(settings.secret_urls))
    try:
        source = OpenAdr(settings, config.timing, config.clock(), None)
    except InputError as error:
        yield CheckResult("fail", "grid.openadr", str(error))
        return
    refresh([source.poll], now, UNHURRIED_SECONDS)
    if (events := source.events(now)) is None:
        yield CheckResult("fail", "grid.openadr", f"{settings.url}: {source.poll.fault or 'it is too slow'}")
        return
    yield CheckResult("ok", "grid.openadr", _coming(events))
    yield from (CheckResult("warn", "grid.openadr", cause) for cause in source.degraded)


def _coming(events: Sequence[GridEvent]) -> str:
    if not events:
        return "no limit holds, and none is near"
    first = events[0]
    return (
        f"{counted(len(events), 'limit')} ahead; the first is {number(first.limit_kw)} kW "
        f"from {dated(first.start)} to {dated(first.end)}"
    )
