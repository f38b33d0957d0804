"""What has changed between two reports of a site, as events."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime

from tidewatt_controller.history.events import Event
from tidewatt_models.formats.grid import Settlement
from tidewatt_models.formats.guard import GuardReport
from tidewatt_models.formats.heartbeat import Override
from tidewatt_models.formats.messages import Levers, Report, StepRecord
from tidewatt_models.grid_wording import event_words, limit_words, outcome_words
from tidewatt_models.guard_wording import trip_words
from tidewatt_models.wording import counted, listed, override_words, pause_words, sla_words

_MOST_NAMED = 3
_UNSETTLED = ("pause", "pin", "drain")  # a curtailment begins and ends as a grid event


def servers_of(report: Report) -> dict[str, int]:
    """The number of servers in each cluster. It is empty if the agent could not observe its site."""
    if report.outlook:
        return {cluster.name: cluster.servers for cluster in report.outlook.clusters}
    return {name: one.servers for name, one in report.measured.clusters.items()} if report.measured else {}


def failures(before: Mapping[str, int], report: Report, burst_share: float, now: datetime) -> Iterator[Event]:
    """An event for the servers that have failed or returned. `before` holds each cluster's failed servers.

    The failed servers of a cluster that has gone do not count as repaired.
    """
    servers = servers_of(report)
    changes = {name: report.failed.get(name, 0) - before.get(name, 0) for name in servers}
    total, failed = sum(servers.values()), sum(report.failed.get(name, 0) for name in servers)
    # Failed servers change cluster as they age, which is neither a failure nor a repair.
    if not (net := failed - sum(before.values())):
        return
    own = {name: abs(change) for name, change in changes.items() if change * net > 0}
    if not (count := min(abs(net), sum(own.values()))):
        return
    where = listed(list(own)) if len(own) <= _MOST_NAMED else counted(len(own), "cluster")
    what = "failed" if net > 0 else "returned from repair"
    text = f"{counted(count, 'server')} {what} in {where}, so {total - failed:,} of {total:,} work"
    minor = count < burst_share * total
    yield Event(time=now, kind="servers", text=text, harmful=net > 0 and not minor, minor=minor)


def changes(before: Report | None, report: Report, now: datetime) -> Iterator[Event]:
    earlier = _guards(before) if before else {}
    for service, guard in _guards(report).items():
        yield from _trips(service, earlier.get(service), guard, now)
    if report.paused != bool(before and before.paused):
        text = pause_words(report.pause) if report.paused else "the pause that was made at the site is over"
        yield Event(time=now, kind="pause", text=text)
    if report.grid:
        yield from _grid_events(before, report.grid.events, report.sent_at)
    if before is None:
        return
    if report.state == "fail_safe" and before.state != "fail_safe":
        yield Event(time=now, kind="agent", text="it has no valid plan, and began the fail-safe", harmful=True)
    elif report.state == "following" and before.state == "fail_safe":
        yield Event(time=now, kind="agent", text=f"it left the fail-safe, and follows plan {report.plan_id}")
    if report.levers is not None and before.levers is not None and report.levers != before.levers:
        yield Event(time=now, kind="agent", text=f"its levers in control are now {_levers(report.levers)}")


def violations(steps: Sequence[StepRecord]) -> Iterator[Event]:
    for step in steps:
        if step.sla_violated:
            yield Event(time=step.end, kind="sla", text=sla_words(step), harmful=True)


def of_overrides(overrides: Sequence[Override], now: datetime) -> Iterator[Event]:
    """The events of overrides being made, beginning and ending. They are derived, and need not be stored."""
    for one in overrides:
        name, ended = f"override {one.id}, a {one.kind},", one.lifted_at or one.end
        times: list[tuple[datetime | None, str]] = [(one.made_at, override_words(one))]
        if one.start and one.made_at < one.start and (ended is None or one.start < ended):
            times.append((one.start, f"{name} began"))
        times.append((ended, f"{name} was lifted by {one.lifted_by}" if one.lifted_at else f"{name} ended"))
        for time, text in times:
            if time and time <= now and (one.kind in _UNSETTLED or time in (one.made_at, one.lifted_at)):
                yield Event(time=time, site=one.site, kind="override", text=text)


def _guards(report: Report) -> dict[str | None, GuardReport]:
    guards: dict[str | None, GuardReport] = {name: own.guard for name, own in report.services.items() if own.guard}
    return guards or ({None: report.guard} if report.guard else {})


def _trips(service: str | None, before: GuardReport | None, guard: GuardReport, now: datetime) -> Iterator[Event]:
    """The events of a guard's trip beginning or ending. Both may have happened since the last report."""
    whose = f"for {service!r}, " if service else ""
    was_tripped = bool(before and before.tripped)
    is_new = (guard.tripped and not was_tripped) or (before is not None and guard.trips > before.trips)
    if is_new:
        time, text = min(guard.since or now, now), whose + trip_words(guard)
        yield Event(time=time, service=service, kind="guard", text=text, harmful=not guard.in_shadow)
    if (was_tripped or is_new) and not guard.tripped:
        yield Event(time=now, service=service, kind="guard", text=f"{whose}the guard's trip is over")


def _grid_events(before: Report | None, events: Sequence[Settlement], now: datetime) -> Iterator[Event]:
    """The events of grid limits being announced, beginning, ending or called off, by the agent's clock."""
    known = {(one.source, one.id): one for one in before.grid.events} if before and before.grid else {}
    then = before.sent_at if before else now
    for one in events:
        was = known.pop((one.source, one.id), None)
        if now < one.start and (
            was is None or (was.start, was.end, was.limit_kw) != (one.start, one.end, one.limit_kw)
        ):
            yield Event(time=now if was else min(now, one.learned_at), kind="grid", text=event_words(one, now))
        if one.start <= now and (was is None or then < was.start):
            yield Event(time=one.start, kind="grid", text=f"a {limit_words(one)} began")
        if one.end <= now and (was is None or then < was.end):
            text = f"a {limit_words(one)} ended, and {outcome_words(one)}"
            yield Event(time=one.end, kind="grid", text=text, harmful=one.kept is False)
    for gone in known.values():
        if now < gone.end:
            yield Event(time=now, kind="grid", text=f"a {limit_words(gone)} was called off")


def _levers(levers: Levers) -> str:
    held = {"routing": levers.routing, "servers": levers.servers, "batch": levers.queues, "battery": levers.battery}
    return listed([name for name, in_control in held.items() if in_control]) or "none"
