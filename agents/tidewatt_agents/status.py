"""What an agent says of its own site, which needs no coordinator."""

from pydantic import Field

from tidewatt_agents.agent import Agent
from tidewatt_agents.measured import site_pause
from tidewatt_models.base import Record
from tidewatt_models.formats.guard import GuardReport
from tidewatt_models.formats.measured import Measured, SitePause
from tidewatt_models.formats.messages import AgentState, Levers
from tidewatt_models.grid_wording import draw_words, event_words
from tidewatt_models.guard_wording import guard_troubles, other_causes
from tidewatt_models.server_losses import ServerCounts, lost_servers

_STUCK_SECONDS = 300  # beyond the pause between cycles


class AgentStatus(Record):
    site: str
    healthy: bool
    verdict: str
    troubles: list[str]  # gravest first
    state: AgentState
    plan_id: int | None
    paused: bool
    levers: Levers  # that are in control
    guard: GuardReport  # with services, the gravest of theirs
    services: dict[str, GuardReport] = Field(default_factory=dict, exclude_if=lambda guards: not guards)
    doing: str | None = None  # as in the log: what the agent does, what it sees, and what is planned
    measured: Measured | None = None
    failed_servers: dict[str, int] = Field(default_factory=dict)  # by cluster
    grid_events: list[str] = Field(default_factory=list)  # the limit in force, and the events that are not over
    pause: SitePause | None = None  # if it was made at the site itself


def agent_status(agent: Agent) -> AgentStatus:
    site, control, guard = agent.settings.name, agent.control, agent.control.guard
    services = control.guards if control.rules.services else {}
    named = [f"for {name!r}, {trouble}" for name, own in services.items() for trouble in guard_troubles(own)]
    troubles = _stuck(agent) + (named or guard_troubles(guard))
    troubles += ["it is in the fail-safe: servers on, traffic at home"] if agent.state == "fail_safe" else []
    troubles += other_causes(agent.degraded, guard)
    failed = agent.observation.failed if agent.observation else {}
    clusters = agent.measured.clusters if agent.measured else {}
    counts = [
        ServerCounts(name, one.pool, one.servers, failed.get(name, 0), one.down) for name, one in clusters.items()
    ]
    troubles += [text for _, text in lost_servers(counts, {}, control.degraded_failed_share)]
    at_risk = ", and service is at risk" if guard.tripped and not guard.in_shadow else ""
    return AgentStatus(
        site=site,
        healthy=not troubles,
        verdict=f"Degraded: trouble at {site}{at_risk}" if troubles else f"Healthy: no trouble at {site}",
        troubles=troubles,
        state=agent.state,
        plan_id=agent.plan_id,
        paused=control.paused,
        levers=control.levers,
        guard=guard,
        services=services,
        doing=agent.doing,
        measured=agent.measured,
        failed_servers=failed,
        pause=site_pause(control),
        grid_events=_grid_words(agent),
    )


def _stuck(agent: Agent) -> list[str]:
    if (seconds := agent.cycle_age_seconds) < _STUCK_SECONDS + agent.control.rules.cycle.total_seconds():
        return []
    return [f"no cycle has ended for {seconds / 60:,.0f} min, so nothing steers the site, and all below is old"]


def _grid_words(agent: Agent) -> list[str]:
    if (report := agent.last_report) is None or report.grid is None:
        return []
    draw, now = draw_words(report.grid), report.sent_at
    events = [f"Grid event: {event_words(one, now)}." for one in report.grid.events if now < one.end]
    return [f"The site {draw}.", *events] if draw else events
