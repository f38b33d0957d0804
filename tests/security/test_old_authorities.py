"""An authority without key identifiers, as older EKS clusters have. Python 3.13 rejects it by default."""

import ssl
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from tidewatt_agents.actuators.calls import tls_context
from tidewatt_agents.telemetry.service import _own_tls
from tidewatt_runtime.http.tls import client_context


def issue(folder, days=1):
    """The authority's file, and the context of a server named api.example."""
    folder.mkdir()
    keys, now = {name: ec.generate_private_key(ec.SECP256R1()) for name in ("ca", "api")}, datetime.now(UTC)

    def pem(name, extension, days):
        subject, issuer = (x509.Name.from_rfc4514_string(f"CN={one}") for one in (name, "ca"))
        dates = now - timedelta(days=2), now + timedelta(days=days)
        builder = x509.CertificateBuilder(issuer, subject, keys[name].public_key(), x509.random_serial_number(), *dates)
        return builder.add_extension(extension, True).sign(keys["ca"], hashes.SHA256()).public_bytes(Encoding.PEM)

    (folder / "ca.pem").write_bytes(pem("ca", x509.BasicConstraints(True, None), 1))
    key = keys["api"].private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    (folder / "api.pem").write_bytes(pem("api", x509.SubjectAlternativeName([x509.DNSName("api.example")]), days) + key)
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.load_cert_chain(folder / "api.pem")
    return folder / "ca.pem", server


def shake_hands(client, server, name="api.example"):
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    sides = client.wrap_bio(back, there, server_hostname=name), server.wrap_bio(there, back, server_side=True)
    for side in sides * 3:
        with suppress(ssl.SSLWantReadError):
            side.do_handshake()
    return sides[0].getpeercert()["subjectAltName"]


@pytest.fixture
def strict_by_default(monkeypatch):
    usual = ssl.create_default_context

    def strict(**options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)


@pytest.mark.usefixtures("strict_by_default")
@pytest.mark.parametrize(
    "trusting",
    [
        tls_context,
        lambda path: tls_context(None, path.read_text()),
        lambda _: tls_context(None),
        _own_tls,
        client_context,
        lambda _: client_context(None),
    ],
)
def test_it_is_trusted_and_all_else_is_still_verified(tmp_path, monkeypatch, trusting):
    def client(ca_file):
        monkeypatch.setenv("SSL_CERT_FILE", str(ca_file))
        return trusting(ca_file)

    (ca_file, server), (other_file, expired) = issue(tmp_path / "a"), issue(tmp_path / "b", days=-1)
    with pytest.raises(ssl.SSLCertVerificationError, match="Key Identifier"):
        shake_hands(ssl.create_default_context(cafile=ca_file), server)
    assert shake_hands(client(ca_file), server) == (("DNS", "api.example"),)
    with pytest.raises(ssl.SSLCertVerificationError, match="mismatch"):
        shake_hands(client(ca_file), server, "other.example")
    with pytest.raises(ssl.SSLCertVerificationError, match="expired"):
        shake_hands(client(other_file), expired)
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands(client(other_file), server)
