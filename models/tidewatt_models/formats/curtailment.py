"""An operator's limit on a site's draw from the grid. It is recorded as an override, and kept as a grid event."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Annotated, Literal

from pydantic import Field

from tidewatt_models.base import Flag, Name, NonNegative, PlainName, Positive, Record, Time
from tidewatt_models.errors import InputError
from tidewatt_models.formats.grid import MAX_EVENT_DAYS, GridEvent, Reason
from tidewatt_models.formats.heartbeat import Override
from tidewatt_models.formats.timing import stamp

MAX_OPEN_CURTAILMENTS = 50  # of one site


class Curtailment(Override):
    """An operator's limit on a site's draw. Agents are sent only its `event`, as version 0.1 refuses this kind."""

    kind: Literal["curtail"] = "curtail"  # type: ignore[assignment]
    site: PlainName
    start: Time
    end: Time
    limit_kw: NonNegative
    firm: Flag = False

    def event(self, source: str = "operator") -> GridEvent:
        return GridEvent(
            id=f"{self.id}@{stamp(self.made_at)}",  # a restored backup may give a number out again
            source=source,
            kind="firm" if self.firm else "voluntary",
            limit_kw=self.limit_kw,
            start=self.start,
            end=self.end,
            reason=self.reason,
        )


class CurtailmentRequest(Record):
    """A request for a curtailment. Without a `start`, it begins at once."""

    site: PlainName
    limit_kw: NonNegative
    hours: Annotated[Positive, Field(ge=0.001, le=24 * MAX_EVENT_DAYS)]
    start: Time | None = None
    firm: Flag = False
    by: Name
    reason: Reason = ""

    def made(self, number: int, now: datetime, others: Iterable[Curtailment]) -> Curtailment:
        """The requested curtailment. Raises InputError if it is already over, or if the site has too many `others`."""
        start = self.start or now
        end = start + timedelta(hours=self.hours)
        if end <= now:
            raise InputError(f"its end ({stamp(end)}) has passed")
        if sum(one.site == self.site and not one.over(now) for one in others) >= MAX_OPEN_CURTAILMENTS:
            raise InputError(f"site {self.site!r} has {MAX_OPEN_CURTAILMENTS} open curtailments; lift some first")
        fields = self.model_dump(exclude={"hours"}) | {"id": number, "made_at": now, "start": start, "end": end}
        return Curtailment.parse(fields, "the curtailment")


class Curtailed(Record):
    """A curtailment as it was stored."""

    curtailment: Curtailment
    warnings: list[str]  # why the site may not keep it


def curtailment_warnings(
    made: Curtailment, *, has_levers: bool, metered: bool, paused: bool, firm_floor_kw: float | None
) -> list[str]:
    site, warnings = made.site, []
    if not has_levers:
        warnings.append(f"{site} has no lever in control, so nothing will lower its draw.")
    if paused:
        warnings.append(f"{site} is paused, and a pause outranks every limit. Resume it, or the limit is not kept.")
    if not metered:
        warnings.append(f"{site} has no reading of its draw from the grid, so the limit cannot be checked on a meter.")
    if made.firm and firm_floor_kw is None:
        warnings.append(f"{site} has no firm_floor_kw in [grid], so the limit is voluntary and gives way to service.")
    elif made.firm and firm_floor_kw is not None and made.limit_kw < firm_floor_kw:
        warnings.append(f"The limit is firm only down to {site}'s floor of {firm_floor_kw:g} kW, and voluntary below.")
    return warnings
