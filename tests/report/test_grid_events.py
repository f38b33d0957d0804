"""A scenario's grid events in the backtest's results."""

import html
import re

import numpy as np
import pytest

from support.scenarios import BATTERY, HOUR, START, inputs_of, site
from tidewatt_models.formats.grid import Settlement
from tidewatt_simulation.backtest.event_tally import EventTally
from tidewatt_simulation.backtest.policies import POLICIES
from tidewatt_simulation.backtest.replay import Run, replay
from tidewatt_simulation.backtest.settling import settle, settling_prices
from tidewatt_simulation.backtest.summary import Summary
from tidewatt_simulation.backtest.tables import STEPS, join_tables
from tidewatt_simulation.report.backtest import backtest_report


def event(hour, hours=1, name="a", limit_kw=50):
    return {"time": START + hour * HOUR, "hours": hours, "site": name, "limit_kw": limit_kw}


def test_each_event_is_settled_on_its_own_sites_ticks(tmp_path):
    events = [event(0, name="b"), event(0), event(0.5, 0.25), event(100)]
    tally = EventTally(inputs_of(tmp_path, [site("a"), site("b")], grid_events=events).scenario)
    terms = {"source": "scenario", "limit_kw": 50, "start": START, "end": START + HOUR, "learned_at": START}
    known = [Settlement(id="1", baseline_kw=90, baseline_method="plan", **terms)]
    for number, grid_kw in enumerate([80, 40, 50, 30, 999]):
        tally.add_tick("a", START + number * HOUR / 4, grid_kw, known)
        tally.add_tick("b", START + number * HOUR / 4, grid_kw + 1, ())
    assert [(one.site, one.asked_kw, one.delivered_kw, one.highest_kw, one.kept) for one in tally.outcomes()] == [
        ("a", 40, 40, 50, True),  # the first tick begins before the third minute
        ("b", None, None, 51, False),
        ("a", None, None, None, None),
    ]


def test_the_report_shows_what_was_asked_and_delivered(tmp_path):
    """All 500 servers draw 104 kW, and a little over 80 of them about 21. The charge would wait for the evening."""
    sites, events = [site("a", np.tile([100.0] * 10 + [800.0] * 14, 7), battery=BATTERY)], [event(6, 3, limit_kw=5)]
    inputs = inputs_of(tmp_path, sites, days=1, tick_minutes=60, grid_events=events)
    prices, policies = settling_prices(inputs), {}
    for name in ("always-on", "greedy"):
        (tmp_path / name).mkdir()
        run = Run(name, POLICIES[name], tmp_path, {}, loaded=inputs)
        policies[name] = settle(replay(run, tmp_path / name).totals, prices)
    [ignored], [kept] = (run.grid_events for run in policies.values())
    assert (ignored.kept, ignored.mean_kw, ignored.baseline_kw) == (False, pytest.approx(104), None)
    assert (kept.kept, kept.baseline_method) == (True, "plan")
    assert kept.delivered_kw >= kept.asked_kw == pytest.approx(21 - 5, abs=1)

    join_tables([tmp_path / "greedy"], tmp_path, [STEPS])
    about = {"scenario": "s.toml", "start": START, "days": 1, "seed": 1, "carbon_signal": "average"}
    page = backtest_report(Summary(**about, settling_prices=prices, policies=policies), inputs, tmp_path)
    text = " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())
    assert "It kept 1 of 1 grid event, and missed 0." in text
    assert "a no n/a n/a n/a 5.0 104.0 104.0 voluntary 2026-03-02 06:00 3" in text
    assert f"a yes {kept.asked_kw:.1f} {kept.delivered_kw:.1f} {kept.baseline_kw:.1f} 5.0" in text
    assert "Ticks of 60 minutes are longer than that" in text
