"""CPU time of the Kubernetes drain's cycles in a large cluster, each beside `json.loads` of its list of pods.

The API server's replies are made here and kept in memory, so its own time and the network's are left out.

Run: python benchmarks/kubernetes.py [NODES]
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import httpx

from tidewatt_agents.actuators.kubernetes import api, nodes
from tidewatt_runtime.http.client import Reply

PODS_PER_NODE, REPLICAS, PAGE = 30, 47, 500
HOST, ZONE = "kubernetes.io/hostname", "topology.kubernetes.io/zone"


def node(number: int) -> dict[str, Any]:
    status = {
        "conditions": [{"type": "Ready", "status": "True"}],
        "allocatable": {"cpu": "32", "memory": "128Gi", "pods": "110"},
        "images": [{"names": [f"registry.example.org/app-{one}@sha256:{one:064}"]} for one in range(30)],
    }
    labels = {HOST: f"n{number}", ZONE: f"z{number % 3}"}
    return {"metadata": {"name": f"n{number}", "labels": labels}, "spec": {}, "status": status}


def pod(number: int, size: int, pinned: bool) -> dict[str, Any]:
    """Of five apps, one keeps its replicas on different hosts, one spreads them over zones, and one is stateful."""
    app, host = number // REPLICAS, f"n{number % size}"
    labels = {"app": f"app-{app}"}
    own = {"labelSelector": {"matchLabels": labels}}
    requests = {"cpu": f"{100 + app % 9 * 100}m", "memory": "1Gi"}
    env = [{"name": f"SETTING_{one}", "value": "x" * 30} for one in range(20)]
    spec: dict[str, Any] = {
        "nodeName": host,
        "containers": [{"name": "main", "resources": {"requests": requests}, "env": env}],
        "tolerations": [{"key": "node.kubernetes.io/not-ready", "operator": "Exists", "effect": "NoExecute"}],
        "volumes": [{"name": f"token-{number}", "projected": {"sources": [{"serviceAccountToken": {"path": "t"}}]}}],
    }
    if app % 5 == 0:
        terms = {"requiredDuringSchedulingIgnoredDuringExecution": [own | {"topologyKey": HOST}]}
        spec["affinity"] = {"podAntiAffinity": terms}
    if app % 5 == 1:
        spec["topologySpreadConstraints"] = [
            own | {"topologyKey": ZONE, "maxSkew": 2, "whenUnsatisfiable": "DoNotSchedule"}
        ]
    if pinned and number < size:  # the smallest pod of each node, which is tried last
        spec |= {"nodeSelector": {HOST: host}, "containers": [{"name": "main"}]}
    about = {
        "name": f"p{number}",
        "namespace": "default",
        "uid": str(number),
        "creationTimestamp": "2026-01-01T00:00:00Z",
        "labels": labels | ({"statefulset.kubernetes.io/pod-name": f"p{number}"} if app % 5 == 2 else {}),
        "ownerReferences": [{"kind": "ReplicaSet", "uid": f"app-{app}", "controller": True}],
        "managedFields": [{"fieldsV1": {f"f:field{one}": {".": {}, "f:name": {}} for one in range(80)}}],
    }
    conditions = [{"type": kind, "status": "True"} for kind in ("PodScheduled", "Initialized", "Ready")]
    held = [{"name": "main", "allocatedResources": spec["containers"][0].get("resources", {}).get("requests", {})}]
    return {"metadata": about, "spec": spec, "status": {"conditions": conditions, "containerStatuses": held}}


def pages(make: Callable[[int], Any], count: int) -> list[bytes]:
    made = []
    for start in range(0, count, PAGE):
        more = {"continue": str(len(made) + 1)} if start + PAGE < count else {}
        made.append(
            json.dumps({"metadata": more, "items": list(map(make, range(count)[start : start + PAGE]))}).encode()
        )
    return made


class StoredApi(api.Api):
    def __init__(self, size: int, pinned: bool) -> None:
        self.size, self.pinned, self.evicted = size, pinned, 0
        self.nodes = pages(node, size)
        self.pods = pages(lambda number: pod(number, size, pinned), size * PODS_PER_NODE)

    def call(self, method: str, path: str, content_type: str = "", **options: Any) -> Reply:
        query, listed = options.get("params", {}), self.nodes if path.endswith("nodes") else self.pods
        fields = query.get("fieldSelector", "")
        self.evicted += method == "POST"
        if method != "GET" or "labelSelector" in query:
            listed = [b'{"metadata": {}, "items": []}']
        elif fields.startswith("spec.nodeName=n"):
            row = int(fields.partition(",")[0].removeprefix("spec.nodeName=n"))
            listed = pages(lambda turn: pod(row + turn * self.size, self.size, self.pinned), PODS_PER_NODE)
        return Reply(200, httpx.Headers(), listed[int(query.get("continue", 0))])


def cycle(stored: StoredApi, wanted: int) -> str:
    with patch.object(nodes, "Api", return_value=stored):
        drain = nodes.NodeDrain(nodes.NodeSettings(driver="kubernetes"))
    names, chosen = list(drain.read()), list[str]()
    for name in drain.candidates(names, []) if wanted else ():
        if len(chosen) < wanted and drain.fits(name):
            chosen.append(name)
    for step in (drain.close, drain.drain):
        for name in chosen:
            step(name)
    return f"{len(chosen)} nodes closed, {stored.evicted} pods evicted"


def main(size: int) -> None:
    print(f"{size:,} nodes, {size * PODS_PER_NODE:,} pods")
    for label, wanted, pinned in (("nothing to stop", 0, False), ("ten stop", 10, False), ("none fits", 10, True)):
        stored, start = StoredApi(size, pinned), time.process_time()
        for page in stored.pods:
            json.loads(page)
        baseline_seconds, start = time.process_time() - start, time.process_time()
        peak_kb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        outcome = cycle(stored, wanted)
        seconds, grown_kb = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak_kb
        ratio = f"{seconds / baseline_seconds:.3f} x json.loads of {sum(map(len, stored.pods)) / 1e6:.0f} MB"
        print(f"{label:<16}{seconds:6.2f} s, {ratio}; peak memory +{grown_kb / 1e3:.0f} MB; {outcome}")
        del stored


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5000)
