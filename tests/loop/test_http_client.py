import os
import socket
import threading
from contextlib import closing, suppress

import pytest

from live.harness import mock_server
from tidewatt_runtime.http.client import CallError, HttpClient
from tidewatt_runtime.http.proxies import proxy_for


@pytest.fixture
def environment(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    return monkeypatch.setenv


@pytest.mark.parametrize(
    ("no_proxy", "direct", "proxied"),
    [
        ("192.0.2.0/25", "192.0.2.127:6443", "192.0.2.128"),
        ("x.example, 192.0.2.9/24", "192.0.2.7", "y.example"),
        ("2001:db8::/64,192.0.2.0/24", "[2001:db8::7]:6443", "[2001:db8:1::7]"),
        ("192.0.2.7", "192.0.2.7:9090", "192.0.2.70"),
        ("[2001:db8::7]:443", "[2001:db8::7]", "[2001:db8::7]:444"),
        ("Corp.example", "bmc.corp.example", "notcorp.example"),
        (".corp.example", "bmc.corp.example", "corp.example.org"),
        ("*.corp.example", "bmc.corp.example", "x.example"),
        ("x.example:9090", "x.example:9090", "x.example"),
        ("https://x.example,http://y.example", "x.example", "y.example"),
        ("192.0.2.0/99,[,:x,.,,/", "localhost", "192.0.2.7"),
    ],
)
def test_no_proxy_takes_ranges_addresses_and_domains(environment, no_proxy, direct, proxied):
    environment("HTTPS_PROXY", "proxy.example:3128")
    environment("NO_PROXY", no_proxy)
    assert [proxy_for(f"https://{host}/a") for host in (direct, proxied)] == [None, "http://proxy.example:3128"]
    assert proxy_for(f"http://{proxied}") is None
    environment("NO_PROXY", f"{no_proxy},*")
    assert proxy_for(f"https://{proxied}") is None


@pytest.mark.parametrize(("no_proxy", "answer"), [("2001:db8::/64", "proxy"), ("127.0.0.0/8", "peer")])
def test_a_call_goes_where_the_environment_says(environment, monkeypatch, no_proxy, answer):
    monkeypatch.setattr("tidewatt_runtime.http.proxies.is_loopback", lambda _: False)
    with mock_server(lambda _: "proxy") as proxy, mock_server(lambda _: "peer") as peer:
        environment("HTTP_PROXY", proxy.url)
        environment("NO_PROXY", no_proxy)
        with closing(HttpClient(peer.url, 10)) as client:
            assert client.fetch("GET", "/") == answer


@pytest.mark.parametrize("opening", [b"HTTP/1.1 200 OK\r\nX-Slow: ", b"HTTP/1.1 200 OK\r\nContent-Length: 999\r\n\r\n"])
def test_the_deadline_holds_against_a_peer_that_trickles(opening):
    done = threading.Event()

    def trickle():
        with listener.accept()[0] as peer, suppress(OSError):
            peer.sendall(opening)
            while not done.wait(0.05):
                peer.sendall(b"x")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = threading.Thread(target=trickle)
        server.start()
        client = HttpClient(f"http://127.0.0.1:{listener.getsockname()[1]}", 1)
        with closing(client), pytest.raises(CallError, match="no answer within 1 s"):
            client.call("GET", "/")
        done.set()
        server.join()
