"""What an operator says about a service at a site. A scenario and an agent's configuration both become this."""

from typing import Annotated

from pydantic import Field

from tidewatt_agents.reconcile.settings import GuardSettings
from tidewatt_models.base import NonNegative, PlainName, Record, Share
from tidewatt_models.formats.problem import MAX_SITES, WorkPerRequest
from tidewatt_models.formats.services import DEFAULT, WithAllowedSites
from tidewatt_models.formats.sla import Sla

Priority = Annotated[int, Field(strict=True, ge=-1000, le=1000)]


class ServicePolicy(Record, WithAllowedSites):
    pool: PlainName = DEFAULT
    """The pool that runs the service. The coordinator's `[[services]]` must name the same."""
    work_per_request: WorkPerRequest = 1.0
    """What one request costs in the pool's unit of work. The coordinator's `[[services]]` must give the same."""
    priority: Priority = 0
    """When a pool is short of capacity, the service with the higher priority keeps its margin."""
    movable_share: Share | None = None
    """The largest share of the service's arrivals that other sites may serve. By default it is the site's."""
    allowed_sites: list[PlainName] | None = Field(default=None, max_length=MAX_SITES)
    """The sites that this agent may send the service to, whatever a plan says. The coordinator's list applies too. An
    empty list keeps the service at home."""
    max_latency_ms: NonNegative | None = None
    """The slowest round trip of a link that the service may take from here. The coordinator's limit applies too."""
    sla: Sla | None = None
    """How often this service's load may exceed capacity. By default it is the site's `[sla]`."""
    guard: GuardSettings = GuardSettings()
    """The service's own limits for the guard. A key that is left out is as in `[control.guard]`."""


class ServiceSettings(ServicePolicy):
    name: PlainName
