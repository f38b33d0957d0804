"""A site of like servers behind a mock Prometheus, whose true power only its sensors show."""

import tomllib
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import tomli_w

from live.harness import MINUTE, NOON, Telemetry, merged, mock_server, site_config, write_inventory
from tidewatt.onboarding.calibrate import calibrate
from tidewatt.onboarding.calibration.results import as_toml
from tidewatt_agents.config import AgentConfig
from tidewatt_runtime.config import load_config

TICK = 5 * MINUTE
RATE_RPS = 100
PUE, BASE_KW_PER_SERVER = 1.25, 0.05  # the truth
SENSOR_NOISE, METER_NOISE = 0.02, 0.01
SERVER_QUERIES = ("server_utilization", "server_load_rps", "server_power_kw")


class Moment(NamedTuple):
    """One tick. A powered server that does not serve is idle."""

    served_rps: float
    serving: int
    powered: int
    meter_kw: float


def server_kw(curve_kw, utilization):
    return np.interp(utilization, np.linspace(0, 1, len(curve_kw)), curve_kw)


def telemetry_of(moments, curve_kw, servers):
    """The last of `moments` ends at noon."""
    telemetry, random = Telemetry(), np.random.default_rng(0)

    def of_site(value):
        def at(time):
            back = (NOON - time) // TICK
            return value(moments[-1 - back]) if 0 <= back < len(moments) else None

        return at

    def of_servers(value, noise=0.0):
        def series(now):
            shares = np.where(np.arange(now.powered) < now.serving, now.served_rps / now.serving / RATE_RPS, 0)
            values = value(shares) * random.normal(1, noise, now.powered)
            return [({"instance": f"s{number}"}, one) for number, one in enumerate(values.tolist())]

        return of_site(series)

    telemetry.values = {
        "arrivals": of_site(lambda now: now.served_rps),
        "served": of_site(lambda now: now.served_rps),
        "up": of_site(lambda now: [({"instance": f"s{one}"}, int(one < now.powered)) for one in range(servers)]),
        "power_kw": of_site(lambda now: now.meter_kw * random.normal(1, METER_NOISE)),
        "server_utilization": of_servers(lambda shares: shares, SENSOR_NOISE),
        "server_load_rps": of_servers(lambda shares: shares * RATE_RPS),
        "server_power_kw": of_servers(lambda shares: server_kw(curve_kw, shares), SENSOR_NOISE),
    }
    return telemetry


@contextmanager
def agent_file(folder, telemetry, servers, queries=(*SERVER_QUERIES, "power_kw"), **changes):
    """The path of an agent's file for that site, while its Prometheus answers."""
    folder.mkdir(parents=True, exist_ok=True)
    write_inventory(folder / "inventory.csv", {f"s{number}": (1000, 500) for number in range(servers)})
    (folder / "now").write_text(NOON.isoformat())
    base = {"clock_file": "now", "prometheus": {"queries": {name: name for name in queries}}}
    with mock_server(telemetry) as prometheus:
        site_config(folder, prometheus.url, **merged(base, changes))
        yield folder / "agent.toml"


def calibrated(path, days):
    """What `calibrate` found, and the configuration with its output in place of any hardware figures."""
    calibration, document = calibrate(path, days), tomllib.loads(path.read_text())
    document["fleet"].pop("hardware", None)
    path.write_text(f"{tomli_w.dumps(document)}\n{as_toml(calibration)}\n")
    return calibration, load_config(AgentConfig, path)
