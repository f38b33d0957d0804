"""Steps that went to the ledger without a carbon intensity, and get it when the feed has given it."""

from collections.abc import Iterable
from datetime import datetime, timedelta

from tidewatt_agents.ports import LateSource, LateUplink, Source, Uplink
from tidewatt_agents.state import Memory
from tidewatt_models.formats.late_intensities import MAX_LATE_INTENSITIES
from tidewatt_models.formats.messages import StepRecord

_AWAITED = timedelta(days=31)


class AwaitedIntensities:
    """It does nothing unless both the source and the uplink know of late intensities."""

    def __init__(self, memory: Memory, source: Source, uplink: Uplink) -> None:
        self._memory = memory
        self._ends = (source, uplink) if isinstance(source, LateSource) and isinstance(uplink, LateUplink) else None

    def note(self, records: Iterable[StepRecord], now: datetime) -> None:
        if self._ends:
            lacking = (record.time for record in records if record.carbon_g_per_kwh is None)
            times = {*self._memory.state.without_intensity, *lacking}
            self._keep(sorted(time for time in times if time > now - _AWAITED))

    def send(self) -> None:
        """Send the intensities that have come. It waits for an empty outbox, as one without a booked row is skipped."""
        state = self._memory.state
        if not self._ends or not state.without_intensity or state.outbox:
            return
        source, uplink = self._ends
        withheld = {record.time for record in state.withheld}
        times = [time for time in state.without_intensity if time not in withheld]
        late = source.late_intensities(times, MAX_LATE_INTENSITIES)
        if late.steps and uplink.send_intensities(late):
            sent = {step.time for step in late.steps}
            self._keep([time for time in state.without_intensity if time not in sent])

    def _keep(self, times: list[datetime]) -> None:
        if times != self._memory.state.without_intensity:
            self._memory.remember(without_intensity=times)
