"""A scenario with its files read."""

from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tidewatt_agents.forecast import HISTORY_DAYS
from tidewatt_agents.forecast.peak.terms import KEPT_DAYS
from tidewatt_agents.ports import CARBON, DEMAND, PRICE, PV, batch_signal, demand_signal
from tidewatt_agents.telemetry.fleet.membership import membership
from tidewatt_models.base import Floats
from tidewatt_models.errors import InputError
from tidewatt_models.fleet import Inventory, assumed_hardware
from tidewatt_models.fleet.pools import Pool
from tidewatt_models.formats.messages import CarbonSignal
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.timing import stamp
from tidewatt_models.physics.tariff import local_steps, step_prices
from tidewatt_models.wording import counted
from tidewatt_runtime.files.documents import read_toml
from tidewatt_runtime.files.inventory import read_inventory
from tidewatt_runtime.files.issued import Issue, read_issues
from tidewatt_runtime.files.series import Series, SeriesFile, read_series
from tidewatt_runtime.files.slots import microseconds
from tidewatt_simulation.scenario import FORECAST_KEYS, MAX_READING_MINUTES, QUEUE, Scenario, ScenarioSite

BATCH = batch_signal(QUEUE)
AS_RUN = "active_servers"
LONGEST_GAP = timedelta(hours=6)
_LIKE_RATIO = 2


@dataclass(frozen=True)
class SiteInputs:
    spec: ScenarioSite
    truth: dict[str, Floats]  # by signal, one value for each simulated step
    measured: dict[str, Floats]  # the history and then the simulated steps, with NaN in gaps
    ticks: dict[str, Floats]  # as `truth`, for each simulated tick
    measured_ticks: dict[str, Floats]  # as `measured`, from `history_ticks` before the start
    carbon_signal: CarbonSignal
    inventory: Inventory | None
    past_demand_rps: dict[str, Floats]  # by service and tick, as far back as the peak forecast keeps
    issues: dict[str, list[Issue]] = field(default_factory=dict)  # of the signals that have issued forecasts
    pools: dict[str, Pool] = field(default_factory=dict)  # of the inventory


@dataclass(frozen=True)
class Inputs:
    source: str
    scenario: Scenario
    sites: list[SiteInputs]
    history_steps: int
    notes: list[str] = field(default_factory=list)  # what had to be assumed

    @property
    def history_ticks(self) -> int:
        return _history_ticks(self.scenario)


def _history_ticks(scenario: Scenario) -> int:
    return MAX_READING_MINUTES // scenario.tick_minutes


def mean_of(rows: Floats) -> Floats:
    """The mean over the first axis. If all rows are the same, it is exactly that row."""
    return np.asarray(np.clip(rows.mean(axis=0), rows.min(axis=0), rows.max(axis=0)))


def load_inputs(path: Path, document: dict[str, Any] | None = None, days: int | None = None) -> Inputs:
    """Read the scenario at `path`, or a changed `document` of it, over its own `days` or those given."""
    document = read_toml(path) if document is None else document
    scenario = Scenario.parse(document | ({} if days is None else {"days": days}), str(path))
    reader = _Reader(path, scenario)
    sites = [reader.site(spec) for spec in scenario.sites]
    signals = {site.carbon_signal for site in sites}
    declared = scenario.carbon_signal or sites[0].carbon_signal
    if declared != "mixed" and signals != {declared}:
        found = ", ".join(f"{site.spec.name} is {site.carbon_signal}" for site in sites)
        raise InputError(f'{path}: carbon signals differ ({found}); they compare only with carbon_signal = "mixed"')
    return Inputs(str(path), scenario.replace(carbon_signal=declared), sites, reader.history_steps, reader.notes)


def _sources(spec: ScenarioSite) -> dict[str, tuple[str, float | SeriesFile | None]]:
    """By signal: its key in the scenario, and what that holds."""
    return {
        CARBON: (CARBON, spec.carbon_g_per_kwh),
        DEMAND: ("demand_rps", spec.demand_rps),
        **{demand_signal(name): (f"demand, {name}, rps", demand.rps) for name, demand in spec.demand.items()},
        BATCH: ("batch_rps", spec.batch_rps or None),
        **{name: (name, getattr(spec, name)) for name in (PV, PRICE, AS_RUN)},
    }


def _fit_to_scenario(issues: list[Issue], scenario: Scenario, truth: Floats) -> list[str]:
    """Refuse forecasts that could never be used, and note those that seem to be of something else."""
    start, step = microseconds([scenario.start])[0], scenario.timing.step // timedelta(microseconds=1)
    end = start + scenario.steps * step
    issued = microseconds([issue.issued_at for issue in issues]).repeat([len(issue.values) for issue in issues])
    starts, ends, values = (np.concatenate(column) for column in list(zip(*issues, strict=True))[1:])
    usable = (ends > np.maximum(issued, start)) & (np.maximum(starts, issued) < end)
    if not usable.any():
        raise InputError(
            f"no forecast was issued in time for any step of the scenario, which starts at {stamp(scenario.start)}; "
            f"the issues run from {stamp(issues[0].issued_at)} to {stamp(issues[-1].issued_at)}"
        )
    forecast = np.abs(values[usable]).mean()
    actual = np.abs(truth[np.maximum(starts[usable] - start, 0) // step]).mean()
    if max(forecast, actual) > _LIKE_RATIO * min(forecast, actual):
        return [f"its mean is {forecast:.4g} where the real one is {actual:.4g}; check its unit and scale"]
    return []


def _held(ticks: Floats, steps: Floats) -> Floats:
    """Each tick's value. A step's mean would tell of its later ticks, so a missing tick repeats the one before."""
    by_step = ticks.reshape(len(steps), -1)
    ticks = np.where(np.isnan(by_step).all(axis=1, keepdims=True), steps[:, None], by_step).ravel()
    return np.asarray(pd.Series(ticks).ffill().bfill(), dtype=np.float64)


class _Reader:
    def __init__(self, path: Path, scenario: Scenario) -> None:
        self._path = path
        self._scenario = scenario
        step = scenario.timing.step
        self.history_steps = timedelta(days=HISTORY_DAYS) // step
        first = scenario.start - self.history_steps * step
        self._times = pd.date_range(first, periods=self.history_steps + scenario.steps, freq=step)
        before, ticks = _history_ticks(scenario), scenario.steps * scenario.ticks_per_step
        self._ticks = pd.date_range(scenario.start - before * scenario.tick, periods=before + ticks, freq=scenario.tick)
        kept = timedelta(days=KEPT_DAYS + 1) // scenario.tick
        self._past_ticks = pd.date_range(end=scenario.start - scenario.tick, periods=kept, freq=scenario.tick)
        self.notes: list[str] = []

    def site(self, spec: ScenarioSite) -> SiteInputs:
        measured: dict[str, Floats] = {}
        truth: dict[str, Floats] = {}
        ticks: dict[str, Floats] = {}
        measured_ticks: dict[str, Floats] = {}
        default = self._scenario.carbon_signal
        signal: CarbonSignal = "marginal" if default == "marginal" else "average"
        past_rps: dict[str, Floats] = {}
        services = {demand_signal(service): service for service in spec.demand or [DEFAULT]}
        for name, (key, source) in _sources(spec).items():
            place = f"site {spec.name!r}, {key}"
            if isinstance(source, SeriesFile):
                series = self._series(source, place)
                measured[name] = np.asarray(series.values.reindex(self._times), dtype=np.float64)
                measured_ticks[name] = series.means_at(self._ticks, self._scenario.tick_minutes)
                if name in services:
                    past = series.means_at(self._past_ticks, self._scenario.tick_minutes)
                    past_rps[services[name]] = np.maximum(past, 0)
                signal = series.signal or signal if name == CARBON else signal
            elif source is not None:
                measured[name] = np.full(len(self._times), float(source))
                measured_ticks[name] = np.full(len(self._ticks), float(source))
                if name in services:
                    past_rps[services[name]] = np.full(len(self._past_ticks), float(source))
            if name in measured:
                if name != PRICE:
                    self._check_not_negative(measured[name], place)
                    measured_ticks[name] = self._raised_to_zero(measured_ticks[name], place)
                truth[name] = self._without_gaps(measured[name], place)
                fine = measured_ticks[name][_history_ticks(self._scenario) :]
                ticks[name] = _held(fine, truth[name])
        if spec.batch_share:
            for signals in (measured, truth, ticks, measured_ticks):
                total_rps = signals[DEMAND]
                signals |= {DEMAND: total_rps * (1 - spec.batch_share), BATCH: total_rps * spec.batch_share}
            past_rps[DEFAULT] = past_rps[DEFAULT] * (1 - spec.batch_share)
        measured.pop(AS_RUN, None)
        scenario = self._scenario
        if spec.tariff and PRICE not in truth:  # not measured, since the agent has the tariff itself
            steps = local_steps(scenario.start, scenario.steps, scenario.timing.step, spec.timezone)
            truth[PRICE] = np.array(step_prices(spec.tariff, steps))
        if PRICE not in truth and scenario.costs.energy_weight and any(site.tariff for site in scenario.sites):
            self.notes.append(f"site {spec.name!r} has no prices, so plans take its energy to be free")
        issues = {name: self._issues(spec, name, signal, truth[name]) for name in spec.forecast_files()}
        inventory, pools = self._inventory(spec)
        return SiteInputs(spec, truth, measured, ticks, measured_ticks, signal, inventory, past_rps, issues, pools)

    def _issues(self, spec: ScenarioSite, name: str, signal: CarbonSignal, truth: Floats) -> list[Issue]:
        place, source = f"site {spec.name!r}, {FORECAST_KEYS[name]}", spec.forecast_files()[name]
        try:
            read = read_issues(source, self._path.parent)
            if name == CARBON and read.signal not in (None, signal):
                raise InputError(f"forecasts {read.signal} intensity, but {name} is {signal}")
            notes = [*read.notes, *_fit_to_scenario(read.issues, self._scenario, truth)]
        except InputError as error:
            raise InputError(f"{self._path}: {place}: {error}") from None
        self.notes += [f"{place}: {note}" for note in notes]
        return read.issues

    def _series(self, source: SeriesFile, place: str) -> Series:
        try:
            series = read_series(source, self._path.parent, self._scenario.step_minutes)
        except InputError as error:
            raise InputError(f"{self._path}: {place}: {error}") from None
        self.notes += [f"{place}: {note}" for note in series.notes]
        return series

    def _inventory(self, spec: ScenarioSite) -> tuple[Inventory | None, dict[str, Pool]]:
        if spec.inventory is None:
            return None, {}
        inventory = read_inventory(spec.inventory, self._path.parent, self._scenario.start.date())
        wanted = {
            name: (spec.pools[name].servers if spec.pools else {}, self._scenario.fleet_of(spec, name))
            for name in spec.pool_names
        }
        pooled, pools, unpooled = membership(inventory, wanted, f"{self._path}: site {spec.name!r}")
        notes = list(inventory.assumptions)
        notes += [note for rows, settings in pools.values() for note in assumed_hardware(pooled.take(rows), settings)]
        if len(unpooled):
            notes.append(f"left out {counted(len(unpooled), 'server')} that no pool matches")
        self.notes += [f"site {spec.name!r}: {note}" for note in dict.fromkeys(notes)]
        return pooled, pools

    def _check_not_negative(self, steps: Floats, place: str) -> None:
        if (negative := np.flatnonzero(steps < 0)).size:
            first = negative[0]
            raise InputError(f"{self._path}: {place}: is negative ({steps[first]:g}) at {self._stamp(first)}")

    def _raised_to_zero(self, ticks: Floats, place: str) -> Floats:
        """`ticks` with negative values raised to zero, as when an inverter reads a little below zero at dawn."""
        if negative := int(np.count_nonzero(ticks < 0)):
            self.notes.append(f"{place}: {counted(negative, 'tick')} below zero counted as zero")
        return np.maximum(ticks, 0)

    def _without_gaps(self, measured: Floats, place: str) -> Floats:
        """The simulated steps, with short gaps bridged. The agents still see them as gaps."""
        known = np.flatnonzero(~np.isnan(measured))
        gaps = np.flatnonzero(np.isnan(measured[self.history_steps :])) + self.history_steps
        if not gaps.size:
            return measured[self.history_steps :]
        if not known.size or known[0] > gaps[0] or known[-1] < gaps[-1]:
            early = not known.size or known[0] > gaps[0]
            raise InputError(
                f"{self._path}: {place}: has no value at {self._stamp(gaps[0] if early else known[-1] + 1)}, "
                f"and the scenario runs from {self._stamp(self.history_steps)} to {self._stamp(-1)}"
            )
        after = np.searchsorted(known, gaps)
        too_long = gaps[known[after] - known[after - 1] - 1 > LONGEST_GAP // self._scenario.timing.step]
        if too_long.size:
            hours = LONGEST_GAP // timedelta(hours=1)
            raise InputError(
                f"{self._path}: {place}: has a gap of more than {hours} hours at {self._stamp(too_long[0])}"
            )
        self.notes.append(f"{place}: {gaps.size} missing steps were interpolated")
        return np.interp(np.arange(self.history_steps, len(measured)), known, measured[known])

    def _stamp(self, index: int) -> str:
        return stamp(self._times[index].to_pydatetime())
