"""What a site carries from step to step: credit for waiting work, the cost of stored energy, and what was metered."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from pydantic import Field

from tidewatt_models.base import Record, Time
from tidewatt_models.formats.messages import BatteryRating, CarbonSignal, MeteredRange, QueueUse, StepRecord
from tidewatt_models.ledger.possible import is_possible

_GRACE = timedelta(days=1)  # work this far past its deadline was cancelled, or ran in a gap of the ledger
_ROUNDING = 1e-9


class Credit(NamedTuple):
    """The carbon that a step avoided because work was put off. It is booked when that work has run."""

    batch_kg: float = 0.0  # its own power
    servers_kg: float = 0.0  # the servers that it would have kept on
    embodied_kg: float = 0.0

    def plus(self, other: "Credit", share: float) -> "Credit":
        return Credit(*(own + share * more for own, more in zip(self, other, strict=True)))


class Lot(Record):
    """Work that was put off in one step."""

    time: Time
    rps_hours: float
    credit: Credit


class StoredEnergy(Record):
    """Energy that tidewatt put into the battery, counted as it will come out."""

    kwh: float = 0.0
    cost_kg: float = 0.0

    def charged(self, kwh: float, cost_kg: float, battery: BatteryRating) -> tuple["StoredEnergy", float]:
        """The store after charging `kwh` for `cost_kg`, and the carbon cost of what no longer fits in the battery.

        The store overflows when the real battery loses more than its efficiency says.
        """
        total = StoredEnergy(kwh=self.kwh + kwh * battery.efficiency**2, cost_kg=self.cost_kg + cost_kg)
        return total.drawn(max(0.0, total.kwh - battery.capacity_kwh * battery.efficiency))

    def drawn(self, kwh: float) -> tuple["StoredEnergy", float]:
        """The store after `kwh` is taken out, and the carbon that this energy cost, at the mean of all stored."""
        if kwh >= self.kwh * (1 - _ROUNDING):
            return StoredEnergy(), self.cost_kg
        cost_kg = self.cost_kg * kwh / self.kwh
        return StoredEnergy(kwh=self.kwh - kwh, cost_kg=self.cost_kg - cost_kg), cost_kg


class Account(Record):
    carbon_signal: CarbonSignal = "average"
    waiting: dict[str, list[Lot]] = Field(default_factory=dict)  # by queue, oldest first
    stored: StoredEnergy = StoredEnergy()
    metered: MeteredRange | None = None  # over all steps so far

    def valid_in(self, record: StepRecord) -> "Account":
        """The account without credit that has lapsed by this step, and without any if the carbon signal changed."""
        if record.carbon_signal != self.carbon_signal:
            return Account(carbon_signal=record.carbon_signal, metered=self.metered)
        waiting = {queue.name: _fresh(self.waiting.get(queue.name, []), queue, record.time) for queue in record.queues}
        return self.replace(waiting={name: lots for name, lots in waiting.items() if lots})

    def without_impossible(self) -> "Account":
        """The account without impossible figures, so that one bad step spoils no later one."""
        waiting = {name: [lot for lot in lots if is_possible(*lot.credit)] for name, lots in self.waiting.items()}
        return self.replace(
            waiting={name: lots for name, lots in waiting.items() if lots},
            stored=self.stored if is_possible(self.stored.cost_kg) else StoredEnergy(),
        )


def _fresh(lots: Sequence[Lot], queue: QueueUse, now: datetime) -> list[Lot]:
    return [lot for lot in lots if (now - lot.time - _GRACE) / timedelta(hours=1) <= queue.deadline_hours]


def run_oldest(lots: Sequence[Lot], rps_hours: float) -> tuple[list[Lot], Credit]:
    """What still waits once this much has run, and the credit of what ran."""
    left, credit = [], Credit()
    for lot in lots:
        share = 1.0 if rps_hours >= lot.rps_hours * (1 - _ROUNDING) else rps_hours / lot.rps_hours
        credit = credit.plus(lot.credit, share)
        rps_hours = max(0.0, rps_hours - lot.rps_hours)
        if share < 1:
            left.append(lot.replace(rps_hours=lot.rps_hours * (1 - share), credit=Credit().plus(lot.credit, 1 - share)))
    return left, credit
