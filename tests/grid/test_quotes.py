"""Quotes against hand calculations. Each allows 2% for the meter, and batch gets only 92% of a limit."""

from datetime import timedelta

import pytest

from tidewatt_models.flex import quote
from tidewatt_models.formats.grid import Flexibility
from tidewatt_models.formats.problem import Problem
from tidewatt_models.planner import plan

HOUR = timedelta(hours=1)
# 1,000 requests/s need 100 servers, and a quote adds one.
SERVICE_KW = 1.02 * (101 * 0.1 + 1000 * 0.005)
BATTERY = {"capacity_kwh": 10, "power_kw": 8, "efficiency": 1, "min_soc": 0, "max_soc": 1, "soc": 1}


def site(name="a", active_now=100, **changes):
    cluster = {"name": "c", "servers": 400, "rate_rps": 20, "utilization": 0.5, "idle_kw": 0.1, "peak_kw": 0.2}
    cluster |= {"embodied_kg": 0, "calendar_age_days": 1, "remaining_life_days": 1000, "active_now": active_now}
    series = {"carbon_g_per_kwh": [400] * 6, "interactive_rps": [1000] * 6}
    return {"name": name, "pue": 1, "clusters": [cluster], "boot_minutes": 10} | series | changes


def limit_kw(*sites, notice=0, hours=2, links=(), **known):
    problem = Problem.parse({"start": "2026-01-05T00:00:00Z", "sites": list(sites), "links": list(links)}, "test")
    return quote(problem, plan(problem), "a", problem.start, notice * HOUR, hours * HOUR, Flexibility(**known)).limit_kw


@pytest.mark.parametrize(
    ("changes", "asked", "expected_kw"),
    [
        ({}, {}, SERVICE_KW),
        ({"battery": BATTERY}, {}, SERVICE_KW - 10 / 2),
        ({"battery": BATTERY}, {"hours": 1}, SERVICE_KW - 8),
        ({"battery": BATTERY | {"soc": 0}}, {}, SERVICE_KW),
        ({"battery": BATTERY | {"soc": 0}}, {"notice": 2, "peak_kw": 100.0}, SERVICE_KW - 10 / 2),
        ({"pv_kw": [10] * 6}, {"sure_pv_kw": [4.0] * 6}, SERVICE_KW - 4),
        (
            {"batch": [{"name": "q", "released": [900] * 6, "due": [0, 400, 400, 400, 400, 900]}]},
            {},
            (SERVICE_KW + 3) / 0.92,
        ),
        ({"active_now": 300, "stops_per_hour": 60}, {}, 1.02 * (300 * 0.1 + 5)),
        ({}, {"least_servers": {"c": 200}}, 1.02 * (200 * 0.1 + 5)),
    ],
)
def test_one_site(changes, asked, expected_kw):
    assert limit_kw(site(**changes), **asked) == pytest.approx(expected_kw, abs=0.1)


@pytest.mark.parametrize(("notice", "expected_kw"), [(0, SERVICE_KW), (1, 1.02 * (41 * 0.1 + 400 * 0.005))])
def test_another_site_helps_only_once_its_servers_can_have_booted(notice, expected_kw):
    links = [{"from": "a", "to": "b", "capacity_rps": 600, "cost_per_rps_hour": 1e-6}]
    assert limit_kw(site(), site("b"), notice=notice, links=links) == pytest.approx(expected_kw, abs=0.1)
