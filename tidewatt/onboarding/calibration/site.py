"""The fit of a whole site to its meter, with or without readings of each server's power."""

from collections.abc import Mapping, Sequence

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


class SiteFit:
    """`models` are the hardware fits so far, and `tables` the servers' own readings."""

    def __init__(
        self,
        history: MeterHistory,
        tables: Mapping[str, Floats],
        models: Sequence[ModelFit],
        inventory: Inventory,
        settings: FleetSettings,
    ) -> None:
        self._history, self._tables, self._models = history, tables, list(models)
        self._inventory, self._settings = inventory, settings
        rates = {fit.model: Hardware(rate_rps=fit.rate_rps) for fit in models if fit.rate_rps}
        rate_rps = inventory.hardware_values("rate_rps", settings.replace(hardware=settings.hardware | rates))
        self._utilization = history.served_rps / _or_nan(rate_rps @ history.up)  # as the ledger reckons it
        self._running = {model: history.up[rows].sum(axis=0) for model, rows in inventory.rows_by_model.items()}

    def fitted(self, pue: float) -> tuple[list[ModelFit], OverheadFit]:
        """The hardware fits, with what the meter adds to them, and the overhead. `pue` is the one in the file."""
        measured_kw = {model: kw for model in self._running if (kw := self._measured_kw(model)) is not None}
        utilization = self._utilization[(self._history.power_kw > 0) & (self._utilization >= 0)]
        if measured_kw:
            models, overhead = self._models, self._from_servers(measured_kw)
        elif len(utilization) < LEAST_SAMPLES:
            fault = "without server_power_kw, it needs more readings of the meter and served_rps at the same times"
            return self._models, OverheadFit(fault=fault)
        elif np.quantile(utilization, 0.95) > 1:
            fault = "the site served more than its servers' rate_rps allows; give the true rate in [fleet.hardware]"
            return self._models, OverheadFit(fault=fault)
        else:
            models, overhead = self._from_meter_alone(pue)
        return models, overhead if overhead.fault else overhead.replace(metered=self._metered())

    def _metered(self) -> MeteredRange:
        read = self._history.power_kw > 0
        return MeteredRange(
            most_kw=float(self._history.power_kw[read].max()),
            most_servers=float(self._history.up[:, read].sum(axis=0).max()),
            least_utilization=float(np.fmin.reduce(self._utilization[read], initial=1.0)),
        )

    def _from_servers(self, measured_kw: Mapping[str, Floats]) -> OverheadFit:
        others = [model for model in self._running if model not in measured_kw]
        others_kw = sum(self._line_kw(model, *self._given_kw(model)) for model in others)
        total_kw = np.asarray(sum(measured_kw.values()) + others_kw)
        doubt = None
        if np.nansum(others_kw) > _MOST_UNMEASURED * np.nansum(total_kw):
            doubt = f"the power of model {others[0]!r} was not measured"
        return fit_overhead(self._history.days, self._history.power_kw, total_kw, doubt)

    def _measured_kw(self, model: str) -> Floats | None:
        """A running server with no reading counts as the mean of its like. None if they hardly ever have one."""
        if "server_power_kw" not in self._tables:
            return None
        rows = self._inventory.rows_by_model[model]
        power_kw = plausible_kw(self._tables["server_power_kw"][rows])
        read = self._history.up[rows] & (power_kw > 0)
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
        return np.asarray(self._running[model] * (idle_kw + (peak_kw - idle_kw) * self._utilization))

    def _from_meter_alone(self, pue: float) -> tuple[list[ModelFit], OverheadFit]:
        """The meter cannot tell models apart, so all get one shape, sized by the peak power that the files give."""
        sizes = {model: self._given_kw(model)[1] or Hardware().peak_kw for model in self._running}
        running = _or_nan(np.sum([sizes[model] * count for model, count in self._running.items()], axis=0))
        if (base := self._base_from_switching(running)) is None:
            return self._from_load_alone(sizes, running)
        base_kw, margin_kw = base
        base_load_kw, models = max(0.0, base_kw + margin_kw), []
        for fit in self._models:
            server_kw = (self._history.power_kw - base_load_kw) / running * sizes[fit.model] / pue
            line, curve = (
                line_through(self._utilization, server_kw, _METER),
                curve_through(self._utilization, server_kw),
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
        known = (self._history.power_kw > 0) & (self._utilization <= 1)
        meter_kw, utilization, running = self._history.power_kw[known], self._utilization[known], running[known]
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
        """The meter shows what load adds. It does not show what stopping a server spares."""
        meter_kw = self._history.power_kw
        known = (meter_kw > 0) & (self._utilization <= 1)
        # Against the load itself, which holds even if the count of servers changed a little.
        load = running * self._utilization / running[known].max()
        line = line_through(load, meter_kw / running[known].max(), _METER)
        models = [self._with_rise(fit, line, sizes[fit.model]) for fit in self._models]
        lines = [(fit.idle_kw or 0.0, fit.peak_kw) if fit.peak_kw else self._given_kw(fit.model) for fit in models]
        servers_kw = sum(self._line_kw(fit.model, *line) for fit, line in zip(models, lines, strict=True))
        doubt = "no server's own power was read, and too few of them stopped; calibrate again once some have"
        return models, fit_overhead(self._history.days, meter_kw, np.asarray(servers_kw), doubt)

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


def _or_nan(values: Floats) -> Floats:
    """With NaN for zero, to divide by."""
    return np.where(values > 0, values, np.nan)
