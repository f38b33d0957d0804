"""Readings against their limits. A breach is given in words, a good reading as None, and an unknown one not at all."""

from collections.abc import Collection

from tidewatt_agents.reconcile.guard.memory import Sign
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.reconcile.settings import GuardSettings
from tidewatt_models.wording import counted, number


def own_signs(load: Load, stranded_pods: int | None, limits: GuardSettings) -> dict[Sign, str | None]:
    """A server that tidewatt closed could take the `stranded_pods`, so no limit excuses them."""
    signs: dict[Sign, str | None] = {}
    if load.error_share is not None:
        signs["errors"] = _failing(load.error_share, "requests", limits)
    if load.latency_ms is not None and limits.latency_ms is not None:
        signs["latency"] = None
        if load.latency_ms > limits.latency_ms:
            signs["latency"] = f"requests take {number(load.latency_ms)} ms, and the limit is {limits.latency_ms:g} ms"
    if stranded_pods:
        signs["pods"] = f"{counted(stranded_pods, 'pod')} cannot be placed without the servers that are closed"
    elif (pods := load.unschedulable_pods) is not None and pods > limits.unschedulable_pods:
        signs["pods"] = f"{counted(round(pods), 'pod')} cannot be placed, and the limit is {limits.unschedulable_pods}"
    elif stranded_pods is not None or pods is not None:
        signs["pods"] = None
    return signs


def leg_breaches(
    load: Load, sending: Collection[str], tripped: Collection[str], limits: GuardSettings
) -> dict[str, str]:
    """By destination. The site's own load balancer shows them even while the coordinator is away."""
    breaches = {}
    for to in sorted(sending):
        if words := _failing((load.sent_error_share or {}).get(to, 0.0), f"the requests sent to {to!r}", limits):
            breaches[to] = words
        elif to in tripped:
            breaches[to] = f"the guard of {to!r} tripped while traffic was sent there"
    return breaches


def _failing(share: float, requests: str, limits: GuardSettings) -> str | None:
    if share <= limits.error_share:
        return None
    return f"{number(100 * share)}% of {requests} fail, and the limit is {100 * limits.error_share:g}%"
