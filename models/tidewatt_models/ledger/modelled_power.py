"""A finished step's power by the power model that its row states."""

from collections.abc import Mapping, Sequence

import numpy as np

from tidewatt_models.formats.messages import ClusterUse, PowerModel, StepRecord
from tidewatt_models.physics.power_curve import PowerCurve, ServerModels, frugal_power_curve, power_curve


def step_curve(
    model: PowerModel | None, clusters: Sequence[ClusterUse], more: Mapping[str, float] | None = None
) -> PowerCurve | None:
    """With `more` servers running, by cluster. None if the model or a cluster's hardware is unknown."""
    if model is None or not clusters:
        return None
    rate_rps, utilization, curves_kw = [], [], []
    for cluster in clusters:
        if None in (cluster.idle_kw, cluster.peak_kw) or cluster.rate_rps is None or cluster.utilization is None:
            return None
        rate_rps.append(cluster.rate_rps)
        utilization.append(cluster.utilization)
        curves_kw.append(cluster.power_curve_kw or (cluster.idle_kw or 0.0, cluster.peak_kw or 0.0))
    active = np.array([cluster.active + (more or {}).get(cluster.name, 0.0) for cluster in clusters], dtype=float)
    serving = np.maximum(active - [cluster.failed for cluster in clusters], 0)
    curve = frugal_power_curve if model.frugal_first else power_curve
    models = ServerModels.of(rate_rps, utilization, curves_kw)
    return curve(model, models, active if model.failed_draw_power else serving, serving)


def load_rps(record: StepRecord) -> float | None:
    """All the work that the site's servers did."""
    if record.interactive_served_rps is None or record.batch_served_rps is None:
        return None
    return record.interactive_served_rps + record.batch_served_rps


def modelled_kw(record: StepRecord) -> float | None:
    curve, served_rps = step_curve(record.power_model, record.clusters), load_rps(record)
    return None if curve is None or served_rps is None else curve.kw(served_rps)
