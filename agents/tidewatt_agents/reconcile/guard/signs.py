"""Readings against their limits. A breach is given in words, a good reading as None, and an unknown one not at all."""

from collections.abc import Collection

from tidewatt_agents.reconcile.guard.memory import Sign
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.reconcile.settings import GuardSettings
from tidewatt_models.wording import counted, number


def own_signs(load: Load, stranded_pods: int | None, limits: GuardSettings) -> dict[Sign, str | None]:
    """The site's own readings against their limits.

    `stranded_pods` could run on a server that tidewatt closed, so any of them is a breach.
    """
    signs: dict[Sign, str | None] = {}
    if load.error_share is not None:
        signs["errors"] = _failing(load.error_share, "requests", limits)
    if load.latency_ms is not None and limits.latency_ms is not None:
        signs["latency"] = _slow(load.latency_ms, "requests", limits)
    if stranded_pods:
        signs["pods"] = f"{counted(stranded_pods, 'pod')} cannot be placed without the servers that are closed"
    elif (pods := load.unschedulable_pods) is not None and pods > limits.unschedulable_pods:
        signs["pods"] = f"{counted(round(pods), 'pod')} cannot be placed, and the limit is {limits.unschedulable_pods}"
    elif stranded_pods is not None or pods is not None:
        signs["pods"] = None
    return signs


def leg_breaches(
    load: Load, sending: Collection[str], tripped: Collection[str], unheard: Collection[str], limits: GuardSettings
) -> dict[str, str]:
    """By destination. Each judges its own latency, so ours is the limit only for those that are `unheard`."""
    breaches = {}
    for to in sorted(sending):
        if words := _failing((load.sent_error_share or {}).get(to, 0.0), f"the requests sent to {to!r}", limits):
            breaches[to] = words
        elif to in tripped:
            breaches[to] = f"the guard of {to!r} tripped while traffic was sent there"
        elif to in unheard and (
            words := _slow((load.sent_latency_ms or {}).get(to, 0.0), f"requests to {to!r}", limits)
        ):
            breaches[to] = words
    return breaches


def still_asked(load: Load, has_scheduler: bool, limits: GuardSettings) -> set[Sign]:
    """The signs that a query or a drain is still configured to read."""
    queries: dict[Sign, str] = {"errors": "error_share", "latency": "latency_ms", "pods": "unschedulable_pods"}
    asked = {sign for sign, query in queries.items() if load.queries is None or query in load.queries}
    if has_scheduler:
        asked.add("pods")
    return asked if limits.latency_ms else asked - {"latency"}


def _slow(latency_ms: float, requests: str, limits: GuardSettings) -> str | None:
    if limits.latency_ms is None or latency_ms <= limits.latency_ms:
        return None
    return f"{requests} take {number(latency_ms)} ms, and the limit is {limits.latency_ms:g} ms"


def _failing(share: float, requests: str, limits: GuardSettings) -> str | None:
    if share <= limits.error_share:
        return None
    return f"{number(100 * share)}% of {requests} fail, and the limit is {100 * limits.error_share:g}%"
