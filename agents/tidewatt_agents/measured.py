"""What the site is doing now, as opposed to what is planned: for the report, and for the log."""

import re
from collections.abc import Iterator, Mapping

from tidewatt_agents.reconcile.control import Control
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.reconcile.stream import Stream
from tidewatt_models.formats.measured import Measured, MeasuredCluster, MeasuredTraffic, SitePause
from tidewatt_models.formats.messages import AgentState
from tidewatt_models.formats.ranges import LOAD_RPS, SITE_KW, Range
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.setpoint import Setpoint
from tidewatt_models.wording import counted, listed, load_unit, number, pause_words

_RATE = re.compile(r"(?<= routed away) \([^()]*\)")
_LEAST_RPS = 0.01


def measure(control: Control, load: Load) -> Measured:
    """The site's servers, traffic and power, as of control's last look."""
    fleet = control.real.fleet
    serving, booting, resting, down = map(
        fleet.listed.by_cluster, (fleet.serving, fleet.booting, fleet.asleep | fleet.stopping, fleet.unhealthy)
    )
    return Measured(
        clusters={
            name: MeasuredCluster(
                servers=cluster.servers,
                pool=cluster.pool,
                serving=None if fleet.blind else serving[name],
                booting=booting[name],
                resting=resting[name],
                down=down[name],
            )
            for name, cluster in fleet.clusters.items()
        },
        traffic={name: _traffic(stream, load.of(name)) for name, stream in control.real.streams.items()},
        power_kw=_within(load.power_kw, SITE_KW),
        grid_kw=_within(load.grid_kw, SITE_KW),
        work_unit=None if control.rules.services else control.rules.site_unit,
    )


def _traffic(stream: Stream, load: Load) -> MeasuredTraffic:
    legs, arrived_rps = stream.routes.legs, _within(load.arrivals_rps, LOAD_RPS)
    shares = {to: leg.share * stream.routes.delivered for to, leg in (legs or {}).items() if leg.up and leg.share > 0}
    sent_rps = None
    if legs is not None and (arrived_rps is not None or not shares):
        sent_rps = {to: min(1.0, share) * (arrived_rps or 0.0) for to, share in shares.items()}
    if load.sent_rps and all(map(LOAD_RPS.holds, load.sent_rps.values())):
        sent_rps = (sent_rps or {}) | dict(load.sent_rps)
    return MeasuredTraffic(
        arrived_rps=arrived_rps,
        served_rps=_within(load.served_rps, LOAD_RPS),
        sent_rps=sent_rps and {to: float(rps) for to, rps in sent_rps.items() if rps > _LEAST_RPS},
        routed_share=None if legs is None else float(sum(shares.values())),
    )


def _within(value: float | None, possible: Range) -> float | None:
    return float(value) if value is not None and possible.holds(value) else None


def site_pause(control: Control) -> SitePause | None:
    pause = control.pause_here
    return SitePause(by=pause.by, reason=pause.reason, made_at=pause.made_at, end=pause.end) if pause else None


def doing_words(
    control: Control, state: AgentState, setpoint: Setpoint | None, measured: Measured | None, failed: Mapping[str, int]
) -> str:
    """What the agent does, what it sees now, and what the plan asks for."""
    now = f"now: {', '.join(_seen(control, measured, failed)) if measured else 'the site cannot be observed'}"
    if control.paused:
        pause = site_pause(control)
        return f"{pause_words(pause) if pause else 'paused by an override'}; {now}"
    if setpoint is None:
        return f"{'no plan yet' if state == 'waiting' else 'no valid plan'}, so holding the fail-safe; {now}"
    sent = [
        f"{number(rps)} {_unit(control, name)}{'' if name == DEFAULT else f' of {name}'}"
        for name, own in setpoint.of_services.items()
        if (rps := sum(route.rps for route in own.routing.routes)) > _LEAST_RPS
    ]
    planned = f"{counted(sum(setpoint.active.values()), 'server')} on, {listed(sent) or 'no traffic'} sent away"
    if control.levers:
        return f"following plan {setpoint.plan_id}; {now}; planned: {planned}"
    return f"following plan {setpoint.plan_id} in shadow; {now}; planned, but not carried out: {planned}"


def without_rates(sentence: str) -> str:
    """`sentence` without its measured rates, which differ in every cycle and are not worth a new log line."""
    return _RATE.sub("", sentence)


def _seen(control: Control, measured: Measured, failed: Mapping[str, int]) -> Iterator[str]:
    clusters = measured.clusters.values()
    servers = counted(sum(one.servers for one in clusters), "server")
    if any(one.serving is None for one in clusters):
        yield f"an unknown number of {servers} serving"
    else:
        yield f"{sum(one.serving or 0 for one in clusters):,} of {servers} serving"
    others = {"booting": (one.booting for one in clusters), "down": (one.down for one in clusters)}
    for what, counts in (*others.items(), ("failed", failed.values())):
        if count := sum(counts):
            yield f"{count:,} {what}"
    moving = {name: own for name, own in measured.traffic.items() if own.sent_rps or own.routed_share != 0}
    for name, own in moving.items():
        share = "an unknown share" if own.routed_share is None else f"{own.routed_share:.0%}"
        rate = f" ({number(sum(own.sent_rps.values()))} {_unit(control, name)})" if own.sent_rps else ""
        yield f"{share} of {'arrivals' if name == DEFAULT else name} routed away{rate}"
    if not moving:
        yield "no traffic routed away"


def _unit(control: Control, name: str) -> str:
    stream = control.real.streams.get(name)
    return load_unit(control.rules.work_unit(stream.service.pool), stream.work) if stream else "requests/s"
