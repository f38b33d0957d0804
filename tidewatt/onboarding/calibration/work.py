"""What a request of each service costs its pool, from how the servers' load follows the services' requests."""

from collections.abc import Mapping

import numpy as np

from tidewatt.onboarding.calibration.overhead import MOST_DOUBT, first_coefficient, varies
from tidewatt.onboarding.calibration.results import WorkFit
from tidewatt.onboarding.calibration.servers import LEAST_SAMPLES
from tidewatt_models.base import Floats
from tidewatt_models.fleet.inventory import Flags

_LEAST_OWN_VARIATION = 0.05  # of a service's mean requests


def pool_total(table: Floats, up: Flags) -> Floats:
    """The sum over the servers at each time. One that runs and has no reading counts as the mean of the others."""
    read = up & (table >= 0)
    counts = read.sum(axis=0)
    return np.asarray(np.where(read, table, 0.0).sum(axis=0) * up.sum(axis=0) / np.where(counts, counts, np.nan))


def fit_work(
    given: Mapping[str, float], served_rps: Mapping[str, Floats], load: Floats, running: Floats, *, relative: bool
) -> list[WorkFit]:
    """Fit each service's work_per_request. `given` has the file's values, and `load` the pool's interactive work.

    If `load` is only `relative` to an unknown unit, the service that gives the most work keeps its figure.
    """
    fits = [WorkFit(service=name, given=work) for name, work in given.items()]
    columns = np.column_stack([*(served_rps[name] for name in given), running])  # a server at rest has some load
    known = np.isfinite(load) & np.isfinite(columns).all(axis=1)
    if known.sum() < LEAST_SAMPLES:
        fault = "the servers' load and every service's served_rps have too few samples of the same times"
        return [fit.replace(fault=fault) for fit in fits]
    columns, load = columns[known], load[known]
    fits = [_fitted(fit, columns[:, n], np.delete(columns, n, axis=1), load) for n, fit in enumerate(fits)]
    if not relative:
        return fits
    anchor = max(fits, key=lambda fit: fit.given * float(served_rps[fit.service][known].mean()))
    if anchor.work_per_request is None:
        fault = f"it could only be compared with {anchor.service!r}, which has no figure"
        return [fit if fit.fault else WorkFit(service=fit.service, given=fit.given, fault=fault) for fit in fits]
    scale = anchor.given / anchor.work_per_request
    return [
        fit
        if fit.work_per_request is None or fit.margin is None
        else fit.replace(
            work_per_request=scale * fit.work_per_request, margin=scale * fit.margin, beside=anchor.service
        )
        for fit in fits
    ]


def _fitted(fit: WorkFit, own_rps: Floats, others: Floats, load: Floats) -> WorkFit:
    unusual_rps = own_rps - others @ np.linalg.lstsq(others, own_rps)[0]
    if not own_rps.any() or not varies(unusual_rps, _LEAST_OWN_VARIATION * own_rps.mean()):
        return fit.replace(fault="its requests hardly varied, or only as the other services' did; try a load test")
    work, margin = first_coefficient(np.column_stack([own_rps, others]), load)
    if not margin < MOST_DOUBT * work:
        return fit.replace(fault="the servers' load follows its requests too loosely")
    return fit.replace(work_per_request=work, margin=margin)
