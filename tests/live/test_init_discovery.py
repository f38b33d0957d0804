"""What `init` proposes from a real Prometheus and an inventory, and how many lines are then left to edit."""

import difflib
import json
import math
import re
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from typer.testing import CliRunner

from live.harness import DAY, MINUTE, SECRET, write_series
from support.processes import free_port
from support.prometheus import backfill, prometheus, query
from tidewatt.cli import app
from tidewatt.onboarding.configs import load_configs
from tidewatt.onboarding.discovery.hardware import drafted_inventory, gpu_servers
from tidewatt.onboarding.discovery.pools import Routing, propose_loads
from tidewatt.onboarding.discovery.sites import choose_label, sites_in
from tidewatt.onboarding.discovery.survey import BACK_ENDS, FRONT_ENDS, GPUS, NODES, Survey
from tidewatt_models.errors import InputError

NOW = datetime.now(UTC).replace(second=0, microsecond=0)
SCRAPE = 2 * MINUTE
ODD = "Zü\"rich' \\ $selector $window}\n[pv]\x1b"
ROLES = {"web1": "web", "web2": "web", "web3": "web", "db1": "db", "gpu1": "llm"}
MODELS = {"web": "PowerEdge R650", "db": "PowerEdge R750", "llm": "DGX H100"}


def series(name, rate=None, days=0, **labels):
    """A counter that rises by `rate` a second on average, or else a gauge of 1. It lasts until the tests are over."""
    text = ",".join(f"{label}={json.dumps(value, ensure_ascii=False)}" for label, value in labels.items())
    for step in range(-days * 720 - 10, 30):
        seconds = (NOW + step * SCRAPE).timestamp()
        total = (rate or 0) * (120 * (step + 10_000) + 4000 * math.sin(2 * math.pi * step / 720))
        value = total if rate is not None else 0.04 if name.endswith("_seconds") else 1
        yield f"{name}{{{text}}} {value} {seconds:.0f}\n".replace("\\u001b", "\x1b")


def node(job="node", **labels):
    yield from series("up", job=job, **labels)
    for mode in ("idle", "user"):
        yield from series("node_cpu_seconds_total", 0.5, job=job, cpu="0", mode=mode, **labels)


def balancer(front, back, servers, rps, days=0, **labels):
    labels |= {"job": "haproxy"}
    yield from series("haproxy_frontend_http_requests_total", rps, days, proxy=front, **labels)
    yield from series("haproxy_backend_http_responses_total", rps, days, proxy=back, code="2xx", **labels)
    yield from series("haproxy_backend_http_responses_total", 0, days, proxy=back, code="5xx", **labels)
    for stage in ("queue", "connect", "response"):
        yield from series(f"haproxy_backend_{stage}_time_average_seconds", None, days, proxy=back, **labels)
    for server in servers:
        yield from series("haproxy_server_status", proxy=back, server=server, state="UP", **labels)
        own = {"proxy": back, "server": server, "code": "2xx"}
        yield from series("haproxy_server_http_responses_total", rps / len(servers), **own, **labels)


def company():
    """Two sites. Neither the label's values nor node_exporter's job are the expected ones, and it goes by address."""
    for number, (code, rps) in enumerate((("ber", 30), ("par", 18))):
        for host in range(len(ROLES)):
            yield from node("linux", instance=f"10.0.{number}.{host}:9100", dc=f"{code}1", env="prod")
        web = [f"{code}-{name}" for name in ROLES if "web" in name]
        yield from balancer("public", "pool", web, rps, days=4, dc=f"{code}1", env="prod", instance=f"{code}-lb:8404")


def company_inventory(path):
    rows = [
        f"{site[:3].lower()}-{name},{site},{role},{MODELS[role]},10.0.{number}.{host}/24,2024-03-01"
        for number, site in enumerate(("Berlin", "Paris"))
        for host, (name, role) in enumerate(ROLES.items())
    ]
    path.write_text("\n".join(["Name,Site,Role,Type,IP Address,Purchased", *rows]))
    return path


def shops():
    """Two services on two kinds of server, with the same server names at both sites. Only one site runs chat."""
    for place in ("oslo", ODD):
        for name in ("web1", "web2", "gpu1"):
            yield from node(instance=f"{name}.example:9100", site=place)
            model = "=cmd()" if name == "web2" else f"Box {name[:3]}"
            yield from series("node_dmi_info", instance=f"{name}.example:9100", site=place, product_name=model)
        yield from series("DCGM_FI_DEV_GPU_UTIL", Hostname="gpu1", gpu="0", site=place)
        yield from balancer("fe_shop", "shop_pool", ["web1", "web2"], 20 if place == ODD else 10, site=place)
    yield from balancer("chat", "chat-backend", ["gpu1"], 4, site="oslo")
    yield from series("haproxy_server_http_responses_total", 1, proxy="Shop-Sites", server="to_b", site="oslo")


def cluster():
    """One site with Kubernetes and no load balancer."""
    for name in ("k1", "k2"):
        yield from series("kube_node_status_condition", node=name, condition="Ready", status="true")
        yield from series("container_cpu_usage_seconds_total", 3, node=name, container="app")


@pytest.fixture(scope="module")
def urls(program, tmp_path_factory):
    with ExitStack() as stack:
        found = {}
        for world in (company, shops, cluster):
            folder = tmp_path_factory.mktemp(world.__name__)
            backfill(program("promtool"), folder, [*world(), "# EOF\n"])
            found[world.__name__] = stack.enter_context(prometheus(program("prometheus"), folder, {}))
        yield SimpleNamespace(**found)


def run(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return done.exit_code, re.sub(" +", " ", done.output)


def init(folder, *flags, days=1):
    status, output = run("init", folder, "--coordinator", f"http://127.0.0.1:{free_port()}", "--days", days, *flags)
    assert status == 0, output
    configs = load_configs(sorted(folder.glob("*.toml")))
    return output, {one.site.name: one for one in configs.agents.values()}


def check(folder):
    return run("check", *(part for path in sorted(folder.glob("*.toml")) for part in ("--config", path)))


def edit(path, *pairs):
    text = path.read_text()
    for old, new in pairs:
        text, count = re.subn(f"(?m){old}", new, text)
        assert count == 1, old
    path.write_text(text)


def arrivals_rps(agent, service="default"):
    promql = agent.live().views[service].queries["arrivals_rps"].replace("$selector", agent.prometheus.selector)
    [found] = query(agent.prometheus.url, promql, time=NOW.timestamp())
    return float(found["value"][1]) / (1 + 4000 * 2 * math.pi / 86400)  # the wave's slope at NOW


@pytest.mark.prometheus
def test_two_sites_reach_shadow_in_nine_edited_lines(urls, tmp_path):
    folder, inventory = tmp_path / "config", company_inventory(tmp_path / "servers.csv")
    flags = "--site", "berlin", "--site", "paris", "--prometheus", urls.company, "--inventory", inventory
    output, agents = init(folder, *flags, days=5)
    assert "warn" not in output.replace("any warning", "")
    assert 'selector dc="ber1": the series of the site\'s servers have that value in dc' in output
    assert "node_exporter names 5 of the 5 servers, by the addresses in 'IP Address'" in output
    assert "no pool has the 2 servers with 'db', 'llm' in 'Role', 1 of them with GPUs" in output
    assert "3 of 'PowerEdge R650', 1 of 'PowerEdge R750', 1 of 'DGX H100'" in output
    assert [arrivals_rps(one, "web") for one in agents.values()] == pytest.approx([30, 18], rel=0.01)
    routes = yaml.safe_load((folder / "alertmanager.yml").read_text())["route"]["routes"]
    assert routes[1]["matchers"][1] == 'dc="par1"'

    written = {path: path.read_text() for path in folder.glob("*.*")}
    for site in agents:
        carbon = write_series(tmp_path / f"{site}.csv", "carbon_g_per_kwh", NOW.replace(minute=0) - DAY, [300] * 72)
        edit(
            folder / f"{site}.toml",
            ("^pue = .*", "pue = 1.3"),
            ("^boot_minutes = .*", "boot_minutes = 6"),
            ("^timezone = .*", f'timezone = "Europe/{site.title()}"'),
            ("^file = .*carbon.*", f'file = "{carbon}"'),
        )
    edit(folder / "coordinator.toml", ("^# (links = .*)  # EDIT", r"\1"))
    status, verdict = check(folder)
    assert (status, verdict.splitlines()[-1]) == (0, "Ready to run in shadow."), verdict
    assert (verdict.count("3 servers up, 0 off"), "and 2 links" in verdict) == (2, True)
    assert not any("# EDIT" in path.read_text() for path in written)
    diffs = (
        difflib.SequenceMatcher(None, old.split("\n"), path.read_text().split("\n")) for path, old in written.items()
    )
    changes = (change for diff in diffs for change in diff.get_opcodes() if change[0] != "equal")
    assert sum(max(end - start, new_end - new_start) for _, start, end, new_start, new_end in changes) == 9

    edit(folder / "paris.toml", ("^selector = 'dc.*", ""))
    for site in agents:
        edit(folder / f"{site}.toml", ("^(state_dir)", r"backfill_days = 1\n\1"))
    status, verdict = check(folder)
    assert (status, "fail selector berlin and paris read the same series for" in verdict) == (1, True), verdict


@pytest.mark.prometheus
def test_rows_are_found_by_their_series_when_only_the_label_names_the_site(urls, tmp_path):
    flags = "--prometheus", urls.company, "--inventory", company_inventory(tmp_path / "servers.csv")
    output, agents = init(tmp_path / "by-label", *flags, "--site-label", "dc")
    assert {name: one.inventory.sites for name, one in agents.items()} == {"ber1": ["Berlin"], "par1": ["Paris"]}
    assert "the rows with 'Paris' in 'Site', since their series have dc=\"par1\"" in output


@pytest.mark.prometheus
@pytest.mark.parametrize(
    ("sites", "warning"),
    [
        ([], "warn selector this Prometheus may hold other sites, whose load would be counted too: dc has 'ber1', 'p"),
        (["--site=x", "--site=y"], "warn selector no label is known to tell x and y apart"),
    ],
)
def test_what_cannot_be_told_is_said_and_left_open(urls, tmp_path, sites, warning):
    flags = "--prometheus", urls.company, "--inventory", company_inventory(tmp_path / "servers.csv")
    output, agents = init(tmp_path, *flags, *sites)
    assert (warning in output, "warn inventory none of 'Berlin', 'Paris' in 'Site'" in output) == (True, True), output
    for name, agent in agents.items():
        assert (agent.prometheus.selector, agent.inventory.sites, agent.pools) == ("", None, {})
        assert len(re.findall("(?m)^# (selector|sites) .*# EDIT", (tmp_path / f"{name}.toml").read_text())) == 2


@pytest.mark.prometheus
def test_without_an_inventory_one_is_drafted_and_any_label_value_stays_text(urls, tmp_path):
    output, agents = init(tmp_path, "--prometheus", urls.shops, "--site-label", "site")
    odd, oslo = agents.values()
    assert (odd.site.name, odd.pv, "\x1b" in output) == ("Zu-rich-selector-window-pv", None, False)
    rates = arrivals_rps(odd, "shop"), arrivals_rps(oslo, "shop"), arrivals_rps(oslo, "chat")
    assert rates == pytest.approx((20, 10, 4), rel=0.01)
    assert {name: one.servers for name, one in oslo.pools.items()} == {"gpu": {"gpu": ["yes"]}, "shop": {"gpu": ["no"]}}
    assert oslo.services["shop"].selector == 'proxy=~"Shop-Sites|fe_shop|shop_pool|shop_sites"'
    assert (list(odd.pools), list(odd.services)) == (["shop"], ["shop"])
    assert (tmp_path / "oslo-inventory.csv").read_text().splitlines() == [
        "name,model,gpu",
        "gpu1.example,Box gpu,yes",
        "web1.example,Box web,no",
        "web2.example,default,no",
    ]
    assert "warn ages" in output
    for name in agents:
        edit(tmp_path / f"{name}.toml", ("^# (calendar_age_days.*)# EDIT.*", r"\1"))
        write_series(tmp_path / f"{name}-carbon.csv", "carbon_g_per_kwh", NOW.replace(minute=0) - DAY, [300] * 72)
        edit(tmp_path / f"{name}.toml", ("^(state_dir)", r"backfill_days = 1\n\1"))
    status, verdict = check(tmp_path)
    assert status == 0, verdict


@pytest.mark.prometheus
def test_each_site_may_have_its_own_prometheus_and_inventory(urls, tmp_path):
    (tmp_path / "k.csv").write_text("host,age_days\nk1,100\nk2,100\nk3,100")
    inventories = "--inventory", f"lyon={tmp_path / 'k.csv'}", "--inventory", company_inventory(tmp_path / "all.csv")
    own = "--prometheus", f"lyon={urls.cluster}"
    output, agents = init(tmp_path / "both", *own, "--prometheus", f"paris={urls.company}", *inventories)
    assert [(one.prometheus.url, one.prometheus.selector) for one in agents.values()] == [
        (urls.cluster, ""),
        (urls.company, 'dc="par1"'),
    ]
    assert "warn load no preset gives load in requests/s" in output
    assert "kubernetes names 2 of the 3 servers; it has no series for 1 server, 'k3'" in output
    output, agents = init(tmp_path / "alone", *own, *inventories)
    lyon = agents["lyon"]
    assert (lyon.work_unit, lyon.prometheus.presets, arrivals_rps(lyon)) == (
        "cores",
        ["kubernetes"],
        pytest.approx(6, 0.01),
    )
    assert "warn work_unit cores, since no series of HAProxy was found" in output


def surveyed(nodes, fronts):
    return Survey({NODES: nodes, FRONT_ENDS: fronts})


@pytest.mark.parametrize(
    ("nodes", "fronts", "selectors", "words"),
    [
        ([{"dc": "A"}, {"dc": "b"}], [{"dc": "A"}], ['dc="A"', 'dc="b"'], "holds the site's name"),
        ([{"dc": n, "region": f"eu-{n}"} for n in "ab"], [], ['dc="a"', 'dc="b"'], "region would choose the same"),
        ([{"dc": "a", "zone": "b"}, {"dc": "b", "zone": "a"}], [], [], "dc and zone all fit, but choose different"),
        ([{"dc": "a"}, {"dc": "b"}], [{"job": "lb"}], [], "dc does so for their servers, but not for HAProxy's"),
        ([{"job": "node"}], [{"dc": "a"}, {"dc": "b"}], ['dc="a"', 'dc="b"'], "leaves out all series of nodes"),
        (
            [{"job": "node.a"}, {"job": "node.b"}],
            [{"job": "lb.a"}, {"job": "lb.b"}],
            [r'job=~"lb\\.a|node\\.a"', r'job=~"lb\\.b|node\\.b"'],
            "holds the site's name",
        ),
        ([{"instance": f"{host}.{n}"} for host in "xy" for n in "ab"], [], [], "no label is known to tell a and b"),
    ],
)
def test_a_label_is_chosen_only_if_nothing_speaks_against_it(nodes, fronts, selectors, words):
    chosen, finding = choose_label(surveyed(nodes, fronts), dict.fromkeys("ab"), None)
    assert (list(map(str, chosen.values())), words in finding.text) == (selectors, True), finding


@pytest.mark.parametrize(("listed", "selectors"), [(9, ['role="web"']), (10, [])])
def test_one_site_gets_a_selector_only_to_leave_out_servers_that_are_not_its_own(listed, selectors):
    nodes = [{"instance": f"s{number}", "role": "web" if number < 9 else "db"} for number in range(10)]
    inventory = drafted_inventory(nodes[:listed], Survey())
    assert list(map(str, choose_label(surveyed(nodes, []), {"x": inventory}, None).selections.values())) == selectors


@pytest.mark.parametrize(
    ("backs", "pools", "words"),
    [
        ({"shop": "w1 w2", "chat": "g1"}, {"gpu": ["llm"], "shop": ["web"]}, "pair off by name"),
        ({"shop": "w1", "chat": "w2 g1"}, {"web": ["llm", "web"]}, "with and without GPUs would stand in"),
        ({"shop": "w1", "images": "w2"}, {"web": ["web"]}, "all of HAProxy's requests"),
        ({"shop": "w1 g1 d1"}, {}, "HAProxy's requests reach every kind of server"),
        ({}, {}, "nothing shows which load is whose"),
    ],
)
def test_pools_follow_the_roles_that_get_requests(backs, pools, words):
    roles = {"w1": "web", "w2": "web", "g1": "llm", "d1": "db"}
    bare = drafted_inventory([{"node": name} for name in roles], Survey())
    inventory = replace(bare, labels={"Role": np.array([roles[name] for name in bare.names], dtype=object)})
    servers = [{"proxy": f"be_{back}", "server": name} for back, names in backs.items() for name in names.split()]
    fronts = [{"proxy": name} for name in ("shop", "chat") if name in backs]
    survey = Survey({FRONT_ENDS: fronts, BACK_ENDS: servers, GPUS: [{"Hostname": "g1"}]})
    loads = propose_loads({"a": Routing(inventory, survey)}, all_known=True)["a"]
    assert {name: pool.servers["Role"] for name, pool in loads.pools.items()} == pools
    assert words in " ".join(one.text for one in loads.findings)


def test_every_value_of_a_label_gets_a_file_name_of_its_own():
    assert list(sites_in(["../a", "A", "coordinator", "東京", "大阪"])) == [
        "a",
        "A-2",
        "coordinator-2",
        "site",
        "site-2",
    ]


def test_the_token_is_sent_and_never_shown(tmp_path, serve):
    mock = serve(lambda request: (401, f"bad {request.headers['Authorization']}"))
    (tmp_path / "token").write_text(SECRET)
    output, agents = init(tmp_path, "--prometheus", mock.url, "--prometheus-token-file", tmp_path / "token")
    assert [request.headers["Authorization"] for request in mock.requests] == [f"Bearer {SECRET}"]
    assert agents["site-1"].prometheus.token.file == tmp_path / "token"
    assert (SECRET in output + (tmp_path / "site-1.toml").read_text(), "warn prometheus" in output) == (False, True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--prometheus=berlin=http://a.invalid", "--prometheus=berlin=http://b.invalid"], "is given twice for berlin"),
        (["--site=a", "--prometheus=http://a.invalid", "--prometheus=b=http://b.invalid"], "which no --site does"),
        (["--site=a", "--site=b", "--prometheus=a=http://a.invalid"], "none is given for the site 'b'"),
    ],
)
def test_addresses_that_leave_a_site_in_doubt_are_refused(tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        run("init", tmp_path, "--days=0", *flags)


def test_a_count_of_no_gpus_is_read_however_it_is_written():
    cells = ["0", "0.0", "0,00", "", "N", "n/a", "8.0", "10"]
    bare = drafted_inventory([{"instance": f"s{number}"} for number in range(len(cells))], Survey())
    assert gpu_servers(replace(bare, labels={"GPUs": np.array(cells, dtype=object)}), Survey()) == {"s6", "s7"}
