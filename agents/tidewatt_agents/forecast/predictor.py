"""A site's forecasts for the coming window: the providers' where there are any, and our own for the rest."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Literal

import numpy as np
from pydantic import Field

from tidewatt_agents.forecast import HISTORY_DAYS, Forecaster
from tidewatt_agents.forecast.demand import Demand, DemandState
from tidewatt_agents.forecast.history import History, StoredHistory, clean
from tidewatt_agents.forecast.nowcast import revised, with_surge_kept
from tidewatt_agents.forecast.scorecard import Score, Scorecard
from tidewatt_agents.ports import CARBON, PRICE, PV, JudgingSource, LoadingSource, Source, demand_signal
from tidewatt_models.base import Floats
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.sla import Sla
from tidewatt_models.formats.timing import Timing

_LATE_DATA = timedelta(hours=3)
_TELLING = timedelta(minutes=10)  # how much of a step must have passed before it says more than the forecast
_SURE_PV_DAYS, _SURE_PV_SHARE = 14, 0.8  # of the darkest of so many days, at the same hour
_NEAR_PV_SHARES = 0.6, 0.35, 0.0  # of the forecast for now, and for one and two hours ahead
_REVISE_EVERY = timedelta(minutes=5)
_KINDS: dict[str, Literal["carbon", "pv", "price"]] = {CARBON: "carbon", PV: "pv", PRICE: "price"}


class PredictorState(DemandState):
    """The predictor's stored state. Its own fields are the default service's, and `services` has the others."""

    history: StoredHistory | None = None
    services: dict[str, DemandState] = Field(default_factory=dict, exclude_if=lambda services: not services)

    def without_headroom(self) -> "PredictorState":
        services = {name: own.replace(headroom=None) for name, own in self.services.items()}
        return self.replace(headroom=None, services=services)


@dataclass(frozen=True)
class Prediction:
    start: datetime
    signals: dict[str, Floats]  # only those of which something is known
    headrooms: dict[str, Floats]  # by service
    blind: frozenset[str]  # the services whose latest arrivals are unknown
    degraded: list[str]
    scores: dict[str, Score]  # of the last day's forecasts
    elapsed_share: float = 0.0  # of the first step; below zero before it begins


class Predictor:
    def __init__(
        self, source: Source, timing: Timing, slas: Mapping[str, Sla], timezone: str, state: PredictorState
    ) -> None:
        """`slas` are by service."""
        self._source = source
        self._timing = timing
        self._timezone = timezone
        self._history = History(timing.step, state.history)
        self._forecasters: dict[str, Forecaster] = {}
        self._forecasts: dict[str, tuple[tuple[datetime, bytes], Floats]] = {}
        self._last: tuple[object, Prediction] | None = None  # with all that it was made from
        self._revision: tuple[Prediction, int, Prediction] | None = None  # of which, at which turn, and the result
        stored = {DEFAULT: state, **state.services}
        self._demands = {
            name: Demand(name, sla, timing, timezone, stored.get(name, DemandState()), self._history)
            for name, sla in slas.items()
        }
        for name in stored.keys() - slas.keys():
            self._history.signals.pop(demand_signal(name), None)
        self._scorecard = Scorecard(timing.step, map(demand_signal, slas))
        self._stored_judged = False

    def state(self) -> PredictorState:
        services = {name: demand.state() for name, demand in self._demands.items()}
        own = services.pop(DEFAULT, DemandState())
        return PredictorState(**dict(own), history=self._history.stored(), services=services)

    def note_room(self, time: datetime, rooms_rps: Mapping[str, float]) -> None:
        """Record each service's spare capacity in the plan for the step at `time`, for its headroom to learn from."""
        # A plan made on a revised forecast has seen some of the error that the room is set against.
        if not (self._revision and self._revision[0].start == time):
            for service, room_rps in rooms_rps.items():
                self._demands[service].note_room(time, room_rps)

    def predict(self, now: datetime) -> Prediction:
        start, steps = self._timing.window_start(now), self._timing.steps
        warm = [demand.warm for demand in self._demands.values()]
        if not any(warm):
            self._history.end = None
            self._history.signals.clear()
        if not self._stored_judged and isinstance(self._source, JudgingSource):
            self._history.revise(self._source.believable)  # an earlier version stored whatever it read
        self._stored_judged = True
        loading = self._source.loading() if isinstance(self._source, LoadingSource) else set()
        # It back-fills until the source has given some arrivals of every service.
        first = self._history.wanted_from(start, _LATE_DATA if all(warm) else timedelta(days=2 * HISTORY_DAYS))
        past, degraded = clean(self._source.history(first, start), first, self._timing.step)
        provided, faults = clean(self._source.forecasts(start, steps), start, self._timing.step)
        degraded += faults

        # Within a step, most cycles bring nothing new.
        given = start, self._timing.floor(now), list(degraded), loading, _as_bytes(past), _as_bytes(provided)
        if self._last is None or self._last[0] != given or not all(warm):
            self._history.write(start, past)
            for demand in self._demands.values():
                demand.score(now, start)
            self._last = given, self._prediction(now, start, provided, degraded, loading)
        prediction = self._last[1]
        if now - start >= _TELLING:
            turn = (now - start) // _REVISE_EVERY
            if self._revision is None or self._revision[0] is not prediction or self._revision[1] != turn:
                self._revision = prediction, turn, self._revised(prediction, now)
            prediction = self._revision[2]
        return replace(prediction, elapsed_share=(now - start) / self._timing.step)

    def sure_pv_kw(self, prediction: Prediction) -> list[float] | None:
        """By step, what PV is all but certain to give. None at a site without PV."""
        if PV not in prediction.signals:
            return None
        steps_per_day, forecast_kw = timedelta(days=1) // self._timing.step, prediction.signals[PV]
        past_kw = self._history.signals.get(PV, np.full(steps_per_day, np.nan))[-_SURE_PV_DAYS * steps_per_day :]
        days_kw = past_kw.reshape(-1, steps_per_day)
        worst_kw = np.where(np.isfinite(days_kw).sum(axis=0) >= _SURE_PV_DAYS / 2, np.fmin.reduce(days_kw), 0.0)
        lead_hours = np.arange(len(forecast_kw)) * self._timing.step_hours
        far_kw = _SURE_PV_SHARE * np.minimum(np.resize(worst_kw, len(forecast_kw)), forecast_kw)
        sure_kw: list[float] = np.maximum(
            far_kw, np.interp(lead_hours, (0, 1, 2), _NEAR_PV_SHARES) * forecast_kw
        ).tolist()
        return sure_kw

    def _revised(self, prediction: Prediction, now: datetime) -> Prediction:
        """The prediction, corrected by the current step's readings so far. Its scores do not change."""
        start, step = prediction.start, self._timing.step
        seen, _ = clean(self._source.history(start, start + step), start, step)
        signals, headrooms = dict(prediction.signals), dict(prediction.headrooms)
        for name in (*map(demand_signal, headrooms), CARBON, PV):
            if name in signals and len(seen.get(name, ())):
                before, so_far = self._history.value_at(name, start - step), float(seen[name][0])
                signals[name] = revised(signals[name], before, so_far, (now - start) / step, self._timing.step_hours)
        for service, headroom in prediction.headrooms.items():
            if (name := demand_signal(service)) in signals:
                signals[name], headrooms[service] = with_surge_kept(prediction.signals[name], headroom, signals[name])
        return replace(prediction, signals=signals, headrooms=headrooms)

    def _prediction(
        self, now: datetime, start: datetime, provided: dict[str, Floats], degraded: list[str], loading: set[str]
    ) -> Prediction:
        signals = {}
        for name in sorted(provided.keys() | self._history.signals.keys()):
            values = self._complete(name, start, provided.get(name, np.empty(0)))
            if values is None and name in loading:
                degraded.append(f"the history of {name} is still loading")
            elif values is None:
                degraded.append(f"nothing is known of {name}")
            else:
                signals[name] = values
        blind, headrooms = set(), {}
        for service, demand in self._demands.items():
            if np.isnan(self._history.value_at(demand.signal, start - self._timing.step)):
                blind.add(service)
                state = "is still loading" if demand.signal in loading else "is missing"
                degraded.append(f"the latest {demand.signal} {state}, so no server will stop")
            if demand.signal in signals:
                demand.note_forecast(start, float(signals[demand.signal][0]))
            headrooms[service] = demand.headroom.shares(start, self._timing.steps)
        self._scorecard.note(start, signals)
        scores = self._scorecard.scores(self._history, now)
        return Prediction(start, signals, headrooms, frozenset(blind), degraded, scores)

    def _complete(self, name: str, start: datetime, provided: Floats) -> Floats | None:
        """A full window, or None if nothing at all is known."""
        values = np.full(self._timing.steps, np.nan)
        values[: len(provided)] = provided[: len(values)]
        missing = np.isnan(values)
        if not missing.any():
            return values
        past = self._history.signals.get(name)
        if past is not None and not np.isnan(past).all():
            return np.where(missing, self._forecast(name, past, start), values)
        return None if missing.all() else np.where(missing, np.nanmean(values), values)

    def _forecast(self, name: str, past: Floats, start: datetime) -> Floats:
        """Our own forecast of a signal, which is cached until its history or its window changes."""
        given = start, past.tobytes()
        if name not in self._forecasts or self._forecasts[name][0] != given:
            self._forecasts[name] = given, self._forecaster(name).forecast(past, start, self._timing.steps)
        return self._forecasts[name][1]

    def _forecaster(self, name: str) -> Forecaster:
        if name not in self._forecasters:
            self._forecasters[name] = Forecaster(_KINDS.get(name, "demand"), self._timing.step_minutes, self._timezone)
        return self._forecasters[name]


def _as_bytes(signals: dict[str, Floats]) -> dict[str, bytes]:
    """The signals as bytes, which compare as equal even where they have NaN."""
    return {name: values.tobytes() for name, values in signals.items()}
