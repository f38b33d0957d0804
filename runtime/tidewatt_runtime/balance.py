"""Whether arrivals and served load add up.

Once traffic moves, no site can tell alone: it serves more or less than arrives by design. Over all sites, each
request still arrives once and is served once.
"""

from collections.abc import Iterable

TOLERATED_SHARE = 0.1  # deploy/prometheus/alerts.rules.yml alerts at the same share


def imbalance(arrived_and_served_rps: Iterable[tuple[float, float]]) -> str | None:
    """A sentence if arrivals and served load do not add up, or None. It takes a pair from every site for one period."""
    pairs = list(arrived_and_served_rps)
    arrived_rps, served_rps = sum(pair[0] for pair in pairs), sum(pair[1] for pair in pairs)
    if abs(arrived_rps - served_rps) <= TOLERATED_SHARE * max(arrived_rps, served_rps):
        return None
    cause = (
        "forwarded requests may be counted as arrivals a second time, or requests are being dropped"
        if arrived_rps > served_rps
        else "an arrivals_rps query may miss an entry point, or a served_rps query count forwarded requests"
    )
    return f"arrivals ({arrived_rps:,.1f}) and served load ({served_rps:,.1f}) do not add up: {cause}"
