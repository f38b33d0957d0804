"""Each hardware model's rate, idle and peak power, from straight lines through its servers' history."""

import json
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np
from scipy.stats import linregress

from tidewatt.onboarding.configs import copy_of_state, load_configs
from tidewatt_agents.telemetry.fleet.fleet import LiveFleet
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_agents.telemetry.prometheus.per_server import per_server
from tidewatt_models.base import Floats, Record
from tidewatt_models.errors import InputError
from tidewatt_runtime.http.client import CallError

_SPACING = timedelta(minutes=25)  # out of step with the hour, so that hourly jobs do not colour every sample
_MOST_SAMPLES = 5_000_000  # of one query; a large fleet is sampled more thinly
_LEAST_SAMPLES = 24
_LEAST_SPREAD = 0.05  # of utilisation
_LEAST_R_SQUARED = 0.5
_QUERIES = ("server_utilization", "server_load_rps", "server_power_kw")


class Fit(Record):
    """A line against utilisation. Its figures are of use only without a `fault`."""

    samples: int
    r_squared: float | None = None
    utilization_range: tuple[float, float] | None = None  # of nine samples in ten; beyond it the line is a guess
    fault: str | None = None


class ModelFit(Record):
    model: str
    servers: int
    rate_rps: float | None
    idle_kw: float | None
    peak_kw: float | None
    rate_fit: Fit
    power_fit: Fit


class Calibration(Record):
    work_unit: str
    models: list[ModelFit]


@dataclass(frozen=True)
class _Line:
    fit: Fit
    at_idle: float | None = None
    at_full: float | None = None


def calibrate(path: Path, days: int) -> Calibration:
    config = load_configs([path]).agents.get(path)
    if config is None:
        raise InputError(f"{path}: is a coordinator's file; give a site's")
    live, clock = config.live(), config.clock()
    if "server_utilization" not in live.queries:
        raise InputError(f"{path}: needs the query server_utilization, as the preset node_exporter or kubernetes gives")
    with copy_of_state(config) as state_dir:
        fleet = LiveFleet(live, state_dir, clock)
    count = max(2, min(timedelta(days=days) // _SPACING, _MOST_SAMPLES // len(fleet.assignment)))
    spacing = timedelta(seconds=timedelta(days=days).total_seconds() // count)
    start = clock.now().replace(microsecond=0) - (count - 1) * spacing
    prometheus = Prometheus(live.prometheus)
    tables = {}
    for name in filter(live.queries.__contains__, _QUERIES):
        try:
            tables[name] = np.hstack(list(per_server(prometheus, live.queries[name], fleet, start, count, spacing)))
        except (CallError, InputError) as error:
            raise CallError(f"{path}: the query {name}: {error}") from None
    models = [
        _model_fit(model, {name: table[rows] for name, table in tables.items()})
        for model, rows in fleet.inventory.rows_by_model.items()
    ]
    return Calibration(work_unit=live.work_unit, models=models)


def _model_fit(model: str, tables: dict[str, Floats]) -> ModelFit:
    rate, power = (_line(name, tables) for name in ("server_load_rps", "server_power_kw"))
    return ModelFit(
        model=model,
        servers=len(tables["server_utilization"]),
        rate_rps=rate.at_full,
        idle_kw=None if power.at_idle is None else max(0.0, power.at_idle),
        peak_kw=power.at_full,
        rate_fit=rate.fit,
        power_fit=power.fit,
    )


def _line(name: str, tables: dict[str, Floats]) -> _Line:
    """With an intercept, since a server at rest uses some of its processor, and much of its power."""
    if name not in tables:
        return _Line(Fit(samples=0, fault=f"there is no query {name}"))
    utilization, values = tables["server_utilization"], tables[name]
    usable = (utilization >= 0) & (utilization <= 1.05) & (values >= 0)
    utilization, values = utilization[usable], values[usable]
    if len(values) < _LEAST_SAMPLES:
        fault = f"{name} and server_utilization (from 0 to 1) have too few samples of the same servers"
        return _Line(Fit(samples=len(values), fault=fault))
    low, high = np.quantile(utilization, [0.05, 0.95]).tolist()
    fit = Fit(samples=len(values), utilization_range=(low, high))
    if high - low < _LEAST_SPREAD or np.ptp(values) == 0:
        return _Line(fit.replace(fault=f"utilisation or {name} hardly varied; try more days, or a load test"))
    line = linregress(utilization, values)
    fit = fit.replace(r_squared=float(line.rvalue**2))
    if line.slope <= 0 or line.rvalue**2 < _LEAST_R_SQUARED:
        return _Line(fit.replace(fault=f"{name} does not follow utilisation"))
    return _Line(fit, float(line.intercept), float(line.intercept + line.slope))


def as_toml(calibration: Calibration) -> str:
    """Tables to paste into the site's file, with each fit in a comment."""
    lines = [f"# rate_rps is in {calibration.work_unit}."]
    for model in calibration.models:
        lines += ["", f"[fleet.hardware.{json.dumps(model.model, ensure_ascii=False)}]  # {model.servers:,} servers"]
        for fit, names in ((model.rate_fit, ["rate_rps"]), (model.power_fit, ["idle_kw", "peak_kw"])):
            facts = [f"{fit.samples:,} samples"]
            if fit.utilization_range:
                facts.append("at utilisation {:.2f} to {:.2f}".format(*fit.utilization_range))
            if fit.r_squared is not None:
                facts.append(f"R^2 {fit.r_squared:.3f}")
            if fit.fault:
                lines.append(f"# No {' or '.join(names)}: {fit.fault} ({', '.join(facts)})")
            else:
                lines.append(f"# {', '.join(facts)}")
                lines += [f"{name} = {float(f'{getattr(model, name):.4g}')}" for name in names]
    return "\n".join(lines)
