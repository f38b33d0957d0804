"""Power through each server's management controller."""

import re
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Literal
from urllib.parse import quote, urljoin, urlsplit

from pydantic import Field

from tidewatt_agents.actuators.calls import call, successful, tls_context
from tidewatt_agents.actuators.protocols import DriverError, DriverSettings, PowerState
from tidewatt_models.base import Name, Positive
from tidewatt_runtime.config import LocalPath, Secret
from tidewatt_runtime.http.address import Url
from tidewatt_runtime.http.client import CallError, Reply

_HOST_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9.-]*")
_STATES: dict[str, PowerState] = {"On": "on", "Off": "off", "PoweringOn": "changing", "PoweringOff": "changing"}
_AT_ONCE = 16
_MOST_INSPECTED = 256
_ALREADY_SO = 409  # as Dell's controllers answer
_REDIRECTS, _MOST_REDIRECTS = (301, 302, 307, 308), 3
_SYSTEMS = "/redfish/v1/Systems"
_UNREADABLE = (CallError, DriverError, AttributeError, KeyError, TypeError, ValueError)
# Never ForceOff: a server that will not shut down goes back into service. Nor PushPowerButton, which toggles.
_RESET_TYPES = {True: ("On", "ForceOn"), False: ("GracefulShutdown",)}


class RedfishSettings(DriverSettings):
    """Switches servers through their management controllers, by Redfish with Basic authentication.

    It sends only `On`, `ForceOn` and `GracefulShutdown`. A server whose controller cannot both start it and shut it
    down gracefully is never stopped, as with some iLO 4s. `tidewatt check` asks up to 256 controllers, and fails on
    such a one. Redirects are followed only within the controller's own scheme, host and port.
    """

    driver: Literal["redfish"]
    """Selects this driver."""
    url: Url | None = None
    """A controller with one system, or the system itself. `{name}` stands for the server's name."""
    urls: dict[Name, Url] = Field(default_factory=dict)
    """The URLs of the servers that `url` does not fit, by the server's name."""
    username: Name
    """The user on every controller."""
    password: Secret
    """That user's password."""
    ca_file: LocalPath | None = None
    """The authority of the controllers' certificates. By default, the system's authorities are trusted."""
    deadline_seconds: Positive = 10.0
    """How long one call may take."""


class RedfishPower:
    def __init__(self, settings: RedfishSettings) -> None:
        self._settings = settings
        self._auth = (settings.username, settings.password.read().get_secret_value())
        self._tls = tls_context(settings.ca_file)

    def read(self, servers: Collection[str]) -> dict[str, PowerState]:
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            answers = dict(zip(servers, pool.map(self._state, servers), strict=True))
        states = {server: answer for server, answer in answers.items() if not isinstance(answer, Exception)}
        if answers and not states:
            raise DriverError("{}: {}".format(*answers.popitem()))
        return states

    def switch(self, server: str, on: bool) -> None:
        url, system = self._system(server)
        if system.get("PowerState") == ("On" if on else "Off"):  # an iLO would answer 400
            return
        target, kind = self._reset(url, system, on)
        reply = self._call("POST", target, json={"ResetType": kind})
        if reply.status != _ALREADY_SO:
            successful(reply, kind)

    def switch_all(self, servers: Sequence[str], on: bool) -> dict[str, Exception]:
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            failures = zip(servers, pool.map(partial(self._switch_failure, on=on), servers), strict=True)
            return {server: failure for server, failure in failures if failure}

    def setup_warnings(self, servers: Sequence[str], boot_minutes: float) -> list[str]:
        asked = servers[:_MOST_INSPECTED]
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            obstacles = {name: one for name, one in zip(asked, pool.map(self._obstacle, asked), strict=True) if one}
        if obstacles:
            name = min(obstacles)
            raise DriverError(
                f"{len(obstacles)} of the {len(asked)} servers asked cannot be switched, such as {name!r}: "
                f"{obstacles[name]}; update its firmware, or leave it out of opt_in"
            )
        return []

    def _switch_failure(self, server: str, on: bool) -> Exception | None:
        try:
            self.switch(server, on)
        except Exception as error:
            return error
        return None

    def _obstacle(self, server: str) -> Exception | None:
        try:
            url, system = self._system(server)
        except _UNREADABLE:
            return None  # `read` shows which are silent
        try:
            self._reset(url, system, on=False)
        except _UNREADABLE as error:
            return error
        return None

    def _state(self, server: str) -> PowerState | Exception:
        try:
            return _STATES[self._system(server)[1]["PowerState"]]
        except _UNREADABLE as error:
            return error

    def _system(self, server: str) -> tuple[str, Any]:
        url = self._url(server)
        if urlsplit(url).path in ("", "/redfish", "/redfish/v1", _SYSTEMS):
            members = self._get(urljoin(url, _SYSTEMS))["Members"]
            if len(members) != 1:
                raise DriverError(f"its controller has {len(members)} systems; give the URL of one")
            url = _beside(url, members[0]["@odata.id"])
        return url, self._get(url)

    def _url(self, server: str) -> str:
        template = self._settings.url
        if server in self._settings.urls:
            return self._settings.urls[server]
        if template is None or "{name}" not in template:
            raise DriverError("it has no entry in urls, and url holds no {name}")
        if not server.strip(".") or ("{name}" in urlsplit(template).netloc and not _HOST_NAME.fullmatch(server)):
            raise DriverError("its name cannot stand in url; give it an entry in urls")
        return template.replace("{name}", quote(server, safe=""))

    def _reset(self, url: str, system: Any, on: bool) -> tuple[str, str]:
        """The reset action's URL and type. It refuses to shut down a server that could not be started again."""
        reset = system.get("Actions", {}).get("#ComputerSystem.Reset")
        if not reset:
            raise DriverError("its controller offers no reset action")
        allowed = self._reset_types(url, reset)
        for wanted in (_RESET_TYPES[True], _RESET_TYPES[on]):
            if not (offered := [kind for kind in wanted if not allowed or kind in allowed]):
                raise DriverError(f"its controller does not offer {wanted[0]}")
        return _beside(url, reset["target"]), offered[0]

    def _reset_types(self, url: str, reset: Any) -> list[str]:
        if info := reset.get("@Redfish.ActionInfo"):
            for parameter in self._get(_beside(url, info)).get("Parameters", []):
                if parameter.get("Name") == "ResetType":
                    return list(parameter.get("AllowableValues", []))
        return list(reset.get("ResetType@Redfish.AllowableValues", []))

    def _get(self, url: str) -> Any:
        return successful(self._call("GET", url), "its controller").json()

    def _call(self, method: str, url: str, **options: Any) -> Reply:
        """Make a call and follow its redirects, since HPE's iLO redirects each path to one that ends in a slash."""
        for _ in range(_MOST_REDIRECTS + 1):
            reply = call(method, url, self._tls, self._settings.deadline_seconds, auth=self._auth, **options)
            if reply.status not in _REDIRECTS or "Location" not in reply.headers:
                return reply
            url = _beside(url, reply.headers["Location"])
        raise DriverError(f"its controller redirects more than {_MOST_REDIRECTS} times")


def _beside(url: str, link: str) -> str:
    """Resolve a link from a reply. The password goes with each call, so a link to another host is refused."""
    target = urljoin(url, link)
    if _origin(target) != _origin(url):
        raise DriverError("its controller links to another host, port or scheme")
    return target


def _origin(url: str) -> tuple[str, str | None, int]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)
