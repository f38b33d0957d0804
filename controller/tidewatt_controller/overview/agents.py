"""What a site's agent is doing, as far as the coordinator can know."""

from collections.abc import Sequence
from datetime import datetime

from tidewatt_controller.overview.status import SiteStatus
from tidewatt_controller.planning.sites import SiteState
from tidewatt_models.formats.heartbeat import Override
from tidewatt_models.wording import dated, pause_words

_LATE_SECONDS = 120


def agent_words(health: SiteStatus, holding: Sequence[Override]) -> str:
    """A few words, for a table. `holding` are the site's overrides that hold now."""
    if (age_seconds := health.report_age_seconds) is None:
        return "never heard from"
    if health.silent:
        return f"silent for {age_seconds / 60:,.0f} min"
    late = f", as of {age_seconds / 60:,.0f} min ago" if age_seconds >= _LATE_SECONDS else ""
    if health.paused:
        return f"paused{late}"
    if health.state != "following":
        return ("in the fail-safe" if health.state == "fail_safe" else "waits for a plan") + late
    if health.levers is not None and not health.levers:
        return f"follows plan {health.plan_id} in shadow{late}"
    if any(override.kind == "drain" for override in holding):
        return f"under a drain{late}"
    return f"follows plan {health.plan_id}{late}"


def pause_note(name: str, health: SiteStatus, state: SiteState) -> str | None:
    """Who paused the site at the site itself, why, and until when."""
    if state.report and state.report.paused:
        return (
            f"{name}: {'when last heard from, it was' if health.silent else 'it is'} {pause_words(state.report.pause)}"
        )
    return None


def silence_words(state: SiteState, now: datetime) -> str:
    """What a silent agent means for its site. The coordinator cannot tell a dead agent from one that is cut off."""
    share = state.assignment
    if share is None or share.shadow:
        cut_off = "has no plan to follow"
    elif share.expires_at <= now:
        cut_off = f"is in the fail-safe, since its last plan expired at {dated(share.expires_at)}"
    else:
        cut_off = f"can follow its last plan until {dated(share.expires_at)}"
    return f"If it is dead, nothing steers the site and no server wakes. If it is only cut off, it {cut_off}."
