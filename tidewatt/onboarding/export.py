"""A backtest scenario from the sites' own history."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from tidewatt.onboarding.check_services import agreement_findings
from tidewatt.onboarding.configs import Configs, load_configs
from tidewatt.onboarding.export_services import services_and_links
from tidewatt.onboarding.guard_limits import GUARDED
from tidewatt.onboarding.site_history import SiteHistory, read_history
from tidewatt_agents.ports import CARBON, PRICE, demand_signal
from tidewatt_agents.telemetry.prometheus.recorder import SPACING
from tidewatt_agents.telemetry.steps import Steps
from tidewatt_models.errors import InputError
from tidewatt_models.fleet import HARDWARE_FIGURES, FleetSettings, Inventory
from tidewatt_models.fleet.pools import hardware_values
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.timing import Timing, stamp
from tidewatt_models.wording import counted
from tidewatt_runtime.files.text import make_folder, write_text
from tidewatt_simulation.inputs import AS_RUN, LONGEST_GAP
from tidewatt_simulation.scenario import Scenario

_DAY = timedelta(days=1)
_MOST_WARM_UP_DAYS = 14
_MAY_STOP, _POOL = "may_stop", "pool"  # columns of the inventory
_OPTIONAL = (PRICE, AS_RUN)


class TooLittleHistoryError(Exception):
    """The sources gave less than a backtest needs. Each argument is a sentence."""


def export(paths: Sequence[Path], folder: Path, days: int) -> tuple[Path, list[str]]:
    """The scenario's file, and sentences on what it holds and what it leaves out."""
    configs = load_configs(paths)
    timing = _common_timing(configs)
    path = folder / "scenario.toml"
    if path.exists():
        raise InputError(f"{path}: is there already; choose another folder")
    sites = [read_history(config, days) for config in configs.agents.values()]
    start, whole_days = _period(sites, timing)
    notes = [f"{site.name}: {note}" for site in sites for note in site.notes]
    files: dict[str, str] = {}
    tables = []
    for number, site in enumerate(sites, start=1):
        series = {name: steps for name, steps in site.series.items() if _covers(steps, start, whole_days, timing)}
        notes += [f"{site.name}: left out {name}, which has gaps" for name in site.series if name not in series]
        notes.append(f"{site.name}: {_what_may_stop(site)}")
        names = f"site-{number}.csv", f"site-{number}-load.csv", f"site-{number}-inventory.csv"
        columns = _column_names(site)
        files[names[0]] = _series_csv({columns.get(name, name): steps for name, steps in series.items()}, timing.step)
        files[names[1]] = _series_csv({columns[name]: steps for name, steps in site.loads_rps.items()}, SPACING)
        files[names[2]] = _inventory_csv(site, start)
        tables.append(_site_table(site, series, *names[:2]) | {"inventory": names[2]} | _fleet_tables(site))
    document = {"start": start, "days": whole_days, **timing.model_dump(exclude={"lead_minutes"})}
    document |= _planning(configs, notes) | services_and_links(configs, sites, notes) | {"sites": tables}
    Scenario.parse(document, "the scenario")
    make_folder(folder)
    try:
        for name, text in (files | {path.name: tomli_w.dumps(document)}).items():
            write_text(folder / name, text)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    return path, [
        *notes,
        f"{counted(whole_days, 'day')} from {stamp(start)}; what lies before is history for the forecasts",
    ]


def _common_timing(configs: Configs) -> Timing:
    shared = {config.timing for config in configs.agents.values()}
    if len(shared) != 1:
        raise InputError("give the file of at least one site, and the same [timing] in all")
    for found in agreement_findings(configs):
        raise InputError(f"{found.subject}: {found.text}")
    return shared.pop()


def _period(sites: list[SiteHistory], timing: Timing) -> tuple[datetime, int]:
    """The longest stretch that all sites have, less up to a third of it for the forecasts to learn from."""
    needed = [(site, name) for site in sites for name in site.series if name not in _OPTIONAL]
    known = sorted(set.intersection(*(set(site.series[name]) for site, name in needed)))
    stretches: list[list[datetime]] = []
    for time in known:
        if not stretches or time - stretches[-1][-1] > LONGEST_GAP + timing.step:
            stretches.append([])
        stretches[-1].append(time)
    times = max(stretches, key=len, default=[])
    if times:
        warm_up_days = min(max(1, (times[-1] - times[0]) // _DAY // 3), _MOST_WARM_UP_DAYS)
        for start in times:
            whole_days = (times[-1] + timing.step - start) // _DAY
            if start - times[0] >= warm_up_days * _DAY and whole_days:
                return start, whole_days
    site, name = min(needed, key=lambda pair: len(pair[0].series[pair[1]]))
    raise TooLittleHistoryError(
        f"a scenario needs two days that all series have, but {name} of site {site.name!r} has only "
        f"{len(site.series[name]) * timing.step / _DAY:.1f}; let the agent run longer, or run tidewatt check",
        *(f"{site.name}: {note}" for site in sites for note in site.notes),
    )


def _covers(steps: Steps, start: datetime, days: int, timing: Timing) -> bool:
    """Whether the backtest can bridge every gap in the period."""
    last = start + days * _DAY - timing.step
    before, after = [time for time in steps if time <= start], [time for time in steps if time >= last]
    if not (before and after):
        return False
    times = sorted(time for time in steps if max(before) <= time <= min(after))
    return all(later - earlier <= LONGEST_GAP + timing.step for earlier, later in pairwise(times))


def _csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _what_may_stop(site: SiteHistory) -> str:
    control = site.config.control
    text = (
        f"{len(site.may_stop):,} of {len(site.inventory):,} servers may stop, while {control.rack_floor} a rack stay on"
    )
    return text if control.opt_in else f"{text}; with no opt_in in [control], this supposes that all opt in"


def _series_csv(series: dict[str, Steps], spacing: timedelta) -> str:
    known = [time for steps in series.values() for time in steps]
    first = min(known)
    times = (first + index * spacing for index in range((max(known) - first) // spacing + 1))
    rows = (
        [stamp(time), *(f"{steps[time]:.6f}" if time in steps else "" for steps in series.values())] for time in times
    )
    return _csv([["time", *series], *rows])


def _inventory_csv(site: SiteHistory, start: datetime) -> str:
    """The servers as they were at `start`, each with its own hardware figures. Servers and racks are numbered."""
    inventory, days = site.inventory, (site.read_at - start) / _DAY
    ages = {
        "calendar_age_days": np.maximum(0, inventory.calendar_age_days - days),
        "operating_age_days": np.maximum(0, inventory.operating_age_days - days),
    }
    numbers = ages | {"maintenance_cost": inventory.maintenance_cost}
    numbers |= {name: hardware_values(inventory, site.pools, name) for name in HARDWARE_FIGURES}
    pools = {row: [label] for name, label in _pool_labels(site).items() for row in site.pools[name].rows.tolist()}
    racks = [""] * len(inventory) if inventory.racks is None else inventory.racks.tolist()
    rack_names = {rack: f"rack-{number}" for number, rack in enumerate(dict.fromkeys(filter(None, racks)), start=1)}
    rows = (
        [
            f"server-{row + 1}",
            _model_name(model),
            "yes" if inventory.degraded[row] else "no",
            *(f"{values[row]:.6f}" for values in numbers.values()),
            rack_names.get(racks[row], ""),
            "yes" if inventory.names[row] in site.may_stop else "no",
            *pools.get(row, ()),
        ]
        for row, model in enumerate(inventory.models)
    )
    return _csv([["name", "model", "degraded", *numbers, "rack", _MAY_STOP, *([_POOL] if pools else [])], *rows])


def _model_name(model: str) -> str:
    return model if model[:1].isalnum() else f"model {model}"  # or a spreadsheet might run it


def _column_names(site: SiteHistory) -> dict[str, str]:
    """The column for each load. Services are numbered, since a name might read as a unit or as another name."""
    services = {demand_signal(name): f"service_{number}_rps" for number, name in enumerate(site.config.services, 1)}
    return {name: services.get(name, name) for name in site.loads_rps}


def _site_table(site: SiteHistory, series: dict[str, Steps], series_file: str, load_file: str) -> dict[str, Any]:
    settings = site.config.site
    not_simulated = {"calibration", "boot_kwh", "standby_kw"}
    table = settings.model_dump(exclude={"queues", "battery", *not_simulated}, exclude_none=True)
    table |= {name: {"file": series_file, "column": name} for name in series}
    table |= {name: {"file": load_file, "column": column} for name, column in _column_names(site).items()}
    for name, service in site.config.services.items():
        own = service.model_dump(include={"movable_share"}, exclude_none=True)
        table.setdefault("demand", {})[name] = {"rps": table.pop(demand_signal(name))} | own
    # The column stands for opt_in, protected and the vital hosts, whose values may name servers.
    table["control"] = site.config.control.model_dump(exclude={"protected"}, exclude_none=True)
    table["control"]["opt_in"] = {_MAY_STOP: ["yes"]}
    # The limits suit the site's own readings, and the simulated plant's errors and latency are not those.
    table["control"]["guard"] = site.config.control.guard.model_dump(exclude=set(GUARDED))
    # A simulated drain takes a whole tick, so more must run at once to stop as many servers as the live site can.
    stops_per_tick = math.ceil(site.config.rules.budgets["stops_per_hour"] * SPACING / timedelta(hours=1))
    table["control"]["drains_at_once"] = max(site.config.control.drains_at_once, stops_per_tick)
    table[CARBON]["signal"] = site.config.carbon_signal
    if queues := site.queues:  # a simulated site has one, so it gets the strictest terms
        table |= {"batch_pool": queues[0].pool} if site.config.services else {"batch_share": round(site.batch_share, 4)}
        table |= {
            "batch_deadline_hours": min(queue.deadline_hours for queue in queues),
            "batch_slack_hours": max(queue.slack_hours for queue in queues),
            "batch_preemptible": all(queue.preemptible for queue in queues),
        }
    if battery := settings.battery:
        table["battery"] = battery.model_dump() | {"soc": (battery.min_soc + battery.max_soc) / 2}
    return table


def _pool_labels(site: SiteHistory) -> dict[str, str]:
    """What stands for each pool in the inventory. Empty at a site without services."""
    return {name: f"pool-{number}" for number, name in enumerate(site.pools, start=1) if site.config.services}


def _fleet_tables(site: SiteHistory) -> dict[str, Any]:
    fleets = {name: _fleet_table(site.inventory.take(rows), settings) for name, (rows, settings) in site.pools.items()}
    pools = {name: {"servers": {_POOL: [label]}} | fleets[name] for name, label in _pool_labels(site).items()}
    return {"pools": pools} if pools else fleets[DEFAULT]


def _fleet_table(inventory: Inventory, settings: FleetSettings) -> dict[str, Any]:
    fleet = settings.model_dump(exclude={"hardware"}, exclude_unset=True, exclude_none=True)
    curves_kw = {model: settings.hardware_of(model).power_curve_kw for model in inventory.rows_by_model}
    if hardware := {_model_name(model): {"power_curve_kw": kw} for model, kw in curves_kw.items() if kw}:
        fleet["hardware"] = hardware
    return {"fleet": fleet} if fleet else {}


def _planning(configs: Configs, notes: list[str]) -> dict[str, Any]:
    agents = list(configs.agents.values())
    if configs.coordinator is None:
        notes.append("there are no links, costs or reserve: add --config with the coordinator's file for those")
        return agents[0].model_dump(include={"sla"}, exclude_unset=True)
    return configs.coordinator.model_dump(include={"costs", "reserve", "sla", "carbon_signal"}, exclude_unset=True)
