"""What the plan asks for in the present step and the next, in figures and in words."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

from tidewatt_controller.overview.records import PoolNow, SiteNow, SiteOverview
from tidewatt_controller.overview.schedule import LEAST_RPS, Outlook, PoolOutlook, SiteOutlook
from tidewatt_models.formats.guard import GuardReport
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.wording import counted, dated, moment, number, some_sites

_MOST_NAMED = 3


def planned_of(name: str, outlook: Outlook | None) -> SiteNow | None:
    if outlook is None or (series := outlook.site(name)) is None:
        return None
    first = series.pools[0]
    served_rps, sent_rps, received_rps = (
        outlook.requests_rps(name) if first.name else (first.served_rps[0], first.sent_rps[0], first.received_rps[0])
    )
    return SiteNow(
        served_rps=served_rps,
        sent_rps=sent_rps,
        received_rps=received_rps,
        active_servers=int(series.primary[0] + series.backup[0]),
        available_servers=series.available,
        grid_kw=series.grid_kw[0],
        carbon_g_per_kwh=None if series.carbon_g_per_kwh is None else series.carbon_g_per_kwh[0],
        pools=[
            PoolNow(name=one.name, work_unit=one.unit, served_rps=one.served_rps[0]) for one in series.pools if one.name
        ],
    )


def idle_words(expired: bool) -> str:
    if expired:
        return "No plan is in force. Agents that run go to the fail-safe: servers on, traffic at home, batch released."
    return "Nothing is planned yet. The first plan follows the sites' first reports."


def plan_words(
    outlook: Outlook, sites: Sequence[SiteOverview], only: str | None, service: str | None, now: datetime
) -> Iterator[str]:
    """Sentences on what the plan asks of the `sites`, or of one `service` at them. `only` is the page's own site."""
    plan, names = outlook.newest.plan, {site.name for site in sites}
    age = max(0, (now - plan.issued_at) // timedelta(minutes=1))
    yield f"{_mode(plan.shadow, sites)} Plan {plan.id} is {age} min old, and holds until {dated(plan.expires_at)}."
    if guarded := [site.name for site in sites if site.guard and _departs(site.guard)]:
        where = some_sites(guarded)
        yield f"At {where} the guard outranks the plan: more servers may be on and less traffic moved than it says."
    runs, moves = ("would run", "would move") if plan.shadow else ("plans to run", "plans to move")
    planned = [series for name in names if (series := outlook.site(name))]
    if planned and service is None:
        yield f"In the step from {moment(outlook.times[0])} it {runs} {_servers(planned)}, for {_loads(planned)}."
    if planned and len(outlook.plan.sites) > 1:
        yield from _flows(outlook, names, only, service, moves)
    coming = [series for name in names if outlook.coming and (series := outlook.coming.site(name))]
    if coming and service is None:
        yield f"From {moment(outlook.newest.times[0])} it {runs} {_servers(coming)}."
    if left_out := [site.name for site in sites if outlook.newest.site(site.name) is None]:
        yield f"The newest plan leaves out {some_sites(left_out)}, and sends no traffic there."


def _servers(sites: Sequence[SiteOutlook]) -> str:
    on, available = sum(site.primary[0] + site.backup[0] for site in sites), sum(site.available for site in sites)
    return f"{on:,.0f} of {counted(available, 'server')}"


def _flows(outlook: Outlook, names: set[str], only: str | None, service: str | None, moves: str) -> Iterator[str]:
    def place(name: str) -> str:
        g_per_kwh = site.carbon_g_per_kwh if (site := outlook.site(name)) else None
        return name if g_per_kwh is None else f"{name} ({number(g_per_kwh[0])} g/kWh)"

    flows = [
        flow
        for flow in outlook.flows
        if flow.rps[0] > LEAST_RPS and names & {flow.source, flow.to} and service in (None, flow.service or DEFAULT)
    ]
    for flow in flows[:_MOST_NAMED]:
        what = flow.unit if flow.service is None else f"{flow.unit} of {flow.service}"
        yield f"It {moves} {number(flow.rps[0])} {what} from {place(flow.source)} to {place(flow.to)}."
    if (rest := flows[_MOST_NAMED:]) and rest[0].service:
        yield f"It {moves} more in {counted(len(rest), 'other flow')}."
    elif rest:
        yield f"It {moves} {number(sum(flow.rps[0] for flow in rest))} more over {counted(len(rest), 'other link')}."
    if not flows:
        yield f"It {moves} no traffic{f' of {service}' if service else ''}{f' to or from {only}' if only else ''}."


def _loads(sites: Sequence[SiteOutlook]) -> str:
    """The planned load in words, with a sum for each pool because their units differ."""
    pools: defaultdict[tuple[str, str], list[PoolOutlook]] = defaultdict(list)
    for pool in (pool for site in sites for pool in site.pools):
        pools[pool.name or DEFAULT, pool.unit].append(pool)
    said = []
    for (name, unit), own in sorted(pools.items()):
        served_rps, batch_rps = sum(one.served_rps[0] for one in own), sum(one.batch_rps[0] for one in own)
        where = f" in pool {name}" if len(pools) > 1 else ""
        batch = f", of which {number(batch_rps)} are batch" if batch_rps > LEAST_RPS else ""
        said.append(f"{number(served_rps)} {unit}{where}{batch}")
    return "; ".join(said)


def _departs(guard: GuardReport) -> bool:
    return not guard.in_shadow and (guard.tripped or guard.releasing)


def _mode(shadow: bool, sites: Sequence[SiteOverview]) -> str:
    heard = [site for site in sites if not site.silent]
    if not heard:
        return f"{'The agent is silent' if len(sites) == 1 else 'No agent reports'}, so the plan may not be followed."
    modes = {mode for site in heard for mode in site.levers.values()}
    if shadow:
        return "In shadow: tidewatt changes nothing, and the plan is an estimate."
    if not modes & {"control", "mixed"}:
        return "No lever is in control."
    if all(site.paused for site in heard):
        return "Paused at every site." if len(sites) > 1 else "Paused."
    where = f" at the {counted(len(heard), 'site')} that can be heard" if len(heard) < len(sites) else ""
    return f"In control{where}{', with some levers in shadow' if modes & {'shadow', 'mixed'} else ''}."
