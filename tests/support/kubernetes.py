import base64
import json
import secrets
import ssl
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
import trustme

from support.processes import free_port, running, wait_for
from tidewatt_agents.actuators.kubernetes.nodes import NodeDrain, NodeSettings

_AUDIT = {"apiVersion": "audit.k8s.io/v1", "kind": "Policy", "rules": [{"level": "Metadata", "users": ["tidewatt"]}]}

NODES, PODS = "/api/v1/nodes", "/api/v1/namespaces/default/pods"


def ready(status):
    return {"conditions": [{"type": "Ready", "status": str(status)}]}


class Cluster:
    """A real API server with no controllers and no kubelet, so tests write each status themselves."""

    def __init__(self, folder, url, admin_token, token, client_authority):
        self.folder, self.url, self.client_authority = folder, url, client_authority
        self.authority = folder / "certs" / "apiserver.crt"
        self.admin = httpx.Client(
            base_url=url,
            headers={"Authorization": f"Bearer {admin_token}"},
            verify=ssl.create_default_context(cafile=self.authority),
            trust_env=False,
            timeout=60,
        )
        self.kubeconfig = self.write_kubeconfig("kubeconfig", {"token": token})

    def write_kubeconfig(self, name, user, **cluster):
        authority = base64.b64encode(self.authority.read_bytes()).decode()
        config = {
            "current-context": "here",
            "contexts": [{"name": "here", "context": {"cluster": "test", "user": "tidewatt"}}],
            "clusters": [
                {"name": "test", "cluster": {"server": self.url, "certificate-authority-data": authority} | cluster}
            ],
            "users": [{"name": "tidewatt", "user": user}],
        }
        (self.folder / name).write_text(json.dumps(config))
        return self.folder / name

    def create(self, path, body, status=None):
        made = self.admin.post(path, json=body)
        assert made.is_success, made.text
        if status:
            self.patch(f"{path}/{body['metadata']['name']}/status", {"status": status})

    def patch(self, path, change):
        reply = self.admin.patch(path, json=change, headers={"Content-Type": "application/merge-patch+json"})
        assert reply.is_success, reply.text

    def get(self, path):
        return self.admin.get(path).raise_for_status().json()

    def add_node(self, name, labels=None, allocatable=None, taints=(), annotations=None, **spec):
        """Ready, with four cores, and without the taint that the API server gives every new node."""
        labels = {"kubernetes.io/hostname": name} | (labels or {})
        room = {"cpu": "4", "memory": "16Gi", "pods": "110"} | (allocatable or {})
        body = {"metadata": {"name": name, "labels": labels, "annotations": annotations}, "spec": spec}
        self.create(NODES, body, ready(True) | {"capacity": room, "allocatable": room})
        self.patch(f"{NODES}/{name}", {"spec": {"taints": list(taints)}})

    def clear(self, *paths):
        for path in paths:
            self.admin.delete(path, params={"gracePeriodSeconds": 0, "propagationPolicy": "Background"})

    @contextmanager
    def component(self, program, *flags):
        """The real scheduler or controller manager, which listens on no port."""
        token = self.admin.headers["Authorization"].removeprefix("Bearer ")
        own = [f"--kubeconfig={self.write_kubeconfig('admin', {'token': token})}", "--leader-elect=false"]
        with running(program, *own, "--secure-port=0", *flags, log=self.folder / f"{Path(program).name}.log"):
            yield

    def requests(self):
        """The verb and address of each that tidewatt has made, from the server's own audit log."""
        events = map(json.loads, (self.folder / "audit.log").read_text().splitlines())
        return [(event["verb"], event["requestURI"]) for event in events if event["stage"] == "RequestReceived"]

    def verbs(self):
        return [verb for verb, _ in self.requests()]


class Kubelet:
    """Power that the node's readiness follows."""

    def __init__(self, cluster):
        self.cluster, self.off = cluster, set()

    def read(self, servers):
        return {name: "off" if name in self.off else "on" for name in servers}

    def switch(self, server, on):
        (self.off.discard if on else self.off.add)(server)
        self.cluster.patch(f"{NODES}/{server}/status", {"status": ready(on)})


def drain_of(cluster, kubeconfig=None):
    settings = NodeSettings(driver="kubernetes", kubeconfig=kubeconfig or cluster.kubeconfig, deadline_seconds=60)
    return NodeDrain(settings)


@contextmanager
def api_server(program, folder):
    """A `Cluster` on loopback, with RBAC. Its kubeconfig's user, tidewatt, has no rights yet."""
    etcd, peers, port = f"http://127.0.0.1:{free_port()}", f"http://127.0.0.1:{free_port()}", free_port()
    admin_token, token = secrets.token_hex(), secrets.token_hex()
    (folder / "tokens").write_text(f"{admin_token},admin,1,system:masters\n{token},tidewatt,2,tidewatt\n")
    (folder / "audit.json").write_text(json.dumps(_AUDIT))
    (client_authority := trustme.CA()).cert_pem.write_to_path(folder / "clients.crt")
    subprocess.run([program("openssl"), "genrsa", "-out", folder / "key", "2048"], check=True, capture_output=True)
    etcd_flags = {
        "data-dir": folder / "etcd",
        "listen-client-urls": etcd,
        "advertise-client-urls": etcd,
        "listen-peer-urls": peers,
        "initial-advertise-peer-urls": peers,
        "initial-cluster": f"default={peers}",
    }
    server_flags = {
        "etcd-servers": etcd,
        "bind-address": "127.0.0.1",
        "advertise-address": "127.0.0.1",
        "endpoint-reconciler-type": "none",
        "secure-port": port,
        "cert-dir": folder / "certs",
        "token-auth-file": folder / "tokens",
        "client-ca-file": folder / "clients.crt",
        "authorization-mode": "RBAC",
        "service-account-issuer": "test",
        "service-account-key-file": folder / "key",
        "service-account-signing-key-file": folder / "key",
        "service-cluster-ip-range": "10.0.0.0/24",
        "disable-admission-plugins": "ServiceAccount",
        "audit-policy-file": folder / "audit.json",
        "audit-log-path": folder / "audit.log",
    }
    with ExitStack() as stack:
        for name, flags in (("etcd", etcd_flags), ("kube-apiserver", server_flags)):
            command = [program(name), *(f"--{flag}={value}" for flag, value in flags.items())]
            stack.enter_context(running(*command, log=folder / f"{name}.log"))
        wait_for(lambda: (folder / "certs" / "apiserver.key").exists())
        cluster = Cluster(folder, f"https://127.0.0.1:{port}", admin_token, token, client_authority)
        stack.enter_context(cluster.admin)
        wait_for(lambda: cluster.admin.get("/readyz").is_success, 180)
        wait_for(lambda: cluster.admin.get("/api/v1/namespaces/default").is_success)
        yield cluster
