"""A reply that is read by its differences gives what a first reading gives."""

import json
import random
from datetime import timedelta

import numpy as np

from live.harness import NOON, mock_server
from tidewatt_agents.telemetry.prometheus.client import Prometheus, QueryError
from tidewatt_agents.telemetry.prometheus.settings import PrometheusSettings

NAMES = ["a", "b", "c", '"value":[1,"7"]', "ł"]


def test_any_sequence_of_replies():
    rng, series, notes = random.Random(0), [[name, "1"] for name in NAMES], {}

    def answer(request):
        result = [{"metric": {"node": name}, "value": [float(request.query["time"]), one]} for name, one in series]
        reply = {"status": "success", "data": {"resultType": "vector", "result": result}} | notes
        body = json.dumps(reply, separators=(",", ":")).encode()
        return lambda out: out.write(b"HTTP/1.0 200 OK\r\n\r\n" + body)

    changes = [
        *[lambda: rng.choice(series).__setitem__(1, rng.choice(["0", "1", "0.25", "-3"]))] * 4,
        lambda: rng.choice(series).__setitem__(1, rng.choice(["NaN", "+Inf", "1e-07"])),
        lambda: rng.choice(series).__setitem__(0, rng.choice(NAMES)),
        lambda: rng.shuffle(series),
        lambda: series.append(["d", "1"]) if len(series) < 6 else series.pop(0),
        lambda: notes.update(isPartial=True),
        lambda: None,
    ]
    with mock_server(answer) as mock:
        prometheus, labels, reused = Prometheus(PrometheusSettings(url=mock.url)), None, 0
        for turn in range(80):
            notes.clear()
            rng.choice(changes)()
            try:
                read = prometheus.by_server("up", NOON + timedelta(seconds=10.5 * turn), ["node"])
            except QueryError:
                assert notes
                continue
            assert (notes, read.labels) == ({}, [name for name, _ in series])
            np.testing.assert_array_equal(read.values, [float(one) for _, one in series])
            labels, reused = read.labels, reused + (read.labels is labels)
    assert reused >= 20
