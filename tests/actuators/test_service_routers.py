"""The routers of a site with several services."""

import asyncio
import re
import tomllib
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest

from support.haproxy import Backends, get, short_folder
from support.processes import running, wait_for
from support.receiver import SECRET, receiver
from tidewatt_agents.actuators.protocols import DriverError, Leg
from tidewatt_agents.config import AgentConfig
from tidewatt_models.errors import InputError

SITE = {
    "state_dir": ".",
    "site": {"name": "east", "pue": 1.4},
    "coordinator": {"url": "http://127.0.0.1:9470", "token": {"env": "TOKEN"}},
    "prometheus": {"url": "http://127.0.0.1:9090", "presets": ["node_exporter"]},
    "inventory": {"file": "servers.csv"},
    "carbon": {"provider": "neso"},
}


def drivers_of(routers):
    tables = {
        name: {"routing": router, "queries": {"arrivals_rps": f"vector({number})"}}
        for number, (name, router) in enumerate(routers.items())
    }
    return AgentConfig.parse(SITE | {"services": tables}, "test").drivers()


@pytest.fixture
def plant(monkeypatch):
    monkeypatch.setenv("HOOK_SECRET", SECRET)
    with receiver() as plant:
        plant.hook = {"driver": "webhook", "url": plant.url, "secret": {"env": "HOOK_SECRET"}}
        yield plant


def test_a_webhook_is_told_of_a_named_service_and_the_default_ones_calls_stay_as_released(plant):
    routers = drivers_of({"default": plant.hook, "café": plant.hook | {"url": f"{plant.url}?a=1"}}).routers
    for router in routers.values():
        assert router.read() == {"west": Leg(0)}
        router.route({"west": 0.25})
        router.restore()
    east = '{"site": "east", "role": "routing", '
    named, route, restore = (
        east + '"service": "caf\\u00e9", ',
        '"action": "route", "shares": {"west": 0.25}}',
        '"action": "restore"}',
    )
    assert [
        (method, path, headers["Tidewatt-Service"], body.decode()) for method, path, headers, body in plant.calls
    ] == [
        ("GET", "/hook", None, ""),
        ("POST", "/hook", None, east + route),
        ("POST", "/hook", None, east + restore),
        ("GET", "/hook?a=1", "caf%C3%A9", ""),
        ("POST", "/hook?a=1", "caf%C3%A9", named + route),
        ("POST", "/hook?a=1", "caf%C3%A9", named + restore),
    ]


def test_services_share_a_url_only_if_the_receiver_tells_them_apart(plant):
    routers = drivers_of({"web": plant.hook, "api": plant.hook}).routers
    with pytest.raises(DriverError, match="must have 'service': 'web'"):
        routers["web"].read()
    plant.state |= {"service": "web", "legs": {"west": {"share": 0.4, "share_range": [0.2, 0.4]}}}
    assert routers["web"].read() == {"west": Leg(0.4, share_range=(0.2, 0.4))}
    with pytest.raises(DriverError, match="must have 'service': 'api'"):
        routers["api"].read()


def test_services_cannot_share_an_httproute():
    route = {"driver": "httproute", "namespace": "shop", "route": "all"}
    with pytest.raises(InputError, match="have the same router"):
        drivers_of({name: route | {"backends": {"west": f"{name}-west"}} for name in ("web", "api")})


@pytest.mark.haproxy
def test_in_the_manuals_example_one_service_moves_and_the_other_cannot(program):
    manual = (Path(__file__).parents[2] / "docs" / "actuators.md").read_text()
    proxies, tables = re.findall(r"```\w+\n(.*?)```", manual.partition("## HAProxy")[2], re.DOTALL)[:2]
    servers = {"west.example.org:8080": "abroad", "10.0.0.1:80": "web-here", "10.0.0.1:81": "checkout-here"}
    sockets = servers | {":80": "web", ":81": "checkout", ":8080": "from", "127.0.0.1:8080": "from"}
    with short_folder() as folder, closing(Backends(folder, 10_000)) as backends:
        for name in servers.values():
            backends.start(name)
        head = (
            f"global\n  nbthread 1\n  maxconn 400\n  stats socket {folder}/admin level admin\ndefaults\n  mode http\n"
        )
        (folder / "cfg").write_text(head + re.sub(r"\S*:\d+", lambda one: f"unix@{folder}/{sockets[one[0]]}", proxies))
        config = SITE | tomllib.loads(tables.replace("/run/haproxy/admin.sock", f"{folder}/admin"))
        drivers = AgentConfig.parse(config, "the manual").drivers()

        def answers(service):
            return Counter(asyncio.run(get(folder / service)) for _ in range(32))

        with running(program("haproxy"), "-db", "-f", folder / "cfg", log=folder / "log"):
            wait_for(lambda: answers("web") == {"web-here": 32})
            assert list(drivers.routers) == ["web"]
            drivers.routers["web"].route({"west": 1.0})
            assert (answers("web")["abroad"] >= 30, answers("checkout")) == (True, {"checkout-here": 32})
            for drain in drivers.drains:
                drain.drain("app-1")
            assert answers("checkout") == {None: 32}  # even with no server left
