import base64
import json
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from support.cli import tidewatt
from support.scenarios import HISTORY_HOURS, both_ways, lively_sites, site, write_scenario
from tidewatt_models.errors import InputError
from tidewatt_runtime.files.documents import read_toml
from tidewatt_simulation.backtest.policies import POLICIES
from tidewatt_simulation.backtest.replay import Run, replay
from tidewatt_simulation.backtest.tables import COLUMNS
from tidewatt_simulation.overrides import parse_assignment, with_overrides

pytestmark = pytest.mark.slow

NAMES = ("=<b>$dirty$ & co", "NA")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("backtest")
    sites = lively_sites(NAMES)
    path = write_scenario(folder, sites, links=both_ways(*NAMES, 1500))
    sweep = "sites.*.pv_kw.scale=0,2"
    result = tidewatt("backtest", path, "--out", folder / "out", "--variant-days", 1, "--sweep", sweep, "--ticks")
    assert result.returncode == 0, result.stderr
    tables = (pd.read_csv(folder / "out" / name, keep_default_na=False) for name in ("steps.csv", "clusters.csv"))
    return json.loads((folder / "out" / "summary.json").read_text()), *tables, sites, folder / "out"


def rows_of(policy, path, folder):
    folder.mkdir()
    replay(Run(policy, POLICIES[policy], path, read_toml(path), ticks=True), folder)
    return (folder / "steps.csv").read_text().splitlines()


@pytest.mark.parametrize("policy", POLICIES)
def test_every_total_is_recomputed_from_the_tables_and_the_scenario(run, policy):
    summary, steps, clusters, sites, _ = run
    operating_kg = embodied_kg = starts = late = 0
    for spec, name in zip(sites, ("'" + NAMES[0], NAMES[1]), strict=True):
        rows = steps[(steps.policy == policy) & (steps.site == name)]
        hours = slice(HISTORY_HOURS, HISTORY_HOURS + 48)
        operating_kg += rows.grid_kw @ spec["carbon_g_per_kwh"][hours] / 1000
        load_rps = rows.interactive_served_rps + rows.batch_served_rps
        np.testing.assert_allclose(rows.power_kw, 0.2 * rows.active_servers + 0.005 * load_rps, atol=1e-6)
        supply_kw = rows.grid_kw + rows.pv_used_kw + rows.discharge_kw - rows.charge_kw
        np.testing.assert_allclose(supply_kw, rows.power_kw, atol=1e-6)
        assert (rows.pv_used_kw <= spec["pv_kw"][hours] + 1e-6).all()
        stored_kwh = 100 + np.cumsum(0.95 * rows.charge_kw - rows.discharge_kw / 0.95)
        assert stored_kwh.between(40 - 1e-6, 180 + 1e-6).all()
        overdue = rows.batch_arrived_rps.cumsum().shift(11, fill_value=0) - rows.batch_served_rps.cumsum()
        late += overdue.clip(0, rows.batch_arrived_rps.shift(11, fill_value=0)).sum()
        for cluster in spec["clusters"]:
            mine = (clusters.policy == policy) & (clusters.site == name) & (clusters.cluster == cluster["name"])
            active = clusters[mine].active.to_numpy()
            daily = active.reshape(2, 24).mean(axis=1)
            started = clusters[mine].starts.sum()
            assert started >= active.max() - active[0] - 1e-6
            embodied_kg += (cluster["embodied_kg"] * daily**2 / (1000 * daily + 1000 * cluster["servers"])).sum()
            embodied_kg += cluster.get("start_kg", 0) * started
            starts += started
    rows = steps[steps.policy == policy]
    assert rows.interactive_served_rps.sum() == pytest.approx(rows.interactive_arrived_rps.sum())
    recomputed = {
        "operating_kg": operating_kg,
        "embodied_kg": embodied_kg,
        "total_kg": operating_kg + embodied_kg,
        "sla_violation_share": rows.sla_violated.mean(),
        "late_batch_share": late / rows.batch_arrived_rps.sum(),
        "server_starts": starts,
        "steps_in_fallback": 0,
    }
    assert {key: summary["policies"][policy][key] for key in recomputed} == pytest.approx(recomputed, abs=1e-6)


def test_ticks_add_up_to_steps_and_to_the_share_of_violations(run):
    summary, steps, *_, out = run
    ticks = pd.read_csv(out / "ticks.csv", keep_default_na=False)
    assert list(ticks) == [
        *("policy", "time", "site", "interactive_rps", "batch_rps", "powered_servers", "serving_servers"),
        *("capacity_rps", "power_kw", "grid_kw"),
    ]
    np.testing.assert_allclose(ticks.capacity_rps, 10 * ticks.serving_servers)
    hourly = ticks.assign(time=ticks.time.str[:14] + "00:00Z").groupby(["policy", "time", "site"]).mean()
    same = steps.set_index(["policy", "time", "site"]).loc[hourly.index]
    np.testing.assert_allclose(hourly[["powered_servers", "grid_kw"]], same[["active_servers", "grid_kw"]], atol=1e-6)
    for policy in ("always-on", "static", "greedy", "tidewatt"):  # whose batch yields
        own = ticks[ticks.policy == policy]
        share = (own.interactive_rps > own.capacity_rps + 1e-6).mean()
        assert summary["policies"][policy]["sla_violation_tick_share"] == pytest.approx(share)


def test_without_batch_timing_work_runs_as_it_arrives(run):
    variants = run[0]["variants"]
    assert variants["without batch timing"]["unfinished_batch_share"] < 0.005
    assert variants["as set"]["unfinished_batch_share"] > 0.05


def test_a_backtest_keeps_boots_drains_and_budgets(tmp_path):
    """Load falls from 300 servers' worth to 100 at 06:00, and at 12:00 it comes back."""
    demand_rps = np.full(HISTORY_HOURS + 24, 3000.0)
    demand_rps[HISTORY_HOURS + 6 : HISTORY_HOURS + 12] = 1000
    control = {"stops_per_hour": 30, "drains_at_once": 4, "wakes_per_minute": 3}
    path = write_scenario(tmp_path, [site("a", demand_rps=demand_rps, control=control)], days=1, tick_minutes=5)
    rows_of("tidewatt", path, tmp_path / "rows")
    ticks = pd.read_csv(tmp_path / "rows" / "ticks.csv", names=COLUMNS["ticks.csv"])
    assert 315 <= ticks.powered_servers[0] == ticks.serving_servers[0] < 500, "it starts settled"
    change = ticks.powered_servers.diff().fillna(0)
    woken, stopped = change.clip(lower=0), -change.clip(upper=0)
    assert (woken.max(), stopped.max(), stopped.rolling(12).sum().max()) == (3 * 5, 4, 30)
    # Those that do not serve have been woken in this tick or the last, or are off from the next.
    in_between = woken.rolling(2, min_periods=1).sum() + stopped.shift(-1)
    assert ((ticks.powered_servers - ticks.serving_servers) == in_between)[:-1].mean() > 0.97


def test_more_knowledge_and_more_levers_emit_less(run):
    policies = run[0]["policies"]
    total_kg = [
        policies[name]["settled_total_kg"] for name in ("oracle", "tidewatt", "paper", "shift", "static", "always-on")
    ]
    assert total_kg == sorted(total_kg)
    for key in ("unfinished_batch_rps_hours", "battery_change_kwh"):
        assert policies["oracle"][key] == pytest.approx(policies["tidewatt"][key], abs=0.5)


def test_sweeps_and_variants_change_what_they_say(run):
    summary = run[0]
    dark, bright = (point["policies"]["tidewatt"]["operating_kg"] for point in summary["sweep"])
    assert dark > summary["policies"]["tidewatt"]["operating_kg"] > bright
    variants = summary["variants"]
    assert variants["without routing"]["operating_kg"] > variants["as set"]["operating_kg"]
    assert variants["without age-aware dispatch"]["embodied_kg"] > variants["as set"]["embodied_kg"]
    assert variants["site_loss_share = 1"]["total_kg"] > variants["as set"]["total_kg"]
    assert variants["without battery"]["battery_change_kwh"] == 0


def test_the_report_needs_nothing_from_outside_and_keeps_names_as_text(run):
    page = (run[-1] / "report.html").read_text()
    assert "=&lt;b&gt;$dirty$ &amp; co" in page
    assert not re.search(r"<script|href=|<b>\$dirty", page)
    pictures = re.findall(r'src="([^"]*)"', page)
    assert len(pictures) == 10
    drawn = [
        ElementTree.fromstring(base64.b64decode(uri.removeprefix("data:image/svg+xml;base64,"))) for uri in pictures
    ]
    assert any(NAMES[0] in text for svg in drawn for text in svg.itertext())


def test_always_on_follows_the_servers_that_really_ran(tmp_path):
    rows = rows_of("always-on", write_scenario(tmp_path, [site("a", active_servers=123)]), tmp_path / "rows")
    assert {row.split(",")[7] for row in rows} == {"123"}


def test_a_star_reaches_sites_that_leave_their_budgets_at_the_defaults():
    document = {"sites": [{"control": {"margin": 0.1}}, {}]}
    changed = with_overrides(document, {"sites.*.control.stops_per_hour": 7})
    assert changed["sites"] == [{"control": {"margin": 0.1, "stops_per_hour": 7}}, {"control": {"stops_per_hour": 7}}]


def test_overrides_reach_into_lists_by_name_number_or_star():
    document = {"sites": [{"name": "a", "battery": {"soc": 0}}, {"name": "b"}], "links": [{}, {}]}
    changes = {"sites.*.battery.soc": 1, "sites.b.pue": 2, "links.2.capacity_rps": 3, "reserve.confidence": 0.9}
    assert with_overrides(document, changes) == {
        "sites": [{"name": "a", "battery": {"soc": 1}}, {"name": "b", "pue": 2}],
        "links": [{}, {"capacity_rps": 3}],
        "reserve": {"confidence": 0.9},
    }
    assert parse_assignment("k=0.6, auto", "--sweep") == ("k", [0.6, "auto"])
    with pytest.raises(InputError, match=r"sites\.c\.pue: matches nothing"):
        with_overrides(document, {"sites.c.pue": 1})


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--policy", "best"], "there is no policy 'best'"), (["--sweep", "sites.*.pue=1.2,0"], "site 'dirty', pue")],
)
def test_a_bad_request_leaves_earlier_results_alone(tmp_path, flags, cause):
    (tmp_path / "summary.json").write_text("earlier")
    result = tidewatt("backtest", write_scenario(tmp_path), "--out", tmp_path, *flags)
    assert (result.returncode, cause in result.stderr, "Traceback" in result.stderr) == (2, True, False)
    assert (tmp_path / "summary.json").read_text() == "earlier"


def test_the_papers_studies_run_on_generated_sites(tmp_path):
    result = tidewatt("study", "paper", "--out", tmp_path, "--days", 1)
    assert result.returncode == 0, result.stderr
    study = json.loads((tmp_path / "summary.json").read_text())
    carbon, reserve = study["carbon"], study["reserve"]
    assert carbon["proposed"]["total_kg"] < carbon["M2"]["total_kg"] < carbon["M1"]["total_kg"]
    assert (
        reserve["with backups"]["sla_violation_share"] < 0.015 < 0.5 < reserve["without backups"]["sla_violation_share"]
    )
    assert (tmp_path / "report.html").read_text().count("<img") == 7
