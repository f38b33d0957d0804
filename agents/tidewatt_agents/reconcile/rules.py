"""All that the safety rules need to know of a site."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property
from typing import Self

from tidewatt_agents.grid.settings import GridSettings
from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_agents.services import ServiceSettings
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.formats.messages import WorkUnit
from tidewatt_models.formats.services import DEFAULT

_MINUTE = timedelta(minutes=1)


@dataclass(frozen=True)
class Rules:
    site: SiteSettings
    settings: ControlSettings
    boot: timedelta  # after which a server has failed
    cycle: timedelta = timedelta(seconds=10)
    services: Sequence[ServiceSettings] = ()  # every pool has one at least; none at a site that is one load
    work_units: dict[str, WorkUnit] = field(default_factory=dict)  # by pool, at a site with services
    grid: GridSettings = field(default_factory=GridSettings)
    site_unit: WorkUnit = "requests/s"  # at a site without services

    @classmethod
    def at_ticks(
        cls, site: SiteSettings, settings: ControlSettings, tick: timedelta, services: Sequence[ServiceSettings] = ()
    ) -> Self:
        """The rules for a simulated site, where one cycle does what a live agent does in a whole tick.

        So the limits for a minute apply to each minute of the tick, and nothing times out merely because it is long.
        """
        minutes = tick / _MINUTE
        settings = settings.replace(
            wakes_per_minute=math.floor(settings.wakes_per_minute * minutes),
            shift_per_minute=min(1.0, settings.shift_per_minute * minutes),
            drain_minutes=max(settings.drain_minutes, 2 * minutes),
        )
        return cls(site, settings, site.boot_minutes * _MINUTE + max(5 * _MINUTE, 2 * tick), tick, services)

    @cached_property
    def all_services(self) -> list[ServiceSettings]:
        """`services`, or else the default one. The highest priority comes first, and the guards are filled in."""
        services = sorted(self.services or [ServiceSettings(name=DEFAULT)], key=lambda service: -service.priority)
        return [
            one.replace(guard=self.settings.guard.replace(**one.guard.model_dump(exclude_unset=True)))
            for one in services
        ]

    def work_unit(self, pool: str) -> WorkUnit:
        return self.work_units.get(pool, self.site_unit)

    def movable_share(self, service: ServiceSettings) -> float:
        return self.site.movable_share if service.movable_share is None else service.movable_share

    @property
    def budgets(self) -> dict[str, float]:
        """The stop and wake budgets, as fields of a problem's site."""
        return {
            "stops_per_hour": self.settings.most_stops_per_hour(self.cycle),
            "wakes_per_hour": self.settings.most_wakes_per_hour(self.cycle),
        }
