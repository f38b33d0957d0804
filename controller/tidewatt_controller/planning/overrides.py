"""The operator's overrides. One that has ended stays on record, for as long as the retention says."""

import logging
import threading
from collections.abc import Mapping
from datetime import datetime, timedelta

from tidewatt_controller.planning.sites import SiteState
from tidewatt_controller.store import Store
from tidewatt_models.errors import InputError
from tidewatt_models.formats.curtailment import Curtailment, CurtailmentRequest
from tidewatt_models.formats.grid import GridEvent
from tidewatt_models.formats.heartbeat import Override, OverrideRequest
from tidewatt_models.formats.timing import stamp
from tidewatt_runtime.clock import Clock

logger = logging.getLogger(__name__)

MAX_OPEN_OVERRIDES = 1000
_AGENT_LAG = timedelta(minutes=10)  # more than an agent's clock may be behind


class Overrides:
    def __init__(self, store: Store, clock: Clock) -> None:
        self._store = store
        self._clock = clock
        self._lock = threading.Lock()  # for writers
        # Replaced, never changed, so that a reader need not wait for the database.
        self._all = {override.id: override for override in store.overrides()}

    def all(self) -> list[Override]:
        """Every override on record, except curtailments. Agents and clients of version 0.1 do not know that kind."""
        return [one for one in self._all.values() if not isinstance(one, Curtailment)]

    def curtailments(self, *, ended: bool = False) -> list[Curtailment]:
        """The curtailments that hold now or will. With `ended`, also those that are over."""
        now = self._clock.now()
        return [one for one in self._all.values() if isinstance(one, Curtailment) and (ended or not one.over(now))]

    def grid_events(self, site: str) -> list[GridEvent]:
        """A site's curtailments, as its agent is told them.

        One that has just ended stays listed, or an agent whose clock is behind would take it as called off early.
        """
        lately = self._clock.now() - _AGENT_LAG
        return [one.event() for one in self.curtailments(ended=True) if one.site == site and not one.over(lately)]

    def open(self) -> list[Override]:
        """The overrides that hold now or will."""
        now = self._clock.now()
        return [override for override in self.all() if not override.over(now)]

    def add(self, request: OverrideRequest, sites: Mapping[str, SiteState]) -> Override:
        now = self._clock.now()
        _check_names(request, sites)
        if request.end and request.end <= now:
            raise InputError(f"end ({stamp(request.end)}) has passed")
        if len(self.open()) >= MAX_OPEN_OVERRIDES:
            raise InputError(f"there are {MAX_OPEN_OVERRIDES} open overrides; lift some first")
        with self._lock:
            override = self._put(Override(**dict(request), id=max(self._all, default=0) + 1, made_at=now))
        logger.warning("%s made override %d: %s of %s", request.by, override.id, request.kind, request.site or "all")
        return override

    def curtail(self, request: CurtailmentRequest, sites: Mapping[str, SiteState]) -> Curtailment:
        if request.site not in sites:
            raise InputError(f"there is no site {request.site!r}")
        with self._lock:
            made = request.made(max(self._all, default=0) + 1, self._clock.now(), self.curtailments())
            self._put(made)
        logger.warning("%s made override %d: curtail of %s to %g kW", made.by, made.id, made.site, made.limit_kw)
        return made

    def lift(self, override_id: int, by: str) -> Override | None:
        now = self._clock.now()
        with self._lock:
            override = self._all.get(override_id)
            if override is None or override.over(now):
                return override
            lifted = self._put(override.replace(lifted_by=by, lifted_at=now))
        logger.warning("%s lifted override %d", by, override_id)
        return lifted

    def forget(self, ended_before: datetime) -> None:
        """Delete the overrides that ended before that time. The newest always stays, so that no id is used twice."""
        with self._lock:
            ends = {one.id: one.lifted_at or one.end for one in list(self._all.values())[:-1]}
            if old := {id_ for id_, end in ends.items() if end and end < ended_before}:
                self._store.drop_overrides(old)
                self._all = {id_: override for id_, override in self._all.items() if id_ not in old}

    def _put(self, override: Override) -> Override:
        self._store.save_override(override)
        self._all = self._all | {override.id: override}
        return override


def _check_names(request: OverrideRequest, sites: Mapping[str, SiteState]) -> None:
    if request.site is None:
        return
    if request.site not in sites:
        raise InputError(f"there is no site {request.site!r}")
    report = sites[request.site].report
    if request.cluster and report and report.outlook:
        servers = {cluster.name: cluster.servers for cluster in report.outlook.clusters}
        if request.cluster not in servers:
            raise InputError(f"site {request.site!r} has no cluster {request.cluster!r}, only {', '.join(servers)}")
        if (request.servers or 0) > servers[request.cluster]:
            raise InputError(f"cluster {request.cluster!r} has only {servers[request.cluster]} servers")
