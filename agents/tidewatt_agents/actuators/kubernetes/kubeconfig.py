"""Where the API server is and who the agent is: from a kubeconfig, or from the pod's service account."""

import base64
import os
import ssl
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml

from tidewatt_agents.actuators.calls import tls_context
from tidewatt_models.errors import InputError
from tidewatt_runtime.files.text import read_text

_SERVICE_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")


@dataclass(frozen=True, repr=False)
class Context:
    """A kubeconfig's entries for one cluster and one user."""

    source: Path  # named in errors
    folder: Path  # relative paths start here
    cluster: dict[str, Any]
    user: dict[str, Any]

    def authority(self) -> str | None:
        return self._pem(self.cluster, "certificate-authority")

    def client_chain(self) -> str | None:
        """The user's certificate, followed by its key."""
        certificate = self._pem(self.user, "client-certificate")
        return certificate and f"{certificate}\n{self._pem(self.user, 'client-key') or ''}"

    def token(self) -> str | None:
        """The user's token. A token file is read each time, since a service account's token is rotated."""
        file = self.user.get("tokenFile")
        return read_text(self.folder / file).strip() if file else self.user.get("token")

    def _pem(self, entry: dict[str, Any], key: str) -> str | None:
        if data := entry.get(f"{key}-data"):
            return base64.b64decode(data).decode()
        return read_text(self.folder / entry[key]) if entry.get(key) else None


def client_tls(authority: str | None, client_chain: str | None) -> ssl.SSLContext:
    tls = tls_context(None, authority)
    if client_chain:
        with TemporaryDirectory() as private:  # ssl loads a key only from a file
            (file := Path(private) / "client.pem").write_text(client_chain)
            tls.load_cert_chain(file, password="")
    return tls


def in_pod() -> Context:
    host, port = os.environ.get("KUBERNETES_SERVICE_HOST"), os.environ.get("KUBERNETES_SERVICE_PORT", "443")
    if not host:
        raise InputError("the agent does not run in a pod, so a Kubernetes actuator needs a kubeconfig")
    server = f"https://[{host}]:{port}" if ":" in host else f"https://{host}:{port}"
    cluster = {"server": server, "certificate-authority": "ca.crt"}
    return Context(_SERVICE_ACCOUNT, _SERVICE_ACCOUNT, cluster, {"tokenFile": "token"})


def from_file(path: Path, context_name: str | None) -> Context:
    def entry(kind: str, name: str) -> dict[str, Any]:
        for item in config[f"{kind}s"]:
            if item["name"] == name:
                return dict(item[kind])
        raise InputError(f"{path}: has no {kind} {name!r}")

    try:
        config = yaml.safe_load(read_text(path, 2**20))
        context = entry("context", context_name or config["current-context"])
        cluster, user = entry("cluster", context["cluster"]), entry("user", context["user"])
        secure = cluster["server"].startswith("https://")
    except InputError:
        raise
    except (yaml.YAMLError, KeyError, TypeError, ValueError, AttributeError, RecursionError):
        raise InputError(f"{path}: is not a kubeconfig with a context, a cluster and a user") from None
    if cluster.get("insecure-skip-tls-verify") or not secure:
        raise InputError(f"{path}: the server must be https://, with a certificate that can be verified")
    if user.get("auth-provider"):
        raise InputError(f"{path}: auth-provider is not supported; give the user an exec plugin, token or certificate")
    return Context(path, path.parent, cluster, user)
