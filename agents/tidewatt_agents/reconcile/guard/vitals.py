"""What the guard is told of a reconciler's site, and what it asks of the reconciler."""

from collections.abc import Collection
from datetime import datetime
from typing import NamedTuple

from tidewatt_agents.reconcile.guard.memory import Change


class Vitals(NamedTuple):
    load_rps: float | None  # on the servers of the service's pool
    serving_rps: float
    stranded_pods: int | None
    has_scheduler: bool  # a drain can tell of pods, whether or not it has now
    tightened: bool  # servers rest, or other sites' traffic is here
    waking: bool  # more servers are still to come
    sending: frozenset[str]  # the sites that tidewatt sends traffic to
    acts: bool  # a lever is in control, or another site wants to send traffic
    change: Change | None
    starved: tuple[datetime, datetime] | None = None  # when a firm limit last left too few servers, with their boot


class Caution(NamedTuple):
    """What the guard asks of the reconciler. The default asks nothing."""

    tripped: bool = False  # wake everything, and stop nothing
    unwell: bool = False  # by the site's own readings, so it takes no other site's traffic
    failing: bool = False  # requests fail or lately did, so traffic that is served elsewhere stays there
    batch_yields: bool = False
    shunned: frozenset[str] = frozenset()  # the sites that are to be sent nothing
    kept_share: float = 0.0  # of the servers that the plan does not want, which still stay on
    blind: bool = False  # a reading that it had is missing, so nothing stops


def gravest(cautions: Collection[Caution]) -> Caution:
    """The strictest of the cautions of a pool's services. `shunned` is left out, as each service has its own."""
    return Caution(
        tripped=any(one.tripped for one in cautions),
        unwell=any(one.unwell for one in cautions),
        failing=any(one.failing for one in cautions),
        batch_yields=any(one.batch_yields for one in cautions),
        kept_share=max(one.kept_share for one in cautions),
        blind=any(one.blind for one in cautions),
    )
