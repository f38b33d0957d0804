"""`tidewatt status`: the status page's verdict, in a terminal."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from tidewatt.cli.remote import Remote, remote_options
from tidewatt.cli.text import table
from tidewatt.onboarding.findings import printable
from tidewatt_models.errors import InputError

if TYPE_CHECKING:
    from tidewatt_agents.status import AgentStatus
    from tidewatt_controller.overview.records import Overview, SiteOverview

app = typer.Typer()

_MOST_SHOWN = 20
_UNREACHABLE = "Unreachable: the {} gives no status"


@app.command()
@remote_options
def status(
    remote: Remote,
    as_json: Annotated[bool, typer.Option("--json", help="Print all as JSON.")] = False,
    agent: Annotated[str | None, typer.Option(metavar="URL", help="Ask this agent, and not the coordinator.")] = None,
    site: Annotated[str | None, typer.Option(metavar="NAME", help="Show only this site, with its clusters.")] = None,
    service: Annotated[str | None, typer.Option(metavar="NAME", help="Show only this service.")] = None,
) -> None:
    """Say whether tidewatt is healthy, what the sites are doing, and what is planned.

    Exit status 1 means that it is degraded or cannot be reached.
    """
    only = {name: value for name, value in {"site": site, "service": service}.items() if value is not None}
    if len(only) + bool(agent) > 1:
        raise InputError("give only one of --agent, --site and --service")
    said: Overview | AgentStatus
    try:
        said, lines = _of_agent(replace(remote, urls=[agent])) if agent else _of_coordinator(remote, only)
    except typer.Exit:  # the cause has gone to standard error
        verdict = _UNREACHABLE.format("agent" if agent else "coordinator")
        typer.echo(json.dumps({"healthy": False, "verdict": verdict}) if as_json else verdict)
        raise
    if as_json:
        typer.echo(said.model_dump_json())
    else:
        typer.secho(printable(said.verdict), fg="green" if said.healthy else "red", bold=True)
        typer.echo("\n".join(map(printable, [*_some([f"  ! {trouble}" for trouble in said.troubles]), "", *lines])))
    raise typer.Exit(0 if said.healthy else 1)


def _of_coordinator(remote: Remote, only: dict[str, str]) -> tuple["Overview", Iterable[str]]:
    from tidewatt_controller.overview.records import Overview

    if only:
        [(kind, name)] = only.items()
        reply = remote.call("GET", "/v1/overview", allow=(404,), params=only)
        if reply.status == 404:
            raise InputError(f"the coordinator knows no {kind} {name!r}")
    overview = Overview.parse(
        reply.json() if only else remote.get("/v1/overview"), "the coordinator's overview", tolerant=True
    )
    if only and "measured" not in overview.model_fields_set:
        raise InputError("this coordinator is too old to give the status of one site or service")
    return overview, _lines(overview, **only)


def _of_agent(remote: Remote) -> tuple["AgentStatus", Iterable[str]]:
    from tidewatt_agents.status import AgentStatus
    from tidewatt_models.guard_wording import guard_note, guard_state

    own = AgentStatus.parse(remote.get("/v1/status"), "the agent's status", tolerant=True)
    doing = "is paused" if own.paused else "has no plan" if own.plan_id is None else f"follows plan {own.plan_id}"
    lines = [f"The agent is in {'control' if own.levers else 'shadow'}, and {doing}. Guard: {guard_state(own.guard)}."]
    lines += [f"{own.doing[:1].upper()}{own.doing[1:]}."] if own.doing else []
    lines += own.grid_events
    for name, guard in own.services.items():
        lines.append(f"Guard of {name}: {guard_state(guard)}. {guard_note(guard, own.levers) or ''}".rstrip())
    return own, lines if own.services else [*lines, *filter(None, [guard_note(own.guard, own.levers)])]


def _lines(overview: "Overview", site: str | None = None, service: str | None = None) -> Iterator[str]:
    from tidewatt_models.wording import when

    yield f"It is {overview.time:%a %Y-%m-%d %H:%M} at the coordinator. All times are UTC."
    yield from ["There is trouble elsewhere."] if overview.other_troubles else []
    yield from _part("Now, as measured", overview.measured)
    yield from _part("Planned", overview.doing)
    yield from _part("Grid events", overview.grid_events)
    yield from _part("Pauses and overrides", overview.pauses + overview.overrides)
    yield from _part("What happened", [f"{when(one.time, overview.time)}  {one.words}" for one in overview.events])
    if overview.sites:
        header = ["site", "state", "agent", "mode", "serving", "available", "failed", "planned on", "g/kWh", "guard"]
        yield from ("", *table([header, *map(_row, overview.sites[:_MOST_SHOWN])]), *_more(overview.sites))
    yield from _clusters(overview.sites, every=site is not None)
    for one in overview.services[:_MOST_SHOWN]:
        yield from ("", f"{one.name}, on pool {one.pool}")
        yield from table([[f"  {heading}", fact] for heading, fact in one.facts.items()])
    yield from _more(overview.services)
    yield from () if service else _part(f"So far, at {site or 'all sites'}", _so_far(overview))
    yield from _part("Notes", overview.guard_notes + overview.service_notes)


def _part(heading: str, lines: list[str]) -> list[str]:
    return ["", heading, *_some([f"  {line}" for line in lines])] if lines else []


def _so_far(overview: "Overview") -> list[str]:
    if overview.carbon is None:
        return ["The ledger cannot be read just now."]
    carbon = [sentence for signal in overview.carbon for sentence in signal.sentences]
    bill = [*overview.bill.sentences, *overview.bill.notes] if overview.bill else []
    return carbon + bill or ["No step has been booked yet."]


def _row(site: "SiteOverview") -> list[str]:
    from tidewatt_models.guard_wording import guard_state

    seen, planned = site.measured, site.now
    figures = [
        *((seen.serving, seen.available, seen.failed) if seen else [None] * 3),
        *((planned.active_servers, planned.carbon_g_per_kwh) if planned else [None] * 2),
    ]
    guard = guard_state(site.guard) if site.guard and (site.guard.tripped or not site.silent) else "-"
    state = "TROUBLE" if site.troubles else "healthy"
    return [site.name, state, site.agent, site.mode_words(), *map(_figure, figures), guard]


def _clusters(sites: Sequence["SiteOverview"], every: bool) -> list[str]:
    """The table of the clusters that have failed servers, or of `every` cluster."""
    counts = ["servers", "failed", "available", "serving", "down", "booting", "resting", "planned"]
    found = [
        (site.name, one) for site in sites if site.measured for one in site.measured.clusters if every or one.failed
    ]
    rows = [
        [name, one.name, *(_figure(getattr(one, count)) for count in counts)]
        for name, one in (found if every else sorted(found, key=lambda pair: -pair[1].failed)[:_MOST_SHOWN])
    ]
    header = ["site", "cluster", *counts[:-1], "planned on"]
    return ["", *table([header, *rows]), *([] if every else _more(found))] if rows else []


def _figure(value: float | None) -> str:
    from tidewatt_models.wording import number

    return "-" if value is None else number(value)


def _some(lines: list[str]) -> list[str]:
    return [*lines[:_MOST_SHOWN], *_more(lines)]


def _more(things: Sequence[object]) -> list[str]:
    return [f"  and {len(things) - _MOST_SHOWN:,} more; --json lists them all"] if len(things) > _MOST_SHOWN else []
