"""Trying tokens and certificates, and an agent's way to each coordinator."""

from collections.abc import Iterator
from contextlib import closing
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

from tidewatt.onboarding.findings import CheckResult
from tidewatt_agents.api import gate_of
from tidewatt_agents.config import AgentConfig
from tidewatt_models.errors import InputError
from tidewatt_runtime.http.client import CallError
from tidewatt_runtime.http.gate import Gate
from tidewatt_runtime.http.peer import Peer, PeerClient, plain_text_warnings
from tidewatt_runtime.http.server import listening_warnings

_SOON = timedelta(days=14)
_MENDS = {
    401: "its [[sites]] must hold this name with this token",
    403: "it asks for a client certificate; give cert_file and key_file in [coordinator]",
}


def listener_findings(address: str, gate: Gate) -> Iterator[CheckResult]:
    for warning in listening_warnings(address, gate):
        yield CheckResult("fail" if gate.tls else "warn", "tls", warning)
    if gate.expires_at and (left := gate.expires_at - datetime.now(UTC)) > timedelta():
        yield CheckResult(
            "warn" if left < _SOON else "ok", "tls", f"the certificate ends on {gate.expires_at:%Y-%m-%d}"
        )


def agent_findings(config: AgentConfig) -> Iterator[CheckResult]:
    try:
        gate = gate_of(config)
    except InputError as error:
        yield CheckResult("fail", "access", str(error))
    else:
        yield from listener_findings(config.listen, gate) if config.listen else ()
    peer = config.coordinator
    yield from (CheckResult("warn", "tls", warning) for warning in plain_text_warnings(peer.urls))
    try:
        for url in peer.urls:
            yield _coordinator(peer.replace(url=url, standby_urls=[]), config.site.name)
    except InputError as error:
        yield CheckResult("fail", "coordinator", str(error))


def mend_for(error: CallError) -> str:
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return "check the CA file and the host's name, and send SIGHUP if the certificate was renewed"
    if "SSL" in str(error) or "the connection failed" in str(error):
        return "check that both sides use TLS or neither, and that it trusts any client certificate"
    return "it is not leading" if "HTTP 503" in str(error) else "start it with tidewatt coordinator"


def _coordinator(peer: Peer, site: str) -> CheckResult:
    try:
        with closing(PeerClient(peer, peer.token)) as client:
            status = client.call("GET", f"/v1/sites/{quote(site, safe='')}/plan").status
    except CallError as error:
        return CheckResult(
            "fail" if "SSL" in str(error) else "warn", "coordinator", f"{peer.url}: {error}; {mend_for(error)}"
        )
    if status == 200:
        return CheckResult("ok", "coordinator", f"{peer.url} accepts this site's token")
    return CheckResult("fail", "coordinator", f"{peer.url}: HTTP {status}; {_MENDS.get(status, 'check the url')}")
