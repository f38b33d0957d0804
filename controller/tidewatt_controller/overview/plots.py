"""The geometry of a chart. Values hold for a whole step, so every line is a staircase, and an unknown step is a gap."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tidewatt_controller.overview.timeline import Timeline
from tidewatt_models.base import Floats
from tidewatt_models.wording import moment, number

LEFT, RIGHT, TOP, BOTTOM = 36, 296, 16, 112  # of the plot, in a picture of 300 by 130
_LEAST_SHOWN = 0.01


class Line(NamedTuple):
    label: str
    style: str  # a class of the style sheet
    values: Floats
    place: Literal["above", "below", "line", "legend"] = "above"


class PageChart(NamedTuple):
    title: Sequence[str]  # in parts, each of which keeps its own direction of writing
    unit: str
    series: list[Line]
    paths: list[str]  # one for each series
    levels: list[tuple[float, str]]
    hours: list[tuple[float, str]]
    present: float  # where the measured steps end
    unknown: str  # a path over the steps in which the first series is unknown
    short: str  # a path over the steps with a shortfall or a violation of the SLA
    readouts: list[list[str]]  # by series, and then by step

    @property
    def data(self) -> str:
        return json.dumps(self.readouts, separators=(",", ":"), ensure_ascii=False)


def step_labels(timeline: Timeline) -> list[str]:
    kinds = ("measured", "planned")
    return [f"{moment(time)}, {kinds[index >= timeline.present]}" for index, time in enumerate(timeline.times)]


def plot(
    timeline: Timeline,
    title: Sequence[str],
    unit: str,
    series: Sequence[Line],
    short: Floats | None = None,
    least_top: float = 0.0,
) -> PageChart:
    """Lay out a chart. The first series is always shown, and the others unless they are zero or unknown throughout."""
    times = timeline.times
    shown = [one for index, one in enumerate(series) if not index or _is_something(one)]
    reached = {place: np.zeros(len(times)) for place in ("above", "below")}
    bands = []
    for one in shown:
        base = reached.get(one.place, np.zeros(len(times)))
        edge = base + np.nan_to_num(one.values) * {"below": -1, "legend": 0}.get(one.place, 1)
        bands.append((base, edge))
        if one.place in reached:
            reached[one.place] = edge
    top = max(least_top, *(float(edge.max()) for _, edge in bands))
    bottom = float(reached["below"].min())
    tick = _tick(top - bottom)
    low, high = math.floor(bottom / tick + 1e-6), max(1, math.ceil(top / tick - 1e-6))
    x = np.linspace(LEFT, RIGHT, len(times) + 1).round(1)

    def y(values: Floats) -> Floats:
        return np.asarray(BOTTOM - (values / tick - low) / (high - low) * (BOTTOM - TOP)).round(1)

    def path(one: Line, base: Floats, edge: Floats) -> Iterator[str]:
        for first, end in _runs(~np.isnan(one.values)) if one.place != "legend" else ():
            own = x[first : end + 1]
            yield f"M{_stairs(own, y(edge[first:end]))}"
            yield "" if one.place == "line" else f"L{_stairs(own[::-1], y(base[first:end])[::-1])}Z"

    def boxes(chosen: NDArray[np.bool_], height: int) -> str:
        return "".join(f"M{x[first]:g} {TOP}H{x[end]:g}v{height}H{x[first]:g}Z" for first, end in _runs(chosen))

    ticks = np.arange(low, high + 1, dtype=np.float64) * tick
    marked = [(index, time) for index, time in enumerate(times) if not time.minute and time.hour % 12 == 0]
    return PageChart(
        title=title,
        unit=unit,
        series=shown,
        paths=["".join(path(one, *band)) for one, band in zip(shown, bands, strict=True)],
        levels=[(float(at), _brief(abs(value))) for at, value in zip(y(ticks), ticks, strict=True)],
        hours=[(float(x[index]), f"{time:%H:%M}" if time.hour else f"{time:%a}") for index, time in marked],
        present=float(x[timeline.present]),
        unknown=boxes(np.isnan(series[0].values), BOTTOM - TOP),
        short="" if short is None else boxes(short > 0, 5),
        readouts=[[_readout(value) for value in one.values.tolist()] for one in shown],
    )


def _is_something(line: Line) -> bool:
    """Whether a series is worth drawing. A grid limit of zero is."""
    return bool((line.values > (-1 if line.style == "cap" else _LEAST_SHOWN)).any())


def _readout(value: float) -> str:
    return "\N{EN DASH}" if math.isnan(value) else number(round(value, 2))


def _runs(chosen: NDArray[np.bool_]) -> list[list[int]]:
    """The first index of each run of chosen steps, and the one after its last."""
    runs: list[list[int]] = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2).tolist()
    return runs


def _stairs(x: Floats, y: Floats) -> str:
    turns = "".join(f"H{x[index]:g}V{y[index]:g}" for index in np.flatnonzero(np.diff(y)) + 1)
    return f"{x[0]:g} {y[0]:g}{turns}H{x[-1]:g}"


def _tick(span: float) -> float:
    """A round step that cuts `span` into four parts at most."""
    if span <= _LEAST_SHOWN:
        return 1.0
    power = 10.0 ** math.floor(math.log10(span / 4))
    return next(factor * power for factor in (1, 2, 5, 10) if 4 * factor * power >= span)


def _brief(value: float) -> str:
    size, suffix = next((pair for pair in ((1e9, "G"), (1e6, "M"), (1e3, "k")) if value >= pair[0]), (1, ""))
    return number(value / size) + suffix
