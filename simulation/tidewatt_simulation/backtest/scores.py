"""The error of the forecasts that plans were made on, beside that of "the same hour yesterday"."""

from collections import defaultdict
from datetime import timedelta

import numpy as np

from tidewatt_agents.ports import CARBON, PRICE, PV, demand_signal
from tidewatt_models.base import Floats, Record
from tidewatt_models.formats.problem import Site
from tidewatt_simulation.inputs import Inputs, SiteInputs


class ForecastError(Record):
    """The mean absolute errors of one forecast."""

    site: str
    """The site."""
    signal: str
    """The series that was forecast."""
    ours: list[float]
    """The error of the forecast that plans used, for each lead in steps."""
    yesterday: list[float]
    """The error of taking the same hour of the day before, for each lead in steps."""

    @property
    def gain(self) -> float:
        """By what share our error is the lower."""
        return 1 - sum(self.ours) / sum(self.yesterday)


class ForecastScores:
    def __init__(self, inputs: Inputs) -> None:
        self._history_steps = inputs.history_steps
        timing = inputs.scenario.timing
        day = timedelta(days=1) // timing.step
        self._leads = np.arange(timing.steps)
        self._known_back = (self._leads // day + 1) * day
        self._sums: defaultdict[tuple[str, str], Floats] = defaultdict(lambda: np.zeros((3, timing.steps)))

    def add(self, site: SiteInputs, outlook: Site, step: int) -> None:
        forecasts = {demand_signal(service): demand.rps for service, demand in outlook.demands.items()}
        for signal, forecast in (forecasts | {name: getattr(outlook, name) for name in (CARBON, PV, PRICE)}).items():
            if forecast is not None and signal in site.measured:
                measured = site.measured[signal]
                index = self._history_steps + step + self._leads
                actual = np.where(index < len(measured), measured.take(index, mode="clip"), np.nan)
                errors = np.abs([forecast, measured.take(index - self._known_back, mode="clip")] - actual)
                scored = ~np.isnan(errors).any(axis=0)
                self._sums[outlook.name, signal] += np.vstack([np.where(scored, errors, 0), scored])

    def errors(self) -> list[ForecastError]:
        """The errors of each site's signals, except those that repeat exactly, such as constants."""
        return [
            ForecastError(
                site=site,
                signal=signal,
                ours=(ours[count > 0] / count[count > 0]).tolist(),
                yesterday=(yesterday[count > 0] / count[count > 0]).tolist(),
            )
            for (site, signal), (ours, yesterday, count) in self._sums.items()
            if yesterday.sum() > 0
        ]
