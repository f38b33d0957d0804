"""A guard's report as metrics. Both daemons give them, so that either is enough for the alerts."""

from collections.abc import Iterator

from tidewatt_models.formats.guard import GuardReport
from tidewatt_models.formats.messages import Levers
from tidewatt_models.guard_wording import READINGS, needs_guard
from tidewatt_runtime.metrics import Reading, Spec

_LEVERS = ("servers", "routing", "batch", "battery")
_SITE, _MODE = ("site",), ("site", "mode")

SPECS = {
    "guard_needed": Spec("1 if tidewatt may stop the site's servers or move its traffic.", _SITE),
    "guard_watching": Spec("1 if the guard has a value and a limit for errors, latency or pods.", ("site", "reading")),
    "guard_tripped": Spec("1 while the guard is tripped, or in shadow would be.", _MODE),
    "guard_trip_info": Spec(
        "1 while tripped. `cause` lists the breached readings, and `last_change` is the lever that tidewatt moved "
        f"last before the trip: {', '.join(_LEVERS)} or none.",
        (*_MODE, "cause", "last_change"),
    ),
    "guard_unhelped": Spec("1 for the rest of a trip, once undoing every change did not end the breach.", _MODE),
    "guard_releasing": Spec("1 while the site returns slowly to its plan after a trip.", _MODE),
    "guard_trusted_ratio": Spec("The share of the calibrated rate that servers count for.", _MODE),
    "guard_trips_total": Spec("Trips since the agent's state was made, in either mode.", _SITE),
    "guard_trip_timestamp_seconds": Spec("When the guard last tripped.", _SITE),
    "guard_change_timestamp_seconds": Spec("When tidewatt last changed something before the last trip.", _SITE),
}


def guard_readings(site: str, guard: GuardReport, levers: Levers | None) -> Iterator[Reading]:
    """One site's guard metrics. Label values come from fixed lists, whatever a report holds."""
    mode = site, "shadow" if guard.in_shadow else "control"
    yield "guard_needed", (site,), needs_guard(levers)
    for reading in READINGS:
        yield "guard_watching", (site, reading), reading in guard.watches
    yield "guard_tripped", mode, guard.tripped
    if guard.tripped:
        cause = ",".join(reading for reading in READINGS if reading in guard.breached) or "other"
        lever = next((lever for lever in _LEVERS if lever == guard.last_change_lever), None)
        yield "guard_trip_info", (*mode, cause, lever or ("other" if guard.last_change else "none")), 1
    yield "guard_unhelped", mode, guard.unhelped
    yield "guard_releasing", mode, guard.releasing
    yield "guard_trusted_ratio", mode, guard.trusted_share
    yield "guard_trips_total", (site,), guard.trips
    for name, time in (("trip", guard.since), ("change", guard.last_change_at)):
        yield f"guard_{name}_timestamp_seconds", (site,), time.timestamp() if time else None
