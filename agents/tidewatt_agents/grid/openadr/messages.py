"""The parts of the server's events and programs that bear on a limit."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, Any

from dateutil.relativedelta import relativedelta
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field
from pydantic.alias_generators import to_camel

from tidewatt_models.base import Record, Time

MAX_INTERVALS = 10_000  # of one event
FOR_EVER = datetime(2199, 1, 1, tzinfo=UTC)
AT_ONCE = datetime(1970, 1, 1, tzinfo=UTC)  # stands for the start 0001-01-01, which may mean now

_DURATION = re.compile(
    r"P(?=\d|T\d)(?:(?P<years>\d+)Y)?(?:(?P<months>\d+)M)?(?:(?P<weeks>\d+)W)?(?:(?P<days>\d+)D)?"
    r"(?:T(?:(?P<hours>\d+)H)?(?:(?P<minutes>\d+)M)?(?:(?P<seconds>\d+(?:\.\d+)?)S)?)?"
)


def _duration(text: str) -> str:
    if not _DURATION.fullmatch(text):
        raise ValueError("should be a duration such as PT1H")
    return text


def _start(given: Any) -> Any:
    return AT_ONCE if isinstance(given, str) and given.startswith(("0001-01-01", "0000-00-00")) else given


Duration = Annotated[str, Field(strict=True, max_length=60), AfterValidator(_duration)]
Text = Annotated[str, Field(strict=True, max_length=1000)]


def after(start: datetime, duration: str) -> datetime:
    """No later than `FOR_EVER`, which is what P9999Y comes to."""
    match = _DURATION.fullmatch(duration)
    assert match
    parts: dict[str, Any] = {name: float(text) for name, text in match.groupdict().items() if text}
    with suppress(OverflowError, ValueError):
        return min(start + relativedelta(**parts), FOR_EVER)
    return FOR_EVER


class _Message(Record):
    model_config = ConfigDict(alias_generator=to_camel)


class Period(_Message):
    start: Annotated[Time, BeforeValidator(_start)] | None = None
    duration: Duration | None = None


class Payload(_Message):
    type: Text
    values: list[Any] = Field(max_length=MAX_INTERVALS)


class Interval(_Message):
    interval_period: Period | None = None
    payloads: list[Payload] = Field(max_length=100)


class Descriptor(_Message):
    object_type: Text | None = None
    payload_type: Text
    units: Text | None = None


class Described(_Message):
    """A program, or an event."""

    payload_descriptors: Annotated[list[Descriptor], Field(max_length=100)] | None = None

    @property
    def units(self) -> dict[str, str]:
        """By type of payload."""
        described = [one for one in self.payload_descriptors or () if one.object_type != "REPORT_PAYLOAD_DESCRIPTOR"]
        return {one.payload_type: one.units for one in described if one.units}


class Event(Described):
    id: Annotated[str, Field(strict=True, pattern=r"^[!-~]{1,128}$")]
    event_name: Text | None = None
    modification_date_time: Time | None = None
    priority: Annotated[int, Field(strict=True, ge=0)] | None = None
    targets: Annotated[list[Text], Field(max_length=10_000)] | None = None
    duration: Duration | None = None
    interval_period: Period | None = None
    intervals: Annotated[list[Interval], Field(max_length=MAX_INTERVALS)] | None = None
