"""What `check` says of sites that count the same things, of long queries, and in its last line."""

import pytest

from live.harness import NOON, SERVERS, Telemetry
from tidewatt.onboarding.check import check, readiness
from tidewatt.onboarding.promql import exclude_each_other, selectors_in


@pytest.fixture
def site(configure, tmp_path):
    def write(name="a", **changes):
        (tmp_path / "now").write_text(NOON.isoformat())
        return configure(name, clock_file="../now", **changes).state_dir / "agent.toml"

    return write


def failures(*paths):
    return {one.subject: one.text for one in check(paths).get("together", []) if one.status == "fail"}


def test_one_prometheus_behind_two_addresses_shows_in_the_history(site, serve, telemetry):
    other = Telemetry()
    paths = site("a"), site("b", prometheus={"url": serve(other).url})
    assert failures(*paths) == {}, "equal server names, queries and constant loads prove nothing"
    telemetry.values["arrivals"] = other.values["arrivals"] = lambda time: 30 + time.hour
    assert "a and b read the same series for arrivals_rps, so" in failures(*paths)["selector"]


def test_two_sites_may_not_count_the_same_rows_of_an_inventory(site, serve):
    paths = site("a"), site("b", prometheus={"url": serve(Telemetry()).url}, inventory={"file": "../a/inventory.csv"})
    assert failures(*paths)["servers"].startswith("a and b both count 10 servers, such as 'web1'")


def test_one_file_alone_shows_load_on_servers_that_are_not_the_sites(site, telemetry):
    telemetry.values["loads"] = [({"instance": name}, 4) for name in (*SERVERS[:3], "paris1")]
    path = site(prometheus={"queries": {"server_load_rps": "loads"}})
    [text] = (one.text for one in check([path])["site a"] if one.subject == "selector")
    assert text.startswith("25% of the load is served outside this site's pools, by 1 server, 'paris1'")


def test_a_long_query_that_fails_is_shown_by_the_series_that_it_reads(site):
    path = site(prometheus={"presets": ["haproxy"], "selector": 'dc="a"', "queries": {"power_kw": "sum(watts)"}})
    texts = {one.subject: one.text for one in check([path])["site a"]}
    assert texts["power_kw"].endswith("The query: sum(watts)")
    assert 'The query reads haproxy_backend_http_responses_total{code="5xx",dc="a"}' in texts["error_share"]
    assert max(map(len, texts.values())) < 300


def test_the_last_line_says_whether_anything_is_in_control(site):
    def routed(name, mode):
        hook = {"driver": "webhook", "url": "http://balancer.invalid", "secret": {"file": "secret"}, "mode": mode}
        return site(name, actuators={"routing": hook})

    shadow, control, bare = routed("a", "shadow"), routed("b", "control"), site("c")
    assert readiness([shadow, bare]) == "Ready to run in shadow."
    assert readiness([control]).startswith("Ready to run in control")
    assert "real changes at b; the rest runs in shadow" in readiness([control, bare])


def test_the_series_of_a_query_are_found_past_strings_groupings_and_functions():
    query = 'sum by (to) (rate(a{x="}\\"",}[5m] offset 1h)) / on (dc) b:c or label_replace({y="1"}, "d{e}") * 1e3'
    assert selectors_in(query) == ['a{x="}\\""}', "b:c", '{y="1"}']
    others = 'a{dc="2"}', 'b{dc="1"}', 'a{dc=~"1|2"}', 'a{dc!="2"}', "a"
    assert [exclude_each_other('a{dc="1"}', other) for other in others] == [True, True, False, False, False]
