"""Forecast error, headroom calibration and cost on the reference data, as Markdown tables.

Usage: OMP_NUM_THREADS=1 python benchmarks/forecasts.py [accuracy] [history] [episodes] [published] [headroom]

Settings were chosen on AZPS, CISO, MISO, DE, CA-ON and Wikipedia's 2015 traffic. The other series chose no setting, but
were scored several times along the way. All steps are hours. The PV series are whole zones, which are smoother than one
array. The figures are in docs/results.md.
"""

import os
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from tidewatt_agents.forecast import Forecaster, Headroom, Kind
from tidewatt_models.base import Floats, Ints

DATA = Path(os.environ.get("TIDEWATT_REFERENCE", Path(__file__).resolve().parents[2] / "shared")) / "data"
TUNING_ZONES = ("AZPS", "CISO", "MISO", "DE", "CA-ON")
OTHER_ZONES = ("ERCO", "PJM", "BPAT", "NYIS", "GB")
HISTORY_HOURS = 29 * 24
ISSUES = np.arange(HISTORY_HOURS, HISTORY_HOURS + 330 * 24)
RATES = (0.001, 0.01, 0.05)


def read(name: str) -> pd.Series:
    return pd.read_csv(DATA / f"{name}.csv", index_col="time", parse_dates=True).iloc[:, 0].astype(float)


def demand() -> dict[str, pd.Series]:
    return {
        "Wikipedia, on 2022": read("workload/wikipedia_de_on_2022"),
        "Wikipedia, 2015 (tuning)": read("workload/wikipedia_de").loc["2015"],
    }


def synthetic_demand() -> dict[str, pd.Series]:
    hours = np.arange(8760)
    random = np.random.default_rng(1)
    noises = {
        "Normal noise": 0.04 * random.normal(size=8760),
        "Heavy tails (Student's t, 3)": 0.03 * random.standard_t(3, size=8760),
        "Level and noise change monthly": np.repeat(random.normal(0, 0.3, 12), 730)
        + np.repeat(random.choice([0.02, 0.04, 0.1], 12), 730) * random.normal(size=8760),
    }
    times = pd.date_range("2022-01-01", periods=8760, freq="h", tz="UTC")
    shape = 1000 + 500 * np.sin(2 * np.pi * hours / 24)
    return {name: pd.Series(shape * np.exp(noise), times) for name, noise in noises.items()}


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()


def replay(kind: Kind, series: pd.Series, issues: Ints, steps: int = 24) -> Floats:
    """One row of forecasts for each issue hour, each made from the hours before it."""
    forecaster, values, times = Forecaster(kind, 60), series.to_numpy(), series.index.to_pydatetime()
    return np.array([forecaster.forecast(values[:hour], times[hour], steps) for hour in issues])


def errors(series: pd.Series, issues: Ints, forecasts: Floats) -> tuple[Floats, Floats]:
    """Our absolute errors and those of the same hour yesterday, as shares of the mean value."""
    values, hours = series.to_numpy(), issues[:, None] + np.arange(24)
    mean = values[hours].mean()
    return np.abs(forecasts - values[hours]) / mean, np.abs(values[hours - 24] - values[hours]) / mean


def accuracy() -> None:
    reductions: dict[str, float] = {}

    def row(name: str, kind: Kind, series: pd.Series) -> list[str]:
        began = time.process_time()
        forecasts = replay(kind, series, ISSUES)
        cost_ms = 1000 * (time.process_time() - began) / len(ISSUES)
        ours, naive = errors(series, ISSUES, forecasts)
        reductions[name] = 1 - ours.mean() / naive.mean()
        figures = (ours[:, 0].mean(), ours.mean(), naive.mean(), reductions[name])
        return [name, *(f"{figure:.1%}" for figure in figures), f"{cost_ms:.2f}"]

    cases: list[tuple[str, Kind, pd.Series]] = [(name, "demand", series) for name, series in demand().items()]
    cases += [(f"Carbon, {zone}", "carbon", read(f"grid/{zone}")) for zone in TUNING_ZONES + OTHER_ZONES]
    cases += [(f"PV, {zone}", "pv", read(f"pv/{zone}")) for zone in ("AZPS", "CISO", "ERCO")]
    cases += [(f"Price, {zone}", "price", read(f"price/{zone}")) for zone in ("CISO", "ERCO")]
    header = ("Series", "Lead 1 h", "Leads 1-24 h", "Same hour yesterday", "Reduction", "ms per call")
    table(header, (row(*case) for case in cases))
    groups = {"All ten": TUNING_ZONES + OTHER_ZONES, "Five tuning zones": TUNING_ZONES, "Other five": OTHER_ZONES}
    means = {name: np.mean([reductions[f"Carbon, {zone}"] for zone in zones]) for name, zones in groups.items()}
    table(("Carbon zones", "Mean reduction"), ([name, f"{mean:.1%}"] for name, mean in means.items()))


def history() -> None:
    """Cold starts: a new forecaster that is given only the last few days."""
    issues = ISSUES[::199]

    def reduction(kind: Kind, series: pd.Series, days: int) -> float:
        forecasts = [replay(kind, series.iloc[hour - 24 * days :], np.array([24 * days]))[0] for hour in issues]
        ours, naive = errors(series, issues, np.array(forecasts))
        return float(1 - ours.mean() / naive.mean())

    groups: dict[Kind, list[pd.Series]] = {
        "demand": list(demand().values()),
        "carbon": [read(f"grid/{zone}") for zone in OTHER_ZONES],
        "pv": [read(f"pv/{zone}") for zone in ("AZPS", "CISO", "ERCO")],
    }
    rows = (
        [str(days), *(f"{np.mean([reduction(kind, one, days) for one in all_]):.0%}" for kind, all_ in groups.items())]
        for days in (2, 7, 28)
    )
    table(("Days of history", "Demand", "Carbon, other five zones", "PV"), rows)


def episodes() -> None:
    """The error of the forecasts issued in the four days after an episode ends, or after a lasting change begins."""
    series = demand()["Wikipedia, on 2022"]

    def row(name: str, factor: float, hours: int | None) -> list[str]:
        shares = []
        for first in ISSUES[::800]:
            changed = series.copy()
            changed.iloc[first : hours and first + hours] *= factor
            issues = first + (hours or 0) + np.arange(1, 97, 5)
            shares.append([errors(one, issues, replay("demand", one, issues))[0].mean() for one in (changed, series)])
        return [name, *(f"{share:.1%}" for share in np.mean(shares, axis=0))]

    cases = [("Twice the load for a day", 2, 24), ("Five times for a day", 5, 24), ("None for 6 hours", 0, 6)]
    rows = (row(*case) for case in [*cases, ("None for 36 hours", 0, 36), ("Twice the load for good", 2, None)])
    table(("In the history", "Leads 1-24 h", "Without it"), rows)


def published() -> None:
    """Compare our forecasts with the published ones.

    The first two days are history, so no forecast is scored on them.
    """

    def row(zone: str) -> list[str]:
        frame = pd.read_csv(DATA / f"forecast/{zone}.csv", parse_dates=["issued", "time"])
        issues = np.flatnonzero(frame["issued"] == frame["time"])[2:]
        hours = issues[:, None] + np.arange(24)
        actual = frame["actual"].to_numpy()
        ours = replay("carbon", frame.set_index("time")["actual"], issues)
        forecasts = (ours, frame["forecast"].to_numpy()[hours], actual[hours - 24])
        return [zone, str(len(issues)), *(f"{np.abs(one / actual[hours] - 1).mean():.2%}" for one in forecasts)]

    header = ("Zone", "Days scored", "Our MAPE", "Published", "Same hour yesterday")
    table(header, (row(zone) for zone in ("ERCO", "CISO", "DE")))


def headroom() -> None:
    warm_up_s, step_s = [], []

    def cell(series: pd.Series, forecasts: Floats, rate: float) -> str:
        values, times = series.to_numpy(), series.index.to_pydatetime()
        calibrated, shares = Headroom(rate, 60), []
        began = time.process_time()
        calibrated.warm_up(values[:HISTORY_HOURS], times[HISTORY_HOURS])
        warm = time.process_time()
        for hour, forecast in zip(ISSUES, forecasts, strict=True):
            shares.append(calibrated.shares(times[hour], 24)[0])
            calibrated.observe(times[hour], forecast, values[hour])
        warm_up_s.append(warm - began)
        step_s.append((time.process_time() - warm) / len(ISSUES))
        misses = np.count_nonzero(values[ISSUES] > forecasts * (1 + np.array(shares)))
        return f"{misses} ({misses / len(ISSUES):.3%}), {np.average(shares, weights=forecasts):.1%}"

    def row(name: str, series: pd.Series) -> list[str]:
        forecasts = replay("demand", series, ISSUES, steps=1)[:, 0]
        return [name, *(cell(series, forecasts, rate) for rate in RATES)]

    header = ("Misses (rate), mean headroom", *(f"Set to {rate:.1%}" for rate in RATES))
    table(header, (row(name, series) for name, series in (demand() | synthetic_demand()).items()))
    print(f"warm_up: {np.mean(warm_up_s):.1f} s. observe and shares: {1000 * np.mean(step_s):.2f} ms per step.\n")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, history, episodes, published, headroom)}
    if not DATA.is_dir() or not set(sys.argv[1:]) <= set(parts):
        sys.exit(f"{__doc__}Set TIDEWATT_REFERENCE to the folder of the reference data.")
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
