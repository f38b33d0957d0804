"""A guard's report in the words that the status page, the commands and the agent's own status share."""

from collections.abc import Sequence

from tidewatt_models.formats.guard import GuardReport
from tidewatt_models.formats.messages import Levers
from tidewatt_models.wording import dated, listed, number

READINGS = ("errors", "latency", "pods")
_AGENTS_OWN = "guard: "  # begins the cause that an agent adds for coordinators which cannot read the report


def needs_guard(levers: Levers | None) -> bool:
    """Whether these levers can hurt the service."""
    return bool(levers and (levers.servers or levers.routing))


def guard_state(guard: GuardReport) -> str:
    """The guard's state in a few words, for a table."""
    if guard.tripped:
        return "would have tripped" if guard.in_shadow else "tripped"
    if guard.releasing and not guard.in_shadow:
        return "releasing"
    if guard.trusted_share < 1 and not guard.in_shadow:
        return "keeps more servers"
    return f"watches {listed(guard.watches)}" if guard.watches else "watches nothing"


def guard_troubles(guard: GuardReport | None) -> list[str]:
    """What keeps the site from being healthy, the gravest first."""
    if guard is None:
        return []
    if guard.in_shadow:
        change = f" {_last_change(guard)}" if guard.last_change else ""
        return [f"the guard would have tripped{_trip(guard)} Nothing was changed.{change}"] if guard.tripped else []
    troubles = []
    if guard.tripped:
        troubles.append(f"the guard tripped{_trip(guard)} {_last_change(guard)}")
    elif guard.releasing:
        troubles.append(
            "the guard is releasing, so the site returns slowly to its plan. "
            f"It tripped{_trip(guard)} {_last_change(guard)}"
        )
    if guard.tripped and guard.unhelped:
        troubles.append("waking everything did not help: a limit was still breached with every change undone")
    if guard.trusted_share < 1:
        troubles.append(
            "the calibrated rate looks too high: breaches have followed stops, so servers count for "
            f"{number(100 * guard.trusted_share)}% of it and more stay on; run tidewatt calibrate again"
        )
    return troubles


def trip_words(guard: GuardReport) -> str:
    """The last trip, for a list that gives its time."""
    cause = f": {guard.cause.rstrip('.')}." if guard.cause else "."
    return (
        f"the guard would have tripped{cause}" if guard.in_shadow else f"the guard tripped{cause} {_last_change(guard)}"
    )


def guard_note(guard: GuardReport | None, levers: Levers | None) -> str | None:
    """What is worth knowing of a guard that has no trouble to report."""
    if guard is None or guard_troubles(guard):
        return None
    said = []
    if needs_guard(levers) and not guard.watches:
        said.append("The guard has no reading, so tidewatt would not notice harm; see tidewatt check.")
    if guard.trips:
        times = "once" if guard.trips == 1 else f"{guard.trips:,} times, last"
        said.append(f"The guard {'would have' if guard.in_shadow else 'has'} tripped {times}{_trip(guard)}")
    return " ".join(said) or None


def other_causes(degraded: Sequence[str], guard: GuardReport | None) -> list[str]:
    """An agent's causes, without the one that `guard_troubles` tells more fully."""
    told = bool(guard_troubles(guard))
    return [cause for cause in degraded if not (told and cause.startswith(_AGENTS_OWN))]


def _trip(guard: GuardReport) -> str:
    when = f" at {dated(guard.since)}" if guard.since else ""
    return f"{when}: {guard.cause.rstrip('.')}." if guard.cause else f"{when}."


def _last_change(guard: GuardReport) -> str:
    if guard.last_change is None:
        return "No change by tidewatt is on record before that."
    when = f", at {dated(guard.last_change_at)}" if guard.last_change_at else ""
    return f"In its last change before that{when}, tidewatt {guard.last_change.rstrip('.')}."
