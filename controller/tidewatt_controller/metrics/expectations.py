"""What each step was planned to be, kept until its record has come."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

from tidewatt_controller.planning.sites import SiteState
from tidewatt_models.formats.messages import Assignment

_KEPT = timedelta(hours=14)  # an agent holds a step back for up to twelve hours


class Expected(NamedTuple):
    """What was planned for one site in one step."""

    arrived_rps: dict[str, float]  # by service
    load_rps: dict[str, float]  # by cluster, with batch
    batch_rps: float
    grid_kw: float
    pv_used_kw: float
    charge_kw: float
    discharge_kw: float
    active: dict[str, int]


class Expectations:
    """The newest plan for each recent step. After a restart, only the stored plan's steps are known."""

    def __init__(self) -> None:
        self._sites: dict[str, dict[datetime, Expected]] = {}

    def note(self, sites: Mapping[str, SiteState]) -> None:
        for name, site in sites.items():
            if share := site.assignment:
                kept = {time: row for time, row in self._sites.get(name, {}).items() if time >= share.start - _KEPT}
                self._sites[name] = kept | _steps(share)  # replaced whole, because scrapes read it

    def of(self, site: str, time: datetime) -> Expected | None:
        return self._sites.get(site, {}).get(time)


def _steps(share: Assignment) -> dict[datetime, Expected]:
    """What is planned for each step that begins before the plan expires."""
    site, length = share.site, timedelta(minutes=share.step_minutes)
    steps, services = {}, share.shares
    for step in range(len(share.forecast_rps)):
        if (time := share.start + step * length) >= share.expires_at:
            break
        steps[time] = Expected(
            arrived_rps={name: own.forecast_rps[step] for name, own in services.items()},
            load_rps={cluster.name: cluster.load_rps[step] for cluster in site.clusters},
            batch_rps=sum(rates[step] for rates in site.batch_rps.values()),
            grid_kw=site.grid_kw[step],
            pv_used_kw=site.pv_used_kw[step],
            charge_kw=site.charge_kw[step],
            discharge_kw=site.discharge_kw[step],
            active={cluster.name: cluster.active(step) for cluster in site.clusters},
        )
    return steps
