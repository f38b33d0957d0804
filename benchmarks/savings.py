"""The ledger's saving over that of the meters, as Markdown tables. It needs the reference data.

    python benchmarks/savings.py

Each plant is simulated twice, with tidewatt and with every server left on. It has 100 servers, German Wikipedia's
load and the Texas grid's intensity, and stopping servers is the only lever. Its meter reads 5 kW + 1.25 times the
servers' power with 1% of noise, and there is no weather. Calibration reads seven days of shadow, and then those with
three days of control. Three later days are judged. The figures are in docs/results.md.
"""

import argparse
import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

sys.path[0] = str(Path(__file__).resolve().parents[1] / "tests")  # in place of this folder, whose names would clash

from ledger.metered_site import RATE_RPS, SENSOR_NOISE, SERVER_QUERIES, agent_file, calibrated, server_kw, telemetry_of  # noqa: E402
from ledger.second_run import Plant  # noqa: E402
from support.scenarios import HISTORY_HOURS  # noqa: E402
from tidewatt.onboarding.calibration.curve import fit_curve  # noqa: E402
from tidewatt_agents.config import AgentConfig  # noqa: E402
from tidewatt_runtime.config import load_config  # noqa: E402

DATA = Path(os.environ.get("TIDEWATT_REFERENCE", Path(__file__).resolve().parents[2] / "shared")) / "data"
SERVERS = 100
TIGHTEST = 0.67  # the default utilisation, less the default margin
SHADOW, FIRST_CONTROL, JUDGED = range(7), range(7, 10), range(10, 13)  # days
ALL_SENSORS, METER_ALONE = (*SERVER_QUERIES, "power_kw"), ("server_utilization", "server_load_rps", "power_kw")


def read_curves():
    """By name, from the most concave to the most convex: by the mean height above the line from idle to peak."""
    table = pd.read_csv(DATA / "power" / "specpower.csv")
    curves_kw = table.filter(regex="^(idle|load\\d+)_w$").to_numpy(float) / 1000
    chords_kw = np.linspace(curves_kw[:, 0], curves_kw[:, -1], curves_kw.shape[1], axis=1)
    order = np.argsort(((chords_kw - curves_kw) / curves_kw[:, -1:]).mean(axis=1), kind="stable")
    return [(table.model[row], curves_kw[row].tolist()) for row in order]


def plant_of(folder, curve_kw, peak_utilization):
    hours = HISTORY_HOURS + 24 * JUDGED.stop
    load = pd.read_csv(DATA / "workload" / "wikipedia_de_on_2022.csv").requests_per_hour.to_numpy(float)[:hours]
    carbon = pd.read_csv(DATA / "grid" / "ERCO.csv").carbon_g_per_kwh.to_numpy(float)[:hours]
    folder.mkdir()
    return Plant(folder, curve_kw, SERVERS, load / load.max() * peak_utilization * SERVERS * RATE_RPS, carbon)


def configured(plant, moments, queries=None, **site):
    """With the data sheet's idle and peak power and the hall's mean PUE, and then calibrated from `queries`."""
    hardware = {"r1": {"rate_rps": RATE_RPS, "idle_kw": plant.curve_kw[0], "peak_kw": plant.curve_kw[-1]}}
    servers_kw = sum(
        now.powered * server_kw(plant.curve_kw, now.served_rps / now.powered / RATE_RPS) for now in moments
    )
    site |= {"pue": float(sum(now.meter_kw for now in moments) / servers_kw)}
    telemetry = telemetry_of(moments, plant.curve_kw, SERVERS)
    with agent_file(
        plant.folder / "a", telemetry, SERVERS, queries or (), site=site, fleet={"hardware": hardware}
    ) as path:
        return calibrated(path, len(moments) // 288)[1] if queries else load_config(AgentConfig, path)


def closed_loop(plant):
    """Booked over metered saving, by what the controller was told."""
    shadow, untouched = plant.always_on(SHADOW).moments, plant.always_on(JUDGED)
    from_shadow = configured(plant, shadow, ALL_SENSORS)
    both = shadow + plant.controlled(FIRST_CONTROL, from_shadow).moments
    configs = {
        'Data sheet, `overhead = "peak"`': configured(plant, shadow, overhead="peak"),
        "Data sheet": configured(plant, shadow),
        "Calibrated in shadow": from_shadow,
        "Calibrated again, after control": configured(plant, both, ALL_SENSORS),
        "Site meter alone, in shadow": configured(plant, shadow, METER_ALONE),
        "Site meter alone, after control": configured(plant, both, METER_ALONE),
    }
    runs = {name: plant.controlled(JUDGED, config) for name, config in configs.items()}
    return {name: run.booked.saving.saved_kg / (untouched.metered_kg - run.metered_kg) for name, run in runs.items()}


def every_curve(plant, curves):
    """The servers' own saving by a fitted curve over the true one, for the counts of servers in one run."""
    shadow = plant.always_on(SHADOW).moments
    config = configured(plant, shadow, ALL_SENSORS)
    control, judged = (plant.controlled(days, config).moments for days in (FIRST_CONTROL, JUDGED))
    load, running = (np.array([(now.served_rps / RATE_RPS, now.powered) for now in judged])).T

    tightest = np.ceil(load / TIGHTEST)

    def saving(curve_kw, running):
        return (SERVERS * server_kw(curve_kw, load / SERVERS) - running * server_kw(curve_kw, load / running)).sum()

    def line(seen, kw):
        return np.polyval(np.polyfit(seen, kw, 1), [0, 1])

    def curve(seen, kw):
        return found.power_kw if (found := fit_curve(seen, kw)) else line(seen, kw)

    random = np.random.default_rng(0)
    for name, fit, moments, on in (
        ("Line, shadow", line, shadow, running),
        ("Curve, shadow", curve, shadow, running),
        ("Curve, shadow and control", curve, shadow + control, running),
        ("Curve, control alone", curve, control, running),
        (f"Curve, shadow; every hour packed to {TIGHTEST}", curve, shadow, tightest),
    ):
        seen = np.repeat([now.served_rps / RATE_RPS / now.serving for now in moments[::5]], SERVERS)
        noise = random.normal(1, SENSOR_NOISE, len(seen))
        yield name, np.array([saving(fit(seen, server_kw(kw, seen) * noise), on) / saving(kw, on) for _, kw in curves])


def print_row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peak", type=float, default=0.3, help="the highest utilisation with every server on")
    peak_utilization, curves = parser.parse_args().peak, read_curves()
    chosen = {"Most concave": curves[0], "Median": curves[len(curves) // 2], "Most convex": curves[-1]}
    with TemporaryDirectory() as scratch:
        results = [closed_loop(plant_of(Path(scratch, name), kw, peak_utilization)) for name, (_, kw) in chosen.items()]
        print_row("The controller is told", *(f"{name} ({model})" for name, (model, _) in chosen.items()))
        print_row(*["---"] * 4)
        for told in results[0]:
            print_row(told, *(f"{ratios[told]:.2f}" for ratios in results))
        print()
        print_row("Fit and history", "Least", "Median", "Most", f"Of {len(curves)}, within 10%", "Too high")
        print_row(*["---"] * 6)
        for name, ratios in every_curve(plant_of(Path(scratch, "all"), chosen["Median"][1], peak_utilization), curves):
            counts = (abs(ratios - 1) <= 0.1).sum(), (ratios > 1.1).sum()
            print_row(name, *(f"{one:.2f}" for one in np.quantile(ratios, [0, 0.5, 1])), *map(str, counts))


if __name__ == "__main__":
    main()
