"""The units in which each site counts its work."""

from collections.abc import Iterable, Mapping

from tidewatt_controller.planning.sites import SiteState
from tidewatt_models.wording import load_unit

_UNSTATED = "units/s"


class Units:
    def __init__(self, sites: Mapping[str, SiteState]) -> None:
        self._reports = {name: site.report for name, site in sites.items() if site.report}
        # A site without services states its unit only in its finished steps.
        self._plain = {name: site.last_step.work_unit for name, site in sites.items() if site.last_step}

    @property
    def by_site(self) -> dict[str, dict[str, str]]:
        """The unit of each pool, by site. Sites without services are left out."""
        return {site: dict(report.work_units) for site, report in self._reports.items() if report.work_units}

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
