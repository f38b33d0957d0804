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


def backfill(promtool, folder, lines):
    """Store OpenMetrics samples for a Prometheus that has yet to start in `folder`."""
    folder.mkdir(exist_ok=True)
    (folder / "metrics").write_text("".join(lines))
    command = [promtool, "tsdb", "create-blocks-from", "--max-block-duration=200h", "openmetrics"]
    subprocess.run([*command, folder / "metrics", folder / "data"], check=True, capture_output=True)


def query(url, promql, **params):
    reply = httpx.get(f"{url}/api/v1/query", params={"query": promql} | params, timeout=30)
    return reply.raise_for_status().json()["data"]["result"]
