"""Whether so many servers have failed that a site is not healthy."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from tidewatt_models.wording import counted, listed

DEGRADED_FAILED_SHARE = 0.02
_MOST_NAMED = 3


class ServerCounts(NamedTuple):
    cluster: str
    pool: str
    servers: int
    failed: int  # waiting for a repair
    down: int  # not yet known to need one


def lost_servers(
    clusters: Iterable[ServerCounts], backups: Mapping[str, int], share: float
) -> Iterator[tuple[str, str]]:
    """Each pool that lacks `share` of its servers, and more than one, with that in words.

    As many may be down as the pool has `backups`. If those are not known, `share` of its servers may be.
    """
    pools = defaultdict(list)
    for cluster in clusters:
        pools[cluster.pool].append(cluster)
    for pool, own in pools.items():
        servers, failed, down = (sum(getattr(one, name) for one in own) for name in ("servers", "failed", "down"))
        lost = failed + max(0, down - backups.get(pool, share * servers))
        if not lost or lost < max(share * servers, min(2, servers)):
            continue
        where = f"of {counted(servers, 'server')}" + (f" in pool {pool}" if len(pools) > 1 else "")
        failed_in = _by_cluster({one.cluster: one.failed for one in own})
        down_in = _by_cluster({one.cluster: one.down for one in own})
        if not failed:
            yield pool, f"{down:,} {where} are down ({down_in})"
            continue
        more = f", and {down:,} more {'is' if down == 1 else 'are'} down ({down_in})" if down else ""
        yield pool, f"{failed:,} {where} have failed ({failed_in}){more}"


def _by_cluster(counts: Mapping[str, int]) -> str:
    hit = sorted(filter(counts.get, counts), key=lambda name: -counts[name])
    named = [f"{counts[name]:,} in {name}" for name in hit[:_MOST_NAMED]]
    named += [f"some in {counted(len(hit) - _MOST_NAMED, 'other cluster')}"] if hit[_MOST_NAMED:] else []
    return listed(named)
