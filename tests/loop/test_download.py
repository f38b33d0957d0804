"""Replies that go to a file, from real sockets."""

import io
import time
from contextlib import closing

import pytest

from live.harness import mock_server
from tidewatt_runtime.http import client as client_module
from tidewatt_runtime.http.client import CallError
from tidewatt_runtime.http.peer import Endpoint, PeerClient


def parts(count, *, pause_seconds=0.0, whole=True):
    def write(socket):
        socket.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
        for _ in range(count):
            socket.write(b"4\r\nrow\n\r\n")
            time.sleep(pause_seconds)
        socket.write(b"0\r\n\r\n" if whole else b"")

    return lambda _: write


def download(*urls):
    file = io.BytesIO()
    with closing(PeerClient(Endpoint(url=urls[0], standby_urls=list(urls[1:]), deadline_seconds=1), None)) as client:
        return client.call("GET", "/", into=file), file.getvalue()


def test_neither_the_deadline_nor_the_size_limit_ends_a_reply_that_keeps_coming(monkeypatch):
    monkeypatch.setattr(client_module, "MAX_REPLY_BYTES", 8)
    with mock_server(parts(12, pause_seconds=0.1)) as slow:
        assert download(slow.url)[1] == b"row\n" * 12


def test_a_cut_reply_is_an_error_and_the_next_address_starts_the_file_again():
    with mock_server(parts(5, whole=False)) as cut, mock_server(parts(2)) as sound:
        with pytest.raises(CallError):
            download(cut.url)
        assert download(cut.url, sound.url)[1] == b"row\n" * 2


def test_a_refusal_stays_out_of_the_file():
    with mock_server(lambda _: (422, {"detail": "no"}, {})) as refusing:
        reply, written = download(refusing.url)
    assert (reply.json(), written) == ({"detail": "no"}, b"")
