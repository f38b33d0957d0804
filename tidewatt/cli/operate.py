"""The operator's commands: overrides through the coordinator, and a pause or a curtailment at the site itself."""

import getpass
import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tidewatt.cli.remote import Remote, remote_options
from tidewatt_models.errors import InputError

if TYPE_CHECKING:
    from tidewatt_agents.config import AgentConfig

app = typer.Typer()
override = typer.Typer(help="Pause, pin or drain through the coordinator.", no_args_is_help=True)
app.add_typer(override, name="override")

_MOST_HOURS = 24 * 366

AgentFile = Annotated[Path, typer.Option("--config", metavar="FILE", help="The agent's TOML file.")]
AtSite = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="An agent's TOML file, to act without the coordinator.")
]
Hours = Annotated[float | None, typer.Option(metavar="H", help="End after this many hours. By default, it never ends.")]
Reason = Annotated[str, typer.Option(metavar="TEXT", help="Why, for the record.")]
By = Annotated[str | None, typer.Option(metavar="NAME", help="Who, for the record. By default, your login.")]
Start = Annotated[
    str | None, typer.Option(metavar="TIME", help="When it begins, such as 2026-01-05T13:00Z. By default, now.")
]
AnySite = Annotated[str | None, typer.Argument(help="The site. Without one, it applies to every site.")]


@app.command()
def pause(
    config: AgentFile,
    hours: Hours = None,
    reason: Reason = "",
    by: By = None,
    wait_minutes: Annotated[
        float, typer.Option(min=0, max=1440, metavar="M", help="How long to wait for servers to boot.")
    ] = 30,
) -> None:
    """Pause this site and restore all that tidewatt changed. It needs no coordinator, and no running agent."""
    from tidewatt_agents.config import AgentConfig
    from tidewatt_agents.reconcile.pause import PauseFile
    from tidewatt_agents.reconcile.restore import restore
    from tidewatt_models.formats.heartbeat import Override
    from tidewatt_runtime.config import load_config

    agent = load_config(AgentConfig, config)
    if agent.simulator:
        raise InputError(f"{config}: is a simulated site's; use tidewatt override pause")
    if not agent.state_dir.is_dir():
        raise InputError(f"{agent.state_dir}: no agent has run here, so there is nothing to restore")
    now = agent.clock().now()
    fields = {"kind": "pause", "id": 0, "made_at": now, "end": _end(now, hours), "by": _who(by), "reason": reason}
    paused = Override.parse(fields, "the pause")
    PauseFile(agent.state_dir).begin(paused)
    typer.echo(f"{agent.site.name} is paused.")
    said: list[str] = []

    def progress(left: list[str]) -> None:
        if left != said:
            typer.echo(f"Waiting for {len(left)}: {_text(', '.join(left[:5]))}")
        said[:] = left

    def drivers() -> Any:
        return agent.drivers()

    left = restore(paused, agent.rules, drivers, agent.state_dir, agent.clock(), 60 * wait_minutes, progress)
    typer.echo("\n".join(f"Not restored: {_text(item)}" for item in left) or "Everything is restored.")
    raise typer.Exit(1 if left else 0)


@app.command()
def resume(config: AgentFile, by: By = None) -> None:
    """End the pause that `tidewatt pause` began."""
    from tidewatt_agents.config import AgentConfig
    from tidewatt_agents.reconcile.pause import PauseFile
    from tidewatt_runtime.config import load_config

    agent = load_config(AgentConfig, config)
    lifted = PauseFile(agent.state_dir).lift(_who(by), agent.clock().now())
    typer.echo(f"{agent.site.name} {'is resumed' if lifted else 'was not paused here'}.")


@app.command()
@remote_options
def curtail(
    remote: Remote,
    limit_kw: Annotated[float, typer.Option(metavar="KW", help="The most that the site may draw from the grid.")],
    hours: Annotated[float, typer.Option(metavar="H", help="How many hours the limit lasts.")],
    site: Annotated[str | None, typer.Argument(help="The site. It may be left out with --config.")] = None,
    start: Start = None,
    firm: Annotated[bool, typer.Option("--firm", help="Outrank service, as far as the site's file allows.")] = False,
    reason: Reason = "",
    by: By = None,
    config: AtSite = None,
) -> None:
    """Limit a site's draw from the grid. `tidewatt override` lists and lifts the limit."""
    from tidewatt_models.formats.curtailment import Curtailed, CurtailmentRequest, curtailment_warnings

    agent = _agent_here(config) if config else None
    if agent and site not in (None, agent.site.name):
        raise InputError(f"{config}: is for the site {agent.site.name!r}, not {site!r}")
    if agent is None and site is None:
        raise InputError("name the site, or give its agent's file with --config")
    fields = {"limit_kw": limit_kw, "hours": hours, "start": start, "firm": firm, "reason": reason, "by": _who(by)}
    request = CurtailmentRequest.parse(fields | {"site": agent.site.name if agent else site}, "the curtailment")
    if agent:
        from tidewatt_agents.grid.curtailments import CurtailmentFile
        from tidewatt_agents.reconcile.pause import PauseFile
        from tidewatt_runtime.process import in_use

        made = CurtailmentFile(agent.state_dir).add(request, agent.clock().now())
        warnings = curtailment_warnings(
            made,
            has_levers=bool(agent.simulator) or any(one.mode == "control" for one in agent.wiring.each().values()),
            metered=agent.has_meter,
            paused=PauseFile(agent.state_dir).holding(max(made.start, made.made_at)) is not None,
            firm_floor_kw=agent.rules.grid.firm_floor_kw,
        )
        if not in_use(agent.state_dir):
            warnings.append("No agent is running here. The limit is kept only once one has started.")
        elif _is_of_first_release(agent.state_dir):
            warnings.append("The agent that runs here is too old to keep a limit. Restart it with this version.")
    else:
        answer = Curtailed.parse(_post_curtailment(remote, request.model_dump(mode="json")), "the reply", tolerant=True)
        made, warnings = answer.curtailment, answer.warnings
    typer.echo(_line(made.model_dump(mode="json")))
    for warning in warnings:
        typer.echo(f"Warning: {_text(warning)}", err=True)


def _is_of_first_release(state_dir: Path) -> bool:
    from tidewatt_runtime.files.documents import read_json

    try:
        memory = read_json(state_dir / "control.json")
    except InputError:
        return False
    return isinstance(memory, dict) and memory.get("format") == 1


def _post_curtailment(remote: Remote, request: dict[str, Any]) -> Any:
    instead = "At the site, `tidewatt curtail --config FILE` works without the coordinator."
    try:
        reply = remote.call("POST", "/v1/curtailments", allow=(404,), json=request)
    except typer.Exit:
        typer.echo(instead, err=True)
        raise
    if reply.status == 404:
        raise InputError(f"The coordinator is too old to take a curtailment. {instead}")
    return reply.json()


def _agent_here(config: Path) -> "AgentConfig":
    from tidewatt_agents.config import AgentConfig
    from tidewatt_runtime.config import load_config

    agent = load_config(AgentConfig, config)
    if not agent.state_dir.is_dir():
        raise InputError(f"{agent.state_dir}: no agent has run here")
    return agent


@override.command("pause")
@remote_options
def pause_sites(remote: Remote, site: AnySite = None, hours: Hours = None, reason: Reason = "", by: By = None) -> None:
    """Restore all that tidewatt changed at a site, and send it no traffic."""
    _add(remote, None, hours, kind="pause", site=site, reason=reason, by=_who(by))


@override.command("resume")
@remote_options
def resume_sites(remote: Remote, site: AnySite = None, by: By = None) -> None:
    """Lift a site's pauses, or all pauses."""
    pauses = [one for one in _call(remote, "GET", "")["overrides"] if one["kind"] == "pause"]
    for one in pauses:
        if site in (None, one["site"]):
            _lift(remote, one["id"], by)
    if site and any(one["site"] is None for one in pauses):
        typer.echo("Every site is still paused; resume without a site to lift that.")
        raise typer.Exit(1)
    if not any(site in (None, one["site"]) for one in pauses):
        typer.echo("There was no such pause.")


@override.command()
@remote_options
def pin(
    remote: Remote,
    site: str,
    cluster: str,
    servers: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="How many servers stay on. By default, all.")
    ] = None,
    start: Start = None,
    hours: Hours = None,
    reason: Reason = "",
    by: By = None,
) -> None:
    """Keep at least some servers of a cluster on."""
    _add(remote, start, hours, kind="pin", site=site, cluster=cluster, servers=servers, reason=reason, by=_who(by))


@override.command()
@remote_options
def drain(
    remote: Remote, site: str, start: Start = None, hours: Hours = None, reason: Reason = "", by: By = None
) -> None:
    """Move all the traffic that can move away from a site, for a maintenance window. It warns of what will stay."""
    made = _add(remote, start, hours, kind="drain", site=site, reason=reason, by=_who(by))
    for warning in _drain_warnings(remote, made):
        typer.echo(f"Warning: {_text(warning)}", err=True)


def _drain_warnings(remote: Remote, made: dict[str, Any]) -> list[str]:
    """What a drain leaves at the site. The drain is already stored, so an unreadable plan is no error."""
    from tidewatt_controller.overview.records import PlannedProblem
    from tidewatt_controller.planning.drains import drain_warnings
    from tidewatt_models.formats.heartbeat import Override

    try:
        reply = remote.get("/v1/problem", params={"as_planned": "true"})
        newest = PlannedProblem.parse(reply, "the coordinator's problem", tolerant=True)
    except (InputError, typer.Exit) as error:
        cause = f" ({error})" if isinstance(error, InputError) else ""
        return [f"The drain is stored, but there is no plan by which to tell what will stay at the site{cause}."]
    if newest.shadow:
        return ["No site has a lever in control, so the drain shows in the shadow plan and moves nothing."]
    return drain_warnings(Override.parse(made, "the coordinator's answer", tolerant=True), newest.problem)


@override.command()
@remote_options
def lift(remote: Remote, number: int, by: By = None, config: AtSite = None) -> None:
    """End an override or a curtailment."""
    if config:
        from tidewatt_agents.grid.curtailments import CurtailmentFile

        agent = _agent_here(config)
        lifted = CurtailmentFile(agent.state_dir).lift(number, _who(by), agent.clock().now())
        typer.echo(_line(lifted.model_dump(mode="json")))
    else:
        _lift(remote, number, by)


@override.command("list")
@remote_options
def list_overrides(
    remote: Remote,
    ended: Annotated[bool, typer.Option("--ended", help="Also list those that have ended.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    config: AtSite = None,
) -> None:
    """Show the overrides and curtailments, with who made them and when."""
    if config:
        from tidewatt_agents.grid.curtailments import CurtailmentFile

        agent = _agent_here(config)
        here = [one for one in CurtailmentFile(agent.state_dir).all() if ended or not one.over(agent.clock().now())]
        reply = {"overrides": [], "curtailments": [one.model_dump(mode="json") for one in here]}
    else:
        reply = _call(remote, "GET", "", params={"ended": ended})
    made = sorted(reply["overrides"] + reply.get("curtailments", []), key=lambda one: one["id"])
    typer.echo(json.dumps(reply) if as_json else "\n".join(map(_line, made)) or "There are none.")


def _add(remote: Remote, start: str | None, hours: float | None, **fields: Any) -> dict[str, Any]:
    from tidewatt_models.formats.heartbeat import OverrideRequest

    request = OverrideRequest.parse(fields | {"start": start}, "the override")
    request = request.replace(end=_end(request.start or datetime.now(UTC), hours))
    # The coordinator counts the hours on its own clock. Version 0.1 ignores them, and goes by `end`.
    lasting = {} if hours is None else {"hours": hours}
    made: dict[str, Any] = _call(remote, "POST", "", params=lasting, json=request.model_dump(mode="json"))
    typer.echo(_line(made))
    return made


def _lift(remote: Remote, number: int, by: str | None) -> None:
    typer.echo(_line(_call(remote, "POST", f"/{number}/lift", json={"by": _who(by)})))


def _call(remote: Remote, method: str, path: str, **options: Any) -> Any:
    try:
        return remote.call(method, f"/v1/overrides{path}", **options).json()
    except typer.Exit:
        typer.echo("At a site, `tidewatt pause` works without the coordinator.", err=True)
        raise


def _line(override: dict[str, Any]) -> str:
    words = [f"{override['id']}: {override['kind']} of {override['site'] or 'every site'}"]
    if override["kind"] == "curtail":
        words.append(f"{'firm' if override['firm'] else 'voluntary'} limit of {override['limit_kw']:.12g} kW")
    parts = {
        "cluster": "cluster {}",
        "servers": "{} servers",
        "start": "from {}",
        "end": "until {}",
        "by": "made by {}",
        "made_at": "at {}",
        "reason": "reason: {}",
        "lifted_by": "lifted by {}",
        "lifted_at": "at {}",
    }
    words += [form.format(override[key]) for key, form in parts.items() if override[key] not in (None, "")]
    return _text(", ".join(words))


def _end(start: datetime, hours: float | None) -> datetime | None:
    if hours is not None and not 0.001 <= hours <= _MOST_HOURS:
        raise InputError(f"--hours: should lie between 0.001 and {_MOST_HOURS} (got {hours})")
    return None if hours is None else start + timedelta(hours=hours)


def _who(by: str | None) -> str:
    try:
        return by or getpass.getuser()
    except (KeyError, OSError):
        raise InputError("your login is unknown; say who you are with --by") from None


def _text(text: str) -> str:
    from tidewatt.onboarding.findings import printable

    return printable(text)
