from contextlib import ExitStack, closing

import pytest

from support.haproxy import Backends, ask, haproxy, short_folder
from support.processes import running, wait_for
from tidewatt_agents.actuators.haproxy import HaproxyDrain, HaproxyRouter, HaproxySettings
from tidewatt_agents.actuators.protocols import DriverError, PartlyReadError, Presence

pytestmark = pytest.mark.haproxy
SERVERS = ["web-1", "web-2"]


@pytest.fixture
def folder(program):
    with short_folder() as folder, ExitStack() as stack:
        backends = stack.enter_context(closing(Backends(folder, 1000)))
        for name in SERVERS:
            backends.start(name)
        for site in ("east", "west"):
            stack.enter_context(haproxy(program("haproxy"), folder, site, ["east", "west", "north"], SERVERS))
        yield folder, backends


def settings(folder, backend, *sites):
    sockets = [f"{folder}/{site}.admin" for site in sites or ["east"]]
    return HaproxySettings(driver="haproxy", sockets=sockets, backend=backend)


def test_weights_never_exceed_the_share_keep_home_as_a_fallback_and_are_restored(folder):
    path, _ = folder
    router = HaproxyRouter(settings(path, "sites"), "east")
    for share in (0.001, 0.25, 0.337, 1.0):
        router.route({"west": share})
        assert share - 0.008 <= router.read()["west"].share <= share
    assert ask(path, "east", "get weight sites/to_east").split()[0] == "1"
    wait_for(lambda: router.read()["west"].up and not router.read()["north"].up)
    router.restore()
    assert ask(path, "east", "get weight sites/to_east").strip() == "256 (initial 256)"
    assert router.read()["west"].share == 0


def test_a_drained_server_is_busy_until_its_requests_end(folder):
    path, backends = folder
    drain = HaproxyDrain(settings(path, "pool"))
    backends.gate.clear()
    requests = backends.send("east", 2)
    wait_for(lambda: drain.read()["web-1"].busy)
    drain.drain("web-1")
    assert drain.read()["web-1"] == Presence(open=False, healthy=True, busy=True)
    backends.gate.set()
    assert requests.result() == {"web-1": 1, "web-2": 1}
    wait_for(lambda: not drain.read()["web-1"].busy)
    assert backends.send("east", 10).result() == {"web-2": 10}
    backends.stop("web-1")
    wait_for(lambda: drain.read()["web-1"] == Presence(open=False, healthy=False))
    backends.start("web-1")
    wait_for(lambda: drain.read()["web-1"] == Presence(open=False, healthy=True))
    drain.restore("web-1")
    assert backends.send("east", 10).result() == {"web-1": 5, "web-2": 5}


def test_a_server_that_only_some_have_closed_neither_serves_nor_is_empty(folder):
    path, _ = folder
    both = HaproxyDrain(settings(path, "pool", "east", "west"))
    both.drain("web-1")
    assert both.read()["web-1"] == Presence(open=False, healthy=True)
    ask(path, "west", "set server pool/web-1 state ready")
    assert both.read()["web-1"] == Presence(open=False, healthy=True, busy=True)


def test_a_server_that_only_some_have_is_not_overlooked(folder):
    path, _ = folder
    for server in ("pool/web-2", "sites/to_north"):
        assert "deleted" in ask(path, "east", f"set server {server} state maint; del server {server}")
    assert HaproxyDrain(settings(path, "pool", "east", "west")).read()["web-2"].protected
    with pytest.raises(DriverError, match="not every HAProxy has the server 'to_north'"):
        HaproxyRouter(settings(path, "sites", "east", "west"), "east").read()


def test_one_haproxy_that_is_down_does_not_hide_the_other(folder):
    path, _ = folder
    ask(path, "east", "set server pool/web-1 state drain")
    with pytest.raises(PartlyReadError, match="No such file") as raised:
        HaproxyDrain(settings(path, "pool", "north", "east")).read()
    assert [raised.value.servers[name].open for name in SERVERS] == [False, True]


def test_the_operators_maintenance_and_a_missing_health_check_are_seen(folder):
    path, _ = folder
    ask(path, "east", "set server pool/web-1 state maint; disable health pool/web-2")
    seen = HaproxyDrain(settings(path, "pool")).read()
    assert (seen["web-1"].held, seen["web-2"].held, seen["web-2"].protected) == (True, False, True)


@pytest.mark.parametrize("name", ["x; set server pool/web-2 state maint", "web-2 state maint;x", "#2", "a\nb", "a/b"])
def test_a_hostile_name_is_never_sent(folder, name):
    drain = HaproxyDrain(settings(folder[0], "pool"))
    with pytest.raises(DriverError, match="cannot be the name of a server"):
        drain.drain(name)
    assert all(seen.open and not seen.held for seen in drain.read().values())


def test_mistakes_are_named(folder):
    path, _ = folder
    with pytest.raises(DriverError, match="back end nope: Can't find backend"):
        HaproxyDrain(settings(path, "nope")).read()
    with pytest.raises(DriverError, match="No such server"):
        HaproxyDrain(settings(path, "pool")).drain("web-9")
    with pytest.raises(DriverError, match="no server 'to_south'"):
        HaproxyRouter(settings(path, "sites"), "south").read()
    with pytest.raises(DriverError, match="No such file"):
        HaproxyDrain(settings(path, "pool", "north")).read()


def test_inspection_finds_a_socket_that_only_reads_and_a_balance_that_refuses_weights(program, folder):
    path, _ = folder
    assert HaproxyRouter(settings(path, "sites").replace(mode="control"), "east").setup_warnings([], 10) == []
    config = (path / "east.cfg").read_text().replace(f"{path}/east.", f"{path}/odd.")
    (path / "odd.cfg").write_text(config.replace("level admin", "level operator").replace("roundrobin", "static-rr"))
    with running(program("haproxy"), "-db", "-f", path / "odd.cfg", log=path / "odd.log"):
        wait_for((path / "odd.admin").exists)
        odd = settings(path, "sites", "east", "odd")
        assert HaproxyRouter(odd, "east").setup_warnings([], 10) == [
            f"control needs level admin on the socket {path}/odd.admin",
            "balance static-rr may refuse or ignore the weights, so use roundrobin",
        ]
        with pytest.raises(DriverError, match="needs level admin"):
            HaproxyDrain(settings(path, "pool", "odd").replace(mode="control")).setup_warnings([], 10)
