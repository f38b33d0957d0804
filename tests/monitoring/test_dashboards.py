"""What can be checked of the dashboards without a Grafana to render them."""

import re
import subprocess
import sys
from collections import Counter
from itertools import product

import pytest
import yaml

from monitoring.shipped import DASHBOARDS, GRAFANA, PANELS, ROOT, promtool_test, undocumented


def test_the_committed_dashboards_are_current(tmp_path):
    subprocess.run([sys.executable, GRAFANA / "generate.py", tmp_path], check=True)
    made, committed = ({p.name: p.read_text() for p in at.iterdir()} for at in (tmp_path, GRAFANA / "dashboards"))
    assert made == committed, "run python deploy/grafana/generate.py"


def test_the_reference_of_metrics_is_current():
    made = subprocess.check_output([sys.executable, ROOT / "deploy/prometheus/reference.py"], text=True)
    assert made == (ROOT / "docs/metrics.md").read_text(), "run python deploy/prometheus/reference.py > docs/metrics.md"


@pytest.mark.parametrize("name", DASHBOARDS)
def test_panels_have_their_own_ids_and_fill_the_grid_once(name):
    panels = DASHBOARDS[name]["panels"]
    assert len({panel["id"] for panel in panels}) == len(panels)
    boxes = [panel["gridPos"] for panel in panels]
    cells = Counter(
        cell
        for box in boxes
        for cell in product(range(box["x"], box["x"] + box["w"]), range(box["y"], box["y"] + box["h"]))
    )
    assert cells == Counter(product(range(24), range(max(box["y"] + box["h"] for box in boxes))))


def test_each_panel_is_described_and_uses_its_variables_as_grafana_escapes_them():
    for name, panel in PANELS:
        place = name, panel["title"]
        variables = {variable["name"]: variable for variable in DASHBOARDS[name]["templating"]["list"]}
        assert panel["description"], place
        assert panel["type"] in ("state-timeline", "table") or panel["fieldConfig"]["defaults"]["unit"], place
        assert len({target["refId"] for target in panel["targets"]}) == len(panel["targets"]), place
        for target in panel["targets"]:
            assert target["datasource"]["uid"] == panel["datasource"]["uid"] == "${datasource}", place
            assert variables["datasource"]["query"] == "prometheus"
            assert (undocumented(target["expr"]), "vector(" in target["expr"]) == ([], False), place
            uses = re.findall(r'(=~|=)"\$(\w+)"', target["expr"])
            assert len(uses) == target["expr"].replace('"$1"', "").count("$"), place
            assert all(variables[variable]["multi"] == (match == "=~") for match, variable in uses), place


def test_links_lead_to_dashboards_that_exist():
    by_uid = {board["uid"]: board for board in DASHBOARDS.values()}
    assert len(by_uid) == 6
    assert all(link["tags"] == ["tidewatt"] == board["tags"] for board in by_uid.values() for link in board["links"])
    urls = {link["url"] for _, panel in PANELS for link in panel["fieldConfig"]["defaults"].get("links", [])}
    [(uid, variable)] = [re.match(r"/d/([\w-]+)\?var-(\w+)=", url).groups() for url in urls]
    assert variable in [one["name"] for one in by_uid[uid]["templating"]["list"]]


def test_provisioning_offers_the_kind_of_data_source_that_the_dashboards_ask_for():
    [source] = yaml.safe_load((GRAFANA / "provisioning/datasources/prometheus.yml").read_text())["datasources"]
    assert {panel["datasource"]["type"] for _, panel in PANELS} == {source["type"]}


def expr_of(dashboard, title):
    return next(panel for name, panel in PANELS if (name, panel["title"]) == (dashboard, title))["targets"][0]["expr"]


@pytest.mark.prometheus
def test_savings_count_once_with_two_coordinators_and_keep_signals_and_estimates_apart(program, tmp_path):
    rows = [
        ("", "a", "average", 30),
        ("", "b", "average", -10),
        ("", "c", "marginal", 7),
        ("estimated_", "a", "average", 99),
    ]
    series = {
        f'tidewatt_{basis}saved_operating_carbon_kg{{instance="{instance}",site="{site}",signal="{signal}"}}': kg
        for (basis, site, signal, kg), instance in product(rows, ("old", "new"))
    }
    expected = {
        '{basis="realised",signal="average"}': 20,
        '{basis="realised",signal="marginal"}': 7,
        '{basis="estimated",signal="average"}': 99,
    }
    checks = [(1, expr_of("overview", "Operating carbon saved"), expected)]
    promtool_test(program("promtool"), tmp_path, {"savings": (series, checks)})


@pytest.mark.prometheus
def test_the_guards_panel_shows_its_gravest_state_from_either_daemon(program, tmp_path):
    [words] = next(panel for _, panel in PANELS if panel["title"] == "Guard")["fieldConfig"]["defaults"]["mappings"]
    codes = {shown["text"]: int(code) for code, shown in words["options"].items()}
    cases = {
        "No reading": ("control", []),
        "Watching": ("control", ["watching"]),
        "Releasing": ("control", ["watching", "releasing"]),
        "Would have tripped": ("shadow", ["watching", "tripped", "unhelped"]),
        "Tripped": ("control", ["tripped"]),
        "Waking did not help": ("control", ["watching", "tripped", "unhelped"]),
    }
    tests = {
        f"{text}, by {prefix}": (
            {
                f'{prefix}guard_{name}{{site="a",mode="{mode}"}}': int(name in true)
                for name in ("watching", "releasing", "tripped", "unhelped")
            },
            [(1, expr_of("site", "Guard").replace("$site", "a"), {"{}": codes[text]})],
        )
        for (text, (mode, true)), prefix in product(cases.items(), ("tidewatt_", "tidewatt_agent_"))
    }
    promtool_test(program("promtool"), tmp_path, tests)


@pytest.mark.prometheus
def test_the_overview_is_healthy_only_if_it_knows_so(program, tmp_path):
    def shows(value):
        return [(5, expr_of("overview", "tidewatt"), {} if value is None else {"{}": value})]

    well = {"tidewatt_leader": 1, "tidewatt_degraded": 0, 'tidewatt_site_degraded{site="a"}': 0}
    tests = {
        "well": (well, shows(0)),
        "a site is degraded": (well | {'tidewatt_site_degraded{site="b"}': 1}, shows(1)),
        "an alert fires": (well | {"tidewatt_reload_failed": 1}, shows(1)),
        "nothing is scraped": ({"up": 0}, shows(None)),
    }
    promtool_test(program("promtool"), tmp_path, tests)


@pytest.mark.prometheus
def test_clusters_stay_apart_under_an_external_label_and_the_releases_series_still_show(program, tmp_path):
    def twin(cluster, prometheus):
        return (
            f'tidewatt_server_cluster_available_servers{{site="a",server_cluster="{cluster}",cluster="{prometheus}"}}'
        )

    thanos = {twin(name, one): count for name, count in (("old", 30), ("new", 70)) for one in ("eu-1", "eu-2")}
    thanos['tidewatt_available_servers{site="a",cluster="eu-1"}'] = 70
    release = {f'tidewatt_available_servers{{site="a",cluster="{name}"}}': n for name, n in (("old", 30), ("new", 70))}
    checks = [
        (1, expr_of("fleet", title).replace("$sites", ".+"), samples)
        for title, samples in (
            ("Available servers", {"{}": 100}),
            ("Clusters", {'{site="a",cluster="old"}': 30, '{site="a",cluster="new"}': 70}),
        )
    ]
    promtool_test(program("promtool"), tmp_path, {"thanos": (thanos, checks), "release": (release, checks)})


@pytest.mark.prometheus
def test_a_timeline_with_nothing_to_show_has_a_row_that_says_so(program, tmp_path):
    """Grafana answers an empty one with "Data does not have a time field"."""
    timelines = [panel for _, panel in PANELS if panel["type"] == "state-timeline"]
    empty = [(1, f"sum({panel['targets'][0]['expr']})", {"{}": -1}) for panel in timelines]
    assert all("-1" in panel["fieldConfig"]["defaults"]["mappings"][0]["options"] for panel in timelines)
    alerts, well = expr_of("overview", "Alerts"), {"tidewatt_leader": 0, "tidewatt_store_up": 0}
    tests = {
        "nothing": ({"up": 1}, [*empty, (1, alerts, {'{alertname="All"}': -1})]),
        "an alert fires": (well, [(5, alerts, {'{alertname="TidewattStoreAway"}': 1})]),
    }
    promtool_test(program("promtool"), tmp_path, tests)


def test_units_add_no_second_space_group_large_sums_and_do_not_round_a_scaled_figure_to_one_digit():
    for name, panel in PANELS:
        shown, place = panel["fieldConfig"]["defaults"], (name, panel["title"])
        assert not shown.get("unit", "").startswith("suffix: "), place
        assert shown.get("unit") not in ("s", "kwatt", "reqps") or shown.get("decimals") != 0, place
        if any("carbon_kg" in target["expr"] for target in panel["targets"]):
            assert (shown["unit"], panel["targets"][0]["legendFormat"][:2]) == ("locale", "kg"), place
