"""Each hardware model's rate and power, and the site's overhead, from the site's own history."""

from pathlib import Path

import numpy as np

from tidewatt.onboarding.calibration.history import Sampler
from tidewatt.onboarding.calibration.results import Calibration, OverheadFit
from tidewatt.onboarding.calibration.servers import fit_model
from tidewatt.onboarding.calibration.site import SiteFit
from tidewatt.onboarding.configs import copy_of_state, load_configs
from tidewatt_agents.telemetry.fleet.fleet import LiveFleet
from tidewatt_models.errors import InputError
from tidewatt_runtime.http.client import CallError


def calibrate(path: Path, days: int) -> Calibration:
    config = load_configs([path]).agents.get(path)
    if config is None:
        raise InputError(f"{path}: is a coordinator's file; give a site's")
    live, clock = config.live(), config.clock()
    has_meter = "power_kw" in live.queries or "grid_kw" in live.queries
    if "server_utilization" not in live.queries and not has_meter:
        raise InputError(
            f"{path}: needs the query server_utilization, as the preset node_exporter or kubernetes gives, or power_kw"
        )
    with copy_of_state(config) as state_dir:
        fleet = LiveFleet(live, state_dir, clock)
    inventory, sampler = fleet.inventory, Sampler(live, fleet, clock.now(), days)
    try:
        tables = sampler.servers()
    except CallError as error:
        raise CallError(f"{path}: {error}") from None
    listed_rate_rps = inventory.hardware.get("rate_rps", np.full(len(inventory), np.nan))
    models = [
        fit_model(model, {name: table[rows] for name, table in tables.items()}, listed_rate_rps[rows])
        for model, rows in inventory.rows_by_model.items()
    ]
    overhead = OverheadFit(fault="there is no query power_kw or grid_kw for the site's meter")
    try:
        if has_meter:
            models, overhead = SiteFit(sampler.meter(), tables, models, inventory, live.fleet).fitted(live.site.pue)
    except CallError as error:  # the hardware figures are still of use
        overhead = OverheadFit(fault=str(error))
    return Calibration(work_unit=live.work_unit, models=models, overhead=overhead)
