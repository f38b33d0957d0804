"""The power model against the site's meter, over the last day."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np

from tidewatt.onboarding.findings import CheckResult
from tidewatt_agents.telemetry.fleet.fleet import LiveFleet
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_agents.telemetry.prometheus.per_server import per_server
from tidewatt_agents.telemetry.records import step_record
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_agents.telemetry.steps import Steps, step_starts
from tidewatt_models.errors import InputError
from tidewatt_models.fleet.inventory import rows_by_value
from tidewatt_models.formats.messages import ClusterUse, StepRecord
from tidewatt_models.ledger.summary import meter_error
from tidewatt_models.wording import counted
from tidewatt_runtime.http.client import CallError

_COMPARED = timedelta(days=1)
_MOST_BIAS = 0.05
_MOST_STEP_ERROR = 0.1
_SUBJECT = "power model"


def power_finding(live: LiveSettings, fleet: LiveFleet, means: Mapping[str, Steps], now: datetime) -> CheckResult:
    """Compare the power model with the site's meter. `means` are the site's readings, by query."""
    if "power_kw" not in live.queries and "grid_kw" not in live.queries:
        return CheckResult(
            "warn", _SUBJECT, "no meter checks it, or the savings that rest on it; give the query power_kw"
        )
    times = step_starts(live.timing.floor(now) - _COMPARED, live.timing.floor(now), live.timing)
    try:
        records = _records(live, fleet, means, times)
    except (CallError, InputError) as fault:
        return CheckResult("warn", _SUBJECT, f"is unchecked, as the query up failed over time: {fault}")
    if (error := meter_error(records)) is None:
        return CheckResult("warn", _SUBJECT, "is unchecked: no step of the last day has the meter, up and served_rps")
    side = "above" if error.bias > 0 else "below"
    text = (
        f"{abs(error.bias):.1%} {side} the meter over {counted(error.steps, 'step')}, "
        f"and off by {error.absolute:.1%} in a mean step"
    )
    if abs(error.bias) > _MOST_BIAS or error.absolute > _MOST_STEP_ERROR:
        return CheckResult("warn", _SUBJECT, f"{text}, so savings would be wrong too; run tidewatt calibrate")
    if live.site.calibration is None:
        return CheckResult("ok", _SUBJECT, f"{text}; only tidewatt calibrate tells how much of the overhead is fixed")
    fitted = f"[site.calibration] sets pue = {live.site.pue:g} and base_load_kw = {live.site.base_load_kw:g}"
    return CheckResult("ok", _SUBJECT, f"{text}; {fitted}")


def _records(
    live: LiveSettings, fleet: LiveFleet, means: Mapping[str, Steps], times: Sequence[datetime]
) -> list[StepRecord]:
    """The steps as the ledger would book them, with the servers that were up in the middle of each."""
    step, (clusters, _) = live.timing.step, fleet.clusters()
    tables = per_server(
        Prometheus(live.prometheus), live.queries["up"], fleet.names, times[0] + step / 2, len(times), step
    )
    up = np.hstack(list(tables)) > 0
    rows = rows_by_value([fleet.assignment[name] for name in fleet.inventory.names])
    return [
        step_record(live, time, {name: steps[time] for name, steps in means.items() if time in steps}, None).replace(
            clusters=[
                ClusterUse.of(one, active=float(ran[rows[one.name]].sum()), failed=0, starts=0) for one in clusters
            ]
        )
        for time, ran in zip(times, up.T, strict=True)
        if ran.any()
    ]
