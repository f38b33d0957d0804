"""What an agent sees of its site right now. It is only shown to people: no plan and no ledger row depends on it."""

from typing import Annotated

from pydantic import Field

from tidewatt_models.base import Count, Name, NonNegative, Record, Time
from tidewatt_models.formats.problem import MAX_CLUSTERS_PER_SITE, MAX_SITES
from tidewatt_models.formats.services import DEFAULT, MAX_SERVICES


class MeasuredCluster(Record):
    servers: Count
    pool: Name = DEFAULT
    serving: Count | None = None  # none while the servers cannot be read
    booting: Count = 0
    resting: Count = 0  # drained or switched off by tidewatt
    down: Count = 0  # should serve and do not, but are not yet known to need a repair


class MeasuredTraffic(Record):
    """One service's traffic, in its own requests. What cannot be read is None."""

    arrived_rps: NonNegative | None = None
    served_rps: NonNegative | None = None
    # By destination, with any surge. Without a query for it, this is the arrivals times the router's weights.
    sent_rps: dict[Name, NonNegative] | None = Field(default=None, max_length=MAX_SITES)
    routed_share: NonNegative | None = None  # of the arrivals, by the weights as they were read back


class Measured(Record):
    clusters: dict[Name, MeasuredCluster] = Field(default_factory=dict, max_length=MAX_CLUSTERS_PER_SITE)
    traffic: dict[Name, MeasuredTraffic] = Field(default_factory=dict, max_length=MAX_SERVICES)  # by service
    power_kw: NonNegative | None = None
    grid_kw: NonNegative | None = None
    work_unit: Name | None = None  # at a site without services


class SitePause(Record):
    """A pause that was made at the site itself."""

    by: Name
    reason: Annotated[str, Field(max_length=500)] = ""
    made_at: Time
    end: Time | None = None
