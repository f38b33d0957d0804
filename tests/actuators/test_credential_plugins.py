"""Kubeconfigs with an `exec` plugin, on the real API server."""

import base64
import json
import time
import traceback
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import psutil
import pytest

from support.kubernetes import NODES
from support.processes import wait_for
from tidewatt_agents.actuators.kubernetes import credentials
from tidewatt_agents.actuators.kubernetes.api import Api, ApiSettings
from tidewatt_agents.actuators.protocols import DriverError
from tidewatt_models.errors import InputError
from tidewatt_runtime.http.client import CallError

pytestmark = pytest.mark.kubernetes
V1, BETA = "client.authentication.k8s.io/v1", "client.authentication.k8s.io/v1beta1"
SECRET = "s3cr3t"


class Plugin:
    """A shell script that counts its runs, and then does as it is told."""

    def __init__(self, cluster, folder):
        self.cluster, self.folder = cluster, folder
        self.token = json.loads(cluster.kubeconfig.read_text())["users"][0]["user"]["token"]
        (folder / "runs").write_text("")
        self.gives(token=self.token)

    def does(self, script):
        (self.folder / "plugin").write_text(f"#!/bin/sh\ncd {self.folder}\necho >> runs\n{script}\n")
        (self.folder / "plugin").chmod(0o700)

    def gives(self, version=V1, minutes=None, **status):
        if minutes is not None:
            status["expirationTimestamp"] = (datetime.now(UTC) + timedelta(minutes=minutes)).isoformat()
        answer = {"apiVersion": version, "kind": "ExecCredential", "status": status}
        (self.folder / "answer").write_text(json.dumps(answer))
        self.does('printf "%s\\n" "$KUBERNETES_EXEC_INFO" "$PROFILE" "$@" > given; cat answer')

    @property
    def runs(self):
        return (self.folder / "runs").read_text().count("\n")

    def api(self, seconds=60, user=None, cluster=None, **entry):
        entry = {"apiVersion": V1, "command": "./plugin", "interactiveMode": "Never"} | entry
        written = self.cluster.write_kubeconfig("exec", {"exec": entry} | (user or {}), **cluster or {})
        (self.folder / "kubeconfig").write_text(written.read_text())
        return Api(ApiSettings(kubeconfig=self.folder / "kubeconfig", deadline_seconds=seconds))


@pytest.fixture
def plugin(cluster, tmp_path):
    return Plugin(cluster, tmp_path)


@pytest.fixture
def skip(monkeypatch):
    """Moves the clock of the credentials on, by seconds."""
    skipped = []
    monkeypatch.setattr(credentials, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + sum(skipped)))
    return skipped.append


def user_of(api):
    reply = api.call("POST", "/apis/authentication.k8s.io/v1/selfsubjectreviews", json={})
    return reply.json()["status"]["userInfo"]["username"] if reply.status == 201 else reply.status


@pytest.mark.parametrize(
    "entry",
    [
        {"args": ["eks", "get-token", "--cluster-name", "a b; $HOME"], "env": [{"name": "PROFILE", "value": "east"}]},
        {"args": None, "env": None, "provideClusterInfo": True, "installHint": "Install it", "apiVersion": BETA},
    ],
    ids=["like EKS", "like GKE"],
)
def test_a_plugin_on_the_path_gets_its_arguments_and_no_terminal(plugin, monkeypatch, entry):
    monkeypatch.setenv("PATH", str(plugin.folder), prepend=":")
    monkeypatch.setenv("PROFILE", "inherited")
    plugin.gives(version := entry.get("apiVersion", V1), token=plugin.token)
    extension = {"name": "client.authentication.k8s.io/exec", "extension": {"audience": "east"}}
    api = plugin.api(command="plugin", interactiveMode="IfAvailable", cluster={"extensions": [extension]}, **entry)
    assert (plugin.runs, user_of(api)) == (0, "tidewatt")
    request, profile, *arguments = (plugin.folder / "given").read_text().splitlines()
    spec = {"interactive": False}
    if entry.get("provideClusterInfo"):
        authority = base64.b64encode(plugin.cluster.authority.read_bytes()).decode()
        spec["cluster"] = {"server": plugin.cluster.url, "certificate-authority-data": authority}
        spec["cluster"]["config"] = {"audience": "east"}
    assert json.loads(request) == {"apiVersion": version, "kind": "ExecCredential", "spec": spec}
    assert (profile, arguments) == ("east" if entry["env"] else "inherited", entry["args"] or [])


def test_actuators_share_a_token_until_a_minute_before_it_expires(plugin, skip):
    plugin.gives(token=plugin.token, minutes=15)
    one, other = plugin.api(), plugin.api()
    assert (user_of(one), user_of(other), plugin.runs) == ("tidewatt", "tidewatt", 1)
    plugin.gives(token=plugin.cluster.admin.headers["Authorization"].removeprefix("Bearer "), minutes=15)
    skip(13 * 60)
    assert (user_of(one), plugin.runs) == ("tidewatt", 1)
    skip(61)
    assert (user_of(one), user_of(other), plugin.runs) == ("admin", "admin", 2)


@pytest.mark.parametrize(
    ("expiry", "seconds"), [(None, 3600), ("0001-01-01T00:00:00Z", 3600), ("2001-01-01T00:00:00Z", 10)]
)
def test_a_token_without_an_expiry_or_with_a_past_one_is_not_fetched_for_each_call(plugin, skip, expiry, seconds):
    plugin.gives(token=plugin.token, expirationTimestamp=expiry)
    api = plugin.api()
    for later, runs in ((0, 1), (seconds - 10, 1), (10, 2)):
        skip(later)
        assert (user_of(api), plugin.runs) == ("tidewatt", runs)


def test_a_client_certificate_is_presented_and_renewed(plugin, skip):
    def issue(name, **dates):
        made = plugin.cluster.client_authority.issue_cert("localhost", common_name=name, **dates)
        certificate, key = made.cert_chain_pems[0].bytes().decode(), made.private_key_pem.bytes().decode()
        plugin.gives(clientCertificateData=certificate, clientKeyData=key, minutes=15)

    api = plugin.api()
    for name in ("first", "second"):
        issue(name)
        assert user_of(api) == name
        skip(15 * 60)
    issue("expired", not_after=datetime(2020, 1, 1, tzinfo=UTC))
    assert user_of(api) == 401
    issue("third")
    skip(10)
    assert user_of(api) == "third"


def test_after_a_401_the_call_is_repeated_with_a_new_token_but_the_plugin_is_not_hammered(plugin, skip):
    plugin.gives(token="revoked", minutes=15)
    api = plugin.api()
    for _ in range(3):
        with pytest.raises(DriverError, match="HTTP 401; check the credentials"):
            api.get(NODES)
    assert plugin.runs == 2
    plugin.gives(token=plugin.token, minutes=15)
    skip(10)
    assert (user_of(api), plugin.runs) == ("tidewatt", 3)
    assert (api.call("GET", "/api/v1/secrets").status, plugin.runs) == (403, 3)


def test_while_the_plugin_fails_the_last_token_serves_until_it_expires(plugin, skip, caplog):
    plugin.gives(token=plugin.token, minutes=15)
    api = plugin.api()
    user_of(api)
    plugin.does("exit 255")
    skip(14 * 60 + 1)
    assert (user_of(api), user_of(api), plugin.runs) == ("tidewatt", "tidewatt", 2)
    assert "plugin ended with status 255" in caplog.text
    skip(60)
    with pytest.raises(DriverError, match="plugin ended with status 255"):
        user_of(api)
    plugin.gives(token=plugin.token, minutes=15)
    skip(10)
    assert user_of(api) == "tidewatt"


def test_a_plugin_that_hangs_is_killed_with_its_children_and_then_left_alone_for_a_while(plugin, skip):
    def gone(pid):
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    plugin.does("trap '' TERM; sleep 60 & echo $$ $! > pids; wait")
    api = plugin.api(seconds=3)
    for _ in range(2):
        with pytest.raises(DriverError, match=r"credential plugin plugin gave no answer within 3 s$"):
            user_of(api)
        skip(11)
    assert plugin.runs == 1
    wait_for(lambda: all(gone(int(pid)) for pid in (plugin.folder / "pids").read_text().split()), 10)


def test_a_helper_that_the_plugin_leaves_running_is_not_waited_for(plugin):
    plugin.does("cat answer; sleep 60 & echo $! > pid")
    assert user_of(plugin.api(seconds=30)) == "tidewatt"
    psutil.Process(int((plugin.folder / "pid").read_text())).kill()


@pytest.mark.parametrize(
    ("behaviour", "cause"),
    [
        (f"echo {SECRET}; echo {SECRET} >&2; exit 3", "ended with status 3; to see why"),
        ("read code || exit 4", "ended with status 4"),
        ("(read code < /dev/tty) || exit 5", "ended with status 5"),
        (f"echo {SECRET}", "did not print an ExecCredential"),
        (f"yes {SECRET} | head -c 2000000", "wrote more than 1 MiB"),
        ({"token": SECRET, "expirationTimestamp": SECRET}, "did not print an ExecCredential"),
        ({"token": SECRET, "version": BETA}, "did not answer in the kubeconfig's apiVersion"),
        ({"token": f"{SECRET}\nImpersonate-User: a"}, "gave a token that is not one word"),
        ({"clientKeyData": SECRET}, "gave neither a token nor a certificate"),
        ({"clientCertificateData": SECRET, "clientKeyData": SECRET}, "gave a certificate or key that cannot be read"),
    ],
)
def test_a_failure_is_named_and_quotes_no_secret(plugin, caplog, behaviour, cause):
    caplog.set_level("DEBUG")
    plugin.does(behaviour) if isinstance(behaviour, str) else plugin.gives(**behaviour)
    api = plugin.api(args=["--client-secret", SECRET], env=[{"name": "KEY", "value": SECRET}])
    with pytest.raises(DriverError, match=f"^the kubeconfig's credential plugin plugin {cause}") as caught:
        api.get(NODES)
    assert SECRET not in "".join(traceback.format_exception(caught.value)) + caplog.text


def test_a_plugin_that_is_not_installed_gives_its_hint(plugin):
    with pytest.raises(DriverError, match=r"absent cannot be run: No such file or directory\. Install it first$"):
        plugin.api(command="./absent", installHint="Install it\n  first").get(NODES)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"interactiveMode": "Always"}, "needs a terminal"),
        ({"apiVersion": "client.authentication.k8s.io/v1alpha1"}, "needs the apiVersion"),
        ({"args": SECRET}, r"exec cannot be read: .*args"),
        ({"command": ""}, r"exec cannot be read: .*command"),
        ({"user": {"auth-provider": {"name": "gcp"}}}, "auth-provider is not supported"),
    ],
)
def test_an_entry_that_cannot_work_is_refused_at_the_start(plugin, entry, cause):
    with pytest.raises(InputError, match=f"kubeconfig: .*{cause}") as caught:
        plugin.api(**entry)
    assert SECRET not in str(caught.value)


def test_a_token_in_the_file_comes_before_the_plugin(plugin):
    assert (user_of(plugin.api(user={"token": plugin.token})), plugin.runs) == ("tidewatt", 0)


def test_the_certificate_is_verified_against_the_tls_server_name(plugin):
    assert user_of(plugin.api(cluster={"tls-server-name": "kubernetes.default"})) == "tidewatt"
    with pytest.raises(CallError, match="CERTIFICATE_VERIFY_FAILED"):
        user_of(plugin.api(cluster={"tls-server-name": "other.invalid"}))


@pytest.mark.parametrize("user", [SECRET, "{token: 2024-13-45}"])
def test_a_user_that_is_no_table_or_holds_no_date_is_refused_by_name(tmp_path, user):
    (tmp_path / "config").write_text(
        "current-context: a\ncontexts: [{name: a, context: {cluster: c, user: u}}]\n"
        f"clusters: [{{name: c, cluster: {{server: 'https://127.0.0.1:1'}}}}]\nusers: [{{name: u, user: {user}}}]\n"
    )
    with pytest.raises(InputError, match="config: is not a kubeconfig"):
        Api(ApiSettings.model_construct(kubeconfig=tmp_path / "config"))
