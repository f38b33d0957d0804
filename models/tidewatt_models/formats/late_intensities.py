"""Carbon intensities that a feed gave after their steps were booked."""

from pydantic import Field

from tidewatt_models.base import Flag, NonNegative, Record, Time
from tidewatt_models.formats.messages import CarbonSignal
from tidewatt_models.formats.problem import StepMinutes

MAX_LATE_INTENSITIES = 96  # of one message, since other sites' reports wait while its rows are written


class StepIntensity(Record):
    time: Time
    carbon_g_per_kwh: NonNegative


class LateIntensities(Record):
    step_minutes: StepMinutes
    carbon_signal: CarbonSignal
    steps: list[StepIntensity] = Field(max_length=MAX_LATE_INTENSITIES)


class LateIntensitiesReply(Record):
    stored: Flag  # false while the site's savings are being recomputed: send them again
