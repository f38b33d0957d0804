"""The agent's credentials for the API server: fixed ones, or those that a kubeconfig's `exec` plugin gives."""

import logging
import math
import ssl
import threading
import time
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from tidewatt_agents.actuators.kubernetes.exec_plugin import ExecPlugin
from tidewatt_agents.actuators.kubernetes.kubeconfig import Context, client_tls
from tidewatt_agents.actuators.protocols import DriverError
from tidewatt_models.errors import InputError

logger = logging.getLogger(__name__)

_EARLY_SECONDS = 60.0  # a credential is renewed this long before it expires
_LONGEST_SECONDS = 3600.0  # and at least this often, since it need not say when it expires
_PAUSE_SECONDS = 10.0  # between two runs of a plugin, unless the server refuses the credential
_FAILURE_PAUSE_FACTOR = 5  # times as long as a run took to fail, so that one that hangs cannot stall the agent
_FIXED_KEYS = ("token", "tokenFile", "client-certificate", "client-certificate-data")


@dataclass(frozen=True, eq=False)
class Credential:
    tls: ssl.SSLContext  # with the client's certificate, if there is one
    token: str | None = field(repr=False)
    expires_at: float = math.inf  # on the monotonic clock


class FixedCredentials:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._tls = client_tls(context.authority(), context.client_chain())

    def current(self) -> Credential:
        return Credential(self._tls, self._context.token())

    def replacement(self, refused: Credential) -> Credential | None:
        return None


class PluginCredentials:
    def __init__(self, plugin: ExecPlugin, authority: str | None) -> None:
        self._plugin, self._authority = plugin, authority
        self._tls = client_tls(authority, None)
        self._lock = threading.Lock()
        self._credential: Credential | None = None
        self._failure = ""  # of the last run
        self._due_at = self._replaceable_at = -math.inf

    def current(self) -> Credential:
        """The credential, renewed if that is due. While the plugin fails, the last one is used until it expires."""
        with self._lock:
            if time.monotonic() >= self._due_at:
                self._renew()
            if self._credential is None or (self._failure and time.monotonic() >= self._credential.expires_at):
                raise DriverError(self._failure)
            return self._credential

    def replacement(self, refused: Credential) -> Credential | None:
        """Another credential to try after HTTP 401, or None if there is none."""
        with self._lock:
            if self._credential is refused and time.monotonic() >= self._replaceable_at:
                self._renew()
                self._replaceable_at = max(self._replaceable_at, time.monotonic() + _PAUSE_SECONDS)
            if self._failure:
                raise DriverError(self._failure)
            return None if self._credential is refused else self._credential

    def _renew(self) -> None:
        start = time.monotonic()
        try:
            self._credential, self._failure = self._fetch(), ""
        except DriverError as error:
            self._failure, now = f"the kubeconfig's credential plugin {error}", time.monotonic()
            self._due_at = self._replaceable_at = now + max(_PAUSE_SECONDS, _FAILURE_PAUSE_FACTOR * (now - start))
            logger.warning("%s", self._failure)
        else:
            due_at = min(self._credential.expires_at - _EARLY_SECONDS, start + _LONGEST_SECONDS)
            self._due_at = max(due_at, time.monotonic() + _PAUSE_SECONDS)

    def _fetch(self) -> Credential:
        status = self._plugin.run()
        try:
            tls = client_tls(self._authority, status.client_chain) if status.client_chain else self._tls
        except (OSError, ValueError):
            raise DriverError(f"{self._plugin.name} gave a certificate or key that cannot be read") from None
        return Credential(tls, status.token or None, time.monotonic() + status.seconds_left())


# Actuators that have the same user share its plugin, so that it runs once for all of them.
_shared: WeakValueDictionary[tuple[ExecPlugin, str, str | None], PluginCredentials] = WeakValueDictionary()


def credentials_of(context: Context, deadline_seconds: float) -> FixedCredentials | PluginCredentials:
    """The user's credentials, without running a plugin yet. As with kubectl, a token or certificate comes first."""
    try:
        if not context.user.get("exec") or any(map(context.user.get, _FIXED_KEYS)):
            return FixedCredentials(context)
        plugin, authority = ExecPlugin.of(context, deadline_seconds), context.authority()
        return _shared.setdefault((plugin, context.cluster["server"], authority), PluginCredentials(plugin, authority))
    except (ssl.SSLError, ValueError, TypeError) as error:
        reason = error if isinstance(error, InputError) else "a certificate or key cannot be read"
        raise InputError(f"{context.source}: {reason}") from None
