"""Whether a site's guard has something to watch, and whether its limits suit the site."""

from collections.abc import Iterator
from datetime import datetime

from tidewatt.onboarding.findings import CheckResult
from tidewatt.onboarding.guard_limits import GUARDED, HISTORY_DAYS, Proposal, from_histories
from tidewatt_agents.config import AgentConfig
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_agents.telemetry.prometheus.gauges import Readings
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.wording import counted, listed


def guard_findings(
    config: AgentConfig, readings: Readings, drains_pods: int | None, now: datetime, service: str = DEFAULT
) -> Iterator[CheckResult]:
    """Compare a service's readings with its guard's limits, and say what the guard watches.

    `drains_pods` counts the pods that need a closed server, if a drain can tell. Any such pod trips the guard.
    """
    live, limits = (
        config.live().views[service],
        next(one.guard for one in config.rules.all_services if one.name == service),
    )
    limits_table, queries_table = "[control.guard]", "[prometheus.queries]"
    if config.services:
        limits_table, queries_table = f"[services.{service}.guard]", f"[services.{service}.queries]"
    values = {name: value for name in GUARDED if (value := getattr(readings, name)) is not None}
    queries = {name: live.queries[name] for name in values}
    past = from_histories(Prometheus(live.prometheus), queries, now, min(config.backfill_days, HISTORY_DAYS))
    for name, value in values.items():
        yield _against_limit(name, value, getattr(limits, name), past.get(name), limits_table)
    if drains_pods:
        text = f"{counted(drains_pods, 'pod')} cannot be placed without the closed servers, so the guard trips"
        yield CheckResult("warn", "pods", text)
    for name in GUARDED:  # the others' limits have defaults, which say nothing of what the operator meant
        if name in limits.model_fields_set and name not in live.queries:
            text = f"it has a limit, but there is no query; give {name} in {queries_table}"
            yield CheckResult("warn", name, text)
    watched = [name for name in values if getattr(limits, name) is not None]
    yield from _watching(config, service, watched + ([] if drains_pods is None else ["the pods that its drain sees"]))
    yield from _flows(config, service, readings)


def _against_limit(name: str, value: float, limit: float | None, past: Proposal | None, table: str) -> CheckResult:
    shown = GUARDED[name].shown
    advice = f"history suggests {name} = {past.limit:g}, since {past.basis}" if past and past.limit is not None else ""
    if limit is None:
        text = f"{shown(value)} now, but it has no limit, so the guard ignores it; give one in {table}"
        return CheckResult("warn", name, f"{text}; {advice}" if advice else text)
    text = f"{shown(value)} now, and the limit is {shown(limit)}"
    if value > limit:
        return CheckResult("warn", name, f"{text}, so the guard would trip at once" + (f"; {advice}" if advice else ""))
    if past and past.ordinary_peak is not None and past.ordinary_peak > limit:
        return CheckResult("warn", name, f"{text}, which an ordinary day would breach; {advice}")
    return CheckResult("ok", name, text)


def _watching(config: AgentConfig, service: str, watched: list[str]) -> Iterator[CheckResult]:
    harms = {"stop servers": config.actuators.power, "move traffic": config.wiring.router_of(service)}
    present = {harm: actuator for harm, actuator in harms.items() if actuator}
    if watched:
        yield CheckResult("ok", "guard", f"it watches {listed(watched)}")
    elif present:
        real = [harm for harm, actuator in present.items() if actuator.mode == "control"]
        mend = "add the preset haproxy or kubernetes, or a query error_share or latency_ms"
        if GUARDED.keys() & config.live().views[service].queries.keys():
            mend = "one of its queries must give a value and have a limit"
        yield CheckResult(
            "warn",
            "guard",
            f"{'' if real else 'once in control, '}tidewatt may {listed(real or list(present))} without a guard, and "
            f"would not notice harm; {mend}",
        )


def _flows(config: AgentConfig, service: str, readings: Readings) -> Iterator[CheckResult]:
    if (routing := config.wiring.router_of(service)) is None:
        return
    if away := {to: rps for to, rps in (readings.sent_rps or {}).items() if to != config.site.name}:
        yield CheckResult("ok", "sent_rps", "; ".join(f"{rps:,.1f} now to {to}" for to, rps in sorted(away.items())))
    elif routing.mode == "control":
        yield CheckResult(
            "warn",
            "sent_rps",
            "traffic is in control, but flows are not measured, so they are assumed from the weights; give a query "
            "sent_rps with a series for each destination, named in the label `to`",
        )
