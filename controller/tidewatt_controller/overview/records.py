"""What the overview's routes answer."""

from typing import Literal

from pydantic import Field

from tidewatt_models.base import Record, Time
from tidewatt_models.formats.guard import GuardReport
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem

Lever = Literal["routing", "servers", "batch", "battery"]
Mode = Literal["control", "shadow", "mixed", "none"]


class SiteNow(Record):
    """As planned, not as measured."""

    served_rps: float
    sent_rps: float
    received_rps: float
    active_servers: int
    available_servers: int
    grid_kw: float
    carbon_g_per_kwh: float | None


class SiteOverview(Record):
    name: str
    troubles: list[str]
    agent: str
    paused: bool
    levers: dict[Lever, Mode]  # empty until the site has reported
    now: SiteNow | None
    guard: GuardReport | None = None  # as last reported; none from an agent that has no guard


class CarbonTotals(Record):
    """The ledger's sums on one signal, over the steps in which each is known."""

    carbon_signal: str
    operating_kg: float
    embodied_kg: float
    saved_kg: float | None
    saved_embodied_kg: float | None
    estimated_saved_kg: float | None
    estimated_saved_embodied_kg: float | None
    sentences: list[str]


class Overview(Record):
    time: Time
    healthy: bool
    verdict: str
    troubles: list[str]  # the coordinator's and every site's, gravest first
    plan_id: int | None
    doing: list[str]
    overrides: list[str]
    carbon: list[CarbonTotals] | None  # none while the ledger cannot be read
    sites: list[SiteOverview]  # the troubled first
    guard_notes: list[str] = Field(default_factory=list)  # past trips, and guards without a reading


class PlannedProblem(Record):
    """The newest plan with the problem that it answers."""

    time: Time
    plan_id: int
    expires_at: Time
    shadow: bool
    plan: Plan
    problem: Problem
    restrictions: dict[str, list[str]]  # what shaped each site's part of the problem
