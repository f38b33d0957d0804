"""All that the safety rules need to know of a site."""

import math
from dataclasses import dataclass
from datetime import timedelta
from typing import Self

from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_agents.settings import SiteSettings

_MINUTE = timedelta(minutes=1)


@dataclass(frozen=True)
class Rules:
    site: SiteSettings
    settings: ControlSettings
    boot: timedelta  # after which a server has failed
    cycle: timedelta = timedelta(seconds=10)

    @classmethod
    def at_ticks(cls, site: SiteSettings, settings: ControlSettings, tick: timedelta) -> Self:
        """For a simulated site, where one cycle does what a live agent does in a whole tick.

        So the limits for a minute apply to each minute of the tick, and nothing times out merely because it is long.
        """
        minutes = tick / _MINUTE
        settings = settings.replace(
            wakes_per_minute=math.floor(settings.wakes_per_minute * minutes),
            shift_per_minute=min(1.0, settings.shift_per_minute * minutes),
            drain_minutes=max(settings.drain_minutes, 2 * minutes),
        )
        return cls(site, settings, site.boot_minutes * _MINUTE + max(5 * _MINUTE, 2 * tick), tick)

    @property
    def budgets(self) -> dict[str, float]:
        """As the fields of a problem's site."""
        return {
            "stops_per_hour": self.settings.most_stops_per_hour(self.cycle),
            "wakes_per_hour": self.settings.most_wakes_per_hour(self.cycle),
        }
