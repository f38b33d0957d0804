"""The inventory over time: each server's cluster and wear, and the failure rates learned from them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from tidewatt_agents.telemetry.fleet.membership import Membership
from tidewatt_models.base import Floats, Record, Time
from tidewatt_models.fleet import (
    GROUPS,
    FleetSettings,
    Group,
    Inventory,
    Learned,
    Lifetimes,
    group_of,
    learn_software_failure,
    learn_weibull,
)
from tidewatt_models.fleet.inventory import Flags, rows_by_value
from tidewatt_models.fleet.pools import assign_pools

_DAY = timedelta(days=1)
_ROUNDING_DAYS = 1e-6
_SMALL_CORRECTION_DAYS = 60


class Tracked(NamedTuple):
    cluster: str
    calendar_age_days: float
    operating_age_days: float
    entry_age_days: float  # its operating age when first seen in its group
    listed_calendar_age_days: float  # as the file had them
    listed_operating_age_days: float


class RosterMemory(Record):
    format: Literal[1] = 1
    read_at: Time | None = None
    servers: dict[str, Tracked] = Field(default_factory=dict)
    ended_spells: list[tuple[Group, float, float]] = Field(default_factory=list)  # watched from one age to another
    server_hours: dict[Group, float] = Field(default_factory=dict)


class Roster:
    """The inventory as read on one day, joined with what was tracked before."""

    def __init__(self, members: Membership, before: RosterMemory, now: datetime) -> None:
        listed = members.pooled
        self.read_at = now
        self.rows = {name: row for row, name in enumerate(listed.names.tolist())}
        self._listed = listed
        known = [before.servers.get(name) for name in self.rows]
        days = max(0, (now.date() - before.read_at.date()) // _DAY) if before.read_at else 0
        self._calendar_age_days, self._operating_age_days, operating, entry = _ages(listed, known, days)
        self._unpooled = _kept_outside(members.unpooled, before, days)
        previous = {name: tracked.cluster for name, tracked in before.servers.items()}
        self.assignment = assign_pools(self.inventory, members.pools, previous)
        self.rows_by_cluster = rows_by_value(list(self.assignment.values()))
        self._cluster_numbers = np.zeros(len(listed), dtype=np.int64)
        for number, rows in enumerate(self.rows_by_cluster.values()):
            self._cluster_numbers[rows] = number
        groups = {cluster: group_of(cluster) for cluster in {*self.rows_by_cluster, *previous.values()}}
        self._groups = np.array([groups[cluster] for cluster in self.assignment.values()], dtype=object)
        self._members = {group: self._groups == group for group in GROUPS}

        # Or each new export of measured ages would end a spell for every server, and the state grow without bound.
        same_life = np.abs(self._operating_age_days - operating) <= _SMALL_CORRECTION_DAYS
        continues = same_life & (self._groups == [tracked and groups[tracked.cluster] for tracked in known])
        self._entry_age_days = np.where(continues, np.fmin(entry, self._operating_age_days), self._operating_age_days)
        self._ended_spells = before.ended_spells + [
            (groups[tracked.cluster], tracked.entry_age_days, tracked.operating_age_days)
            for name, tracked in before.servers.items()
            if not (name in self.rows and continues[self.rows[name]])
            and tracked.operating_age_days > tracked.entry_age_days
        ]
        self._server_hours = dict(before.server_hours)

    @property
    def inventory(self) -> Inventory:
        return replace(
            self._listed, calendar_age_days=self._calendar_age_days, operating_age_days=self._operating_age_days
        )

    def count(self, flags: Flags) -> dict[str, int]:
        """How many servers of each cluster are flagged."""
        counts = np.bincount(self._cluster_numbers[flags], minlength=len(self.rows_by_cluster))
        return dict(zip(self.rows_by_cluster, counts.tolist(), strict=True))

    def condition(self, server: str) -> tuple[Group, float]:
        """The server's group and operating age."""
        return group_of(self.assignment[server]), float(self._operating_age_days[self.rows[server]])

    def use(self, running: Flags, wear_per_day: Floats, seconds: float) -> None:
        """Add the wear of `seconds` to the servers that are running."""
        self._operating_age_days = self._operating_age_days + running * wear_per_day * seconds / _DAY.total_seconds()
        for group in GROUPS:
            hours = int(np.count_nonzero(running & self._members[group])) * seconds / 3600
            self._server_hours[group] = self._server_hours.get(group, 0.0) + hours

    def learned(
        self,
        hardware: Sequence[tuple[Group, float]],
        software: Mapping[Group, int],
        step_hours: float,
        prior: FleetSettings,
    ) -> dict[Group, Learned]:
        """The failure rates of each group that has been seen running, in any pool."""
        return {
            group: Learned(
                weibull=learn_weibull(self._lifetimes(group, hardware), prior.weibull_of(group)),
                software_failure_probability=learn_software_failure(software.get(group, 0), hours / step_hours, prior),
            )
            for group, hours in self._server_hours.items()
            if hours > 0
        }

    def _lifetimes(self, group: Group, hardware: Sequence[tuple[Group, float]]) -> Lifetimes:
        """The group's periods of observation. A repair keeps the age, so each failure is a period of no length."""
        members = self._members[group]
        ended = np.array([spell[1:] for spell in self._ended_spells if spell[0] == group]).reshape(-1, 2)
        failures = np.array([age_days for own, age_days in hardware if own == group])
        entries = np.concatenate([self._entry_age_days[members], ended[:, 0], failures])
        exits = np.concatenate([self._operating_age_days[members], ended[:, 1], failures])
        return Lifetimes(exits, np.arange(len(exits)) >= len(exits) - len(failures), entries)

    def memory(self) -> RosterMemory:
        columns = (self._calendar_age_days, self._operating_age_days, self._entry_age_days)
        ages = (one.tolist() for one in (*columns, self._listed.calendar_age_days, self._listed.operating_age_days))
        servers = dict(zip(self.assignment, map(Tracked, self.assignment.values(), *ages), strict=True))
        return RosterMemory().replace(
            read_at=self.read_at,
            servers=servers | self._unpooled,
            ended_spells=self._ended_spells,
            server_hours=self._server_hours,
        )


def _ages(listed: Inventory, known: Sequence[Tracked | None], days: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Four arrays: today's calendar and operating ages, and the stored operating and entry ages.

    `days` have passed since the ages were stored. An age that was corrected in the file replaces the stored one.
    """
    earlier = np.array([entry[1:] if entry else [np.nan] * 5 for entry in known], dtype=float).reshape(-1, 5)
    calendar, operating, entry, listed_calendar, listed_operating = earlier.T
    keeps_calendar = _uncorrected(listed.calendar_age_days - listed_calendar, days)
    keeps_wear = _uncorrected(listed.operating_age_days - listed_operating, days)
    calendar = np.where(keeps_calendar, calendar + days, listed.calendar_age_days)
    return calendar, np.where(keeps_wear, operating, listed.operating_age_days), operating, entry


def _kept_outside(unpooled: Inventory, before: RosterMemory, days: int) -> dict[str, Tracked]:
    """The stored entries of servers that are now in no pool, so that they keep their wear until they join one."""
    names = unpooled.names.tolist()
    known = [before.servers.get(name) for name in names]
    calendar, operating, *_ = _ages(unpooled, known, days)
    columns = (calendar, operating, operating, unpooled.calendar_age_days, unpooled.operating_age_days)
    rows = zip(names, known, np.column_stack(columns).tolist(), strict=True)
    return {name: Tracked(tracked.cluster, *ages) for name, tracked, ages in rows if tracked}


def _uncorrected(change_days: Floats, days: int) -> Flags:
    """True where the passing days explain the change in the file's age. Elsewhere someone has corrected it."""
    return (change_days >= -_ROUNDING_DAYS) & (change_days <= days + _ROUNDING_DAYS)
