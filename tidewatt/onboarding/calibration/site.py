"""The fit of a whole site to its meter, with or without readings of each server's power."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tidewatt.onboarding.calibration.curve import LEAST_SPREAD, LOW_IDLE_SHARE, knot_weights, knots_for
from tidewatt.onboarding.calibration.history import MeterHistory, plausible_kw
from tidewatt.onboarding.calibration.overhead import MOST_DOUBT, first_coefficient, fit_overhead, varies
from tidewatt.onboarding.calibration.results import ModelFit, OverheadFit
from tidewatt.onboarding.calibration.servers import LEAST_SAMPLES, FittedLine, curve_through, line_through
from tidewatt_models.base import Floats
from tidewatt_models.fleet import FleetSettings, Hardware, Inventory
from tidewatt_models.fleet.settings import ANY_MODEL
from tidewatt_models.formats.messages import MeteredRange

_MOST_UNMEASURED = 0.1  # of the servers' power
_LEAST_SWITCHING = 0.1  # of the servers that ran
_METER = "the site's meter"


class Unpooled(NamedTuple):
    """The servers in no pool. They are on the meter, and count as base load."""

    measured_kw: Floats  # of those that have readings, at each time
    unmeasured_kw: float  # the others' peak

    @classmethod
    def of(cls, readings_kw: Floats, peak_kw: Floats) -> "Unpooled":
        """Sum `readings_kw`, which is by server and time. A gap counts as that server's mean."""
        read = (readings_kw > 0).sum(axis=1) >= LEAST_SAMPLES
        own_kw = [plausible_kw(row) for row in readings_kw[read]]
        filled = (np.where(np.isnan(kw), np.nanmean(kw), kw) for kw in own_kw)
        return cls(sum(filled, np.zeros(readings_kw.shape[1])), float(peak_kw[~read].sum()))


def fit_site(pools: Sequence["PoolFit"], unpooled: Unpooled, pue: float) -> tuple[list[ModelFit], OverheadFit]:
    """The hardware fits, with what the meter adds to them, and the overhead. `pue` is the one in the file."""
    models = [model for pool in pools for model in pool.models]
    if any(pool.measured_kw for pool in pools):
        overhead = _from_servers(pools, unpooled)
    elif len(pools) > 1:
        return models, OverheadFit(fault="the meter alone cannot tell pools apart; give the query server_power_kw")
    elif unpooled.unmeasured_kw + unpooled.measured_kw.max() > _MOST_UNMEASURED * pools[0].peak_kw:
        fault = "the meter alone cannot tell the pool from the servers in no pool; give the query server_power_kw"
        return models, OverheadFit(fault=fault)
    else:
        models, overhead = pools[0].from_meter(pue)
    return models, overhead if overhead.fault else overhead.replace(metered=_metered(pools))


def _from_servers(pools: Sequence["PoolFit"], unpooled: Unpooled) -> OverheadFit:
    """Fit the overhead to the servers' own readings of power.

    Servers in no pool may have the same daily pattern as the others, so their power must not pass for overhead.
    """
    history = pools[0].history
    others = [(model, kw) for pool in pools for model, kw in pool.unmeasured_kw().items()]
    others_kw = sum(kw for _, kw in others)
    total_kw = np.asarray(sum(kw for pool in pools for kw in pool.measured_kw.values()) + others_kw)
    doubt = None
    if np.nansum(others_kw) > _MOST_UNMEASURED * np.nansum(total_kw):
        doubt = f"the power of model {others[0][0]!r} was not measured"
    elif unpooled.unmeasured_kw * np.count_nonzero(total_kw > 0) > _MOST_UNMEASURED * np.nansum(total_kw):
        doubt = "the power of the servers in no pool was not measured"
    fit = fit_overhead(history.days, history.power_kw, total_kw + unpooled.measured_kw, doubt)
    if fit.pue is None or fit.base_load_kw is None or not unpooled.measured_kw.any():
        return fit
    added_kw = fit.pue * float(unpooled.measured_kw.mean())
    note = f"{fit.note} Of base_load_kw, {added_kw:,.4g} are the mean of the servers in no pool."
    return fit.replace(base_load_kw=fit.base_load_kw + added_kw, note=note)


def _metered(pools: Sequence["PoolFit"]) -> MeteredRange:
    power_kw, read = pools[0].history.power_kw, pools[0].history.power_kw > 0
    running = np.array([pool.history.up.sum(axis=0) for pool in pools])
    utilization = pools[0].utilization
    if len(pools) > 1:  # as in the ledger, each counts by the power that load can add to it
        rises_kw = np.array([pool.rise_kw() for pool in pools])
        utilization = (rises_kw * [pool.utilization for pool in pools]).sum(axis=0) / _or_nan(rises_kw.sum(axis=0))
    return MeteredRange(
        most_kw=float(power_kw[read].max()),
        most_servers=float(running.sum(axis=0)[read].max()),
        least_utilization=float(np.fmin.reduce(utilization[read], initial=1.0)),
    )


class PoolFit:
    """One pool's part in the site's fit. `models` are the fits so far, and `tables` the servers' own readings."""

    def __init__(
        self,
        history: MeterHistory,
        tables: Mapping[str, Floats],
        models: Sequence[ModelFit],
        inventory: Inventory,
        settings: FleetSettings,
    ) -> None:
        self.history, self._tables, self.models = history, tables, list(models)
        self._inventory, self._settings = inventory, settings
        rate_rps = rates_rps(inventory, settings, models)
        self.utilization = history.served_rps / _or_nan(rate_rps @ history.up)  # as the ledger reckons it
        self._running = {model: history.up[rows].sum(axis=0) for model, rows in inventory.rows_by_model.items()}
        self.measured_kw = {model: kw for model in self._running if (kw := self._measured_kw(model)) is not None}
        self.peak_kw = float(inventory.hardware_values("peak_kw", settings).sum())

    def from_meter(self, pue: float) -> tuple[list[ModelFit], OverheadFit]:
        """Fit power to the site's meter. This is for a site's only pool, if its servers report no power."""
        utilization = self.utilization[(self.history.power_kw > 0) & (self.utilization >= 0)]
        if len(utilization) < LEAST_SAMPLES:
            fault = "without server_power_kw, it needs more readings of the meter and served_rps at the same times"
            return self.models, OverheadFit(fault=fault)
        if np.quantile(utilization, 0.95) > 1:
            fault = "the site served more than its servers' rate_rps allows; give the true rate in [fleet.hardware]"
            return self.models, OverheadFit(fault=fault)
        return self._from_meter_alone(pue)

    def unmeasured_kw(self) -> dict[str, Floats]:
        """The power of the models that have no readings, worked out from the configured figures."""
        others = [model for model in self._running if model not in self.measured_kw]
        return {model: self._line_kw(model, *self._given_kw(model)) for model in others}

    def rise_kw(self) -> Floats:
        """The difference between idle and peak power, of the servers that ran."""
        lines = {fit.model: self._known_kw(fit) for fit in self.models}
        return np.asarray(sum(self._running[model] * (peak - idle) for model, (idle, peak) in lines.items()))

    def _known_kw(self, fit: ModelFit) -> tuple[float, float]:
        return (fit.idle_kw or 0.0, fit.peak_kw) if fit.peak_kw else self._given_kw(fit.model)

    def _measured_kw(self, model: str) -> Floats | None:
        """The total power of a model's running servers at each time, or None if they hardly ever have readings.

        A running server with no reading counts as the mean of those that have one.
        """
        if "server_power_kw" not in self._tables:
            return None
        rows = self._inventory.rows_by_model[model]
        power_kw = plausible_kw(self._tables["server_power_kw"][rows])
        read = self.history.up[rows] & (power_kw > 0)
        if read.any(axis=0).sum() < LEAST_SAMPLES:
            return None
        mean_kw = np.where(read, power_kw, 0.0).sum(axis=0) / _or_nan(read.sum(axis=0))
        return np.where(self._running[model] > 0, self._running[model] * mean_kw, 0.0)

    def _given_kw(self, model: str) -> tuple[float, float]:
        """The idle and peak power that the site's files give a model, or else the built-in ones."""
        rows = self._inventory.rows_by_model[model]
        idle_kw, peak_kw = (self._inventory.hardware_values(name, self._settings) for name in ("idle_kw", "peak_kw"))
        return float(idle_kw[rows].mean()), float(peak_kw[rows].mean())

    def _line_kw(self, model: str, idle_kw: float, peak_kw: float) -> Floats:
        return np.asarray(self._running[model] * (idle_kw + (peak_kw - idle_kw) * self.utilization))

    def _from_meter_alone(self, pue: float) -> tuple[list[ModelFit], OverheadFit]:
        """Fit the models' power and the overhead to the site's meter.

        The meter cannot tell models apart, so all get one shape, sized by the peak power that the files give.
        """
        sizes = {model: self._given_kw(model)[1] or Hardware().peak_kw for model in self._running}
        running = _or_nan(np.sum([sizes[model] * count for model, count in self._running.items()], axis=0))
        if (base := self._base_from_switching(running)) is None:
            return self._from_load_alone(sizes, running)
        base_kw, margin_kw = base
        base_load_kw, models = max(0.0, base_kw + margin_kw), []
        for fit in self.models:
            server_kw = (self.history.power_kw - base_load_kw) / running * sizes[fit.model] / pue
            line, curve = (
                line_through(self.utilization, server_kw, _METER),
                curve_through(self.utilization, server_kw),
            )
            if line.fit.fault:
                return self._from_load_alone(sizes, running)
            models.append(fit.replace(idle_kw=line.at_idle, peak_kw=line.at_full, power_fit=line.fit, curve=curve))
        note = (
            f"As servers came and went, {base_kw:,.4g} kW stayed, give or take {margin_kw:,.2g}, and base_load_kw "
            "is the high end of that. No server's own power was read, so pue is the one that you gave, and the "
            "hardware figures are the rest of the meter divided by it."
        )
        samples = models[0].power_fit.samples
        return models, OverheadFit(samples=samples, pue=pue, base_load_kw=base_load_kw, told_apart=True, note=note)

    def _base_from_switching(self, running: Floats) -> tuple[float, float] | None:
        """The power that stayed as servers stopped, and its margin. None if the history does not show it."""
        known = (self.history.power_kw > 0) & (self.utilization <= 1)
        meter_kw, utilization, running = self.history.power_kw[known], self.utilization[known], running[known]
        if not varies(running, _LEAST_SWITCHING * running.max()) or not varies(utilization, LEAST_SPREAD):
            return None
        by_load = running[:, None] * knot_weights(utilization, knots_for(utilization))
        ones = np.ones(len(running))
        if not varies(ones - by_load @ np.linalg.lstsq(by_load, ones)[0], _LEAST_SWITCHING / 5):
            return None  # the count of servers only ever followed their utilisation
        base_kw, margin_kw = first_coefficient(np.column_stack([ones, by_load]), meter_kw)
        standing_kw = np.polyfit(utilization, (meter_kw - base_kw) / running, 1)[1] * running.mean()
        return (base_kw, margin_kw) if margin_kw <= MOST_DOUBT * standing_kw else None

    def _from_load_alone(self, sizes: Mapping[str, float], running: Floats) -> tuple[list[ModelFit], OverheadFit]:
        """Fit only the power that load adds, because too few servers stopped to show what stopping one saves."""
        meter_kw = self.history.power_kw
        known = (meter_kw > 0) & (self.utilization <= 1)
        # Against the load itself, which holds even if the count of servers changed a little.
        load = running * self.utilization / running[known].max()
        line = line_through(load, meter_kw / running[known].max(), _METER)
        models = [self._with_rise(fit, line, sizes[fit.model]) for fit in self.models]
        servers_kw = sum(self._line_kw(fit.model, *self._known_kw(fit)) for fit in models)
        doubt = "no server's own power was read, and too few of them stopped; calibrate again once some have"
        return models, fit_overhead(self.history.days, meter_kw, np.asarray(servers_kw), doubt)

    def _with_rise(self, fit: ModelFit, line: FittedLine, size: float) -> ModelFit:
        """A model's figures from the meter's rise with load, and an idle power that is given or else low."""
        if line.at_idle is None or line.at_full is None:
            return fit
        rise_kw = (line.at_full - line.at_idle) * size
        if self._gives_idle(fit.model):
            idle_kw, source = self._given_kw(fit.model)[0], "the one that you gave, as far as the meter allows"
        else:
            idle_kw = rise_kw * LOW_IDLE_SHARE / (1 - LOW_IDLE_SHARE)
            source = f"assumed to be a low {LOW_IDLE_SHARE:.0%} of peak; give it from a data sheet, and calibrate again"
        idle_kw = min(idle_kw, line.at_idle * size)
        doubt = f"The site's meter gave the rise from idle to peak, cooling included. idle_kw is {source}."
        return fit.replace(idle_kw=idle_kw, peak_kw=idle_kw + rise_kw, power_fit=line.fit.replace(doubt=doubt))

    def _gives_idle(self, model: str) -> bool:
        listed_kw = self._inventory.hardware.get("idle_kw")
        if listed_kw is not None and not np.isnan(listed_kw[self._inventory.rows_by_model[model]]).any():
            return True
        tables = (self._settings.hardware.get(name, Hardware()) for name in (model, ANY_MODEL))
        return any("idle_kw" in table.model_fields_set for table in tables)


def rates_rps(inventory: Inventory, settings: FleetSettings, models: Sequence[ModelFit]) -> Floats:
    """Each server's rate, with the fitted ones in place of those in the settings."""
    rates = {fit.model: Hardware(rate_rps=fit.rate_rps) for fit in models if fit.rate_rps}
    return inventory.hardware_values("rate_rps", settings.replace(hardware=settings.hardware | rates))


def _or_nan(values: Floats) -> Floats:
    """The values with NaN in place of zero, so that dividing by them gives a gap."""
    return np.where(values > 0, values, np.nan)
