"""Readers of a ledger that never ends, over real sockets."""

import gc
import itertools
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import httpx
import pytest

from support.processes import wait_for
from support.records import step
from tidewatt_controller.api import ledger as routes
from tidewatt_controller.api.access import Access
from tidewatt_controller.store.errors import AwayError
from tidewatt_controller.store.ledger import Window
from tidewatt_models.ledger.rows import LedgerRow
from tidewatt_runtime.http.server import new_app, serving

PAGE = [LedgerRow(**dict(step(0)), site="a", operating_kg=4, embodied_kg=1)] * 50


@contextmanager
def client_of(pages):
    ledger, access = SimpleNamespace(window=lambda *_: Window([], False), pages=pages), Access({}, None, None)
    app = new_app("a ledger", access.gate)
    app.include_router(
        routes.ledger_routes(SimpleNamespace(store=SimpleNamespace(ledger=ledger))), dependencies=access.readers
    )
    app.get("/metrics", dependencies=access.readers)(lambda: "scraped")
    with serving(app, "127.0.0.1:0") as port, httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=30) as client:
        yield client


def test_readers_that_stall_keep_out_no_scrape_and_those_that_leave_cost_nothing_more():
    made, ended = itertools.count(), []

    def pages(_):
        try:
            while next(made) < 5000:  # 300 MB, which no socket buffers
                yield PAGE
        finally:
            ended.append(True)

    with client_of(pages) as client:
        with ExitStack() as stack:
            for _ in range(5):
                stack.enter_context(client.stream("GET", "/v1/ledger"))
            assert client.get("/metrics").json() == "scraped"
        wait_for(lambda: (gc.collect(), len(ended))[1] == 5)
    assert next(made) < 5000


def test_a_reader_past_the_limit_waits_until_another_has_left(monkeypatch):
    monkeypatch.setattr(routes, "MAX_STREAMS", 1)
    replies = iter([itertools.repeat(PAGE, 5000), [], []])
    with client_of(lambda _: next(replies)) as client:
        with client.stream("GET", "/v1/ledger"), pytest.raises(httpx.ReadTimeout):
            client.get("/v1/ledger", timeout=0.3)
        assert client.get("/v1/ledger").json() == {"steps": [], "truncated": False}


def test_a_reply_that_the_database_cuts_short_does_not_pass_as_whole():
    def pages(_):
        yield PAGE
        raise AwayError("the database is away")

    with client_of(pages) as client, pytest.raises(httpx.RemoteProtocolError):
        client.get("/v1/ledger")
