"""How far the calibrated rate is believed. Two breaches that followed stops, and that waking cured, lower it."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from tidewatt_agents.reconcile.guard.memory import Distrust, GuardMemory, Onset, Suspicion
from tidewatt_agents.reconcile.guard.vitals import Vitals
from tidewatt_agents.reconcile.settings import GuardSettings
from tidewatt_models.formats.problem import Cluster

_READING_LAG = timedelta(minutes=6)  # after which a surge has shown in the load, and is not taken for slow servers
_SUSPECTED_FOR = timedelta(days=7)
_AS_HIGH = 0.95
_BELOW_THE_BREACH = 0.85
_LEAST_SHARE = 0.25


class Trust:
    def __init__(self, settings: GuardSettings, memory: GuardMemory) -> None:
        self._settings = settings
        self._memory = memory
        self._capacity_rps = 0.0  # of the mean server, as calibrated
        self.share_in_force = self.share  # another service on the pool may trust it less

    @property
    def share(self) -> float:
        """The share of the calibrated rate that is believed. It rises as far as the calibration was lowered."""
        if (distrust := self._memory.distrust) is None:
            return 1.0
        lowered = distrust.capacity_rps / self._capacity_rps if self._capacity_rps else 1.0
        return min(1.0, round(distrust.share * max(1.0, lowered), 2))

    def review(self, clusters: Sequence[Cluster], now: datetime) -> None:
        """Take in the pool's clusters as they are calibrated now, and let an old distrust end."""
        if servers := sum(cluster.servers for cluster in clusters):
            self._capacity_rps = sum(cluster.servers * cluster.capacity_rps for cluster in clusters) / servers
        distrust = self._memory.distrust
        if distrust and now - distrust.time >= timedelta(days=self._settings.distrust_days):
            self._memory.distrust = None

    def breach_began(self, vitals: Vitals, now: datetime) -> None:
        if vitals.tightened and vitals.serving_rps:
            self._memory.onset = Onset(time=now, believed_rps=vitals.serving_rps, trusted_share=self.share_in_force)

    def watch(self, vitals: Vitals, error_share: float | None, breached: bool, well: bool, now: datetime) -> None:
        """Note the load during a breach. If as much is later carried well for a whole hold, the breach is forgotten."""
        memory = self._memory
        if (onset := memory.onset) and not breached and not onset.relieved:
            eased_rps = _AS_HIGH * onset.load_rps * vitals.serving_rps / onset.believed_rps
            onset.relieved = vitals.load_rps is not None and vitals.load_rps < eased_rps
            memory.onset = onset if onset.relieved else None  # or it passed by itself
        if memory.onset and now - memory.onset.time <= _READING_LAG:
            if vitals.load_rps is None:
                memory.onset = None
            else:
                memory.onset.load_rps = max(memory.onset.load_rps, vitals.load_rps)
                memory.onset.error_share = max(memory.onset.error_share, error_share or 0.0)
        if suspicion := memory.suspicion:
            as_high_rps = _AS_HIGH * suspicion.utilization * vitals.serving_rps / self.share_in_force
            carried = well and (vitals.load_rps or 0.0) >= as_high_rps
            suspicion.carried_since = since = (suspicion.carried_since or now) if carried else None
            if now - suspicion.time >= _SUSPECTED_FOR or (since and now - since >= self._settings.hold):
                memory.suspicion = None

    def breach_ended(self, helped: bool, now: datetime) -> None:
        memory = self._memory
        onset, memory.onset = memory.onset, None
        if not (onset and helped and 0 < onset.load_rps <= onset.believed_rps):
            return
        utilization = onset.trusted_share * onset.load_rps / onset.believed_rps
        if (memory.suspicion or memory.distrust) and self._capacity_rps:
            carried = utilization * (1 - min(onset.error_share, 0.5))
            share = max(_LEAST_SHARE, _BELOW_THE_BREACH * carried)
            memory.distrust = Distrust(time=now, share=share, capacity_rps=self._capacity_rps)
        memory.suspicion = Suspicion(time=now, utilization=utilization)
