import json
import subprocess
from contextlib import contextmanager

import httpx

from support.processes import free_port, running, wait_for


@contextmanager
def prometheus(executable, folder, config):
    """A real Prometheus on loopback, with its data in `folder`/data. Gives its URL."""
    folder.mkdir(exist_ok=True)
    path = folder / "prometheus.yml"
    path.write_text(json.dumps({"global": {"scrape_interval": "1s", "evaluation_interval": "1s"}} | config))
    address = f"127.0.0.1:{free_port()}"
    flags = [f"--config.file={path}", f"--storage.tsdb.path={folder / 'data'}", f"--web.listen-address={address}"]
    with running(executable, *flags, log=folder / "prometheus.log"):
        wait_for(lambda: httpx.get(f"http://{address}/-/ready").is_success)
        yield f"http://{address}"


@contextmanager
def victoria_metrics(executable, folder, config=None, lines=()):
    """A real VictoriaMetrics on loopback, which scrapes as `config` says, and holds the OpenMetrics `lines`."""
    folder.mkdir(exist_ok=True)
    (folder / "scrape.yml").write_text(json.dumps(config or {"scrape_configs": []}))
    url = f"http://127.0.0.1:{free_port()}"
    flags = [f"-httpListenAddr={url.removeprefix('http://')}", f"-storageDataPath={folder / 'data'}"]
    flags += [f"-promscrape.config={folder / 'scrape.yml'}", "-retentionPeriod=100y", "-memory.allowedBytes=256MB"]
    flags += ["-search.latencyOffset=1s"]  # or a test would wait 30 s for its scrapes to show
    with running(executable, *flags, log=folder / "victoria-metrics.log"):
        wait_for(lambda: httpx.get(f"{url}/health").is_success)
        if samples := [line.rstrip() + "000\n" for line in lines if not line.startswith("#")]:  # in milliseconds
            httpx.post(f"{url}/api/v1/import/prometheus", content="".join(samples), timeout=60).raise_for_status()

            def stored():
                httpx.get(f"{url}/internal/force_flush", timeout=60)
                found = httpx.get(f"{url}/api/v1/export", params={"match[]": '{__name__!=""}', "start": 1}, timeout=60)
                return sum(len(json.loads(line)["values"]) for line in found.text.splitlines()) == len(samples)

            wait_for(stored)
        yield url


def backfill(promtool, folder, lines):
    """Store OpenMetrics samples for a Prometheus that has yet to start in `folder`."""
    folder.mkdir(exist_ok=True)
    (folder / "metrics").write_text("".join(lines))
    command = [promtool, "tsdb", "create-blocks-from", "--max-block-duration=200h", "openmetrics"]
    subprocess.run([*command, folder / "metrics", folder / "data"], check=True, capture_output=True)


def query(url, promql, **params):
    reply = httpx.get(f"{url}/api/v1/query", params={"query": promql} | params, timeout=30)
    return reply.raise_for_status().json()["data"]["result"]
