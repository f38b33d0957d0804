"""The options of `tidewatt init`."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from tidewatt.onboarding.init_services import BareName, PoolOptions, ServiceOptions
from tidewatt_agents.telemetry.prometheus.settings import PrometheusSettings
from tidewatt_models.base import Count, Name, require_unique
from tidewatt_models.errors import InputError
from tidewatt_runtime.config import Secret
from tidewatt_runtime.files.inventory import InventoryFile
from tidewatt_runtime.files.source import TableOptions
from tidewatt_runtime.http.address import Url

FIRST_SITE = "site-1"
MOST_SITES = 200
_USUAL_PORT = 9470


def _fit_for_a_file(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,62}", name, re.ASCII) or name.casefold() == "coordinator":
        raise ValueError('should be letters, digits, dots, dashes and underscores, and not "coordinator"')
    return name


class InitOptions(TableOptions):
    """The options of a table, such as `encoding`, apply to every inventory."""

    site: Annotated[list[Annotated[str, AfterValidator(_fit_for_a_file)]], Field(max_length=MOST_SITES)]
    """Without any, each value of `site_label` is a site, or else there is one."""
    coordinator: Url
    prometheus: Url
    site_prometheus: dict[str, Url] = Field(default_factory=dict)
    """By site, for those that have their own."""
    prometheus_token_file: Path | None = None
    inventory: Name | None
    site_inventory: dict[str, Name] = Field(default_factory=dict)
    """By site, for those that have their own."""
    carbon: Literal["file", "electricity_maps", "watttime", "neso", "carbon_aware_sdk"]
    work_unit: Literal["requests/s", "cores"] | None
    """Without it, the series decide."""
    servers: Annotated[Count, Field(ge=1)] | None = None
    """At each site, to size its budgets."""
    site_label: Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]{0,99}$")] | None = None
    """The label that tells the sites apart in Prometheus."""
    pool: dict[BareName, PoolOptions] = Field(default_factory=dict)
    service: dict[BareName, ServiceOptions] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        require_unique((name.casefold() for name in self.site), "site")
        if self.port + (len(self.site) or (MOST_SITES if self.site_label else 1)) > 65535:
            raise ValueError("the agents listen on the ports after the coordinator's, so that one must be lower")
        if strangers := self.site_prometheus.keys() - set(self.site):
            raise ValueError(f"--prometheus names the site {min(strangers)!r}, which no --site does")
        if self.pool and not self.service:
            raise ValueError("--pool needs a --service that runs on it")
        for name, service in self.services.items():
            unit = self.pool.get(service.pool or "", PoolOptions()).work_unit or self.work_unit or "requests/s"
            if unit != "requests/s" and service.work_per_request is None:
                raise ValueError(
                    f"the pool of {name!r} counts {unit}, so give the service a work_per_request; a guess will do "
                    "until tidewatt calibrate gives a better one"
                )
        return self

    @property
    def services(self) -> dict[str, ServiceOptions]:
        """The services, of which any that names no pool gets the first."""
        first = next(iter(self.pool), None)
        return {name: service.replace(pool=service.pool or first) for name, service in self.service.items()}

    @property
    def port(self) -> int:
        return urlsplit(self.coordinator).port or _USUAL_PORT

    def prometheus_of(self, site: str) -> PrometheusSettings:
        token = Secret(file=self.prometheus_token_file) if self.prometheus_token_file else None
        return PrometheusSettings(url=self.site_prometheus.get(site, self.prometheus), token=token)

    def inventory_of(self, site: str, folder: Path) -> InventoryFile | None:
        """The file that was given, or else one that is already where the site's configuration will look."""
        usual = folder / usual_inventory(site)
        if file := self.site_inventory.get(site, self.inventory) or (str(usual) if usual.is_file() else None):
            return InventoryFile.parse(self.model_dump(include=set(TableOptions.model_fields)) | {"file": file}, file)
        return None


def usual_inventory(site: str) -> str:
    return f"{site}-inventory.csv"


def per_site(
    texts: Sequence[str], flag: str, sites: Collection[str] | None = None
) -> tuple[str | None, dict[str, str]]:
    """The value for all sites, and those given as SITE=VALUE. With `sites`, any other name is a part of the value."""
    values: dict[str, str] = {}
    for text in texts:
        named = re.fullmatch(r"([\w.-]+)=(.*)", text, re.DOTALL)
        site, value = named.groups() if named and (sites is None or named[1] in sites) else ("", text)
        if site and values.get(site, value) != value:
            raise InputError(f"{flag} is given twice for {site}")
        values[site] = value  # of those for all sites the last counts, as with any other option
    return values.pop("", None), values
