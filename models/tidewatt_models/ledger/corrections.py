"""An operator's correction of booked rows: the request, the corrected row, and the record that is kept."""

from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from tidewatt_models.base import Flag, Name, Number, Record, Time, is_visible
from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.timing import stamp
from tidewatt_models.ledger import booking
from tidewatt_models.ledger.readings import SENT, readings_of, with_readings
from tidewatt_models.ledger.rows import Corrected, LedgerRow
from tidewatt_models.ledger.savings import PREFIXES, Figures, Kind, Saving

_DERIVED = ("pv_used_kw", "batch_arrived_rps", "batch_served_rps", "firm_rps", "sla_violated", "metered")

Figure = float | bool | None


def _said(text: str) -> str:
    if not (text.strip() and is_visible(text)):
        raise ValueError("should say why, on one line")
    return text


class CorrectionRequest(Record):
    """A correction of the site's steps that begin from `start` until before `end`, or without `end` of one step."""

    site: Name
    start: Time
    end: Time | None = None
    readings: dict[Annotated[str, Field(max_length=450)], Number | None] = Field(
        default_factory=dict, max_length=100
    )  # the right figures; None is missing
    revert: Flag = False  # put the first figures back
    by: Name
    reason: Annotated[str, Field(strict=True, max_length=500), AfterValidator(_said)]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.end and self.end <= self.start:
            raise ValueError("end should lie after start")
        if self.revert == bool(self.readings):
            raise ValueError("should either give readings or revert")
        for name, value in self.readings.items():
            if value is None and name.startswith(SENT):
                raise ValueError(f"{name!r} needs a figure; mark interactive_served_rps as missing if there is none")
            if value is not None and value < 0 and name != "price_per_kwh":
                raise ValueError(f"{name!r} should not be negative")
        return self


class Change(Record):
    before: Figure
    after: Figure


class RowChange(Record):
    """The figures of one row that a correction changed. Another site's saving may be among them."""

    site: Name
    time: Time
    figures: dict[str, Change]


class Correction(CorrectionRequest):
    id: int | None  # none if nothing was stored: in a dry run, or if no figure would change
    made_at: Time
    steps: int  # whose readings it changed
    operating_kg: Change  # summed over those of the steps in which it is known
    saved_change_kg: float = 0.0  # at all sites, and in later steps too
    estimated_saved_change_kg: float = 0.0
    finished: bool = True  # until then, savings are still being recomputed
    rows: list[RowChange] | None = None  # none in a list of corrections


class CorrectionList(Record):
    corrections: list[Correction]


def corrected_row(first: LedgerRow, current: LedgerRow, request: CorrectionRequest, number: int) -> LedgerRow:
    """The row as first booked, with every figure given since the last revert, so that their order does not matter."""
    earlier = current.corrected or Corrected(corrections=[], given={}, first_operating_kg=first.operating_kg)
    given = {} if request.revert else earlier.given | request.readings
    place = f"the row of site {first.site!r} at {stamp(first.time)}"
    try:
        record = with_readings(first, given)
    except InputError as error:
        raise InputError(f"{place} {error}") from None
    row = record.replace(
        operating_kg=booking.operating_kg(record),
        corrected=earlier.replace(
            corrections=[*earlier.corrections, number], given=given, grid_changed=record.grid_kw != first.grid_kw
        ),
    )
    return LedgerRow.parse(dict(row), place)  # a figure that follows from the given ones may be out of bounds


def reading_changes(before: LedgerRow, after: LedgerRow) -> dict[str, Change]:
    def figures(row: StepRecord) -> dict[str, Figure]:
        firm_rps = {f"pools.{pool.name}.firm_rps": pool.firm_rps for pool in row.pools}
        return readings_of(row) | firm_rps | {name: getattr(row, name) for name in (*_DERIVED, "operating_kg")}

    return _changes(figures(before), figures(after))


def saving_changes(before: Saving, after: Saving, kind: Kind) -> dict[str, Change]:
    """The figures of a saving that changed, by the names of the CSV's columns."""

    def figures(saving: Saving) -> dict[str, Figure]:
        return {PREFIXES[kind] + name: getattr(saving, name) for name in Figures.model_fields}

    return _changes(figures(before), figures(after))


def _changes(before: Mapping[str, Figure], after: Mapping[str, Figure]) -> dict[str, Change]:
    return {name: Change(before=old, after=after[name]) for name, old in before.items() if old != after[name]}
