"""A real Prometheus and tidewatt's daemons, started from configuration files, in control of an estate."""

import json
import secrets
import sys
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import httpx
import tomli_w

from chain.estate import BASE_W, MEAN_RPS, PUE, arrived
from chain.machine import IDLE_W, PEAK_W, RATE_RPS, STANDBY_W
from support.processes import free_port, running, wait_for
from support.prometheus import backfill, prometheus, query
from support.receiver import SECRET

STEP = timedelta(minutes=15)
_HISTORY_DAYS = 2  # with less, the headroom is still wide


class Pace(NamedTuple):
    cycle_seconds: float
    scrape_seconds: int
    rate_window_seconds: int
    lead_minutes: int
    shift_per_minute: float


def step_start(time):
    return datetime.fromtimestamp(time.timestamp() // STEP.total_seconds() * STEP.total_seconds(), UTC)


class Deployment:
    """`carbon(site, step)` gives g/kWh. `program` finds an outside program by its name."""

    def __init__(self, program, folder, estate, pace, carbon):
        self.folder, self.estate, self.pace = folder, estate, pace
        self._program, self._carbon = program, carbon
        self._timing = {"step_minutes": 15, "window_hours": 2, "lead_minutes": pace.lead_minutes}
        self.urls = {name: f"http://127.0.0.1:{free_port()}" for name in ("coordinator", *estate.sites)}

    def __enter__(self):
        with ExitStack() as stack:
            backfill(self._program("promtool"), self.folder / "prometheus", self._history())
            self.prometheus_url = stack.enter_context(
                prometheus(self._program("prometheus"), self.folder / "prometheus", self._scraping())
            )
            stack.enter_context(self._daemon("coordinator", "coordinator", self._coordinator()))
            scraped = f"count_over_time(up[1m]) > {min(10, self.pace.rate_window_seconds) / self.pace.scrape_seconds}"
            wait_for(lambda: len(query(self.prometheus_url, scraped)) == 2 * len(self.estate.sites))
            for site in self.estate.sites.values():
                stack.enter_context(self._daemon("agent", site.name, self._agent(site)))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def get(self, daemon, route, **params):
        return httpx.get(self.urls[daemon] + route, params=params, timeout=30).raise_for_status()

    def queries(self):
        """The Unix time and the text of each instant query so far, from Prometheus's own log."""
        lines = (self.folder / "queries.log").read_text().split("\n")[:-1]
        asked = [json.loads(line)["params"] for line in lines]
        return [(datetime.fromisoformat(one["end"]).timestamp(), one["query"]) for one in asked if not one["step"]]

    def logs(self):
        return "\n".join(f"--- {name}\n{(self.folder / f'{name}.log').read_text()[-6000:]}" for name in self.urls)

    def _daemon(self, kind, name, config):
        path = self.folder / f"{name}.toml"
        common = {"state_dir": f"state/{name}", "listen": self.urls[name].removeprefix("http://")}
        path.write_text(tomli_w.dumps(common | {"timing": self._timing} | config))
        return running(sys.executable, "-m", "tidewatt", kind, "--config", path, log=self.folder / f"{name}.log")

    def _history(self):
        """The users' past. The counter starts again with the real HAProxy, so that its scrapes continue the series."""
        spacing, now = self.pace.rate_window_seconds // 2, int(time.time())
        for name, site in self.estate.sites.items():
            series = f'haproxy_frontend_http_requests_total{{job="haproxy",instance="lb",site="{name}",proxy="users"}}'
            first, restart = now - _HISTORY_DAYS * 86400, int(site.first_request_at)
            for at in range(first, restart, spacing):
                yield f"{series} {arrived(name, at) - arrived(name, first):.0f} {at}\n"
            yield f"{series} {arrived(name, restart) - arrived(name, first):.0f} {restart}\n"
        yield "# EOF\n"

    def _scraping(self):
        def job(name, instance, port_of):
            targets = [
                {"targets": [f"127.0.0.1:{port_of(site)}"], "labels": {"site": site.name, "instance": instance}}
                for site in self.estate.sites.values()
            ]
            return {"job_name": name, "static_configs": targets}

        return {
            "global": {
                "scrape_interval": f"{self.pace.scrape_seconds}s",
                "query_log_file": str(self.folder / "queries.log"),
            },
            "scrape_configs": [
                job("haproxy", "lb", lambda site: site.exporter_port),
                job("meter", "meter", lambda site: site.meter_port),
            ],
        }

    def _coordinator(self):
        for name in MEAN_RPS:
            (self.folder / f"{name}.token").write_text(secrets.token_hex())
        return {
            "sites": [{"name": name, "token": {"file": f"{name}.token"}} for name in MEAN_RPS],
            "links": [{"from": a, "to": b, "capacity_rps": 100} for a in MEAN_RPS for b in MEAN_RPS if a != b],
            "reserve": {"site_loss_share": 0},
            "schedule": {"debounce_seconds": self.pace.cycle_seconds},
        }

    def _agent(self, site):
        name, pace = site.name, self.pace
        self._write_files(site)
        queries = {"power_kw": "sum(site_power_watts{$selector}) / 1000"}
        if len(site.machines) > len(site.pool):  # HAProxy's health checks know nothing of the others
            queries["up"] = "machine_up{$selector}"
        balancer = {"driver": "haproxy", "mode": "control", "sockets": [str(site.socket)]}
        hardware = {"rate_rps": RATE_RPS, "idle_kw": IDLE_W / 1000, "peak_kw": PEAK_W / 1000, "embodied_kg": 1000}
        return {
            "cycle_seconds": pace.cycle_seconds,
            "backfill_days": _HISTORY_DAYS,
            "coordinator": {"url": self.urls["coordinator"], "token": {"file": f"{name}.token"}},
            "site": {
                "name": name,
                "pue": PUE,
                "base_load_kw": BASE_W / 1000,
                "boot_minutes": self.estate.boot_seconds / 60,
                "boot_kwh": (PEAK_W - IDLE_W) * self.estate.boot_seconds / 3.6e6,
                "standby_kw": STANDBY_W / 1000,
                "movable_share": 1 - self.estate.local_tenths / 10,
            },
            "prometheus": {
                "url": self.prometheus_url,
                "presets": ["haproxy"],
                "selector": f'site="{name}"',
                "rate_window_seconds": pace.rate_window_seconds,
                "queries": queries,
            },
            "carbon": {"provider": "file", "file": f"{name}-carbon.csv", "signal": "average"},
            "inventory": {"file": f"{name}-inventory.csv"},
            "fleet": {"utilization": 0.8, "repair_clusters": 1, "hardware": {"web": hardware}},
            "actuators": {
                "routing": balancer | {"backend": "sites"},
                "drain": [balancer | {"backend": "pool"}],
                "power": {"driver": "webhook", "mode": "control", "url": site.power_url, "secret": {"file": "hook"}},
            },
            "control": {
                "opt_in": {"power_saving": ["yes"]},
                "min_on_minutes": pace.lead_minutes,
                "min_off_minutes": 0,
                "shift_per_minute": pace.shift_per_minute,
                "weights_skip_unmovable": bool(self.estate.local_tenths),
            },
        }

    def _write_files(self, site):
        (self.folder / "hook").write_text(SECRET)
        rows = [f"{server},web,600,400,{'yes' if server in site.pool else 'no'}" for server in site.machines]
        header = "name,model,calendar_age_days,operating_age_days,power_saving"
        (self.folder / f"{site.name}-inventory.csv").write_text("\n".join([header, *rows]))
        now = step_start(datetime.now(UTC))
        steps = [now + number * STEP for number in range(-96 * _HISTORY_DAYS, 96)]
        rows = [f"{step.isoformat()},{self._carbon(site.name, step)}" for step in steps]
        (self.folder / f"{site.name}-carbon.csv").write_text("\n".join(["time,carbon_g_per_kwh", *rows]))
