"""What a plant carries from one tick to the next, beside its servers."""

from pydantic import Field

from tidewatt_agents.ports import Work
from tidewatt_models.base import MutableRecord, Time


class PlantState(MutableRecord):
    shares: dict[str, float] = Field(default_factory=dict)  # of the site's arrivals, by destination
    dials: dict[str, float] = Field(default_factory=dict)  # the set-points in effect, by actuator
    admitted: dict[str, dict[str, Time]] = Field(default_factory=dict)  # by queue and job
    soc: float | None = None
    backlog: dict[str, list[Work]] = Field(default_factory=dict)  # by queue, nearest deadline first
