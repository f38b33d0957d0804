"""What control remembers. A change is written down before it is made, so that it can always be undone."""

from pathlib import Path
from typing import Literal

from pydantic import ConfigDict, Field

from tidewatt_agents.ports import Work
from tidewatt_agents.reconcile.changes.tallies import ChangeMemory
from tidewatt_models.base import Record, Time
from tidewatt_models.formats.heartbeat import Claim, Grant, Override, Peers
from tidewatt_models.formats.messages import Assignment
from tidewatt_runtime.state_file import StateFile

Phase = Literal["draining", "stopping", "off", "booting", "serving", "failed"]


class Stint(Record):
    phase: Phase
    since: Time
    started: bool = False  # while booting or failed: its power has been seen on


class _Changing(Record):
    model_config = ConfigDict(frozen=False)


class SteeringMemory(_Changing):
    servers: dict[str, Stint] = Field(default_factory=dict)  # out of service, or within their minimum on-time
    wakes: list[Time] = Field(default_factory=list)
    stops: list[Time] = Field(default_factory=list)
    touched: set[str] = Field(default_factory=set)  # the other actuators that have yet to be restored
    shares: dict[str, float] = Field(default_factory=dict)  # as last asked of the router
    claims: dict[str, Claim] = Field(default_factory=dict)
    grants: dict[str, Grant] = Field(default_factory=dict)
    peaks: dict[str, tuple[float, float]] = Field(default_factory=dict)  # of the grants of the last two serials
    peers: Peers = Peers()


class ShadowMemory(_Changing):
    """The imagined site."""

    steering: SteeringMemory = Field(default_factory=SteeringMemory)
    plans: list[Assignment] = Field(default_factory=list)
    closed: set[str] = Field(default_factory=set)
    off: set[str] = Field(default_factory=set)
    shares: dict[str, float] = Field(default_factory=dict)
    dials: dict[str, float] = Field(default_factory=dict)
    admitted: dict[str, dict[str, Time]] = Field(default_factory=dict)  # by queue and job
    soc: float | None = None
    backlog: dict[str, list[Work]] = Field(default_factory=dict)
    until: Time | None = None


class ControlMemory(_Changing):
    format: Literal[1] = 1
    real: SteeringMemory = Field(default_factory=SteeringMemory)
    shadow: ShadowMemory = Field(default_factory=ShadowMemory)
    changes: ChangeMemory = Field(default_factory=ChangeMemory)  # for the ledger
    clock_origin: tuple[str, float] | None = None  # a boot, and the time at which its monotonic clock read zero
    overrides: list[Override] = Field(default_factory=list)  # they hold while the coordinator is away
    pause_made_at: Time | None = None  # of the local pause that is being obeyed
    unrestored: list[str] = Field(default_factory=list)  # what that pause has yet to undo


def control_file(state_dir: Path) -> StateFile[ControlMemory]:
    return StateFile(state_dir / "control.json", ControlMemory)
