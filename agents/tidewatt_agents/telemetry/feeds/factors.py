"""The source of a site's carbon intensity, as an auditor needs it named. It holds no address and no secret."""

from pathlib import PurePath

from tidewatt_agents.telemetry.feeds import settings as kinds
from tidewatt_models.formats.billing import FactorSource

_LONGEST_NAME = 250


def factor_source(carbon: kinds.CarbonSettings) -> FactorSource:
    match carbon:
        case kinds.ElectricityMapsSettings():
            name = f"Electricity Maps, zone {carbon.zone}"
        case kinds.WattTimeSettings():  # its rates are those of operating the plants
            return FactorSource(name=f"WattTime, region {carbon.region}", emission_factors="direct")
        case kinds.NesoSettings():
            area = f"region {carbon.region_id}" if carbon.region_id else "Great Britain"
            return FactorSource(name=f"NESO, {area} (includes network losses)", emission_factors="direct")
        case kinds.CarbonAwareSettings():
            name = f"Carbon Aware SDK, location {carbon.location}"
        case kinds.CarbonFile():
            name = f"the file {PurePath(carbon.file).name}"
        case kinds.CarbonPlugin():
            name = f"the plugin {carbon.name}"
    return FactorSource(name=name[:_LONGEST_NAME], emission_factors=carbon.emission_factors)
