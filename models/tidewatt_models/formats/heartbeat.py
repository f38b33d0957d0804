"""What the daemons say to each other so that plans happen in order, and what an operator says to them."""

from datetime import datetime
from operator import not_
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tidewatt_models.base import Count, Flag, Name, NonNegative, PlainName, Record, Share, Time
from tidewatt_models.formats.grid import GridEvent
from tidewatt_models.formats.messages import MESSAGE_VERSION, Assignment, Serial, Version, by_service
from tidewatt_models.formats.problem import MAX_SITES
from tidewatt_models.formats.services import DEFAULT

NO_ROUND = 2**53 - 1  # no claim reaches it, so sources of every version take such a grant as leave to stay, not to rise


class Claim(Record):
    """The capacity that a site asks another to keep for it."""

    rps: NonNegative  # with the planned surge, and the coming step
    wanted_rps: NonNegative  # what it would send now
    sent_rps: NonNegative  # what it really sends
    round: Serial = 0  # rises whenever `rps` falls, which voids the grants made before
    heard: Serial = 0  # the `serial` of the grant that it goes by


class Grant(Record):
    """How much of a claim is backed by servers that really serve."""

    rps: NonNegative
    round: Serial  # of the claim that it answers, or `NO_ROUND`
    serial: Serial = 0


class ServicePosition(Record):
    """A site's side of one service's handshake, by the name of the other site, and in that service's requests."""

    claims: dict[Name, Claim] = Field(default_factory=dict, max_length=MAX_SITES)
    grants: dict[Name, Grant] = Field(default_factory=dict, max_length=MAX_SITES)
    tripped: Flag = False  # its guard, on the site's own errors, latency or pods


class Position(ServicePosition):
    """A site's side of all handshakes. The default service's stands at the top, where every version looks for it."""

    plan_id: Serial | None = None
    waking: Flag = False  # servers that the plan counts on do not serve yet
    services: dict[Name, ServicePosition] = by_service()

    @property
    def of_services(self) -> dict[str, ServicePosition]:
        return {**self.services, DEFAULT: self}


class ServicePeers(Record):
    """The other sites' positions towards one site, for one service."""

    claims: dict[Name, Claim] = Field(default_factory=dict)
    grants: dict[Name, Grant] = Field(default_factory=dict)
    tripped: list[Name] = Field(default_factory=list)  # their guards; they are to be sent nothing


class Peers(ServicePeers):
    """The other sites' positions towards one site, for all services. The default service's stand at the top."""

    silent: list[Name] = Field(default_factory=list)  # what these said last still holds
    may_stop: Flag = False  # as far as the other sites go, servers may stop
    services: dict[Name, ServicePeers] = by_service()

    def of(self, service: str) -> "Peers":
        """The positions for one service, as a site that runs only that service would receive them."""
        own = self if service == DEFAULT else self.services.get(service) or ServicePeers()
        return self.replace(claims=own.claims, grants=own.grants, tripped=own.tripped, services={})


class OverrideRequest(Record):
    """An operator's request: `pause` undoes tidewatt's changes, `pin` keeps servers on, `drain` empties a site."""

    kind: Literal["pause", "pin", "drain"]
    site: PlainName | None = None  # a pause without one is for every site
    cluster: Name | None = None
    servers: Count | None = None  # a pin without a number is for the whole cluster
    start: Time | None = None
    end: Time | None = None
    by: Name
    reason: Annotated[str, Field(strict=True, max_length=500)] = ""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.site is None and self.kind != "pause":
            raise ValueError(f"a {self.kind} needs a site")
        if self.kind == "pin" and self.cluster is None:
            raise ValueError("a pin needs a cluster")
        if self.kind != "pin" and (self.cluster is not None or self.servers is not None):
            raise ValueError("only a pin takes a cluster and servers")
        if self.start and self.end and self.end <= self.start:
            raise ValueError("end should lie after start")
        return self


class Override(OverrideRequest):
    id: Serial
    made_at: Time
    lifted_by: Name | None = None
    lifted_at: Time | None = None

    def over(self, now: datetime) -> bool:
        return self.lifted_at is not None or (self.end is not None and self.end <= now)

    def holds(self, site: str, start: datetime, end: datetime) -> bool:
        """Whether it applies to `site` at any time from `start` to `end`."""
        return self.site in (None, site) and not self.over(start) and (self.start is None or self.start <= end)


class Heartbeat(Record):
    """What an agent sends in every cycle. The shadow has a handshake of its own, so it never touches real servers."""

    version: Version = MESSAGE_VERSION
    real: Position = Position()
    shadow: Position = Position()
    ticket: Serial | None = None  # from the last answer, or 0; with one, a late message cannot undo a newer


class HeartbeatReply(Record):
    """The coordinator's answer to a Heartbeat."""

    version: Version = MESSAGE_VERSION
    ticket: Serial = 0  # for the next Heartbeat
    taken: bool = True  # if not, the Heartbeat's ticket was not the newest
    real: Peers = Peers()
    shadow: Peers = Peers()
    overrides: list[Override] = Field(default_factory=list)  # that are not over, for every site
    preview: Assignment | None = None  # the shadow plan, while the plan in force is a real one
    # The operator's for this site. They are no `overrides`, since an older agent refuses a kind that it does not know.
    grid_events: list[GridEvent] = Field(default_factory=list, exclude_if=not_)
    degraded_failed_share: Share | None = None  # so that the agent's own status agrees with the page
