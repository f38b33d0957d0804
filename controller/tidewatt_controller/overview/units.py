"""The units in which each site counts its work."""

from collections.abc import Iterable, Mapping

from tidewatt_controller.planning.sites import SiteState
from tidewatt_models.wording import load_unit

_UNSTATED = "units/s"


class Units:
    def __init__(self, sites: Mapping[str, SiteState]) -> None:
        self._reports = {name: site.report for name, site in sites.items() if site.report}
        # The units of sites without services. An agent of version 0.1 states its own only in finished steps.
        self._plain: dict[str, str | None] = {
            name: site.last_step.work_unit for name, site in sites.items() if site.last_step
        }
        for name, report in self._reports.items():
            if report.measured and report.measured.work_unit:
                self._plain[name] = report.measured.work_unit

    @property
    def by_site(self) -> dict[str, dict[str, str]]:
        """The unit of each pool, by site. Sites without services are left out."""
        return {site: dict(report.work_units) for site, report in self._reports.items() if report.work_units}

    @property
    def other_than_requests(self) -> str | None:
        """The unit that all sites count in, if none has services and it is not requests/s."""
        units = {self._plain.get(site) for site in self._reports} - {None}
        plain = len(units) == 1 and not any(map(self.has_services, self._reports))
        return units.pop() if plain and units != {"requests/s"} else None

    def of_site(self, site: str) -> dict[str, str]:
        """The unit of each of a site's pools. Without services, the one pool has an empty name."""
        return dict(self._reports[site].work_units) if self.has_services(site) else {"": self.of_pool(site, "")}

    def share_a_signal(self, sites: Iterable[str]) -> bool:
        """Whether the sites report the same carbon signal. Average and marginal carbon cannot be added."""
        return len({self._reports[site].carbon_signal for site in sites if site in self._reports}) <= 1

    def has_services(self, site: str) -> bool:
        return site in self._reports and bool(self._reports[site].services)

    def of_pool(self, site: str, pool: str) -> str:
        if self.has_services(site):
            return self._reports[site].work_units.get(pool, _UNSTATED)
        return self._plain.get(site) or "requests/s"

    def of_service(self, site: str, service: str) -> str:
        if (report := self._reports.get(site)) is None or (own := report.services.get(service)) is None:
            return self._plain.get(site) or "requests/s"
        return load_unit(report.work_units.get(own.pool), own.work_per_request)
