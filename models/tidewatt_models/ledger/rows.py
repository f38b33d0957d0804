"""The ledger's rows, as the coordinator serves them."""

from operator import not_

from pydantic import Field

from tidewatt_models.base import Name, Record, Time
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.ledger.attribution import CarbonShare, attribute
from tidewatt_models.ledger.modelled_power import load_rps
from tidewatt_models.ledger.possible import if_possible
from tidewatt_models.ledger.savings import Saving


class Corrected(Record):
    """What an operator has changed in a row."""

    corrections: list[int]  # their ids, oldest first
    given: dict[str, float | None]  # the readings that are not the site's; None is missing
    first_operating_kg: float | None
    grid_changed: bool = Field(default=False, exclude_if=not_)  # so grid_kw is no longer the site's own figure


class LedgerRow(StepRecord):
    """One site's booked step. A figure is None where a reading that it needs was missing."""

    site: Name
    operating_kg: float | None
    embodied_kg: float | None
    saving: Saving | None = None  # none if the record does not say what tidewatt changed
    estimate: Saving | None = None  # had every lever been in control; none if nothing was in shadow
    corrected: Corrected | None = None
    pool_embodied_kg: dict[str, float] = Field(default_factory=dict, exclude_if=not_)  # at a site with services

    def stored(self) -> str:
        """The row as JSON, without the savings, which are stored apart."""
        return self.model_dump_json(exclude={"saving", "estimate"})

    @property
    def requests(self) -> float | None:
        """The interactive and batch work served here, in requests or core-seconds. None with services."""
        rps = load_rps(self)
        return None if rps is None else rps * self.step_minutes * 60

    @property
    def shares(self) -> list[CarbonShare]:
        if (embodied_kg := if_possible(self.embodied_kg)) is None:
            return attribute(self, None)
        return attribute(self, self.pool_embodied_kg or {"" if self.services else DEFAULT: embodied_kg})


class DamagedRow(Record):
    """A stored row that cannot be read."""

    site: str
    time: Time


class LedgerPage(Record):
    steps: list[LedgerRow]
    truncated: bool  # older rows were left out: ask again with an earlier `end`
    damaged: list[DamagedRow] = Field(default_factory=list)  # left out of `steps`
