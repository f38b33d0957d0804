"""Numbers, shortfalls and overrides in the words that the status page and the commands share."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime

from tidewatt_models.formats.curtailment import Curtailment
from tidewatt_models.formats.heartbeat import Override
from tidewatt_models.formats.measured import SitePause
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.plan import Shortfall, ShortfallKind, Unsolved

UNWEIGHED = "With an energy_weight of 0, the plan does not weigh demand charges or battery wear."

_MOST_NAMED = 3
_GIVEN_UP: dict[ShortfallKind, str] = {
    "final_charge": "{} kWh missing from the battery's final charge",
    "batch_deadline": "{} requests/s x hours of batch overdue",
    "voluntary_limit": "{} kW drawn above the voluntary limit",
    "site_loss": "{} requests/s without cover should the site be lost",
    "reserve": "{} requests/s without their full reserve",
    "interactive": "{} requests/s unserved",
    "min_active": "{} servers off that should stay on",
    "grid_limit": "{} kW drawn above the grid limit",
}


def number(value: float) -> str:
    """Three significant digits, or all the whole ones, and never an exponent."""
    decimals = 0 if abs(value) >= 100 or not value else min(12, 2 - math.floor(math.log10(abs(value))))
    text = f"{value + 0.0:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def mass(kg: float) -> str:
    return f"{number(kg * 1000)} g" if 0 < abs(kg) < 1 else f"{number(kg)} kg"


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def some_sites(names: Sequence[str]) -> str:
    rest = names[_MOST_NAMED:]
    return listed([*names[:_MOST_NAMED], *([counted(len(rest), "other site")] if rest else [])])


def when(time: datetime, now: datetime) -> str:
    """A time in words, with its date unless the day of the week is enough."""
    return moment(time) if abs(now - time).days < 6 else f"{time:%Y-%m-%d %H:%M}"


def moment(time: datetime) -> str:
    """A time as its weekday and clock in UTC. The caller says once that times are in UTC."""
    return f"{time:%a %H:%M}"


def dated(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M} UTC"


def in_unit(text: str, *, of_pool: bool, unit: str | None = None) -> str:
    """`text` with "requests/s" replaced by `unit`. A named pool whose unit is unknown counts "units/s"."""
    return text.replace("requests/s", unit or "units/s") if of_pool or unit else text


def load_unit(pool_unit: str | None, work_per_request: float) -> str:
    """What a service's figures are in. A request that costs one unit of its pool's work is that unit."""
    return pool_unit if pool_unit and work_per_request == 1 else "requests/s"


def one_of(unit: str) -> str:
    """The amount of work that carbon is given for, such as "request" or "core-second"."""
    return "core-second" if unit == "cores" else unit.removesuffix("s/s")


def added_latency(added_ms: float | None, least_ms: float | None) -> str:
    if added_ms is None:
        return f"at least {number(least_ms)} ms" if least_ms else "not known"
    return f"{number(added_ms)} ms"


def given_up(kind: ShortfallKind, amount: float, *, of_pool: bool = False, unit: str | None = None) -> str:
    return in_unit(_GIVEN_UP[kind], of_pool=of_pool, unit=unit).format(number(amount))


def alike(shortfalls: Iterable[Shortfall]) -> list[list[Shortfall]]:
    """The shortfalls, grouped by kind, site, queue, pool and service."""
    groups: dict[tuple[str | None, ...], list[Shortfall]] = {}
    for one in shortfalls:
        groups.setdefault((one.kind, one.site, one.queue, one.pool, one.service), []).append(one)
    return list(groups.values())


def shortfall_words(group: Sequence[Shortfall], work_units: Mapping[str, str]) -> str:
    """One group of `alike` in words. `work_units` are its site's, by pool, as far as they are known."""
    worst, first = max(group, key=lambda one: one.amount), min(one.time for one in group)
    what = given_up(worst.kind, worst.amount, of_pool=bool(worst.pool), unit=work_units.get(worst.pool or ""))
    if worst.service:
        what += f", as {worst.service} may go to no other site,"
    elif worst.queue or worst.pool:
        what += f" in queue {worst.queue}" if worst.queue else f" in pool {worst.pool}"
    if len(group) == 1:
        return f"the plan leaves {what} at {moment(first)}"
    return f"the plan leaves up to {what.removesuffix(',')}, in {len(group)} steps from {moment(first)}"


def unsolved_words(part: Unsolved) -> str:
    sites = (
        listed(part.sites) if len(part.sites) <= _MOST_NAMED else f"{part.sites[0]} and {len(part.sites) - 1} others"
    )
    return f"the solver found no plan for {sites}{' within its time limit' if part.timed_out else ''}"


def sla_words(step: StepRecord) -> str:
    """A step that violated the SLA, with as much of the cause as its record holds."""
    pools = [(f" in pool {one.name}", one.work_unit, one.firm_rps, one.capacity_rps) for one in step.pools]
    causes = [
        f"{number(firm)} {unit or 'requests/s'}{where} could not wait, and the servers on could carry {number(most)}"
        for where, unit, firm, most in pools or [("", step.work_unit, step.firm_rps, step.capacity_rps)]
        if firm is not None and most is not None and firm > most
    ]
    if down := round(sum(cluster.failed for cluster in step.clusters)):
        causes.append(f"{counted(down, 'server')} went down in that step")
    return f"the SLA was violated in the step from {moment(step.time)}{': ' if causes else ''}{'; '.join(causes)}"


def pause_words(pause: SitePause | None) -> str:
    """Who paused a site and why, in words. An agent of version 0.1 says only that it is paused."""
    if pause is None:
        return "paused at the site itself, and its agent does not say by whom"
    end, reason = dated(pause.end) if pause.end else "it is resumed", f": {pause.reason}" if pause.reason else ""
    return f"paused at the site itself by {pause.by} at {dated(pause.made_at)}, until {end}{reason}"


def override_words(override: Override) -> str:
    site = override.site or "every site"
    what = f"{override.kind} of {site}"
    if override.kind == "pin":
        what = f"pin of {'all' if override.servers is None else override.servers} servers of {site}/{override.cluster}"
    if isinstance(override, Curtailment):
        what = f"{'firm' if override.firm else 'voluntary'} limit of {number(override.limit_kw)} kW at {site}"
    start = f" from {dated(override.start)}" if override.start else ""
    end = f" until {dated(override.end)}" if override.end else " until it is lifted"
    reason = f": {override.reason}" if override.reason else ""
    return f"Override {override.id}, {what}{start}{end}, by {override.by}{reason}"
